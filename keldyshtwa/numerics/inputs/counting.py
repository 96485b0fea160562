"""Counting statistics: the probability that k of N projectors, each of one site, are met."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.operators.letters import sz
from keldyshtwa.operators.operator import Operator

from .estimators import COUNTING
from .statistics import Statistic, StatisticCore
from .values import Values

MAX_COUNTED = 20


def _projector(entry: Any) -> Polynomial:
    if isinstance(entry, Index) or (isinstance(entry, numbers.Integral) and int(entry) >= 0):
        return ((1 + sz(entry)) / 2).core.polynomial
    if not isinstance(entry, Operator):
        raise TypeError(
            f"sites: expected an index, a projector, or a list of site numbers or of projectors; "
            f"got {entry!r}."
        )
    found = entry.core.polynomial
    labels = {label for _, label in found.sites}
    summed = any(term.bound for term in found.terms)
    if len(found.sites) != 1 or summed or not labels.issuperset(found.free):
        raise ValueError(
            f"sites: {entry} is not an operator of one site. Leave its index free, as in "
            "(1 + kt.sx(i)) / 2, or give a list with a projector for each site."
        )
    if any(atom.has(t) for atom in found.atoms):
        raise ValueError(f"sites: {entry} depends on kt.t. Count along a fixed axis.")
    if entry * entry != entry or entry.dag() != entry:
        raise ValueError(
            f"sites: {entry} is not a projector, P = P† = P², for all values of its symbols. "
            "Write one as (1 + kt.sx(i)) / 2 or atom.sigma('e', 'e', i), with angles that are real."
        )
    return found


def counting(sites: Index | Operator | Iterable[int | Operator]) -> Statistic:
    """The probability that k spins are up, or that k sites are in some other state.

    `simulate` counts up to 20 sites. Its estimates are unbiased, so a small one may be negative.
    It warns where an error bar rests on too few trajectories.

    Args:
        sites: an index, for all the N spins under it, or a list of N different sites. To count
            something else, a projector of one site with a free index, such as `(1 + kt.sx(i)) / 2`
            or `atom.sigma("e", "e", i)`; or a list of projectors of different sites.

    Returns:
        A statistic with the probabilities of k = 0, …, N along the last axis.

    Example:
        >>> wanted = {"p": kt.observables.counting([0, 1])}
        >>> kt.exact(kt.Model(), kt.states.bloch([1, 0, 0]), [0], wanted).mean["p"].round(6)
        array([[0.25, 0.5 , 0.25]])
    """
    if isinstance(sites, numbers.Number | sp.Number):
        raise TypeError(
            f"sites: expected an index or a list, got the number {sites}. Write range({sites}) for "
            f"that many spins, or [{sites}] for that one."
        )
    listed = isinstance(sites, Iterable) and not isinstance(sites, str)
    projectors = tuple(map(_projector, sites if listed else [sites]))  # type: ignore[arg-type]
    places = [site for each in projectors for site in each.sites]
    families = [family for family, _ in places]
    covered = any(isinstance(k, Index) and families.count(family) > 1 for family, k in places)
    if not places or covered or len(set(places)) < len(places):
        raise ValueError(
            f"sites: expected at least one site and none twice, got {sites!r}. An index stands for "
            "all the sites under it."
        )
    return Statistic(StatisticCore(COUNTING, projectors))


def counted(projectors: Sequence[Polynomial], values: Values) -> int:
    return sum(values.size(each.free[0]) if each.free else 1 for each in projectors)


def site_by_site(projectors: Sequence[Polynomial], values: Values) -> tuple[Polynomial, ...]:
    """With a projector for each site under an index."""
    return tuple(
        each.relabel({each.free[0]: k}) if each.free else each
        for each in projectors
        for k in range(counted([each], values))
    )


def check_counted(name: str, projectors: Sequence[Polynomial], values: Values) -> None:
    if (count := counted(projectors, values)) > MAX_COUNTED:
        raise ValueError(
            f"observables: {name} counts {count:,} sites, and the limit is {MAX_COUNTED}, since "
            "rare counts need exponentially many trajectories. Count a part of the sites, as "
            "kt.observables.counting(range(10)), or take the mean and kt.observables.variance of "
            "the sum of the projectors."
        )
