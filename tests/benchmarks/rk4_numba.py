"""Hand-written fourth-order Runge–Kutta for a closed XXZ lattice, in parallel Numba.

The spins are Cartesian, with ṡ = ω × s and ω = 2 ∂H/∂s. Nothing is allocated inside a step, and
each stage is one loop over the sites.
"""

import numba
import numpy as np

from .curves import Curve


def xxz(workload, substeps, seed=0):
    w = workload
    angles = 2 * np.pi * np.random.default_rng(seed).random((w.trajectories, w.spins, 1))
    axis = np.array(w.bloch)
    one = np.cross(axis, [0.0, 1.0, 0.0])
    spins = axis + np.sqrt(2) * (np.cos(angles) * one + np.sin(angles) * np.cross(axis, one))
    x, energy = np.empty((2, w.trajectories, w.outputs))
    _evolve(spins, x, energy, substeps, w.spacing / substeps, w.anisotropy, w.neighbours)
    return {"x": Curve.of_samples(x), "energy": Curve.of_samples(energy)}


@numba.njit(fastmath=True, inline="always")
def _field(spins, n, anisotropy, neighbours):
    x = y = z = 0.0
    for k in range(4):
        m = neighbours[n, k]
        x, y, z = x + spins[m, 0], y + spins[m, 1], z + spins[m, 2]
    return 2 * x, 2 * y, 2 * anisotropy * z


@numba.njit(fastmath=True, inline="always")
def _stage(start, at, ahead, advance, old, total, weight, anisotropy, neighbours):
    """With the velocity v at `at`: ahead = start + advance · v, and total = old + weight · v."""
    for n in range(len(at)):
        x, y, z = _field(at, n, anisotropy, neighbours)
        v = y * at[n, 2] - z * at[n, 1], z * at[n, 0] - x * at[n, 2], x * at[n, 1] - y * at[n, 0]
        for k in range(3):
            ahead[n, k] = start[n, k] + advance * v[k]
            total[n, k] = old[n, k] + weight * v[k]


@numba.njit(parallel=True, fastmath=True)
def _evolve(spins, mean_x, energy, substeps, dt, anisotropy, neighbours):
    for trajectory in numba.prange(len(spins)):
        s = spins[trajectory]
        a, b, total = np.empty_like(s), np.empty_like(s), np.empty_like(s)
        for output in range(mean_x.shape[1]):
            for _ in range(substeps if output else 0):
                _stage(s, s, a, dt / 2, s, total, dt / 6, anisotropy, neighbours)
                _stage(s, a, b, dt / 2, total, total, dt / 3, anisotropy, neighbours)
                _stage(s, b, a, dt, total, total, dt / 3, anisotropy, neighbours)
                _stage(s, a, b, 0.0, total, s, dt / 6, anisotropy, neighbours)
            bonds = 0.0
            for n in range(len(s)):
                x, y, z = _field(s, n, anisotropy, neighbours)
                bonds += (x * s[n, 0] + y * s[n, 1] + z * s[n, 2]) / 4
            mean_x[trajectory, output], energy[trajectory, output] = s[:, 0].mean(), bonds / len(s)
