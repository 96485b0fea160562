"""The error of each method on a fixed set of models: the table of the manual's page on validity.

An error is the largest difference from the exact curve. The criteria are what first prototypes of
the methods reached: no ring is worse than there by 0.015, and matched squeezing is within 8 % of
exact, or 4 % for 40 spins.
"""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from derivations._cautions import simulate_quietly
from derivations.limits import (
    ALONG_X,
    XY,
    Gamma,
    J,
    N,
    dipolar,
    full_solution,
    i,
    symmetric_solution,
    wineland,
)
from keldyshtwa import sminus, sx, sy, sz
from keldyshtwa.observables import squeezing

METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "matched": {"rules": "matched"},
    "clusters of 2": {"clusters": 2},
    "clusters of 4": {"clusters": 4},
}
AFTER, BOND = (i + 1) % N, sp.IndexedBase("b", real=True)


class Ring(NamedTuple):
    """`reached` are the errors of the prototypes, by method."""

    model: kt.Model
    state: kt.states.State
    end: float
    observable: kt.Operator
    params: dict
    reached: tuple[float | None, ...]


def rings() -> dict[str, Ring]:
    xx, yy, zz = (pauli(i) * pauli(AFTER) for pauli in (sx, sy, sz))
    xxz = kt.Model(H=kt.Sum(BOND[i] * (xx + yy + zz / 2), i) / 4)
    neel = kt.states.bloch([[0, 0, (-1) ** k] for k in range(12)])
    staggered, Z = sum((-1) ** k * sz(k) for k in range(12)) / 12, kt.Sum(sz(i), i) / N
    ising = kt.Model(H=kt.Sum(sx(i) + zz / 2, i), jumps=[sminus(i)])
    xyz = kt.Model(H=kt.Sum(0.45 * xx + 0.6 * yy + 0.5 * zz, i), jumps=[0.7 * sminus(i)])
    K = kt.spin("K", S=1)
    H = kt.Sum(K.x(i) + K.z(i) ** 2 / 2 + 0.3 * K.z(i) * K.z(AFTER), i)
    ones, down = kt.Model(H=H, jumps=[K.minus(i) / 2]), kt.states.down()
    dimers, even = ({N: 12, BOND: [1, weak] * 6} for weak in (0.2, 1))
    return {
        "XXZ dimers": Ring(xxz, neel, 10, staggered, dimers, (None, None, 0.07, 0.03)),
        "XXZ": Ring(xxz, neel, 4, staggered, even, (0.21, 0.21, 0.13, 0.06)),
        "Ising": Ring(ising, down, 4, Z, {N: 8}, (0.055, 0.037, 0.021, 0.023)),
        "XYZ": Ring(xyz, ALONG_X, 4, Z, {N: 8}, (0.009, 0.013, 0.04, 0.025)),
        "spin 1": Ring(ones, down, 4, kt.Sum(K.z(i), i) / N, {N: 4}, (None, 0.005, None)),
    }


def on_ring(report: Report, name: str, ring: Ring, methods: int, trajectories: int) -> None:
    request = ring.state, np.linspace(0, ring.end, 41), {"curve": ring.observable}
    exact = kt.exact(ring.model, *request, params=ring.params).mean["curve"]
    for (method, options), reached in zip([*METHODS.items()][:methods], ring.reached, strict=False):
        derivation = kt.derive(ring.model, **options)
        result = simulate_quietly(
            derivation, *request, params=ring.params, trajectories=trajectories
        )
        label = f"{name}, {method} (standard error {result.stderr['curve'].max():.3f})"
        error = np.abs(result.mean["curve"] - exact).max()
        if reached is None:
            report.show(label, error)
        else:
            report.check(label, error, below=reached + 0.015)


def squeezed(
    report: Report, many: bool, rate: float, time: float, methods: int, count: int
) -> None:
    bonds = 0.1 * (1 - np.eye(40)) if many else dipolar((3, 3))
    exact = wineland(len(bonds), (symmetric_solution if many else full_solution)(bonds, rate, time))
    model = kt.Model(H=XY, jumps=[sp.sqrt(Gamma) * sminus(i)] if rate else [])
    params = {N: len(bonds), J: bonds} | ({Gamma: rate} if rate else {})
    for method, options in [*METHODS.items()][:methods]:
        request = kt.derive(model, **options), ALONG_X, [0, time], {"xi": squeezing(i)}
        result = simulate_quietly(*request, params=params, trajectories=count)
        label = f"ξ² of {len(bonds)} spins, Γ = {rate}, {method}, relative to {exact:.3f}"
        error, limit = result.mean["xi"][-1] / exact - 1, 0.04 if many else 0.08
        if method == "matched":
            report.check(label, error, above=-limit, below=limit)
        else:
            report.show(label, f"{error:.3f} ± {result.stderr['xi'][-1] / exact:.3f}")


def large_spins(report: Report, lengths: tuple[float, ...], trajectories: int) -> None:
    """The peak of the Dicke burst, and the least ξ² of one-axis twisting."""
    S = sp.Symbol("S", positive=True)
    L = kt.spin("L", S=S)
    burst, twisting = kt.Model(jumps=[L.minus()]), kt.Model(H=L.z() ** 2)
    for length in lengths:
        requests = {
            "burst": (burst, kt.states.up(L), np.linspace(0, 6 / length, 41), L.plus() * L.minus()),
            "twisting": (
                twisting,
                ALONG_X,
                np.linspace(0, 0.8 / length ** (2 / 3), 41),
                squeezing(L),
            ),
        }
        for name, (*request, observable) in requests.items():
            common = *request, {"curve": observable}
            exact = kt.exact(*common, params={S: length}).mean["curve"]
            result = simulate_quietly(*common, params={S: length}, trajectories=trajectories)
            found, k = result.mean["curve"], exact.argmin()
            if name == "burst":
                error, unit, limit = np.abs(found - exact).max() / exact.max(), "of the peak", 0.01
            else:
                error, unit, limit = 10 * np.log10(found[k] / exact[k]), "in dB", 0.3
            if length >= 50:
                report.check(f"{name} at S = {length}, {unit}", error, above=-limit, below=limit)
            else:
                report.show(f"{name} at S = {length}, {unit}", error)


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=20_000, paper=100_000)
    names = report.size("rings", quick=("Ising", "spin 1"), paper=tuple(rings()))
    methods = report.size("methods", quick=2, paper=4)
    for name in names:
        on_ring(report, name, rings()[name], methods, trajectories // (2 if methods > 2 else 1))
    points = [(True, 0, 1.8), (True, 0.1, 1.2), (True, 0.3, 0.8)]
    points += [(False, 0, 0.8), (False, 0.1, 0.7), (False, 0.3, 0.5)]
    for point in report.size("squeezing", quick=points[2:4], paper=points):
        squeezed(report, *point, min(methods, 3), trajectories)
    large_spins(report, report.size("S", quick=(5,), paper=(2, 10, 50)), 4 * trajectories)


if __name__ == "__main__":
    main(reproduce)
