"""How large the errors of the TWA are where it is not to be trusted.

These are the figures of the manual's page on validity. The exact sides are QuTiP's for the
squeezing, and `kt.exact` otherwise. The criteria: closed models squeeze to within 6 % of exact;
a run warns for decaying ones; and the array warns wherever its population is a quarter off.
"""

from collections.abc import Callable

import numpy as np
import qutip
import scipy.linalg
import sympy as sp
from qutip.piqs import piqs

import keldyshtwa as kt
from derivations import Report, main
from derivations._cautions import simulate_quietly
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.observables import squeezing, variance

N, Gamma, Omega = sp.symbols("N Gamma Omega", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
X, Y, Z = (kt.Sum(pauli(i), i) for pauli in (sx, sy, sz))
XY = kt.Sum(J[i, j] * (sx(i) * sx(j) + sy(i) * sy(j)), i, j, distinct=True) / 8
ALONG_X = kt.states.bloch([1, 0, 0])


def moments(*spin) -> list:
    return [*spin, *((first * second + second * first) / 2 for first in spin for second in spin)]


def wineland(spins: int, means: list[float]) -> float:
    """ξ² from the means of `moments`."""
    spin, second = np.array(means[:3]), np.reshape(means[3:], (3, 3))
    across = scipy.linalg.null_space([spin])
    return spins * np.linalg.eigvalsh(across.T @ second @ across)[0] / (spin @ spin)


def symmetric_solution(bonds: np.ndarray, rate: float, time: float) -> list[float]:
    """For equal bonds, in the basis of Dicke states."""
    spins = len(bonds)
    x, y, z = piqs.jspin(spins)
    system = piqs.Dicke(spins, hamiltonian=bonds[0, 1] / 2 * (x * x + y * y), emission=rate)
    start = piqs.css(spins, x=np.pi / 2, y=0, coordinates="polar")
    solved = qutip.mesolve(system.liouvillian(), start, [0, time], e_ops=moments(x, y, z))
    return [np.real(curve[-1]) for curve in solved.expect]


def full_solution(bonds: np.ndarray, rate: float, time: float) -> list[float]:
    spins = len(bonds)
    x, y, z, lower = (
        [qutip.expand_operator(each, [2] * spins, k).to("csr") for k in range(spins)]
        for each in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam())
    )
    H = sum(bonds[m, n] / 8 * (x[m] * x[n] + y[m] * y[n]) for m, n in np.argwhere(bonds))
    start = qutip.tensor([qutip.Qobj([1, 1]).unit()] * spins)
    jumps = [rate**0.5 * each for each in lower if rate]
    solved = qutip.mesolve(H, start, [0, time], jumps, e_ops=moments(sum(x), sum(y), sum(z)))
    return [np.real(curve[-1]) for curve in solved.expect]


def dipolar(shape: tuple[int, int]) -> np.ndarray:
    places = np.indices(shape).reshape(2, -1).T
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    return np.where(distances > 0, distances, np.inf) ** -3


def squeezed(
    report: Report, label: str, bonds: np.ndarray, solve: Callable, points: dict, trajectories: int
) -> None:
    model = kt.Model(H=XY, jumps=[sp.sqrt(Gamma) * sminus(i)])
    symbols = {str(k): each for k, each in enumerate(moments(X, Y, Z))}
    for rate, time in points.items():
        options = {"params": {N: len(bonds), J: bonds, Gamma: rate}, "trajectories": trajectories}
        wanted = symbols | {"xi": squeezing(i)}
        result = simulate_quietly(model, ALONG_X, [0, time], wanted, **options)
        exact, plain = wineland(len(bonds), solve(bonds, rate, time)), result.mean["xi"][-1]
        symbol = wineland(len(bonds), [result.mean[name][-1] for name in symbols])
        report.show(
            f"ξ² of {label}, Γ = {rate}, t = {time}",
            f"exact {exact:.3f}, plain {plain:.3f} ± {result.stderr['xi'][-1]:.3f}, "
            f"symbol {symbol:.3f}",
        )
        report.require(
            "it warns if and only if the spins decay", bool(result.cautions) == (rate > 0)
        )
        if not rate:
            report.check("relative error", abs(plain / exact - 1), below=0.06)


