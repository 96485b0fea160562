"""How long a user waits for a first answer, with nothing derived or compiled yet."""

import sys
import time

import numpy as np

from . import closed_forms
from .curves import curves_of, error
from .measure import in_fresh_process, timed
from .report import seconds
from .workloads import DICKE, SCALING_TIMES

NOTE = "Each row is a fresh process. A check is the error of the curve, or what it states."
DICKE_TOLERANCE = 0.02  # against the exact curve: 0.01 for the step and 0.01 for the TWA itself


def run(report):
    report.table("Time to a first answer", NOTE, ["task", "time", "limit", "check"])

    def row(task, took, limit, check):
        report.row(task, report.target(task, took < limit, seconds(took)), seconds(limit), check)

    task = "import keldyshtwa"
    with_jax, took = in_fresh_process(_import)
    check = report.verify(task, not with_jax, "imports JAX" if with_jax else "no JAX")
    report.row(task, seconds(took), "", check)

    for name, model, limit in [
        ("the driven atom", "atom_model", 3),
        ("the waveguide, symbolic N", "waveguide_model", 10),
    ]:
        task = f"after import, derive and check {name}"
        agree, took = in_fresh_process(_derive_and_check, model)
        check = report.verify(task, agree, "routes agree" if agree else "routes differ")
        row(task, took, limit, check)

    task = "after import, derive φ⁴ on a square lattice, symbolic N"
    right, took = in_fresh_process(_derive_lattice)
    row(
        task,
        took,
        3,
        report.verify(task, right, "right on one site" if right else "other equations"),
    )

    task = "from process launch to the Dicke result"
    launch = time.time()
    curves, finish = in_fresh_process(_dicke)
    exact = closed_forms.dicke_ladder(DICKE.times, DICKE.spins)
    row(task, finish - launch, 15, report.error(task, error(curves, exact), DICKE_TOLERANCE))

    task = "after import, 200 all-to-all spins written with `sum`, to the first result"
    upper = np.triu(np.random.default_rng(0).normal(scale=0.05, size=(200, 200)), 1)
    bonds = upper + upper.T
    curves, took = in_fresh_process(_written_out, bonds)
    exact = closed_forms.ising_coherence(SCALING_TIMES, bonds)
    row(task, took, 30, report.error(task, error(curves, exact)))


def _import():
    _, took = timed(__import__, "keldyshtwa")
    return "jax" in sys.modules, took


def _derive_and_check(name):
    import keldyshtwa as kt

    from . import problems

    def derive_and_check():
        model = getattr(problems, name)()
        return bool(kt.compare(kt.derive(model).sde, kt.correspondence_sde(model)).agree)

    return timed(derive_and_check)


def _derive_lattice():
    import keldyshtwa as kt

    from . import problems

    sde, took = timed(lambda: kt.derive(problems.phi4_action(problems.N)).sde)
    alone = sde.expand(N=1).subs({"r": 2, "T": 3})
    [f] = alone.fields
    return (alone.drift[0] + 2 * f + f**3).expand() == 0 and alone.diffusion[0] == 6, took


def _dicke():
    from . import problems

    return curves_of(problems.dicke(DICKE)()), time.time()


def _written_out(bonds):
    from . import problems

    return timed(lambda: curves_of(problems.written_out(bonds)()))
