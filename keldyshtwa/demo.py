"""The model file that `keldyshtwa demo` runs: a strongly driven, decaying atom."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

Omega, Delta, Gamma = sp.symbols("Omega Delta Gamma", positive=True)
model = kt.Model(H=Omega / 2 * kt.sx() + Delta / 2 * kt.sz(), jumps=[sp.sqrt(Gamma) * kt.sminus()])
params = {Omega: 10, Delta: 10, Gamma: 1}
state, times, observables = kt.states.down(), np.linspace(0, 3, 241), {"z": kt.sz()}
options = {"trajectories": 100_000}
