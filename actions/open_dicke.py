"""The open Dicke model, with N atoms as one spin of length N/2, above its threshold.

The cost does not depend on N: try 10**6.
"""

import numpy as np
import sympy as sp

import keldyshtwa as kt

N, omega_c, omega_z, g, kappa = sp.symbols("N omega_c omega_z g kappa", positive=True)
J, a = kt.spin("J", S=N / 2), kt.boson("a")
H = omega_c * a.dag() * a + omega_z * J.z() + 2 * g / sp.sqrt(N) * (a + a.dag()) * J.x()
model = kt.Model(H=H, jumps=[sp.sqrt(2 * kappa) * a])

params = {N: 1000, omega_c: 1.0, omega_z: 1.0, g: 1.0, kappa: 1.0}
state = kt.states.down(J) * kt.states.vacuum()
times = np.linspace(0, 30, 121)
observables = {"z": 2 * J.z() / N, "photons": a.dag() * a / N}
options = {"trajectories": 2000}
cutoff = 30  # For the exact solution, which is tried for a small N.
