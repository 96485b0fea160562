"""Λ atoms in a cavity: a laser drives g ↔ e, the cavity couples s ↔ e, and e decays to both.

Each atom that is pumped into s may leave a photon in the cavity, so a pulse comes out.
"""

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, Omega, g, kappa, gamma = sp.symbols("N Omega g kappa gamma", positive=True)
i, a, atom = kt.indices("i", N), kt.boson("a"), kt.levels("atom", ["g", "s", "e"])
down = kt.Sum(Omega / 2 * atom.sigma("g", "e", i) + g * a.dag() * atom.sigma("s", "e", i), i)
decay = [sp.sqrt(gamma / 2) * atom.sigma(level, "e", i) for level in ("g", "s")]
model = kt.Model(H=down + down.dag(), jumps=[sp.sqrt(kappa) * a, *decay])

params = {N: 30, Omega: 1.0, g: 0.5, kappa: 2.0, gamma: 0.5}
state = kt.states.level("g", atom) * kt.states.vacuum()
times = np.linspace(0, 12, 61)
observables = {"photons": a.dag() * a, "s": kt.Sum(atom.sigma("s", "s", i), i) / N}
options = {"trajectories": 2000}
cutoff = 20
