"""Named families, and spins of any length."""

import pickle
from functools import reduce

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse.linalg
import scipy.special
import sympy as sp
from sympy.physics.wigner import clebsch_gordan

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from tests.oracles import Gamma, Omega, assert_close, same

S, N, chi = sp.symbols("S N chi", positive=True)
J, a = kt.spin("J", S=S), kt.boson("a")
DRIVEN = kt.Model(H=chi * J.z() ** 2 + Omega * J.x(), jumps=[sp.sqrt(Gamma) * J.minus()])
ALONG_X = kt.states.bloch([1, 0, 0], J)


def kernel(length, theta, phi):
    """That of Stratonovich and Weyl, from Clebsch–Gordan coefficients."""
    ranks, levels = range(2 * length + 1), [length - k for k in range(2 * length + 1)]
    pole = [
        sum((2 * k + 1) * clebsch_gordan(length, k, length, m, 0, m) for k in ranks) for m in levels
    ]
    y, z = (qutip.jmat(float(length), axis).full() for axis in "yz")
    turn = scipy.linalg.expm(-1j * phi * z) @ scipy.linalg.expm(-1j * theta * y)
    return turn @ np.diag(np.array(pole, float)) @ turn.conj().T / len(levels)


def word(spin, letters):
    methods = {"x": spin.x, "y": spin.y, "z": spin.z, "+": spin.plus, "-": spin.minus}
    return reduce(lambda x, y: x * y, (methods[letter]() for letter in letters))


def value(expr, theta, phi, length):
    angles = {x: theta if x.name.startswith("theta") else phi for x in expr.free_symbols - {S}}
    return complex(expr.subs(angles).subs(S, length))


@pytest.mark.parametrize("twice", [1, 2, 3, 4])
@pytest.mark.parametrize("left, right", [("x", "y"), ("zz", "+-"), ("xyz", "y+"), ("xx", "yzy")])
def test_symbols_and_star_products_match_explicit_matrices(twice, left, right):
    length = sp.Rational(twice, 2)
    delta, spin = kernel(length, 1.1, 0.4), kt.spin("J", S=length)
    first, second = (
        reduce(np.matmul, (qutip.jmat(twice / 2, x).full() for x in each)) for each in (left, right)
    )
    for family in (spin, J)[: 1 + (twice >= len(left + right))]:
        symbols = [kt.symbol(word(family, each)) for each in (left, right)]
        found = [value(x, 1.1, 0.4, length) for x in (*symbols, kt.star(*symbols))]
        expected = [np.trace(x @ delta) for x in (first, second, first @ second)]
        np.testing.assert_allclose(found, expected, atol=1e-11)
    H = word(spin, left + right)
    matrix, _ = kt.Model(H=H + H.dag() + spin.z()).to_qutip()
    whole = first @ second + qutip.jmat(twice / 2, "z").full() / 2
    np.testing.assert_allclose(matrix.full(), whole + whole.conj().T, atol=1e-12)


def test_the_algebra_knows_the_length():
    assert J.x() ** 2 + J.y() ** 2 + J.z() ** 2 == S * (S + 1)
    assert J.plus() * J.minus() - J.minus() * J.plus() == 2 * J.z() != J.z()
    assert len({J.x() ** 2 + J.y() ** 2, S * (S + 1) - J.z() ** 2}) == 1
    assert J.z().subs(S, sp.S.Half) == kt.spin("J").z() and kt.spin("J").z() ** 2 == sp.Rational(
        1, 4
    )
    assert str(J.x() * J.y()) == "Jˣ Jʸ" and str(J.plus() * J.minus()) == "J⁺ J⁻"
    assert pickle.loads(pickle.dumps(DRIVEN)).H == DRIVEN.H


def test_the_equations_are_those_of_the_classical_spin_with_its_noise():
    sde = kt.derive(DRIVEN).sde
    (theta, phi), R = sde.fields, sp.sqrt(S * (S + 1))
    twisting = 2 * chi * R * sp.sqrt(1 - 3 / (4 * S * (S + 1))) * sp.cos(theta)
    drift = [
        Gamma * (R * sp.sin(theta) + sp.cot(theta) / 2) - Omega * sp.sin(phi),
        twisting - Omega * sp.cos(phi) * sp.cot(theta),
    ]
    assert same(sde.drift, drift) and same(sde.diffusion, Gamma * sp.diag(1, sp.cot(theta) ** 2))
    assert all("1/S²" in each.reason for each in sde.dropped) and len(sde.dropped) == 2


