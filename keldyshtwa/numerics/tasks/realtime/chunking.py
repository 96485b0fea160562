"""How many trajectories are integrated together."""

from __future__ import annotations

import jax
import numpy as np

from keldyshtwa.couplings.formats import Dense, Ordered
from keldyshtwa.numerics.driver.devices import all_lanes, on_cpu

from .problem import Problem

# Fields per chunk: with their temporaries they stay in a core's cache.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**14, 2**22


def chunk_width(problem: Problem, trajectories: int, copies: int = 1) -> int:
    """The trajectories in a chunk. Few values occur, so that runs share their compiled code."""
    sites = problem.numbers_held * copies
    target = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    # Loops vectorise over trajectories. Once a vector of them leaves the cache, one trajectory
    # at a time is faster, because the loops then vectorise over sites.
    least = 16 if sites <= 4000 else 8 if sites <= 40_000 else 1
    kernels = jax.tree.leaves(problem.bound[1], is_leaf=lambda x: isinstance(x, Dense | Ordered))
    for kernel in kernels:  # Matrix products pay only with several columns.
        if isinstance(kernel, Dense) and min(kernel.matrix.shape) > 32:  # not a thin factor
            least = 32
        elif isinstance(kernel, Ordered):
            least = max(least, 32 if 512 < kernel.left.shape[1] <= 4000 else 8)
    share = -(-trajectories // all_lanes())
    width = 2 ** int(np.ceil(np.log2(min(max(target // sites, least), max(share, 4)))))
    # Arrays that lie a large power of two apart compete for the same lines of the cache. On a
    # 32×32 lattice that doubles the time of an implicit step.
    crowded = on_cpu() and sites >= 128 and width >= 16 and sites * width % _CPU_CHUNK == 0
    return width * 3 // 2 if crowded and share >= 4 * width else width
