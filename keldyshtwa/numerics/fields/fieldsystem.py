"""Langevin equations as plans: their drift and their noise on a batch of states.

A state has one array of shape (sites, trajectories) for each field, with its lattice flattened.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import t
from keldyshtwa.couplings.spectrum import rate_spectrum
from keldyshtwa.fieldtheory.kernels import real_parts
from keldyshtwa.functionals.jets import Jet, Letter, holds, jets_in, letters_in
from keldyshtwa.functionals.langevin import Langevin, NoiseField
from keldyshtwa.functionals.sitesums import Over, free_indices, neighbour
from keldyshtwa.numerics.geometry.roots import root_times

from .plan import Frame, Tabulated, times_coupling
from .planner import ArrayPlanner, name_of_array

Fields = dict[str, Array]
Normals = Callable[[str, int], Array]
"""Unit normals of shape (rows, trajectories), from the stream of a given name."""


class Moved(NamedTuple):
    """One field. Its `drift` is a linear stencil with constant weights, plus the `rest`. It is
    `affine` if that holds no field."""

    name: str
    shape: tuple[int, ...]
    real: bool
    drift: Tabulated
    rest: Tabulated
    kick: Tabulated | None
    affine: bool


class Shaking(NamedTuple):
    """Noises on common sites. Each of the `parts` is (name, unit) for one real component, in
    `blocks` of (numbers of the parts, their covariance). A `factor` mixes the sites instead."""

    parts: tuple[tuple[str, complex], ...]
    shape: tuple[int, ...]
    blocks: tuple[tuple[tuple[int, ...], tuple[Tabulated, ...]], ...]
    factor: tuple[int, int] | None = None


def _stencil(expr: sp.Expr, field: Letter) -> tuple[dict[Jet, sp.Expr], sp.Expr]:
    """The weights of a field and its neighbours that are the same everywhere, and the rest."""
    if isinstance(expr, Jet) and expr.letter == field:
        steps = [each and each[0] for each in map(neighbour, expr.place)]
        return ({expr: sp.S.One}, sp.S.Zero) if steps == list(field.sites) else ({}, expr)
    if expr.is_Add:
        parts = [_stencil(term, field) for term in expr.args]
        jets = dict.fromkeys(jet for weights, _ in parts for jet in weights)
        joined = {jet: sp.Add(*(weights.get(jet, 0) for weights, _ in parts)) for jet in jets}
        return joined, sp.Add(*(rest for _, rest in parts))
    varying = [f for f in sp.Mul.make_args(expr) if jets_in(f) or free_indices(f) or f.has(t, Over)]
    if not expr.is_Mul or len(varying) != 1:
        return {}, expr
    scale = sp.Mul(*(factor for factor in expr.args if factor != varying[0]))
    weights, rest = _stencil(varying[0], field)
    return {jet: scale * weight for jet, weight in weights.items()}, scale * rest


def _by_weight(weights: dict[Jet, sp.Expr]) -> sp.Expr:
    """Neighbours of equal weight are added first."""
    groups: dict[sp.Expr, sp.Expr] = {}
    for jet, weight in weights.items():
        groups[weight] = groups.get(weight, 0) + jet
    return sp.Add(*(sp.Mul(weight, jets, evaluate=False) for weight, jets in groups.items()))


def _spectrum(weights: dict[Jet, sp.Expr], field: Letter, planner: ArrayPlanner) -> np.ndarray:
    """The stencil's rate at each wave vector, in the layout of the Fourier transform."""
    shape = planner.shape(field.sites)
    waves = [2j * np.pi * np.fft.fftfreq(n) for n in shape]
    if field.is_real and shape:
        waves[-1] = 2j * np.pi * np.fft.rfftfreq(shape[-1])
    total, level = np.zeros(tuple(map(len, waves)), complex), 0j
    for jet, weight in weights.items():
        shifts = [(neighbour(each) or (0, 0))[1] for each in jet.place]
        phase = sum((s * k for s, k in zip(shifts, np.ix_(*waves), strict=True)), 0j)
        total += planner.values.finite(weight) * np.expm1(phase)
    # Added up as a formula, the weights of a conserved field cancel exactly.
    level = planner.values.finite(sp.expand(sp.Add(*weights.values())))
    return (total + level)[..., None]


def _shaking(noise: NoiseField, planner: ArrayPlanner) -> Shaking:
    sites = noise.letters[0].sites
    parts = tuple((name_of_array(each), 1j if each.barred else 1) for each in noise.letters)
    if noise.partner is None:
        matrix = real_parts(noise)[1]
        blocks = (
            (
                tuple(block),
                tuple(planner.table(e, sites, True) for e in matrix.extract(block, block)),
            )
            for block in matrix.connected_components()
        )
        return Shaking(parts, planner.shape(sites), tuple(blocks))
    kernel = noise.covariance[0, -1]
    if kernel.has(t, Over):
        raise ValueError(
            "system: a noise kernel that joins sites by a matrix must be constant, and hold no "
            "sum. Write the noise as a sum of squares."
        )
    matrix = planner.values.matrix(kernel, sites[0], noise.partner)
    factor = rate_spectrum(matrix, f"the noise kernel {kernel}").factor(0.0)
    stored = planner.store((factor.core.real, factor.core.imaginary))
    return Shaking(parts, planner.shape(sites), (), (stored, factor.shape[1]))