def test_what_is_dropped_has_the_order_that_is_recorded():
    sde = kt.derive(DRIVEN).sde.subs({Gamma: 1, chi: 1, Omega: 0})
    for observable in (J.z(), J.x() * J.y() + J.y() * J.x()):
        share = sde.error_term(observable) / sde.rate_of_change(observable)
        small, large = (abs(value(share, 1.1, 0.4, length)) for length in (100, 1000))
        assert small / large == pytest.approx(100, rel=0.05)


def test_all_checks_hold_for_several_families():
    i, k, bath = kt.indices("i", N), kt.indices("k", 2), kt.spin("bath")
    K = kt.spin("K", S=sp.Rational(3, 2))
    H = sz() * J.z() ** 2 + kt.Sum(bath.x(i) * J.x(), i) + kt.Sum(K.y(k) * (a + a.dag()), k)
    model = kt.Model(H=H, jumps=[J.minus() ** 2, bath.minus(i), K.plus(k) * sminus(), a])
    for options in ({}, {"rules": "collective"}):
        derivation = kt.derive(model, **options)
        assert kt.compare(derivation.sde, kt.correspondence_sde(model, **options)).agree
        assert kt.verify(derivation).holds
    assert kt.verify(kt.derive(model.subs(S, 7), product="ordinary")).holds
    assert kt.verify(kt.derive(kt.Model(H=sx() * J.z(), jumps=[sminus()]), rules="matched")).holds


def test_verify_finds_a_wrong_symbol(monkeypatch):
    from keldyshtwa.sites.large import LargeSpin

    monkeypatch.setattr(LargeSpin, "_shrinking", lambda self, rank: sp.S.One)
    assert not kt.verify(kt.Model(H=kt.spin("faulty", S=S).z() ** 2)).holds


def test_the_two_products_agree_on_a_large_spin_and_neither_is_exact():
    routes = kt.compare_products(DRIVEN)
    rates = routes.rates(J.z())
    assert routes.comparison.agree and rates.star == rates.ordinary != rates.exact
    assert not kt.compare_products(DRIVEN, ordering="ito").comparison.equivalent


@pytest.mark.parametrize("length", [0.5, 1, 7.5])
def test_a_turning_spin_has_exact_first_and_second_moments(length):
    model = kt.Model(H=sp.cos(kt.t) * J.x() + J.z(), jumps=[0.4 * J.y()])
    wanted = {"z": J.z(), "zz": J.z() ** 2, "+-": J.plus() * J.minus(), "xy": J.x() * J.y()}
    for state in (kt.states.bloch([0.6, 0, -0.8], J), kt.states.mixed()):
        request = model, state, [0, 0.5, 2], wanted
        result = kt.simulate(*request, params={S: length}, trajectories=100_000)
        assert result.exact
        for name, expected in kt.exact(*request, params={S: length}).mean.items():
            assert_close(result, name, expected, slack=0.002 * length**2)


@pytest.mark.parametrize("atoms, end", [(100, 0.12), (2000, 0.008)])
def test_the_dicke_burst(atoms, end):
    m = atoms / 2 - np.arange(atoms + 1)
    rates, times = (atoms / 2 + m) * (atoms / 2 - m + 1), np.linspace(0, end, 25)
    ladder = scipy.sparse.diags([-rates, rates[:-1]], [0, -1], format="csc")
    exact = scipy.sparse.linalg.expm_multiply(ladder, 1.0 * (m == m[0]), 0, end, 25) @ rates
    request = kt.Model(jumps=[J.minus()]), kt.states.up(J), times, {"I": J.plus() * J.minus()}
    result = kt.simulate(*request, params={S: atoms / 2}, trajectories=200_000)
    assert np.abs(result.mean["I"] - exact).max() < 0.01 * exact.max()


def test_one_axis_twisting_follows_the_closed_form():
    """That of Kitagawa and Ueda."""
    times, atoms = np.linspace(0, 0.08, 9), 100
    A, B = 1 - np.cos(2 * times) ** (atoms - 2), 4 * np.sin(times) * np.cos(times) ** (atoms - 2)
    exact = (1 + (atoms - 1) * (A - np.hypot(A, B)) / 4) / np.cos(times) ** (2 * atoms - 2)
    request = kt.Model(H=J.z() ** 2), ALONG_X, times, {"xi": kt.observables.squeezing(J)}
    result = kt.simulate(*request, params={S: 50}, trajectories=100_000)
    assert np.abs(10 * np.log10(result.mean["xi"] / exact)).max() < 0.3
    np.testing.assert_allclose(kt.exact(*request, params={S: 50}).mean["xi"], exact, rtol=1e-6)


