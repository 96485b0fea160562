"""Hand-written model A on a square lattice, in parallel Numba.

Heun's method is of weak second order here, and costs little more than Euler's, since the random
numbers take most of a step.

A field has a border that mirrors the opposite edge, so the loops over a row are vectorised. The
noise is drawn in a loop of its own, from one ziggurat generator for each trajectory, and nothing is
allocated inside a step.
"""

import numba
import numpy as np

from .curves import Curve


def phi4(workload, substeps, seed=0):
    w = workload
    square, bond = np.zeros((2, w.trajectories, w.outputs))
    generators = numba.typed.List(np.random.default_rng(seed).spawn(w.trajectories))
    model = w.side, w.mass, w.temperature
    _evolve(square, bond, generators, substeps, w.spacing / substeps, *model)
    with np.errstate(all="ignore"):  # The run that only compiles takes steps that diverge.
        return {"square": Curve.of_samples(square), "bond": Curve.of_samples(bond)}


@numba.njit(fastmath=True)
def _stage(at, start, weight, noise, dt, mass, end):
    """end = (1 − weight) start + weight (at + force(at) dt + noise)."""
    side = len(noise)
    for m in range(side):
        above, row, below, old, new = at[m], at[m + 1], at[m + 2], start[m + 1], end[m + 1]
        for n in range(side):
            f = row[n + 1]
            force = above[n + 1] + below[n + 1] + row[n] + row[n + 2] - (4 + mass + f * f) * f
            new[n + 1] = (1 - weight) * old[n + 1] + weight * (f + force * dt + noise[m, n])
        new[0], new[side + 1] = new[side], new[1]
    for n in range(side + 2):
        end[0, n], end[side + 1, n] = end[side, n], end[1, n]


@numba.njit(parallel=True, fastmath=True)
def _evolve(square, bond, generators, substeps, dt, side, mass, temperature):
    width = np.sqrt(2 * temperature * dt)
    for trajectory in numba.prange(len(square)):
        rng, noise = generators[np.int64(trajectory)], np.empty((side, side))
        f = np.zeros((side + 2, side + 2))
        ahead, spare = np.empty_like(f), np.empty_like(f)
        for output in range(1, square.shape[1]):
            for _ in range(substeps):
                for m in range(side):
                    for n in range(side):
                        noise[m, n] = width * rng.standard_normal()
                _stage(f, f, 1.0, noise, dt, mass, ahead)
                _stage(ahead, f, 0.5, noise, dt, mass, spare)
                f, spare = spare, f
            squares = bonds = 0.0
            for m in range(1, side + 1):
                for n in range(1, side + 1):
                    squares, bonds = squares + f[m, n] ** 2, bonds + f[m, n] * f[m, n + 1]
            square[trajectory, output], bond[trajectory, output] = (
                squares / side**2,
                bonds / side**2,
            )
