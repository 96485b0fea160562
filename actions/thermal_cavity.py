"""A driven cavity in a thermal bath. The model is quadratic, so the SDE is exact."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

Delta, F, kappa, n = sp.symbols("Delta F kappa n", positive=True)
a = kt.boson("a")
model = kt.Model(
    H=Delta * a.dag() * a + F * (a + a.dag()),
    jumps=[sp.sqrt(kappa * (n + 1)) * a, sp.sqrt(kappa * n) * a.dag()],
)

params = {Delta: 2.0, F: 1.5, kappa: 1.0, n: 0.5}
state = kt.states.vacuum(a)
times = np.linspace(0, 6, 121)
observables = {"a": a, "photons": a.dag() * a}
cutoff = 30