wc, wz, g, kappa = sp.symbols("omega_c omega_z g kappa", positive=True)
ATOMS = kt.spin("J", S=N / 2)
DICKE = kt.Model(
    H=wc * a.dag() * a + wz * ATOMS.z() + 2 * g / sp.sqrt(N) * (a + a.dag()) * ATOMS.x(),
    jumps=[sp.sqrt(2 * kappa) * a],
)
ABOVE = {N: 10**6, wc: 1.0, wz: 0.8, g: 0.9, kappa: 0.7}
RATIO = 0.8 * (1 + 0.7**2) / 4 / 0.9**2  # g_c²/g²
PHOTONS = 0.9**2 * (1 - RATIO**2) / (1 + 0.7**2)


def test_the_threshold_of_the_open_dicke_model_is_a_formula():
    normal = kt.fluctuations(DICKE, {ATOMS.x(): 0, ATOMS.y(): 0, ATOMS.z(): -N / 2, a: 0})
    condition = normal.stability
    [threshold] = sp.solve(condition.lhs - condition.rhs, g)
    assert sp.simplify(threshold**2 - wz * (wc**2 + kappa**2) / (4 * wc)) == 0
    assert condition.subs({g: 0.1, wc: 1, wz: 1, kappa: 1}) and not condition.has(N)


def test_its_order_parameter_for_a_million_atoms():
    found = kt.fluctuations(DICKE, params=ABOVE, guess={ATOMS.x(): 4e5, ATOMS.z(): -2e5})
    *_, z, x, y = map(float, found.point.values())
    assert found.stable() and [z / 5e5, (x * x + y * y) / 1e6] == pytest.approx([-RATIO, PHOTONS])
    wanted = {"z": 2 * ATOMS.z() / N, "n": a.dag() * a / N}
    state = kt.states.down() * kt.states.vacuum()
    result = kt.simulate(DICKE, state, [0, 150], wanted, params=ABOVE, trajectories=256)
    assert [result.mean[k][-1] for k in "zn"] == pytest.approx([-RATIO, PHOTONS], rel=0.01)


def test_fluctuations_match_the_master_equation_to_leading_order():
    """Below its threshold, a driven and dephased spin that decays collectively."""
    model = kt.Model(H=S * J.x() / 2 + 3 * J.z(), jumps=[J.minus(), J.z()])
    found = kt.fluctuations(model, params={S: 40}, guess={J.z(): -40})
    x, y, z = axes = qutip.jmat(40)
    rho = qutip.steadystate(20 * x + 3 * z, [x - 1j * y, z])
    means = np.array(qutip.expect(axes, rho))
    seconds = np.array([[qutip.expect(p * q + q * p, rho) / 2 for p in axes] for q in axes])
    np.testing.assert_allclose(np.array([*found.point.values()], float), means, atol=0.6)
    np.testing.assert_allclose(found.covariance(), seconds - np.outer(means, means), atol=1.2)


@pytest.mark.slow
def test_a_central_spin_in_two_ensembles_of_different_sizes():
    A, B, i, k = kt.spin("A"), kt.spin("B", S=2), kt.indices("i", 3), kt.indices("k", 2)
    H = sz() * (kt.Sum(A.z(i), i) + kt.Sum(B.z(k), k) / 3)
    state = kt.states.bloch([1, 0, 0]) * kt.states.up(A) * kt.states.bloch([0, 0.6, 0.8], B)
    wanted = {"x": sx(), "A": A.z(i), "B": B.y(k)}
    request = kt.Model(H=H, jumps=[A.z(i)]), state, [0, 0.3, 0.6], wanted
    result = kt.simulate(*request, trajectories=40_000)
    for name, expected in kt.exact(*request).mean.items():
        assert_close(result, name, expected, slack=0.01)


