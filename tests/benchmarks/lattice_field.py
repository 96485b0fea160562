"""φ⁴ on a square lattice: keldyshtwa's default step against hand-written Numba, at equal error."""

from dataclasses import replace
from functools import partial

import numpy as np

from . import measure
from .curves import error
from .ladder import largest_step
from .report import seconds
from .workloads import PHI4

NOTE = """\
The error is that of <φ²> − <φφ'>, half the squared difference of neighbours, over all output times
from t = 1 on. Short waves decide it, so it has the largest bias and almost no noise. It is relative
to keldyshtwa at a quarter of the step and another seed. A baseline runs at the largest step at
which it is no worse than keldyshtwa's default. The curves are <φ²> and <φφ'> themselves."""
COLUMNS = ["solver", "dt", "error", "error of the curves", "time", "compile", "speed-up of ours"]
FIRST_TRIED = {"Heun": PHI4.substeps, "Euler": 128}


def _roughness(run):
    return np.mean((run.curves["square"].mean - run.curves["bond"].mean)[PHI4.times >= 1])


def bias(reference, run):
    return abs(_roughness(run) / _roughness(reference) - 1)


def _no_worse(reference, limit, run):
    return bias(reference, run) <= limit


def run(report, *, baselines):
    report.table(PHI4.name, NOTE, COLUMNS)
    ours = measure.simulate("phi4", PHI4, repeats=3)
    reference = measure.simulate("phi4", PHI4, repeats=0, dt=ours.dt / 4, seed=1)

    def row(solver, run, speed_up=""):
        right = report.error(f"{PHI4.name}, {solver}", error(run.curves, reference.curves))
        times = seconds(run.seconds), seconds(run.compilation)
        report.row(solver, f"{run.dt:.3g}", f"{bias(reference, run):.2%}", right, *times, speed_up)

    row("keldyshtwa", ours)
    accurate = partial(_no_worse, reference, bias(reference, ours))
    for name, substeps in FIRST_TRIED.items() if baselines else ():
        baseline, workload = f"fields_numba.{name.lower()}", replace(PHI4, substeps=substeps)
        theirs = measure.in_fresh_process(largest_step, baseline, workload, accurate)
        ratio = theirs.seconds / ours.seconds
        row(f"{name}, Numba", theirs, report.target(f"φ⁴, {name}", ratio >= 1, f"{ratio:.2f}"))
