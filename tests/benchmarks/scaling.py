"""Ten times the spins or the trajectories costs at most 13 times the time."""

from functools import partial

import numpy as np

from . import closed_forms
from .curves import curves_of, error
from .measure import in_fresh_process, timed
from .report import seconds
from .workloads import BOND, COLLECTIVE, DEPHASING, RABI, SCALING_STEP, SCALING_TIMES

LIMIT = 13
SMALL_CALLS = 5
NOTE = f"""\
Warm calls at dt = {SCALING_STEP}, verified against closed forms: the coherence of an Ising ring,
and the mean-field equations, which the other models obey up to terms of order 1/N. The speed of a
shared machine drifts, so the two sizes take turns. Times and ratios are medians over the rounds."""
COLUMNS = ["model", "spins", "trajectories", "small", "large", f"ratio (≤ {LIMIT})", "error"]

MODELS = {
    "sparse": "sparse",
    "low rank": "low_rank",
    "waveguide": "bragg_waveguide",
    "Tavis–Cummings": "tavis_cummings",
}
# The model, its spins, its trajectories, and the rounds.
CASES = [
    *[(name, (1000, 10_000), (256, 256), 9) for name in MODELS],
    *[(name, (10_000, 100_000), (256, 256), 3) for name in MODELS],
    ("sparse", (100, 100), (2560, 25_600), 9),
]


def run(report):
    report.table("Scaling", NOTE, COLUMNS)
    for name, spins, trajectories, rounds in CASES:
        curves, times = in_fresh_process(_in_turns, MODELS[name], spins, trajectories, rounds)
        label = f"{name}, {_span(spins)} spins, {_span(trajectories)} trajectories"
        ratio = np.median(times[:, 1] / times[:, 0])
        report.row(
            name,
            _span(spins),
            _span(trajectories),
            *map(seconds, np.median(times, axis=0)),
            report.target(f"{label}, time ratio", ratio <= LIMIT, f"{ratio:.1f}"),
            report.error(label, max(error(each, expected(MODELS[name])) for each in curves)),
        )


def _span(sizes):
    return " → ".join(map(str, dict.fromkeys(sizes)))


def _in_turns(problem, spins, trajectories, rounds):
    from . import problems

    small, large = (
        partial(getattr(problems, problem)(sites), dt=SCALING_STEP, trajectories=count)
        for sites, count in zip(spins, trajectories, strict=True)
    )
    curves = curves_of(small()), curves_of(large())
    times = [
        (np.mean([timed(small)[1] for _ in range(SMALL_CALLS)]), timed(large)[1])
        for _ in range(rounds)
    ]
    return curves, np.array(times)


def expected(problem):
    if problem == "sparse":
        return closed_forms.ising_coherence(SCALING_TIMES, [[BOND, BOND]], dephasing=DEPHASING)
    if problem == "tavis_cummings":
        return closed_forms.maxwell_bloch(SCALING_TIMES)
    return closed_forms.bloch(SCALING_TIMES, rabi=RABI, collective=COLLECTIVE)
