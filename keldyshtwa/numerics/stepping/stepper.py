"""What the integrators have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness, mix
from keldyshtwa.numerics.geometry.smoothing import Smoothing
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data, System

from .clock import Clock

Measured = TypeVar("Measured")


class Carry(NamedTuple):
    """The state of a batch. Where a diffusion can be negative, `clipped` counts each trajectory's
    steps that met one, and `witness` keeps the time and the state of the last."""

    state: PhasePoints
    clipped: Array | None = None
    witness: tuple[Array, PhasePoints] | None = None

    def after(self, state: PhasePoints, negative: Array, time: Array, where: PhasePoints) -> Carry:
        if self.clipped is None:
            return Carry(state)
        witness = jax.tree.map(
            lambda new, old: jnp.where(negative, new, old), (time, where), self.witness
        )
        return Carry(state, self.clipped + negative, witness)


class Setting(NamedTuple):
    """The numbers that a stepper needs. `maps` holds the split step's tables, if it has any, and
    `smoothing` is there while the run is being differentiated. `matrices` are the maps of
    clusters."""

    data: Data
    clock: Clock
    maps: Any = None
    smoothing: Smoothing | None = None
    matrices: Any = None

    def at_step(self, number: Array) -> Setting:
        """With the probe's sign for one step, which is the same for all trajectories."""
        if (smoothing := self.smoothing) is None:
            return self
        sign = jnp.where(mix(jnp.uint32(number)) & 1, -1, 1) * smoothing.sign
        both = self.data, smoothing.opposite
        data = jax.tree.map(lambda plus, minus: jnp.where(sign > 0, plus, minus), *both)
        return self._replace(data=data, smoothing=smoothing._replace(sign=sign))


@dataclass(frozen=True)
class Stepper:
    """`loop` is the mode of `clock.repeat`. With `linear`, only the means of operators are read
    at the output times, so the spins need not be on the sphere there."""

    system: System
    loop: int | str
    linear: bool

    @property
    def order(self) -> int:
        """Of the drift, in the step."""
        return 2

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def implicit(self) -> bool:
        """Whether it may make use of the clock's passes."""
        return self.system.blueprint.split and not self.system.frozen_field

    def setting(self, data: Data, clock: Clock, xp: ModuleType) -> Setting:
        return Setting(data, clock)

    def start(self, state: PhasePoints) -> Carry:
        if not self.system.has("diffusion"):
            return Carry(state)
        batch = jax.tree.leaves(state)[0].shape[-1]
        return Carry(state, jnp.zeros(batch, np.int32), (jnp.zeros(batch), state))

    def settled(self, setting: Setting, run: Callable[[Stepper], Measured]) -> Measured:
        """`run` of a stepper that has no choice left to make between its steps."""
        return run(self)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        """From one output time to the next."""
        raise NotImplementedError
