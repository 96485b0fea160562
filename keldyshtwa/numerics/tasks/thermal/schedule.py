"""The steps from τ = 0 through every β."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MAX_STEPS = 200_000
MAX_COLDNESS = 1e9
"""Of β times the energy of a spin. Beyond it, rounding swamps the differences of log weights."""

_UNITS = "Check that betas and H have inverse units"


class BetaSchedule(NamedTuple):
    """Step k runs from `edges[k]` to `edges[k + 1]`; `stops[j + 1]` steps reach `betas[j]`."""

    edges: np.ndarray
    stops: np.ndarray

    @property
    def longest(self) -> float:
        return float(np.diff(self.edges).max())


def make_schedule(
    betas: np.ndarray, rate: float, dt: float | None, fraction: float, knee: float = MAX_COLDNESS
) -> BetaSchedule:
    """Steps of at most `dt`, or else of `fraction`/`rate`, growing like τ beyond `knee`/`rate`."""
    if not float(betas[-1]) * rate <= MAX_COLDNESS:
        raise ValueError(
            f"betas: the largest, times the energy of a spin, is {float(betas[-1]) * rate:.3g}; "
            f"the limit is {MAX_COLDNESS:g}. {_UNITS}."
        )
    ends = np.r_[0.0, betas]
    if dt is None:
        # One step for each unit of `reach`. Without a field there is nothing to resolve.
        rate = rate or fraction / (betas[-1] or 1.0)
        x = ends * rate
        reach = (np.minimum(x, knee) + knee * np.log(np.maximum(x / knee, 1))) / fraction
    else:
        reach = ends / dt
    counts = np.maximum(np.ceil(np.diff(reach) - 1e-9), np.diff(ends) > 0)
    if counts.sum() > MAX_STEPS:
        raise ValueError(
            f"{'betas' if dt is None else 'dt'}: reaching β = {betas[-1]:g} would take "
            f"{counts.sum():.3g} steps; the limit is {MAX_STEPS:,}. {_UNITS}, or pass a larger dt."
        )
    stops = np.r_[0, np.cumsum(counts)].astype(np.int32)
    distinct = np.r_[True, counts > 0]
    edges = np.interp(np.arange(stops[-1] + 1), stops[distinct], reach[distinct])
    if dt is None:
        x = edges * fraction
        edges = np.minimum(x, knee) * np.exp(np.maximum(x / knee - 1, 0)) / rate
    else:
        edges = edges * dt
    edges[stops] = ends
    # A length that seldom changes keeps new parameter values from recompiling.
    length = 4096 if len(edges) <= 4096 else MAX_STEPS + 1
    return BetaSchedule(
        np.pad(np.maximum.accumulate(edges), (0, length - len(edges)), "edge"), stops
    )
