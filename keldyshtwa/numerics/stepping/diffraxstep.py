"""A step of any explicit Diffrax solver.

The noise amplitude is fixed at the start of each step, as the prepoint rule asks. So every
solver converges to the Itô SDE, whichever convention it follows itself: at weak order two for
additive noise if it is of second order or more, and at weak order one otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.system import added

from .clock import repeat
from .randomness import Randomness
from .stepper import Carry, Setting, Stepper

Array = Any


class _Line(diffrax.AbstractBrownianPath):
    """The straight path w(t) = t. The randomness is in the vector field that it drives."""

    levy_area: Any = diffrax.SpaceTimeTimeLevyArea
    t0: ClassVar = -jnp.inf
    t1: ClassVar = jnp.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        change = jnp.asarray(t1 - t0)
        return self.levy_area(change, change, 0 * change, 0 * change) if use_levy else change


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
        system, (data, clock, _), state = self.system, setting, carry.state
        start, length = clock.edge(interval, step), clock.length(interval, step)
        number, middle = clock.number(interval, step), start + length / 2

        def drift(elapsed: Array, state: State) -> State:
            # Stages at the ends of a step stay on its own side of a jump in time.
            inside = jnp.clip(elapsed, 1e-6 * length, (1 - 1e-6) * length)
            return system.drift(data, jnp, start + inside, state)

        # The amplitude is taken where the drift alone leads in half a step, which
        # uses no new noise.
        ahead = added(state, drift(length / 2, state), length / 2)
        kick, negative = system.kick(
            data, jnp, middle, ahead, lambda name, n: random.normal(name, number, n)
        )
        fields, layout = jax.tree.flatten(state)

        def packed(tree: State) -> Array:
            return jnp.concatenate(jax.tree.leaves(tree))

        def unpacked(y: Array) -> State:
            return jax.tree.unflatten(
                layout, jnp.split(y, np.cumsum([len(f) for f in fields])[:-1])
            )

        y, velocity, span = packed(state), packed(kick) * length**-0.5, (0 * length, length)
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda elapsed, y, _: packed(drift(elapsed, unpacked(y)))),
            diffrax.ControlTerm(lambda *_: velocity, _Line()),
        )
        y = self.solver.step(terms, *span, y, None, self.solver.init(terms, *span, y, None), False)[
            0
        ]
        return carry.after(unpacked(y), negative, middle, ahead)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        def step(number: Array, carry: Carry) -> Carry:
            return self._step(setting, random, carry, interval, number)

        return repeat(self.loop, setting.clock.counts[interval], step, carry)
