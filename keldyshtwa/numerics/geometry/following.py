"""How the samples of a spin move with the Bloch vector of its state, for derivatives."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array

from .sphere import Vector, cross

# A Bloch vector with a smaller square is too short to be turned.
_SHORT = 0.01


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones_like(value)


@_one.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "state: only first derivatives by a Bloch vector are available. For higher ones, prepare "
        "the state with a kick whose angle is in params."
    )


@jax.custom_jvp
def change_of(value: Array) -> Array:
    """Zero, with the first derivative of the value."""
    return jnp.zeros_like(value)


@change_of.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return 0 * (one := _one(primals[0])), one * tangents[0]


def displaced(spin: Vector, bloch: Vector, change: Vector, stretches: bool) -> Vector:
    """To first order in the `change`. What turns the vector turns every sample with it. What
    `stretches` it moves them along the sphere, which shifts their mean by just that much, since
    E[s_a s_b] = δ_ab."""
    square = jnp.maximum(sum(x * x for x in bloch.values()), _SHORT)
    axis = {name: x / square for name, x in cross(bloch, change).items()}
    turned, done = cross(axis, spin), cross(axis, bloch)
    rest = {name: (change[name] - done[name]) * stretches for name in spin}
    along = sum(spin[name] * rest[name] for name in spin) / 3
    return {k: spin[k] + turned[k] + 1.5 * (rest[k] - along * spin[k]) for k in spin}
