"""The moves of a spin on its sphere: rotations and kicks."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from keldyshtwa.algebra.functions import Array

from .roots import safe_sqrt
from .smoothing import tangent, transported

Vector = dict[str, Array]
Bits = tuple[Array, Array]


def cross(a: Vector, b: Vector) -> Vector:
    """a × b. A missing component is zero."""
    found = {}
    for name, one, other in ("xyz", "yzx", "zxy"):
        if one in a and other in b:
            found[name] = a[one] * b[other]
        if other in a and one in b:
            found[name] = found[name] - a[other] * b[one] if name in found else -a[other] * b[one]
    return found


def plus(a: Vector, b: Vector) -> Vector:
    return a | b | {name: a[name] + b[name] for name in a if name in b}


def _about_axis(
    spin: Vector, axis: str, real: Array, imaginary: Array, joined: Callable[[Vector], Vector]
) -> Vector:
    """Turn by twice the phase of a complex number."""
    norm = (real * real + imaginary * imaginary) / 2
    # Two quotients, each used once, let XLA sum the field of the neighbours in the same loop.
    parts = {"sine": real * imaginary / norm, "versine": imaginary * imaginary / norm}
    sine, versine = joined(parts).values()
    across = cross({axis: sine}, spin)
    return spin | {
        name: spin[name] + (each - versine * spin[name]) for name, each in across.items()
    }


def rotate(
    spin: Vector, field: Vector, step: Array, joined: Callable[[Vector], Vector] = dict
) -> Vector:
    """Turn about `field` by |field|·step. The radius is exact, and the angle to sixth order."""
    half = {name: value * (step / 2) for name, value in field.items()}
    square = sum(value * value for value in half.values())
    # A quaternion with the Padé form of tan(angle/2), in place of a sine and a cosine.
    real, stretch = 1 - 0.4 * square, 1 - square * (1 / 15)
    if len(half) == 1:
        [(axis, angle)] = half.items()
        return _about_axis(spin, axis, real, stretch * angle, joined)
    scale = 2 * stretch / (real * real + square * stretch * stretch)
    once = cross(half, spin)
    twice = cross(half, once)
    return {
        name: value + scale * (real * once[name] + stretch * twice[name]) if name in once else value
        for name, value in spin.items()
    }


def halfway(spin: Vector, field: Vector, noise: Vector, step: Array) -> Vector:
    """Half a rotation, to first order in the step. The part `noise` of the field is of order
    step^(−1/2), so its square counts too: it gives the mean of the start and the end."""
    half, shake = ({k: value * (step / 2) for k, value in v.items()} for v in (field, noise))
    once, twice = cross(half, spin), cross(shake, cross(shake, spin))
    return plus(plus(spin, once), twice)


def rescaled(spin: Vector, like: Vector) -> Vector:
    """With the length of another spin."""
    new, old = (sum(value * value for value in each.values()) for each in (spin, like))
    scale = jnp.sqrt(old / new)
    return {name: value * scale for name, value in spin.items()}


def turn_angles(spin: Vector, field: Vector, step: Array, cap: float | None) -> Vector:
    """Change θ and φ by what a rotation about `field` would to first order: an Euler step."""
    polar, azimuthal = (tangent(spin, slot, jnp, cap) for slot in range(2))
    by_theta, across = (sum(field[k] * e[k] for k in field if k in e) for e in (azimuthal, polar))
    spin = rotate(spin, {name: by_theta * value for name, value in azimuthal.items()}, step)
    return rotate(spin, {"z": across / polar["z"]}, step)


def _room(spin: Vector) -> Array:
    return 3 - sum(value * value for value in spin.values())


def _step(size: Array, frame: Callable[[int], Vector], direction: str, bits: Bits) -> Vector:
    sign, choice = bits
    along = frame(int(direction == "phi"))
    if direction == "isotropic":
        other = frame(1)
        along = {name: jnp.where(choice, e, other.get(name, 0)) for name, e in along.items()}
    return {name: jnp.where(sign, size, -size) * e for name, e in along.items()}


def kick(spin: Vector, direction: str, bits: Bits, joined: Callable[[Vector], Vector]) -> Vector:
    """Move a point inside the sphere onto it, along ± e_φ, ± e_θ, or either at random."""
    if direction != "phi":
        size = safe_sqrt(_room(spin), jnp)
        return plus(spin, _step(size, lambda slot: tangent(spin, slot, jnp), direction, bits))
    x, y, z = (spin[name] for name in "xyz")
    x = jnp.where(x * x + y * y < 1e-12, 2e-6, x)
    across = x * x + y * y
    room = 3 - across - z * z
    # XLA fuses a quotient or a root only if it is used once. Without AVX-512 it does not
    # vectorise a loop that holds a reciprocal root.
    side = jnp.where(room > 0, jnp.where(bits[0], 1.0, -1.0), 0)
    ratio = side * jnp.sqrt(jnp.where(room > 0, room, 1) / across)
    x, y, z, ratio = joined({"x": x, "y": y, "z": z, "ratio": ratio}).values()
    return {"x": x - ratio * y, "y": y + ratio * x, "z": z}


def smooth_kick(
    before: Vector,
    affine: Callable[[Vector], Vector],
    direction: str,
    bits: Bits,
    root: Callable[[Array], Array],
) -> Vector:
    """The step that `kick` adds to `affine(before)`, with a derivative of bounded noise.

    `root` gives its size from its square. Where it changes φ faster than it does on the equator,
    the derivative by φ is damped in proportion.
    """
    zero = jnp.zeros_like(before["x"][:, :1])
    x, y = ({name: zero + 3**0.5 * (name == axis) for name in "xyz"} for axis in "xy")
    spin = affine(rescaled(before, x))
    room, least = _room(spin), float(jnp.finfo(zero.dtype).eps)
    equator = jnp.maximum(jnp.maximum(_room(affine(x)), _room(affine(y))), least)

    def frame(slot: int) -> Vector:
        if direction == "isotropic":
            return transported(spin, slot)
        return tangent(spin, slot, jnp, stop_gradient(jnp.maximum(room, least) / equator))

    return _step(root(room), frame, direction, bits)


def least_on_sphere(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimum of s·As + 2b·s for s·s = 3, and where it is, for forms [[A, b], [b, 0]].

    There (A − λ)s = −b, with λ below the eigenvalues of A. Bisection finds it.
    """
    values, axes = np.linalg.eigh(forms[:, :3, :3])
    pull = np.einsum("nij,ni->nj", axes, forms[:, :3, 3])
    gaps = values - values[:, :1]
    low, high = np.zeros((len(forms), 1)), np.abs(pull).sum(axis=1, keepdims=True) + 1e-300
    for _ in range(40):
        middle = (low + high) / 2
        inside = ((pull / (gaps + middle)) ** 2).sum(axis=1, keepdims=True) < 3
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    point = -pull / (gaps + high)
    point[:, 0] = np.copysign(np.sqrt((3 - (point[:, 1:] ** 2).sum(axis=1)).clip(0)), point[:, 0])
    return ((values * point + 2 * pull) * point).sum(axis=1), np.einsum("nij,nj->ni", axes, point)
