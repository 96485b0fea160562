"""Modes without spins: Gauss–Legendre steps of the whole motion.

The drift is of fourth order in the step. Additive noise is of weak second order, and any other
of weak first order.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax

from keldyshtwa.numerics.geometry.randomness import Randomness

from .clock import repeat
from .coupled import Coupled
from .stepper import Carry, Setting, Stepper


@dataclass(frozen=True)
class GaussStep(Stepper):
    @property
    def order(self) -> int:
        return 4

    @property
    def name(self) -> str:
        return "Gauss-Legendre"

    def advance(
        self, setting: Setting, random: Randomness, carry: Carry, interval: jax.Array
    ) -> Carry:
        def step(number: jax.Array, carry: Carry) -> Carry:
            fast = self.loop == "fast"
            return Coupled.of(self.system, setting, random, interval, number, fast).symmetric(carry)

        return repeat(self.loop, setting.clock.counts[interval], step, carry, setting.clock.running)
