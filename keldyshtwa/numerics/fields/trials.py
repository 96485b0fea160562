"""Finds the longest step that is accurate at some states, by trying it."""

from __future__ import annotations

import numpy as np

from .fieldprobe import FieldProbe, moved
from .secants import curvature, fastest, scales_of, spreading
from .steperrors import aliasing, inaccuracy, unevenness

# The largest products of the step and the fastest rate of the drift.
TURNING, _TURNING_IF_MULTIPLICATIVE = 0.75, 0.25
# Those with the rate of the noise's own amplitude: if that is frozen in a step, and if it follows.
_FROZEN, _FOLLOWED, _LEAST = 0.005, 0.02, 0.003
# The share of a conserved quantity that such noise may destroy in a run.
_LOST = 0.005
# A short secant, as a share of the step.
_TANGENT = 1e-4
_MOST_REFINED, _ROUNDS = 16, 60


def _allowed_spread(probe: FieldProbe, rate: float) -> float:
    """With s = step · rate, a rotation by the noise loses s²/5 of a squared length in the time
    1/rate if its amplitude follows, and scatters it by s if that is frozen."""
    rounds = max(rate * probe.span, 1.0)
    if not probe.stepper.system.smooth_noise:
        return _FROZEN
    if probe.stepper.exponential:
        return min(_FROZEN, _LOST / rounds)
    return float(np.clip(np.sqrt(5 * _LOST / rounds), _LEAST, _FOLLOWED))


def _excess(probe: FieldProbe, length: float, turning: float) -> tuple[float, float]:
    """By about what factor a step is too long: for its rates, and for what adds up."""
    system, state = probe.stepper.system, probe.state
    quiet = probe.step(state, length)
    noisy = probe.step(state, length, "") if system.noises else quiet
    if not all(np.abs(each).max() < 1e100 for each in (*noisy.values(), *quiet.values())):
        return np.inf, 0.0
    change = moved(noisy, state, -1)
    # A step may go far in a direction that the drift does not feel, as a common phase is.
    secants = [scales_of(probe, change)]
    if not system.jumps:
        secants.append(scales_of(probe, change, _TANGENT))
    elif system.noises:
        secants.append(scales_of(probe, moved(noisy, quiet, -1)))
    turning = min(turning, _TURNING_IF_MULTIPLICATIVE) if system.multiplicative else turning
    rates = [length * fastest(probe, each) / turning for each in secants]
    rates.append(curvature(probe, change, length))
    if system.multiplicative:
        rate = spreading(probe, secants[0])
        rates.append(length * rate / _allowed_spread(probe, rate))
    if probe.stepper.exponential and system.noises:
        rates += [aliasing(probe, length), 0.0 if system.uniform else unevenness(probe, length)]
    worst = max(rates) if np.isfinite(rates).all() else np.inf
    return worst, 0.0 if worst > 1 else inaccuracy(probe, quiet, noisy, length)


def longest_step(probe: FieldProbe, length: float, turning: float, shortest: float = 0.0) -> float:
    """At most `length`. It is zero if no step will do that is longer than `shortest`. `turning`
    bounds the product of the step and the fastest rate of the drift."""
    floor = 0.0
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):
            rates, accumulated = _excess(probe, length, turning)
        # A drift that jumps has an error of first order, which no step would satisfy.
        floor = floor or (length / _MOST_REFINED if rates <= 1 else 0.0)
        if max(rates, accumulated) <= 1 or length <= floor:
            return length
        length = max(length / np.clip(1.05 * max(rates, accumulated), 1.1, 8), floor)
        if length < shortest:
            break
    return 0.0
