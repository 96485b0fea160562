"""A driven Kerr oscillator with one- and two-photon loss. Third-order terms are dropped.

Its diffusion is negative near the origin if kappa_2 > kappa/2.
"""

import numpy as np
import sympy as sp

import keldyshtwa as kt

omega, U, F = sp.symbols("omega U F", real=True)
kappa, kappa_2 = sp.symbols("kappa kappa_2", positive=True)
a = kt.boson("a")
model = kt.Model(
    H=omega * a.dag() * a + U / 2 * a.dag() ** 2 * a**2 + F * (a + a.dag()),
    jumps=[sp.sqrt(kappa) * a, sp.sqrt(kappa_2) * a**2],
)

params = {omega: -1.0, U: 0.2, F: 2.5, kappa: 1.0, kappa_2: 0.02}
state = kt.states.vacuum(a)
times = np.linspace(0, 6, 121)
observables = {"a": a, "photons": a.dag() * a}
cutoff = 40
