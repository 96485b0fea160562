"""A lossy Bose–Hubbard chain, with all bosons on the first site at the start."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, J, U, kappa = sp.symbols("N J U kappa", positive=True)
i, j = kt.indices("i j", N)
A, a = sp.IndexedBase("A", real=True), kt.boson("a", i)
hopping = kt.Sum(A[i, j] * a.dag() * kt.boson("a", j), i, j)
model = kt.Model(
    H=-J * hopping + U / 2 * kt.Sum(a.dag() ** 2 * a**2, i),
    jumps=[sp.sqrt(kappa) * a],
)

params = {N: 6, A: kt.couplings.chain(6), J: 1.0, U: 0.05, kappa: 0.1}
state = kt.states.coherent([5, 0, 0, 0, 0, 0], a)
times = np.linspace(0, 8, 81)
observables = {"bosons": a.dag() * a}
cutoff = 50
