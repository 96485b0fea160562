"""Driven atoms on a waveguide: a ridge of intensity, g⁽²⁾(0), and a crescent of light.

As in the paper's text, 1000 atoms along 45 wavelengths are driven from the side, so all with one
phase, and each also decays into free space at Γ = 1. The paper gives no positions and its text no
parameters. Here the atoms lie at random and start in the ground state. The forward field is shown

    A  off the ridge, where it is Gaussian;
    B  on the ridge, where it is a crescent;
    C  as at B with evenly spaced atoms, where it is a ring;
    D  for atoms whole wavelengths apart and no free-space decay, which is the driven Dicke model.
       That has a crescent too, and an exact steady state, but no Gaussian light at strong drive.

`Shape` says what counts as a crescent. The histograms are of the Weyl symbol of the field, so
their widths depend on the gauge. A cross in the maps marks a run that warns that what the
collective rules drop is comparable to the signal. None of A to D may warn.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from matplotlib.colors import PowerNorm
from scipy.linalg import solve_triangular

import keldyshtwa as kt
from derivations import Report, main
from derivations._cautions import simulate_quietly
from keldyshtwa import sminus, splus

N, Omega, Gamma_1D = sp.symbols("N Omega Gamma_1D", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
c, d = sp.IndexedBase("c"), sp.IndexedBase("d")
E, S = kt.Sum(c[i] * sminus(i), i), kt.Sum(d[i] * sminus(i), i)
H = -Omega * (S + S.dag()) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
model = kt.Model(H=H, jumps=[sminus(i), kt.Channel(sminus(i), rate=G[i, j])])

# Whole wavelengths apart, J = 0, Γ_mn = Γ_1D and c_n = 1.
total = kt.Sum(sminus(i), i)
dicke = kt.Model(H=-Omega * (total + total.dag()), jumps=[sp.sqrt(Gamma_1D) * total])

ATOMS, LENGTH = 1000, 45
FEW = 32  # Trajectories. One number throughout the quick size saves compilations.
TIMES = np.linspace(0, 24, 97)
STEADY = slice(49, None)
POINTS = {"A": (4, 4), "B": (50, 1.6)}  # NΓ_1D and Ω.


@dataclass(frozen=True)
class Shape:
    """Three numbers that describe complex samples, whatever their scale and overall phase.

    Attributes:
        bend: the correlation of −u with v², for u along the mean and v across it. It is zero
            for every Gaussian and for a ring, and positive if both tips curve back.
        centre: the share within half the rms radius of the origin; 0.22 for thermal light.
        alignment: the length of the mean of E/|E|; 0 for a ring and 1 for a distant spot.
    """

    bend: float
    centre: float
    alignment: float

    @classmethod
    def of(cls, field: np.ndarray) -> "Shape":
        turned = field.ravel() * np.exp(-1j * np.angle(field.mean()))
        radius = np.abs(turned)
        bend = -np.corrcoef(turned.real, turned.imag**2)[0, 1]
        centre = np.mean(radius**2 < np.mean(radius**2) / 4)
        return cls(bend, centre, abs(np.mean(turned / radius)))

    @property
    def is_crescent(self) -> bool:
        return self.bend > 0.2 and self.centre < 0.13 and 0.4 < self.alignment < 0.8

    @property
    def is_ring(self) -> bool:
        return self.centre < 0.13 and self.alignment < 0.3

    def __str__(self) -> str:
        return f"bend {self.bend:.2f}, centre {self.centre:.2f}, alignment {self.alignment:.2f}"


class Light:
    """A run from the ground state, averaged over its second half.

    Errors are over trajectories, which are independent.
    """

    def __init__(
        self, sde: kt.SDE, field: kt.Operator, times: np.ndarray, params: dict, trajectories: int
    ) -> None:
        wanted = {"E": field, "I": field.dag() * field, "II": field.dag() ** 2 * field**2}
        options = {"params": params, "trajectories": trajectories, "keep": True}
        result = simulate_quietly(sde, kt.states.down(), times, wanted, **options)
        samples = {name: values[STEADY] for name, values in result.samples.items()}
        first, second = samples["I"].mean(axis=0), samples["II"].mean(axis=0)
        intensity, root = first.mean(), np.sqrt(trajectories)
        self.intensity, self.intensity_error = intensity, first.std() / root
        self.g2 = second.mean() / intensity**2
        self.g2_error = np.std(second / intensity**2 - 2 * self.g2 * first / intensity) / root
        early, late = (half.mean(axis=0) for half in np.split(samples["I"], 2))
        self.drift_in_errors = abs(np.mean(late - early)) / np.std(late - early) * root
        self.field, self.history = samples["E"] / np.sqrt(params[N]), result.mean["I"]
        self.warned = bool(result.cautions)

    @property
    def shape(self) -> Shape:
        return Shape.of(self.field)

    def errors_from(self, intensity: float, g2: float) -> float:
        """The larger of the two deviations, in standard errors."""
        first = abs(self.intensity - intensity) / self.intensity_error
        return np.maximum(first, abs(self.g2 - g2) / self.g2_error)

    def __str__(self) -> str:
        return f"g⁽²⁾(0) = {self.g2:.3f} ± {self.g2_error:.3f}, {self.shape}"


def cloud(seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).uniform(0, LENGTH, ATOMS))


def forward_light(
    sde: kt.SDE, positions: np.ndarray, coupling: float, drive: complex, trajectories: int
) -> Light:
    """The field E = Σ c_n σ⁻_n with |c_n| = 1. `coupling` is NΓ_1D, and σ⁺ has the `drive`."""
    atoms = len(positions)
    rates, shifts = kt.couplings.waveguide(positions, gamma=coupling / atoms)
    params = {N: atoms, Omega: abs(drive), G: rates, J: shifts}
    params[c] = np.exp(-2j * np.pi * positions)
    params[d] = np.full(atoms, np.exp(-1j * np.angle(drive)))
    return Light(sde, E, TIMES, params, trajectories)


def uncoupled(atoms: int, drive: float) -> tuple[float, float]:
    """⟨E†E⟩ and g⁽²⁾(0) of independent atoms, each with ⟨σ⁺σ⁻⟩ = p and |⟨σ⁻⟩|² = q."""
    p = 4 * drive**2 / (1 + 8 * drive**2)
    q, n = p * (1 - 2 * p), atoms
    intensity = n * p + n * (n - 1) * q
    pairs = n * (n - 1) * (2 * p**2 + 4 * (n - 2) * p * q + (n - 2) * (n - 3) * q**2)
    return intensity, pairs / intensity**2


def driven_dicke(atoms: int, coupling: float, drive: float) -> tuple[float, float]:
    """⟨E†E⟩ and g⁽²⁾(0) in the exact steady state, ρ ∝ XX† with X = (S⁻ − 2iΩ/Γ_1D)⁻¹."""
    k, one = np.arange(1.0, atoms + 1), np.eye(atoms + 1)
    lower = np.diag(np.sqrt(k * (atoms - k + 1)), 1)
    X = solve_triangular(lower - 2j * drive * atoms / coupling * one, one)
    norm, first, second = (np.linalg.norm(Y) ** 2 for Y in (X, lower @ X, lower @ lower @ X))
    return first / norm, second * norm / first**2


def check_cloud(report: Report, sde: kt.SDE) -> dict[str, Light]:
    """The points A to C."""
    many = report.size("trajectories at A to C, each read at 48 times", quick=FEW, paper=160)
    seeds = report.size("seeds of other clouds", quick=[], paper=[1, 2, 3])

    drive = np.sqrt(ATOMS / 8)  # Where about half of the light is coherent.
    free = forward_light(sde, np.arange(float(ATOMS)), 1e-6, drive, many)
    errors = free.errors_from(*uncoupled(ATOMS, drive))
    report.check("uncoupled I and g⁽²⁾(0), in standard errors", errors, below=4)

    A, B = (forward_light(sde, cloud(0), *point, many) for point in POINTS.values())
    C = forward_light(sde, np.linspace(0, LENGTH, ATOMS), *POINTS["B"], many)
    report.show("A", A)
    report.check("g⁽²⁾(0) at A", A.g2, above=1.85, below=2.15)
    report.check("bend at A, in size", abs(A.shape.bend), below=0.1)
    report.require(f"B is a crescent: {B}", B.shape.is_crescent)
    report.check("g⁽²⁾(0) at B", B.g2, above=1, below=1.4)
    report.check("burst at B over the steady intensity", B.history.max() / B.intensity, above=3)
    report.check("drift of the intensity at B, in standard errors", B.drift_in_errors, below=4)
    report.require(f"C is a ring: {C}", C.shape.is_ring)

    coupling, drive = POINTS["B"]
    turned = forward_light(sde, cloud(0), coupling, 1j * drive, FEW)
    angle = np.angle(turned.field.mean() / B.field.mean(), deg=True)
    report.check("degrees that B turns when the drive turns by 90", angle, above=65, below=115)
    for seed in seeds:
        other = forward_light(sde, cloud(seed), coupling, drive, FEW)
        verdict = "a crescent" if other.shape.is_crescent else "no crescent"
        angle = np.angle(other.field.mean() / B.field.mean(), deg=True)
        report.show(f"cloud {seed}", f"{verdict}, {angle:.0f}° from B, {other}")
    return {"A": A, "B": B, "C": C}


def check_whole_wavelengths(report: Report) -> Light:
    """The point D, at 1.4 times the threshold Ω = NΓ_1D/4. It settles within a few 1/Γ_1D."""
    atoms, coupling, drive = report.size("atoms at D", quick=64, paper=400), 20, 7
    params = {N: atoms, Omega: drive, Gamma_1D: coupling / atoms}
    times = np.linspace(0, 5 * atoms / coupling, len(TIMES))
    D = Light(kt.derive(dicke).sde, total, times, params, 64)
    intensity, g2 = driven_dicke(atoms, coupling, drive)
    report.require(f"D is a crescent: {D}", D.shape.is_crescent)
    report.show("exact g⁽²⁾(0) at D", g2)
    report.check("I and g⁽²⁾(0) at D, in standard errors", D.errors_from(intensity, g2), below=4)
    strong = driven_dicke(atoms, coupling, 100 * drive)
    text = f"{strong[0] / intensity:.2f} of the intensity, g⁽²⁾(0) = {strong[1]:.2f}"
    report.show("exact, at 100 times the drive", text)
    return D


def check_and_draw_maps(report: Report, sde: kt.SDE, axes: np.ndarray) -> None:
    x = report.size("log₂ NΓ_1D", quick=np.array([2, 4.5, 6]), paper=np.arange(2, 6.1, 0.5))
    y = report.size("log₂ Ω", quick=np.array([-1, 0, 2]), paper=np.arange(-1, 2.1, 0.5))
    whole = report.size("the whole map, and not only two cuts", quick=False, paper=True)
    row, column = list(y).index(0), list(x).index(4.5)
    flux, g2, warned = np.full((3, len(y), len(x)), np.nan)
    for m, n in np.ndindex(flux.shape):
        if whole or m == row or n == column:
            light = forward_light(sde, cloud(0), 2.0 ** x[n], 2.0 ** y[m], FEW)
            # Half of Γ_1D goes forward. Where the light is lost in the noise, g⁽²⁾ is left blank.
            flux[m, n] = light.intensity * 2.0 ** x[n] / ATOMS / 2
            g2[m, n] = light.g2 if light.g2_error < 0.25 else np.nan
            warned[m, n] = light.warned
    warned = np.nonzero(warned == 1)
    report.show("points on the map that warn", len(warned[0]))

    for name, cut in {"coupling": flux[row], "drive": flux[:, column]}.items():
        label = f"intensity at the ends of a cut in the {name}, over its peak"
        report.check(label, cut[[0, -1]].max() / cut.max(), below=0.5)
    report.check("g⁽²⁾(0) where the two cuts cross", g2[row, column], below=1.4)

    maps = [
        (flux, r"forward intensity $/\,\Gamma$", {"cmap": "inferno", "vmin": 0}),
        (g2, r"$g^{(2)}(0)$", {"cmap": "viridis", "vmin": 0.9, "vmax": 2.1}),
    ]
    for ax, (values, label, style) in zip(axes, maps, strict=True):
        ax.figure.colorbar(ax.pcolormesh(x, y, values, **style), ax=ax, label=label)
        ax.plot(x[warned[1]], y[warned[0]], "x", color="0.6")
        ax.set_xticks(x[::2], [f"{2.0**value:g}" for value in x[::2]])
        ax.set_yticks(y[::2], [f"{2.0**value:g}" for value in y[::2]])
        ax.set(xlabel=r"$N\Gamma_\mathrm{1D}/\Gamma$", ylabel=r"$\Omega/\Gamma$")
        for name, point in POINTS.items():
            box = {"boxstyle": "circle", "facecolor": "white"}
            ax.text(*np.log2(point), name, ha="center", va="center", size=8, bbox=box)


def reproduce(report: Report) -> None:
    sde = kt.derive(model).sde
    figure = plt.figure(figsize=(13, 6.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1.3, 1])
    *maps, burst = top.subplots(1, 3)
    check_and_draw_maps(report, sde, maps)
    lights = check_cloud(report, sde) | {"D": check_whole_wavelengths(report)}
    report.require("none of A to D warns", not any(light.warned for light in lights.values()))

    for name in POINTS:
        burst.plot(TIMES, lights[name].history / ATOMS, label=name)
    burst.set(xlabel=r"$\Gamma t$", ylabel=r"$\langle E^\dagger E\rangle/N$")
    burst.legend()
    titles = ["off the ridge", "on the ridge", "as B, evenly spaced", "driven Dicke model"]
    for ax, (name, light), title in zip(bottom.subplots(1, 4), lights.items(), titles, strict=True):
        # The tips of D are too faint for a linear scale.
        kt.plot.field(light.field, ax=ax, norm=PowerNorm(0.5 if name == "D" else 1))
        ax.set(xlabel=r"Re $E/\sqrt{N}$", ylabel=r"Im $E/\sqrt{N}$")
        ax.set_title(f"{name}: {title}\n$g^{{(2)}}(0) = {light.g2:.2f}$", size=10)
    top.suptitle(f"{ATOMS} atoms at random on a waveguide, driven from the side")
    report.save(figure)


if __name__ == "__main__":
    main(reproduce)
