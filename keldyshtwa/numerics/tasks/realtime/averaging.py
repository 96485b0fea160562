"""The average of each trajectory over time, and what shows whether it has settled.

The run has a fixed pattern of times from 0 to 2T. The second half is averaged. From T/2 on, each
time and each block of times is compared with the last quarter of the run, trajectory by trajectory,
so that whatever a trajectory conserves drops out.
"""

from __future__ import annotations

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.results.moments import Moments

BLOCKS, PER_BLOCK, _BEFORE = 6, 16, 4
LOOKS = BLOCKS * PER_BLOCK


def _pattern() -> np.ndarray:
    """Gaps of three incommensurate lengths in no order, so that no oscillation is strobed."""
    gaps = np.resize([1.0, 3**0.5, 7**0.5], LOOKS)
    gaps = np.random.default_rng(0).permuted(gaps.reshape(BLOCKS, -1), axis=1).ravel()
    later = 0.5 + 1.5 * np.cumsum(gaps) / gaps.sum()
    return np.concatenate([np.linspace(0, 0.5, _BEFORE + 1), later])


PATTERN = _pattern()
"""In units of T."""
WINDOW = float(PATTERN[-1 - 4 * PER_BLOCK])


def average_name(name: str) -> str:
    return f"{name} (averaged over time)"


def drift_name(name: str) -> str:
    """Its rows are the blocks and then the single times, each less the last two blocks."""
    return f"{name} (less its late average)"


def over_time(
    samples: dict[str, Array], valid: Array, counts: Collection[str] = ()
) -> dict[str, Moments]:
    """From values of shape (times, quantities, …, trajectories). The second half of the quantities
    of `counts` only serves their errors, and need not settle."""

    def moments(rows: Array) -> Moments:
        return Moments.of(jnp.swapaxes(rows, 0, 1), valid, jnp)

    found = {}
    for name, values in samples.items():
        looks = values[-LOOKS:]
        blocks = looks.reshape(BLOCKS, PER_BLOCK, *looks.shape[1:]).mean(axis=1)
        drifts = jnp.concatenate([blocks, looks]) - blocks[-2:].mean(axis=0)
        if name in counts:
            drifts = drifts.at[:, values.shape[1] // 2 :].set(0)
        found[average_name(name)] = moments(blocks[2:].mean(axis=0, keepdims=True))
        # Each quantity by itself, since their covariances are not needed.
        found[drift_name(name)] = Moments.of(jnp.moveaxis(drifts, 1, -2)[None], valid, jnp)
    return found
