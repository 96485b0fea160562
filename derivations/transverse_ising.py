"""The transverse-field Ising model goes from order to disorder, on a ring and on a square lattice.

H = −h Σ σx − J Σ_⟨ij⟩ σzσz with periodic boundaries, at Jτ = 2, under the "theta" rules. The
truncation is an approximation here. Against diagonalisation, the critical field included, ⟨m²⟩
must be within 0.06 and ⟨H⟩ within 5 %. The larger size adds a 4×4 lattice; it has far fewer
trajectories than the paper's 600 000, and does not average over τ.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sx, sz

N, h = sp.Symbol("N", integer=True, positive=True), sp.Symbol("h", positive=True)
i, j = kt.indices("i j", N)
J = sp.IndexedBase("J", real=True)
H = -h * kt.Sum(sx(i), i) - kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2
model, observables = kt.Model(H=H), {"H": H, "m2": (kt.Sum(sz(i), i) / N) ** 2}
FIELDS = {1: [0.3, 0.6, 1, 1.5, 2, 3], 2: [0.5, 1, 2, 3, 4, 6]}
CRITICAL = {1: 1.0, 2: 3.044}


def scan(report: Report, shape: tuple[int, ...], trajectories: int, ax: plt.Axes) -> None:
    name = f"ring of {shape[0]}" if len(shape) == 1 else "×".join(map(str, shape))
    lattice = {N: np.prod(shape), J: kt.couplings.lattice(shape, periodic=True)}
    fields, small = FIELDS[len(shape)], lattice[N] <= 12
    if not report.paper_size:
        fields = [fields[0], round(CRITICAL[len(shape)]), fields[-2]]
    runs, exact = [], []
    for field in fields:
        arguments, params = (model, [2.0], observables), lattice | {h: field}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are shown in the row.
            run = kt.thermal(*arguments, params=params, trajectories=trajectories, progress=False)
        runs.append(run)
        exact += [kt.exact_thermal(*arguments, params=params)] if small else []
        cells = [
            f"{key} = {run.mean[key][0]:.3f} ± {run.stderr[key][0]:.3f}"
            + (f" (exact {exact[-1].mean[key][0]:.3f})" if small else "")
            for key in observables
        ]
        cells += [f"{run.clipped[0]:.0%} clipped"] + ["warns"] * (not run.reliable[0])
        report.show(f"{name}, h = {field:<3g}", ", ".join(cells))

    def column(results: list[kt.Result], key: str) -> np.ndarray:
        return np.array([each.mean[key][0] for each in results])

    order, bars = column(runs, "m2"), [2 * run.stderr["m2"][0] for run in runs]
    report.check(f"{name}, ⟨m²⟩ in the weakest field", order[0], above=0.9)
    report.check(f"{name}, ⟨m²⟩ in the strongest", order[-1], below=0.3)
    points = ax.errorbar(fields, order, bars, fmt="o", markersize=4, capsize=2, label=name)
    if small:
        error = np.abs(order - column(exact, "m2")).max()
        report.check(f"{name}, largest error of ⟨m²⟩", error, below=0.06)
        error = 100 * np.abs(column(runs, "H") / column(exact, "H") - 1).max()
        report.check(f"{name}, largest error of ⟨H⟩ in %", error, below=5)
        grid = np.linspace(0, fields[-1], 21 if report.paper_size else 9)
        curve = [kt.exact_thermal(*arguments, params=lattice | {h: field}) for field in grid]
        ax.plot(grid, column(curve, "m2"), color=points[0].get_color(), label=f"{name}, exact")


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=8_192, paper=32_768)
    shapes = report.size("lattices", quick=[(8,), (3, 3)], paper=[(8,), (3, 3), (4, 4)])
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for shape in shapes:
        scan(report, shape, trajectories, axes[len(shape) - 1])
    for ax, critical in zip(axes, CRITICAL.values(), strict=True):
        ax.axvline(critical, color="0.6", linestyle=":", label=r"critical field, $N=\infty$")
        ax.set(xlabel="$h/J$", ylim=(0, 1.05))
        ax.legend()
    axes[0].set_ylabel(r"$\langle m^2\rangle$")
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