def dark_array(report: Report, trajectories: int) -> None:
    positions = 0.3 * np.indices((2, 2)).reshape(2, -1).T
    rates, shifts = kt.couplings.free_space(positions, polarization=(1, 1j, 0))
    exchange = kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
    model = kt.Model(H=Omega / 2 * X + exchange, jumps=[kt.Channel(sminus(i), rate=G[i, j])])
    cases = [(kt.states.down(), drive) for drive in (0, 0.1, 0.5, 1, 3)] + [(kt.states.up(), 0)]
    for state, drive in cases:
        request = model, state, np.linspace(0, 10, 11), {"n": (1 + Z / N) / 2}
        params = {N: 4, G: rates, J: shifts, Omega: drive}
        result = simulate_quietly(*request, params=params, trajectories=trajectories)
        share, exact = result.mean["n"][-1], kt.exact(*request, params=params).mean["n"][-1]
        report.show(
            f"excited share of the array from {state}, Ω = {drive}",
            f"exact {exact:.4f}, TWA {share:.4f} ± {result.stderr['n'][-1]:.4f}, "
            f"{'warns' if result.cautions else 'no warning'}",
        )
        report.require("it is right or warns", bool(result.cautions) or share < 1.25 * exact)


def few_partners(report: Report, trajectories: int) -> None:
    """Errors of the truncation of H. Only the variance of H comes with a warning."""
    a, times = kt.boson("a"), np.linspace(0, 4, 21)
    bond = (sx(i) * sx((i + 1) % N) + sy(i) * sy((i + 1) % N) + sz(i) * sz((i + 1) % N) / 2) / 4
    ring = kt.Model(H=kt.Sum(bond, i))
    neel = kt.states.bloch([[0, 0, (-1) ** k] for k in range(8)])
    ising = kt.Model(H=X + kt.Sum(sz(i) * sz((i + 1) % N), i) / 2, jumps=[sminus(i)])
    lower = kt.Sum(sminus(i), i)
    cavity = kt.Model(H=a.dag() * lower + a * lower.dag(), jumps=[2 * a])
    spreads = {
        "Var Z": variance(Z),
        "Var Z of half the ring": variance(sum(map(sz, range(4)))),
        "Var H": variance(ring.H),
    }
    cases = {
        "XXZ ring of 8 from Néel": (ring, neel, 8, {"σz": sz(0)}),
        "XXZ ring of 8 from +x": (ring, ALONG_X, 8, spreads),
        "decaying Ising ring of 6": (ising, kt.states.down(), 6, {"σz": Z / N}),
        "dark pair in a cavity": (cavity, kt.states.down() * kt.states.vacuum(), 2, {"σz": Z / N}),
    }
    for label, (model, state, spins, wanted) in cases.items():
        request, cutoff = (model, state, times, wanted), 4 if model is cavity else None
        result = simulate_quietly(*request, params={N: spins}, trajectories=trajectories)
        exact = kt.exact(*request, params={N: spins}, cutoff=cutoff)
        for name, mean in result.mean.items():
            k, error = np.abs(mean - exact.mean[name]).argmax(), result.stderr[name]
            report.show(
                f"{label}, {name} where it is worst, t = {times[k]:.1f}",
                f"exact {exact.mean[name][k]:.3f}, TWA {mean[k]:.3f} ± {error[k]:.3f}",
            )
        for caution in result.cautions:
            report.show("it warns", caution)


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=20_000, paper=100_000)
    rates = report.size("Γ", quick=(0,), paper=(0, 0.1, 0.3))
    points = dict(zip(rates, (1.8, 1.2, 0.8), strict=False))
    bonds = 0.1 * (1 - np.eye(40))
    squeezed(report, "40 spins", bonds, symmetric_solution, points, trajectories)
    points = dict(zip(rates, (0.8, 0.7, 0.5), strict=False))
    squeezed(report, "a 3×3 lattice", dipolar((3, 3)), full_solution, points, trajectories)
    dark_array(report, trajectories)
    few_partners(report, trajectories)


if __name__ == "__main__":
    main(reproduce)
