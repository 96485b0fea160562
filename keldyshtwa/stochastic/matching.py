"""The gauge that keeps the second moments of a spin-1/2.

Δ is linear in s, so any noise on one spin is gauge, also off the sphere. Matched noise has the
covariance of the Einstein relation, D_ab = Σ_L Re⟨[σa, L]†[σb, L]⟩, which keeps E[s_a s_b] = δ_ab.
That is positive on a true state, and not on Δ. So it is taken in a reference state m, which feels
the same fields and channels as s, and no such noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import (
    ONE,
    at_origin,
    map_sites,
    paired,
    substitute,
    unpaired,
)
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.products import commutator, operator_product
from keldyshtwa.phasespace.differential import in_xyz, lift
from keldyshtwa.phasespace.onesided import one_sided, two_sided
from keldyshtwa.phasespace.rules import Assignment
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.weyl import on_chart
from keldyshtwa.sites.kind import derivative, kind_of
from keldyshtwa.sites.matched import REFERENCE, MatchedSpin, is_spin, off_sphere

from .kernel import Source
from .meanfields import damping_of, mean_field, moves_a_finite_site, noise_of


def _lindbladian(channel: Dissipator) -> Polynomial:
    loss = operator_product(channel.adjoint, channel.jump)
    drain = (one_sided(loss, "left", "phi") + one_sided(loss, "right", "phi")) / 2
    return channel.total(two_sided(channel.jump, channel.adjoint, "phi") - drain)


def _along(family: str, name: str, copy: dict[str, str] | None = None) -> Polynomial:
    """∂ by a component of the spin, or of its `copy`."""
    family = off_sphere(family)
    return derivative(family, kind_of(family).generators.index(copy[name] if copy else name))


@cache
def _in_spin(family: str, name: str) -> Polynomial | None:
    if not is_spin(family):
        return None
    moved = name[0] == DERIVATIVE
    return _along(family, name[1:]) if moved else kind_of(off_sphere(family)).variable(name)


@cache
def _in_reference(family: str, name: str) -> Polynomial | None:
    if not is_spin(family):
        return None
    if name[0] == DERIVATIVE:
        return _along(family, name[1:], REFERENCE)
    return kind_of(off_sphere(family)).variable(REFERENCE[name])


def off_the_sphere(operator: Polynomial) -> Polynomial:
    """The symbol of an operator, in the fields of matched spins."""
    return substitute(operator, _in_spin)


@cache
def _turning_both(family: str, name: str) -> Polynomial | None:
    """Under σa, a spin and its reference both move as i[σa, σ]."""
    if not is_spin(family) or name[0] != DERIVATIVE:
        return _in_spin(family, name)
    kind = kind_of(family)
    turn = Polynomial.sum(
        commutator(kind.variable(name[1:]), kind.variable(b)) * derivative(family, b) * sp.I
        for b in kind.generators
    )
    return substitute(turn, _in_spin) + substitute(turn, _in_reference)


@cache
def _einstein(family: str, local: Local) -> Polynomial:
    """½ Σ ⟨[L†, σa][σb, L]⟩ ∂a ∂b in the reference, for monomials of L† and of L."""
    if not local:
        return ONE
    kind = kind_of(family)
    adjoint, jump = (at_origin(family, part) for part in unpaired(local))
    return Polynomial.sum(
        substitute(
            operator_product(
                commutator(adjoint, kind.variable(a)), commutator(kind.variable(b), jump)
            ),
            _in_reference,
        )
        * _along(family, a)
        * _along(family, b)
        / 2
        for a in kind.generators
        for b in kind.generators
    )


@cache
def _lost_by_drift(family: str, local: Local) -> Polynomial:
    """−Σ E[velocity_a s_b] ∂a ∂b for one term of a Bloch equation, if E[s_a s_b] = δ_ab."""
    if not local:
        return ONE
    [marker] = (name[1:] for name, _ in local if name[0] == DERIVATIVE)
    factor = at_origin(family, tuple(each for each in local if each[0][0] != DERIVATIVE))
    kind, total = kind_of(family), Polynomial()
    for b in kind.generators:
        both = (factor, kind.variable(b)), (kind.variable(b), factor)
        moment = Polynomial.sum(operator_product(*each) for each in both) / 2
        total -= substitute(moment, _in_reference) * _along(family, marker) * _along(family, b)
    return total


@cache
def _on_symbols(family: str, local: Local) -> Polynomial:
    """As `lift` writes it: a symbol is linear in each spin, and holds no reference."""
    if not isinstance(kind := kind_of(family), MatchedSpin):
        return kind.lift(local)
    names = [name for name, power in local for _ in range(power)]
    by = [kind.generators[int(name[1:])] for name in names if name[0] == DERIVATIVE]
    if len(by) > 1 or set(by) - set(REFERENCE):
        return Polynomial()
    factor = tuple(each for each in local if each[0][0] != DERIVATIVE)
    moved = derivative(kind.spin.family, by[0]) if by else ONE
    return on_chart(at_origin(kind.spin.family, factor)) * moved


@dataclass(frozen=True)
class Matching:
    """The parts of a model's motion, in x, y and z.

    `own` has the Bloch equations of the spins' local channels, and the generator of those on modes
    alone. `turning` is the `mean_field` of H and of the damping by collective channels. Their noise
    comes from the `sources`, whose flows are mean fields too. `noise` is the matched one.
    """

    space: Space
    own: Polynomial
    turning: Polynomial
    sources: tuple[Source, ...]
    noise: Polynomial

    @staticmethod
    def of(parts: Assignment, sources: tuple[Source, ...]) -> Matching:
        """`sources` are those of the equations on the sphere."""
        own, noise, turning = [], [], [mean_field(parts.hamiltonian)]
        for piece in parts.pieces:
            channel = piece.dissipator
            jump, adjoint = channel.jump, channel.adjoint
            if piece.rules == "collective":
                turning.append(damping_of(channel))
                continue
            own.append(in_xyz(lift(_lindbladian(channel))).of_order(1, 2))
            if not channel.on_flat_charts:
                noise.append(channel.total(map_sites(paired(adjoint, jump), _einstein).of_order(2)))
        found = tuple(noise_of(each.channel) for each in sources)
        # Of a source on modes alone, the noise and the drift that it adds are counted once.
        own += [-x.covariance - x.ordering for x in found if x.channel.on_flat_charts]
        sums = (Polynomial.sum(each).simplified() for each in (own, turning, noise))
        return Matching(parts.space, next(sums), next(sums), found, next(sums))

    @cached_property
    def chart(self) -> Space:
        def moved(pairs: frozenset) -> frozenset:
            return frozenset((off_sphere(family), each) for family, each in pairs)

        return replace(
            self.space, numbered=moved(self.space.numbered), ranges=moved(self.space.ranges)
        )

    @cached_property
    def turned_sources(self) -> tuple[Source, ...]:
        return tuple(
            each.mapped(partial(substitute, variable_map=_turning_both)) for each in self.sources
        )

    @cached_property
    def generator(self) -> Polynomial:
        """That of the Itô equations, on the `chart`."""
        bloch = self.own.select(moves_a_finite_site)
        parts = off_the_sphere(self.own), substitute(bloch, _in_reference), self.noise
        shared = (each.covariance + each.ordering for each in self.turned_sources)
        return Polynomial.sum((*parts, substitute(self.turning, _turning_both), *shared))

    def is_gauge_of(self, generator: Polynomial) -> bool:
        """Whether it is proved to act on every symbol as a generator on the sphere does."""
        return (map_sites(self.generator, _on_symbols) - lift(generator)).vanishes()

    def keeps_second_moments(self) -> bool:
        """Whether the noise is proved to make up for what the Bloch equations take from them."""
        bloch = self.own.select(moves_a_finite_site)
        return (map_sites(bloch, _lost_by_drift) - self.noise).vanishes()
