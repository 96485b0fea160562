"""A laser-driven two-level atom that decays. For one spin the SDE is exact."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz

Omega, Delta, Gamma = sp.symbols("Omega Delta Gamma", positive=True)
model = kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sp.sqrt(Gamma) * sminus()])

params = {Omega: 2.0, Delta: 1.0, Gamma: 1.0}
state = kt.states.down()
times = np.linspace(0, 5, 101)
observables = {"y": sy(), "z": sz()}
options = {"trajectories": 100_000}
