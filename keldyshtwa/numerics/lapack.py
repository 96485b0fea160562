"""The one way in which compiled code may call LAPACK: on one matrix at a time.

On a CPU, JAX 0.10 splits a stack of matrices over XLA's threads, and waits for the parts on one of
those same threads. Once as many calls wait as there are threads, none is left to do the work, and
the run hangs. A single matrix is never split.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from keldyshtwa.algebra.functions import Array


def one_by_one(function: Callable[[Array], Any], stack: Array, rank: int, xp: ModuleType) -> Any:
    """`function(stack)`, for a function of the last `rank` axes of a real array."""
    if xp is np:
        return function(stack)
    import jax
    from jax.custom_batching import sequential_vmap

    # The caller's jax.vmap must not stack the matrices again, nor those of a derivative.
    @jax.custom_jvp
    @sequential_vmap
    def single(item: Array) -> Any:
        return function(item)

    @single.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        jacobians = one_by_one(jax.jacfwd(function), primals[0], rank, xp)
        change = jax.tree.map(lambda each: xp.tensordot(each, tangents[0], rank), jacobians)
        return single(*primals), change

    def in_turn(stack: Array) -> Any:
        leading = stack.shape[: stack.ndim - rank]
        found = jax.lax.map(single, stack.reshape(-1, *stack.shape[len(leading) :]))
        return jax.tree.map(lambda each: each.reshape(leading + each.shape[1:]), found)

    if jax.default_backend() == "cpu":
        return in_turn(stack)
    return jax.lax.platform_dependent(stack, cpu=in_turn, default=function)
