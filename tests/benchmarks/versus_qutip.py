"""keldyshtwa beside QuTiP's exact solvers, on a ring that grows until they give out."""

from dataclasses import replace

from . import measure
from .curves import error
from .report import seconds
from .workloads import ISING

SIZES = (6, 8, 9, 10, 11, 12, 13, 14, 16, 100, 1000)
BUDGET = 20.0  # seconds for one run
GROWTH = {"mesolve": 4.0, "mcsolve": 2.0}  # of the state, per added spin
TRUNCATION = 0.06  # the converged TWA is itself 0.05 off here

NOTE = f"""\
The dissipative Ising model on a ring; mcsolve and keldyshtwa run {ISING.trajectories} trajectories.
A solver stops when its next run is expected to take over {BUDGET:.0f} s. Errors are against mesolve
on the largest ring it has reached, since ⟨σz⟩ hardly depends on N. That of keldyshtwa is mostly the
truncation of the TWA, and is allowed {TRUNCATION}."""
COLUMNS = ["N", "mesolve", "mcsolve", "error", "keldyshtwa", "error"]


def run(report, *, baselines):
    report.table("QuTiP", NOTE, COLUMNS)
    latest = {}  # solver: (spins, seconds)
    # Without the baselines, one small exact run remains to verify the answers.
    exact = None if baselines else measure.in_fresh_process(_qutip, "mesolve", _ring(6))[0]

    def attempt(solver, spins):
        before, took = latest.get(solver, (spins, 0.0))
        if not baselines or took > BUDGET * GROWTH[solver] ** (before - spins):
            return None, ""
        curves, took = measure.in_fresh_process(_qutip, solver, _ring(spins))
        latest[solver] = spins, took
        return curves, seconds(took)

    for spins in SIZES:
        master, master_time = attempt("mesolve", spins)
        jumps, jumps_time = attempt("mcsolve", spins)
        if not (master or jumps or spins >= 100):
            continue
        exact = master or exact
        ours = measure.simulate("ising", _ring(spins))
        label = f"ring of {spins}"
        report.row(
            spins,
            master_time,
            jumps_time,
            report.error(f"{label}, mcsolve", error(jumps, exact)) if jumps else "",
            seconds(ours.seconds),
            report.error(f"{label}, keldyshtwa", error(ours.curves, exact), TRUNCATION),
        )


def _ring(spins):
    return replace(ISING, spins=spins, shape=(spins,))


def _qutip(solver, workload):
    from . import qutip_ring

    return measure.timed(getattr(qutip_ring, solver), workload)
