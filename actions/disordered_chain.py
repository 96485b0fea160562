"""An XXZ chain with random bonds, from a Néel state, in clusters along its strongest bonds."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sy, sz

N, J, sign = sp.Symbol("N"), sp.IndexedBase("J", real=True), sp.IndexedBase("s", real=True)
i, j = kt.indices("i j", N)
model = kt.Model(
    H=kt.Sum(J[i, j] * (sx(i) * sx(j) + sy(i) * sy(j) + sz(i) * sz(j) / 2), i, j, distinct=True) / 4
)

bonds = np.diag(np.random.default_rng(1).uniform(size=11) ** 2, k=1)
clusters = kt.couplings.clusters(bonds, 4)

neel = (-1.0) ** np.arange(12)
params = {N: 12, J: bonds, sign: neel}
state = kt.states.bloch(np.outer(neel, [0, 0, 1]))
times = np.linspace(0, 20, 81)
observables = {"staggered": kt.Sum(sign[i] * sz(i), i) / N}
options = {"trajectories": 4000}
