"""The statistics of the reduced state of a few sites."""

from __future__ import annotations

from itertools import product
from typing import Any

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.arguments import SiteLabel
from keldyshtwa.operators.letters import sx, sy, sz
from keldyshtwa.operators.operator import Operator

from .statistics import Statistic, statistic_of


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
