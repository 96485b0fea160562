"""The truncated imaginary-time SDE, stepped on the sphere.

It is the paper's `eq:iTWA-SDE`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.stepping.fusion import together

from .imaginary import ImaginaryGenerator, SpinComponents
from .population import Advance

_RADIUS = 3**0.5
_EDGE = _RADIUS * (1 - 1e-9)  # Just short of the pole, the azimuth is still defined.


class SpherePoint(NamedTuple):
    """The spins, and the generator there. `diffusion` is its trace on each tangent plane."""

    spins: SpinComponents
    drift: list[Array]
    diffusion: Array
    weight: Array


def _azimuth(x: Array, y: Array) -> tuple[Array, Array]:
    x = jnp.where(x * x + y * y < 1e-300, 1.0, x)
    inverse = 1 / jnp.sqrt(x * x + y * y)
    return x * inverse, y * inverse


def _turn(variance: Array, forward: Array) -> tuple[Array, Array]:
    """(cos, sin) of an angle ±α that shortens a mean as a normal angle of this variance does."""
    cos = jnp.exp(-jnp.minimum(variance / 2, 50))
    return cos, jnp.where(forward, 1.0, -1.0) * jnp.sqrt(1 - cos * cos)


def _along_parallel(
    point: SpherePoint, dt: Array, variance: Array, forward: Array
) -> SpinComponents:
    """Noise in φ moves neither z nor the mean azimuth, so both follow from the Itô drift."""
    x, y, z = (point.spins[name] + b * dt for name, b in zip("xyz", point.drift, strict=True))
    z = jnp.clip(z, -_EDGE, _EDGE)
    across, (cos_phi, sin_phi) = jnp.sqrt(3 - z * z), _azimuth(x, y)
    cos, sin = _turn(variance / (3 - z * z), forward)
    x, y = cos * cos_phi - sin * sin_phi, cos * sin_phi + sin * cos_phi
    return {"x": across * x, "y": across * y, "z": z}


def _along_geodesic(
    point: SpherePoint, dt: Array, variance: Array, forward: Array, meridian: Array | bool
) -> SpinComponents:
    """Noise along great circles adds only a radial part to the drift, which is left out."""
    pairs = [(point.spins[name], b) for name, b in zip("xyz", point.drift, strict=True)]
    radial = sum(s * b for s, b in pairs) / 3
    x, y, z = (s + (b - s * radial) * dt for s, b in pairs)
    scale, (cos_phi, sin_phi) = _RADIUS / jnp.sqrt(x * x + y * y + z * z), _azimuth(x, y)
    across, z = (x * cos_phi + y * sin_phi) * scale, z * scale
    cos, sin = _turn(variance / 3, forward)
    south, east = jnp.where(meridian, sin, 0.0), jnp.where(meridian, 0.0, sin * _RADIUS)
    across, z = cos * across + south * z, cos * z - south * across
    return {"x": across * cos_phi - east * sin_phi, "y": across * sin_phi + east * cos_phi, "z": z}


@dataclass(frozen=True)
class Truncation:
    """A step of the drift, then a ± turn for the clipped diffusion. Weak order one."""

    generator: ImaginaryGenerator

    def _point(self, data: list[FactorData], spins: SpinComponents) -> SpherePoint:
        *drift, theta, phi, weight = self.generator(
            data, jnp, spins, *"xyz", "theta", "phi", "weight"
        )
        return SpherePoint(spins, drift, theta + phi, weight[0])

    def start(self, data: list[FactorData], random: Randomness) -> SpherePoint:
        """Uniform on the sphere."""
        z = random.uniform("height", 0, self.generator.count).astype(float) * _RADIUS
        cos, sin = random.circle("azimuth", 0, self.generator.count)
        across = jnp.sqrt(3 - z * z)
        # Fused with the generator of a few spins, the sampling takes XLA minutes to compile.
        return self._point(data, together({"x": across * cos, "y": across * sin, "z": z}))

    def spins(self, state: SpherePoint) -> SpinComponents:
        return state.spins

    def energy(self, data: list[FactorData], z: Array) -> Array:
        """The point (1, 1, ±1) is on the sphere, and a diagonal H does not depend on x and y."""
        ones = jnp.ones_like(z)
        return -self.generator(data, jnp, {"x": ones, "y": ones, "z": z}, "weight")[0][0]

    def step(
        self,
        data: Any,
        random: Randomness,
        number: Array,
        tau: Array,
        dt: Array,
        state: SpherePoint,
    ) -> Advance:
        forward, either = random.signs("turn", number, self.generator.count)
        variance, rules = jnp.maximum(state.diffusion, 0) * dt, self.generator.rules
        if rules == "phi":
            spins = together(_along_parallel(state, dt, variance, forward))
            stopped = (jnp.abs(spins["z"]) >= _EDGE).mean(axis=0, dtype=float)
        else:
            meridian = True if rules == "theta" else either
            spins = together(_along_geodesic(state, dt, variance, forward, meridian))
            stopped = jnp.zeros(())
        new, clipped = self._point(data, spins), (state.diffusion < 0).mean(axis=0, dtype=float)
        return Advance(new, (state.weight + new.weight) * dt / 2, clipped, stopped)
