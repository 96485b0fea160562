"""A driven, decaying atom follows the optical Bloch equations.

Ω = 2Γ and Δ = Γ, from the ground state. Nothing is truncated for one spin, so the criterion is
that ⟨σz⟩ stays within four standard errors of the Bloch equations up to Γt = 10.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.linalg import expm

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus, sx, sz

Omega, Delta, Gamma = sp.symbols("Omega Delta Gamma", positive=True)
model = kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sp.sqrt(Gamma) * sminus()])


def bloch_inversion(rabi: float, detuning: float, times: np.ndarray) -> np.ndarray:
    """⟨σz⟩ from the ground state at Γ = 1. The matrix acts on (x, y, z, 1)."""
    bloch = np.array(
        [[-0.5, -detuning, 0, 0], [detuning, -0.5, -rabi, 0], [0, rabi, -1, -1], [0, 0, 0, 0]]
    )
    return np.array([expm(bloch * t)[2] @ [0, 0, -1, 1] for t in times])


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=10_000, paper=10_000)
    sde = kt.derive(model).sde
    report.show("SDE", sde)
    report.require("the derivation drops nothing", sde.exact)

    times, params = np.linspace(0, 10, 101), {Omega: 2.0, Delta: 1.0, Gamma: 1.0}
    result = kt.simulate(
        sde, kt.states.down(), times, {"z": sz()}, params=params, trajectories=trajectories
    )
    exact = bloch_inversion(2.0, 1.0, times)
    error = np.abs(result.mean["z"] - exact)
    report.show("largest error of ⟨σz⟩", error.max())
    report.check("in standard errors", np.max(error[1:] / result.stderr["z"][1:]), below=4)

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    result.plot(ax=ax, label="TWA")
    ax.plot(times, exact, "k--", linewidth=1, label="Bloch equations")
    ax.set(xlabel=r"$\Gamma t$", ylabel=r"$\langle\sigma_z\rangle$")
    ax.legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
