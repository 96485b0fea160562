"""Draws phase-space points from the Wigner function of an initial state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from keldyshtwa.numerics.inputs.initial import Prepared, bell_signs
from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.operators.products import SPIN
from keldyshtwa.phasespace.space import FLAT

from .randomness import Randomness

SAMPLINGS = ("ring", "discrete")


def _frames(vectors: np.ndarray) -> dict[str, np.ndarray]:
    """Each Bloch vector's length, and its frame (n, e_θ, e_φ) of shape (3, 3, sites, 1)."""
    length = np.linalg.norm(vectors, axis=1)
    x, y, z = vectors.T
    theta, phi = np.arctan2(np.hypot(x, y), z + 0.0), np.arctan2(y + 0.0, x + 0.0)
    sin, cos = np.sin(theta), np.cos(theta)
    frame = [
        [sin * np.cos(phi), sin * np.sin(phi), cos],
        [cos * np.cos(phi), cos * np.sin(phi), -sin],
        [-np.sin(phi), np.cos(phi), 0 * phi],
    ]
    return {"length": length[:, None], "frame": np.round(frame, 15)[..., None]}


def _gaussians(rows: np.ndarray) -> dict[str, np.ndarray]:
    """The mean of (Re α, Im α), and a square root of their covariance."""
    real, imaginary, n, r, phase = rows.T
    cosh, sinh = np.cosh(r), np.sinh(r)
    root = [
        [cosh - sinh * np.cos(phase), -sinh * np.sin(phase)],
        [-sinh * np.sin(phase), cosh + sinh * np.cos(phase)],
    ]
    return {
        "mean": np.array([real, imaginary])[..., None],
        "root": (root * np.sqrt(2 * n + 1) / 2)[..., None],
    }


@dataclass(frozen=True)
class Sampler:
    """The part of an initial state on which compiled code depends."""

    counts: tuple[tuple[str, int], ...]
    sampling: str
    pairs: tuple[tuple[int, int, str], ...] = ()

    @staticmethod
    def data(prepared: Prepared) -> dict[str, Any]:
        return {
            family: rows if family == FLAT else (_frames if family == SPIN else _gaussians)(rows)
            for family, rows in prepared.values.items()
        }

    def _spins(self, data: dict[str, Any], count: int, random: Randomness) -> dict[str, Any]:
        """A mixed state is a mixture of ±n. A pure one has s·n = 1, and the rest of s across n."""
        along = jnp.where(random.uniform("initial side", 0, count) < data["length"], 1.0, -1.0)
        if self.sampling == "ring":
            across = [2**0.5 * each for each in random.circle("initial ring", 0, count)]
        else:
            across = [jnp.where(bit, 1.0, -1.0) for bit in random.signs("initial point", 0, count)]
        spins: dict[str, Any] = {
            name: sum(w * data["frame"][k, axis] for k, w in enumerate((along, *across)))
            for axis, name in enumerate("xyz")
        }
        if self.pairs:
            first, second, names = zip(*self.pairs, strict=True)
            signs = np.array([bell_signs(name) for name in names])
            for axis, name in enumerate("xyz"):
                mirrored = signs[:, axis, None] * spins[name][np.array(first)]
                spins[name] = spins[name].at[np.array(second)].set(mirrored)
        return spins

    def __call__(self, data: dict[str, Any], random: Randomness) -> State:
        state: State = {}
        for family, count in self.counts:
            own = data[family]
            if family == SPIN:
                state[family] = self._spins(own, count, random)
            elif family == FLAT:
                ones = jnp.ones(random.trajectories.shape)
                state[family] = {str(k): value * ones for k, value in enumerate(own)}
            else:
                normals = [random.normal(f"initial {family} {k}", 0, count) for k in range(2)]
                state[family] = {
                    name: own["mean"][k]
                    + own["root"][k, 0] * normals[0]
                    + own["root"][k, 1] * normals[1]
                    for k, name in enumerate(("re", "im"))
                }
        return state