@pytest.mark.slow
def test_two_times_of_a_large_spin():
    model = kt.Model(H=8 * J.x() + J.z() ** 2 / 10, jumps=[J.minus() / 2])
    wanted = {"g1": (J.plus(), J.minus()), "xy": (J.x(), J.y()), "g2": (J.plus(), J.z(), J.minus())}
    request = model, kt.states.down(), [0, 0.3, 1], wanted
    result = kt.correlate(*request, t=0.7, params={S: 10}, trajectories=40_000)
    for name, expected in kt.exact_correlate(*request, t=0.7, params={S: 10}).mean.items():
        assert_close(result, name, expected, slack=0.01 * abs(expected).max())
    assert "earlier time" in result.dropped[-1]


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: kt.spin("J", S=0.7), "multiple of 1/2"),
        (lambda: kt.spin("J", S=kt.t), "plain symbols"),
        (lambda: kt.spin("a b"), "a word"),
        (lambda: kt.states.bloch([0, 0, 0.5], J), "of length 1"),
        (lambda: kt.simulate(kt.Model(H=J.z()), ALONG_X, [0], {"z": J.z()}), "S"),
        (lambda: kt.exact(kt.Model(), ALONG_X, [0], {"z": J.z()}, params={S: 0.7}), "multiple"),
        (
            lambda: kt.simulate(
                kt.Model(H=J.z()).subs(S, 2), ALONG_X, [0], {"z": J.z()}, params={S: 2}
            ),
            "named J",
        ),
        (lambda: kt.thermal(kt.Model(H=J.z()), [1], {"z": J.z()}, params={S: 2}), "named families"),
        (
            lambda: kt.fluctuations(
                DRIVEN.subs({Omega: 0, S: 3}),
                {J.subs(S, 3).z(): -1, J.subs(S, 3).x(): 0, J.subs(S, 3).y(): 0},
            ),
            "length S",
        ),
        (lambda: kt.left(J.z()).subs(S, 2), "phase space"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_the_variance_of_many_short_spins_is_that_of_one_long_one():
    short, i, long = kt.spin("C", S=1), kt.indices("i", 200), kt.spin("C", S=200)

    def request(X, Y):
        model = kt.Model(H=(X * Y + Y * X) / 400)
        return model, kt.states.up(), [0, 2.7], {"v": kt.observables.variance(Y)}

    exact = kt.exact(*request(long.x(), long.y())).mean["v"]
    found = kt.simulate(*request(kt.Sum(short.x(i), i), kt.Sum(short.y(i), i)))
    np.testing.assert_allclose(found.mean["v"], exact, rtol=0.1)
    assert not found.cautions


def test_an_offset_of_a_variance_that_matters_and_too_few_digits_warn():
    request = kt.Model(H=J.z() ** 2), kt.states.up(), [0, 0.01]
    spread = {"v": kt.observables.variance(J.z(0) + J.z(1))}
    with pytest.warns(UserWarning, match="along it"):
        kt.simulate(*request, spread, params={S: 5}, trajectories=100)
    with pytest.warns(UserWarning, match="float32 does not resolve"):
        kt.simulate(
            kt.Model(H=J.z()), *request[1:], {"z": J.z()}, params={S: 10**5}, precision="float32"
        )


def test_the_default_step_follows_a_burst_that_grows_over_many_e_folds():
    atoms = 2 * 10**6
    request = kt.states.up(), [0, np.log(atoms)], {"z": J.z() / S}
    result = kt.simulate(
        kt.Model(jumps=[J.minus() / atoms**0.5]),
        *request,
        params={S: atoms / 2},
        trajectories=10**5,
    )
    assert_close(result, "z", [1, 2 * np.e * scipy.special.exp1(1) - 1], errors=3)


@pytest.mark.parametrize("rate", [0, 1, 10])
def test_dephasing_leaves_a_diagonal_steady_state_alone(rate):
    """It is thermal, with one excitation."""
    jumps = [J.minus() / sp.sqrt(S), J.plus() / sp.sqrt(2 * S), rate**0.5 * J.z()]
    found = kt.fluctuations(kt.Model(H=J.z(), jumps=jumps), params={S: 100}, guess={J.z(): -100})
    np.testing.assert_allclose(found.covariance(), np.diag([150, 150, 0]), atol=1e-4)


def test_fluctuations_take_the_length_from_params_and_halves_of_pauli_operators():
    half = kt.spin("J")
    for spin, params, field in ((J, {S: 10}, -10), (half, {}, -1)):
        point = {spin.z(): -spin.S.subs(params)}
        found = kt.fluctuations(kt.Model(H=spin.z(), jumps=[spin.minus()]), point, params=params)
        assert [*found.point.values()] == [0, 0, field]
