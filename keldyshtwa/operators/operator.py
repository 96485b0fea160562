"""Polynomials in Pauli and ladder operators, on numbered sites or under indexed sums."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import sympy as sp

from keldyshtwa.algebra.calculus import has_site_sum
from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import expand, read_sizes
from keldyshtwa.printing.document import Equation, Layout
from keldyshtwa.printing.encoding import Legible

from .arguments import Scalar, Sizes
from .products import operator_product
from .recipe import UNKNOWN, Recipe
from .spelling import operator_terms

_MINUS = Recipe("scalar", (), sp.S.NegativeOne)


class NotAScalar(sp.SympifyError, TypeError):
    """An operator was used as a number. On a SympifyError, SymPy's arithmetic defers to ours."""

    def __str__(self) -> str:
        return (
            "An operator cannot be the argument of a function such as sp.exp or sp.sqrt, or be "
            "used as a number. Write a polynomial in it: exp(iaσx) is cos(a) + i sin(a) σx."
        )


class Operator(Legible):
    """An immutable operator. Build one from `sx`, `sy`, `sz`, `splus`, `sminus` and `boson`.

    It supports `+`, `-`, `*`, division by a scalar, whole powers and `==`. Coefficients are numbers
    or SymPy expressions, which may depend on `kt.t`.

    Example:
        >>> kt.sx() * kt.sy() == sp.I * kt.sz()
        True
    """

    _op_priority = 100.0  # SymPy and NumPy scalars on the left defer to us.
    __array_ufunc__ = None

    def __init__(self, *parts: Polynomial | Operator, recipe: Recipe = UNKNOWN) -> None:
        self._parts = parts
        self._recipe = recipe

    @cached_property
    def _polynomial(self) -> Polynomial:
        # Additions are carried out here, at once, so that Python's sum takes linear time.
        found, waiting = [], [self]
        while waiting:
            for part in waiting.pop()._parts:
                if isinstance(part, Polynomial):
                    found.append(part)
                elif "_polynomial" in vars(part):
                    found.append(part._polynomial)
                else:
                    waiting.append(part)
        self._parts = (Polynomial.sum(found) if len(found) != 1 else found[0],)
        return self._parts[0]

    def dag(self) -> Operator:
        """The Hermitian conjugate.

        Returns:
            A†, in which a symbol counts as real unless it is declared complex or is an array.
        """
        return Operator(self._polynomial.conjugate(), recipe=Recipe("dag", (self._recipe,)))

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> Operator:
        """Write the sums out.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same operator on numbered sites.
        """
        return self._written_out(read_sizes(self._polynomial.indices, sizes, named))

    def _written_out(self, sizes: Mapping[sp.Symbol, sp.Expr]) -> Operator:
        recipe = Recipe("written", (self._recipe,), (dict(sizes), {}))
        return Operator(expand(self._polynomial, sizes), recipe=recipe)

    def _summed(self, over: tuple[Index, ...], distinct: bool) -> Operator:
        recipe = Recipe("Sum", (self._recipe,), (over, distinct))
        return Operator(self._polynomial.summed(over, distinct=distinct), recipe=recipe)

    def __add__(self, other: Any) -> Operator:
        other = _operand(other)
        if other is None:
            return NotImplemented
        return Operator(self, other, recipe=Recipe("sum", (self._recipe, other._recipe)))

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return Operator(-self._polynomial, recipe=Recipe("product", (_MINUS, self._recipe)))

    def __pos__(self) -> Operator:
        return self

    def __sub__(self, other: Any) -> Operator:
        other = _operand(other)
        return NotImplemented if other is None else self + -other

    def __rsub__(self, other: Any) -> Operator:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Operator:
        other = _operand(other)
        if other is None:
            return NotImplemented
        recipe = Recipe("product", (self._recipe, other._recipe))
        return Operator(operator_product(self._polynomial, other._polynomial), recipe=recipe)

    def __rmul__(self, other: Any) -> Operator:
        return self.__mul__(other)

    def __truediv__(self, other: Any) -> Operator:
        scalar = as_scalar(other)
        return NotImplemented if scalar is None else self * (1 / scalar)

    def __pow__(self, exponent: int) -> Operator:
        if not isinstance(exponent, numbers.Integral) or exponent < 0:
            raise ValueError(f"An operator's power must be 0, 1, 2, …; got {exponent!r}.")
        result = as_operator(1, "base")
        for _ in range(exponent):
            result = result * self
        return result

    def __float__(self) -> float:
        # SymPy tries this on an argument that it does not know.
        raise NotAScalar("operator")

    def __eq__(self, other: object) -> bool:
        other = None if getattr(other, "ndim", 0) else _operand(other)
        return other is not None and (self._polynomial - other._polynomial).vanishes()

    def __hash__(self) -> int:
        return hash(frozenset(term.monomial for term in self._polynomial.simplified().terms))

    @property
    def _expression(self) -> sp.Expr:
        return sp.Add(*operator_terms(self._polynomial))

    def _shown(self) -> tuple[Layout, Equation]:
        equation = Equation(sp.S.Zero, operator_terms(self._polynomial))
        return Layout([equation]), equation

    def __repr__(self) -> str:
        layout, equation = self._shown()
        return " ".join(piece for piece, _ in equation.pieces(layout._text, "−", "[]", " "))

    def latex(self) -> str:
        """The operator in LaTeX.

        Returns:
            A formula, without dollar signs.
        """
        layout, equation = self._shown()
        return " ".join(piece for piece, _ in equation.pieces(layout._latex, "-", "[]", r"\,"))

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


