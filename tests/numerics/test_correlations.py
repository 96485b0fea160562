"""Two-time correlations against QuTiP and closed forms."""

import diffrax
import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz

Omega, Delta = sp.symbols("Omega Delta", real=True)
ATOM = kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sminus()])
OF_ATOM = {
    "zz": (sz(), sz()),
    "g1": (splus(), sminus()),
    "g2": (splus(), splus() * sminus(), sminus()),
}
UP, DOWN, Z, X = qutip.sigmap(), qutip.sigmam(), qutip.sigmaz(), qutip.sigmax()
a, b = kt.boson("a"), kt.boson("b")


def by_qutip(H, jumps, start, wait, taus, operators):
    right, measured, left = (qutip.qeye_like(operators[0]), *operators)[-3:]
    options = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 10**5, "normalize_output": False}
    rho = qutip.mesolve(H, start, [0, wait], jumps, options=options).states[-1]
    times = np.union1d(wait, wait + taus)
    run = qutip.mesolve(H, left * rho * right, times, jumps, options=options)
    return np.array([(measured * state).tr() for state in run.states[-len(taus) :]])


def assert_close(result, name, expected, slack, noise):
    """Within 5 standard errors plus `slack`, with errors small enough for that to mean much."""
    assert result.mean[name].shape == np.shape(expected)
    assert result.stderr[name].max() < noise
    assert (np.abs(result.mean[name] - expected) - 5 * result.stderr[name] - slack).max() <= 0


@pytest.mark.parametrize("estimator", ["copies", "reset"])
@pytest.mark.parametrize("detuning", [0.0, 3.0])
def test_a_driven_atom_matches_qutip(detuning, estimator):
    taus, options = np.linspace(0, 5, 51), {"t": 12, "params": {Omega: 5, Delta: detuning}}
    arguments = ATOM, kt.states.down(), taus, OF_ATOM
    result = kt.correlate(*arguments, trajectories=60_000, estimator=estimator, **options)
    exact = kt.exact_correlate(*arguments, **options)
    for name, operators in {"zz": (Z, Z), "g1": (UP, DOWN), "g2": (UP, UP * DOWN, DOWN)}.items():
        H = 2.5 * X + detuning / 2 * Z
        expected = by_qutip(H, [DOWN], qutip.fock_dm(2, 1), 12, taus, operators)
        assert_close(result, name, expected, 1e-6, 0.01)
        assert_close(exact, name, expected, 1e-6, 1e-12)
    assert [np.iscomplexobj(result.mean[name]) for name in OF_ATOM] == [True, True, False]
    expected = qutip.coherence_function_g2(H, None, taus, [DOWN], DOWN)[0].real
    assert_close(result.normalized("g2"), "g2", expected, 1e-4, 0.02)
    assert_close(exact.normalized("g2"), "g2", expected, 1e-3, 1e-12)


@pytest.mark.slow
def test_two_atoms_at_one_and_a_half_wavelengths_match_qutip():
    rates, shifts = kt.couplings.free_space([0, 1.5])
    i, j = kt.indices("i j", 2)
    J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
    H = 0.2 * kt.Sum(sx(i), i) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True)
    model = kt.Model(H=H, jumps=[kt.Channel(sminus(i), rate=G[i, j])])
    taus, options = np.linspace(0, 6, 25), {"t": 8, "params": {J: shifts, G: rates}}
    wanted = {"zz": (sz(i), sz(0)), "g1": (splus(i), sminus(0))}
    result = kt.correlate(model, kt.states.down(), taus, wanted, trajectories=50_000, **options)
    H, jumps = model.to_qutip(params=options["params"])
    start = qutip.fock_dm([2, 2], [1, 1])
    for name, pair in {"zz": (Z, Z), "g1": (UP, DOWN)}.items():
        for site in range(2):
            operators = [
                qutip.expand_operator(o, [2, 2], k) for o, k in zip(pair, (site, 0), strict=True)
            ]
            expected = by_qutip(H, jumps, start, 8, taus, operators)
            assert np.abs(result.mean[name][:, site] - expected).max() < 0.02


