"""Spin squeezing by an all-to-all XY coupling, limited by the decay of each spin.

The default rules would promise too much squeezing here. Matched noise keeps the second moments.
"""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy

N, J, Gamma = sp.symbols("N J Gamma", positive=True)
i, j = kt.indices("i j", N)
H = J / 8 * kt.Sum(sx(i) * sx(j) + sy(i) * sy(j), i, j, distinct=True)
model = kt.Model(H=H, jumps=[sp.sqrt(Gamma) * sminus(i)])
rules = "matched"

params = {N: 40, J: 0.1, Gamma: 0.3}
state = kt.states.bloch([1, 0, 0])
times = np.linspace(0, 2, 41)
observables = {"squeezing": kt.observables.squeezing(i), "x": kt.Sum(sx(i), i) / N}
