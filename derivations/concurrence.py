"""Two atoms become entangled by collective decay: concurrence and trace distance.

From |↑↓⟩ the symmetric half of the state decays at 2Γ and the singlet stays, so the exact
concurrence is (1 − e^{−2Γt})/2. The collective rules are approximate for two atoms, and the paper
reports a deviation of about 4 %. The criteria at Γt = 5 are a trace distance of 0.04 ± 0.01, a
concurrence of 0.465 ± 0.02, and √λ₁ within 0.01 of the exact 0.5.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus

Gamma = sp.Symbol("Gamma", positive=True)
model = kt.Model(jumps=[sp.sqrt(Gamma) * (sminus(0) + sminus(1))])


def exact_state(t: float) -> np.ndarray:
    """ρ in the basis (↑↑, ↑↓, ↓↑, ↓↓) at Γ = 1."""
    excited = np.array([0, np.exp(-t) + 1, np.exp(-t) - 1, 0]) / 2
    return np.outer(excited, excited) + np.diag([0, 0, 0, 1 - excited @ excited])


def leading_root(rho: np.ndarray) -> np.ndarray:
    """√λ₁ of ρρ̃, where ρ̃ is the spin flip of ρ (not a partial transpose)."""
    flip = np.fliplr(np.diag([-1, 1, 1, -1]))
    return np.sqrt(np.linalg.eigvals(rho @ flip @ rho.conj() @ flip).real.max(axis=-1).clip(0))


def reproduce(report: Report) -> None:
    # The paper does not state its number of trajectories.
    trajectories = report.size("trajectories", quick=100_000, paper=1_000_000)
    sde = kt.derive(model, rules="collective").sde
    times = np.linspace(0, 5, 51)
    result = kt.simulate(
        sde,
        kt.states.bloch([[0, 0, 1], [0, 0, -1]]),
        times,
        {"rho": kt.observables.density_matrix(0, 1), "C": kt.observables.concurrence()},
        params={Gamma: 1.0},
        trajectories=trajectories,
    )
    rho, exact = result.mean["rho"], np.array([exact_state(t) for t in times])
    distance = np.abs(np.linalg.eigvalsh(rho - exact)).sum(axis=-1) / 2
    root = leading_root(rho)
    report.check("trace distance at Γt = 5", distance[-1], above=0.03, below=0.05)
    report.check("concurrence at Γt = 5", result.mean["C"][-1], above=0.445, below=0.485)
    report.check("√λ₁ at Γt = 5", root[-1], above=0.49, below=0.51)
    report.show("largest trace distance", distance.max())

    figure, (top, bottom) = plt.subplots(
        2, figsize=(6, 4.8), sharex=True, height_ratios=[2, 1], layout="constrained"
    )
    result.plot("C", ax=top, label="TWA")
    top.plot(times, root, ":", color="0.4", label=r"$\sqrt{\lambda_1}$ from TWA")
    top.plot(times, (1 - np.exp(-2 * times)) / 2, "k--", linewidth=1, label="exact")
    top.set(xlabel="", ylabel="concurrence")
    top.legend()
    bottom.plot(times, distance)
    bottom.set(xlabel=r"$\Gamma t$", ylabel="trace distance", ylim=(0, None))
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
