"""Weighted copies with shared noise against the uniform reset, as estimators of correlations.

Both are unbiased wherever the SDE is exact. The reset integrates one copy of each trajectory
and the default several, so the variances are compared per trajectory and per second.
"""

import time

import matplotlib.pyplot as plt
import numpy as np

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus, splus, sx, sz

ESTIMATORS = ("copies", "reset")


def cases() -> dict[str, tuple]:
    """By title: the model, the state, the wait, the delays and the operators."""
    atom = kt.Model(H=2.5 * sx(), jumps=[sminus()]), kt.states.down(), 10, np.linspace(0, 5, 101)
    i = kt.indices("i", 6)
    S = kt.Sum(sminus(i), i)
    burst = kt.Model(jumps=[S]), kt.states.up(), 0.2, np.linspace(0, 0.5, 26)
    return {
        "atom, ⟨σz σz⟩": (*atom, (sz(), sz())),
        "atom, ⟨σ⁺ σ⁻⟩": (*atom, (splus(), sminus())),
        "atom, ⟨σ⁺ σ⁺σ⁻ σ⁻⟩": (*atom, (splus(), splus() * sminus(), sminus())),
        "six atoms, ⟨S⁺ S⁻⟩": (*burst, (S.dag(), S)),
        "six atoms, ⟨S⁺ S⁺S⁻ S⁻⟩": (*burst, (S.dag(), S.dag() * S, S)),
    }


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=10_000, paper=100_000)
    titles = list(cases()) if report.paper_size else list(cases())[1:4:2]
    figure, axes = plt.subplots(
        2, len(titles), figsize=(1 + 3.2 * len(titles), 5), sharex="col", layout="constrained"
    )
    for title, (top, bottom) in zip(titles, axes.T, strict=True):
        model, state, wait, taus, operators = cases()[title]
        arguments = model, state, taus, {"G": operators}
        exact = kt.exact_correlate(*arguments, t=wait).mean["G"]
        variance, seconds = {}, {}
        for estimator in ESTIMATORS:
            options = {"t": wait, "trajectories": trajectories, "estimator": estimator}
            for _ in range(2):  # The first run compiles.
                start = time.process_time()
                result = kt.correlate(*arguments, progress=False, **options)
                seconds[estimator] = time.process_time() - start
            mean, error = result.mean["G"], result.stderr["G"]
            variance[estimator], size = trajectories * error**2, np.abs(exact).max()
            label = f"{title}, {estimator}"
            report.show(f"{label}: largest error over peak", np.abs(mean - exact).max() / size)
            # The collective rules are an approximation; one atom's SDE is exact.
            beyond = (np.abs(mean - exact) - 5 * error).max() / size
            bound = 1e-6 if result.exact else 0.1
            report.check(f"{label}: the same beyond 5 standard errors", beyond, below=bound)
            top.plot(taus, mean.real, label=estimator)
            bottom.plot(taus, variance[estimator])
        gain = variance["reset"].mean() / variance["copies"].mean()
        report.check(f"{title}: gain in variance per trajectory", gain, above=1.5)
        report.show(f"{title}: gain per CPU second", gain * seconds["reset"] / seconds["copies"])
        top.plot(taus, exact.real, "k--", linewidth=1, label="exact")
        top.set_title(title)
        bottom.set(xlabel=r"$\Gamma\tau$", ylim=(0, None))
    axes[0, 0].set_ylabel("real part")
    axes[1, 0].set_ylabel("variance of one trajectory")
    axes[0, 0].legend()
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
