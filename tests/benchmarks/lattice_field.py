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
The bias of a step hides in the noise of the timed run, so it is taken from a shorter run with more
trajectories. It is the largest deviation of <φ²> and of the product of neighbours from keldyshtwa
at half the step. The baseline gets the largest step whose bias is at most that of keldyshtwa plus
two standard errors. The error is that of the timed curves, against keldyshtwa with another seed."""
COLUMNS = ["solver", "dt", "bias", "error", "time", "compile", "speed-up"]
SHORT = replace(PHI4, duration=2.0, outputs=5, trajectories=512)


def bias(run, reference, errors=0):
    pairs = ((run.curves[name], each) for name, each in reference.curves.items())
    return max(
        (abs(a.mean - b.mean) + errors * np.hypot(a.stderr, b.stderr)).max() for a, b in pairs
    )


def _no_worse(reference, limit, run):
    return bias(run, reference) <= limit


def _baseline(substeps):
    from .heun_numba import phi4

    phi4(replace(SHORT, trajectories=2), substeps)
    return measure.timed(phi4, PHI4, substeps)


def run(report, *, baselines):
    report.table(PHI4.name, NOTE, COLUMNS)
    ours = measure.simulate("phi4", PHI4, repeats=3)
    other = measure.simulate("phi4", PHI4, repeats=0, dt=ours.dt, seed=1)
    short = measure.simulate("phi4", SHORT, repeats=0, dt=ours.dt)
    reference = measure.simulate("phi4", SHORT, repeats=0, dt=ours.dt / 2, seed=1)

    def row(solver, timed, short, speed_up=""):
        right = report.error(f"{PHI4.name}, {solver}", error(timed.curves, other.curves))
        times = seconds(timed.seconds), seconds(timed.compilation)
        report.row(
            solver, f"{timed.dt:.3g}", f"{bias(short, reference):.1e}", right, *times, speed_up
        )

    if not baselines:
        return row("keldyshtwa", ours, short)
    accurate = partial(_no_worse, reference, bias(short, reference, errors=2))
    found = measure.in_fresh_process(largest_step, "heun_numba.phi4", SHORT, accurate)
    curves, took = measure.in_fresh_process(_baseline, round(PHI4.spacing / found.dt))
    row("Heun, Numba", replace(found, curves=curves, seconds=took), found)
    ratio = took / ours.seconds
    row("keldyshtwa", ours, short, report.target(PHI4.name, ratio >= 1, f"{ratio:.2f}"))
