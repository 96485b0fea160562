"""`Sum`, and the sum of a scalar, which is both an operator and a SymPy expression."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from functools import cached_property, singledispatch
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from keldyshtwa.algebra.calculus import sums_over_sites
from keldyshtwa.algebra.coefficients import OffDiagonal, as_scalar
from keldyshtwa.algebra.monomials import coincide
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.symbols import Field, Index

from .arguments import Replaced, Scalar
from .operator import Operator, OperatorCore, as_operator
from .recipe import Recipe

Summand = TypeVar("Summand")
"""What `Sum` gives back in kind: an operator or a step weight."""

# Finite wherever their arguments are real and finite.
_REGULAR = sp.sin, sp.cos, sp.exp, sp.sinh, sp.cosh, sp.tanh, sp.Abs, sp.conjugate, sp.re, sp.im


class ScalarSum(Operator):
    """A scalar that holds sums over sites. As an operator it is a multiple of the identity.

    SymPy sees the expression `as_typed`, which also answers for the attributes that an operator
    lacks. The operator is worked out from `steps` when it is first needed.
    """

    def __init__(self, as_typed: sp.Expr, steps: Recipe) -> None:
        self.as_typed, self.steps = as_typed, steps

    @cached_property
    def core(self) -> OperatorCore:  # type: ignore[override]
        done: dict[Recipe, Operator] = {}
        for step in self.steps.steps():
            parts = [done[part] for part in step.parts]
            if step.kind == "scalar":
                done[step] = as_operator(step.detail, "summand")
            elif step.kind == "Sum":
                done[step] = _summed_operator(parts[0], *step.detail)
            else:
                done[step] = parts[0] + parts[1] if step.kind == "sum" else parts[0] * parts[1]
        return done[self.steps].core

    def subs(self, old: Replaced, new: Scalar | None = None) -> Any:
        values = read_substitution(old, new, [self.as_typed])
        done: dict[Recipe, Any] = {}
        for step in self.steps.steps():
            parts = [done[part] for part in step.parts]
            if step.kind == "scalar":
                done[step] = values(step.detail)
            elif step.kind == "Sum":
                done[step] = summed(parts[0], tuple(map(values, step.detail[0])), step.detail[1])
            else:
                done[step] = parts[0] + parts[1] if step.kind == "sum" else parts[0] * parts[1]
        return done[self.steps]

    def _sympy_(self) -> sp.Expr:
        return self.as_typed

    def _latex(self, printer: Any) -> str:
        return printer._print(self.as_typed)

    def _shown(self, tex: bool) -> str:
        # In an operator a derivative is carried out, and that of a field would be shown as zero.
        if self.as_typed.has(sp.Derivative):
            return sp.latex(self.as_typed) if tex else str(self.as_typed)
        return super()._shown(tex)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("as_typed", "steps", "core"):
            raise AttributeError(name)
        return getattr(self.as_typed, name)

    def __hash__(self) -> int:
        # SymPy caches f(x) by x. With an operator's hash, sums that are equal as operators would
        # stand in for each other there, however they were typed.
        return hash(self.as_typed)

    def _joined(self, other: object, join: Callable[[Any, Any], Any]) -> Any:
        """The sum or the product, both of which commute."""
        expr = _as_typed(other)
        if isinstance(other, sp.MatrixBase):
            return join(self.as_typed, other)
        if expr is None:
            ours = isinstance(other, Operator | np.ndarray)
            return join(_ordinary(self), other) if ours else NotImplemented
        if (steps := _steps(other, expr)) is None:
            return join(self.as_typed, expr)
        recipe = Recipe("sum" if join is operator.add else "product", (self.steps, steps))
        return ScalarSum(join(self.as_typed, expr), recipe)

    def __add__(self, other: object) -> Any:
        return self._joined(other, operator.add)

    __radd__ = __add__

    def __mul__(self, other: object) -> Any:
        return self._joined(other, operator.mul)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        known = isinstance(other, Operator | np.ndarray) or _as_typed(other) is not None
        return self + -other if known else NotImplemented

    def __truediv__(self, other: object) -> Any:
        if (expr := _as_typed(other)) is None:
            return NotImplemented
        return self.as_typed / expr if isinstance(other, ScalarSum) else self * (1 / expr)

    def __rtruediv__(self, other: object) -> Any:
        expr = _as_typed(other)
        return NotImplemented if expr is None else expr / self.as_typed

    def __pow__(self, exponent: object) -> Any:
        if isinstance(exponent, numbers.Integral) and int(exponent) >= 0:
            steps = Recipe("scalar", (), sp.S.One)
            for _ in range(int(exponent)):
                steps = Recipe("product", (steps, self.steps))
            return ScalarSum(self.as_typed**exponent, steps)
        expr = _as_typed(exponent)
        return NotImplemented if expr is None else self.as_typed**expr

    def __rpow__(self, base: object) -> Any:
        expr = _as_typed(base)
        return NotImplemented if expr is None else expr**self.as_typed

    def __abs__(self) -> sp.Expr:
        return sp.Abs(self.as_typed)

    def __lt__(self, other: object) -> Any:
        return self.as_typed < other

    def __le__(self, other: object) -> Any:
        return self.as_typed <= other

    def __gt__(self, other: object) -> Any:
        return self.as_typed > other

    def __ge__(self, other: object) -> Any:
        return self.as_typed >= other


def plain(value: Any) -> Any:
    """The SymPy expression of a `ScalarSum`, and anything else as it is."""
    return value.as_typed if isinstance(value, ScalarSum) else value


def _ordinary(value: ScalarSum) -> Operator:
    return Operator(value.core, recipe=value.core.recipe)


def _as_typed(value: object) -> sp.Expr | None:
    """As `as_scalar`, but nothing is carried out or dropped."""
    value = plain(value)
    if isinstance(value, sp.Expr):
        return None if value.is_Matrix or isinstance(value, sp.IndexedBase) else value
    return as_scalar(value)


def _steps(value: object, expr: sp.Expr) -> Recipe | None:
    """None for a scalar that cannot be a coefficient, since a sum in it cannot be written out."""
    if isinstance(value, ScalarSum):
        return value.steps
    for node in filter(sums_over_sites, expr.atoms(sp.Sum)):
        if node.has(Field) or not all(each.size.is_Integer for each in node.variables):
            return None
    return Recipe("scalar", (), expr)


def _is_polynomial_step(expr: sp.Expr) -> bool:
    return bool(
        expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 0)
    )


def _guarded(expr: sp.Expr, first: Index, second: Index) -> sp.Expr:
    """With `OffDiagonal` around each factor that may be singular where two indices coincide."""
    if isinstance(expr, sp.Indexed | sp.KroneckerDelta) or not {first, second} <= expr.free_symbols:
        return expr
    if _is_polynomial_step(expr):
        return expr.func(*(_guarded(each, first, second) for each in expr.args))
    inner = expr.args[0]
    if isinstance(expr, (*_REGULAR, sp.Sum)) and _guarded(inner, first, second) == inner:
        return expr
    return OffDiagonal(expr, first, second)


def _summed_operator(summand: Operator, over: tuple[Index, ...], distinct: bool) -> Operator:
    recipe = Recipe("Sum", (summand.core.recipe,), (over, distinct))
    return Operator(summand.core.polynomial.summed(over, distinct=distinct), recipe=recipe)


def Sum(summand: Summand | Scalar, *over: Index, distinct: bool = False) -> Summand | Operator:
    """A sum over the whole range of each index. The symbolic work does not grow with that range.

    Args:
        summand: an operator, a number, a SymPy expression or a step weight.
        *over: one or more indices from `indices`.
        distinct: whether to leave out the terms in which two of the indices coincide.

    Returns:
        A step weight or an operator, if the summand is one. The sum of a scalar serves both as a
        multiple of the identity and as a SymPy expression: it may stand in `sp.tanh` or in a
        denominator, and `sp.sympify` gives it as a `sp.Sum`.

    Example:
        >>> i, j = kt.indices("i j", sp.Symbol("N"))
        >>> H = kt.Sum(kt.sz(i) * kt.sz(j), i, j, distinct=True)
        >>> H.expand(N=2) == 2 * kt.sz(0) * kt.sz(1)
        True
        >>> sp.tanh(kt.Sum(sp.IndexedBase("f")[j], j))
        tanh(Sum(f[j], (j, 0, N - 1)))
    """
    if not over or not all(isinstance(each, Index) for each in over):
        raise TypeError(f"Sum: expected one or more indices from kt.indices, got {over!r}.")
    if len(set(over)) < len(over):
        raise ValueError(f"Sum: an index is given twice in {over}. Name each once.")
    return summed(summand, over, distinct)


@singledispatch
def summed(summand: object, over: tuple[Index, ...], distinct: bool) -> Any:
    """A later stage registers here whatever else can go under `Sum`."""
    if (expr := _as_typed(summand)) is None:
        return _summed_operator(as_operator(summand, "summand"), over, distinct)
    steps = _steps(summand, expr)
    pairs = list(combinations(over, 2)) if distinct else []
    for pair in pairs:
        expr = _guarded(expr, *pair)
    expr = sp.Mul(expr, *(1 - coincide(*pair) for pair in pairs))
    total = sp.Sum(expr, *((each, 0, each.size - 1) for each in over))
    if not expr.has(*over):
        total = sp.Mul(expr, *(each.size for each in over))
    return total if steps is None else ScalarSum(total, Recipe("Sum", (steps,), (over, distinct)))
