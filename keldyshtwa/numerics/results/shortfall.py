"""Judges whether what the collective rules or the ordinary product drop rivals the signal.

Dissipation draws the spins towards a pole, the direction of c in ds/dt = M s + c. The signal is
their distance from it, 1 − ⟨σ⟩·ĉ, which for decay is twice the excited share. The error δ of ⟨σ⟩·ĉ
is fed by the dropped rate d and damped as the spin is: dδ/dt = d·ĉ + (ĉ·M ĉ) δ.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, stdtrit

from .moments import Moments

WATCHED = "the dropped rate of the spins, and their damping"
"""Under this name, moments of shape (…, times, quantities, 1); see `tasks/realtime/watch.py`."""
PAIRS = ("xx", "xy", "xz", "yy", "yz", "zz")
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_COMPARABLE, _FAINT, _CONFIDENCE, _ROUNDING = 0.25, 0.1, 0.995, 1e-6


class Reading(NamedTuple):
    """`noise` is the larger of the standard errors of `error` and `signal`."""

    time: float
    error: float
    signal: float
    noise: float


def readings(means: np.ndarray, stderr: np.ndarray) -> Iterator[Reading]:
    """From arrays of shape (times, quantities), whose rows are zero where nothing was read."""
    before = shift = noise = 0.0
    for row, spread in zip(means[means[:, 0] > 0], stderr[means[:, 0] > 0], strict=True):
        (spins, time), dropped, pull, (along,), damping = np.split(row, [2, 5, 8, 9])
        strength = np.linalg.norm(pull)
        axis = pull if strength else dropped  # Without a pole, the signal counts as 1.
        axis = axis / (np.linalg.norm(axis) or 1)
        signal, blur = (abs(1 - along / strength), spread[8] / strength) if strength else (1, 0)
        decay = max(axis @ damping[_SYMMETRIC] @ axis, 0) * (time - before) / spins
        kept, fed = np.exp(-decay), exprel(-decay) * (time - before) / spins
        shift = kept * shift + fed * (axis @ dropped)
        noise = kept * noise + fed * (np.abs(axis) @ spread[2:5])
        before = time
        # The true state does not lie beyond the pole.
        yield Reading(time, abs(min(shift, signal)), min(signal, 2), max(noise, blur))


def _comparable(series: list[Reading], trajectories: float) -> list[Reading]:
    """Where the error is resolved, and over a quarter of the signal. The start of a rise and the
    end of a burst are measured against a tenth of the run's mean signal instead."""
    if not series:
        return []
    times, _, signals, _ = np.transpose(series)
    mean = np.diff(times) @ (signals[1:] + signals[:-1]) / (2 * np.ptp(times) or 1)
    resolved = stdtrit(trajectories - 1, _CONFIDENCE)
    return [
        each
        for each in series
        if each.error > _COMPARABLE * max(each.signal, _FAINT * mean)
        and each.error > resolved * each.noise + _ROUNDING
    ]


def shortfall(
    moments: Mapping[str, Moments], sweep: Mapping[str, np.ndarray] | None = None
) -> tuple[str, ...]:
    """The warning, if one is due, from the moments of a run or of a sweep."""
    if (watched := moments.get(WATCHED)) is None:
        return ()
    stderr = np.sqrt(np.maximum(watched.covariance[..., 0, 0], 0))
    found = {}
    for point in np.ndindex(np.shape(watched.count)):
        series = list(readings(watched.mean[point][..., 0], stderr[point]))
        if large := _comparable(series, watched.count[point]):
            found[point] = large
    if not found:
        return ()
    point, large = next(iter(found.items()))
    worst = max(large, key=lambda each: each.error)
    where = ", ".join(f"{name}[{k}]" for name, k in zip(sweep or (), point, strict=False))
    where = f" at {len(found)} of the sweep's points, such as {where}" if where else ""
    return (
        f"What the SDE drops from the jumps is comparable to the signal{where}, first seen a time "
        f"{large[0].time:.3g} after the start: it shifts ⟨σ⟩ by about {worst.error:.2g} where the "
        f"spins are {worst.signal:.2g} from their pole. Weak populations and intensities, and "
        "g⁽²⁾, are then not to be trusted. For weak drive use modes in place of the spins "
        "(kt.boson for kt.sminus), whose equations are exact; for a few spins, kt.exact. "
        "Jumps on single spins lose nothing with the default product and rules of kt.derive.",
    )
