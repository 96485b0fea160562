"""The star product gives the exact atom; the ordinary product does not.

Criteria, against the Bloch equations from the ground state up to Γt = 5: the star route stays
within four standard errors. The ordinary route is off by 0.10 at the paper's Ω = Δ = 10Γ and by
0.05 at Ω = 2Γ, Δ = Γ (both ± 0.015), and without a drive it settles within four standard errors
of ⟨σz⟩ = 1 − √3 coth√3 = −0.844 instead of −1. The paper uses 10⁴ trajectories, whose standard
error of 0.01 is too large for these criteria.
"""

import matplotlib.pyplot as plt
import numpy as np

import keldyshtwa as kt
from derivations import Report, main
from derivations._cautions import simulate_quietly
from derivations.driven_atom import Delta, Gamma, Omega, bloch_inversion, model
from keldyshtwa import sz

COLOURS = {"star": "#1f6fb4", "ordinary": "#e8710a"}


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=100_000, paper=400_000)
    comparison = kt.compare_products(model)
    report.show("the two routes", comparison)
    sdes = {"star": comparison.star.sde, "ordinary": comparison.ordinary.sde}
    times = np.linspace(0, 5, 201)

    def run(rabi: float, detuning: float) -> tuple[dict[str, kt.Result], np.ndarray]:
        options = {"params": {Omega: rabi, Delta: detuning, Gamma: 1}, "trajectories": trajectories}
        results = {
            product: simulate_quietly(sde, kt.states.down(), times, {"z": sz()}, **options)
            for product, sde in sdes.items()
        }
        exact, star = bloch_inversion(rabi, detuning, times), results["star"]
        # The floor is for the undriven atom, where every trajectory has z = −1 up to rounding.
        errors = np.abs(star.mean["z"] - exact) / np.maximum(star.stderr["z"], 1e-9)
        report.check(f"Ω = {rabi}, Δ = {detuning}: star, in standard errors", errors.max(), below=4)
        report.require("the star route does not warn", not star.cautions)
        report.show("the ordinary route warns", bool(results["ordinary"].cautions))
        return results, exact

    cases = {}
    for rabi, detuning, expected in [(10, 10, 0.10), (2, 1, 0.05)]:
        results, exact = cases[rabi] = run(rabi, detuning)
        star, ordinary = (np.abs(results[product].mean["z"] - exact).max() for product in sdes)
        report.show("star, largest error", star)
        bounds = {"above": expected - 0.015, "below": expected + 0.015}
        report.check("ordinary, largest error", ordinary, **bounds)
    results, _ = cases[0] = run(0, 0)
    settled, margin = 1 - np.sqrt(3) / np.tanh(np.sqrt(3)), 4 * results["ordinary"].stderr["z"][-1]
    final = results["ordinary"].mean["z"][-1]
    report.check("ordinary, final ⟨σz⟩", final, above=settled - margin, below=settled + margin)
    report.require("that error comes with a warning", bool(results["ordinary"].cautions))
    report.save(draw(times, cases[10], cases[0]))


def draw(times: np.ndarray, driven: tuple, undriven: tuple) -> plt.Figure:
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.5), width_ratios=[3, 2], sharey=True, layout="constrained"
    )
    titles = [r"Driven atom, $\Omega = \Delta = 10\,\Gamma$", "Atom left in its ground state"]
    for ax, title, (results, exact) in zip(axes, titles, [driven, undriven], strict=True):
        for product in ("star", "ordinary"):
            style = {"color": COLOURS[product], "linewidth": 2.4 if product == "star" else 1.6}
            ax.plot(times, results[product].mean["z"], label=f"{product} product", **style)
        ax.plot(times, exact, "k", linewidth=1, dashes=(3, 3), label="exact")
        ax.set(title=title, xlabel=r"$\Gamma t$", xlim=(0, times[-1]))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel(r"$\langle\sigma_z\rangle$")
    axes[1].legend(frameon=False, loc="upper right")
    axes[1].text(
        4.9, -0.82, r"$1 - \sqrt{3}\,\coth\sqrt{3}$", ha="right", color=COLOURS["ordinary"]
    )
    return figure


if __name__ == "__main__":
    main(reproduce)
