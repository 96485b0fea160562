"""The moves of a spin on its sphere: rotations and kicks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from keldyshtwa.numerics.lowering.roots import safe_sqrt
from keldyshtwa.numerics.lowering.system import tangent

Array = Any
Vector = dict[str, Array]


def _cross(a: Vector, b: Vector) -> Vector:
    """A missing component is zero."""
    found = {}
    for name, one, other in ("xyz", "yzx", "zxy"):
        if one in a and other in b:
            found[name] = a[one] * b[other]
        if other in a and one in b:
            found[name] = found[name] - a[other] * b[one] if name in found else -a[other] * b[one]
    return found


def plus(a: Vector, b: Vector) -> Vector:
    return a | b | {name: a[name] + b[name] for name in a if name in b}


def rotate(spin: Vector, field: Vector, step: Array) -> Vector:
    """Turn about `field` by |field|·step. The radius is exact, and the angle to sixth order."""
    half = {name: value * (step / 2) for name, value in field.items()}
    square = sum(value * value for value in half.values())
    # A quaternion with the Padé form of tan(angle/2), in place of a sine and a cosine.
    real, stretch = 1 - 0.4 * square, 1 - square * (1 / 15)
    scale = 2 * stretch / (real * real + square * stretch * stretch)
    once = _cross(half, spin)
    twice = _cross(half, once)
    return {
        name: value + scale * (real * once[name] + stretch * twice[name]) if name in once else value
        for name, value in spin.items()
    }


def halfway(spin: Vector, field: Vector, noise: Vector, step: Array) -> Vector:
    """Half a rotation, to first order in the step. The part `noise` of the field is of order
    step^(−1/2), so its square counts too: it gives the mean of the start and the end."""
    half, shake = ({k: value * (step / 2) for k, value in v.items()} for v in (field, noise))
    once, twice = _cross(half, spin), _cross(shake, _cross(shake, spin))
    return plus(plus(spin, once), twice)


def turn_angles(spin: Vector, field: Vector, step: Array) -> Vector:
    """Change θ and φ by what a rotation about `field` would to first order: an Euler step."""
    polar, azimuthal = tangent(spin, 0, jnp), tangent(spin, 1, jnp)
    by_theta, across = (sum(field[k] * e[k] for k in field if k in e) for e in (azimuthal, polar))
    spin = rotate(spin, {name: by_theta * value for name, value in azimuthal.items()}, step)
    return rotate(spin, {"z": across / polar["z"]}, step)


def kick(
    spin: Vector, direction: str, sign: Array, choice: Array, joined: Callable[[Vector], Vector]
) -> Vector:
    """Move a point inside the sphere onto it, along ± e_φ, ± e_θ, or either at random."""
    x, y, z = (spin[name] for name in "xyz")
    if direction == "phi":
        x = jnp.where(x * x + y * y < 1e-12, 2e-6, x)
        across = x * x + y * y
        room = 3 - across - z * z
        # XLA fuses a quotient or a root only if it is used once. Without AVX-512 it does not
        # vectorise a loop that holds a reciprocal root.
        side = jnp.where(room > 0, jnp.where(sign, 1.0, -1.0), 0)
        ratio = side * jnp.sqrt(jnp.where(room > 0, room, 1) / across)
        x, y, z, ratio = joined({"x": x, "y": y, "z": z, "ratio": ratio}).values()
        return {"x": x - ratio * y, "y": y + ratio * x, "z": z}
    size = safe_sqrt(3 - x * x - y * y - z * z, jnp)
    along = tangent(spin, 0, jnp)
    if direction == "isotropic":
        other = tangent(spin, 1, jnp)
        along = {
            name: jnp.where(choice, value, other.get(name, 0)) for name, value in along.items()
        }
    return {
        name: value + jnp.where(sign, size, -size) * along[name] for name, value in spin.items()
    }
