"""The motions of sites whose fields are known without a sphere: matched spins, and matrices."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache

from keldyshtwa.algebra.monomials import Term
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import substitute
from keldyshtwa.phasespace.differential import in_xyz
from keldyshtwa.sites.kind import derivative, kind_of
from keldyshtwa.sites.matched import MATCHED, is_spin
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.kernel import Kernel, Source
from keldyshtwa.stochastic.matching import Matching
from keldyshtwa.stochastic.matrixform import MatrixForm
from keldyshtwa.stochastic.meanfields import moves_a_finite_site

from .splitting import Motions, Split, motions_of, split_velocity
from .units import in_units, velocity_of


def _in_components(flow: Polynomial) -> Polynomial:
    """For a mean field: ω = 2h of the finite sites, and the velocities of the others."""
    turning = flow.select(moves_a_finite_site)
    return in_units(in_xyz(turning * 2)) + velocity_of(flow - turning)


@cache
def _velocity(family: str, name: str) -> Polynomial | None:
    """From ω, ω × s."""
    if not is_spin(family) or name[0] != DERIVATIVE:
        return None
    kind = kind_of(family)
    axes, k = kind.generators, kind.generators.index(name[1:])
    one, other = axes[k - 2], axes[k - 1]
    return kind.variable(one) * derivative(family, other) - kind.variable(other) * derivative(
        family, one
    )


def _is_fixed(term: Term) -> bool:
    return all(variable.name[0] == DERIVATIVE for variable, _ in term.monomial)


@dataclass(frozen=True)
class MatchedMotions(Motions):
    """The `generator` and the `kernel` are those on the sphere, and give the noise of the modes."""

    matching: Matching = field(kw_only=True)

    @property
    def flows(self) -> list[Polynomial]:
        return [_in_components(each.flow) for each in self.matching.sources]

    @cached_property
    def split(self) -> Split | None:
        if not self.kernel.local:
            return None
        parts = self.matching
        turning = _in_components(parts.turning) + self.noise[0]
        rotation = turning.select(moves_a_finite_site)
        fixed = rotation.select(_is_fixed)
        plain = parts.own.of_order(1) + turning - rotation + substitute(fixed, _velocity)
        shaken = {family for family, _ in parts.own.select(moves_a_finite_site).sites}
        found = split_velocity(plain, tuple((family, MATCHED) for family in sorted(shaken)))
        return found and replace(found, coupled=found.coupled + rotation - fixed)


@dataclass(frozen=True)
class MatrixMotions(Motions):
    """The `generator` and the `kernel` are those of the modes and large spins by themselves. The
    `form` has what joins clusters to each other and to those."""

    form: MatrixForm = field(kw_only=True)

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.kernel.sources + self.form.sources

    @property
    def flows(self) -> list[Polynomial]:
        return [_in_components(each.flow) for each in self.sources]

    @property
    def surely_real(self) -> bool:
        return super().surely_real and self.form.turning == self.form.turning.conjugate()

    @cached_property
    def split(self) -> Split | None:
        if not self.kernel.local:
            return None
        noisy = Polynomial.sum(each.covariance + each.ordering for each in self.kernel.sources)
        turning = _in_components(self.form.turning) + self.noise[0]
        rotation = turning.select(moves_a_finite_site)
        found = split_velocity(velocity_of(self.generator - noisy) + turning - rotation, ())
        return found and replace(found, coupled=found.coupled + rotation)


_matched_motions = lru_cache(maxsize=64)(MatchedMotions)


@lru_cache(maxsize=64)
def matrix_motions(generator: Polynomial, kernel: Kernel, form: MatrixForm) -> Motions:
    return MatrixMotions(generator, kernel, form=form)


def motions_for(core: SDECore) -> Motions:
    if core.matching is None:
        return motions_of(core.generator, core.kernel)
    return _matched_motions(core.generator, core.kernel, matching=core.matching)
