"""Takes an SDE apart, symbolically, into the motions that the integrators carry out.

Each motion is a polynomial in which a marker variable names the component that moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import sympy as sp

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Label, Local, Term, Variable, by_site, renamed
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import at_origin, moved
from keldyshtwa.algebra.symbols import index
from keldyshtwa.numerics.geometry.smoothing import PROBE, WEAK, ProbedRoot
from keldyshtwa.numerics.kinds.kind import curved
from keldyshtwa.sites.kind import Kind, derivative, kind_of
from keldyshtwa.stochastic.kernel import Kernel, Source, differentiated

from .units import velocity_of

NOISE = "noise"
Kicks = tuple[tuple[str, str], ...]
"""The families whose own diffusion is carried out by kicks, each with their direction."""


class Noise(Kind):
    """The complex noise of a channel enters formulas as if it were a site, with no fields."""

    word = NOISE


def is_noise(family: str) -> bool:
    return family.split()[0] == NOISE


def opened(polynomial: Polynomial, name: str = "_out") -> Iterator[tuple[Number, Term, Variable]]:
    """Each term of a first-order operator without its marker, which is now a free label."""
    for number, term in polynomial:
        [marker] = [v for v, _ in term.monomial if v.name[0] == DERIVATIVE]
        rest = term._replace(monomial=term.monomial - {(marker, 1)})
        if marker.label not in term.bound:
            yield number, rest, marker
            continue
        free = index(name, marker.label.size)
        bound = tuple(each for each in term.bound if each != marker.label)
        for a, new in Polynomial(renamed(rest, {marker.label: free}, bound)):
            yield number * a, new, marker._replace(label=free)


@dataclass(frozen=True)
class Split:
    """For spins, `coupled` holds the rotation vector ω; for modes, the rest of their velocity.

    The noise in it is Stratonovich, or, if `literal`, an Itô increment of the angles.
    """

    affine: Polynomial
    coupled: Polynomial
    kick: Kicks
    literal: bool = False


def _is_affine(term: Term, marker: Variable) -> bool:
    own = all(variable[:2] == marker[:2] for variable, _ in term.monomial)
    return own and sum(power for _, power in term.monomial) <= 1


def _closed(polynomial: Polynomial, bound: tuple, label: Label) -> Polynomial:
    return polynomial.summed(bound if isinstance(label, int) else (*bound, label))


@cache
def _along(family: str, axis: int, local: Local) -> Polynomial:
    return at_origin(family, local) * derivative(family, kind_of(family).generators[axis])


def split_velocity(velocity: Polynomial, kick: Kicks) -> Split | None:
    fields: dict[tuple[Term, str, Label], dict[tuple[int, Local], Number]] = {}
    affine: list[Polynomial] = []
    coupled: list[Polynomial] = []
    for number, term, marker in opened(velocity):
        if (kind := kind_of(marker.family)).flat:
            whole = Polynomial(
                [(number, term._replace(bound=(), monomial=term.monomial | {(marker, 1)}))]
            )
            (affine if _is_affine(term, marker) else coupled).append(
                _closed(whole, term.bound, marker.label)
            )
            continue
        others = frozenset(item for item in term.monomial if item[0][:2] != marker[:2])
        key = kind.generators.index(marker.name[1:]), by_site(term.monomial).get(marker[:2], ())
        field = fields.setdefault((term._replace(monomial=others), *marker[:2]), {})
        field[key] = field.get(key, 0) + number
    for (term, family, label), field in fields.items():
        parts = curved([family])[family].decompose(field, not term.monomial)
        if parts is None:
            return None
        for part, axis, local, weight in parts:
            outside = Polynomial([(weight, term._replace(bound=()))])
            motion = outside * moved(_along(family, axis, local), label)
            (affine if part == "affine" else coupled).append(_closed(motion, term.bound, label))
    return Split(Polynomial.sum(affine), Polynomial.sum(coupled), kick)


def _kicks(kernel: Kernel) -> Kicks | None:
    """None if the diffusion of some curved family is not that of a kick."""

    def of(family: str) -> Polynomial:
        return kernel.rest.select(lambda term: any(f == family for f, _ in differentiated(term)))

    kinds = curved(kernel.space.families)
    found = {family: kind.kick_direction(of(family)) for family, kind in kinds.items()}
    if "other" in found.values() or (kinds and not kernel.local):
        return None
    return tuple((family, direction) for family, direction in found.items() if direction)


def _probed(atom: sp.Expr) -> sp.Expr:
    def root(factor: sp.Expr) -> sp.Expr:
        base, power = factor.as_base_exp()
        if power != sp.S.Half or base.is_number:
            return factor
        return ProbedRoot(base, WEAK, PROBE)

    return sp.Mul(*map(root, sp.Mul.make_args(atom)))


@dataclass(frozen=True)
class Draw:
    """A family of noise variables: `size` complex normals, mixed by a rate matrix if
    there is one."""

    family: str
    size: sp.Expr
    source: Source | None = None


@dataclass(frozen=True)
class Motions:
    """A generator in Cartesian coordinates, with the noise of its sources as variables.

    If `probed`, each root in that noise is a `ProbedRoot`, which has a derivative at zero.
    """

    generator: Polynomial
    kernel: Kernel
    probed: bool = False

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.kernel.sources

    @property
    def flows(self) -> list[Polynomial]:
        """Of the sources, as `noise` has them."""
        return [velocity_of(source.flow) for source in self.sources]

    @property
    def surely_real(self) -> bool:
        return self.generator == self.generator.conjugate()

    @cached_property
    def noise(self) -> tuple[Polynomial, tuple[Draw, ...]]:
        """The velocity Re(flow · Z) of the sources, with Z = dZ/dt, and the draws it needs."""
        draws: list[Draw] = []
        parts, single = [], 0
        for source, flow in zip(self.sources, self.flows, strict=True):
            channel = source.channel
            label: Label = channel.indices[-1] if channel.indices else single
            family = f"{NOISE} {len(draws)}" if channel.indices else NOISE
            if channel.indices:
                draws.append(
                    Draw(family, channel.indices[-1].size, source if channel.matrix else None)
                )
            single += not channel.indices
            real, imaginary = (Polynomial.variable(family, label, name) for name in ("re", "im"))
            rate = channel.scale if channel.matrix else channel.rate
            velocity = flow * (real + imaginary * sp.I) * sp.sqrt(rate)
            parts.append(((velocity + velocity.conjugate()) / 2).summed(channel.indices[-1:]))
        total = Polynomial.sum(parts).map_atoms(_probed) if self.probed else Polynomial.sum(parts)
        return total, (*draws, *[Draw(NOISE, sp.Integer(single))] * bool(single))

    @cached_property
    def drift(self) -> Polynomial:
        """The Itô drift."""
        return velocity_of(self.generator)

    @cached_property
    def split(self) -> Split | None:
        """None if the split step does not apply."""
        if not self.kernel.space.has_operators or (kick := _kicks(self.kernel)) is None:
            return None
        sources = self.kernel.sources
        quiet = self.generator - Polynomial.sum(source.covariance for source in sources)
        # An SDE without the ordering term is singular at the poles unless it is read literally.
        for literal in (False, True) if sources else (False,):
            steady = quiet if literal else quiet - Polynomial.sum(each.ordering for each in sources)
            if found := split_velocity(velocity_of(steady) + self.noise[0], kick):
                return replace(found, literal=literal)
        return None

    @cached_property
    def singular(self) -> bool:
        """Whether the Cartesian drift diverges at the poles."""
        return any(v.name == "sin" and p < 0 for t in self.drift.terms for v, p in t.monomial)

    @cached_property
    def own_drift(self) -> Polynomial:
        """The part of the spins' drift that is affine in the spin that moves."""

        def own(term: Term) -> bool:
            markers = [v for v, _ in term.monomial if v.name[0] == DERIVATIVE]
            rest = term._replace(monomial=term.monomial - {(markers[0], 1)})
            generators = set(kind_of(markers[0].family).generators)
            names = {variable.name for variable, _ in rest.monomial}
            return bool(generators) and _is_affine(rest, markers[0]) and names <= generators

        return self.drift.select(own)


motions_of = lru_cache(maxsize=64)(Motions)
