"""Driven atoms on a waveguide: steady intensity, g⁽²⁾(0), and the distribution of the field.

H = −Ω(S⁺ + S⁻) + Σ J_mn σ⁺_m σ⁻_n, with free-space decay at Γ = 1. As in the paper's equations,
S⁻ = Σ c_n σ⁻_n carries the phases of the emitted field, so the drive runs along the guide. The
paper's text has a drive from the side, which is run at one point for comparison. It gives neither
positions nor axes: here the atoms lie at random over 45 wavelengths.

Criteria: g⁽²⁾(0) is 2 ± 0.15 at the weakest coupling and strongest drive; it is below 1.8 where
the emission is strongest; and that point is at an intermediate drive and is steady to 3 %.
Uncoupled atoms must match their closed form within four standard errors. The paper's crescent
is not reproduced: the bright field is a displaced spot. The histograms are of the Weyl symbol of
the field, so their widths depend on the gauge; the intensity and g⁽²⁾(0) do not.
A cross marks a point whose run warns that what the collective rules drop is comparable to the
signal. Neither of the two points above may have one.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from derivations._cautions import simulate_quietly
from keldyshtwa import sminus, splus

N, Omega = sp.symbols("N Omega", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
c, d = sp.IndexedBase("c"), sp.IndexedBase("d")
E, S = kt.Sum(c[i] * sminus(i), i), kt.Sum(d[i] * sminus(i), i)
H = -Omega * (S + S.dag()) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
model = kt.Model(H=H, jumps=[sminus(i), kt.Channel(sminus(i), rate=G[i, j])])
observables = {"E": E, "I": E.dag() * E, "II": E.dag() * E.dag() * E * E}

# From the mixed state, since the Rabi oscillation of the ground state would outlast the wait.
TIMES = np.r_[0, np.linspace(5, 8, 20)]


@dataclass(frozen=True)
class Light:
    """Time averages at one point. Errors are over trajectories, which are independent."""

    field: np.ndarray
    intensity: float
    intensity_error: float
    g2: float
    g2_error: float
    drift: float
    warned: bool


def steady_light(
    sde: kt.SDE, atoms: int, coupling: float, drive: float, trajectories: int, along: bool = True
) -> Light:
    """The forward field E = Σ c_n σ⁻_n with |c_n| = 1, where `coupling` is NΓ_1D."""
    positions = np.random.default_rng(0).uniform(0, 45, atoms)
    rates, shifts = kt.couplings.waveguide(positions, gamma=coupling / atoms)
    phases = np.exp(-2j * np.pi * positions)
    params = {N: atoms, Omega: drive, G: rates, J: shifts, c: phases}
    params[d] = phases if along else np.ones_like(phases)
    options = {"params": params, "trajectories": trajectories, "keep": True}
    result = simulate_quietly(sde, kt.states.mixed(), TIMES, observables, **options)
    samples, warned = result.samples, bool(result.cautions)
    first, second = samples["I"][1:].mean(axis=0), samples["II"][1:].mean(axis=0)
    intensity, root = first.mean(), np.sqrt(trajectories)
    g2 = second.mean() / intensity**2
    g2_error = np.std(second / intensity**2 - 2 * g2 * first / intensity) / root
    early, late = (half.mean() for half in np.split(samples["I"][1:], 2))
    drift = late / early - 1
    return Light(samples["E"][1:], intensity, first.std() / root, g2, g2_error, drift, warned)


def uncoupled(atoms: int, drive: float) -> tuple[float, float]:
    """⟨E†E⟩ and g⁽²⁾(0) of independent atoms, each with ⟨σ⁺σ⁻⟩ = p and |⟨σ⁻⟩|² = q."""
    p = 4 * drive**2 / (1 + 8 * drive**2)
    q, n = p * (1 - 2 * p), atoms
    intensity = n * p + n * (n - 1) * q
    pairs = n * (n - 1) * (2 * p**2 + 4 * (n - 2) * p * q + (n - 2) * (n - 3) * q**2)
    return intensity, pairs / intensity**2


def reproduce(report: Report) -> None:
    atoms = report.size("atoms", quick=100, paper=1000)
    couplings = report.size("NΓ_1D", quick=4.0 ** np.arange(-1, 4), paper=2.0 ** np.arange(-1, 8))
    drives = report.size("Ω", quick=2.0 ** np.arange(-1, 6), paper=2.0 ** np.arange(-1, 7))
    few = report.size("trajectories on the map, each read at 20 times", quick=128, paper=250)
    many = report.size("trajectories at single points", quick=1000, paper=1000)
    sde = kt.derive(model).sde

    drive = np.sqrt(atoms / 8)  # Where about half of the light is coherent.
    free, (intensity, g2) = steady_light(sde, atoms, 1e-6, drive, many), uncoupled(atoms, drive)
    deviations = [
        (free.intensity - intensity) / free.intensity_error,
        (free.g2 - g2) / free.g2_error,
    ]
    report.show("uncoupled g⁽²⁾(0)", f"{free.g2:.3f} ± {free.g2_error:.3f}, exact {g2:.3f}")
    report.check("uncoupled I and g⁽²⁾(0), in standard errors", np.abs(deviations).max(), below=4)

    grid = [[steady_light(sde, atoms, x, y, few) for x in couplings] for y in drives]
    # Half of Γ_1D goes forward. Where the light is lost in the noise, g⁽²⁾ is left blank.
    flux = np.array([[light.intensity for light in row] for row in grid]) * couplings / atoms / 2
    g2_map = [[light.g2 if light.g2_error < 0.25 else np.nan for light in row] for row in grid]
    warned = np.nonzero([[light.warned for light in row] for row in grid])
    report.show(
        "points where the run warns, crossed in the maps", f"{len(warned[0])} of {flux.size}"
    )
    row, column = np.unravel_index(flux.argmax(), flux.shape)
    points = {"A": (couplings[0], drives[-1]), "B": (couplings[column], drives[row])}
    lights = {name: steady_light(sde, atoms, *point, many) for name, point in points.items()}
    for name, (x, y) in points.items():
        report.show(name, f"NΓ_1D = {x:g}, Ω = {y:g}, g⁽²⁾ known to {lights[name].g2_error:.3f}")
    report.check("g⁽²⁾(0) at weak coupling (A)", lights["A"].g2, above=1.85, below=2.15)
    report.check("g⁽²⁾(0) at the strongest emission (B)", lights["B"].g2, below=1.8)
    report.check("Ω at B", drives[row], above=drives[0], below=drives[-1])
    report.check("relative drift of the intensity at B", abs(lights["B"].drift), below=0.03)
    report.require("neither A nor B warns", not any(light.warned for light in lights.values()))
    side = steady_light(sde, atoms, *points["B"], few, along=False)
    ratio = side.intensity / lights["B"].intensity
    text = f"{ratio:.3f} of the intensity, g⁽²⁾(0) = {side.g2:.2f} ± {side.g2_error:.2f}"
    report.show("B driven from the side", text + ", with a warning" * side.warned)

    figure, axes = plt.subplots(2, 2, figsize=(10, 7.6), layout="constrained")
    maps = [
        (flux, r"forward intensity $/\,\Gamma$", {"cmap": "inferno", "vmin": 0}),
        (g2_map, r"$g^{(2)}(0)$", {"cmap": "viridis", "vmin": 0.9, "vmax": 2.1}),
    ]
    for ax, (values, label, style) in zip(axes[0], maps, strict=True):
        x, y = np.log2(couplings), np.log2(drives)
        figure.colorbar(ax.pcolormesh(x, y, values, **style), ax=ax, label=label)
        ax.plot(x[warned[1]], y[warned[0]], "x", color="0.6")
        ax.set_xticks(x, [f"{value:g}" for value in couplings])
        ax.set_yticks(y, [f"{value:g}" for value in drives])
        ax.set(xlabel=r"$N\Gamma_\mathrm{1D}/\Gamma$", ylabel=r"$\Omega/\Gamma$")
        for name, point in points.items():
            box = {"boxstyle": "circle", "facecolor": "white"}
            ax.text(*np.log2(point), name, ha="center", va="center", bbox=box)
    for ax, (name, light) in zip(axes[1], lights.items(), strict=True):
        kt.plot.field(light.field / np.sqrt(atoms), ax=ax, bins=60)
        ax.set(xlabel=r"Re $E/\sqrt{N}$", ylabel=r"Im $E/\sqrt{N}$")
        ax.set_title(rf"{name}: $g^{{(2)}}(0) = {light.g2:.2f}$")
    figure.suptitle(f"{atoms} atoms on a waveguide")
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
