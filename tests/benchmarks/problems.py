"""The keldyshtwa side of every benchmark, through the public API.

Each function derives its SDE and returns `kt.simulate` with the arguments bound, so a timing covers
one call of `simulate` and keywords can still be overridden.
"""

from functools import partial

import numpy as np
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz

from .workloads import BOND, COLLECTIVE, DEPHASING, RABI, SCALING_TIMES

Omega, Delta, Gamma, V, g, kappa = sp.symbols("Omega Delta Gamma V g kappa", positive=True)
N = sp.Symbol("N", integer=True, positive=True)
i, j = kt.indices("i j", N)
J, G, c = sp.IndexedBase("J", real=True), sp.IndexedBase("G"), sp.IndexedBase("c")


def atom_model():
    return kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sp.sqrt(Gamma) * sminus()])


def waveguide_model(*, exchange=True):
    H = Omega / 2 * kt.Sum(sx(i), i)
    if exchange:
        H += kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
    return kt.Model(H=H, jumps=[sp.sqrt(Gamma) * sminus(i), kt.Channel(sminus(i), rate=G[i, j])])


def atom(w):
    params = {Omega: w.rabi, Delta: w.detuning, Gamma: 1.0}
    return _bind(atom_model(), kt.states.down(), w.times, {"z": sz()}, params, w.trajectories)


def dicke(w):
    lowering = kt.Sum(sminus(i), i)
    model = kt.Model(jumps=[sp.sqrt(Gamma) * lowering])
    observables = {"intensity": lowering.dag() * lowering}
    params = {N: w.spins, Gamma: 1.0}
    return _bind(model, kt.states.up(), w.times, observables, params, w.trajectories)


def ising(w):
    H = Omega / 2 * kt.Sum(sx(i), i) + V * _bonds()
    model = kt.Model(H=H, jumps=[sp.sqrt(Gamma) * sminus(i)])
    adjacency = kt.couplings.lattice(w.shape, periodic=True)
    params = {N: w.spins, Omega: w.rabi, V: w.coupling, J: adjacency, Gamma: 1.0}
    return _bind(model, kt.states.down(), w.times, {"z": _average(sz)}, params, w.trajectories)


def xxz(w):
    bond = sx(i) * sx(j) + sy(i) * sy(j) + w.anisotropy * sz(i) * sz(j)
    H = kt.Sum(J[i, j] * bond, i, j, distinct=True) / 2
    params = {N: w.spins, J: kt.couplings.lattice(w.shape, periodic=True)}
    state, observables = kt.states.bloch(w.bloch), {"x": _average(sx), "energy": H / N}
    return _bind(kt.Model(H=H), state, w.times, observables, params, w.trajectories)


def waveguide(w):
    rates, shifts = kt.couplings.waveguide(w.positions, gamma=w.gamma)
    field = kt.Sum(c[i] * sminus(i), i)
    observables = {"z": _average(sz), "intensity": field.dag() * field}
    params = {N: w.spins, Omega: w.rabi, Gamma: 1.0, G: rates, J: shifts, c: w.forward}
    return _bind(waveguide_model(), kt.states.down(), w.times, observables, params, w.trajectories)


def sparse(spins):
    """A dephasing Ising ring."""
    model = kt.Model(H=V * _bonds(), jumps=[sp.sqrt(Gamma) * sz(i)])
    params = {N: spins, V: BOND, J: kt.couplings.chain(spins, periodic=True), Gamma: DEPHASING}
    state = kt.states.bloch([1.0, 0.0, 0.0])
    return partial(_bind(model, state, SCALING_TIMES, {"x": _average(sx)}, params), sampling="ring")


def low_rank(spins):
    """Two driven ensembles, each with a collective channel: a rate matrix of rank two."""
    vectors = np.sqrt(COLLECTIVE / (spins / 2)) * np.eye(2)[np.arange(spins) % 2]
    params = {N: spins, Omega: RABI, Gamma: 1.0, G: kt.couplings.low_rank(vectors)}
    model = waveguide_model(exchange=False)
    return _bind(model, kt.states.down(), SCALING_TIMES, {"z": _average(sz)}, params)


def bragg_waveguide(spins):
    """Driven atoms a wavelength apart, in shuffled order, which decay as one ensemble."""
    positions = np.random.default_rng(0).permutation(spins).astype(float)
    rates, shifts = kt.couplings.waveguide(positions, gamma=COLLECTIVE / spins)
    params = {N: spins, Omega: RABI, Gamma: 1.0, G: rates, J: shifts}
    return _bind(waveguide_model(), kt.states.down(), SCALING_TIMES, {"z": _average(sz)}, params)


def tavis_cummings(spins):
    a = kt.boson("a")
    H = g * (a.dag() * kt.Sum(sminus(i), i) + a * kt.Sum(splus(i), i))
    model = kt.Model(H=H, jumps=[sp.sqrt(kappa) * a])
    state = kt.states.down() * kt.states.coherent(np.sqrt(spins), a)
    params = {N: spins, g: 1 / np.sqrt(spins), kappa: 1.0}
    return _bind(model, state, SCALING_TIMES, {"z": _average(sz)}, params)


def phi4_action(side):
    a, b = kt.indices("a b", side)
    f, fq = sp.IndexedBase("f", real=True), sp.IndexedBase("f_q", real=True)
    r, T = sp.Symbol("r", real=True), sp.Symbol("T", positive=True)
    sides = sum(f[(a + step) % side, b] + f[a, (b + step) % side] for step in (1, -1))
    force = sides - (4 + r) * f[a, b] - f[a, b] ** 3
    lagrangian = fq[a, b] * (kt.dot(f[a, b]) - force) + sp.I * T * fq[a, b] ** 2
    return kt.Action(lagrangian, fields=[f[a, b]], responses=[fq[a, b]])


def phi4(w):
    action = phi4_action(N)
    [here] = action.fields
    a, b = here.indices
    products = {"square": here**2, "bond": here * here.base[a, (b + 1) % N]}
    observables = {name: kt.Sum(each, a, b) / N**2 for name, each in products.items()}
    params = {N: w.side, "r": w.mass, "T": w.temperature}
    return _bind(action, {here: 0.0}, w.times, observables, params, w.trajectories)


def written_out(bonds):
    """An all-to-all Ising model, written pair by pair with Python's `sum`."""
    H = sum(float(bonds[m, n]) * sz(m) * sz(n) for n in range(len(bonds)) for m in range(n))
    state = kt.states.bloch([1.0, 0.0, 0.0])
    observables = {"x": sum(sx(n) for n in range(len(bonds))) / len(bonds)}
    solve = _bind(kt.Model(H=H), state, SCALING_TIMES, observables, {}, trajectories=1000)
    return partial(solve, sampling="ring")


def _bonds():
    return kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2


def _average(pauli):
    return kt.Sum(pauli(i), i) / N


def _bind(model, state, times, observables, params, trajectories=256):
    arguments = kt.derive(model).sde, state, times, observables
    return partial(
        kt.simulate, *arguments, params=params, trajectories=trajectories, progress=False
    )
