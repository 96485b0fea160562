"""Judges from a run whether its observables have settled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.tasks.realtime.averaging import BLOCKS, PER_BLOCK, drift_name

from .witnesses import is_witness

# The chance that a settled run is taken for one that drifts; the share of a quantity's size below
# which a change does not count; and how much more a trajectory may differ from its late average
# early on than at the end. That ratio is 1 once it has forgotten its past, and 12 in diffusion.
_FALSE_ALARM, _FLOOR, _WANDERING = 0.002, 1e-7, 2.5
_TURNS = 4
# The floor of a witness, which may be conserved only as well as the steps allow.
_WITNESS_FLOOR = 1e-4


class Doubt(NamedTuple):
    """`how` an observable has not settled, by an amount of about `size`."""

    name: str
    how: str
    size: float


def _turns(curve: np.ndarray, noise: np.ndarray) -> int:
    """How often it goes from clearly above its median to clearly below, or back."""
    offset = curve - np.median(curve)
    return int(np.count_nonzero(np.diff(np.sign(offset[np.abs(offset) > noise]))))


def _doubt(name: str, series: Moments, drift: Moments, tests: int, rounding: float) -> Doubt | None:
    count = float(drift.count)
    mean, spread = drift.mean[..., 0], np.maximum(drift.scatter[..., 0, 0], 0) / (count - 1)
    mean, spread = (each.reshape(len(each), -1) for each in (mean, spread))
    squares = series.mean**2 + np.einsum("...aa->...a", series.scatter) / count
    floor = (
        max(_WITNESS_FLOOR if is_witness(name) else _FLOOR, rounding)
        * np.sqrt(squares.max(axis=0)).ravel()
    )
    noise = -stdtrit(count - 1, _FALSE_ALARM / (2 * tests)) * np.sqrt(spread / count) + floor
    if (excess := np.where(np.abs(mean) > noise, np.abs(mean), 0)).any():
        worst = excess.max(axis=0).argmax()
        turning = _turns(mean[BLOCKS:, worst], noise[BLOCKS:, worst] / 2) >= _TURNS
        return Doubt(name, "oscillates" if turning else "drifts", float(excess.max()))
    early, late = spread[BLOCKS:][:PER_BLOCK].mean(axis=0), spread[-2 * PER_BLOCK :].mean(axis=0)
    allowed = _WANDERING * (1 + 6 / count**0.5) * late + floor**2
    if (early > allowed).any():
        return Doubt(name, "wanders", float(np.sqrt(early[early > allowed].max())))
    return None


def doubts(moments: Mapping[str, Moments], rounding: float) -> list[Doubt]:
    """`rounding` is that of the run's numbers, as a share of them."""
    drifts = {name: moments[drift_name(name)] for name in moments if drift_name(name) in moments}
    tests = sum(each.mean.size for each in drifts.values())
    found = (_doubt(name, moments[name], each, tests, rounding) for name, each in drifts.items())
    # An oscillation that mattered would show in the observables.
    return [x for x in found if x and not (is_witness(x.name) and x.how == "oscillates")]


def caution(found: list[Doubt], slowest: float | None, end: float) -> str:
    """`slowest` is the rate of a decay that the run was too short for."""
    said = {
        "oscillates": "oscillates by about {:.2g}, as on a limit cycle or in a long ring-down. The "
        "result is its average over time, whose error leaves the oscillation out. Look at it with "
        "kt.simulate",
        "drifts": "still drifts, by about {:.2g} since a quarter of that time. The relaxation is "
        "slow, and the result may be far from its end",
        "wanders": "still wanders on single trajectories, by about {:.2g}. The relaxation is slow, "
        "and the mean may follow it later",
    }
    if found:
        name, how, size = min(found, key=lambda x: (is_witness(x.name), list(said).index(x.how)))
        label = name.partition(" (" if is_witness(name) else " (with the spins")[0]
        cause = f"{label} {said[how].format(size)}"
    else:
        cause = f"a site relaxes by itself at the slow rate {slowest:.2g}, which takes longer"
    return f"No steady state was reached by t = {end:.3g}: {cause}. To wait longer, raise max_time."
