"""Model A on a ring: φ⁴ theory with relaxational dynamics, at the temperature T."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, u, T = sp.symbols("N u T", positive=True)
r = sp.Symbol("r", real=True)
i = kt.indices("i", N)
f, fq = sp.IndexedBase("phi", real=True), sp.IndexedBase("phi_q", real=True)
force = f[(i + 1) % N] + f[(i - 1) % N] - 2 * f[i] - r * f[i] - u * f[i] ** 3
lagrangian = fq[i] * (kt.dot(f[i]) - force) + sp.I * T * fq[i] ** 2
action = kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]])

params = {N: 128, r: -1.0, u: 1.0, T: 0.2}
state = {f[i]: 0.0}
times = np.linspace(0, 10, 51)
observables = {
    "square": kt.Sum(f[i] ** 2, i) / N,
    "neighbours": kt.Sum(f[i] * f[(i + 1) % N], i) / N,
}
options = {"trajectories": 500}
