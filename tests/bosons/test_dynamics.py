"""Simulated modes against closed forms and against matrices built in QuTiP."""

import warnings

import numpy as np
import pytest
import qutip
import scipy.linalg
import sympy as sp

import keldyshtwa as kt

a, b = kt.boson("a"), kt.boson("b")
TIMES = np.linspace(0, 3, 7)


def assert_matches(result, expected, slack=0.005):
    """Within five standard errors, and a fraction of the curve's largest value."""
    for name, curve in expected.items():
        excess = abs(result.mean[name] - curve) - 5 * result.stderr[name]
        assert excess.max() <= slack * np.abs(curve).max() + 1e-9, name


def test_a_driven_thermal_cavity_follows_its_closed_form():
    model = kt.Model(
        H=2 * a.dag() * a + 1.5 * (a + a.dag()), jumps=[np.sqrt(1.5) * a, np.sqrt(0.5) * a.dag()]
    )
    moments = {"a": a, "n": a.dag() * a, "aa": a * a, "pairs": a.dag() ** 2 * a**2}
    result = kt.simulate(model, kt.states.coherent(1j, a), TIMES, moments, trajectories=40_000)
    rest = -1.5j / (2j + 0.5)
    alpha, n = rest + (1j - rest) * np.exp(-(2j + 0.5) * TIMES), 0.5 * (1 - np.exp(-TIMES))
    bright = abs(alpha) ** 2
    assert result.exact and result.mean["n"].dtype == float
    assert_matches(
        result,
        {
            "a": alpha,
            "n": bright + n,
            "aa": alpha**2,
            "pairs": bright**2 + 4 * bright * n + 2 * n**2,
        },
    )


@pytest.mark.parametrize("gain", [0.3, 0.8])
def test_a_parametric_amplifier_follows_its_closed_form(gain):
    g = sp.Symbol("g", positive=True)
    model = kt.Model(H=sp.I * g / 2 * (a.dag() ** 2 - a**2), jumps=[a])
    moments = {"xx": (a + a.dag()) ** 2, "pp": -((a - a.dag()) ** 2)}
    result = kt.simulate(
        model, kt.states.vacuum(), TIMES, moments, params={g: gain}, trajectories=40_000
    )
    rates = {"xx": 1 - 2 * gain, "pp": 1 + 2 * gain}
    assert result.exact
    assert_matches(result, {k: 1 / r + (1 - 1 / r) * np.exp(-r * TIMES) for k, r in rates.items()})


def test_two_coupled_modes_follow_the_master_equation():
    def parts(a, b):
        mixing = (0.6 + 0.5j) * a.dag() * b + 0.15 * a * b
        moments = {"a": a, "b": b, "nb": b.dag() * b, "cross": a.dag() * b, "pair": a * b}
        return 0.7 * a.dag() * a + mixing + mixing.dag(), [0.6 * a, 0.9 * b], moments

    H, jumps, moments = parts(a, b)
    model, state = (
        kt.Model(H=H, jumps=jumps),
        kt.states.coherent(0.9, a) * kt.states.thermal(0.2, b),
    )
    result = kt.simulate(model, state, TIMES, moments, trajectories=40_000)
    H, jumps, matrices = parts(qutip.destroy(9) & qutip.qeye(9), qutip.qeye(9) & qutip.destroy(9))
    rho = qutip.coherent_dm(9, 0.9) & qutip.thermal_dm(9, 0.2)
    expected = qutip.mesolve(H, rho.to("dense"), TIMES, jumps, e_ops=matrices).e_data
    assert result.exact
    assert_matches(result, {name: np.array(curve) for name, curve in expected.items()})


STATES = {
    "vacuum": (kt.states.vacuum(a), qutip.basis(50)),
    "coherent": (kt.states.coherent(1 - 0.5j, "a"), qutip.coherent(50, 1 - 0.5j)),
    "thermal": (kt.states.thermal(0.7, a), qutip.thermal_dm(50, 0.7)),
    "squeezed": (
        kt.states.squeezed(0.5, a, phase=0.9, alpha=0.4j),
        qutip.displace(50, 0.4j) * qutip.squeeze(50, 0.5 * np.exp(0.9j)) * qutip.basis(50),
    ),
}


@pytest.mark.parametrize("kind", STATES)
def test_each_initial_state_has_its_moments_in_every_ordering(kind):
    def moments(a):
        c = a.dag()
        words = a, a * a, c * a, a * c, c * c * a * a, c * a * c * a, a * a * c
        return {str(k): word for k, word in enumerate(words)}

    (state, reference), model = STATES[kind], kt.Model(H=a.dag() * a)
    expected = {k: qutip.expect(word, reference) for k, word in moments(qutip.destroy(50)).items()}
    assert_matches(kt.simulate(model, state, [0.0], moments(a), trajectories=200_000), expected, 0)
    assert_matches(kt.exact(model, state, [0.0], moments(a), cutoff=45), expected, 1e-6)


