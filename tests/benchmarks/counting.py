"""The tables on counting in docs/statistics.md: `python -m tests.benchmarks.counting`."""

import warnings

import numpy as np
import sympy as sp
from scipy.stats import binom

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from keldyshtwa.numerics.inputs.doubts import carriers
from keldyshtwa.numerics.inputs.estimators import estimate
from keldyshtwa.numerics.lowering.generating import of_sites, quantities
from keldyshtwa.numerics.results.moments import Moments

RUNS, SIZE = 200, 1000
N = sp.Symbol("N")
i, j = kt.indices("i j", N)
X, DOWN, UP = kt.Sum(sx(i), i), kt.states.down(), kt.states.up()
DRIVEN = kt.Model(H=X, jumps=[sminus(i)])
RING = kt.Model(H=X + kt.Sum(sz(i) * sz((i + 1) % N), i) / 2)
DICKE = kt.Model(jumps=[kt.Sum(sminus(i), i) / sp.sqrt(N)])
TWISTING = kt.Model(H=X**2 / N)
# The model, the options of its derivation, the start, the time, and whether spins are independent.
CASES = [
    (kt.Model(H=X), {}, DOWN, 0.6, True),
    (DRIVEN, {}, DOWN, 1.5, True),
    (DRIVEN, {"rules": "matched"}, DOWN, 1.5, True),
    (RING, {}, DOWN, 1.0, False),
    (DICKE, {}, UP, 2.5, False),
    (TWISTING, {}, DOWN, 1.5, False),
]


def coverage(count, model, options, state, time, independent):
    """From the projectors of single spins, so that it also runs past the limit."""
    run = state, [0, time], {"n": (1 + sz(i)) / 2}
    sampling = {"trajectories": RUNS * SIZE, "keep": True, "progress": False}
    result = kt.simulate(kt.derive(model, **options), *run, params={N: count}, **sampling)
    samples = quantities(of_sites(result.samples["n"][1].T, np), np)
    moments = Moments.of(samples.reshape(-1, RUNS, SIZE), np.ones(SIZE, bool), np)
    value, error = estimate("counting", moments.mean, moments.covariance)
    truth = value.mean(axis=0)
    if independent:
        chance = kt.exact(model, *run, params={N: 1}).mean["n"][1, 0]
        truth = binom.pmf(np.arange(count + 1), count, chance)
    covered = np.abs(value - truth) < 2 * error
    warned = carriers(moments.mean, moments.covariance) < 10
    return covered.mean(axis=0).min(), warned.mean(), covered[~warned].mean()


def against_exact(model, state, time, count):
    run = model, state, [0, time], {"p": kt.observables.counting(i)}
    exact = kt.exact(*run, params={N: count}).mean["p"][1]
    found = kt.simulate(*run, params={N: count}, trajectories=100_000, progress=False).mean["p"][1]
    k = np.arange(count + 1)
    return np.abs(found - exact).sum() / 2, *(p @ k**2 - (p @ k) ** 2 for p in (exact, found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for count in (4, 8, 12, 16, 20, 30):
        columns = 100 * np.array([coverage(count, *case) for case in CASES]).T
        print(count, *(f"{each.min():.0f}–{each.max():.0f} %" for each in columns), sep=" | ")
    for case in ((RING, DOWN, 1, 10), (DICKE, UP, 2.5, 8), (TWISTING, DOWN, 0.5, 10)):
        print(*(f"{each:.2f}" for each in against_exact(*case)), sep=" | ")
