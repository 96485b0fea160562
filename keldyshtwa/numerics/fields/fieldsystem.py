"""Langevin equations as plans: their drift and their noise on a batch of states.

A state has one array of shape (sites, trajectories) for each field, with its lattice flattened.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import t
from keldyshtwa.couplings.spectrum import rate_spectrum
from keldyshtwa.fieldtheory.kernels import real_parts
from keldyshtwa.fieldtheory.smoothnoise import has_jump, with_smooth_noise
from keldyshtwa.functionals.jets import holds, jets_in, letters_in
from keldyshtwa.functionals.langevin import Langevin, NoiseField, substituted
from keldyshtwa.functionals.midpoint import Midpoint
from keldyshtwa.functionals.sitesums import Over
from keldyshtwa.functionals.tidying import tidy
from keldyshtwa.numerics.geometry.roots import root_times

from .linearpart import by_weight, spectrum_of, stencil_of
from .plan import Frame, Tabulated, times_coupling
from .planner import ArrayPlanner, name_of_array

Fields = dict[str, Array]
Normals = Callable[[str, int], Array]
"""Unit normals of shape (rows, trajectories), from the stream of a given name."""


class Moved(NamedTuple):
    """One field. Its Itô drift is a linear stencil with constant weights, plus the `rest`. It is
    `affine` if that holds no field. `kick` is all of its noise.

    The plain step takes the whole `drift`, and the noise `beside` it. Noise with a smooth amplitude
    is then a force within that drift, which is Stratonovich's.
    """

    name: str
    shape: tuple[int, ...]
    real: bool
    drift: Tabulated
    rest: Tabulated
    kick: Tabulated | None
    beside: Tabulated | None
    affine: bool


class Shaking(NamedTuple):
    """Noises on common sites. Each of the `parts` is (name, unit) for one real component, in
    `blocks` of (numbers of the parts, their covariance). A `factor` mixes the sites instead."""

    parts: tuple[tuple[str, complex], ...]
    shape: tuple[int, ...]
    blocks: tuple[tuple[tuple[int, ...], tuple[Tabulated, ...]], ...]
    factor: tuple[int, int] | None = None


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


def _is_separate(equations: Langevin, uniform: bool) -> bool:
    """Whether no noise joins two fields, or a complex field with its conjugate. Noise that is not
    `uniform` must be drawn site by site."""
    for noise in equations.noises:
        own = [
            x
            for x, kick in zip(equations.fields, equations.kicks, strict=True)
            if holds(kick, noise.letters)
        ]
        sizes = [[site.size for site in x.sites] for x in (noise.letters[0], *own)]
        if len(own) > 1 or not (uniform or (sizes[0] == sizes[-1] and not noise.partner)):
            return False
        used = letters_in(sp.Tuple(*equations.kicks)) & set(noise.letters)
        circular = len(used) == 1 and len(noise.letters) == 2 and noise.covariance[0, 0] == 0
        if own and not own[0].is_real and not circular:
            return False
    return True


def _followed(equations: Langevin, planner: ArrayPlanner) -> Langevin | None:
    """With smooth amplitudes, if the Stratonovich drift holds on this lattice."""
    if not equations.multiplicative or (found := with_smooth_noise(equations)) is None:
        return None
    lengths = [n for x in found.fields for n in planner.shape(x.sites)]
    return found if min(lengths, default=1) >= Midpoint(found).least else None


def _as_forces(equations: Langevin) -> list[tuple[sp.Expr, sp.Expr]]:
    """For each field, what the noises with an amplitude add to its Stratonovich drift, less the
    correction that leads to that; and the kick of the other noises."""
    midpoint = Midpoint(equations)
    own = {x for noise in midpoint.multiplicative for x in noise.letters}
    parts = (dict.fromkeys(x, sp.S.Zero) for x in (set(equations.noise_letters) - own, own))
    force, beside = ([substituted(kick, part) for kick in equations.kicks] for part in parts)
    return [(f - tidy(c), b) for f, c, b in zip(force, midpoint.correction, beside, strict=True)]


@dataclass(frozen=True)
class FieldSystem:
    """All that compiled code depends on.

    With `separate` noises, stencils can be solved. The noise is `uniform` if it is additive and the
    same at every place, and `timed` if it depends on time. The drift may have `jumps`.
    """

    fields: tuple[Moved, ...]
    noises: tuple[Shaking, ...]
    halos: tuple[tuple[str, tuple[int, ...]], ...]
    multiplicative: bool
    smooth_noise: bool
    separate: bool
    uniform: bool
    timed: bool
    jumps: bool

    @staticmethod
    def bind(equations: Langevin, planner: ArrayPlanner, clip: bool) -> tuple[FieldSystem, Fields]:
        """The system, and the spectrum of each field's stencil."""
        smooth = None if clip else _followed(equations, planner)
        equations, fields, spectra = smooth or equations, [], {}
        plain = _as_forces(smooth) if smooth else [(sp.S.Zero, each) for each in equations.kicks]
        rows = zip(equations.fields, equations.drift, equations.kicks, plain, strict=True)
        for x, drift, kick, (force, beside) in rows:
            (weights, rest), name, real = stencil_of(drift, x), name_of_array(x), bool(x.is_real)
            table = cache(partial(planner.table, axes=x.sites, real=real))
            drifts = table(by_weight(weights) + rest + force), table(rest)
            kicks = (None if each == 0 else table(each) for each in (kick, beside))
            moved = Moved(name, planner.shape(x.sites), real, *drifts, *kicks, not jets_in(rest))  # type: ignore[call-arg, arg-type]
            fields.append(moved)
            spectra[name] = spectrum_of(weights, x, planner)
        noises = tuple(_shaking(each, planner) for each in equations.noises)
        uniform = not equations.multiplicative and equations.has_uniform_noise
        system = FieldSystem(
            tuple(fields),
            noises,
            tuple(planner.halos.items()),
            multiplicative=equations.multiplicative,
            smooth_noise=smooth is not None,
            separate=_is_separate(equations, uniform),
            uniform=uniform,
            timed=sp.Tuple(*equations.kicks, *(n.covariance for n in equations.noises)).has(t),
            jumps=has_jump(sp.Tuple(*equations.drift)),
        )
        return _shared(system), spectra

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
        self,
        data: Sequence[Any],
        xp: ModuleType,
        time: Array,
        state: Fields,
        whole: bool,
        noises: Fields | None = None,
    ) -> Fields:
        """All of it, with the `noises` that act as forces; or what the stencils leave."""
        arrays = self.shaped(state)
        if whole and self.smooth_noise:
            arrays |= noises or self._silence(xp)
        frame = self.frame(data, xp, time, arrays)
        return {x.name: self._flat(frame, x.drift if whole else x.rest) for x in self.fields}

    def _silence(self, xp: ModuleType) -> Fields:
        return {name: xp.zeros((*each.shape, 1)) for each in self.noises for name, _ in each.parts}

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

    def noise(
        self, data: Sequence[Any], xp: ModuleType, time: Array, state: Fields, draw: Normals
    ) -> tuple[Fields, Array]:
        """The noises of unit time, and which trajectories met a negative covariance."""
        arrays: Fields = {}
        negative = np.zeros(1, bool)
        frame = self.frame(data, xp, time, self.shaped(state))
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
        return arrays, negative

    def kick(
        self,
        data: Sequence[Any],
        xp: ModuleType,
        time: Array,
        state: Fields,
        draw: Normals,
        whole: bool = True,
    ) -> tuple[Fields, Array]:
        """The kicks of those noises: of all, or of those that are no forces."""
        noises, negative = self.noise(data, xp, time, state, draw)
        frame = self.frame(data, xp, time, self.shaped(state) | noises)
        tables = {x.name: x.kick if whole else x.beside for x in self.fields}
        return {name: self._flat(frame, each) for name, each in tables.items() if each}, negative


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
