"""The calls that wrote the guard files of correlations, thermal states and sweeps, with seed 7."""

import sympy as sp

import keldyshtwa as kt

A, B = sp.symbols("A B", positive=True)
ATOM = kt.Model(H=A * kt.sx(), jumps=[sp.sqrt(B) * kt.sminus()])
BOND = kt.sz(0) * kt.sz(1)
MAGNET = kt.Model(H=A * BOND + B * kt.sz(0))
QUIET = {"params": {A: 1.0, B: 2.0}, "trajectories": 64, "progress": False}
GRID = {A: [0.5, 1.0], B: [2.0, 3.0]}


def simulation(**options):
    return kt.simulate(ATOM, kt.states.up(), [0, 0.5, 1], {"z": kt.sz()}, **QUIET | options)


def correlation(**options):
    wanted = {"g": (kt.splus(), kt.sminus()), "n": (kt.splus(), kt.sz() + 2, kt.sminus())}
    return kt.correlate(ATOM, kt.states.up(), [0, 0.2, 0.4], wanted, t=0.1, **QUIET | options)


def thermal(**options):
    defaults = QUIET | {"trajectories": 512, "populations": 8}
    return kt.thermal(MAGNET, [0.1, 0.3], {"zz": BOND}, **defaults | options)
