"""The split step: exact affine maps of single sites around a midpoint rotation.

Single-site motion has an affine drift. Its exact map lands inside the sphere, and a ± kick
along the diffusion restores the radius, so single-spin means are exact at any step. All else
turns each spin about a vector that depends on the others and on the noise (Stratonovich).
The drift is of second order in the step, the noise of weak first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..operators.products import SPIN
from .clock import Clock, repeat
from .evaluator import State
from .randomness import Randomness
from .roots import expm1, product, safe_sqrt
from .stepper import Carry, Setting, Stepper
from .system import Data, added, tangent

Array = Any
Vector = dict[str, Array]
_MAX_TABLE = 30_000_000
_GAUSS = 0.5 - 3**0.5 / 6


def _cross(a: Vector, b: Vector) -> Vector:
    """A missing component is zero."""
    found = {}
    for name, one, other in ("xyz", "yzx", "zxy"):
        if one in a and other in b:
            found[name] = a[one] * b[other]
        if other in a and one in b:
            found[name] = found[name] - a[other] * b[one] if name in found else -a[other] * b[one]
    return found


def rotate(spin: Vector, field: Vector, step: Array) -> Vector:
    """Turn about `field` by |field|·step. The radius is exact, and the angle to sixth order."""
    half = {name: value * (step / 2) for name, value in field.items()}
    square = sum(value * value for value in half.values())
    # A quaternion with the Padé form of tan(angle/2), in place of a sine and a cosine.
    real, stretch = 1 - 0.4 * square, 1 - square * (1 / 15)
    scale = 2 * stretch / (real * real + square * stretch * stretch)
    once = _cross(half, spin)
    twice = _cross(half, once)
    return {
        name: value + scale * (real * once[name] + stretch * twice[name]) if name in once else value
        for name, value in spin.items()
    }


def kick(spin: Vector, direction: str, sign: Array, choice: Array) -> Vector:
    """Move a point inside the sphere onto it, along ± e_φ, ± e_θ, or either at random."""
    x, y, z = (spin[name] for name in "xyz")
    if direction == "phi":
        x = jnp.where(x * x + y * y < 1e-30, 1e-15, x)
        across = x * x + y * y
        ratio = safe_sqrt((3 - across - z * z) / across, jnp)
        ratio = jnp.where(sign, ratio, -ratio)
        return {"x": x - ratio * y, "y": y + ratio * x, "z": z}
    size = safe_sqrt(3 - x * x - y * y - z * z, jnp)
    along = tangent(spin, 0, jnp)
    if direction == "isotropic":
        other = tangent(spin, 1, jnp)
        along = {
            name: jnp.where(choice, value, other.get(name, 0)) for name, value in along.items()
        }
    return {
        name: value + jnp.where(sign, size, -size) * along[name] for name, value in spin.items()
    }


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

    @cached_property
    def _kick(self) -> str | None:
        split = self.system.blueprint.motions.split
        return split.kick if split and SPIN in self._patterns else None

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
            size = np.abs(exponent).max() if xp is np else 2.0**18
            half = expm1(exponent, int(np.ceil(np.log2(max(size, 1e-3) * 32).clip(0))))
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
        return expm1(
            (early + late) / 2 + (product(late, early) - product(early, late)) * (3**0.5 / 12), 6
        )

    def _maps(self, setting: Setting, interval: Array, edge: Array) -> dict[str, Array]:
        """The maps from the middle of the step before an edge to the middle of the one after."""
        data, clock, tables = setting
        before, after = edge > 0, edge < clock.counts[interval]
        if tables is not None:
            kind, whole = tables[0][interval], (before & after).astype(np.int32)
            return {family: table[kind, whole] for family, table in tables[1].items()}
        time, last = clock.edge(interval, edge), clock.counts[interval] - 1
        back = jnp.where(before, clock.length(interval, jnp.maximum(edge - 1, 0)) / 2, 0)
        ahead = jnp.where(after, clock.length(interval, jnp.minimum(edge, last)) / 2, 0)
        found = {}
        for family in self._patterns:
            # A stretch of no length looks to the other side, where the coefficients are defined.
            starts = jnp.stack(
                [jnp.where(before, time - back, time + ahead), jnp.where(after, time, time - back)]
            )
            first, second = jax.vmap(lambda *span, f=family: self._map(data, f, *span))(
                starts, jnp.stack([back, ahead])
            )
            found[family] = first + second + product(second, first)
        return found

    def _local(
        self, setting: Setting, random: Randomness, state: State, interval: Array, edge: Array
    ) -> State:
        state = dict(state)
        for family, matrix in self._maps(setting, interval, edge).items():
            names, pattern = self.system.names(family), self._patterns[family]
            old = [state[family][name] for name in names]
            state[family] = {
                name: sum(
                    (matrix[a, b] * x for b, x in enumerate((*old, 1)) if pattern[a, b]), old[a]
                )
                for a, name in enumerate(names)
            }
        if self._kick:
            bits = random.signs(
                "kick", setting.clock.number(interval, edge), self.system.counts[SPIN]
            )
            state[SPIN] = kick(state[SPIN], self._kick, *bits)
        return state

    def _coupled(
        self, setting: Setting, random: Randomness, carry: Carry, interval: Array, step: Array
    ) -> Carry:
        system, (data, clock, _), state = self.system, setting, carry.state
        length, number = clock.length(interval, step), clock.number(interval, step)
        time, scale = clock.edge(interval, step) + length / 2, length**-0.5
        noise = system.noise_variables(
            data, jnp, lambda name, n: random.three_point(name, number, n), scale
        )
        start = system.at(data, jnp, time, state | noise)
        shaking, negative = system.diffuse(
            start, lambda name, n: random.normal(name, number, n), scale
        )

        def moved(velocity: State, by: Array, exactly: bool) -> State:
            field = velocity.get(SPIN, {})
            turn = {SPIN: _cross(field, state[SPIN])} if not exactly else {SPIN: {}}
            result = added(added(state, velocity | turn, by), shaking, by)
            return result | {SPIN: rotate(state[SPIN], field, by)} if exactly and field else result

        velocity = system.vector("coupled", start)
        if not system.blueprint.frozen_field:
            middle = moved(velocity, length / 2, False)
            velocity = system.vector("coupled", system.at(data, jnp, time, middle | noise))
        return carry.after(moved(velocity, length, True), negative, time, state)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        coupled = self.system.has("coupled") or self.system.has("diffusion")

        def local(carry: Carry, edge: Array) -> Carry:
            return carry._replace(state=self._local(setting, random, carry.state, interval, edge))

        def step(number: Array, carry: Carry) -> Carry:
            carry = self._coupled(setting, random, carry, interval, number) if coupled else carry
            return local(carry, number + 1)

        return repeat(self.loop, setting.clock.counts[interval], step, local(carry, jnp.int32(0)))
