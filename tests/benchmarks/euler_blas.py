"""Hand-written Euler–Maruyama on the angles for the waveguide, in NumPy with BLAS.

The couplings are one dense matrix, applied to all trajectories in a single product. The collective
noise is drawn in the two modes of the guide rather than on every site.
"""

import numpy as np

from .curves import Curve

ROOT3 = np.sqrt(3.0)


def waveguide(workload, substeps, seed=0):
    w, rng = workload, np.random.default_rng(seed)
    dt, forward, kz = w.spacing / substeps, w.forward, 2 * np.pi * w.positions
    kernel = w.gamma / 2 * np.exp(1j * np.abs(kz[:, None] - kz))  # Γ/2 + iJ, symmetric
    modes = np.sqrt(w.gamma * dt) * np.array([np.cos(kz), np.sin(kz)], dtype=complex)
    kernel *= ROOT3 * dt

    theta = np.full((w.trajectories, w.spins), np.arccos(-1 / ROOT3))
    phi = rng.uniform(0.0, 2 * np.pi, theta.shape)
    phase = np.empty(theta.shape, complex)
    z, intensity = np.empty((2, w.trajectories, w.outputs))
    for step in range((w.outputs - 1) * substeps + 1):
        sin, cos = np.sin(theta), np.cos(theta)
        np.cos(phi, out=phase.real)
        np.sin(phi, out=phase.imag)
        dipole = sin * phase.conj()
        if step % substeps == 0:
            z[:, step // substeps] = ROOT3 * cos.mean(axis=1)
            # On one site the symbol of σ⁺σ⁻ is (1 + z)/2, not |s⁻|².
            on_site = ((1 + ROOT3 * cos) / 2 - 0.75 * sin**2).sum(axis=1)
            intensity[:, step // substeps] = 0.75 * np.abs(dipole @ forward) ** 2 + on_site
        kick = dipole @ kernel
        kick += rng.standard_normal((w.trajectories, 4)).view(complex) @ modes
        kick += 1j * w.rabi * dt  # the drive acts like a constant incoming field
        kick *= phase
        csc = 1 / sin
        theta += kick.real + ((1 + w.gamma / 2) * dt * cos + dt / ROOT3) * csc
        local_noise = np.sqrt((1 + cos * (cos + 2 / ROOT3)) * dt) * rng.standard_normal(phi.shape)
        phi += (local_noise - cos * kick.imag) * csc
    return {"z": Curve.of_samples(z), "intensity": Curve.of_samples(intensity)}
