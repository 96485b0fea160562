"""An inverted 6×6 array of atoms in vacuum, a fifth of a wavelength apart."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sz

N = sp.Symbol("N", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
exchange = kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
model = kt.Model(H=exchange, jumps=[kt.Channel(sminus(i), rate=G[i, j])])

positions = 0.2 * np.indices((6, 6)).reshape(2, -1).T
rates, shifts = kt.couplings.free_space(positions, polarization=(1, 1j, 0))
params = {N: len(positions), G: rates, J: shifts}
state = kt.states.up()
times = np.linspace(0, 1, 41)
emission = kt.Sum(G[i, j] * splus(i) * sminus(j), i, j)
observables = {"emission per atom": emission / N, "z": kt.Sum(sz(i), i) / N}
