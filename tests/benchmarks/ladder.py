"""The search for the largest step at which a baseline meets the tolerance."""

from bisect import bisect_left
from dataclasses import replace
from importlib import import_module

from .curves import TOLERANCE, error
from .measure import Run, peak_memory, timed

# Steps per output interval: every integer up to 8, then rungs a factor of about 2^(1/4) apart.
RUNGS = sorted({round(2 ** (k / 4)) for k in range(33)})


def within_tolerance(reference, run):
    return error(run.curves, reference) <= TOLERANCE


def largest_step(baseline, workload, accurate):
    """Walk from `workload.substeps` to a rung whose run is `accurate`, next to one that is not.

    `baseline` names a function of this package, such as "euler_numba.atom". If the ladder ends
    first, the run on its last rung is returned, and the caller's verification judges it.
    """
    module, name = baseline.split(".")
    solve = getattr(import_module(f".{module}", __package__), name)
    tiny = replace(workload, trajectories=2)
    compilation = max(timed(solve, tiny, 1)[1] - timed(solve, tiny, 1)[1], 0)

    def attempt(substeps):
        curves, seconds = timed(solve, workload, substeps)
        return Run(
            curves=curves,
            dt=workload.spacing / substeps,
            seconds=seconds,
            compilation=compilation,
            memory=peak_memory(),
        )

    start = bisect_left(RUNGS, workload.substeps)
    run = attempt(RUNGS[start])
    if accurate(run):
        for substeps in reversed(RUNGS[:start]):
            coarser = attempt(substeps)
            if not accurate(coarser):
                break
            run = coarser
    else:
        # A baseline that still disagrees at a quarter of the step points to a wrong reference.
        for substeps in RUNGS[start + 1 : start + 9]:
            run = attempt(substeps)
            if accurate(run):
                break
    return run
