"""A hundred inverted atoms emit a superradiant burst.

The exact curve comes from the rate equations of the Dicke ladder. The criterion is that, up to
Γt = 0.12, the error of the intensity exceeds three standard errors by less than 1 % of the peak.
The paper's 2000 trajectories alone leave a standard error of about 1 %, so the curve is also
run with more of them, and must then be within 1 % of the peak with no allowance for noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.linalg import expm

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus

N, Gamma = sp.symbols("N Gamma", positive=True)
i = kt.indices("i", N)
S = kt.Sum(sminus(i), i)
model = kt.Model(jumps=[sp.sqrt(Gamma) * S])


def ladder_intensity(atoms: int, times: np.ndarray) -> np.ndarray:
    """At Γ = 1, the state with k excitations decays at the rate k (N − k + 1)."""
    k = np.arange(atoms + 1.0)
    rates = k * (atoms - k + 1)
    generator = np.diag(rates[1:], 1) - np.diag(rates)
    return np.array([rates @ expm(generator * t)[:, -1] for t in times])


def reproduce(report: Report) -> None:
    atoms = report.size("atoms", quick=100, paper=100)
    few, many = report.size("trajectories", quick=(2_000, 100_000), paper=(2_000, 200_000))
    sde = kt.derive(model).sde
    report.show("SDE", sde)

    times = np.linspace(0, 0.12, 49)
    exact = ladder_intensity(atoms, times)
    report.check("exact intensity at Γt = 0.05", exact[20], above=1967.0, below=1967.2)
    options = {"observables": {"I": Gamma * S.dag() * S}, "params": {N: atoms, Gamma: 1.0}}
    noisy, smooth = (
        kt.simulate(sde, kt.states.up(), times, trajectories=count, seed=seed, **options)
        for seed, count in enumerate([few, many])
    )
    error = np.abs(noisy.mean["I"] - exact) / exact.max()
    excess = (error - 3 * noisy.stderr["I"] / exact.max()).clip(0)
    report.show(f"{few} trajectories, largest error over the peak", error.max())
    report.check("the part beyond three standard errors", excess.max(), below=0.01)
    error = np.abs(smooth.mean["I"] - exact) / exact.max()
    report.check(f"{many} trajectories, largest error over the peak", error.max(), below=0.01)

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    noisy.plot(ax=ax, label=f"TWA, {few} trajectories")
    ax.plot(times, exact, "k--", linewidth=1, label="Dicke ladder")
    ax.set(xlabel=r"$\Gamma t$", ylabel=r"intensity $/\,\Gamma$")
    ax.legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
