"""The split step: exact affine maps of single sites around a midpoint rotation.

Single-site motion has an affine drift. Its exact map lands inside the sphere, and a ± kick
along the diffusion restores the radius, so single-spin means are exact at any step. All else
turns each spin about a vector that depends on the others and on the noise (Stratonovich).
The drift is of second order in the step, the noise of weak first order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.numerics.lowering.evaluator import Evaluator, State
from keldyshtwa.numerics.lowering.roots import expm1, product
from keldyshtwa.numerics.lowering.splitting import Split
from keldyshtwa.numerics.lowering.system import Data, added
from keldyshtwa.operators.products import SPIN

from .clock import Clock, repeat
from .fusion import together
from .randomness import Randomness
from .sphere import Vector, halfway, kick, plus, rotate, turn_angles
from .stepper import Carry, Setting, Stepper

Array = Any
_MAX_TABLE = 30_000_000
_ANY_SIZE = 24  # squarings that do for steps of up to a million radians
_GAUSS = 0.5 - 3**0.5 / 6


def _looped(count: int, body: Callable[[Array], Array], value: Array) -> Array:
    return jax.lax.fori_loop(0, count, lambda _, each: body(each), value)


@dataclass(frozen=True)
class SplitStep(Stepper):
    @cached_property
    def _patterns(self) -> dict[str, np.ndarray]:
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

    @property
    def _split(self) -> Split:
        assert self.system.blueprint.motions.split is not None
        return self.system.blueprint.motions.split

    @property
    def _kick(self) -> str | None:
        return self._split.kick if SPIN in self._patterns else None

    def setting(self, data: Data, clock: Clock, xp: Any) -> Setting:
        """Without a dependence on time, the maps of half and whole steps are tabulated."""
        if clock.edges is not None or not self._patterns or not len(clock.steps):
            return Setting(data, clock)
        lengths = np.diff(clock.times)
        _, first, kinds = np.unique(
            np.round(np.log(lengths), 11), return_index=True, return_inverse=True
        )
        at = self.system.at(data, xp, None, {})
        generators = {family: self.system.affine(family, at) for family in self._patterns}
        if sum(each.size for each in generators.values()) * len(first) > _MAX_TABLE:
            return Setting(data, clock)
        tables = {}
        for family, generator in generators.items():
            exponent = generator * clock.steps[first] / 2
            if xp is np:
                size = max(np.abs(exponent).max(), 1e-3)
                half = expm1(exponent, max(int(np.ceil(np.log2(32 * size))), 0))
            else:
                half = expm1(exponent, _ANY_SIZE, _looped)
            both = xp.stack([half, 2 * half + product(half, half)])
            tables[family] = xp.moveaxis(both, -1, 0)[..., None]
        return Setting(data, clock, (kinds.astype(np.int32), tables))

    def _map(self, data: Data, family: str, start: Array, length: Array) -> Array:
        """The map of a stretch of time, less the identity: a Magnus step of fourth order."""
        early, late = (
            self.system.affine(family, self.system.at(data, jnp, start + length * node, {}))
            * length
            for node in (_GAUSS, 1 - _GAUSS)
        )
        exponent = (early + late) / 2 + (product(late, early) - product(early, late)) * (
            3**0.5 / 12
        )
        return expm1(exponent, _ANY_SIZE, _looped)

    def _maps(
        self, setting: Setting, interval: Array, start: Array, end: Array
    ) -> dict[str, Array]:
        """The maps between two times, given in half steps, which are one or two apart."""
        data, clock, tables = setting
        if tables is not None:
            kind = tables[0][interval]
            return {family: table[kind, end - start - 1] for family, table in tables[1].items()}
        halves = jnp.stack([start, end - 1])
        lengths = clock.length(interval, halves // 2) / 2 * jnp.ones(2)
        starts = clock.edge(interval, halves // 2) + halves % 2 * lengths
        lengths = lengths * jnp.stack([1, end - start - 1])
        found = {}
        for family in self._patterns:
            first, second = jax.vmap(partial(self._map, data, family))(starts, lengths)
            found[family] = first + second + product(second, first)
        return found

    def _local(
        self, setting: Setting, state: State, interval: Array, start: Array, end: Array
    ) -> State:
        state = dict(state)
        for family, matrix in self._maps(setting, interval, start, end).items():
            names, pattern = self.system.names(family), self._patterns[family]
            old = [state[family][name] for name in names]
            state[family] = {
                name: sum(
                    (matrix[a, b] * x for b, x in enumerate((*old, 1)) if pattern[a, b]), old[a]
                )
                for a, name in enumerate(names)
            }
        return state

    def _joined(self, spin: Vector) -> Vector:
        return together(spin) if self.loop == "fast" and len(spin) > 1 else spin

    def _kicked(self, state: State, random: Randomness, number: Array) -> State:
        if not self._kick:
            return state
        bits = random.signs("kick", number, self.system.counts[SPIN])
        return state | {SPIN: kick(state[SPIN], self._kick, *bits, self._joined)}

    def _coupled(
        self, setting: Setting, random: Randomness, carry: Carry, interval: Array, step: Array
    ) -> Carry:
        system, (data, clock, _), state = self.system, setting, carry.state
        length, number = clock.length(interval, step), clock.number(interval, step)
        time, scale = clock.edge(interval, step) + length / 2, length**-0.5
        # Left alone, XLA would redo a collective channel's small draw at every site.
        noise = system.noise_variables(
            data, jnp, lambda name, n: random.three_point(name, number, n), scale, self._joined
        )
        start = system.at(data, jnp, time, state | noise)
        shaking, negative = system.diffuse(
            start, lambda name, n: random.normal(name, number, n), scale
        )

        if self._split.literal:
            euler = system.vector("noise", start)
            shaking = {
                f: plus(shaking.get(f, {}), euler.get(f, {})) for f in system.counts if f != SPIN
            }
            state = state | {SPIN: turn_angles(state[SPIN], euler.get(SPIN, {}), length)}
            start = system.at(data, jnp, time, state)

        def velocities(at: Evaluator) -> tuple[State, Vector]:
            steady = system.vector("coupled", at)
            noisy = {} if self._split.literal else system.vector("noise", at)
            total = {f: plus(steady.get(f, {}), noisy.get(f, {})) for f in system.counts}
            return total, noisy.get(SPIN, {})

        def moved(velocity: State, by: Array, spin: Vector) -> State:
            return added(added(state, velocity | {SPIN: {}}, by), shaking, by) | {SPIN: spin}

        velocity, noisy = velocities(start)
        if not system.blueprint.frozen_field:
            spin = self._joined(halfway(state[SPIN], velocity[SPIN], noisy, length))
            velocity, _ = velocities(
                system.at(data, jnp, time, moved(velocity, length / 2, spin) | noise)
            )
        field = velocity[SPIN]
        field = self._joined(field) if system.uses_matrices else field
        spin = rotate(state[SPIN], field, length) if field else state[SPIN]
        return carry.after(moved(velocity, length, spin), negative, time, state)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        count, number = setting.clock.counts[interval], partial(setting.clock.number, interval)

        def local(carry: Carry, start: Array, end: Array, label: Array | None) -> Carry:
            state = self._local(setting, carry.state, interval, start, end)
            state = state if label is None else self._kicked(state, random, number(label))
            return carry._replace(state=state | {SPIN: self._joined(state[SPIN])})

        def alone(step: Array, carry: Carry) -> Carry:
            return local(carry, 2 * step, 2 * step + 2, step)

        def inner(step: Array, carry: Carry) -> Carry:
            carry = self._coupled(setting, random, carry, interval, step)
            return local(carry, 2 * step + 1, 2 * step + 3, step + 1)

        def only_coupled(step: Array, carry: Carry) -> Carry:
            carry = self._coupled(setting, random, carry, interval, step)
            return carry._replace(state=carry.state | {SPIN: self._joined(carry.state[SPIN])})

        if not self.system.has("coupled", "noise", "diffusion"):
            return repeat(self.loop, count, alone, carry)
        if not self._patterns:
            return repeat(self.loop, count, only_coupled, carry)
        # Half steps that meet are taken as one. A last kick has zero mean and can
        # wait for the next.
        carry = repeat(self.loop, count - 1, inner, local(carry, jnp.int32(0), jnp.int32(1), 0))
        carry = self._coupled(setting, random, carry, interval, count - 1)
        return local(carry, 2 * count - 1, 2 * count, None if self.linear else count)
