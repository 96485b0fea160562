"""Two driven atoms 1.5 wavelengths apart: ⟨σz_i(t+τ) σz_j(t)⟩ for i = j and i ≠ j.

H = −Ω(S⁺ + S⁻) + J(σ⁺₀σ⁻₁ + h.c.) with Ω = 0.4Γ, in the steady state. The paper does not state
the polarisation; here it is perpendicular to the pair. The exact side is the regression theorem
on explicit matrices, with the couplings typed from the paper. The criterion is an error below
0.02 for both correlations. It needs the local part of the rate matrix to be split off: with the
collective rules for all of it, as in the paper's SDE, the error must come out above 0.05.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus, splus, sx, sz

OMEGA, DISTANCE, WAIT = 0.4, 1.5, 10.0

rates, shifts = kt.couplings.free_space([[0, 0, 0], [DISTANCE, 0, 0]], polarization=(0, 0, 1))
exchange = shifts[0, 1] * splus(0) * sminus(1)
model = kt.Model(
    H=-OMEGA * (sx(0) + sx(1)) + exchange + exchange.dag(),
    jumps=[kt.Channel([sminus(0), sminus(1)], rate=rates)],
)


def exact_correlations(taus: np.ndarray) -> dict[str, np.ndarray]:
    x = 2 * np.pi * DISTANCE
    J = -3 / 4 * (np.cos(x) / x - np.sin(x) / x**2 - np.cos(x) / x**3)
    G = 3 / 2 * (np.sin(x) / x + np.cos(x) / x**2 - np.sin(x) / x**3)
    lower, one = np.array([[0, 0], [1, 0]]), np.eye(4)
    a, b = np.kron(lower, np.eye(2)), np.kron(np.eye(2), lower)
    H = -OMEGA * (a + a.T + b + b.T) + J * (a.T @ b + b.T @ a)
    # On ρ flattened row by row, AρB is kron(A, Bᵀ). H and L†L are real and symmetric.
    lindbladian = -1j * (np.kron(H, one) - np.kron(one, H))
    for L in (np.sqrt((1 + G) / 2) * (a + b), np.sqrt((1 - G) / 2) * (a - b)):
        lindbladian += np.kron(L, L) - (np.kron(L.T @ L, one) + np.kron(one, L.T @ L)) / 2
    rho = expm(lindbladian * WAIT)[:, -1].reshape(4, 4)
    z0, z1 = 2 * a.T @ a - one, 2 * b.T @ b - one
    evolved = np.array([expm(lindbladian * tau) @ (z0 @ rho).ravel() for tau in taus])
    return {"i = j": evolved @ z0.ravel(), "i ≠ j": evolved @ z1.ravel()}


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=40_000, paper=100_000)
    taus = np.linspace(0, 8, 41)
    pairs = {"i = j": (sz(0), sz(0)), "i ≠ j": (sz(1), sz(0))}
    exact, results = exact_correlations(taus), {}
    for rules, bound in [("auto", {"below": 0.02}), ("collective", {"above": 0.05})]:
        sde = kt.derive(model, rules=rules).sde
        results[rules] = result = kt.correlate(
            sde, kt.states.down(), taus, pairs, t=WAIT, trajectories=trajectories
        )
        errors = {name: np.abs(result.mean[name] - exact[name]).max() for name in pairs}
        report.show(f"rules {rules!r}", ", ".join(f"{e:.4f} for {k}" for k, e in errors.items()))
        report.check("largest error", max(errors.values()), **bound)

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, name in zip(axes, pairs, strict=True):
        for rules, label in [("auto", "TWA"), ("collective", "TWA, collective rules only")]:
            mean, band = results[rules].mean[name].real, 2 * results[rules].stderr[name]
            ax.plot(taus, mean, label=label)
            ax.fill_between(taus, mean - band, mean + band, alpha=0.25, linewidth=0)
        ax.plot(taus, exact[name].real, "k--", linewidth=1, label="exact")
        ax.set(title=name, xlabel=r"$\Gamma\tau$")
    axes[0].set_ylabel(r"Re $\langle\sigma^z_i(t+\tau)\,\sigma^z_j(t)\rangle$")
    axes[0].legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
