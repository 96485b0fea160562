"""The energy of an antiferromagnet on a random 3-regular graph of 22 spins, against enumeration.

The completion must be within 1 % at every Jτ from 0.25 to 3, and over many seeds two standard
errors must cover the exact value about 95 % of the time. The paper's truncation must show its
bias when hot and reach the ground energy, −25J, when cold.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sz

# fmt: off
EDGES = [
    (0, 1), (0, 6), (0, 18), (1, 3), (1, 7), (2, 6), (2, 10), (2, 16), (3, 7), (3, 10), (4, 5),
    (4, 9), (4, 11), (5, 13), (5, 20), (6, 20), (7, 12), (8, 15), (8, 19), (8, 21), (9, 12),
    (9, 21), (10, 19), (11, 15), (11, 17), (12, 21), (13, 17), (13, 18), (14, 16), (14, 17),
    (14, 19), (15, 18), (16, 20),
]
# fmt: on
i, j = kt.indices("i j", 22)
J = sp.IndexedBase("J", real=True)
H = kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2
model, energy, params = kt.Model(H=H), {"H": H}, {J: kt.couplings.graph(EDGES)}


def coverage(report: Report) -> None:
    seeds, betas = (
        report.size("seeds of 2048 trajectories", quick=10, paper=100),
        [0.25, 0.5, 1, 2, 3],
    )
    exact, pulls = kt.exact_thermal(model, betas, energy, params=params), []
    options = {"params": params, "trajectories": 2048, "progress": False}
    for seed in range(seeds):
        run = kt.thermal(model, betas, energy, seed=seed, **options)
        errors = run.mean["H"] - exact.mean["H"], run.log_z - exact.log_z
        pulls.append(np.divide(errors, (run.stderr["H"], run.log_z_stderr)))
    of_energy, of_log_z = (np.abs(pulls) < 2).mean(axis=0)
    report.show(f"two errors cover ⟨H⟩ at Jτ = {betas}", of_energy)
    report.show("and log Z", of_log_z)
    bounds = {"above": 0.92, "below": 0.98} if report.paper_size else {"above": 0.85}
    report.check("share of ⟨H⟩ covered", of_energy.mean(), **bounds)


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=16_384, paper=100_000)
    betas = np.r_[np.linspace(0, 3, 13), 4, 5]
    exact = kt.exact_thermal(model, betas, energy, params=params)
    options = {"params": params, "trajectories": trajectories, "progress": False}
    completed = kt.thermal(model, betas, energy, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are shown with the result.
        truncated = kt.thermal(model, betas, energy, rules="phi", dt=0.01, **options)
    report.show("completion", completed)
    report.show("truncation", truncated)
    for k in (1, 2, 4, 8, 12, 14):
        cells = (f"{r.mean['H'][k]:.3f} ± {r.stderr['H'][k]:.3f}" for r in (completed, truncated))
        row = f"{exact.mean['H'][k]:.3f}, " + ", ".join(cells)
        report.show(f"Jτ = {betas[k]:<4g} exact, completed, truncated", row)

    error, bias = (
        100 * (r.mean["H"][1:] / exact.mean["H"][1:] - 1) for r in (completed, truncated)
    )
    report.check("largest error of the completion, in %", np.abs(error).max(), below=1)
    report.check("bias of the truncation at Jτ = 0.25, in %", bias[0], above=12, below=22)
    report.check("its distance from −25J at Jτ = 5", abs(truncated.mean["H"][-1] + 25), below=0.1)
    best = {each.best_energy for each in (exact, completed, truncated)}
    report.require("all three find a configuration of energy −25J", best == {-25})
    coverage(report)

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    exact.plot(ax=ax, label="enumeration", color="C2")
    truncated.plot(ax=ax, label="truncation", color="C0", linestyle="--")
    completed.plot(ax=ax, label="completion", color="C3", marker="o", markersize=4, linestyle="")
    ax.axhline(exact.best_energy, color="k", linestyle="-.", linewidth=1, label="ground energy")
    ax.set(xlabel=r"$J\tau$", ylabel=r"$\langle H\rangle/J$")
    ax.legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
