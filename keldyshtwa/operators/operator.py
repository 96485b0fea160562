"""Polynomials in Pauli and ladder operators, on numbered sites or under indexed sums."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import sympy as sp

from keldyshtwa.algebra.calculus import has_site_sum
from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.substitution import Substitution, expressions_in
from keldyshtwa.algebra.tables import expand, read_sizes
from keldyshtwa.printing.document import Equation, Layout
from keldyshtwa.printing.encoding import Legible

from .arguments import Replaced, Scalar, Sizes
from .notation import operator_terms
from .products import operator_product, standard
from .recipe import UNKNOWN, Recipe
from .retyping import retyped, typed_in

_MINUS = Recipe("scalar", (), sp.S.NegativeOne)


class NotAScalar(sp.SympifyError, TypeError):
    """An operator was used as a number. On a SympifyError, SymPy's arithmetic defers to ours."""

    def __str__(self) -> str:
        return (
            "An operator cannot be the argument of a function such as sp.exp or sp.sqrt, or be "
            "used as a number. Write a polynomial in it: exp(iaσx) is cos(a) + i sin(a) σx."
        )


class OperatorCore:
    """An operator in normal form, and the `recipe` by which it was typed."""

    def __init__(self, parts: tuple[Polynomial | OperatorCore, ...], recipe: Recipe) -> None:
        self._parts, self.recipe = parts, recipe

    @cached_property
    def polynomial(self) -> Polynomial:
        # Additions are carried out here, at once, so that Python's sum takes linear time.
        found, waiting = [], [self]
        while waiting:
            for part in waiting.pop()._parts:
                if isinstance(part, Polynomial):
                    found.append(part)
                elif "polynomial" in vars(part):
                    found.append(part.polynomial)
                else:
                    waiting.append(part)
        total = Polynomial.sum(found) if len(found) != 1 else found[0]
        self._parts = (total,)
        return total

    def written_out(self, sizes: Mapping[sp.Symbol, sp.Expr]) -> Operator:
        recipe = Recipe("written", (self.recipe,), (dict(sizes), {}))
        return Operator(expand(self.polynomial, sizes), recipe=recipe)

    @property
    def held(self) -> set[sp.Expr]:
        """All that may hold a parameter, also one that has cancelled."""
        return {*typed_in(self.recipe), *expressions_in(self.polynomial)}

    def substituted(self, values: Substitution) -> Operator:
        polynomial, recipe = retyped(self.polynomial, self.recipe, values)
        return Operator(polynomial, recipe=recipe)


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

    def __init__(self, *parts: Polynomial | OperatorCore, recipe: Recipe = UNKNOWN) -> None:
        self.core = OperatorCore(parts, recipe)

    def dag(self) -> Operator:
        """The Hermitian conjugate.

        Returns:
            A†, in which a symbol counts as real unless it is declared complex or is an array.
        """
        return Operator(self.core.polynomial.conjugate(), recipe=Recipe("dag", (self.core.recipe,)))

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> Operator:
        """Write the sums out.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same operator on numbered sites.
        """
        return self.core.written_out(read_sizes(self.core.polynomial.indices, sizes, named))

    def subs(self, old: Replaced, new: Scalar | None = None) -> Operator:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The operator, had it been typed with those values.
        """
        return self.core.substituted(read_substitution(old, new, self.core.held))

    def __add__(self, other: object) -> Operator:
        other = _operand(other)
        if other is None:
            return NotImplemented
        return Operator(
            self.core, other.core, recipe=Recipe("sum", (self.core.recipe, other.core.recipe))
        )

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return Operator(-self.core.polynomial, recipe=Recipe("product", (_MINUS, self.core.recipe)))

    def __pos__(self) -> Operator:
        return self

    def __sub__(self, other: object) -> Operator:
        other = _operand(other)
        return NotImplemented if other is None else self + -other

    def __rsub__(self, other: object) -> Operator:
        return (-self).__add__(other)

    def __mul__(self, other: object) -> Operator:
        other = _operand(other)
        if other is None:
            return NotImplemented
        recipe = Recipe("product", (self.core.recipe, other.core.recipe))
        return Operator(
            operator_product(self.core.polynomial, other.core.polynomial), recipe=recipe
        )

    def __rmul__(self, other: object) -> Operator:
        return self.__mul__(other)

    def __truediv__(self, other: object) -> Operator:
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
        if other is None:
            return False
        return standard(self.core.polynomial - other.core.polynomial).vanishes()

    def __hash__(self) -> int:
        terms = standard(self.core.polynomial).simplified().terms
        return hash(frozenset(term.monomial for term in terms))

    def _shown(self, tex: bool) -> str:
        equation = Equation(sp.S.Zero, operator_terms(self.core.polynomial))
        return Layout([equation]).inline(equation, tex)

    def __repr__(self) -> str:
        return self._shown(tex=False)

    def latex(self) -> str:
        """The operator in LaTeX.

        Returns:
            A formula, without dollar signs.
        """
        return self._shown(tex=True)

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


OperatorLike: TypeAlias = Operator | Scalar
"""An operator, or a scalar that stands for a multiple of the identity."""


def _operand(value: object) -> Operator | None:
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


def as_operator(value: object, argument: str) -> Operator:
    operator = None if getattr(value, "ndim", 0) else _operand(value)
    if operator is None:
        raise TypeError(
            f"{argument}: expected an operator built from kt.sx, kt.sminus, kt.boson and the "
            f"like, or a scalar; got {type(value).__name__}."
        )
    return operator
