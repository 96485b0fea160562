"""What the tasks for two times share: moments by delay, and by group of trajectories."""

from __future__ import annotations

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.results.correlation import GROUPS
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.shortfall import WATCHED


def by_group(values: Array, valid: Array, first: Array) -> Moments:
    """Each group's share of the mean. A trajectory's group is its number modulo GROUPS."""
    kept = jnp.where(valid, values, 0)
    kept = jnp.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, -len(valid) % GROUPS)])
    sums = kept.reshape(*kept.shape[:-1], -1, GROUPS).sum(axis=-2)
    count = valid.sum().astype(values.dtype)
    shares = jnp.roll(sums, (first % GROUPS).astype(np.int32), axis=-1) / jnp.maximum(count, 1)
    return Moments(count, shares[..., None], jnp.zeros((*shares.shape, 1, 1)))


def with_wait(series: Mapping[str, Moments], count: int) -> dict[str, Moments]:
    """With a row for every output time, which lets a divergence be dated."""

    def padded(rows: Array) -> Array:
        return jnp.pad(rows, [(count, 0)] + [(0, 0)] * (rows.ndim - 1))

    return {name: Moments(each.count, *map(padded, each[1:])) for name, each in series.items()}


def delayed(moments: Mapping[str, Moments], count: int) -> dict[str, Moments]:
    """The rows of the delays. For the dropped terms the wait counts too."""
    rows = slice(-count, None)
    return {
        name: m if name == WATCHED else Moments(m.count, m.mean[rows], m.scatter[rows])
        for name, m in moments.items()
    }
