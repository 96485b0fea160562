"""A few states at one time, on which steps and forces can be tried with NumPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.stepping.timescales import repeatable

from .fieldstep import FieldStep, Tables, WaveWeights
from .fieldsystem import Fields, Normals

ROUNDING = 1e-12


def rms(value: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(value) ** 2)))


def ratio(top: float, bottom: float) -> float:
    return 0.0 if top == 0 else top / bottom if bottom > 0 else np.inf


def moved(state: Fields, change: Fields, factor: float) -> Fields:
    return {name: value + factor * change[name] for name, value in state.items()}


def scatter(value: Array) -> Array:
    """The deviation of each trajectory from the mean of all."""
    return value - value.mean(axis=1, keepdims=True)


@dataclass(frozen=True)
class FieldProbe:
    """`state` has been reached after `elapsed`, in a run that lasts `span`. The coefficients are
    frozen at `time`; how they change is resolved apart."""

    stepper: FieldStep
    data: Sequence[Any]
    tables: Tables
    state: Fields
    time: float
    elapsed: float
    span: float

    @cached_property
    def _weights(self) -> Callable[[float], dict[str, WaveWeights]]:
        weights = partial(self.stepper.weights, self.tables, xp=np)
        return lru_cache(2)(lambda length: weights(np.float64(length)))

    def signs(self, tag: str = "") -> Normals:
        """In place of normals, and the same at each call."""
        draw = repeatable(next(iter(self.state.values())).shape[-1])
        return lambda name, rows: draw(name + tag, rows)

    def step(self, state: Fields, length: float, noise: str | None = None) -> Fields:
        """Without noise, or with the one of that name."""
        normals = None if noise is None else (lambda tag: self.signs(tag + noise))
        span = self.time, np.float64(0)
        return self.stepper.step(self.data, self._weights(length), np, span, state, normals)[0]

    def drift(self, state: Fields) -> Fields:
        """What the step does not solve exactly."""
        whole = not self.stepper.exponential
        found = self.stepper.system.drift(self.data, np, self.time, state, whole)
        return {name: np.broadcast_to(value, state[name].shape) for name, value in found.items()}

    def kick(self, state: Fields, draw: Normals) -> Fields:
        found = self.stepper.system.kick(self.data, np, self.time, state, draw)[0]
        return {name: found.get(name, 0) + 0 * value for name, value in state.items()}

    def displacement(self, force: Fields, length: float, steps: float = 1) -> Fields:
        return self.stepper.displacement(self.tables, force, length, steps)

    def random(self, scales: dict[str, float]) -> Fields:
        draw = np.random.default_rng(1)

        def like(value: Array) -> Array:
            real = draw.normal(size=value.shape)
            return real + 1j * draw.normal(size=value.shape) if value.dtype.kind == "c" else real

        return {name: scales[name] * like(value) for name, value in self.state.items()}
