"""Memory does not grow with trajectories or steps, and structured couplings need no N×N array."""

from . import measure
from .curves import error
from .report import megabytes, seconds
from .scaling import expected
from .workloads import SCALING_STEP, SCALING_TIMES

GROWTH = 1.2  # leaves room for the allocator and the compiler
CEILING = 2e9
NOTE = f"""\
The peak resident memory of a fresh process, with one call that includes compilation. Ten times the
trajectories or steps may take {GROWTH} times the memory of the first row."""
COLUMNS = ["model", "spins", "trajectories", "steps", "time", "memory", "limit", "error"]


def run(report):
    report.table("Memory", NOTE, COLUMNS)
    base = _row(report, "sparse", 1000, 2048, SCALING_STEP, CEILING)
    _row(report, "sparse", 1000, 20_480, SCALING_STEP, GROWTH * base)
    _row(report, "sparse", 1000, 2048, SCALING_STEP / 10, GROWTH * base)
    for problem in ("sparse", "low_rank"):
        _row(report, problem, 100_000, 32, SCALING_STEP, CEILING)


def _row(report, problem, spins, trajectories, dt, limit):
    run = measure.simulate(problem, spins, repeats=0, dt=dt, trajectories=trajectories)
    name, steps = problem.replace("_", " "), round(SCALING_TIMES[-1] / run.dt)
    label = f"{name}, {spins} spins, {trajectories} trajectories, {steps} steps"
    report.row(
        name,
        spins,
        trajectories,
        steps,
        seconds(run.seconds),
        report.target(label, run.memory <= limit, megabytes(run.memory)),
        megabytes(limit),
        report.error(label, error(run.curves, expected(problem))),
    )
    return run.memory
