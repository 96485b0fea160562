"""A condensate with pump, loss and two-body loss, in the frame that rotates with it.

Its density is γ/κ. Its Goldstone mode is diffusive: the rate is −(g/κ) K k² for long waves.
"""

import numpy as np
import sympy as sp

import keldyshtwa as kt

x = sp.Symbol("x", real=True)
K, g, gamma, kappa, D = sp.symbols("K g gamma kappa D", positive=True)
psi, psi_q = sp.Function("psi", complex=True)(x), sp.Function("psi_q", complex=True)(x)
excess = sp.Abs(psi) ** 2 - gamma / kappa
motion = sp.I * kt.dot(psi) + K * psi.diff(x, 2) - (g - sp.I * kappa) * excess * psi
linear = sp.conjugate(psi_q) * motion
lagrangian = linear + sp.conjugate(linear) + sp.I * D * sp.Abs(psi_q) ** 2
action = kt.Action(lagrangian, fields=[psi], responses=[psi_q])

length = 64
grid = {x: (0, length, 64)}
params = {K: 1.0, g: 0.5, gamma: 1.0, kappa: 0.1, D: 0.2}
state = {psi: 0.0}
times = np.linspace(0, 40, 81)
observables = {
    "density": sp.Integral(sp.Abs(psi) ** 2, x) / length,
    "at k = 0": sp.Abs(sp.Integral(psi, x) / length) ** 2,
}
options = {"trajectories": 500}
