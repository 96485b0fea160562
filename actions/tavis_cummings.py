"""Twenty inverted atoms in a leaky, resonant cavity."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sz

N, g, kappa = sp.symbols("N g kappa", positive=True)
i = kt.indices("i", N)
a, S = kt.boson("a"), kt.Sum(sminus(i), i)
model = kt.Model(H=g * (a.dag() * S + a * S.dag()), jumps=[sp.sqrt(kappa) * a])

params = {N: 20, g: 1 / np.sqrt(20), kappa: 1.0}
state = kt.states.up() * kt.states.vacuum(a)
times = np.linspace(0, 10, 101)
observables = {"z": kt.Sum(sz(i), i) / N, "photons": a.dag() * a}
cutoff = 22
