"""One chunk of trajectories: the wait, the branching into copies, and the delays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.correlation import MEAN_FIELDS, grouped_name
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.stepping.clock import at_outputs
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.stepper import Carry, Stepper
from keldyshtwa.numerics.tasks.realtime.delays import by_group, with_wait
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, conclude
from keldyshtwa.numerics.tasks.realtime.watch import Watch

from .branching import Branching, BranchSite
from .insertion import image_values


class CorrelatorPart(NamedTuple):
    """One correlation. Each readout has one complex item; its shape here has a 1 for every
    free index of the correlation that it lacks. `variables` are the (family, name) of P."""

    name: str
    kind: str
    branching: Branching
    variables: tuple[tuple[str, str], ...]
    inserted: Readout
    inserted_shape: tuple[int, ...]
    measured: Readout
    measured_shape: tuple[int, ...]
    grouped: bool


@dataclass(frozen=True)
class CorrelationProgram:
    """The operators act at the output time numbered `start`. Copies lie side by side along the
    axis of the trajectories and carry their trajectory's number, so they share its noise."""

    stepper: Stepper
    sampler: Sampler
    parts: tuple[CorrelatorPart, ...]
    mean_fields: Readout
    start: int
    batch: int
    watch: Watch | None = None

    @cached_property
    def _places(self) -> dict[Branching, range]:
        """Where the copies of each branching lie. The trajectory itself is at 0."""
        found, end = {}, 1
        for branching in dict.fromkeys(part.branching for part in self.parts):
            found[branching] = range(end, end := end + len(branching.copies))
        return found

    @property
    def width(self) -> int:
        return 1 + sum(map(len, self._places.values()))

    def _inserted(
        self,
        part: CorrelatorPart,
        data: Any,
        time: Array,
        state: PhasePoints,
        slots: list[BranchSite],
    ) -> Array:
        """P, of shape (…, nodes, trajectories)."""
        nodes, derivatives = len(part.branching.nodes), part.branching.derivatives(slots)
        # Without spins and modes there is one node, and P is a function of the fields.
        images: PhasePoints = {} if part.variables else state
        for family, variable in part.variables:
            fields = {name: value[:, None] for name, value in state[family].items()}
            value = image_values(family, variable, fields, derivatives[family])
            shape = self.stepper.system.counts[family], nodes, self.batch
            value = jnp.broadcast_to(value, shape).reshape(shape[0], -1)
            images.setdefault(family, {})[variable] = value
        [(real, imaginary)] = part.inserted(data, jnp, time, images, nodes * self.batch).values()
        return (real + 1j * imaginary).reshape(*part.inserted_shape, nodes, self.batch)

    def _branch(
        self, inputs: Inputs, random: Randomness, carry: Carry
    ) -> tuple[Carry, list[tuple[Array, Array]]]:
        """The widened batch, and for each part its weights and the symbol of AC."""
        state, time = carry.state, inputs.setting.clock.times[self.start]
        slots = {branching: branching.slots(state, random) for branching in self._places}
        copies = {each: each.branched(state, slots[each]) for each in self._places}
        weights = []
        for part, (data, _) in zip(self.parts, inputs.readout[0], strict=True):
            own = slots[part.branching]
            values = self._inserted(part, data, time, state, own)
            found = part.branching.weights(values, own)
            found = found.at[..., 1:, :].multiply(copies[part.branching][1])
            weights.append((found, values[..., 0, :]))

        def joined(own: Array, *copies: Array) -> Array:
            return jnp.concatenate([own[:, None], *copies], axis=1).reshape(len(own), -1)

        wide = jax.tree.map(joined, state, *(each for each, _ in copies.values()))
        carry = jax.tree.map(lambda each: jnp.tile(each, self.width), carry)
        return carry._replace(state=wide), weights

    def _quantities(
        self,
        part: CorrelatorPart,
        data: Any,
        time: Array,
        state: PhasePoints,
        weights: Array,
        trace: Array,
    ) -> Array:
        """The real and imaginary parts of the correlation, of B and of AC, and then 1."""
        chosen = np.array([0, *self._places[part.branching]])

        def own(field: Array) -> Array:
            return field.reshape(len(field), self.width, -1)[:, chosen].reshape(len(field), -1)

        if len(chosen) < self.width:
            state = jax.tree.map(own, state)
        [found] = part.measured(data, jnp, time, state, len(chosen) * self.batch).values()
        real, imaginary = found.reshape(2, *part.measured_shape, len(chosen), self.batch)
        rows = [
            (weights.real * real - weights.imag * imaginary).sum(axis=-2),
            (weights.real * imaginary + weights.imag * real).sum(axis=-2),
            real[..., 0, :],
            imaginary[..., 0, :],
            trace.real,
            trace.imag,
            jnp.ones(()),
        ]
        return jnp.stack(jnp.broadcast_arrays(*rows))

    def __call__(self, inputs: Inputs, first: Array, end: Array) -> Outcome:
        """Trajectories first, first + 1, …, of which those before `end` count."""
        numbers = first + jnp.arange(self.batch, dtype=np.uint32)
        random, valid = Randomness.of(inputs.seed, numbers), numbers < end
        setting, times = inputs.setting, inputs.setting.clock.times
        carry = self.stepper.start(self.sampler(inputs.start, random))
        if self.start:
            on_sphere = replace(self.stepper, linear=False)
            carry = on_sphere.advance(setting, random, carry, jnp.int32(0))
        carry, weights = self._branch(inputs, random, carry)
        shared = Randomness.of(inputs.seed, jnp.tile(numbers, self.width))

        def observe(number: Array, state: PhasePoints) -> dict[str, Moments]:
            time = times[number]
            plain = jax.tree.map(lambda field: field[:, : self.batch], state)
            [fields] = self.mean_fields(inputs.readout[1], jnp, time, plain, self.batch).values()
            found = {MEAN_FIELDS: Moments.of(fields[None], valid, jnp)}
            if self.watch and inputs.watch:
                chosen = self.watch.chosen(first, valid)
                found |= self.watch(inputs.watch, setting.clock, number, plain, chosen)
            for part, (_, data), own in zip(self.parts, inputs.readout[0], weights, strict=True):
                values = self._quantities(part, data, time, state, *own)
                found[part.name] = Moments.of(values[: 1 + (part.kind == "complex")], valid, jnp)
                if part.grouped:
                    found[grouped_name(part.name)] = by_group(values, valid, first)
            return found

        def advance(number: Array, carry: Carry) -> Carry:
            return self.stepper.advance(setting, shared, carry, number)

        last, series = at_outputs(
            setting.clock, self.start, advance, lambda k, now: observe(k, now.state), carry
        )
        outcome = conclude((with_wait(series, self.start), {}), last, jnp.tile(valid, self.width))
        folded = Carry(jax.tree.map(lambda field: field.reshape(-1, self.batch), last.state))
        return outcome._replace(
            diverged=conclude(({}, {}), folded, valid).diverged,
            clipped=outcome.clipped / self.width,
        )
