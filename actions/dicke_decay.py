"""Superradiance: N inverted atoms decay through one collective channel."""

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sz

N, Gamma = sp.symbols("N Gamma", positive=True)
i = kt.indices("i", N)
S = kt.Sum(sminus(i), i)
model = kt.Model(jumps=[sp.sqrt(Gamma) * S])

params = {N: 100, Gamma: 1.0}
state = kt.states.up()
times = np.linspace(0, 0.12, 61)
observables = {"intensity": Gamma * S.dag() * S, "z": kt.Sum(sz(i), i) / N}
