"""Finds the longest step that is accurate at some states, by trying it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.stepping.timescales import repeatable

from .fieldstep import FieldStep, Tables
from .fieldsystem import Fields

# The largest products of the step and a rate: of the drift, and of the noise's own amplitude.
TURNING, _TURNING_IF_MULTIPLICATIVE, _SPREADING = 0.75, 0.25, 0.005
# The share of a field that the drift's errors may add up to, and the share of the drift's change
# over a step that may be curvature.
_ACCUMULATED, _CURVED = 0.005, 0.3
# The error of a single step, as a share of its noise or of the field.
_OF_NOISE, _OF_FIELD = 0.008, 2e-4
# What the curvature of a weak drift adds to a step, as a share of that step.
_WEAK = 0.03
_CALMING = 3
_MOST_REFINED, _ROUNDS, _POWERS, _ROUNDING = 16, 60, 12, 1e-12


def _rms(value: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(value) ** 2)))


def _ratio(top: float, bottom: float) -> float:
    return 0.0 if top == 0 else top / bottom if bottom > 0 else np.inf


def _moved(state: Fields, change: Fields, factor: float) -> Fields:
    return {name: value + factor * change[name] for name, value in state.items()}


@dataclass(frozen=True)
class Trial:
    """A step from `state` at `time`, in a run that lasts `span`. `turning` bounds the product of
    the step and the fastest rate of the drift."""

    stepper: FieldStep
    data: Sequence[Any]
    tables: Tables
    state: Fields
    time: float
    span: float
    turning: float = TURNING

    @property
    def _batch(self) -> int:
        return next(iter(self.state.values())).shape[-1]

    def _step(self, state: Fields, length: float, noisy: bool) -> Fields:
        """The coefficients are frozen; how they change in time is resolved apart."""
        draw = repeatable(self._batch)
        normals = (lambda tag: lambda name, rows: draw(name + tag, rows)) if noisy else None
        weights = self.stepper.weights(self.tables, length, np)
        return self.stepper.step(
            self.data, weights, np, (self.time, np.float64(0)), state, normals
        )[0]

    def _drift(self, state: Fields) -> Fields:
        whole = not self.stepper.exponential
        found = self.stepper.system.drift(self.data, np, self.time, state, whole)
        return {name: np.broadcast_to(value, state[name].shape) for name, value in found.items()}

    def _random(self, scales: dict[str, float]) -> Fields:
        draw = np.random.default_rng(1)

        def like(value: Array) -> Array:
            real = draw.normal(size=value.shape)
            return real + 1j * draw.normal(size=value.shape) if value.dtype.kind == "c" else real

        return {name: scales[name] * like(value) for name, value in self.state.items()}

    def _fastest(self, scales: dict[str, float]) -> float:
        """The spectral radius of the drift's Jacobian, by power iteration with secants."""
        base, change, rate = self._drift(self.state), self._random(scales), 1.0
        for turn in range(_POWERS):
            image = _moved(self._drift(_moved(self.state, change, 1)), base, -1)
            peaks = [np.abs(image[k]).max() / s for k, s in scales.items()]
            sizes = [
                np.linalg.norm([_rms(each[k]) / s for k, s in scales.items()])
                for each in (image, change)
            ]
            if max(peaks) == 0:
                return 0.0
            rate *= (sizes[0] / sizes[1]) ** 0.25 if turn >= _POWERS - 4 else 1
            change = {name: value / max(peaks) for name, value in image.items()}
        return rate

    def _spreading(self, scales: dict[str, float]) -> float:
        """The rate at which the noise changes its own amplitude."""
        system, draw = self.stepper.system, repeatable(self._batch)
        here, there = (
            system.kick(self.data, np, self.time, state, draw)[0]
            for state in (self.state, _moved(self.state, self._random(scales), 1))
        )
        changes = (np.abs(there[name] - here[name]) / scales[name] for name in here)
        return max(float(np.mean(each**2)) for each in changes)

    def _curvature(self, change: Fields, length: float) -> float:
        """How far the drift is from linear over the distance that a step covers. The exponential
        step has the exact spread of its stages, so there a weak drift may be as curved as it is."""
        middle, up, down = (self._drift(_moved(self.state, change, side)) for side in (0, 1, -1))
        bends = {name: up[name] + down[name] - 2 * value for name, value in middle.items()}
        pushed, found = self.stepper.displacement(self.tables, bends, length), 0.0
        for name, value in middle.items():
            bend, distance = _rms(bends[name]), _rms(change[name])
            if bend * self.span > _ACCUMULATED * distance and bend > _ROUNDING * _rms(up[name]):
                linear = max(_rms(up[name] - down[name]), 2 * _rms(value - value.mean()))
                excess = min(_ratio(bend, _CURVED * linear), 4)
                if self.stepper.exponential:
                    excess = min(excess, _ratio(_rms(pushed[name]), _WEAK * distance))
                found = max(found, excess)
        return found

    def _error(self, state: Fields, whole: Fields, length: float) -> Fields:
        """Of a step without noise from `state` to `whole`, against two of half the length."""
        return _moved(
            self._step(self._step(state, length / 2, False), length / 2, False), whole, -1
        )

    def _inaccuracy(self, quiet: Fields, noisy: Fields, length: float) -> float:
        """A step's error must be small beside its noise, or beside the field. What is left of it
        once fast waves have died away adds up: over the run, or over the steps that the noise
        takes to spread a field as far as it is spread."""
        calm = quiet
        for _ in range(_CALMING):
            calm = self._step(calm, length, False)
        once = self._error(self.state, quiet, length)
        lasting = self._error(calm, self._step(calm, length, False), length)
        found = [0.0]
        for name, value in noisy.items():
            spread = _rms(value - value.mean(axis=1, keepdims=True)) * 2**0.5
            shaken, size = (
                _rms(value - quiet[name]),
                max(np.abs(x[name]).max() for x in (noisy, calm)),
            )
            steps = min(self.span / length, 1 + (spread / shaken) ** 2 if shaken else np.inf)
            error, left = np.abs(once[name]).max(), np.abs(lasting[name]).max()
            found.append(
                min(_ratio(_rms(once[name]), _OF_NOISE * shaken), _ratio(error, _OF_FIELD * size))
                ** 0.5
            )
            if left > _ROUNDING * size:
                found.append(_ratio(left * steps, _ACCUMULATED * size) ** 0.25)
        return max(found) if np.isfinite(found).all() else np.inf

    def _excess(self, length: float) -> tuple[float, float]:
        """By about what factor a step is too long: for its rates, and for what adds up."""
        system = self.stepper.system
        quiet = self._step(self.state, length, False)
        noisy = self._step(self.state, length, True) if system.noises else quiet
        if not all(np.abs(each).max() < 1e100 for each in (*noisy.values(), *quiet.values())):
            return np.inf, 0.0
        change = _moved(noisy, self.state, -1)
        scales = {k: max(_rms(change[k]), 1e-6 * _rms(x)) for k, x in self.state.items()}
        scales = {k: scale or 1e-6 * max(*scales.values(), 1e-30) for k, scale in scales.items()}
        turning = (
            min(self.turning, _TURNING_IF_MULTIPLICATIVE) if system.multiplicative else self.turning
        )
        rates = [length * self._fastest(scales) / turning, self._curvature(change, length)]
        if system.multiplicative:
            rates.append(length * self._spreading(scales) / _SPREADING)
        worst = max(rates) if np.isfinite(rates).all() else np.inf
        return worst, 0.0 if worst > 1 else self._inaccuracy(quiet, noisy, length)

    def longest(self, length: float) -> float:
        """At most `length`. It is zero if no step will do."""
        floor = 0.0
        for _ in range(_ROUNDS):
            with np.errstate(all="ignore"):
                rates, accumulated = self._excess(length)
            # A drift that jumps has an error of first order, which no step would satisfy.
            floor = floor or (length / _MOST_REFINED if rates <= 1 else 0.0)
            if max(rates, accumulated) <= 1 or length <= floor:
                return length
            length = max(length / np.clip(1.05 * max(rates, accumulated), 1.1, 8), floor)
        return 0.0