OperatorLike: TypeAlias = Operator | Scalar
"""An operator, or a scalar that stands for a multiple of the identity."""

Summand = TypeVar("Summand")
"""What `Sum` gives back in kind: an operator or a step weight."""


def _operand(value: Any) -> Operator | None:
    if isinstance(value, Operator):
        return value
    if getattr(value, "ndim", 0):
        raise TypeError(
            "An array cannot be a coefficient. For one value per site, write c[i] with "
            "c = sp.IndexedBase('c'), and give the array in params."
        )
    scalar = as_scalar(value)
    if scalar is None:
        return None
    if not scalar.is_Atom and has_site_sum(scalar):
        raise ValueError(
            f"The coefficient {scalar} sums over sites. Take that sum outside, with kt.Sum."
        )
    return Operator(Polynomial.constant(scalar), recipe=Recipe("scalar", (), scalar))


def as_operator(value: Any, argument: str) -> Operator:
    operator = None if getattr(value, "ndim", 0) else _operand(value)
    if operator is None:
        raise TypeError(
            f"{argument}: expected an operator built from kt.sx, kt.sminus, kt.boson and the "
            f"like, or a scalar; got {type(value).__name__}."
        )
    return operator


def Sum(summand: Summand | Scalar, *over: Index, distinct: bool = False) -> Summand | Operator:
    """A sum over the whole range of each index. The symbolic work does not grow with that range.

    Args:
        summand: an operator, a scalar or a step weight.
        *over: one or more indices from `indices`.
        distinct: whether to leave out the terms in which two of the indices coincide.

    Returns:
        A step weight if the summand is one, and otherwise an operator.

    Example:
        >>> i, j = kt.indices("i j", sp.Symbol("N"))
        >>> H = kt.Sum(kt.sz(i) * kt.sz(j), i, j, distinct=True)
        >>> H.expand(N=2) == 2 * kt.sz(0) * kt.sz(1)
        True
    """
    if not over or not all(isinstance(each, Index) for each in over):
        raise TypeError(f"Sum: expected one or more indices from kt.indices, got {over!r}.")
    if len(set(over)) < len(over):
        raise ValueError(f"Sum: an index is given twice in {over}. Name each once.")
    if not hasattr(summand, "_summed"):
        return as_operator(summand, "summand")._summed(over, distinct)
    return summand._summed(over, distinct)
