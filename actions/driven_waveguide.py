"""A thousand driven atoms on a waveguide, which also decay into free space."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx

N, Omega, Gamma = sp.symbols("N Omega Gamma", positive=True)
i, j = kt.indices("i j", N)
J, G, c = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True), sp.IndexedBase("c")
H = Omega / 2 * kt.Sum(sx(i), i) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
model = kt.Model(H=H, jumps=[sp.sqrt(Gamma) * sminus(i), kt.Channel(sminus(i), rate=G[i, j])])

positions = np.random.default_rng(0).uniform(0, 45, 1000)
rates, shifts = kt.couplings.waveguide(positions, gamma=0.01)
params = {N: 1000, Omega: 5.0, Gamma: 1.0, G: rates, J: shifts, c: np.exp(-2j * np.pi * positions)}
state = kt.states.down()
times = np.linspace(0, 3, 61)
E = kt.Sum(c[i] * sminus(i), i)  # The field that leaves in the forward direction.
observables = {"intensity per atom": E.dag() * E / N}
options = {"trajectories": 2000}
