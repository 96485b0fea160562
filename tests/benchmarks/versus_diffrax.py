"""keldyshtwa against plain Diffrax on the driven atom."""

from dataclasses import replace

from . import closed_forms, measure
from .curves import error
from .report import seconds
from .workloads import ATOM

FEWER = replace(ATOM, trajectories=10_000)
NOTE = f"""\
The driven atom. Diffrax runs Euler on the angles with `UnsafeBrownianPath`, at the step of the
Numba baseline. It runs {FEWER.trajectories} trajectories, and its time is scaled to \
{ATOM.trajectories}."""


def run(report, *, baselines):
    report.table("Plain Diffrax", NOTE, ["solver", "dt", "error", "time", "compile"])
    reference = closed_forms.bloch(ATOM.times, rabi=ATOM.rabi, detuning=ATOM.detuning)
    runs = {}
    if baselines:
        runs["Diffrax, scaled"] = measure.in_fresh_process(_diffrax)
    runs["keldyshtwa"] = measure.simulate("atom", ATOM)
    for solver, run in runs.items():
        verdict = report.error(f"{ATOM.name}, {solver}", error(run.curves, reference))
        report.row(solver, f"{run.dt:.3g}", verdict, seconds(run.seconds), seconds(run.compilation))


def _diffrax():
    from .euler_diffrax import atom

    _, first = measure.timed(atom, FEWER, ATOM.substeps)
    curves, warm = measure.timed(atom, FEWER, ATOM.substeps)
    return measure.Run(
        curves=curves,
        dt=ATOM.spacing / ATOM.substeps,
        seconds=warm * ATOM.trajectories / FEWER.trajectories,
        compilation=max(first - warm, 0),
        memory=measure.peak_memory(),
    )
