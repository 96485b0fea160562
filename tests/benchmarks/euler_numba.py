"""Hand-written Euler–Maruyama on the angles, in parallel Numba.

The spin is √3 (sinθ cosφ, sinθ sinφ, cosθ), and the equations are Itô. They are invariant under
(θ, φ) → (−θ, φ + π), so a step across a pole needs no folding back.

To be a fair opponent the code takes each sine and cosine once per spin and step, allocates nothing
inside a step, and gives each block of trajectories its own ziggurat generator, which is faster
than Numba's global one and makes the result independent of the number of threads.
"""

import numba
import numpy as np

from .curves import Curve

ROOT3 = np.sqrt(3.0)
UP, DOWN = np.arccos(1 / ROOT3), np.arccos(-1 / ROOT3)
BLOCKS = 64


def atom(workload, substeps, seed=0):
    w = workload
    z = np.empty((w.trajectories, w.outputs))
    _atom(z, _generators(seed), substeps, w.spacing / substeps, w.rabi, w.detuning)
    return {"z": Curve.of_samples(z)}


def dicke(workload, substeps, seed=0):
    w = workload
    intensity = np.empty((w.trajectories, w.outputs))
    _dicke(intensity, _generators(seed), substeps, w.spacing / substeps, w.spins)
    return {"intensity": Curve.of_samples(intensity)}


def ising(workload, substeps, seed=0):
    w = workload
    z = np.empty((w.trajectories, w.outputs))
    _ising(z, _generators(seed), substeps, w.spacing / substeps, w.rabi, w.coupling, w.neighbours)
    return {"z": Curve.of_samples(z)}


def _generators(seed):
    return numba.typed.List(np.random.default_rng(seed).spawn(BLOCKS))


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _driven_decay(sin, cos, phi, rabi, precession, dt, normal):
    """The increments of θ and φ for H = (rabi σx + precession σz)/2 and the jump σ⁻."""
    csc = 1.0 / sin
    d_theta = ((cos + 1 / ROOT3) * csc - rabi * np.sin(phi)) * dt
    d_phi = (precession - rabi * cos * csc * np.cos(phi)) * dt
    return d_theta, d_phi + np.sqrt((1 + cos * (cos + 2 / ROOT3)) * dt) * csc * normal


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _atom(z, generators, substeps, dt, rabi, detuning):
    trajectories, outputs = z.shape
    for block in numba.prange(BLOCKS):
        rng = generators[np.int64(block)]
        first, last = block * trajectories // BLOCKS, (block + 1) * trajectories // BLOCKS
        # Trajectories are the inner loop: one alone would wait on the latency of each sine.
        theta = np.full(last - first, DOWN)
        phi = 2 * np.pi * rng.random(last - first)
        for output in range(outputs):
            for _ in range(substeps if output else 0):
                for n in range(len(theta)):
                    sin, cos = np.sin(theta[n]), np.cos(theta[n])
                    d_theta, d_phi = _driven_decay(
                        sin, cos, phi[n], rabi, detuning, dt, rng.standard_normal()
                    )
                    theta[n] += d_theta
                    phi[n] += d_phi
            z[first:last, output] = ROOT3 * np.cos(theta)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _ising(z, generators, substeps, dt, rabi, coupling, neighbours):
    trajectories, outputs = z.shape
    spins, coordination = neighbours.shape
    for block in numba.prange(BLOCKS):
        rng = generators[np.int64(block)]
        sin, cos = np.empty(spins), np.empty(spins)
        for trajectory in range(block, trajectories, BLOCKS):
            theta = np.full(spins, DOWN)
            phi = 2 * np.pi * rng.random(spins)
            for step in range((outputs - 1) * substeps + 1):
                for n in range(spins):
                    sin[n], cos[n] = np.sin(theta[n]), np.cos(theta[n])
                if step % substeps == 0:
                    z[trajectory, step // substeps] = ROOT3 * cos.mean()
                for n in range(spins):
                    field = 0.0
                    for k in range(coordination):
                        field += cos[neighbours[n, k]]
                    precession = 2 * ROOT3 * coupling * field
                    d_theta, d_phi = _driven_decay(
                        sin[n], cos[n], phi[n], rabi, precession, dt, rng.standard_normal()
                    )
                    theta[n] += d_theta
                    phi[n] += d_phi


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _dicke(intensity, generators, substeps, dt, spins):
    trajectories, outputs = intensity.shape
    for block in numba.prange(BLOCKS):
        rng = generators[np.int64(block)]
        cot, phase = np.empty(spins), np.empty(spins, np.complex128)
        for trajectory in range(block, trajectories, BLOCKS):
            theta = np.full(spins, UP)
            phi = 2 * np.pi * rng.random(spins)
            for step in range((outputs - 1) * substeps + 1):
                lowering, on_site = 0j, 0.0
                for n in range(spins):
                    sin, cos = np.sin(theta[n]), np.cos(theta[n])
                    cot[n], phase[n] = cos / sin, complex(np.cos(phi[n]), np.sin(phi[n]))
                    lowering += ROOT3 / 2 * sin * phase[n].conjugate()
                    # On one site the symbol of σ⁺σ⁻ is (1 + z)/2, not |s⁻|².
                    on_site += (1 + ROOT3 * cos) / 2 - 0.75 * sin * sin
                if step % substeps == 0:
                    intensity[trajectory, step // substeps] = abs(lowering) ** 2 + on_site
                noise = np.sqrt(dt) * complex(rng.standard_normal(), rng.standard_normal())
                field = lowering * dt + noise
                for n in range(spins):
                    kick = phase[n] * field
                    theta[n] += kick.real + cot[n] * dt / 2
                    phi[n] -= cot[n] * kick.imag
