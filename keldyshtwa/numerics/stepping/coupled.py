"""One step of all that is not a single spin's own motion: interactions, modes, shared noise.

Each spin turns about a vector ω that depends on the other sites and on the noise of the channels,
which is Stratonovich. Any other noise on modes is Itô.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from keldyshtwa.numerics.geometry.randomness import Randomness, draws
from keldyshtwa.numerics.geometry.smoothing import Smoothing, polar_cap
from keldyshtwa.numerics.geometry.sphere import (
    Vector,
    plus,
)
from keldyshtwa.numerics.lowering.evaluator import Evaluator, PhasePoints
from keldyshtwa.numerics.lowering.system import Data, Draws, System, added

from .collocation import NODES, collocate
from .fusion import together
from .stepper import Carry, Setting


@dataclass(frozen=True)
class Coupled:
    """The step from the time `start`, whose random numbers have the label `number`."""

    system: System
    data: Data
    smoothing: Smoothing | None
    random: Randomness
    number: jax.Array
    start: jax.Array
    length: jax.Array
    passes: jax.Array
    fast: bool

    @staticmethod
    def of(
        system: System,
        setting: Setting,
        random: Randomness,
        interval: jax.Array,
        step: jax.Array,
        fast: bool,
    ) -> Coupled:
        clock = setting.clock
        at = interval, step
        place = clock.number(*at), clock.edge(*at), clock.length(*at)
        setting = setting.at_step(place[0])
        return Coupled(system, setting.data, setting.smoothing, random, *place, clock.passes, fast)

    @property
    def _literal(self) -> bool:
        split = self.system.blueprint.motions.split
        return bool(split and split.literal)

    def _joined(self, vector: Vector) -> Vector:
        return together(vector) if self.fast and len(vector) > 1 else vector

    def _at(self, state: PhasePoints, node: float = 0.5) -> Evaluator:
        return self.system.at(self.data, jnp, self.start + node * self.length, state)

    def _noise(self, share: float = 1.0, name: str = "") -> PhasePoints:
        """dZ/dt of the channels, averaged over a share of the step."""
        draw = draws(self.random.three_point, self.number, name)
        # Left alone, XLA would redo a collective channel's small draw at every site.
        scale = (share * self.length) ** -0.5
        return self.system.noise_variables(self.data, jnp, draw, scale, self._joined)

    def _fields(self, at: Evaluator) -> tuple[PhasePoints, PhasePoints]:
        """ω of the spins and the velocity of the modes, and the part of ω that is noise."""
        steady = self.system.vector("coupled", at)
        noisy = {} if self._literal else self.system.vector("noise", at)
        total = {f: plus(steady.get(f, {}), noisy.get(f, {})) for f in self.system.counts}
        return total, noisy

    def _after_literal_noise(self, state: PhasePoints) -> PhasePoints:
        """An SDE without the ordering term gets an Euler step of its noise, in the angles."""
        if not self._literal:
            return state
        euler = self.system.vector("noise", self._at(state | self._noise()))
        cap, kinds = polar_cap(self.smoothing), self.system.curved
        turned = {f: kinds[f].euler(state[f], euler.get(f, {}), self.length, cap) for f in kinds}
        return added(state, {f: euler[f] for f in euler if f not in kinds}, self.length) | turned

    def rotation(self, carry: Carry) -> Carry:
        """Spins alone, turned about ω in the middle of the step. That is exact for a frozen ω.

        Any other is predicted explicitly, which is not symmetric in time: for short runs only.
        """
        state, noise = self._after_literal_noise(carry.state), self._noise()
        fields, noisy = self._fields(self._at(state | noise))
        kinds, length = self.system.curved, self.length
        if not self.system.frozen_field:
            middle = {
                f: self._joined(kind.halfway(state[f], fields[f], noisy.get(f, {}), length))
                for f, kind in kinds.items()
            }
            fields, _ = self._fields(self._at(state | middle | noise))
        if self.system.uses_matrices:
            fields = {family: self._joined(own) for family, own in fields.items()}
        turned = {
            f: kinds[f].rotate(state[f], fields[f], length, self._joined)
            for f in kinds
            if fields[f]
        }
        return carry._replace(state=state | turned)

    def _velocity(self, state: PhasePoints, noise: PhasePoints, node: float) -> PhasePoints:
        """Without spins nothing is split off, so the modes' affine motion is part of it."""
        at = self._at(state | noise, node)
        velocity = self._fields(at)[0]
        if self.system.curved:
            return {f: self.system.kinds[f].velocity(own, state[f]) for f, own in velocity.items()}
        return {f: plus(own, self.system.affine_velocity(f, at)) for f, own in velocity.items()}

    def _diffusion(
        self, state: PhasePoints, draw: Draws, share: float
    ) -> tuple[PhasePoints, jax.Array]:
        scale = (share * self.length) ** -0.5
        return self.system.diffuse(self._at(state), draw, scale, self.smoothing)

    def symmetric(self, carry: Carry) -> Carry:
        """A Gauss–Legendre step. Each stage has noise of its own: with that, a linear SDE has
        its exact stationary covariance at any step."""
        return self._collocated(carry)[0]

    def with_fields(self, carry: Carry) -> tuple[Carry, list[PhasePoints]]:
        """That step, and ω at its two nodes."""
        carry, stages = self._collocated(carry)
        return carry, [self._fields(self._at(*each))[0] for each in zip(stages, NODES, strict=True)]

    def frozen_fields(self, state: PhasePoints) -> PhasePoints:
        """ω, where the step does not change it."""
        return self._fields(self._at(state | self._noise()))[0]

    def _collocated(self, carry: Carry) -> tuple[Carry, list[PhasePoints]]:
        """Also gives the state and the noise at each node."""
        state, random = self._after_literal_noise(carry.state), self.random
        noises = [self._noise(0.5, f" {stage}") for stage in range(2)]
        mean_noise = jax.tree.map(lambda a, b: (a + b) / 2, *noises)
        guess = self._velocity(state, mean_noise, 0.5)

        # The Itô amplitude is taken in the middle of the step, on a path with other noise.
        middle = state
        if self.system.multiplicative("diffusion"):
            other = self._diffusion(state, draws(random.sign, self.number, " scout"), 0.5)
            middle = added(added(state, guess, self.length / 2), other[0], self.length / 2)
        (early, negative), (late, _) = (
            self._diffusion(middle, draws(random.normal, self.number, f" {stage}"), 0.5)
            for stage in range(2)
        )

        def velocity(stage: int, at: PhasePoints) -> PhasePoints:
            found, shaking = self._velocity(at, noises[stage], NODES[stage]), (early, late)[stage]
            return {family: plus(own, shaking.get(family, {})) for family, own in found.items()}

        end, stages = collocate(velocity, state, guess, self.length, self.passes, self.fast)
        end = {f: self.system.kinds[f].restored(own, state[f]) for f, own in end.items()}
        carry = carry.after(end, negative, self.start + self.length / 2, middle)
        return carry, [stage | noise for stage, noise in zip(stages, noises, strict=True)]