def test_a_pulse_keeps_its_place_in_time_when_the_taus_start_late():
    pulse = 4 * sp.exp(-((kt.t - 1.5) ** 2) * 4)
    model, taus = kt.Model(H=pulse * sx(), jumps=[sminus()]), np.array([0.2, 0.3, 0.7, 1.5])
    wanted = {"c": (splus() * sp.exp(sp.I * kt.t), sminus() * sp.exp(-sp.I * kt.t))}
    H = qutip.QobjEvo([[X, lambda t: 4 * np.exp(-4 * (t - 1.5) ** 2)]])
    expected = by_qutip(H, [DOWN], qutip.fock_dm(2, 1), 1.3, taus, (UP, DOWN)) * np.exp(1j * taus)
    arguments = model, kt.states.down(), taus, wanted
    assert_close(kt.correlate(*arguments, t=1.3, trajectories=40_000), "c", expected, 1e-3, 0.005)
    assert_close(kt.exact_correlate(*arguments, t=1.3), "c", expected, 1e-6, 1e-12)


@pytest.mark.slow
def test_a_general_solver_gives_the_same_correlation():
    arguments = ATOM, kt.states.up(), np.linspace(0, 1, 5), {"xy": (sy(), sx())}
    options = {"t": 0.5, "params": {Omega: 2, Delta: 1}}
    result = kt.correlate(*arguments, solver=diffrax.Heun(), dt=0.02, **options)
    assert_close(result, "xy", kt.exact_correlate(*arguments, **options).mean["xy"], 0.005, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["copies", "reset"])
def test_random_sites_give_sums_and_products_without_bias(estimator):
    """Independent atoms are simulated exactly, so any deviation is the estimator's."""
    i, j = kt.indices("i j", 3)
    c = sp.IndexedBase("c")
    model = kt.Model(H=kt.Sum((1 + i / 2) * sx(i), i), jumps=[sminus(i)])
    E = kt.Sum(c[i] * sminus(i), i)
    wanted = {
        "g2": (E.dag(), E.dag() * E, E),
        "matrix": (splus(j), sminus(i)),
        "diagonal": (sz(i), sy(i)),
    }
    if estimator == "reset":
        wanted = {"g2": wanted["g2"]}
    arguments = model, kt.states.up(), np.linspace(0, 1, 5), wanted
    options = {"t": 0.4, "params": {c: [1, 0.5j, 0.7 - 0.4j]}}
    result = kt.correlate(*arguments, trajectories=40_000, estimator=estimator, **options)
    for name, expected in kt.exact_correlate(*arguments, **options).mean.items():
        assert_close(result, name, expected, 1e-6, 0.08 * np.abs(expected).max())


def test_a_sum_written_site_by_site_matches_the_closed_form():
    sites, taus = range(3, 43), np.linspace(0, 2, 5)
    model = kt.Model(H=sum(sz(k) for k in sites))
    S = sum(sminus(k) for k in sites)
    result = kt.correlate(model, kt.states.up(), taus, {"g1": (S.dag(), S)}, t=1)
    assert_close(result, "g1", 40 * np.exp(2j * taus), 1e-3, 0.6)


def test_the_intensity_correlation_of_many_atoms_matches_the_closed_form():
    """An inverted ensemble gives ⟨S⁺ S⁺S⁻(τ) S⁻⟩ = 2N(N − 1) e^{−τ} under independent decay."""
    N, taus = 50, np.array([0, 0.5])
    i = kt.indices("i", N)
    S = kt.Sum(sminus(i), i)
    wanted = {"g2": (S.dag(), S.dag() * S, S)}
    model = kt.Model(jumps=[sminus(i)])
    result = kt.correlate(model, kt.states.up(), taus, wanted, trajectories=2000)
    assert_close(result, "g2", 2 * N * (N - 1) * np.exp(-taus), 0, 0.07 * 2 * N**2)


def test_four_point_sampling_stays_exact_for_ising_spins():
    model, taus = kt.Model(H=sz(0) * sz(1) + 0.6 * sz(1) * sz(2)), np.linspace(0, 2, 9)
    arguments = model, kt.states.bloch([1, 0, 0]), taus, {"c": (sx(1), sx(0))}
    result = kt.correlate(*arguments, sampling="discrete")
    assert_close(result, "c", kt.exact_correlate(*arguments).mean["c"], 0.002, 0.02)


