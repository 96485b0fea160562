"""An incoherently pumped spin that also dephases: two channels, one auxiliary field."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import splus, sx, sz

Delta, w, gamma = sp.symbols("Delta w gamma", positive=True)
model = kt.Model(H=Delta / 2 * sz(), jumps=[sp.sqrt(w) * splus(), sp.sqrt(gamma) * sz()])

params = {Delta: 4.0, w: 1.0, gamma: 0.2}
state = kt.states.bloch([1, 0, 0])
times = np.linspace(0, 5, 101)
observables = {"x": sx(), "z": sz()}
options = {"trajectories": 100_000}
