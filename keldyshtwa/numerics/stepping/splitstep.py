"""The split step: exact affine maps of single sites, around a step of the coupled motion.

Single-site motion has an affine drift. Its exact map lands inside the sphere, and a ± kick
along the diffusion restores the radius, so single-spin means are exact at any step. The splitting
is of second order in the step, and the noise of weak first order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType

import jax
import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.smoothing import probe_size, probed_root
from keldyshtwa.numerics.geometry.sphere import Bits, Vector, plus
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data

from .affine import AffineMaps
from .clock import Clock, repeat
from .coupled import Coupled
from .fusion import together
from .stepper import Carry, Measured, Setting, Stepper

Affine = Callable[[PhasePoints], PhasePoints]


@dataclass(frozen=True)
class SplitStep(Stepper):
    """`symmetric` says which coupled step is taken. None leaves that to the clock's passes."""

    symmetric: bool | None = None

    @property
    def name(self) -> str:
        return "split step"

    @cached_property
    def _affine(self) -> AffineMaps:
        return AffineMaps(self.system, self.loop == "fast")

    def setting(self, data: Data, clock: Clock, xp: ModuleType) -> Setting:
        return Setting(data, clock, self._affine.tables(data, clock, xp))

    def _joined(self, spin: Vector) -> Vector:
        return together(spin) if self.loop == "fast" and len(spin) > 1 else spin

    def _all_joined(self, state: PhasePoints) -> PhasePoints:
        return state | {family: self._joined(state[family]) for family in self.system.curved}

    def _kicked(
        self,
        setting: Setting,
        state: PhasePoints,
        affine: Affine,
        bits: Callable[[str], Bits],
        step: Array,
    ) -> PhasePoints:
        """The affine maps, and the kicks after them. `step` is about the length of a step."""
        split, smoothing, moved = (
            self.system.blueprint.motions.split,
            setting.smoothing,
            affine(state),
        )
        if smoothing is not None and self.linear and not self.system.coupled:
            return moved  # No mean feels a kick here, so it would only add noise to the gradient.

        def kicked(family: str, direction: str) -> Vector:
            kind = self.system.curved[family]
            if smoothing is None:
                return kind.kick(moved[family], direction, bits(family), self._joined)
            weak = smoothing.weak[family][kind.components()[0]] * step
            root = partial(probed_root, weak=weak, probe=smoothing.sign * probe_size(weak))

            def own(fields: Vector) -> Vector:
                return affine(state | {family: fields})[family]

            change = kind.smooth_kick(state[family], own, direction, bits(family), root)
            return plus(moved[family], change)

        kicks = split.kick if split else ()
        return moved | {f: kicked(f, way) for f, way in kicks if f in self._affine.patterns}

    def settled(self, setting: Setting, run: Callable[[Stepper], Measured]) -> Measured:
        if self.symmetric is not None:
            return run(self)
        symmetric, rotating = (partial(run, replace(self, symmetric=x)) for x in (True, False))
        if self.system.frozen_field:
            return rotating()
        if self.system.may_be_explicit:
            return jax.lax.cond(setting.clock.passes > 0, symmetric, rotating)
        return symmetric()

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        if self.symmetric is None:
            return self.settled(
                setting, lambda each: each.advance(setting, random, carry, interval)
            )
        move = Coupled.symmetric if self.symmetric else Coupled.rotation
        return self._advance(setting, random, interval, move, carry)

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
            def bits(family: str) -> Bits:
                stream = self.system.curved[family].stream("kick")
                return random.signs(stream, number(label), self.system.counts[family])

            affine = self._affine.between(setting, interval, start, end)
            if label is None:
                return carry._replace(state=self._all_joined(affine(carry.state)))
            own, step = setting.at_step(~number(label)), setting.clock.steps[interval]
            state = self._kicked(own, carry.state, affine, bits, step)
            return carry._replace(state=self._all_joined(state))

        def alone(step: Array, carry: Carry) -> Carry:
            return local(carry, 2 * step, 2 * step + 2, step)

        def inner(step: Array, carry: Carry) -> Carry:
            return local(coupled(step, carry), 2 * step + 1, 2 * step + 3, step + 1)

        def only_coupled(step: Array, carry: Carry) -> Carry:
            carry = coupled(step, carry)
            return carry._replace(state=self._all_joined(carry.state))

        steps = partial(repeat, self.loop, running=setting.clock.running)
        if not self.system.coupled:
            return steps(count, alone, carry)
        if not self._affine.patterns:
            return steps(count, only_coupled, carry)
        # Half steps that meet are taken as one. A last kick has zero mean and can
        # wait for the next.
        carry = steps(count - 1, inner, local(carry, jnp.int32(0), jnp.int32(1), 0))
        carry = coupled(count - 1, carry)
        waits = self.linear and setting.smoothing is None
        return local(carry, 2 * count - 1, 2 * count, None if waits else count)
