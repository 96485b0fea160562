"""The Kardar–Parisi–Zhang equation in one dimension. The squared width grows as t^(2/3)."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

x = sp.Symbol("x", real=True)
nu, lam, D = sp.symbols("nu lambda D", positive=True)
h, hq = sp.Function("h", real=True)(x), sp.Function("h_q", real=True)(x)
growth = nu * h.diff(x, 2) + lam / 2 * h.diff(x) ** 2
action = kt.Action(hq * (kt.dot(h) - growth) + sp.I * D * hq**2, fields=[h], responses=[hq])

length = 1024
grid = {x: (0, length, length)}
params = {nu: 1.0, lam: 3.0, D: 1.0}
state = {h: 0.0}
times = np.linspace(0, 200, 41)
height = sp.Integral(h, x) / length
observables = {"squared width": sp.Integral(h**2, x) / length - height**2}
options = {"trajectories": 64}
