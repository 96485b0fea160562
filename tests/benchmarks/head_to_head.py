"""keldyshtwa at its default settings against hand-written Euler–Maruyama, at equal error."""

from dataclasses import replace
from functools import partial

from . import closed_forms, measure
from .curves import TOLERANCE, error
from .ladder import largest_step, within_tolerance
from .report import megabytes, seconds
from .workloads import ATOM, DICKE, ISING, WAVEGUIDE

CONTESTS = {
    "atom": (ATOM, "euler_numba.atom"),
    "dicke": (DICKE, "euler_numba.dicke"),
    "ising": (ISING, "euler_numba.ising"),
    "waveguide": (WAVEGUIDE, "euler_blas.waveguide"),
}
REPEATS = 11
NOTE = f"""\
keldyshtwa runs at its default step, the baseline at the largest step with error ≤ {TOLERANCE}.
The atom is compared with the Bloch equations. The others are compared with keldyshtwa at a quarter
of the step, four times the trajectories and another seed; the baseline checks that curve
independently. The waveguide's noisy intensity is allowed three standard errors. Times exclude
compilation; memory is the peak of the whole process. keldyshtwa is timed before and after the
baseline, by the median of {REPEATS} calls, and the mean of the two is shown."""
COLUMNS = ["workload", "solver", "dt", "error", "time", "compile", "memory", "speed-up (floor)"]


def run(report, names, *, baselines):
    report.table("Head to head", NOTE, COLUMNS)
    for name in names:
        workload, baseline = CONTESTS[name]
        ours = measure.simulate(name, workload, repeats=REPEATS)
        reference = _reference(name, workload, ours.dt)
        speed_up = ""
        if baselines:
            accurate = partial(within_tolerance, reference)
            theirs = measure.in_fresh_process(largest_step, baseline, workload, accurate)
            solver = "Euler, Numba" if "numba" in baseline else "Euler, NumPy"
            report.row(*_cells(report, workload, solver, theirs, reference), "")
            after = measure.simulate(name, workload, repeats=REPEATS)
            ours = replace(ours, seconds=(ours.seconds + after.seconds) / 2)
            ratio = theirs.seconds / ours.seconds
            text = f"{ratio:.1f} ({workload.floor})"
            speed_up = report.target(f"{workload.name}, speed-up", ratio >= workload.floor, text)
        report.row(*_cells(report, workload, "keldyshtwa", ours, reference), speed_up)


def _reference(name, w, dt):
    if name == "atom":
        return closed_forms.bloch(w.times, rabi=w.rabi, detuning=w.detuning)
    options = {"dt": dt / 4, "trajectories": 4 * w.trajectories, "seed": 1}
    curves = measure.simulate(name, w, repeats=0, **options).curves
    if name == "waveguide":
        # This intensity is speckle, with a standard error of 5 % of its peak. At two standard
        # errors, a correct curve would fail at some output time for one seed in four.
        curves["intensity"] = replace(curves["intensity"], allowance=3)
    return curves


def _cells(report, workload, solver, run, reference):
    took = seconds(run.seconds)
    if workload is ATOM and solver == "keldyshtwa":
        took = report.target(f"{workload.name}, under 1 s", run.seconds < 1, took)
    return [
        workload.name,
        solver,
        f"{run.dt:.3g}",
        report.error(f"{workload.name}, {solver}", error(run.curves, reference)),
        took,
        seconds(run.compilation),
        megabytes(run.memory),
    ]