@pytest.mark.slow
def test_a_driven_thermal_cavity_matches_the_closed_form():
    n, taus, rate = 0.5, np.linspace(0, 10, 51), 0.5 + 2j
    model = kt.Model(
        H=2 * a.dag() * a + 1.5 * (a + a.dag()), jumps=[np.sqrt(n + 1) * a, np.sqrt(n) * a.dag()]
    )
    wanted = {"normal": (a.dag(), a), "anti": (a, a.dag()), "g2": (a.dag(), a.dag() * a, a)}
    result = kt.correlate(model, kt.states.coherent(-1.5j / rate), taus, wanted, t=7, dt=0.2)
    coherent, decay = abs(1.5 / rate) ** 2, np.exp(-rate * taus)
    g2 = (coherent + n) ** 2 + 2 * coherent * n * decay.real + (n * abs(decay)) ** 2
    assert result.exact
    assert_close(result, "normal", coherent + n * decay.conj(), 0.002, 0.018)
    assert_close(result, "anti", coherent + (n + 1) * decay, 0.002, 0.018)
    assert_close(result, "g2", g2, 0.005, 0.07)
    spectrum = result.spectrum("normal", np.linspace(-4, 4, 33))
    line = n / ((spectrum.omegas - 2) ** 2 + 0.25)
    assert spectrum.stderr.max() < 0.15
    assert (abs(spectrum.mean - line) < 5 * spectrum.stderr + 0.02).all()
    assert abs(spectrum.elastic - coherent) < 5 * spectrum.elastic_stderr < 0.1


def test_a_parametric_amplifier_matches_qutip():
    model = kt.Model(H=0.3 * a.dag() * a + 0.15 * (a * a + a.dag() * a.dag()), jumps=[a])
    taus, A = np.linspace(0, 4, 9), qutip.destroy(24)
    H = 0.3 * A.dag() * A + 0.15 * (A * A + A.dag() * A.dag())
    wanted = {"aa": (a, a), "pairs": (a.dag() ** 2, a * a)}
    theirs = {"aa": (A, A), "pairs": (A.dag() ** 2, A * A)}
    arguments = model, kt.states.coherent(1j), taus, wanted
    result = kt.correlate(*arguments, t=1, dt=0.125, trajectories=20_000)
    exact = kt.exact_correlate(*arguments, t=1, cutoff=24)
    assert result.exact
    for name, operators in theirs.items():
        expected = by_qutip(H, [A], qutip.coherent_dm(24, 1j), 1, taus, operators)
        assert_close(result, name, expected, 0, 0.06 * np.abs(expected).max())
        assert_close(exact, name, expected, 1e-5, 1e-12)


@pytest.mark.slow
def test_two_coupled_modes_match_qutip():
    model = kt.Model(H=a.dag() * b + b.dag() * a + 0.7 * b.dag() * b, jumps=[a, 0.5 * b])
    taus, A = np.linspace(0, 2, 5), qutip.destroy(8) & qutip.qeye(8)
    B = A.permute([1, 0])
    H = A.dag() * B + B.dag() * A + 0.7 * B.dag() * B
    wanted = {"ab": (a, b.dag()), "g2": (b.dag(), a.dag() * a, b)}
    theirs = {"ab": (A, B.dag()), "g2": (B.dag(), A.dag() * A, B)}
    state = kt.states.coherent(0.9, b) * kt.states.vacuum(a)
    result = kt.correlate(model, state, taus, wanted, t=0.5, dt=0.125, trajectories=20_000)
    start = qutip.fock_dm(8, 0) & qutip.coherent_dm(8, 0.9)
    assert result.exact
    for name, operators in theirs.items():
        expected = by_qutip(H, [A, 0.5 * B], start, 0.5, taus, operators)
        assert_close(result, name, expected, 1e-4, 0.08 * np.abs(expected).max())


@pytest.mark.slow
def test_a_spin_and_a_mode_can_act_at_once():
    model = kt.Model(H=sx() + a.dag() * a, jumps=[sminus(), a])
    wanted = {"c": (splus() * a.dag(), a * sminus())}
    arguments = model, kt.states.up() * kt.states.coherent(1), np.linspace(0, 0.6, 3), wanted
    expected = kt.exact_correlate(*arguments, t=0.3, cutoff=10).mean["c"]
    result = kt.correlate(*arguments, t=0.3, dt=0.1, trajectories=4000)
    assert_close(result, "c", expected, 0.002, 0.06 * np.abs(expected).max())


def test_an_ornstein_uhlenbeck_process_forgets_exponentially():
    x, taus = sp.Symbol("x", real=True), np.linspace(0, 2, 9)
    sde = kt.SDE(fields=[x], drift=[-x], noise=[[2]])
    result = kt.correlate(sde, {x: 0.0}, taus, {"xx": (x, x)}, t=4, dt=0.125)
    assert result.mean["xx"].dtype == float
    assert_close(result, "xx", 2 * np.exp(-taus), 0, 0.04)
