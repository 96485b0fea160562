"""One resonantly driven atom: ⟨σz(t+τ) σz(t)⟩ and the Mollow triplet.

Ω = 5Γ, in the steady state. The exact side is the regression theorem on the Bloch equations.
Criteria: the complex correlation stays within four standard errors of it, with the default
estimator and with the paper's reset of the spin; the spectrum is within 2 % of its central peak
everywhere, and has its side peaks within 0.1Γ of the exact ones. The paper's 10⁵ trajectories
leave a standard error above 1 % on that peak, so the spectrum takes ten times as many.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.linalg import expm

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus, splus, sx, sz

Omega, Gamma = sp.symbols("Omega Gamma", positive=True)
model = kt.Model(H=Omega / 2 * sx(), jumps=[sp.sqrt(Gamma) * sminus()])
RABI = 5.0

# d⟨σ⟩/dt = BLOCH (⟨σ⟩ − STEADY) at Γ = 1.
BLOCH = np.array([[-0.5, 0, 0], [0, -0.5, -RABI], [0, RABI, -1]])
STEADY = np.linalg.solve(BLOCH, [0, 0, 1])
# ⟨σ_a σ_b⟩ − ⟨σ_a⟩⟨σ_b⟩, from σ_a σ_b = δ_ab + i ε_abc σ_c.
COVARIANCE = np.eye(3) + 1j * np.cross(STEADY, np.eye(3)) - np.outer(STEADY, STEADY)


def exact_zz(taus: np.ndarray) -> np.ndarray:
    return STEADY[2] ** 2 + np.array([(expm(BLOCH * tau) @ COVARIANCE)[2, 2] for tau in taus])


def exact_spectrum(omegas: np.ndarray) -> np.ndarray:
    """2 Re ∫₀^∞ ⟨σ⁺(τ) σ⁻⟩ e^{−iωτ} dτ, without the elastic part."""
    plus = np.array([1, 1j, 0]) / 2
    resolvents = np.linalg.inv(1j * omegas[:, None, None] * np.eye(3) - BLOCH)
    return 2 * (plus @ resolvents @ COVARIANCE @ plus.conj()).real


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=100_000, paper=100_000)
    many = report.size("trajectories for the spectrum", quick=1_000_000, paper=1_000_000)
    sde, taus = kt.derive(model).sde, np.linspace(0, 12, 241)

    def correlate(pair: dict, **options: object) -> kt.Result:
        params = {Omega: RABI, Gamma: 1.0}
        return kt.correlate(sde, kt.states.down(), taus, pair, t=12.0, params=params, **options)

    result, reset = (
        correlate({"zz": (sz(), sz())}, trajectories=trajectories, estimator=estimator)
        for estimator in ("copies", "reset")
    )
    exact = exact_zz(taus)
    for label, run in [("copies", result), ("reset", reset)]:
        error = np.abs(run.mean["zz"] - exact)
        report.show(f"largest error of ⟨σz σz⟩, {label}", error.max())
        report.check("in standard errors", np.max(error[1:] / run.stderr["zz"][1:]), below=4)

    omegas = np.linspace(-10, 10, 801)
    coherence = correlate({"g1": (splus(), sminus())}, trajectories=many)
    spectrum, triplet = coherence.spectrum("g1", omegas).mean, exact_spectrum(omegas)
    error = np.abs(spectrum - triplet).max() / triplet.max()
    report.check("largest error of the spectrum, over its peak", error, below=0.02)
    for side in (omegas < -RABI / 2, omegas > RABI / 2):
        found, peak = (omegas[side][curve[side].argmax()] for curve in (spectrum, triplet))
        report.check("side peak at ω/Γ", found, above=peak - 0.1, below=peak + 0.1)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    dashed = {"color": "k", "linestyle": "--", "linewidth": 1}
    left.plot(taus, result.mean["zz"].real, label="TWA, real part")
    left.plot(taus, result.mean["zz"].imag, label="TWA, imaginary part")
    left.plot(taus, exact.real, label="exact", **dashed)
    left.plot(taus, exact.imag, **dashed)
    left.set(xlabel=r"$\Gamma\tau$", ylabel=r"$\langle\sigma_z(t+\tau)\,\sigma_z(t)\rangle$")
    left.set_xlim(0, 6)
    right.plot(omegas, spectrum, label="TWA")
    right.plot(omegas, triplet, label="exact", **dashed)
    right.set(xlabel=r"$\omega/\Gamma$", ylabel=r"$\Gamma S(\omega)$, inelastic")
    left.legend()
    right.legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
