"""The energy of a ferromagnetic ring of 100 spins, against the transfer matrix.

With its heat-bath moves the completion must be within 1 % up to Jτ = 3. The bare SDE is exact
too, but a finite population of it is biased when cold: it must be within 1 % up to Jτ = 0.5, and
must have warned wherever it is off by more than 1 % and three standard errors.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sz

N = 100
i, j = kt.indices("i j", N)
J = sp.IndexedBase("J", real=True)
H = -kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2
model, params = kt.Model(H=H), {J: kt.couplings.chain(N, periodic=True)}


def transfer_matrix_energy(betas: np.ndarray) -> np.ndarray:
    t = np.tanh(betas)
    return -N * (t + t ** (N - 1)) / (1 + t**N)


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=8_192, paper=16_384)
    seeds = report.size("seeds", quick=1, paper=4)
    betas = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3])
    exact = transfer_matrix_energy(betas)
    report.show("Jτ", betas)
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for label, sweeps, reach in (("with moves", 2, 3), ("bare SDE", 0, 0.5)):
        options = {"params": params, "trajectories": trajectories, "sweeps": sweeps}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are read from `reliable`.
            runs = [
                kt.thermal(model, betas, {"H": H}, seed=seed, progress=False, **options)
                for seed in range(seeds)
            ]
        error = 100 * np.array([(run.mean["H"] - exact) / -exact for run in runs])
        bar = 100 * np.array([run.stderr["H"] / -exact for run in runs])
        warned = ~np.array([run.reliable for run in runs])
        report.show(f"{label}, largest error in %", np.abs(error).max(axis=0).round(2))
        report.show(f"{label}, runs that warn", warned.sum(axis=0))
        worst = np.abs(error[:, betas <= reach]).max()
        report.check(f"{label}, largest error up to Jτ = {reach}, in %", worst, below=1)
        biased = np.abs(error) > np.maximum(1, 3 * bar)
        report.require(f"{label}, all {biased.sum()} biased points warn", warned[biased].all())
        ax.errorbar(betas, error[0], 2 * bar[0], marker="o", markersize=4, capsize=2, label=label)
        if warned[0].any():
            ring = {"s": 120, "facecolors": "none", "edgecolors": "k", "label": f"{label}: warns"}
            ax.scatter(betas[warned[0]], error[0, warned[0]], marker="os"[bool(sweeps)], **ring)
    ax.axhspan(-1, 1, color="0.9", zorder=0, label="within 1 %")
    ax.set(xlabel=r"$J\tau$", ylabel=r"error of $\langle H\rangle$ in %")
    ax.legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
