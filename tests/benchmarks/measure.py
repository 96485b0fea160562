"""Wall time, compile time and peak memory, each measured in a process of its own.

The parent process imports no solver. A fresh child therefore starts with cold caches, and its peak
memory and its threads belong to one solver alone. This is why the benchmarks import keldyshtwa,
Numba, Diffrax and QuTiP inside the functions that run in the child.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .curves import Curve, curves_of


@dataclass(frozen=True, kw_only=True)
class Run:
    curves: dict[str, Curve]
    dt: float
    seconds: float  # once compiled
    compilation: float
    memory: int  # the peak of the whole process, in bytes


def in_fresh_process(function, *args, **kwargs):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **kwargs).result()


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    value = function(*args, **kwargs)
    return value, time.perf_counter() - start


def peak_memory():
    # On Linux ru_maxrss survives exec, so a child would report at least its parent's peak.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def simulate(problem, *args, repeats=3, **options):
    """Time `problems.<problem>(*args)(**options)` in a fresh process.

    The time is the median of `repeats` warm calls, or that of the first call if `repeats` is 0.
    """
    return in_fresh_process(_simulate, problem, args, repeats, options)


def _simulate(problem, args, repeats, options):
    from . import problems

    solve = getattr(problems, problem)(*args)

    def call():
        result = solve(**options)
        return curves_of(result), float(result.dt)

    (curves, dt), first = timed(call)
    memory = peak_memory()
    warm = median(timed(call)[1] for _ in range(repeats)) if repeats else first
    return Run(curves=curves, dt=dt, seconds=warm, compilation=max(first - warm, 0), memory=memory)
