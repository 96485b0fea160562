"""Takes an SDE apart, symbolically, into the motions that the integrators carry out.

Each motion is a polynomial in which a marker variable names the component that moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Label, Local, Term, Variable, by_site, renamed
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites, moved
from keldyshtwa.algebra.symbols import index
from keldyshtwa.operators.products import SPIN
from keldyshtwa.phasespace.charts import SPHERE
from keldyshtwa.phasespace.differential import in_xyz, lift
from keldyshtwa.phasespace.space import FLAT, derivative
from keldyshtwa.stochastic.kernel import Kernel, Source, differentiated

AXES = "xyz"
NOISE = "noise"
_MAX_DEGREE = 4
Field = tuple[tuple[tuple[int, Local], float], ...]
"""A vector field on one sphere: ((component, monomial), coefficient) pairs."""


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


@cache
def _points() -> dict[str, np.ndarray]:
    points = np.random.default_rng(0).normal(size=(3, 80))
    points *= np.sqrt(3) / np.linalg.norm(points, axis=0)
    return dict(zip(AXES, points, strict=True)) | {"sin": np.hypot(*points[:2]) / np.sqrt(3)}


def _value(local: Local) -> np.ndarray:
    return np.prod([np.ones(80), *(_points()[name] ** power for name, power in local)], axis=0)


@cache
def _ansatz(degree: int, own: bool) -> tuple[list[tuple[str, int, Local]], np.ndarray]:
    """Independent fields: affine ones if the term is the site's own, then rotations ω × s."""
    spin, unit = np.array([_points()[name] for name in AXES]), np.eye(3)[..., None]
    monomials = [
        tuple((name, word.count(name)) for name in AXES if name in word)
        for power in range(degree + 1)
        for word in combinations_with_replacement(AXES[::-1], power)
    ]
    candidates = [("affine", a, m) for m in monomials[:4] for a in range(3) if own]
    candidates += [("rotation", a, m) for m in monomials for a in (2, 1, 0)]
    chosen, columns = [], []  # type: ignore[var-annotated]
    for kind, axis, monomial in candidates:
        field = unit[axis] * _value(monomial)
        column = (field if kind == "affine" else np.cross(field, spin, axis=0)).ravel()
        if np.linalg.matrix_rank(np.array([*columns, column]), tol=1e-8) > len(columns):
            chosen.append((kind, axis, monomial))
            columns.append(column)
    return chosen, np.array(columns).T


def _exact(value: float) -> sp.Expr:
    ratio = Fraction(value).limit_denominator(1000)
    return sp.Rational(ratio) if abs(ratio - value) < 1e-11 else sp.Float(value)


@lru_cache(maxsize=4096)
def _decompose(field: Field, own: bool) -> tuple[Polynomial, Polynomial] | None:
    """field = affine + ω × s: (affine, ω), or None if no polynomial ω will do."""
    target = np.zeros((3, 80))
    for (axis, local), coefficient in field:
        target[axis] += coefficient * _value(local)
    for degree in range(1, _MAX_DEGREE + 1):
        basis, matrix = _ansatz(degree, own)
        solution = np.linalg.lstsq(matrix, target.ravel())[0]
        if np.abs(matrix @ solution - target.ravel()).max() < 1e-9 * max(1, np.abs(target).max()):
            weights = dict(zip(basis, solution, strict=True))
            # Adding a multiple of s to ω changes nothing; take the one that leaves fewest terms.
            diagonal = [("rotation", a, ((AXES[a], 1),)) for a in range(3)]
            shift = np.median([weights.get(key, 0.0) for key in diagonal])
            weights |= {key: weights.get(key, 0.0) - shift for key in diagonal}
            affine, rotation = (
                Polynomial.sum(
                    at_origin(SPIN, local) * derivative(SPIN, AXES[axis]) * _exact(weight)
                    for (which, axis, local), weight in weights.items()
                    if which == kind and abs(weight) > 1e-11
                )
                for kind in ("affine", "rotation")
            )
            return affine, rotation
    return None


@dataclass(frozen=True)
class Split:
    """For spins, `coupled` holds the rotation vector ω; for modes, the rest of their velocity.

    The noise in it is Stratonovich, or, if `literal`, an Itô increment of the angles.
    """

    affine: Polynomial
    coupled: Polynomial
    kick: str | None
    literal: bool = False


def _is_affine(term: Term, marker: Variable) -> bool:
    own = all(variable[:2] == marker[:2] for variable, _ in term.monomial)
    return own and sum(power for _, power in term.monomial) <= 1


def _closed(polynomial: Polynomial, bound: tuple, label: Label) -> Polynomial:
    return polynomial.summed(bound if isinstance(label, int) else (*bound, label))


