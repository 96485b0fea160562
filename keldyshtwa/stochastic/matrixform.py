"""The equations of sites with levels, and of clusters: one matrix Δ for each.

Each Δ obeys its own master equation, in the field of the others' symbols. The parts of that
equation are the model's own terms, sorted by the sites that they touch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import sympy as sp

from keldyshtwa.algebra.monomials import Local, Term, by_site
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import ONE, map_sites, paired, substitute, unpaired
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.clusters import Grouping
from keldyshtwa.sites.kind import derivative
from keldyshtwa.sites.levels import has_levels, level_kind

from .kernel import Source
from .meanfields import damping_of, mean_field, noise_of


def on_levels(term: Term) -> set[bool]:
    """For the sites of a term, whether they are in matrix form."""
    return {has_levels(family) for family, _ in by_site(term.monomial)}


@cache
def _turned(family: str, name: str) -> Polynomial | None:
    """Under the generator h, the symbol of λ moves as that of i[h, λ]."""
    if not has_levels(family) or name[0] != DERIVATIVE:
        return None
    kind = level_kind(family)
    own = kind.matrices[kind.generators[int(name[1:])]]
    return Polynomial.sum(
        kind.in_generators(sp.I * (own * other - other * own)) * derivative(family, slot)
        for slot, other in enumerate(kind.matrices.values())
    )


@cache
def _relaxed(family: str, local: Local) -> Polynomial:
    """½(L†[λ, L] + [L†, λ]L) for each generator λ, and monomials of L† and of L."""
    if not local:
        return ONE
    kind = level_kind(family)
    adjoint, jump = map(kind.matrix, unpaired(local))
    loss = adjoint * jump
    return Polynomial.sum(
        kind.in_generators(adjoint * each * jump - (loss * each + each * loss) / 2)
        * derivative(family, slot)
        for slot, each in enumerate(kind.matrices.values())
    )


@dataclass(frozen=True)
class MatrixForm:
    """The terms of H that touch a site with levels: those of one such site (`own`), of several
    (`bonds`), and of other sites too (`mixed`). A `local` channel has jumps on one site each, and
    a `shared` one is any other that touches such a site.

    Of the bonds and the shared channels, what lies inside a cluster is found once the sizes have
    values, and is then exact.
    """

    grouping: Grouping
    own: Polynomial
    bonds: Polynomial
    mixed: Polynomial
    local: tuple[Dissipator, ...]
    shared: tuple[Dissipator, ...]

    @staticmethod
    def of(grouping: Grouping, hamiltonian: Polynomial, channels: list[Dissipator]) -> MatrixForm:
        inner = hamiltonian.select(lambda term: on_levels(term) == {True})
        own = inner.select(lambda term: sum(power for _, power in term.monomial) == 1)
        mixed = hamiltonian.select(lambda term: on_levels(term) == {True, False})
        local, shared = [], []
        for channel in channels:
            apart = any(False in on_levels(term) for term in channel.jump.terms)
            [(_, label), *others] = channel.jump.sites
            if apart or not channel.single_site:
                shared.append(channel)
            elif channel.matrix is None or (not others and isinstance(label, int)):
                local.append(channel)
            else:
                local.append(channel.local_part())
                shared.append(channel.collective_part())
        return MatrixForm(grouping, own, inner - own, mixed, tuple(local), tuple(shared))

    @property
    def channels(self) -> tuple[Dissipator, ...]:
        return self.local + self.shared

    @property
    def polynomials(self) -> list[Polynomial]:
        """All that holds parameters."""
        rates = (Polynomial.constant(each.rate) for each in self.channels)
        return [self.own, self.bonds, self.mixed, *(each.jump for each in self.channels), *rates]

    @cached_property
    def turning(self) -> Polynomial:
        """The mean field, without its noise."""
        return Polynomial.sum((mean_field(self.bonds + self.mixed), *map(damping_of, self.shared)))

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        return tuple(map(noise_of, self.shared))

    @cached_property
    def velocity(self) -> Polynomial:
        """What these parts add to the Itô drift of the symbols, if each site is by itself."""
        parts = [substitute(mean_field(self.own) + self.turning, _turned)]
        parts += [x.total(map_sites(paired(x.adjoint, x.jump), _relaxed)) for x in self.local]
        for each in self.sources:
            flows = (substitute(flow, _turned) for flow in (each.flow, each.dual))
            parts.append(replace(each, flow=next(flows), dual=next(flows)).ordering)
        return Polynomial.sum(parts).of_order(1)
