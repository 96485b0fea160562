"""A step of any explicit Diffrax solver.

The noise amplitude is fixed before the step's noise is drawn, as the prepoint rule asks. So every
solver converges to the Itô SDE, whichever convention it follows itself: at weak order two for
additive noise if it is of second order or more, and at weak order one otherwise.

Weak order two needs more of the Brownian path than its increment. A stochastic Runge–Kutta
solver is given the space-time Lévy area. Any other sees a straight path, which strays too little;
the step is shifted by that area and shifted back, which makes up the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness, draws
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Draws, added

from .clock import repeat, stage_margin
from .stepper import Carry, Setting, Stepper


class _Line(diffrax.AbstractBrownianPath):
    """A path in two dimensions: the first has the increment t, the second the Lévy area t. The
    randomness is in the two columns of the vector field that it drives."""

    levy_area: Any = diffrax.SpaceTimeTimeLevyArea
    t0: ClassVar = -jnp.inf
    t1: ClassVar = jnp.inf

    def evaluate(
        self, t0: Array, t1: Array = None, left: bool = True, use_levy: bool = False
    ) -> Any:
        time = jnp.asarray(t1 - t0)
        change, area = time * jnp.eye(2, dtype=time.dtype)
        return self.levy_area(time, change, area, 0 * area) if use_levy else change


def _solved(solver: Any, drift: Callable[..., Array], noise: Array, y: Array, end: Array) -> Array:
    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(lambda time, y, _: drift(time, y)),
        diffrax.ControlTerm(lambda *_: noise, _Line()),
    )
    span = 0 * end, end
    return solver.step(terms, *span, y, None, solver.init(terms, *span, y, None), False)[0]


def _shortfall(solver: Any) -> Array:
    """∫ E[W²] dt over a unit step is ½. This is what the solver misses of it on a straight path."""
    if isinstance(solver, diffrax.AbstractSRK):
        return 0.0
    found = _solved(solver, lambda time, _: time**2, jnp.zeros(2), jnp.zeros(()), jnp.ones(()))
    return jnp.maximum(0.5 - found, 0)


def check_solver(solver: Any) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver: expected a Diffrax solver, as diffrax.Heun(); got {solver!r}.")
    paired = (
        diffrax.SemiImplicitEuler,
        diffrax.LeapfrogMidpoint,
        diffrax.AbstractFosterLangevinSRK,
    )
    if isinstance(solver, (diffrax.AbstractImplicitSolver, *paired)):
        raise ValueError(
            f"solver: {type(solver).__name__} is not an explicit one-step solver for general SDEs. "
            "Choose one such as Euler, Heun or Tsit5, or take the terms from sde.to_diffrax()."
        )


@dataclass(frozen=True)
class DiffraxStep(Stepper):
    solver: Any = diffrax.Tsit5()

    @property
    def order(self) -> int:
        if isinstance(self.solver, diffrax.AbstractRungeKutta):
            return self.solver.order(None) or 1
        return 2 if isinstance(self.solver, diffrax.ShARK | diffrax.SRA1 | diffrax.SPaRK) else 1

    @property
    def name(self) -> str:
        return f"Diffrax {type(self.solver).__name__}"

    def _step(
        self, setting: Setting, random: Randomness, carry: Carry, interval: Array, step: Array
    ) -> Carry:
        setting = setting.at_step(setting.clock.number(interval, step))
        system, data, clock, state = self.system, setting.data, setting.clock, carry.state
        start, length = clock.edge(interval, step), clock.length(interval, step)
        number, middle = clock.number(interval, step), start + length / 2

        def drift(elapsed: Array, state: PhasePoints) -> PhasePoints:
            margin = stage_margin(start, length, jnp)
            return system.drift(
                data, jnp, start + jnp.clip(elapsed, margin, length - margin), state
            )

        def kick(at: PhasePoints, draw: Draws) -> tuple[PhasePoints, Array]:
            return system.kick(data, jnp, middle, at, draw, None, setting.smoothing)

        # The amplitude is taken in the middle of the step, on a path with other noise.
        ahead = added(state, drift(length / 2, state), length / 2)
        if system.multiplicative("noise", "diffusion"):
            scout = kick(state, draws(random.sign, number, " scout"))[0]
            ahead = added(ahead, scout, jnp.sqrt(length / 2))
        increment, negative = kick(ahead, draws(random.normal, number))
        area = kick(ahead, draws(random.normal, number, " area"))[0]
        fields, layout = jax.tree.flatten(state)

        def packed(tree: PhasePoints) -> Array:
            return jnp.concatenate(jax.tree.leaves(tree))

        def unpacked(y: Array) -> PhasePoints:
            return jax.tree.unflatten(
                layout, jnp.split(y, np.cumsum([len(f) for f in fields])[:-1])
            )

        noise = jnp.stack([packed(increment), packed(area) * 12**-0.5], axis=-1) * length**-0.5
        shift = packed(area) * jnp.sqrt(_shortfall(self.solver)) * jnp.sqrt(length)
        y = _solved(
            self.solver,
            lambda elapsed, y: packed(drift(elapsed, unpacked(y + shift))),
            noise,
            packed(state),
            length,
        )
        return carry.after(unpacked(y), negative, middle, ahead)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        def step(number: Array, carry: Carry) -> Carry:
            return self._step(setting, random, carry, interval, number)

        return repeat(self.loop, setting.clock.counts[interval], step, carry, setting.clock.running)