def _split(velocity: Polynomial, kick: str | None) -> Split | None:
    fields: dict[tuple[Term, Label], dict[tuple[int, Local], float]] = {}
    affine: list[Polynomial] = []
    coupled: list[Polynomial] = []
    for number, term, marker in opened(velocity):
        if marker.family != SPIN:
            whole = Polynomial(
                [(number, term._replace(bound=(), monomial=term.monomial | {(marker, 1)}))]
            )
            (affine if _is_affine(term, marker) else coupled).append(
                _closed(whole, term.bound, marker.label)
            )
            continue
        others = frozenset(item for item in term.monomial if item[0][:2] != marker[:2])
        key = AXES.index(marker.name[1:]), by_site(term.monomial).get(marker[:2], ())
        field = fields.setdefault((term._replace(monomial=others), marker.label), {})
        field[key] = field.get(key, 0) + number
    for (term, label), field in fields.items():
        scale = max(field.values(), key=abs)
        if scale == 0:
            continue
        normalised = tuple(sorted((key, round(float(v / scale), 14)) for key, v in field.items()))
        parts = _decompose(normalised, not term.monomial)
        if parts is None:
            return None
        outside = Polynomial([(scale, term._replace(bound=()))])
        affine.append(_closed(outside * moved(parts[0], label), term.bound, label))
        coupled.append(_closed(outside * moved(parts[1], label), term.bound, label))
    return Split(Polynomial.sum(affine), Polynomial.sum(coupled), kick)


def _kick(rest: Polynomial) -> str | None:
    """Along which direction the spins' own diffusion lies; "other" if it is none of these."""

    def with_squares(*slots: int) -> Polynomial:
        squares = {(SPIN, f"{DERIVATIVE}{slot}", 2) for slot in slots}
        return rest.select(lambda t: any((v.family, v.name, p) in squares for v, p in t.monomial))

    rest = rest.select(lambda term: any(family == SPIN for family, _ in differentiated(term)))
    polar, azimuthal = with_squares(0), with_squares(1)
    if len(polar) + len(azimuthal) < len(rest):
        return "other"
    if not (polar and azimuthal):
        return "theta" if polar else "phi" if azimuthal else None
    return "other" if (map_sites(polar, _turned) - azimuthal).simplified() else "isotropic"


def _turned(family: str, local: Local) -> Polynomial:
    plain = at_origin(family, tuple(item for item in local if item[0][0] != DERIVATIVE))
    moves = any(name[0] == DERIVATIVE for name, _ in local)
    return plain * (derivative(SPIN, 1) * SPHERE.variable("sin", -1)) ** 2 if moves else plain


@dataclass(frozen=True)
class Draw:
    """A family of noise variables: `size` complex normals, mixed by a rate matrix if
    there is one."""

    family: str
    size: sp.Expr
    source: Source | None = None


@dataclass(frozen=True)
class Motions:
    """A generator in Cartesian coordinates, with the noise of its sources as variables."""

    generator: Polynomial
    kernel: Kernel

    @cached_property
    def noise(self) -> tuple[Polynomial, tuple[Draw, ...]]:
        """The velocity Re(flow · Z) of the sources, with Z = dZ/dt, and the draws it needs."""
        draws: list[Draw] = []
        parts, single = [], 0
        for source in self.kernel.sources:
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
            velocity = in_xyz(lift(source.flow)) * (real + imaginary * sp.I) * sp.sqrt(rate)
            parts.append(((velocity + velocity.conjugate()) / 2).summed(channel.indices[-1:]))
        return Polynomial.sum(parts), (*draws, *[Draw(NOISE, sp.Integer(single))] * bool(single))

    @cached_property
    def drift(self) -> Polynomial:
        """The Itô drift."""
        return in_xyz(lift(self.generator).of_order(1))

    @cached_property
    def split(self) -> Split | None:
        """None if the split step does not apply."""
        kick = _kick(self.kernel.rest)
        if SPIN not in self.kernel.space.families or not self.kernel.local or kick == "other":
            return None
        sources = self.kernel.sources
        quiet = self.generator - Polynomial.sum(source.covariance for source in sources)
        # An SDE without the ordering term is singular at the poles unless it is read literally.
        for literal in (False, True) if sources else (False,):
            steady = quiet if literal else quiet - Polynomial.sum(each.ordering for each in sources)
            if found := _split(in_xyz(lift(steady).of_order(1)) + self.noise[0], kick):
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
            names = {variable.name for variable, _ in rest.monomial}
            return markers[0].family != FLAT and _is_affine(rest, markers[0]) and "sin" not in names

        return self.drift.select(own)


motions_of = lru_cache(maxsize=64)(Motions)
