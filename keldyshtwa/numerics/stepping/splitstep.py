"""The split step: exact affine maps of single sites, around a step of the coupled motion.

Single-site motion has an affine drift. Its exact map lands inside the sphere, and a ± kick
along the diffusion restores the radius, so single-spin means are exact at any step. The splitting
is of second order in the step, and the noise of weak first order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.smoothing import probe_size, probed_root
from keldyshtwa.numerics.lowering.system import Data
from keldyshtwa.operators.products import SPIN

from .affine import AffineMaps
from .clock import Clock, repeat
from .coupled import Coupled
from .fusion import together
from .randomness import Randomness
from .sphere import Bits, Vector, kick, plus, smooth_kick
from .stepper import Carry, Setting, Stepper

Array = Any


@dataclass(frozen=True)
class SplitStep(Stepper):
    @property
    def name(self) -> str:
        return "split step"

    @cached_property
    def _affine(self) -> AffineMaps:
        return AffineMaps(self.system, self.loop == "fast")

    def setting(self, data: Data, clock: Clock, xp: Any) -> Setting:
        return Setting(data, clock, self._affine.tables(data, clock, xp))

    def _joined(self, spin: Vector) -> Vector:
        return together(spin) if self.loop == "fast" and len(spin) > 1 else spin

    def _local(
        self,
        setting: Setting,
        state: State,
        affine: Callable[[State], State],
        bits: Bits | None,
        length: Array,
    ) -> State:
        """The affine maps, and with random `bits`, the kick. `length` is about that of the step."""
        split, moved = self.system.blueprint.motions.split, affine(state)
        if bits is None or not (split and split.kick and SPIN in self._affine.patterns):
            return moved
        if setting.smoothing is None:
            return moved | {SPIN: kick(moved[SPIN], split.kick, bits, self._joined)}
        if self.linear and not self.system.coupled:
            return moved  # No mean feels a kick here, so it would only add noise to the gradient.
        weak = setting.smoothing.weak[SPIN]["x"] * length
        probe = setting.smoothing.sign * probe_size(weak)
        own = partial(probed_root, weak=weak, probe=probe)
        step = smooth_kick(
            state[SPIN], lambda s: affine(state | {SPIN: s})[SPIN], split.kick, bits, own
        )
        return moved | {SPIN: plus(moved[SPIN], step)}

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        rotating, symmetric = (
            partial(self._advance, setting, random, interval, move)
            for move in (Coupled.rotation, Coupled.symmetric)
        )
        if self.system.blueprint.frozen_field:
            return rotating(carry)
        if self.system.may_be_explicit:
            return jax.lax.cond(setting.clock.passes > 0, symmetric, rotating, carry)
        return symmetric(carry)

    def _advance(
        self,
        setting: Setting,
        random: Randomness,
        interval: Array,
        move: Callable[[Coupled, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        count, number = setting.clock.counts[interval], partial(setting.clock.number, interval)

        def coupled(step: Array, carry: Carry) -> Carry:
            fast = self.loop == "fast"
            return move(Coupled.of(self.system, setting, random, interval, step, fast), carry)

        def local(carry: Carry, start: Array, end: Array, label: Array | None) -> Carry:
            spins = self.system.counts[SPIN]
            bits = None if label is None else random.signs("kick", number(label), spins)
            affine = self._affine.between(setting, interval, start, end)
            own = setting if label is None else setting.at_step(~number(label))
            state = self._local(own, carry.state, affine, bits, setting.clock.steps[interval])
            return carry._replace(state=state | {SPIN: self._joined(state[SPIN])})

        def alone(step: Array, carry: Carry) -> Carry:
            return local(carry, 2 * step, 2 * step + 2, step)

        def inner(step: Array, carry: Carry) -> Carry:
            return local(coupled(step, carry), 2 * step + 1, 2 * step + 3, step + 1)

        def only_coupled(step: Array, carry: Carry) -> Carry:
            carry = coupled(step, carry)
            return carry._replace(state=carry.state | {SPIN: self._joined(carry.state[SPIN])})

        if not self.system.coupled:
            return repeat(self.loop, count, alone, carry)
        if not self._affine.patterns:
            return repeat(self.loop, count, only_coupled, carry)
        # Half steps that meet are taken as one. A last kick has zero mean and can
        # wait for the next.
        carry = repeat(self.loop, count - 1, inner, local(carry, jnp.int32(0), jnp.int32(1), 0))
        carry = coupled(count - 1, carry)
        waits = self.linear and setting.smoothing is None
        return local(carry, 2 * count - 1, 2 * count, None if waits else count)
