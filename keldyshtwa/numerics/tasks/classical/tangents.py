"""Trajectories that carry responses to a force.

A response x̃ at the time t stands for i∂/∂x there. The derivative is carried along each trajectory
as a tangent vector, which feels the same noise. If the response has a free index, one tangent with
a random sign at each site serves for all: multiplied by the sign of a site, it is that site's
response in the mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.fields.fieldstep import FieldStep
from keldyshtwa.numerics.fields.fieldsystem import Fields, Gauge
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.results.correlation import (
    MEAN_FIELDS,
    grouped_name,
)
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.stepping.clock import at_outputs
from keldyshtwa.numerics.tasks.realtime.delays import by_group, with_wait
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, conclude

from .job import widened
from .starting import FieldSampler

SIGNS = "sign of a site"
_CARRIERS = 50


def carriers_name(name: str) -> str:
    return f"the sizes of the tangents of {name}"


def few_carriers(name: str, sizes: Moments, taus: np.ndarray) -> Iterator[str]:
    """A caution, if the effective number of trajectories that carry a response is small."""
    square, variance = sizes.mean[:, 0] ** 2, sizes.scatter[:, 0, 0] / sizes.count
    few = sizes.count * square < min(_CARRIERS, sizes.count / 4) * (square + variance)
    if few.any():
        yield (
            f"From tau = {taus[few.argmax()]:.3g} on, a few trajectories carry the response "
            f"{name}, as when it decays by rare escapes or the motion is chaotic. Its mean and its "
            "error cannot be trusted there. Add a small force instead, and compare two runs."
        )


class ResponsePart(NamedTuple):
    """`earlier` gives the factor without responses, and then each tangent, field by field. Those
    count with their `units`. `measured` has one table. Both have all axes of the correlation."""

    name: str
    kind: str
    earlier: Gauge
    units: tuple[complex, ...]
    signs: tuple[int, ...]
    positions: tuple[int, ...]
    measured: Gauge
    grouped: bool


@dataclass(frozen=True)
class ResponseProgram:
    """The earlier factors are taken at the output time numbered `start`."""

    stepper: FieldStep
    sampler: FieldSampler
    parts: tuple[ResponsePart, ...]
    start: int
    batch: int

    def _begin(
        self, part: ResponsePart, data: Any, time: Array, state: Fields, random: Randomness
    ) -> tuple[Array, Array, list[Fields]]:
        system = self.stepper.system
        signs = random.sign(SIGNS, 0, prod(part.signs)).reshape(*part.signs, -1)
        factor, *rest = part.earlier(data, jnp, time, system.shaped(state) | {SIGNS: signs})
        values = iter(rest)

        def pushed(like: Array) -> Array:
            value = widened(next(values), self.batch).reshape(like.shape)
            return (value if jnp.iscomplexobj(like) else value.real).astype(like.dtype)

        tangents = [{x.name: pushed(state[x.name]) for x in system.fields} for _ in part.units]
        missing = [k for k in range(factor.ndim - 1) if k not in part.positions]
        return factor, jnp.expand_dims(signs, missing), tangents

    def _rows(
        self,
        part: ResponsePart,
        data: Any,
        time: Array,
        state: Fields,
        begun: tuple[Array, Array],
        tangents: list[Fields],
    ) -> Array:
        """The real and imaginary parts of the correlation and of its two factors, and then 1."""

        def measure(state: Fields) -> Array:
            return part.measured(data, jnp, time, self.stepper.system.shaped(state))[0]

        (factor, signs), later = begun, measure(state)
        slopes = (
            unit * jax.jvp(measure, (state,), (each,))[1]
            for unit, each in zip(part.units, tangents, strict=True)
        )
        values = factor * later + 1j * signs * sum(slopes), later, factor
        rows = [each for value in values for each in (value.real, value.imag)]
        return jnp.stack(jnp.broadcast_arrays(*rows, jnp.ones(self.batch)))

    def __call__(self, inputs: Inputs, first: Array, end: Array) -> Outcome:
        numbers = first + jnp.arange(self.batch, dtype=np.uint32)
        random, valid = Randomness.of(inputs.seed, numbers), numbers < end
        setting, times = inputs.setting, inputs.setting.clock.times
        carry: Any = self.stepper.start(self.sampler(inputs.start, random))
        if self.start:
            carry = self.stepper.advance(setting, random, carry, jnp.int32(0))
        parts = list(zip(self.parts, inputs.readout, strict=True))
        begun = [
            self._begin(part, data[0], times[self.start], carry.state, random)
            for part, data in parts
        ]

        def advance(number: Array, pair: Any) -> Any:
            def moved(state: Fields) -> Any:
                new = self.stepper.advance(setting, random, pair[0]._replace(state=state), number)
                return new.state, new

            def along(tangent: Fields) -> Any:
                return jax.jvp(moved, (pair[0].state,), (tangent,), has_aux=True)[1:]

            results = [[along(each) for each in own] for own in pair[1]]
            new = next((own[0][1] for own in results if own), None) or moved(pair[0].state)[1]
            return new, [[tangent for tangent, _ in own] for own in results]

        def observe(number: Array, pair: Any) -> dict[str, Moments]:
            state = pair[0].state
            means = [
                each.mean(axis=0) for x in state.values() for each in (x.real, x.imag, abs(x) ** 2)
            ]
            found = {MEAN_FIELDS: Moments.of(jnp.stack(means)[None], valid, jnp)}
            for (part, data), own, tangents in zip(parts, begun, pair[1], strict=True):
                rows = self._rows(part, data[1], times[number], state, own[:2], tangents)
                found[part.name] = Moments.of(rows[: 1 + (part.kind == "complex")], valid, jnp)
                if tangents:
                    sizes: Array = sum(
                        abs(x).mean(axis=0) for each in tangents for x in each.values()
                    )
                    found[carriers_name(part.name)] = Moments.of(sizes[None], valid, jnp)
                if part.grouped:
                    found[grouped_name(part.name)] = by_group(rows, valid, first)
            return found

        pair = carry, [tangents for *_, tangents in begun]
        (last, _), series = at_outputs(setting.clock, self.start, advance, observe, pair)
        return conclude((with_wait(series, self.start), {}), last, valid)
