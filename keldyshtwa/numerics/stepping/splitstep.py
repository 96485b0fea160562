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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.smoothing import probe_size, probed_root
from keldyshtwa.numerics.geometry.sphere import Bits, Vector, plus
from keldyshtwa.numerics.kinds.matched import NumericalMatchedSpin
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data

from .affine import Affine, AffineMaps
from .clock import Clock, repeat
from .coupled import Coupled
from .fusion import together
from .stepper import Carry, Measured, Setting, Stepper


@dataclass(frozen=True)
class SplitStep(Stepper):
    """`symmetric` says which coupled step is taken. None leaves that to the clock's passes."""

    symmetric: bool | None = None

    @property
    def name(self) -> str:
        return "split step"

    @cached_property
    def affine(self) -> AffineMaps:
        return AffineMaps(self.system, self.loop == "fast")

    def setting(self, data: Data, clock: Clock, xp: ModuleType) -> Setting:
        return Setting(data, clock, self.affine.tables(data, clock, xp))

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
        return moved | {f: kicked(f, way) for f, way in kicks if f in self.affine.patterns}

    def _shaken(
        self, state: PhasePoints, affine: Affine, random: Randomness, number: Array
    ) -> PhasePoints:
        """The affine maps, and after them the noise of matched spins."""
        split, moved = self.system.blueprint.motions.split, affine(state)
        for family, _ in split.kick if split else ():
            kind = self.system.kinds[family]
            if isinstance(kind, NumericalMatchedSpin) and family in affine.changes:
                words = random.words(kind.stream("kick"), number, self.system.counts[family])
                signs = [jnp.where(words & np.uint32(2**bit), 1.0, -1.0) for bit in (31, 30, 29)]
                moved[family] = kind.shaken(moved[family], affine.changes[family], signs)
        return moved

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
        maps = self.affine.of_interval(setting, interval)

        def coupled(step: Array, carry: Carry) -> Carry:
            fast = self.loop == "fast"
            return move(Coupled.of(self.system, setting, random, interval, step, fast), carry)

        def local(carry: Carry, start: Array, halves: int, label: Array | None) -> Carry:
            def bits(family: str) -> Bits:
                stream = self.system.curved[family].stream("kick")
                return random.signs(stream, number(label), self.system.counts[family])

            affine = maps(start, halves)
            if label is None:
                return carry._replace(state=self._all_joined(affine(carry.state)))
            if self.system.matched:
                state = self._shaken(carry.state, affine, random, number(label))
            else:
                own, step = setting.at_step(~number(label)), setting.clock.steps[interval]
                state = self._kicked(own, carry.state, affine, bits, step)
            return carry._replace(state=self._all_joined(state))

        def joined(step: Array, carry: Carry) -> Carry:
            carry = coupled(step, carry)
            return carry._replace(state=self._all_joined(carry.state))

        if self.system.coupled and not self.affine.patterns:
            return repeat(self.loop, count, joined, carry, setting.clock.running)
        # A last kick has zero mean, and the next makes up for it. Matched noise is that of its own
        # step, so it cannot wait.
        waits = self.linear and setting.smoothing is None and not self.system.matched
        return self.alternated(setting.clock, interval, local, coupled, carry, waits)

    def alternated(
        self,
        clock: Clock,
        interval: Array,
        local: Callable[[Carry, Array, int, Any], Carry],
        coupled: Callable[[Array, Carry], Carry],
        carry: Carry,
        waits: bool = False,
    ) -> Carry:
        """The steps of an interval. `local` takes its start and its length in half steps, and
        the label of its noise. That is None at the end if the noise `waits`."""

        def alone(step: Array, carry: Carry) -> Carry:
            return local(carry, 2 * step, 2, step)

        def inner(step: Array, carry: Carry) -> Carry:
            return local(coupled(step, carry), 2 * step + 1, 2, step + 1)

        count, steps = clock.counts[interval], partial(repeat, self.loop, running=clock.running)
        if not self.system.coupled:
            return steps(count, alone, carry)
        # Half steps that meet are taken as one.
        carry = steps(count - 1, inner, local(carry, jnp.int32(0), 1, 0))
        return local(coupled(count - 1, carry), 2 * count - 1, 1, None if waits else count)