def test_a_rate_matrix_of_modes_damps_their_amplitudes_as_a_matrix():
    N, G = sp.Symbol("N"), sp.IndexedBase("G")
    i, j = kt.indices("i j", N)
    c = kt.boson("c", i)
    hop = kt.Sum(c.dag() * kt.boson("c", (i + 1) % N), i)
    model = kt.Model(H=hop + hop.dag(), jumps=[kt.Channel(c, rate=G[i, j])])
    rates = np.array([[1, 0.6j, 0], [-0.6j, 0.8, 0.2], [0, 0.2, 0.5]])
    start, occupation = np.array([2, 0, 1j]), np.array([0, 2.0, 0.5])
    steps = [scipy.linalg.expm(-(1j * (1 - np.eye(3)) + rates / 2) * t) for t in TIMES]
    moments, options = {"c": c, "n": c.dag() * c}, {"params": {N: 3, G: rates}}
    result = kt.simulate(model, kt.states.coherent(start, c), TIMES, moments, **options)
    assert result.exact
    assert_matches(result, {"c": steps @ start, "n": abs(steps @ start) ** 2})
    result = kt.simulate(model, kt.states.thermal(occupation, c), TIMES, moments, **options)
    assert_matches(result, {"n": np.abs(steps) ** 2 @ occupation})


@pytest.mark.slow
def test_an_indexed_bose_hubbard_dimer_runs_as_the_one_written_out():
    i = kt.indices("i", 2)
    c, first, second = kt.boson("c", i), kt.boson("c", 0), kt.boson("c", 1)
    hop, state = first.dag() * second, kt.states.coherent([3, 0], c)
    indexed = kt.Model(H=hop + hop.dag() + kt.Sum(c.dag() ** 2 * c**2, i) / 10, jumps=[c / 2])
    written = kt.Model(
        H=hop + hop.dag() + sum(s.dag() ** 2 * s**2 for s in (first, second)) / 10,
        jumps=[first / 2, second / 2],
    )
    moments = {"c": first, "n": second.dag() * second}
    one, other = (
        kt.simulate(m, state, TIMES, moments, seed=k, trajectories=2000)
        for k, m in enumerate((indexed, written))
    )
    for name in moments:
        errors = np.hypot(one.stderr[name], other.stderr[name])
        assert (abs(one.mean[name] - other.mean[name]) < 5 * errors).all()


def test_a_weak_kerr_oscillator_is_close_to_the_master_equation():
    def parts(a):
        H = -a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + 2.5 * (a + a.dag())
        return H, [a, np.sqrt(0.02) * a**2], {"a": a, "n": a.dag() * a}

    H, jumps, moments = parts(a)
    result = kt.simulate(kt.Model(H=H, jumps=jumps), kt.states.vacuum(), TIMES, moments)
    H, jumps, moments = parts(qutip.destroy(35))
    expected = qutip.mesolve(H, qutip.basis(35), TIMES, jumps, e_ops=moments).e_data
    assert not result.exact and result.clipped == 0
    assert_matches(result, {name: np.array(curve) for name, curve in expected.items()}, 0.01)


@pytest.mark.slow
def test_a_negative_diffusion_stops_a_run_unless_it_is_clipped():
    model, times, photons = kt.Model(jumps=[a**2 / 3]), [0, 0.5, 1], {"n": a.dag() * a}
    state = kt.states.coherent(1.5, a)
    with pytest.raises(kt.NegativeDiffusionError, match="clip=True"):
        kt.simulate(model, state, times, photons)
    result = kt.simulate(model, state, times, photons, clip=True, trajectories=4000)
    assert 0.01 < result.clipped < 0.3 and not result.exact and "clip" in str(result)
    assert_matches(result, kt.exact(model, state, times, photons, cutoff=18).mean, 0.02)


def test_a_low_cutoff_warns_and_a_missing_one_is_refused():
    arguments = kt.Model(H=a + a.dag()), kt.states.vacuum(), [0, 1, 2], {"n": a.dag() * a}
    with pytest.warns(UserWarning, match="cutoff is too low for the mode a"):
        kt.exact(*arguments, cutoff=8)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(kt.exact(*arguments, cutoff=25).mean["n"], [0, 1, 4], atol=1e-6)
    with pytest.raises(ValueError, match="cutoff"):
        kt.exact(*arguments)


def test_the_export_to_qutip_puts_modes_before_spins():
    model = kt.Model(H=2j * (a.dag() * kt.sminus() - a * kt.splus()), jumps=[3 * a])
    H, [jump] = model.to_qutip(cutoff=4)
    half = 2j * (qutip.create(4) & qutip.sigmam())
    assert half + half.dag() == H and jump == 3 * (qutip.destroy(4) & qutip.qeye(2))
