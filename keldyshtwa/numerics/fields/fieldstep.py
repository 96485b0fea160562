"""The classical Runge–Kutta step along a path of the noise, plain or exponential.

The noise enters through its values at the start, the middle and the end of a step. The drift is of
fourth order, additive noise of weak second order, and any other of weak first order.

The exponential step (Cox and Matthews) solves each field's linear stencil in Fourier space, with
the exact Ornstein–Uhlenbeck noise of every wave. So a stiff stencil does not limit it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import factorial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness, draws
from keldyshtwa.numerics.stepping.clock import repeat
from keldyshtwa.numerics.stepping.stepper import Carry, Setting

from .fieldsystem import Fields, FieldSystem, Moved, Normals

# A path with the increment W and the Lévy area H passes through aH, W/2 + bH and W + aH. Simpson's
# rule then gives ∫W dt exactly, and ∫W² dt in the mean.
_MIDDLE = 1 + 2**-0.5
_ENDS = 3 - 2 * _MIDDLE
_SERIES = 12


class Tables(NamedTuple):
    """What a step needs beside the system's data: the `spectra` of the stencils, and the size of
    a field beyond which a trajectory has run away."""

    spectra: Fields
    bound: Array


class WaveWeights(NamedTuple):
    """Of one field, for each wave: the maps of half a step and a whole one, the weights of the
    stages, and that of the noise in half a step."""

    half: Array
    whole: Array
    stage: Array
    first: Array
    middle: Array
    last: Array
    noise: Array


def _phi(order: int, z: Array, xp: ModuleType) -> Array:
    """(e^z − 1 − z − …)/z^order, by its series where that cancels."""
    small = xp.abs(z) < 0.5
    near, far = xp.where(small, z, 0), xp.where(small, 1, z)
    series, direct = 0.0, xp.exp(far)
    for k in range(_SERIES, -1, -1):
        series = series * near + 1 / factorial(k + order)
    for k in range(order):
        direct = (direct - 1 / factorial(k)) / far
    return xp.where(small, series, direct)


def _weights(rate: Array, length: Array, xp: ModuleType) -> WaveWeights:
    z = rate * length
    one, two, three = (_phi(order, z, xp) * length for order in (1, 2, 3))
    stages = _phi(1, z / 2, xp) * length / 2, one - 3 * two + 4 * three, 2 * two - 4 * three
    noise = xp.sqrt(_phi(1, z.real, xp) * length / 2)
    return WaveWeights(xp.exp(z / 2), xp.exp(z), *stages, 4 * three - two, noise)


@dataclass(frozen=True)
class FieldStep:
    """`bounded`: trajectories are watched for running away, in place of a negative covariance."""

    system: FieldSystem
    exponential: bool
    bounded: bool = False
    loop: str = "fast"

    @property
    def name(self) -> str:
        return "exponential Runge-Kutta" if self.exponential else "Runge-Kutta"

    def weights(self, tables: Tables, length: Array, xp: ModuleType) -> dict[str, WaveWeights]:
        if self.exponential:
            return {name: _weights(rate, length, xp) for name, rate in tables.spectra.items()}
        plain = WaveWeights(
            1, 1, length / 2, length / 6, length / 3, length / 6, xp.sqrt(length / 2)
        )
        return dict.fromkeys(tables.spectra, plain)

    def _waves(self, field: Moved, value: Array, xp: ModuleType) -> Array:
        if not self.exponential:
            return value
        value, axes = value.reshape(*field.shape, -1), tuple(range(len(field.shape)))
        return (xp.fft.rfftn if field.real else xp.fft.fftn)(value, axes=axes) if axes else value

    def _sites(self, field: Moved, value: Array, xp: ModuleType) -> Array:
        if not self.exponential:
            return value
        if axes := tuple(range(len(field.shape))):
            value = (xp.fft.irfftn if field.real else xp.fft.ifftn)(value, field.shape, axes)
        return (value.real if field.real else value).reshape(-1, value.shape[-1])

    def displacement(self, tables: Tables, force: Fields, length: float) -> Fields:
        """How far a constant force moves the fields in one step."""
        weights, found = self.weights(tables, length, np), {}
        for field in self.system.fields:
            w, waves = weights[field.name], self._waves(field, force[field.name], np)
            found[field.name] = self._sites(field, (w.first + 2 * w.middle + w.last) * waves, np)
        return found

    def _path(self, weights: WaveWeights, first: Array, second: Array) -> tuple[Array, ...]:
        """What the noise has added at the start, the middle and the end, and after the step."""
        early, late = weights.noise * first, weights.noise * second
        if self.exponential:
            end = weights.half * early + late
            return 0, early, end, end
        total, area = early + late, (early - late) * 12**-0.5
        return _ENDS * area, total / 2 + _MIDDLE * area, total + _ENDS * area, total

    def step(
        self,
        data: Sequence[Any],
        weights: dict[str, WaveWeights],
        xp: ModuleType,
        span: tuple[Array, Array],
        state: Fields,
        normals: Callable[[str], Normals] | None,
    ) -> tuple[Fields, Array]:
        """The state after the `span` (start, length), and where a covariance was negative."""
        system, (start, length), negative = self.system, span, np.zeros(1, bool)
        fields = {each.name: each for each in system.fields}
        stored = (lambda tree: tree) if xp is np else jax.lax.optimization_barrier
        # Stages at the ends of a step stay on its own side of a jump in time.
        margin = xp.maximum(1e-6 * length, 2 * xp.finfo(xp.asarray(length).dtype).eps * abs(start))

        def waves(values: Fields) -> Fields:
            return {name: self._waves(fields[name], each, xp) for name, each in values.items()}

        def sites(value: Callable[[str, WaveWeights], Array]) -> Fields:
            return {k: self._sites(x, value(k, weights[k]), xp) for k, x in fields.items()}

        def drift(elapsed: Array, at: Fields) -> Fields:
            return stored(waves(system.drift(data, xp, start + elapsed, at, not self.exponential)))

        x, path = waves(state), dict.fromkeys(fields, (0, 0, 0, 0))
        slope = drift(margin, state) if self.exponential or system.multiplicative else {}
        if normals and system.noises:
            ahead, middle = state, start + length / 2
            if system.multiplicative:  # The amplitude is that in the middle, on another path.
                other = waves(system.kick(data, xp, start + margin, state, normals(" scout"))[0])
                ahead = sites(
                    lambda k, w: w.half * x[k] + w.stage * slope[k] + w.noise * other.get(k, 0)
                )
            (first, negative), (second, _) = (
                system.kick(data, xp, middle, ahead, normals(f" {half}")) for half in range(2)
            )
            first, second = stored((waves(first), waves(second)))
            path |= {name: self._path(weights[name], first[name], second[name]) for name in first}
        if not self.exponential:
            slope = drift(margin, sites(lambda k, _: x[k] + path[k][0]))
        a = {k: w.half * x[k] + w.stage * slope[k] for k, w in weights.items()}
        at_a = drift(length / 2, sites(lambda k, _: a[k] + path[k][1]))
        at_b = drift(length / 2, sites(lambda k, w: w.half * x[k] + w.stage * at_a[k] + path[k][1]))
        at_c = drift(
            length - margin,
            sites(lambda k, w: w.half * a[k] + w.stage * (2 * at_b[k] - slope[k]) + path[k][2]),
        )

        def end(k: str, w: WaveWeights) -> Array:
            mean = w.first * slope[k] + w.middle * (at_a[k] + at_b[k]) + w.last * at_c[k]
            return w.whole * x[k] + mean + path[k][3]

        return {k: v.astype(state[k].dtype) for k, v in sites(end).items()}, negative

    # What a `Program` asks of a stepper.

    def start(self, state: Any) -> Carry:
        batch = next(iter(state.values())).shape[-1]
        return Carry(state, jnp.zeros(batch, np.int32), (jnp.zeros(batch), {}))

    def settled(self, setting: Setting, run: Callable[[FieldStep], Any]) -> Any:
        return run(self)

    def advance(self, setting: Setting, random: Randomness, carry: Any, interval: Array) -> Carry:
        """From one output time to the next. `clipped` counts a trajectory's bad steps, and
        `witness` has the time of the first."""
        clock, tables = setting.clock, setting.maps
        even = self.weights(tables, clock.steps[interval], jnp) if clock.edges is None else None

        def step(count: Array, carry: Any) -> Carry:
            span = clock.edge(interval, count), clock.length(interval, count)
            number, weights = (
                clock.number(interval, count),
                even or self.weights(tables, span[1], jnp),
            )
            state, bad = self.step(
                setting.data,
                weights,
                jnp,
                span,
                carry.state,
                lambda tag: draws(random.normal, number, tag),
            )
            if self.bounded:
                bad = ~(size_of(state, jnp) < tables.bound)
            first = jnp.where(bad & (carry.clipped == 0), span[0], carry.witness[0])
            return Carry(state, carry.clipped + bad, (first, {}))  # type: ignore[arg-type]

        return repeat(self.loop, clock.counts[interval], step, carry, clock.running)


def size_of(state: Fields, xp: ModuleType) -> Array:
    """The largest squared modulus of any field, for each trajectory."""
    return xp.stack([(x.real**2 + x.imag**2).max(axis=0) for x in state.values()]).max(axis=0)
