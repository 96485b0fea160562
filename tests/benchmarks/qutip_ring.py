"""The dissipative Ising ring in QuTiP, on the full Hilbert space."""

import numpy as np
import qutip

from .curves import Curve
from .report import cores


def mesolve(workload):
    H, state, jumps, z = _ring(workload)
    result = qutip.mesolve(H, state, workload.times, jumps, e_ops=[z])
    return {"z": Curve(np.real(result.expect[0]))}


def mcsolve(workload):
    H, state, jumps, z = _ring(workload)
    options = {"map": "parallel", "num_cpus": cores(), "progress_bar": False}
    trajectories = workload.trajectories
    result = qutip.mcsolve(
        H, state, workload.times, jumps, e_ops=[z], ntraj=trajectories, seeds=0, options=options
    )
    stderr = np.real(result.std_expect[0]) / np.sqrt(trajectories)
    return {"z": Curve(np.real(result.expect[0]), stderr)}


def _ring(w):
    def on_each_site(operator):
        return [qutip.expand_operator(operator, [2] * w.spins, n) for n in range(w.spins)]

    x, z, jumps = map(on_each_site, (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()))
    H = w.rabi / 2 * sum(x) + w.coupling * sum(z[n - 1] * z[n] for n in range(w.spins))
    return H, qutip.basis([2] * w.spins, [1] * w.spins), jumps, sum(z) / w.spins
