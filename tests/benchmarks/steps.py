"""The error of the default step on small models of every kind of motion."""

import numpy as np

from . import measure
from .curves import curves_of, error

NOTE = "Against a quarter of the step, with the same seed and 40 000 trajectories."


def _models():
    """By name: a model, a state, the span and the observables."""
    import keldyshtwa as kt
    from keldyshtwa import sminus, splus, sx, sy, sz

    def total(operator):
        return kt.Sum(operator(i), i)

    i, a, ring = kt.indices("i", 4), kt.boson("a"), [(n, (n + 1) % 4) for n in range(4)]
    ising = sum(sz(m) * sz(n) for m, n in ring)
    xy = sum(sx(m) * sx(n) + sy(m) * sy(n) for m, n in ring)
    exchange = a.dag() * total(sminus) + a * total(splus)
    up, down, tilted = kt.states.up(), kt.states.down(), kt.states.bloch([0.6, 0, 0.8])
    spin, cavity = {"x": sx(0), "z": sz(0)}, up * kt.states.vacuum(a)
    kerr = kt.Model(H=a.dag() ** 2 * a**2 / 8 + a + a.dag(), jumps=[a / 2])
    return {
        "transverse Ising": (kt.Model(H=total(sx) + ising), down, 20, spin),
        "with decay": (kt.Model(H=total(sx) + ising / 2, jumps=[sminus(i)]), down, 10, spin),
        "XXZ": (kt.Model(H=xy + ising / 2), tilted, 20, spin),
        "XY in a strong field": (kt.Model(H=xy / 4 + 10 * total(sx)), tilted, 10, spin),
        "Dicke decay": (kt.Model(jumps=[total(sminus)]), up, 2, spin),
        "driven Dicke": (kt.Model(H=2 * total(sx), jumps=[total(sminus)]), down, 10, spin),
        "collective dephasing": (kt.Model(H=total(sx), jumps=[total(sz) / 2]), up, 5, spin),
        "Tavis–Cummings": (kt.Model(H=exchange, jumps=[a / 2]), cavity, 10, spin),
        "Kerr oscillator": (kerr, kt.states.vacuum(a), 10, {"intensity": a.dag() * a}),
    }


def _rows():
    import warnings

    import keldyshtwa as kt

    # The limits of the method are no concern here, only those of the step.
    warnings.simplefilter("ignore")
    rows = []
    for name, (model, state, span, observables) in _models().items():
        request = model, state, np.linspace(0, span, 11), observables
        default = kt.simulate(*request, trajectories=40_000, progress=False)
        fine = kt.simulate(*request, trajectories=40_000, progress=False, dt=default.dt / 4)
        curves, reference = curves_of(default), curves_of(fine)
        scales = {key: each.mean.max() if key == "intensity" else 1 for key, each in curves.items()}
        change = max(np.abs(curves[k].mean - reference[k].mean).max() / scales[k] for k in curves)
        rows.append((name, span, default.dt, change, error(curves, reference)))
    return rows


def run(report):
    report.table("The default step", NOTE, ["model", "span", "dt", "largest change", "error"])
    for name, span, dt, change, excess in measure.in_fresh_process(_rows):
        report.row(name, span, f"{dt:.3g}", f"{change:.4f}", report.error(name, excess))
