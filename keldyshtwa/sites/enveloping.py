"""Polynomials in three operators with [x, y] = iz, and so on cyclically.

A commutative monomial stands for the mean over all orders of its factors. Nothing here depends on
the length of the spin, except through the value C of x² + y² + z².
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, reduce
from itertools import count

import sympy as sp

from keldyshtwa.algebra.monomials import Local, Variable, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import ONE, at_origin

AXES = "xyz"


def degree_of(local: Local) -> int:
    return sum(power for _, power in local)


def monomials(family: str, polynomial: Polynomial) -> list[tuple[Polynomial, Local]]:
    """The coefficient and the monomial of each term."""
    return [
        (
            Polynomial([(number, term._replace(monomial=frozenset()))]),
            by_site(term.monomial).get((family, 0), ()),
        )
        for number, term in polynomial
    ]


def _axis(family: str, number: int) -> Polynomial:
    return Polynomial.variable(family, 0, AXES[number % 3])


def _slope(family: str, polynomial: Polynomial, number: int) -> Polynomial:
    return polynomial.derivative(Variable(family, 0, AXES[number % 3]))


def _after_generator(family: str, axis: int, other: Polynomial) -> Polynomial:
    """X f = Σ_n (B_n/n!) [[X, X_b], X_c]… ∂_b ∂_c … f, with the Bernoulli numbers and B₁ = ½."""
    vector, total = [other if k == axis else Polynomial() for k in range(3)], Polynomial()
    for n in count():
        if not any(vector):
            break
        weight = sp.S.Half if n == 1 else sp.bernoulli(n) / sp.factorial(n)
        total += Polynomial.sum(_axis(family, k) * vector[k] for k in range(3)) * weight
        vector = [
            (_slope(family, vector[k - 2], k - 1) - _slope(family, vector[k - 1], k - 2)) * sp.I
            for k in range(3)
        ]
    return total


@cache
def multiplied(family: str, first: Local, second: Local) -> Polynomial:
    """The operator product. In a symmetric monomial, each factor comes first equally often."""
    if not first:
        return at_origin(family, second)
    parts = []
    for name, power in first:
        rest = tuple((x, n - (x == name)) for x, n in first if n > (x == name))
        later = _after_generator(family, AXES.index(name), multiplied(family, rest, second))
        parts.append(later * sp.Rational(power, degree_of(first)))
    return Polynomial.sum(parts)


def _times(family: str, first: Polynomial, second: Polynomial) -> Polynomial:
    return Polynomial.sum(
        multiplied(family, left, right) * a * b
        for a, left in monomials(family, first)
        for b, right in monomials(family, second)
    )


def _square(family: str) -> Polynomial:
    return Polynomial.sum(_axis(family, k) ** 2 for k in range(3))


@cache
def without_trace(family: str, local: Local) -> tuple[Polynomial, Polynomial]:
    """h and g in monomial = h + (x² + y² + z²) g, where h solves Laplace's equation."""
    degree, whole = degree_of(local), at_origin(family, local)
    rest, step, weight = Polynomial(), whole, -sp.S.One
    for k in range(1, degree // 2 + 1):
        step = Polynomial.sum(_slope(family, _slope(family, step, a), a) for a in range(3))
        weight /= -2 * k * (2 * degree - 2 * k + 1)
        rest += step * _square(family) ** (k - 1) * weight
    return whole - _square(family) * rest, rest


@cache
def tensors(family: str, local: Local, casimir: sp.Expr) -> dict[int, Polynomial]:
    """A monomial as a sum of traceless operators, by their rank."""
    traceless, rest = without_trace(family, local)
    reordering = _times(family, _square(family), rest) - _square(family) * rest
    found = {degree_of(local): traceless}
    for factor, lower in monomials(family, rest * casimir - reordering):
        for rank, part in tensors(family, lower, casimir).items():
            found[rank] = found.get(rank, Polynomial()) + part * factor
    return found


def in_order_of(
    family: str,
    operator: Polynomial,
    letters: Mapping[str, Polynomial],
    axes: Mapping[str, Polynomial],
) -> Polynomial:
    """An operator in other `letters`, to be read in their alphabetical order. `axes` gives x, y
    and z in them."""
    found = Polynomial()
    while operator:
        terms = monomials(family, operator)
        top = max(degree_of(local) for _, local in terms)
        leading = Polynomial.sum(
            reduce(Polynomial.__mul__, (axes[name] ** power for name, power in local), factor)
            for factor, local in terms
            if degree_of(local) == top
        )
        found += leading
        operator -= symmetric_form(family, leading, letters)
    return found


def symmetric_form(
    family: str, ordered: Polynomial, letters: Mapping[str, Polynomial]
) -> Polynomial:
    """The inverse of `in_order_of`."""
    parts = []
    for factor, local in monomials(family, ordered):
        word = ONE
        for name in (name for name, power in local for _ in range(power)):
            word = _times(family, word, letters[name])
        parts.append(word * factor)
    return Polynomial.sum(parts)
