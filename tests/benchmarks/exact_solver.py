"""kt.exact and kt.exact_correlate beside QuTiP's solvers, in processor time."""

import time
from functools import reduce

import numpy as np

from . import measure
from .report import seconds

TARGET, TOLERANCE, REPEATS = 3.0, 1e-7, 7
TIMES = np.linspace(0, 5, 101)
TIGHT = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6, "method": "dop853"}

NOTE = f"""\
Each solver gets its model ready-made, and the two take turns; a time is the least of {REPEATS}
calls. The first call of kt.exact, which fills SymPy's caches, is given apart. QuTiP runs at its
default tolerances, and errors are against QuTiP at 1e-12. The target ratio is {TARGET:g}."""
COLUMNS = ["case", "QuTiP", "error", "keldyshtwa", "first call", "error", "ratio"]


def run(report):
    report.table("Exact solutions", NOTE, COLUMNS)
    for name in CASES:
        (theirs, ours, first), errors = measure.in_fresh_process(_contest, name)
        report.row(
            name,
            seconds(theirs),
            f"{errors[0]:.0e}",
            seconds(ours),
            seconds(first),
            report.verify(f"exact, {name}", errors[1] <= TOLERANCE, f"{errors[1]:.0e}"),
            report.target(f"exact, {name}", ours <= TARGET * theirs, f"{ours / theirs:.2f}"),
        )


def _contest(name):
    import keldyshtwa as kt

    kt.exact, kt.exact_correlate  # noqa: B018 (imported on first use)
    ours, theirs = CASES[name]()
    reference, took, answers = theirs(TIGHT), ([], []), [None, None]
    for _ in range(REPEATS):
        for side, solve in enumerate((lambda: theirs({}), ours)):
            start = time.process_time()
            answers[side] = solve()
            took[side].append(time.process_time() - start)
    errors = [float(np.abs(answer - reference).max()) for answer in answers]
    return (min(took[0]), min(took[1]), took[1][0]), errors


def _pulse(correlate=False):
    import qutip

    import keldyshtwa as kt

    knots = np.linspace(0, 5, 201)
    heights = 3 * np.exp(-((knots - 2.5) ** 2))
    model = kt.Model(H=kt.sampled(knots, heights) * kt.sx() + kt.sz() / 2, jumps=[kt.sminus() / 2])
    drive = qutip.coefficient(heights, tlist=knots, order=1)
    H, jumps = qutip.QobjEvo([qutip.sigmaz() / 2, [qutip.sigmax(), drive]]), [qutip.sigmam() / 2]

    def ours():
        if correlate:
            pair = {"g": (kt.splus(), kt.sminus())}
            return kt.exact_correlate(model, kt.states.up(), TIMES, pair).mean["g"]
        return kt.exact(model, kt.states.down(), TIMES, {"z": kt.sz()}).mean["z"]

    def theirs(options):
        if correlate:
            pair, up = (qutip.sigmap(), qutip.sigmam()), qutip.basis(2, 0)
            return qutip.correlation_2op_1t(H, up, TIMES, jumps, *pair, options=options)
        down, z = qutip.basis(2, 1), qutip.sigmaz()
        return qutip.mesolve(H, down, TIMES, jumps, e_ops=[z], options=options).expect[0]

    return ours, theirs


def _chain(spins, ramped, decaying, correlate=False):
    import qutip

    import keldyshtwa as kt

    def on(site, operator):
        factors = (operator if k == site else qutip.qeye(2) for k in range(spins))
        return reduce(qutip.tensor, factors).to("csr")

    sites, lossy = range(spins), range(spins * decaying)
    bonds = sum(kt.sz(k) * kt.sz(k + 1) for k in sites[:-1])
    field = (kt.t / 5 if ramped else 1) * sum(map(kt.sx, sites))
    model = kt.Model(H=bonds + field, jumps=[kt.sminus(k) / 4 for k in lossy])
    x, z = ([on(k, pauli) for k in sites] for pauli in (qutip.sigmax(), qutip.sigmaz()))
    H = sum(z[k] * z[k + 1] for k in sites[:-1])
    H = qutip.QobjEvo([H, [sum(x), lambda t: t / 5]]) if ramped else H + sum(x)
    jumps, down = [on(k, qutip.sigmam()) / 4 for k in lossy], qutip.basis([2] * spins, [1] * spins)

    def ours():
        if correlate:
            pair = {"g": (kt.sx(0), kt.sx(1))}
            return kt.exact_correlate(model, kt.states.down(), TIMES, pair).mean["g"]
        return kt.exact(model, kt.states.down(), TIMES, {"z": kt.sz(0)}).mean["z"]

    def theirs(options):
        if correlate:
            return qutip.correlation_2op_1t(H, down, TIMES, jumps, x[0], x[1], options=options)
        return qutip.mesolve(H, down, TIMES, jumps, e_ops=[z[0]], options=options).expect[0]

    return ours, theirs


CASES = {
    "one spin, a pulse of 201 points": _pulse,
    "five ramped spins with decay": lambda: _chain(5, True, True),
    "five ramped spins, closed": lambda: _chain(5, True, False),
    "nine closed spins, pure": lambda: _chain(9, False, False),
    "two times, the pulse": lambda: _pulse(correlate=True),
    "two times, five ramped spins with decay": lambda: _chain(5, True, True, correlate=True),
    "two times, seven closed spins": lambda: _chain(7, False, False, correlate=True),
}
