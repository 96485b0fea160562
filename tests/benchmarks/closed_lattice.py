"""A closed XXZ lattice: keldyshtwa's default step against hand-written RK4, at equal error."""

from functools import partial

import numpy as np

from . import measure
from .curves import error
from .ladder import largest_step
from .report import seconds
from .workloads import XXZ

NOTE = """\
The energy is conserved, so its change per site is an error without noise. RK4 runs at the largest
step at which it changes no more than with keldyshtwa's default. The error of <sx> is against
keldyshtwa at a quarter of the step, four times the trajectories and another seed."""
COLUMNS = ["solver", "dt", "change of energy", "error of <sx>", "time", "compile", "speed-up"]
ALLOWED = 0.005


def drift(run):
    energy = run.curves["energy"].mean
    return np.abs(energy - energy[0]).max()


def _drifts_less(limit, run):
    return drift(run) <= limit


def run(report, *, baselines):
    report.table(XXZ.name, NOTE, COLUMNS)
    ours = measure.simulate("xxz", XXZ, repeats=11)
    options = {"dt": ours.dt / 4, "trajectories": 4 * XXZ.trajectories, "seed": 1}
    reference = {"x": measure.simulate("xxz", XXZ, repeats=0, **options).curves["x"]}

    def row(solver, run, speed_up=""):
        label = f"{XXZ.name}, {solver}, change of energy ≤ {ALLOWED}"
        conserved = report.verify(label, drift(run) <= ALLOWED, f"{drift(run):.1e}")
        right = report.error(f"{XXZ.name}, {solver}", error(run.curves, reference))
        times = seconds(run.seconds), seconds(run.compilation)
        report.row(solver, f"{run.dt:.3g}", conserved, right, *times, speed_up)

    if not baselines:
        return row("keldyshtwa", ours)
    accurate = partial(_drifts_less, drift(ours))
    theirs = measure.in_fresh_process(largest_step, "rk4_numba.xxz", XXZ, accurate)
    row("RK4, Numba", theirs)
    row("keldyshtwa", ours, f"{theirs.seconds / ours.seconds:.2f}")
