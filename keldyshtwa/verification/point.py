"""A random point of phase space, and the matrices there as combinations of derivatives of Δ."""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf

import sympy as sp

from .delta import HalfDelta, ModeDelta, Order, SiteExpansion
from .digits import Precise
from .largedelta import LargeDelta
from .words import LARGE, SPIN, NumberedSite, Word, collected

Derivative = tuple[tuple[NumberedSite, Order], ...]
DeltaExpansion = dict[Derivative, Precise]
"""Σ number · ∂Δ: a differential operator at the point, or the matrix that it makes of Δ."""
Coordinate = tuple[NumberedSite, int]
AnyDelta = HalfDelta | LargeDelta | ModeDelta


def has_angles(family: str) -> bool:
    return family.split()[0] in (SPIN, LARGE)


def derivative(*coordinates: Coordinate) -> Derivative:
    """The derivative by each of the coordinates in turn."""
    sites = sorted({site for site, _ in coordinates})
    return tuple((s, (coordinates.count((s, 0)), coordinates.count((s, 1)))) for s in sites)


def coordinates_of(by: Derivative) -> list[Coordinate]:
    return [(site, k) for site, order in by for k in range(2) for _ in range(order[k])]


def added(expansions: Iterable[DeltaExpansion]) -> DeltaExpansion:
    return collected(term for each in expansions for term in each.items())


@dataclass
class RandomPoint:
    """Each site gets its place when it is first asked for, away from the poles."""

    draw: random.Random
    ordering: int = 0
    lengths: Mapping[str, sp.Rational] = field(default_factory=dict)
    places: dict[NumberedSite, tuple[Precise, ...]] = field(default_factory=dict)
    _sites: dict[NumberedSite, AnyDelta] = field(default_factory=dict)
    _resolved: dict[tuple[NumberedSite, str, Order, str, str], SiteExpansion] = field(
        default_factory=dict
    )

    def fields(self, site: NumberedSite) -> tuple[Precise, ...]:
        """(θ, φ), or (Re α, Im α)."""
        if site not in self.places:
            first, second = ((0.4, 2.7), (0, 6.28)) if has_angles(site[0]) else ((-2, 2), (-2, 2))
            uniform = self.draw.uniform
            self.places[site] = Precise.of(uniform(*first)), Precise.of(uniform(*second))
        return self.places[site]

    def site(self, site: NumberedSite) -> AnyDelta:
        if site not in self._sites:
            first, second = self.fields(site)
            if site[0] in self.lengths:
                self._sites[site] = LargeDelta(first, second, self.lengths[site[0]])
            elif has_angles(site[0]):
                self._sites[site] = HalfDelta(first, second)
            else:
                self._sites[site] = ModeDelta(first, second, self.ordering)
        return self._sites[site]

    def local(
        self, site: NumberedSite, left: str, order: Order, right: str, rules: str = "phi"
    ) -> SiteExpansion:
        """left · ∂Δ · right on one site."""
        if (key := (site, left, order, right, rules)) not in self._resolved:
            self._resolved[key] = self.site(site).resolve(left, order, right, rules)
        return self._resolved[key]

    def between(
        self, terms: dict[tuple[Word, Word], Precise], rules: str = "phi"
    ) -> DeltaExpansion:
        """Σ number · left Δ right."""

        def factors(
            left: dict[NumberedSite, str], right: dict[NumberedSite, str]
        ) -> dict[NumberedSite, SiteExpansion]:
            return {
                site: self.local(site, left.get(site, ""), (0, 0), right.get(site, ""), rules)
                for site in sorted(left | right)
            }

        return collected(
            term for (a, b), x in terms.items() for term in outer(x, factors(dict(a), dict(b)))
        )

    def applied(self, operator: DeltaExpansion) -> DeltaExpansion:
        """The matrix that a differential operator makes of Δ, in the basis of the phi rules."""
        return collected(
            term
            for by, x in operator.items()
            for term in outer(x, {site: self.local(site, "", order, "") for site, order in by})
        )


def outer(
    number: Precise, factors: dict[NumberedSite, SiteExpansion], highest: float = inf
) -> list[tuple[Derivative, Precise]]:
    """The terms of a tensor product over sites, which come sorted, up to the `highest` order."""
    terms: list[tuple[Derivative, Precise, int]] = [((), number, 0)]
    for site, local in factors.items():
        terms = [
            (by if order == (0, 0) else (*by, (site, order)), x * y, count + sum(order))
            for by, x, count in terms
            for order, y in local.items()
            if count + sum(order) <= highest
        ]
    return [(by, x) for by, x, _ in terms]
