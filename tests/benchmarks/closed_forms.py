"""Answers known without any phase-space method, against which timings are verified."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import j0

from .curves import Curve


def bloch(times, *, rabi, detuning=0.0, collective=0.0):
    """⟨σz⟩ of a driven atom that decays at rate 1, from down.

    With `collective` = NΓ this is the limit of large N for atoms that also share the jump √Γ Σσ⁻.
    """

    def velocity(_, s):
        x, y, z = s
        damping = (collective * z - 1) / 2
        return [
            damping * x - detuning * y,
            damping * y + detuning * x - rabi * z,
            rabi * y - (1 + z) - collective * (x * x + y * y) / 2,
        ]

    return {"z": Curve(_integrate(velocity, [0.0, 0.0, -1.0], times)[2])}


def maxwell_bloch(times):
    """⟨σz⟩ for Tavis–Cummings at large N with g√N = κ = 1, from down and α = √N."""

    def velocity(_, state):
        field, y, z = state
        return [-(y + field) / 2, -2 * field * z, 2 * field * y]

    return {"z": Curve(_integrate(velocity, [1.0, 0.0, -1.0], times)[2])}


def ising_coherence(times, bonds, *, dephasing=0.0):
    """⟨σx⟩ from +x with ring sampling, averaged over spins whose σzσz bonds are the given rows."""
    precession = j0(2 * np.sqrt(2) * np.multiply.outer(times, bonds)).prod(axis=2).mean(axis=1)
    return {"x": Curve(np.exp(-2 * dephasing * times) * precession)}


def dicke_ladder(times, spins):
    """The exact intensity of Dicke decay from all up, by the rate equations of its ladder."""
    emitted = np.arange(spins + 1.0)
    rates = (spins - emitted) * (emitted + 1)
    generator = np.diag(rates[:-1], -1) - np.diag(rates)
    return {"intensity": Curve(np.array([rates @ expm(generator * t)[:, 0] for t in times]))}


def _integrate(velocity, start, times):
    return solve_ivp(velocity, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-9).y
