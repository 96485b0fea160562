"""What keeps the derivative of a noise amplitude finite: at zero rates, and near the poles.

`ensembles/gradients.py` says why the gradient of a mean is then still right.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

Array = Any

POLAR_CAP = 0.3
"""The `cap` of `tangent` where the noise suggests none."""


class Smoothing(NamedTuple):
    """`floors` holds the diffusion that stands in for none, by family and component. With
    `mirrored`, all noise has the opposite sign."""

    floors: dict[str, dict[str, jax.Array]]
    mirrored: jax.Array


def polar_cap(smoothing: Smoothing | None) -> float | None:
    return None if smoothing is None else POLAR_CAP


def lifted(variance: jax.Array, floor: jax.Array | float) -> jax.Array:
    """At least `floor`, with the derivative that it had."""
    return variance + stop_gradient(jnp.maximum(variance, floor) - variance)


def lifted_diagonal(matrix: jax.Array, floors: jax.Array) -> jax.Array:
    """A semidefinite diffusion matrix, along the first two axes, made definite."""
    variances = stop_gradient(jnp.stack([matrix[k, k] for k in range(len(matrix))]))
    relative = jnp.finfo(matrix.dtype).eps ** 0.6 * jnp.abs(variances)
    extra = jnp.where(variances == 0, floors[:, None, None], relative)
    return matrix + np.eye(len(matrix))[..., None, None] * extra


def _frame(spin: Mapping[str, Array], slot: int, xp: Any) -> dict[str, Array]:
    x, y, z = (spin[name] for name in "xyz")
    x = xp.where(x * x + y * y < 1e-30, 1e-15, x)
    across = xp.sqrt(x * x + y * y)
    if slot == 1:
        return {"x": -y / across, "y": x / across}
    length = xp.sqrt(across * across + z * z)
    return {"x": x * z / (across * length), "y": y * z / (across * length), "z": -across / length}


def tangent(
    spin: Mapping[str, Array], slot: int, xp: Any, cap: Array | None = None
) -> dict[str, Array]:
    """e_θ or e_φ at the direction of a vector. On the z axis, those of φ = 0.

    Their derivative by φ is singular at the poles. Where sin²θ is below `cap`, it is damped by
    the factor sin²θ / cap.
    """
    if cap is None:
        return _frame(spin, slot, xp)
    x, y, z = (stop_gradient(spin[name]) for name in "xyz")
    across = x * x + y * y
    by_phi = (x * spin["y"] - y * spin["x"]) / jnp.maximum(across, cap * (across + z * z) + 1e-30)
    by_phi = by_phi - stop_gradient(by_phi)
    # The frame at the same θ and a fixed φ, turned about z by the damped change of φ.
    fixed = _frame({"x": x, "y": y, "z": z}, 1, jnp)
    outward = spin["x"] * fixed["y"] - spin["y"] * fixed["x"]
    cos, sin = fixed["y"] + by_phi * fixed["x"], by_phi * fixed["y"] - fixed["x"]
    if slot == 1:
        return {"x": -sin, "y": cos}
    length = jnp.sqrt(outward * outward + spin["z"] * spin["z"])
    return {"x": cos * spin["z"] / length, "y": sin * spin["z"] / length, "z": -outward / length}


def transported(spin: Mapping[str, Array], slot: int) -> dict[str, Array]:
    """e_θ or e_φ with the derivative of parallel transport, which is regular everywhere. Isotropic
    noise cannot tell it from the true one."""
    fixed = stop_gradient(dict(spin))
    own = _frame(fixed, slot, jnp)
    tilt = sum(own[name] * spin[name] for name in own) / sum(each**2 for each in fixed.values())
    return {name: own.get(name, 0) - (tilt - stop_gradient(tilt)) * fixed[name] for name in "xyz"}
