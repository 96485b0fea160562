"""What 1000 realisations of random fields cost, against a clean run of as many trajectories."""

from statistics import median

import numpy as np

from . import measure
from .report import seconds

NOTE = """\
The clean run has one draw as its fields. Both run at their default steps, and take turns. The ratio
is the median of five rounds."""
COLUMNS = ["model", "spins", "trajectories", "clean", "with disorder", "ratio"]
CASES = [("xxz", 100, 10_000), ("ising", 100, 10_000), ("xxz", 1000, 1000), ("ising", 1000, 4000)]
REALISATIONS, LIMIT, TIMES = 1000, 3, np.linspace(0, 10, 21)


def solvers(name, spins, trajectories):
    import sympy as sp

    import keldyshtwa as kt
    from keldyshtwa import sminus, sx, sy, sz

    from .problems import N, i

    after, h = (i + 1) % N, sp.IndexedBase("h", real=True)
    hopping = (sx(i) * sx(after) + sy(i) * sy(after)) / 4
    local, jumps = {"xxz": (hopping, []), "ising": (sx(i), [sminus(i) / 2])}[name]
    model = kt.Model(H=kt.Sum(local + sz(i) * sz(after) / 4 + h[i] * sz(i) / 2, i), jumps=jumps)
    request = model, kt.states.bloch([1, 0, 0]), TIMES, {"x": kt.Sum(sx(i), i) / N}
    options = {"trajectories": trajectories, "progress": False}

    def draw(rng):
        return {h: rng.uniform(-1, 1, spins)}

    def clean():
        return kt.simulate(*request, params={N: spins} | draw(np.random.default_rng(0)), **options)

    def disordered():
        drawn = {"disorder": draw, "realisations": REALISATIONS}
        return kt.simulate(*request, params={N: spins}, **drawn, **options)

    return clean, disordered


def _compare(*case):
    both = solvers(*case)
    clean, disordered = (each().mean["x"] for each in both)
    rounds = np.array([[measure.timed(each)[1] for each in both] for _ in range(5)])
    ratio = median(rounds[:, 1] / rounds[:, 0])
    return *np.median(rounds, axis=0), ratio, np.abs(clean - disordered).max()


def run(report, cases=CASES):
    report.table(f"{REALISATIONS} realisations of disorder", NOTE, COLUMNS)
    for case in cases:
        *times, ratio, gap = measure.in_fresh_process(_compare, *case)
        # One draw for many spins is near the average over draws.
        report.verify(f"disorder, {case}", gap < 2 / case[1] ** 0.5, f"{gap:.2g}")
        ratio = report.target(f"disorder, {case}", ratio <= LIMIT, f"{ratio:.1f}")
        report.row(*case, *map(seconds, times), ratio)
