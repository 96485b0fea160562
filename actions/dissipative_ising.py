"""Driven, decaying spins on a periodic square lattice with Ising bonds."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz

N, h, V, Gamma = sp.symbols("N h V Gamma", positive=True)
i, j = kt.indices("i j", N)
A = sp.IndexedBase("A", real=True)  # The adjacency matrix holds each bond twice.
bonds = kt.Sum(A[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2
model = kt.Model(H=h * kt.Sum(sx(i), i) + V * bonds, jumps=[sp.sqrt(Gamma) * sminus(i)])

params = {N: 32 * 32, A: kt.couplings.lattice((32, 32), periodic=True), h: 1, V: 0.5, Gamma: 1}
state = kt.states.down()
times = np.linspace(0, 4, 81)
observables = {"z": kt.Sum(sz(i), i) / N, "zz per bond": bonds / (2 * N)}
options = {"trajectories": 512}
