"""The motions of an SDE as one polynomial per component, with numbered sites grouped into sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Term, Variable, coincide, renamed
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import substitute
from keldyshtwa.algebra.symbols import Field, Index, index
from keldyshtwa.algebra.tables import group
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.phasespace.differential import in_xyz
from keldyshtwa.sites.kind import kind_of

from .formula import UNIT, Output
from .splitting import NOISE, Motions, is_noise
from .units import in_units

Counts = tuple[tuple[str, int], ...]
KeyedPolynomials = Iterator[tuple[tuple[Any, ...], Polynomial]]
AXIS_NAMES = ("_row", "_column")


def markers_of(term: Term) -> list[Variable]:
    return [v for v, power in term.monomial if v.name[0] == DERIVATIVE for _ in range(power)]


def without_markers(
    number: Number, term: Term, markers: list[Variable], joint: bool = False
) -> Polynomial:
    """The term without its markers, whose sites become the axes of the result."""
    labels = [m.label for m in markers if isinstance(m.label, Index)]
    names = [
        name for m, name in zip(markers, AXIS_NAMES, strict=False) if isinstance(m.label, Index)
    ]
    axes = {
        label: index(name, label.size)
        for label, name in list(zip(labels, names, strict=True))[::-1]
    }
    plain = frozenset(item for item in term.monomial if item[0] not in markers)
    units = {(marker._replace(name=UNIT), 1) for marker in markers}
    bound = tuple(each for each in term.bound if each not in axes)
    result = Polynomial(renamed(term._replace(monomial=plain | units), axes, bound)) * number
    if joint and len(labels) == 2 and len(axes) == 1:
        result = result * coincide(axes[labels[0]], index(AXIS_NAMES[1], labels[0].size))
    return result


def in_frame(family: str, name: str) -> Polynomial | None:
    """On a curved chart, distances take the place of the fields."""
    return numerical(family).in_frame(name)


@dataclass(frozen=True)
class Blueprint:
    """`outputs` has keys (role, family, component, …). The roles are:

    - for the split step, "affine" (with the column of the matrix, or None), and "coupled" and
      "noise", which for spins are rotation vectors;
    - otherwise "own" and "drift", which add up to the Itô drift, and "noise";
    - "diffusion" (with a second family and slot), for the noise that neither covers.
    """

    motions: Motions
    counts: Counts
    split: bool

    @property
    def own_fields(self) -> tuple[sp.Symbol, ...]:
        return self.motions.kernel.space.own_fields

    def _grouped(self, polynomial: Polynomial) -> Polynomial:
        several = {family: count for family, count in self.counts if count > 1}
        for draw in self.motions.noise[1]:
            if draw.family == NOISE and draw.size > 4:
                several[NOISE] = int(draw.size)
        return group(polynomial, several, self.own_fields)

    def _vector(self, role: str, polynomial: Polynomial) -> KeyedPolynomials:
        for number, term in self._grouped(polynomial):
            [marker] = markers_of(term)
            name = numerical(marker.family).component(marker.name[1:])
            key: tuple[Any, ...] = role, marker.family, name
            if role == "affine":
                key += (next((v.name for v, _ in term.monomial if v != marker), None),)
                term = term._replace(monomial=frozenset({(marker, 1)}))
            yield key, without_markers(number, term, [marker])

    def _diffusion(self) -> KeyedPolynomials:
        kernel = self.motions.kernel
        form = kernel.rest.select(lambda t: not self.split or kind_of(markers_of(t)[0].family).flat)
        for number, term in self._grouped(in_units(in_xyz(substitute(form, in_frame)))):
            for pair in (markers_of(term), markers_of(term)[::-1]):
                key = tuple(item for m in pair for item in (m.family, int(m.name[1:])))
                yield ("diffusion", *key), without_markers(number, term, pair, not kernel.local)

    @cached_property
    def outputs(self) -> dict[tuple[Any, ...], Output]:
        motions = self.motions
        if self.split and motions.split:
            split = motions.split
            noisy = split.coupled.select(lambda t: any(is_noise(v.family) for v, _ in t.monomial))
            vectors = {"affine": split.affine, "coupled": split.coupled - noisy, "noise": noisy}
        else:
            drift = motions.drift - motions.own_drift
            vectors = {"own": motions.own_drift, "drift": drift, "noise": motions.noise[0]}
        parts: dict[tuple[Any, ...], list[Polynomial]] = {}
        for entries in (self._diffusion(), *(self._vector(*item) for item in vectors.items())):
            for key, entry in entries:
                parts.setdefault(key, []).append(entry)
        return {
            key: Output(
                Polynomial.sum(parts[key]),
                AXIS_NAMES[: 2 if key[0] == "diffusion" and not motions.kernel.local else 1],
                self.own_fields,
            )
            for key in sorted(parts, key=str)
        }

    def reads_state(self, output: Output) -> bool:
        polynomial = output.polynomial
        variables = (v for term in polynomial.terms for v, _ in term.monomial)
        return any(v.name != UNIT and not is_noise(v.family) for v in variables) or any(
            atom.has(Field, *self.own_fields) for atom in polynomial.atoms
        )

    @cached_property
    def frozen_field(self) -> bool:
        """Whether the coupled motion leaves its rotation vectors unchanged, as Ising terms do."""
        outputs = {key: out for key, out in self.outputs.items() if key[0] != "affine"}
        moved = {key[1:3] for key in outputs}
        variables = (
            v for out in outputs.values() for t in out.polynomial.terms for v, _ in t.monomial
        )
        read = {(v.family, v.name) for v in variables if v.name != UNIT and not is_noise(v.family)}
        turned = not any(kind_of(family).flat for family, _ in moved)
        commute = all(name in numerical(family).commuting for family, name in moved | read)
        return turned and (not read or commute or (len(moved) == 1 and read <= moved))

    @cached_property
    def modes_turn_spins(self) -> bool:
        """Whether the rate at which a spin turns depends on the amplitude of a mode."""
        on_spins = (out for key, out in self.outputs.items() if not kind_of(key[1]).flat)
        read = (v for out in on_spins for t in out.polynomial.terms for v, _ in t.monomial)
        families = {v.family for v in read if v.name != UNIT and not is_noise(v.family)}
        return any(kind_of(family).flat for family in families)

    @cached_property
    def bounded(self) -> bool:
        """Whether the rates of the motion are known without following it: spins, or
        a linear SDE. That leaves aside the question of `modes_turn_spins`."""
        if not self.motions.kernel.space.has_operators:
            atoms = self.motions.generator.atoms
            drift = self.motions.generator.of_order(1).atoms
            fields = self.own_fields
            return all(
                a.is_polynomial(*fields) and sp.Poly(a, *fields).total_degree() <= 2 - (a in drift)
                for a in atoms
                if a.has(*fields)
            )
        terms = (term for output in self.outputs.values() for term in output.polynomial.terms)
        degrees = ([(v.family, p) for v, p in t.monomial if v.name != UNIT] for t in terms)
        return all(
            sum(p for _, p in found) <= 1
            or all(is_noise(f) or not kind_of(f).flat for f, _ in found)
            for found in degrees
        )

    @cached_property
    def surely_real(self) -> bool:
        return self.motions.surely_real


blueprint_of = lru_cache(maxsize=64)(Blueprint)
