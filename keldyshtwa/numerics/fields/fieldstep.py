"""The classical Runge–Kutta step along a path of the noise, plain or exponential.

The noise enters through its values at the stages of a step. The drift is of fourth order, additive
noise at least of weak second order, and any other of weak first order. In the plain step, noise
with a smooth amplitude is a constant force (Wong and Zakai), so it keeps what it should conserve.
Any other amplitude is frozen in the middle of a step.

The exponential step (Cox and Matthews) solves each field's linear stencil in Fourier space, with
the exact Ornstein–Uhlenbeck noise of every wave. So a stiff stencil does not limit it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import factorial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness, draws, to_normal
from keldyshtwa.numerics.stepping.clock import repeat, stage_margin
from keldyshtwa.numerics.stepping.fusion import stored
from keldyshtwa.numerics.stepping.stepper import Carry, Setting

from .fieldsystem import Fields, FieldSystem, Moved, Normals

# The noise of a step has the increment W and the Lévy area H. The four stages see these shares of
# them. That meets the conditions of weak third order (Debrabant, 2010), except that the one for the
# fourth derivative of the drift is off by 4 %.
_SHARES = (0, -1), (0.5, 1), (0.5, 2), (1, 1)
_SERIES = 12


# How far beyond its usual square a positive-P field may go before its trajectory has run away.
RUNAWAY = 100.0


class Tables(NamedTuple):
    """What a step needs beside the system's data: the `spectra` of the stencils."""

    spectra: Fields


class WaveWeights(NamedTuple):
    """Of one field, for each wave: the maps of half a step and a whole one, the weights of the
    stages, and that of the noise in half a step. That half remembers its noise from the share
    `lag` of it after its middle."""

    half: Array
    whole: Array
    stage: Array
    first: Array
    middle: Array
    last: Array
    noise: Array
    lag: Array
    length: Array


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
    lag = _phi(2, z.real, xp) / _phi(1, z.real, xp) - 0.5
    return WaveWeights(xp.exp(z / 2), xp.exp(z), *stages, 4 * three - two, noise, lag, length)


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
        stages = length / 2, length / 6, length / 3, length / 6
        plain = WaveWeights(1, 1, *stages, xp.sqrt(length / 2), 0, length)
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

    def displacement(self, tables: Tables, force: Fields, length: float, steps: float) -> Fields:
        """How far a constant force moves the fields in one step. For more `steps`, it takes a
        random sign in each."""
        weights, found = self.weights(tables, length, np), {}
        for field in (each for each in self.system.fields if each.name in force):
            w, waves = weights[field.name], self._waves(field, force[field.name], np)
            z = 2 * length * np.minimum(tables.spectra[field.name].real, 0) * self.exponential
            kept = steps * _phi(1, steps * z, np) / _phi(1, z, np) if self.exponential else steps
            pushed = (w.first + 2 * w.middle + w.last) * np.sqrt(kept) * waves
            found[field.name] = self._sites(field, pushed, np)
        return found

    def _path(self, weights: WaveWeights, first: Array, second: Array) -> tuple[Array, ...]:
        """What the noise has added at each of the four stages, and after the step."""
        early, late = weights.noise * first, weights.noise * second
        if self.exponential:
            end = weights.half * early + late
            return 0, early, early, end, end
        total, area = early + late, (early - late) * 12**-0.5
        return *(w * total + h * area for w, h in _SHARES), total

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
        margin = stage_margin(start, length, xp)

        def waves(values: Fields) -> Fields:
            return {name: self._waves(fields[name], each, xp) for name, each in values.items()}

        def sites(value: Callable[[str, WaveWeights], Array]) -> Fields:
            return {k: self._sites(x, value(k, weights[k]), xp) for k, x in fields.items()}

        def drift(elapsed: Array, at: Fields) -> Fields:
            whole = not self.exponential
            return stored(waves(system.drift(data, xp, start + elapsed, at, whole, forces)))

        def kick(elapsed: Array, at: Fields, draw: Normals) -> tuple[Fields, Array]:
            found, below = system.kick(data, xp, start + elapsed, at, draw, self.exponential)
            return waves(found), below

        def half_kick(half: int, at: Fields, draw: Normals) -> tuple[Fields, Array]:
            """Noise that depends on time is taken when each wave remembers it best."""
            middle = (2 * half + 1) * length / 4 if system.timed else length / 2
            found, below = kick(middle, at, draw)
            if system.timed and self.exponential:
                reach = length / 4 - margin
                early, late = (kick(middle + side * reach, at, draw)[0] for side in (-1, 1))
                found = {k: v + weights[k].lag * (late[k] - early[k]) for k, v in found.items()}
            return found, below

        x, path, forces = waves(state), dict.fromkeys(fields, (0,) * 5), None
        following = system.smooth_noise and not self.exponential
        frozen = system.multiplicative and not following
        slope = drift(margin, state) if self.exponential or frozen else {}
        if normals and following:
            noises, negative = system.noise(data, xp, start + length / 2, state, normals(" force"))
            root = xp.sqrt(next(iter(weights.values())).length)
            forces = stored({name: value / root for name, value in noises.items()})
        if normals and system.noises:
            ahead = state
            if frozen:  # The amplitude is that in the middle, on another path.
                other = kick(margin, state, normals(" scout"))[0]
                ahead = sites(
                    lambda k, w: w.half * x[k] + w.stage * slope[k] + w.noise * other.get(k, 0)
                )
            (first, below), (second, _) = (half_kick(k, ahead, normals(f" {k}")) for k in range(2))
            (first, second), negative = stored((first, second)), negative | below
            path |= {name: self._path(weights[name], first[name], second[name]) for name in first}
        if not self.exponential:
            slope = drift(margin, sites(lambda k, _: x[k] + path[k][0]))
        a = {k: w.half * x[k] + w.stage * slope[k] for k, w in weights.items()}
        at_a = drift(length / 2, sites(lambda k, _: a[k] + path[k][1]))
        at_b = drift(length / 2, sites(lambda k, w: w.half * x[k] + w.stage * at_a[k] + path[k][2]))
        at_c = drift(
            length - margin,
            sites(lambda k, w: w.half * a[k] + w.stage * (2 * at_b[k] - slope[k]) + path[k][3]),
        )

        def end(k: str, w: WaveWeights) -> Array:
            mean = w.first * slope[k] + w.middle * (at_a[k] + at_b[k]) + w.last * at_c[k]
            return w.whole * x[k] + mean + path[k][4]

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

        def normal(stream: str, number: Array, rows: int) -> Array:
            return stored(to_normal(stored(random.uniform(stream, number, rows))))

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
                lambda tag: draws(normal, number, tag),
            )
            if self.bounded:
                bad = _has_run_away(size_of(state, jnp))
            first = jnp.where(bad & (carry.clipped == 0), span[0], carry.witness[0])
            return Carry(state, carry.clipped + bad, (first, {}))  # type: ignore[arg-type]

        return repeat(self.loop, clock.counts[interval], step, carry, clock.running)


def _has_run_away(sizes: Array) -> Array:
    """The usual size is the geometric mean over the chunk, which one large value hardly moves."""
    usual = jnp.exp(jnp.mean(jnp.log1p(jnp.where(sizes < 1e30, sizes, 0))))
    return ~(sizes < RUNAWAY * usual)


def size_of(state: Fields, xp: ModuleType) -> Array:
    """The largest squared modulus of any field, for each trajectory."""
    return xp.stack([(x.real**2 + x.imag**2).max(axis=0) for x in state.values()]).max(axis=0)
