"""The statistics of the reduced state of a few sites."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations, product
from math import isqrt, prod
from numbers import Integral
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.arguments import SiteLabel
from keldyshtwa.operators.families import Levels, Spin
from keldyshtwa.operators.letters import sx, sy, sz
from keldyshtwa.operators.operator import Operator

from .estimators import RENYI
from .statistics import Statistic, StatisticCore, polynomial_of, statistic_of

MAX_RENYI_STATES = 16


def _strings(sites: tuple[Any, ...]) -> list[Operator]:
    if len(sites) not in (1, 2) or len(set(sites)) < len(sites):
        raise ValueError(f"sites: expected one site or two different ones, got {sites}.")
    if len(sites) == 2 and any(isinstance(site, Index) for site in sites):
        raise ValueError("sites: two spins are named by their numbers, since indices may coincide.")
    letters: list[list[Any]] = [[1, sx(site), sy(site), sz(site)] for site in sites]
    return [word[0] * word[-1] if len(word) == 2 else word[0] for word in product(*letters)]


def bloch_vector(site: SiteLabel = 0) -> Statistic:
    """The Bloch vector of a spin. Its samples are the points on the sphere.

    Args:
        site: a number, or an index for every spin under it.

    Returns:
        A statistic with (⟨σx⟩, ⟨σy⟩, ⟨σz⟩) along the last axis.

    Example:
        >>> wanted = {"s": kt.observables.bloch_vector()}
        >>> kt.exact(kt.Model(), kt.states.up(), [0], wanted).mean["s"]
        array([[0., 0., 1.]])
    """
    return statistic_of("vector", [sx(site), sy(site), sz(site)])


def density_matrix(*sites: SiteLabel) -> Statistic:
    """The reduced density matrix of one or two spins.

    Args:
        *sites: one number or index, or two different numbers.

    Returns:
        A statistic whose last two axes are ρ, in the basis (↑, ↓) or (↑↑, ↑↓, ↓↑, ↓↓).

    Example:
        >>> wanted = {"rho": kt.observables.density_matrix(0)}
        >>> kt.exact(kt.Model(), kt.states.up(), [0], wanted).mean["rho"][0].real
        array([[1., 0.],
               [0., 0.]])
    """
    return statistic_of("density", _strings(sites))


def concurrence(first: int = 0, second: int = 1) -> Statistic:
    """Wootters' concurrence of two spins: the paper's `eq:Concurrence-definition`.

    Args:
        first: the number of one spin.
        second: that of another.

    Returns:
        A statistic, 0 without entanglement, 1 for a Bell state. Negative eigenvalues of ρρ̃ count
        as zero.

    Example:
        >>> wanted = {"C": kt.observables.concurrence(0, 1)}
        >>> kt.exact(kt.Model(), kt.states.bell("phi+"), [0], wanted).mean["C"].round(6)
        array([1.])
    """
    return statistic_of("concurrence", _strings((first, second)))


def _level_basis(family: Levels, site: SiteLabel) -> list[Operator]:
    """The Gell-Mann matrices, scaled like Pauli's to tr(B²) = d."""
    names, size = family.levels, len(family.levels)
    found = []
    for row, column in combinations(names, 2):
        up, down = family.sigma(row, column, site), family.sigma(column, row, site)
        found += [each * sp.sqrt(sp.Rational(size, 2)) for each in (up + down, sp.I * (down - up))]
    for k in range(1, size):
        diagonal = sp.diag(*[1] * k, -k, *[0] * (size - k - 1))
        found.append(family.operator(diagonal, site) * sp.sqrt(sp.Rational(size, k * (k + 1))))
    return found


def _basis(family: object, site: SiteLabel) -> list[Operator]:
    """With the identity, d² Hermitian operators of one site that have tr(AB) = d δ_AB."""
    if family is None:
        return [sx(site), sy(site), sz(site)]
    if isinstance(family, Levels):
        return _level_basis(family, site)
    if isinstance(family, Spin) and sp.S.Half == family.S:
        return [2 * axis(site) for axis in (family.x, family.y, family.z)]
    raise TypeError(
        f"family: expected one from kt.levels, or from kt.spin with S = 1/2; got {family!r}. Write "
        "a longer spin or a truncated mode as a site with levels."
    )


def _member(entry: Any, family: object) -> tuple[object, SiteLabel]:
    paired = isinstance(entry, tuple | list) and len(entry) == 2
    family, site = entry if paired and not isinstance(entry[0], Integral) else (family, entry)
    if not (isinstance(site, Index) or (isinstance(site, Integral) and int(site) >= 0)):
        raise TypeError(
            f"sites: expected a list of site numbers or of pairs (family, number); got {entry!r}."
        )
    return family, site  # type: ignore[return-value]


def renyi(
    sites: SiteLabel | Iterable[int | tuple[Levels | Spin, int]],
    family: Levels | Spin | None = None,
) -> Statistic:
    """The second Rényi entropy −ln tr ρ² of a few sites.

    The bias that squaring sampled means has is removed from tr ρ². So within its error, the entropy
    of a pure state may come out negative.

    Args:
        sites: a list of different sites with at most 16 states in all, which is four spins-1/2.
            Each is a number, or a pair (family, number). An index in place of the list gives the
            entropy of each site by itself, along the last axis.
        family: that of the plain numbers, if they are not the spins of `kt.sx`: from `kt.levels`,
            or from `kt.spin` with S = 1/2.

    Returns:
        A statistic, 0 for a pure state and ln d for the fully mixed one of d states.

    Example:
        >>> wanted = {"S": kt.observables.renyi([0])}
        >>> kt.exact(kt.Model(), kt.states.bell("phi+"), [0], wanted).mean["S"].round(4)  # ln 2
        array([0.6931])
    """
    if isinstance(sites, Integral):
        raise TypeError(
            f"sites: expected an index or a list, got the number {sites}. Write range({sites}) for "
            f"that many sites, or [{sites}] for that one."
        )
    members = [_member(x, family) for x in (sites if isinstance(sites, Iterable) else [sites])]
    bases = [_basis(*each) for each in members]
    if not members or len({basis[0].core.polynomial.sites for basis in bases}) < len(members):
        raise ValueError(f"sites: expected at least one site and none twice, got {sites!r}.")
    if len(members) > 1 and any(isinstance(site, Index) for _, site in members):
        raise ValueError("sites: several are named by their numbers, since indices may coincide.")
    if (states := prod(isqrt(len(basis) + 1) for basis in bases)) > MAX_RENYI_STATES:
        raise ValueError(
            f"sites: they have {states:,} states, and the limit is {MAX_RENYI_STATES} (four "
            "spins-1/2), since a run keeps the covariances of all entries of ρ. Take fewer sites; "
            "in a pure state, the rest has the same entropy."
        )
    letters = ([Polynomial.constant(1), *map(polynomial_of, basis)] for basis in bases)
    strings = (prod(word[1:], start=word[0]) for word in product(*letters))
    return Statistic(StatisticCore(RENYI, tuple(strings)))
