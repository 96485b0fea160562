"""Random models whose SDE is exact agree with QuTiP, whatever their units and their timing.

QuTiP solves each model in units of its span. `simulate` gets it in units from 10⁻⁶ to 10⁶ of that,
with terms up to 10¹² times as strong as others.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
import qutip
import scipy.sparse
import sympy as sp

import keldyshtwa as kt

TIMES = np.linspace(0, 1, 5)
SPIN = [
    (kt.sx, qutip.sigmax()),
    (kt.sy, qutip.sigmay()),
    (kt.sz, qutip.sigmaz()),
    (kt.sminus, qutip.sigmam()),
    (kt.splus, qutip.sigmap()),
]


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, slow))]


def unit(seed):
    """The first two seeds have the extremes."""
    return 10 ** [6.0, -6.0, np.random.default_rng(seed).uniform(-6, 6)][min(seed, 2)]


def normal(draw, *shape):
    return draw.normal(size=shape) + 1j * draw.normal(size=shape)


class Envelope(NamedTuple):
    """Not negative, and of an area near one. QuTiP starts anew at each of the `marks`."""

    formula: Callable
    value: Callable
    marks: tuple = ()


STEADY = Envelope(lambda s: 1, lambda s: 1.0)


def envelope(draw, kind):
    late, speed = draw.uniform(0.55, 0.9), draw.uniform(3, 20)
    width = 10 ** -draw.choice([draw.uniform(2, 12), 12])
    centre = min(late, width * 10 ** draw.uniform(2, 7))
    knots, data = np.linspace(late - 0.1, late, 9), draw.uniform(0, 20, 9)
    return [
        Envelope(lambda s: 1 + sp.cos(speed * s), lambda s: 1 + np.cos(speed * s)),
        Envelope(
            lambda s: 1 + sp.tanh((s - late) / 0.01),
            lambda s: 1 + np.tanh((s - late) / 0.01),
            (late - 0.1, late),
        ),
        Envelope(
            lambda s: sp.exp(-(((s - centre) / width) ** 2)) / (2 * width),
            lambda s: np.exp(-(((s - centre) / width) ** 2)) / (2 * width),
            (centre - 7 * width, centre, centre + 7 * width),
        ),
        Envelope(
            lambda s: sp.Piecewise((1 / width, (s > centre) & (s < centre + width)), (0, True)),
            lambda s: (centre < s < centre + width) / width,
            (centre, centre + width),
        ),
        Envelope(
            lambda s: 2000 * sp.exp(2000.0 * (s - late)) * sp.Heaviside(late - s),
            lambda s: 2000 * np.exp(2000 * (s - late)) if s < late else 0.0,
            (late - 0.015, late),
        ),
        Envelope(
            lambda s: kt.sampled(knots, data).subs(kt.t, s),
            lambda s: np.interp(s, knots, data, 0, 0),
            tuple(knots),
        ),
    ][kind % 6]


def solved(parts, rho, operators):
    """The means at TIMES, for a Liouvillian given as pairs (envelope, superoperator)."""
    marks = np.union1d(TIMES, [mark for each, _ in parts for mark in each.marks]).clip(0, 1)
    states = {0.0: rho}
    for start, end in pairwise(np.unique(marks)):

        def within(each, start=start, length=end - start):
            return lambda t: length * each.value(start + length * min(max(t, 1e-7), 1 - 1e-7))

        generator = qutip.QobjEvo([[part, within(each)] for each, part in parts])
        options = {"atol": 1e-8, "rtol": 1e-7, "max_step": 0.1, "normalize_output": False}
        states[end] = qutip.mesolve(generator, states[start], [0, 1], options=options).final_state
    return np.array([[(each * states[time]).tr() for each in operators] for time in TIMES])


def assembled(hamiltonian, jumps, scale):
    """A model and its Liouvillian, from triples (envelope, operator, QuTiP's operator)."""
    model = kt.Model(
        H=sum(scale * each.formula(scale * kt.t) * ours for each, ours, _ in hamiltonian),
        jumps=[
            kt.Channel(ours, rate=scale * each.formula(scale * kt.t)) for each, ours, _ in jumps
        ],
    )
    parts = [(each, qutip.liouvillian(theirs)) for each, _, theirs in hamiltonian]
    return model, parts + [(each, qutip.lindblad_dissipator(theirs)) for each, _, theirs in jumps]


def assert_agrees(result, name, expected, slack):
    excess = np.abs(result.mean[name] - expected) - 5 * np.abs(result.stderr[name]) - slack
    assert result.exact and excess.max() <= 0, f"{name} is off by {excess.max():.3g}"


def on_spin(site, weights):
    pairs = [(w, *each) for w, each in zip(weights, SPIN, strict=False) if w]
    return sum(w * ours(site) for w, ours, _ in pairs), sum(w * theirs for w, _, theirs in pairs)


def spin_terms(draw, site):
    """Three terms of H and two jumps: each along an axis, or in a random direction."""
    axes = [np.eye(3)[draw.integers(3)] * draw.normal(), *draw.normal(size=(2, 3))]
    jumps = [np.eye(5)[draw.integers(5)] * draw.uniform(0.4, 1), normal(draw, 3) / 4]
    return [on_spin(site, w) for w in axes], [on_spin(site, w) for w in jumps]


def assert_spins_agree(model, vectors, times, expected, seed):
    observables = {f"{k} {n}": SPIN[n][0](k) for k in range(len(vectors)) for n in range(3)}
    options = {"trajectories": 20_000, "seed": seed, "sampling": ("ring", "discrete")[seed % 2]}
    result = kt.simulate(model, kt.states.bloch(vectors), times, observables, **options)
    for name, curve in zip(observables, np.hstack(expected).T, strict=True):
        assert_agrees(result, name, curve.real, 0.004)


def pure_spins(draw, count):
    vectors = draw.normal(size=(count, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors, [(1 + on_spin(0, each)[1]) / 2 for each in vectors]


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_steady_spins_with_terms_of_any_size(seed):
    draw, scale = np.random.default_rng([1, seed]), unit(seed)
    times = np.append(0, np.logspace(-12, 0, 13))
    (vectors, starts), H, jumps, expected = pure_spins(draw, 2), 0, [], []
    for site, rho in enumerate(starts):
        terms, channels = spin_terms(draw, site)
        # One term is 10¹² times the weakest. The first spin has no others in between.
        sizes = 10 ** draw.permutation([12, 0, 0, *draw.uniform(0, 12 * site, 2)])
        own, parts = assembled(
            [(STEADY, k * a, k * b) for k, (a, b) in zip(sizes[:3], terms, strict=True)],
            [(STEADY, k * a, k * b) for k, (a, b) in zip(sizes[3:] ** 0.5, channels, strict=True)],
            scale,
        )
        H, jumps = H + own.H, [*jumps, *own.jumps]
        generator = sum(part for _, part in parts).to("dense")
        states = [(generator * time).expm()(rho) for time in times]
        expected.append([[(op * each).tr() for _, op in SPIN[:3]] for each in states])
    assert_spins_agree(kt.Model(H=H, jumps=jumps), vectors, times / scale, expected, seed)


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_spins_with_late_brief_and_gated_terms(seed):
    draw, scale = np.random.default_rng([2, seed]), unit(seed)
    (vectors, starts), H, jumps, expected = pure_spins(draw, 1 + (seed > 5)), 0, [], []
    for site, rho in enumerate(starts):
        terms, channels = spin_terms(draw, site)
        kinds = [2 * seed + site, 2 * seed + 1, 2 * seed + 3 + seed // 3]
        first, second, third = (envelope(draw, kind) for kind in kinds)
        own, parts = assembled(
            [(each, *term) for each, term in zip((first, second, STEADY), terms, strict=True)],
            [(each, *jump) for each, jump in zip((third, STEADY), channels, strict=True)],
            scale,
        )
        H, jumps = H + own.H, [*jumps, *own.jumps]
        expected.append(solved(parts, rho, [op for _, op in SPIN[:3]]))
    assert_spins_agree(kt.Model(H=H, jumps=jumps), vectors, TIMES / scale, expected, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 6))
def test_two_modes_with_drive_gain_and_pairs(seed):
    draw, scale, cutoff = np.random.default_rng([3, seed]), unit(seed), 9
    ours = kt.boson("a"), kt.boson("b")
    lower, one = qutip.destroy(cutoff), qutip.qeye(cutoff)
    theirs = qutip.tensor(lower, one), qutip.tensor(one, lower)
    w = normal(draw, 6)
    w /= np.abs(w)

    def terms(a, b):
        halves = w[0] * a.dag() * b, 0.3 * w[1] * a, 0.15 * w[2] * a * b, w[3] * b.dag() * b
        return [each + each.dag() for each in halves] + [a + 0.5 * w[4] * b, 0.25 * b.dag()]

    kinds = [envelope(draw, 2 * seed + 2), envelope(draw, 2 * seed + 3), STEADY, STEADY]
    kinds += [envelope(draw, seed + 1), STEADY]
    triples = list(zip(kinds, terms(*ours), terms(*theirs), strict=True))
    model, parts = assembled(triples[:4], triples[4:], scale)

    def measured(a, b):
        return {"a": a, "b": b, "n": a.dag() * a, "m": b.dag() * b, "pair": a * b}

    rho = qutip.tensor(qutip.coherent_dm(cutoff, 0.6 * w[5]), qutip.fock_dm(cutoff, 0))
    state = kt.states.coherent(0.6 * w[5], "a") * kt.states.vacuum()
    result = kt.simulate(
        model, state, TIMES / scale, measured(*ours), trajectories=20_000, seed=seed
    )
    expected = solved(parts, rho, measured(*theirs).values())
    for name, curve in zip(measured(*ours), expected.T, strict=True):
        assert_agrees(result, name, curve, 0.01)


SITES = 12
i, j = kt.indices("i j", SITES)
J, G, u = sp.IndexedBase("J"), sp.IndexedBase("G"), sp.IndexedBase("u")
STORAGES = ["dense", "sparse", "low rank", "waveguide", "uniform", "sum", "formula", "product"]
STORAGES += ["numbered"]


def stored(draw, storage, weights):
    """(J's element, Γ's element, their values, both as dense arrays). `weights` scale the sites."""
    vectors = weights[:, None] * normal(draw, SITES, 2) / 4
    apart = np.subtract.outer(np.arange(SITES), np.arange(SITES))
    if storage == "formula":
        hopping = sp.exp(sp.I * (i - j)) / (sp.Abs(i - j) + sp.KroneckerDelta(i, j))
        dense = np.exp(1j * apart) / np.maximum(np.abs(apart), 1), np.exp(-np.abs(apart))
        return hopping, sp.exp(-sp.Abs(i - j)), {}, *dense
    if storage == "product":
        element, dense = u[i] * sp.conjugate(u[j]), np.outer(vectors[:, 0], vectors[:, 0].conj())
        return element, element, {u: vectors[:, 0]}, dense, dense
    if storage in ("dense", "numbered"):
        full = [weights[:, None] * normal(draw, SITES, SITES) / 5 for _ in range(2)]
        given = dense = [each @ each.conj().T for each in full]
    elif storage == "sparse":
        half = np.diag(normal(draw, SITES - 1) * (np.arange(SITES - 1) % 2 == 0), 1)
        pair = np.append(3 * vectors[:2, 0], np.zeros(SITES - 2))
        rates = np.outer(pair, pair.conj()) + np.diag(np.arange(SITES) > 6)
        dense = (half + half.conj().T) * np.outer(weights, weights), rates
        given = [scipy.sparse.csr_array(each) for each in dense]
    elif storage == "low rank":
        signs = [2, -1], [1, 2]
        given = [kt.couplings.low_rank(vectors, weights=each) for each in signs]
        dense = [(vectors * each) @ vectors.conj().T for each in signs]
    elif storage == "uniform":
        given = [kt.couplings.uniform(SITES, strength=0.2, diagonal=each) for each in (0, 0.7)]
        dense = [0.2 + (each - 0.2) * np.eye(SITES) for each in (0, 0.7)]
    else:
        places, chirality = draw.uniform(0, 5, SITES), draw.uniform(-1, 1)
        given = kt.couplings.waveguide(places, gamma=0.4, chirality=chirality)[::-1]
        gaps = np.subtract.outer(places, places)
        green = -0.2j * (1 + chirality * np.sign(gaps)) * np.exp(2j * np.pi * np.abs(gaps))
        dense = (green + green.conj().T) / 2, 1j * (green - green.conj().T)
        if storage == "sum":
            given = given[0] + kt.couplings.chain(SITES), given[1] + kt.couplings.low_rank(vectors)
            dense = dense[0] + (np.abs(apart) == 1), dense[1] + vectors @ vectors.conj().T
    return J[i, j], G[i, j], {J: given[0], G: given[1]}, *dense


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(9, 27))
def test_an_array_of_modes_in_every_storage(seed):
    """Without gain, a coherent state has the means that QuTiP finds with a single excitation.

    The first site is bright and, where the storage allows, as weakly coupled.
    """
    draw, scale, storage = np.random.default_rng([4, seed]), unit(seed), STORAGES[seed % 9]
    weights = np.ones(SITES)
    if storage in ("dense", "sparse", "low rank", "product", "numbered"):
        weights[0] = 10 ** -draw.choice([draw.uniform(0, 12), 12])
    hopping, rates, params, dense_hopping, dense_rates = stored(draw, storage, weights)
    gates = envelope(draw, seed + seed // 9), envelope(draw, seed + 1)
    first, second = [(STEADY, gates[1]), (gates[0], STEADY), gates][(seed + seed // 9) % 3]
    a, s = (lambda k: kt.boson("a", k)), scale * kt.t
    model = kt.Model(
        H=scale * first.formula(s) * kt.Sum(hopping * a(i).dag() * a(j), i, j),
        jumps=[kt.Channel(a(i), rate=scale * second.formula(s) * rates)],
    )
    if storage == "numbered":
        written = sum(x * a(m).dag() * a(n) for (m, n), x in np.ndenumerate(dense_hopping) if m < n)
        written += sum(x.real / 2 * a(m).dag() * a(m) for m, x in enumerate(np.diag(dense_hopping)))
        jumps = [kt.Channel([a(n) for n in range(SITES)], rate=scale * dense_rates)]
        model = kt.Model(H=scale * first.formula(s) * (written + written.dag()), jumps=jumps)
        second, params = STEADY, {}
    alphas = normal(draw, SITES) / weights
    result = kt.simulate(
        model,
        kt.states.coherent(alphas, a(i)),
        TIMES / scale,
        {"a": a(i), "n": a(i).dag() * a(i)},
        params=params,
        trajectories=4000,
        seed=seed,
    )

    lower = [qutip.projection(SITES + 1, 0, k + 1) for k in range(SITES)]
    # Σ Γ_mn (a_n ρ a†_m − ½{a†_m a_n, ρ}), with the sum over n done first.
    loss = sum(
        qutip.lindblad_dissipator(qutip.Qobj(np.pad([row], ((0, SITES), (1, 0)))), each)
        for row, each in zip(dense_rates, lower, strict=True)
    )
    hamiltonian = qutip.liouvillian(qutip.Qobj(np.pad(dense_hopping, (1, 0))))
    rho = qutip.Qobj(np.outer(np.append(1, alphas), np.append(1, alphas).conj()))
    operators = lower + [each.dag() * each for each in lower]
    expected = solved([(first, hamiltonian), (second, loss)], rho, operators)
    assert_agrees(result, "a", expected[:, :SITES], 0.015 / weights)
    assert_agrees(result, "n", expected[:, SITES:].real, 0.04 / weights**2)
