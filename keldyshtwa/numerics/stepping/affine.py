"""The exact maps of the motion that each site makes by itself, ṡ = Ms + c."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.roots import expm1
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data, System

from .clock import Clock
from .collocation import NODES
from .fusion import stored
from .resolution import check_phase
from .stepper import Setting

_MAX_TABLE = 30_000_000
_ANY_SIZE = 58  # squarings that do for every angle that a float can resolve


def _looped(count: Array, body: Callable[[Array], Array], value: Array) -> Array:
    return jax.lax.fori_loop(0, count, lambda _, each: body(each), value)


def _squarings(exponent: Array, xp: ModuleType) -> Array:
    return xp.ceil(xp.log2(xp.clip(32 * xp.abs(exponent).max(), 1, 2.0**100))).astype(np.int32)


def _entrywise(first: Array, second: Array) -> Array:
    """The product of generators or of maps less the identity, whose last rows are zero."""
    return sum(first[:, k, None] * second[k] for k in range(len(first) - 1))


def _many_expm1(exponent: Array) -> Array:
    """As `expm1`, in a form that XLA does quickly for large stacks."""
    squarings = _squarings(exponent, jnp)
    small = exponent / 2.0**squarings
    series = jax.lax.fori_loop(
        0, 7, lambda k, x: (small + _entrywise(small, x)) / (7 - k), small / 8
    )
    return _looped(squarings, lambda each: 2 * each + _entrywise(each, each), series)


def alike(lengths: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """One interval of each length, and the kind of each. Lengths that differ by rounding count
    as one, unless a motion at this `rate` could tell them apart."""
    for keys in (np.round(np.log(lengths), 11), lengths):
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        if np.abs(lengths - lengths[first][kinds]).sum() < 1e-7 / rate:
            break
    return first, kinds


@dataclass(frozen=True)
class Affine:
    """One map. `changes` has by family the entries of [M − 1, c] that can be non-zero."""

    system: System
    changes: dict[str, dict[tuple[int, int], Array]]

    def __call__(self, state: PhasePoints) -> PhasePoints:
        state = dict(state)
        for family, change in self.changes.items():
            own = state[family] = dict(state[family])
            for names in self.system.kinds[family].vectors:
                old = [*(own[name] for name in names), 1]
                for (a, b), entry in change.items():
                    own[names[a]] = own[names[a]] + entry * old[b]
        return state


@dataclass(frozen=True)
class AffineMaps:
    """Times are counted in half steps. `fast` maps cannot be differentiated in reverse."""

    system: System
    fast: bool

    @cached_property
    def patterns(self) -> dict[str, np.ndarray]:
        """For each family with an affine motion, which entries of its map can be non-zero."""
        found = {}
        for family in self.system.counts:
            names = (*self.system.names(family), None)
            direct = np.array(
                [[("affine", family, a, b) in self.system.formulas for b in names] for a in names]
            )
            if direct.any():
                found[family] = direct @ np.linalg.matrix_power(
                    direct | np.eye(len(names), dtype=bool), 4
                )
        return found

    def tables(
        self, data: Data, clock: Clock, xp: ModuleType
    ) -> tuple[Array, dict[str, Array]] | None:
        """Without a dependence on time: the kind of each interval, and by family the maps of its
        half and whole steps, less the identity."""
        if clock.edges is not None or not self.patterns or not len(clock.steps):
            return None
        at = self.system.at(data, xp, None, {})
        generators = {family: self.system.affine(family, at) for family in self.patterns}
        rate = max(np.abs(each).max() for each in generators.values()) if xp is np else np.inf
        first, kinds = alike(np.diff(clock.times), max(float(rate), 1e-300))
        if sum(each.size for each in generators.values()) * len(first) > _MAX_TABLE:
            return None
        check_phase(generators.values(), float(np.ptp(clock.times)), xp)
        # Tables are made once, and may be differentiated whatever loop reads them.
        maps = replace(self, fast=False).of_steps(data, clock.steps[first], xp)
        return kinds.astype(np.int32), maps

    def of_steps(self, data: Data, steps: Array, xp: ModuleType) -> dict[str, Array]:
        """By family, the maps of half and whole steps of these lengths, less the identity."""
        at, tables = self.system.at(data, xp, None, {}), {}
        for family in self.patterns:
            exponent = self.system.affine(family, at)[:, :, None] * steps[:, None, None] / 2
            half = (
                expm1(exponent, int(_squarings(exponent, np)))
                if xp is np
                else self._expm1(exponent)
            )
            both = xp.stack([half, 2 * half + _entrywise(half, half)])
            tables[family] = xp.moveaxis(both, 3, 0)
        return tables

    def _expm1(self, exponent: Array) -> Array:
        return _many_expm1(exponent) if self.fast else expm1(exponent, _ANY_SIZE, _looped)

    def _magnus(self, data: Data, family: str, start: Array, length: Array) -> Array:
        """The map of a stretch of time, less the identity: a Magnus step of fourth order."""
        early, late = (
            self.system.affine(family, self.system.at(data, jnp, start + length * node, {}))
            * length
            for node in NODES
        )
        commutator = _entrywise(late, early) - _entrywise(early, late)
        exponent = (early + late) / 2 + commutator * (3**0.5 / 12)
        return self._expm1(exponent)

    def _varying(
        self, setting: Setting, interval: Array, start: Array, halves: int
    ) -> dict[str, Array]:
        clock, both = setting.clock, jnp.stack([start, start + halves - 1])
        lengths = clock.length(interval, both // 2) / 2 * jnp.ones(2)
        starts = clock.edge(interval, both // 2) + both % 2 * lengths
        lengths = lengths * np.array([1, halves - 1])
        found = {}
        for family in self.patterns:
            first, second = jax.vmap(partial(self._magnus, setting.data, family))(starts, lengths)
            found[family] = first + second + _entrywise(second, first)
        return found

    def _affine(self, maps: dict[str, Array]) -> Affine:
        changes = {
            family: {(a, b): matrix[a, b] for a, b in np.argwhere(self.patterns[family]).tolist()}
            for family, matrix in maps.items()
        }
        return Affine(self.system, stored(changes) if self.fast else changes)

    def of_interval(self, setting: Setting, interval: Array) -> Callable[[Array, int], Affine]:
        """Gives the map from a start over one or two half steps."""
        if setting.maps is None:
            return lambda *span: self._affine(self._varying(setting, interval, *span))
        kinds, tables = setting.maps
        both = [self._affine({f: x[kinds[interval], k] for f, x in tables.items()}) for k in (0, 1)]
        return lambda _, halves: both[halves - 1]
