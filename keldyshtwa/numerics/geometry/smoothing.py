"""What keeps the derivative of a noise amplitude finite: at zero rates, and near the poles.

`tasks/simulation/gradients.py` says why the gradient of a mean is then still right.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import sympy as sp
from jax.lax import stop_gradient

from keldyshtwa.algebra.evaluation import Computed
from keldyshtwa.algebra.functions import Array

from .roots import root_times, safe_sqrt

POLAR_CAP = 0.3
"""The `cap` of `tangent` where the noise suggests none."""


WEAK, PROBE = sp.symbols("_weak _probe", real=True)
"""The arguments of `probed_root`, as parameters of the channels' noise."""


class Smoothing(NamedTuple):
    """`weak` holds the diffusion below which noise is probed, by family and component, and `sign`
    is that of the probe. `opposite` is the system's data for the other sign."""

    weak: dict[str, dict[str, jax.Array]]
    sign: jax.Array
    opposite: Array


def polar_cap(smoothing: Smoothing | None) -> float | None:
    return None if smoothing is None else POLAR_CAP


def probe_size(weak: jax.Array) -> jax.Array:
    """An amplitude far below that of weak noise, and far above the rounding of a field."""
    return 5 * jnp.finfo(weak.dtype).eps ** 0.3 * jnp.sqrt(weak)


def probed_root(variance: Array, weak: Array, probe: Array) -> jax.Array:
    """√variance. Below `weak` it is a fixed root plus the small probe ±√(probe² + δ variance),
    to first order in δ. Averaged over the sign, its square changes as the variance does."""
    fixed = stop_gradient(variance)
    probed = safe_sqrt(fixed, jnp) + probe + (variance - fixed) / (2 * probe)
    return jnp.where(fixed < weak, probed, jnp.sqrt(jnp.where(fixed < weak, 1, variance)))


class ProbedRoot(Computed):
    """`probed_root` in a coefficient."""

    is_real = True

    @staticmethod
    def on_arrays(xp: ModuleType, *arguments: Array) -> Array:
        return probed_root(jnp.real(arguments[0]), *arguments[1:])


def probed_root_times(
    matrix: jax.Array, vector: jax.Array, own_units: bool, weak: jax.Array, sign: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`root_times`, probed wherever the matrix may be weak in some direction. `weak` has one entry
    for each row."""
    fixed, weak = stop_gradient(matrix), weak[:, None, None]
    relative = jnp.abs(fixed) / jnp.sqrt(weak[:, None] * weak)
    own = jnp.stack([fixed[k, k] for k in range(len(fixed))]) / weak
    # Gershgorin's bound on the lowest eigenvalue.
    probed = (own + jnp.abs(own) - relative.sum(axis=1)).min(axis=0) < 1
    kick, negative = root_times(jnp.where(probed, fixed, matrix), vector, jnp, own_units)
    size = probe_size(weak)
    probe = size * vector + ((matrix - fixed) * (vector / (2 * size))).sum(axis=1)
    return kick + jnp.where(probed, sign * probe, 0), negative


def _frame(spin: Mapping[str, Array], slot: int, xp: ModuleType) -> dict[str, Array]:
    x, y, z = (spin[name] for name in "xyz")
    x = xp.where(x * x + y * y < 1e-30, 1e-15, x)
    across = xp.sqrt(x * x + y * y)
    if slot == 1:
        return {"x": -y / across, "y": x / across}
    length = xp.sqrt(across * across + z * z)
    return {"x": x * z / (across * length), "y": y * z / (across * length), "z": -across / length}


def tangent(
    spin: Mapping[str, Array], slot: int, xp: ModuleType, cap: Array | None = None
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
