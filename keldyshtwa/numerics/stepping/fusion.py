"""Makes XLA compute several arrays in one loop on a CPU, or an array in a loop of its own."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array

Arrays = TypeVar("Arrays")
# XLA makes one kernel of a loop over very small arrays, and cannot if that holds a barrier.
_WORTH_STORING = 1024


def stored(tree: Arrays) -> Arrays:
    """The same arrays, worked out once. XLA would else repeat that wherever they are read."""

    def keep(array: Array) -> Array:
        large = isinstance(array, jax.Array) and array.size >= _WORTH_STORING
        return jax.lax.optimization_barrier(array) if large else array

    return jax.tree.map(keep, tree)


def together(arrays: dict[str, Array]) -> dict[str, Array]:
    """The same arrays, from a single kernel. This cannot be differentiated in reverse.

    XLA gives each result of elementwise code a loop of its own, and repeats in each the work
    they share: a rotation is then done three times. A reduction is the one operation that may
    have several results, so each array is added to zero along a new axis.
    """
    if jax.default_backend() != "cpu":
        return arrays
    padded = tuple(
        jnp.stack([each, jnp.zeros_like(each)]) for each in jnp.broadcast_arrays(*arrays.values())
    )
    zeros = tuple(jnp.zeros((), each.dtype) for each in padded)
    summed = jax.lax.reduce(padded, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,))
    return dict(zip(arrays, summed, strict=True))


def all_together(tree: Arrays) -> Arrays:
    """`together` for any arrays of a pytree that have one shape."""
    leaves, layout = jax.tree.flatten(tree)
    joined: dict[str, Array] = {}
    for shape in dict.fromkeys(leaf.shape for leaf in leaves):
        joined |= together({str(k): leaf for k, leaf in enumerate(leaves) if leaf.shape == shape})
    return jax.tree.unflatten(layout, [joined[str(k)] for k in range(len(leaves))])
