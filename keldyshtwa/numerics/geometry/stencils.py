"""Derivatives by the variables of one site, as differences between a few points."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import combinations_with_replacement, product
from math import factorial, prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import DERIVATIVE

from .randomness import Randomness
from .smoothing import tangent

# A fifth of the vacuum's width. The error, of order MODE_STEP², lies well below the third
# derivatives that the truncation drops; a smaller step would amplify rough noise.
MODE_STEP = 0.1


class Stencil(NamedTuple):
    """Arrays of shape (points, trajectories). A product of derivatives of F at the site's own
    point s is Σ_k derivatives[product][k] · (F(points[k]) − F(s))."""

    points: dict[str, Array]
    derivatives: dict[Local, Array]


class Reach(NamedTuple):
    """What a stencil has to do: give derivatives up to a `degree`, or `reset` the site. `quanta` is
    twice the length of a spin."""

    degree: int
    reset: bool
    quanta: int


def _by_spin(vectors: Mapping[str, Array]) -> dict[Local, Array]:
    return {((DERIVATIVE + name, 1),): value for name, value in vectors.items()}


def tetrahedron(spin: Mapping[str, Array]) -> Stencil:
    """The three other vertices of a regular tetrahedron through the spin. Exact for a symbol.

    One vertex shares the spin's meridian, on the side that turns a point of the discrete phase
    space into the three others, so that what four-point sampling gets exactly stays exact.
    """
    radius = jnp.sqrt(sum(each * each for each in spin.values()) / 3)
    polar, azimuthal = tangent(spin, 0, jnp), tangent(spin, 1, jnp)
    angles = 2 * np.pi / 3 * np.arange(3)[:, None]
    side = jnp.where(spin["z"] < 0, 1.0, -1.0)
    points, duals = {}, {}
    for name, value in spin.items():
        across = side * np.cos(angles) * polar[name] + np.sin(angles) * azimuthal.get(name, 0)
        across, along = across * (8 / 3) ** 0.5, value / radius
        points[name] = across - along / 3
        # On the sphere, this is a quarter of the vertex.
        duals[name] = across / 4 - along / (3 + 9 * radius)
    return Stencil(points, _by_spin(duals))


def uniform_point(random: Randomness, stream: str, number: int) -> Stencil:
    """A uniform point s′. It needs no difference, since ∂Δ is the mean of s′Δ(s′)."""
    z = random.uniform(f"{stream} height", number, 1).astype(float) * 3**0.5
    x, y = (each * jnp.sqrt(3 - z * z) for each in random.circle(f"{stream} angle", number, 1))
    points = {"x": x, "y": y, "z": z}
    return Stencil(points, _by_spin(points))


def _central(order: int) -> dict[int, float]:
    """The weights of the shortest central difference, by offset."""
    offsets = np.arange(-((order + 1) // 2), (order + 1) // 2 + 1)
    powers = np.vander(offsets.astype(float), increasing=True).T
    weights = np.linalg.solve(powers, np.eye(len(offsets))[order] * factorial(order))
    return {int(k): w / MODE_STEP**order for k, w in zip(offsets, weights, strict=True)}


@cache
def plane_offsets(degree: int) -> tuple[np.ndarray, dict[Local, np.ndarray]]:
    """The offsets, of shape (points, 2), and the weights of all derivatives up to `degree`."""
    rules: dict[Local, dict[tuple[int, int], float]] = {}
    for a, b in (each for each in np.ndindex(degree + 1, degree + 1) if 0 < sum(each) <= degree):
        product = tuple((f"{DERIVATIVE}{slot}", n) for slot, n in enumerate((a, b)) if n)
        rules[product] = {
            (m, n): u * v for m, u in _central(a).items() for n, v in _central(b).items()
        }
    offsets = sorted({offset for rule in rules.values() for offset in rule} - {(0, 0)})
    weights = {key: np.array([rule.get(k, 0.0) for k in offsets]) for key, rule in rules.items()}
    return np.array(offsets) * MODE_STEP, weights


def central_differences(mode: Mapping[str, Array], degree: int) -> Stencil:
    """Exact for a function of second degree, as a†a is under linear motion."""
    offsets, weights = plane_offsets(degree)
    points = {name: mode[name] + offsets[:, k, None] for k, name in enumerate(mode)}
    return Stencil(points, {key: each[:, None] for key, each in weights.items()})


def tangent_differences(spin: Mapping[str, Array], degree: int, scale: float) -> Stencil:
    """Central differences in the tangent plane, with steps of `scale` · MODE_STEP. A function on
    the sphere is taken to be constant along the normal of that plane."""
    offsets, weights = plane_offsets(degree)
    frame = [{name: tangent(spin, k, jnp).get(name, 0) for name in spin} for k in range(2)]
    u, v = scale * offsets.T[..., None]
    height = np.sqrt(1 - (u * u + v * v) / 3)
    points = {a: height * spin[a] + u * frame[0][a] + v * frame[1][a] for a in spin}
    derivatives: dict[Local, Array] = {}
    for order in range(1, degree + 1):
        for axes in combinations_with_replacement(sorted(spin), order):
            derivatives[_derivative_by(axes)] = sum(
                prod(frame[k][a] for k, a in zip(slots, axes, strict=True))
                * weights[_derivative_by(map(str, slots))][:, None]
                / scale**order
                for slots in product(range(2), repeat=order)
            )
    return Stencil(points, derivatives)


def _derivative_by(names: Iterable[str]) -> Local:
    return tuple(sorted(Counter(DERIVATIVE + name for name in names).items()))