def _is_separate(equations: Langevin) -> bool:
    """Whether no noise joins two fields, or a complex field with its conjugate."""
    for noise in equations.noises:
        own = [
            x
            for x, kick in zip(equations.fields, equations.kicks, strict=True)
            if holds(kick, noise.letters)
        ]
        if len(own) > 1:
            return False
        used = letters_in(sp.Tuple(*equations.kicks)) & set(noise.letters)
        circular = len(used) == 1 and len(noise.letters) == 2 and noise.covariance[0, 0] == 0
        if own and not own[0].is_real and not circular:
            return False
    return True


@dataclass(frozen=True)
class FieldSystem:
    """All that compiled code depends on. With `separate` noises, stencils can be solved."""

    fields: tuple[Moved, ...]
    noises: tuple[Shaking, ...]
    halos: tuple[tuple[str, tuple[int, ...]], ...]
    multiplicative: bool
    separate: bool

    @staticmethod
    def bind(equations: Langevin, planner: ArrayPlanner) -> tuple[FieldSystem, Fields]:
        """The system, and the spectrum of each field's stencil."""
        fields, spectra = [], {}
        for x, drift, kick in zip(equations.fields, equations.drift, equations.kicks, strict=True):
            (weights, rest), name, real = _stencil(drift, x), name_of_array(x), bool(x.is_real)
            whole, left = (
                planner.table(e, x.sites, real) for e in (_by_weight(weights) + rest, rest)
            )
            shaken = planner.table(kick, x.sites, real) if kick != 0 else None
            shape = planner.shape(x.sites)
            fields.append(Moved(name, shape, real, whole, left, shaken, not jets_in(rest)))
            spectra[name] = _spectrum(weights, x, planner)
        noises = tuple(_shaking(each, planner) for each in equations.noises)
        flags = equations.multiplicative, _is_separate(equations)
        return _shared(
            FieldSystem(tuple(fields), noises, tuple(planner.halos.items()), *flags)
        ), spectra

    @cached_property
    def sites(self) -> int:
        """How many numbers a trajectory works on."""
        rank = max(len(each.shape) for each in self.fields)
        return sum(prod(each.shape) for each in self.fields) + sum(
            prod(each.shape) for each in self.noises if len(each.shape) > rank
        )

    def shaped(self, state: Fields) -> Fields:
        return {x.name: state[x.name].reshape(*x.shape, -1) for x in self.fields}

    def _flat(self, frame: Frame, table: Tabulated) -> Array:
        value = frame.whole(table)
        return value.reshape(-1, value.shape[-1])

    def frame(self, data: Sequence[Any], xp: ModuleType, time: Array, arrays: Fields) -> Frame:
        return Frame(data, dict(self.halos), xp, time, arrays)

    def drift(
        self, data: Sequence[Any], xp: ModuleType, time: Array, state: Fields, whole: bool
    ) -> Fields:
        """All of it, or what the stencils leave."""
        frame = self.frame(data, xp, time, self.shaped(state))
        return {x.name: self._flat(frame, x.drift if whole else x.rest) for x in self.fields}

    def _components(
        self, noise: Shaking, frame: Frame, draw: Normals
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each real component by number, and where its covariance is negative."""
        xp, streams = frame.xp, [f"{name} {unit}" for name, unit in noise.parts]
        for numbers, tables in noise.blocks:
            entries = xp.broadcast_arrays(*map(frame, tables))
            entries = [
                e if e.size == e.shape[-1] else xp.broadcast_to(e, (*noise.shape, e.shape[-1]))
                for e in entries
            ]
            matrix = xp.stack(entries).reshape(len(numbers), len(numbers), -1, entries[0].shape[-1])
            normals = xp.stack([draw(streams[k], prod(noise.shape)) for k in numbers])
            values, negative = root_times(matrix, normals, xp, True)
            for number, value in zip(numbers, values, strict=True):
                yield number, value, negative.any(axis=0)

    def kick(
        self, data: Sequence[Any], xp: ModuleType, time: Array, state: Fields, draw: Normals
    ) -> tuple[Fields, Array]:
        """The kicks for noise of unit time, and which trajectories met a negative covariance."""
        arrays, negative = self.shaped(state), np.zeros(1, bool)
        frame = self.frame(data, xp, time, arrays)
        for noise in self.noises:
            found: Fields = {}
            if noise.factor:
                (name, _), (number, rank) = noise.parts[0], noise.factor
                normals: Array = sum(unit * draw(f"{name} {unit}", rank) for _, unit in noise.parts)
                mixed = times_coupling(data[number], normals * len(noise.parts) ** -0.5, xp)
                found[name] = xp.broadcast_to(mixed, (noise.shape[0], normals.shape[-1]))
            for number, value, below in self._components(noise, frame, draw):
                name, unit = noise.parts[number]
                found[name], negative = found.get(name, 0) + unit * value, negative | below
            arrays |= {name: value.reshape(*noise.shape, -1) for name, value in found.items()}
        return {x.name: self._flat(frame, x.kick) for x in self.fields if x.kick}, negative


_shared = lru_cache(maxsize=64)(lambda system: system)


@dataclass(frozen=True)
class Gauge:
    """Tables that are read off a state, with the `halos` that they need."""

    tables: tuple[Tabulated, ...]
    halos: tuple[tuple[str, tuple[int, ...]], ...]

    def __call__(
        self, data: Sequence[Any], xp: ModuleType, time: Array, arrays: Fields
    ) -> list[Array]:
        frame = Frame(data, dict(self.halos), xp, time, arrays)
        return [frame.whole(each) for each in self.tables]
