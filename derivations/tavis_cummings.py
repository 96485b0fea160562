"""Inverted atoms in a leaky cavity follow the exact Tavis–Cummings solution.

H = g (a†S⁻ + aS⁺) with g√N = κ, from all atoms up and an empty cavity, up to κt = 10. The exact
solution is QuTiP's, for one spin of length N/2. The criteria: for 20 atoms ⟨σz⟩ is within 0.03
and the photon number within 3 % of its peak; one atom (paper size) does far worse; and from
1000 to 10 000 atoms the cost of a step per atom does not grow.
"""

import time

import numpy as np
import qutip
import sympy as sp

import keldyshtwa as kt
from derivations import Report, main
from keldyshtwa import sminus, sz

N, g, kappa = sp.symbols("N g kappa", positive=True)
i = kt.indices("i", N)
a, S = kt.boson("a"), kt.Sum(sminus(i), i)
model = kt.Model(H=g * (a.dag() * S + a * S.dag()), jumps=[sp.sqrt(kappa) * a])
state = kt.states.up() * kt.states.vacuum(a)
observables = {"z": kt.Sum(sz(i), i) / N, "photons": a.dag() * a}
times = np.linspace(0, 10, 81)


def collective_solution(atoms: int) -> kt.Result:
    """No more than N excitations can arise, so leaving out the other states is exact."""
    size = atoms + 1
    mode = qutip.destroy(size) & qutip.qeye(size)
    lower, inversion = (qutip.qeye(size) & qutip.jmat(atoms / 2, which) for which in "-z")
    kept = [photons * size + down for down in range(size) for photons in range(down + 1)]
    half, jump, z, photons = (
        qutip.Qobj(each.full()[np.ix_(kept, kept)]).to("csr")
        for each in (
            mode.dag() * lower / atoms**0.5,
            mode,
            2 * inversion / atoms,
            mode.dag() * mode,
        )
    )
    start, measured = qutip.basis(len(kept), 0), {"z": z, "photons": photons}
    solved = qutip.mesolve(half + half.dag(), start, times, [jump], e_ops=measured).e_data
    mean = {name: np.real(curve) for name, curve in solved.items()}
    stderr = {name: np.zeros(len(times)) for name in mean}
    return kt.Result(times=times, mean=mean, stderr=stderr, method="QuTiP")


def simulated(atoms: int, moments: np.ndarray, **options) -> kt.Result:
    params = {N: atoms, g: atoms**-0.5, kappa: 1.0}
    return kt.simulate(model, state, moments, observables, params=params, progress=False, **options)


def step_cost(atoms: int) -> float:
    """Nanoseconds of processor time per atom and step; the first run pays for compiling."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        simulated(atoms, np.array([0.0, 8.0]), trajectories=16, dt=0.02)
        seconds.append(time.process_time() - start)
    return 1e9 * min(seconds) / (atoms * 16 * 400)


def reproduce(report: Report) -> None:
    trajectories = report.size("trajectories", quick=10_000, paper=400_000)
    sizes = report.size("atoms", quick=(20,), paper=(1, 5, 10, 20))
    report.show("SDE", kt.derive(model).sde)

    for atoms in sizes:
        result = simulated(atoms, times, trajectories=trajectories)
        exact = collective_solution(atoms)
        scales = {"z": 1.0, "photons": exact.mean["photons"].max()}
        for name, scale in scales.items():
            label = f"N = {atoms}, largest error of {'⟨σz⟩' if name == 'z' else '⟨a†a⟩ / peak'}"
            error = np.abs(result.mean[name] - exact.mean[name]).max() / scale
            if atoms == 20:
                report.check(label, error, below=0.03)
            elif atoms == 1:
                report.check(label, error, above=0.06)
            else:
                report.show(label, error)
            report.show("  largest standard error", result.stderr[name].max() / scale)
    report.require("the spins keep the split step", result.method == "split step")
    figure = kt.plot.against_exact({"TWA, 20 atoms": result}, exact)
    for ax in figure.axes[2:]:
        ax.set_xlabel(r"$\kappa t$")
    report.save(figure)

    costs = {atoms: step_cost(atoms) for atoms in (1_000, 10_000)}
    for atoms, cost in costs.items():
        report.show(f"N = {atoms}, nanoseconds per atom and step", cost)
    report.check("their ratio, 10 for a cost in N²", costs[10_000] / costs[1_000], below=3)


if __name__ == "__main__":
    main(reproduce)
