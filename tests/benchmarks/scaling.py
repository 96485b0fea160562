"""Ten times the spins or the trajectories costs at most 13 times the time."""

from . import closed_forms, measure
from .curves import error
from .report import seconds
from .workloads import BOND, COLLECTIVE, DEPHASING, RABI, SCALING_STEP, SCALING_TIMES

LIMIT = 13
NOTE = f"""\
Warm calls at dt = {SCALING_STEP}, verified against closed forms: the coherence of an Ising ring,
and the mean-field equations, which the other models obey up to terms of order 1/N."""
COLUMNS = ["model", "spins", "trajectories", "time", f"ratio (≤ {LIMIT})", "error"]

MORE_SPINS = [(1000, 256), (10_000, 256), (100_000, 256)]
MORE_TRAJECTORIES = [(100, 2560), (100, 25_600)]
CASES = [
    ("sparse", "sparse", MORE_SPINS),
    ("low rank", "low_rank", MORE_SPINS),
    ("waveguide", "bragg_waveguide", MORE_SPINS),
    ("Tavis–Cummings", "tavis_cummings", MORE_SPINS),
    ("sparse", "sparse", MORE_TRAJECTORIES),
]


def run(report):
    report.table("Scaling", NOTE, COLUMNS)
    for name, problem, sizes in CASES:
        previous = None
        for spins, trajectories in sizes:
            label = f"{name}, {spins} spins, {trajectories} trajectories"
            options = {"dt": SCALING_STEP, "trajectories": trajectories}
            run = measure.simulate(problem, spins, repeats=8 if spins <= 10_000 else 2, **options)
            growth = ""
            if previous:
                ratio = run.seconds / previous.seconds
                growth = report.target(f"{label}, time ratio", ratio <= LIMIT, f"{ratio:.1f}")
            verdict = report.error(label, error(run.curves, expected(problem)))
            report.row(name, spins, trajectories, seconds(run.seconds), growth, verdict)
            previous = run


def expected(problem):
    if problem == "sparse":
        return closed_forms.ising_coherence(SCALING_TIMES, [[BOND, BOND]], dephasing=DEPHASING)
    if problem == "tavis_cummings":
        return closed_forms.maxwell_bloch(SCALING_TIMES)
    return closed_forms.bloch(SCALING_TIMES, rabi=RABI, collective=COLLECTIVE)
