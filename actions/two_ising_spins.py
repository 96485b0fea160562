"""Two Ising spins. Terms are dropped, yet four-point sampling gives ⟨σx⟩ = cos 2Jt exactly."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sy, sz

J = sp.Symbol("J", real=True)
model = kt.Model(H=J * sz(0) * sz(1))

params = {J: 1.0}
state = kt.states.bloch([1, 0, 0])
times = np.linspace(0, 4, 81)
observables = {"x0": sx(0), "y0 z1": sy(0) * sz(1)}
options = {"sampling": "discrete"}
