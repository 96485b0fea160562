"""A lossy Bose–Hubbard chain, with all bosons on the first site at the start."""

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, J, U, kappa = sp.symbols("N J U kappa", positive=True)
i = kt.indices("i", N)
a, neighbour = kt.boson("a", i), kt.boson("a", i + 1)  # The last site has no neighbour.
hopping = kt.Sum(a.dag() * neighbour, i)
model = kt.Model(
    H=-J * (hopping + hopping.dag()) + U / 2 * kt.Sum(a.dag() ** 2 * a**2, i),
    jumps=[sp.sqrt(kappa) * a],
)

params = {N: 6, J: 1.0, U: 0.05, kappa: 0.1}
state = kt.states.coherent([5, 0, 0, 0, 0, 0], a)
times = np.linspace(0, 8, 81)
observables = {"bosons": a.dag() * a}
cutoff = 50
