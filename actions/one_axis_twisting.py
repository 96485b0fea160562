"""Spin squeezing by one-axis twisting, H = χ Sz², from a state along x."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sz

N, chi = sp.symbols("N chi", positive=True)
i = kt.indices("i", N)
model = kt.Model(H=chi * (kt.Sum(sz(i), i) / 2) ** 2)

params = {N: 100, chi: 1.0}
state = kt.states.bloch([1, 0, 0])
times = np.linspace(0, 0.08, 41)
observables = {"squeezing": kt.observables.squeezing(i), "x": kt.Sum(sx(i), i) / N}
