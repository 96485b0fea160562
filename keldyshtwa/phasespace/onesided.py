"""One-sided symbols: multiplication of Δ from the left or the right, as a differential operator."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import (
    LocalMap,
    VariableMap,
    at_origin,
    derivation,
    map_sites,
    paired,
    substitute,
    unpaired,
)
from keldyshtwa.sites.kind import kind_of, semiclassical

from .differential import compose
from .weyl import cartesian_symbol, on_chart, weyl


@cache
def _rule(side: str, rules: str) -> VariableMap:
    @cache
    def replace(family: str, name: str) -> Polynomial:
        return kind_of(family).one_sided(name, side, rules)

    return replace


@cache
def _turn(family: str, name: str) -> Polynomial:
    left, right = (kind_of(family).one_sided(name, side, "phi") for side in ("left", "right"))
    return (left - right) * -sp.I


def flow(operator: Polynomial) -> Polynomial:
    """The first order of −i[X, Δ], the classical flow of X: the paper's `eq:spinbracket`."""
    return on_chart(derivation(cartesian_symbol(operator), _turn))


def one_sided(operator: Polynomial, side: str, rules: str) -> Polynomial:
    """X₊ or X₋, the paper's `eq:onesided`.

    The collective rules, `coll_weyl_truncated`, keep the symbol and half the commutator's first
    order.
    """
    if rules == "collective":
        return weyl(operator) + flow(operator) * (sp.I / 2 if side == "left" else -sp.I / 2)
    if semiclassical(operator):
        return map_sites(operator, _site_by_site(side, rules))
    return substitute(operator, _rule(side, rules))


@cache
def _site_by_site(side: str, rules: str) -> LocalMap:
    """A large spin has the collective rules alone, whatever the sites beside it take."""

    def local_map(family: str, local: Local) -> Polynomial:
        own = "collective" if kind_of(family).semiclassical else rules
        return one_sided(at_origin(family, local), side, own)

    return local_map


@cache
def _sandwich(rules: str) -> LocalMap:
    def local_map(family: str, local: Local) -> Polynomial:
        kind = kind_of(family)
        first, second = map(kind.standard, unpaired(local))
        outer, inner = one_sided(second, "right", rules), one_sided(first, "left", rules)
        return kind.reduced(kind.apply(outer, inner, compose=True), rules)

    return local_map


def two_sided(first: Polynomial, second: Polynomial, rules: str) -> Polynomial:
    """XΔY. It is a composition of two differential operators, not a product of polynomials."""
    if rules == "collective":
        # Exact left and right operators commute. These do not, and only the mean is real.
        left, right = one_sided(first, "left", rules), one_sided(second, "right", rules)
        return (compose(right, left) + compose(left, right)) / 2
    return map_sites(paired(first, second), _sandwich(rules))
