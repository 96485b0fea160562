"""Spins about their mean-field Bloch vectors, against closed forms, bosons and QuTiP."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt

pytestmark = pytest.mark.filterwarnings("error")

Omega, Gamma, g, N = sp.symbols("Omega Gamma g N", positive=True)
theta, phi = kt.fields()
i, j = kt.indices("i j", N)
a = kt.boson("a")
ATOM = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
ATOM_RATES = [-0.5, -0.75 + 63**0.5 / 4 * 1j, -0.75 - 63**0.5 / 4 * 1j]
DICKE = kt.Model(
    H=a.dag() * a + kt.Sum(kt.sz(i) / 2 + g / sp.sqrt(N) * (a + a.dag()) * kt.sx(i), i),
    jumps=[sp.sqrt(2) * a],
)
G_C = np.sqrt(0.5)


def values(found):
    return np.array(list(found.point.values()), dtype=float)


@pytest.mark.parametrize(
    "guess",
    [None, {}, {theta: 2, phi: 1.5}, {theta: 0, phi: 0}, {"theta_0": 1}, {kt.sz(): 1}, {"x_0": 5}],
)
def test_the_driven_atom_has_the_bloch_rates_whatever_the_guess(guess):
    found = kt.fluctuations(ATOM, guess=guess)
    np.testing.assert_allclose(found.eigenvalues(), ATOM_RATES)
    np.testing.assert_allclose(values(found), [0, 4 / 9, -1 / 9], rtol=1e-14)
    assert float(found.point[phi]) == np.pi / 2
    assert abs(sp.cos(found.point[theta]) + 17**-0.5) < 1e-14


def test_fluctuations_survive_pickling():
    found = pickle.loads(pickle.dumps(kt.fluctuations(ATOM)))
    np.testing.assert_allclose(found.eigenvalues(), ATOM_RATES)


def test_every_stage_and_rule_gives_the_same_atom():
    derivation, minus, plus = kt.derive(ATOM), kt.sminus(), kt.splus()
    by_hand = -sp.I * (kt.left(kt.sx()) - kt.right(kt.sx())) + kt.sandwich(minus, plus)
    by_hand -= (kt.left(plus, minus) + kt.right(plus, minus)) / 2
    sde, indexed = derivation.sde, kt.Model(H=kt.Sum(kt.sx(i), i), jumps=[kt.sminus(i)])
    for subject in (
        *(derivation, derivation.action, derivation.decoupled, sde, by_hand),
        *(kt.derive(ATOM, rules="collective"), kt.derive(ATOM, product="ordinary").sde),
        kt.step_weight(ATOM, rules="collective") * 1,
        kt.derive(indexed).sde.expand(N=1),
        kt.SDE(fields=sde.fields, drift=sde.drift, diffusion=sde.diffusion),
    ):
        found = kt.fluctuations(subject)
        np.testing.assert_allclose(found.eigenvalues(), ATOM_RATES)
        expected = np.eye(3) - np.outer([0, 4, -1], [0, 4, -1]) / 81
        np.testing.assert_allclose(found.covariance(), expected, atol=1e-14)


def test_the_atom_keeps_its_parameters_as_symbols():
    found = kt.fluctuations(kt.Model(H=Omega / 2 * kt.sx(), jumps=[sp.sqrt(Gamma) * kt.sminus()]))
    z = found.point[found.fields[2]]
    assert sp.cancel(z + Gamma**2 / (Gamma**2 + 2 * Omega**2)) == 0 and found.stability is sp.true
    assert sp.cancel(found.covariance_formula[2, 2] - (1 - z**2)) == 0
    np.testing.assert_allclose(found.eigenvalues(params={Omega: 2, Gamma: 1}), ATOM_RATES)
    assert found.latex(document=True).isascii() and "commutators" in str(found)


@pytest.mark.parametrize("point", [None, {theta: sp.pi, phi: 0}, {kt.sz(): -1}])
def test_an_undriven_atom_rests_at_the_pole(point):
    found = kt.fluctuations(kt.Model(H=kt.sz(), jumps=[kt.sminus()]), point)
    assert list(found.point.values()) == [0, 0, -1] and found.point[theta] == sp.pi
    np.testing.assert_allclose(found.eigenvalues(), [-0.5 + 2j, -0.5 - 2j, -1])
    np.testing.assert_allclose(found.covariance(), np.diag([1, 1, 0]), atol=1e-15)


def test_a_point_on_the_wigner_sphere_is_corrected_with_a_warning():
    with pytest.warns(UserWarning, match="does not rest at"):
        found = kt.fluctuations(
            kt.Model(jumps=[kt.sminus()]), {theta: sp.acos(-1 / sp.sqrt(3)), phi: 0}
        )
    assert list(found.point.values()) == [0, 0, -1]


def test_equations_in_angles_without_a_model_warn():
    classical = kt.SDE(fields=[theta, phi], drift=[sp.cos(theta), -sp.sin(phi)], noise=[[0.1], [0]])
    with pytest.warns(UserWarning, match="no known model"):
        found = kt.fluctuations(classical, {theta: sp.pi / 2, phi: 0})
    np.testing.assert_allclose(found.covariance(), np.diag([0.005, 0]), atol=1e-15)
    assert "no known model" in str(found)
    u, v = sp.symbols("u_q v_q", real=True)
    action = 2 * u * (kt.dot(theta) - sp.cos(theta)) + v * (kt.dot(phi) + sp.sin(phi))
    with pytest.warns(UserWarning, match="no known model"):
        found = kt.fluctuations(
            kt.Action(action, fields=[theta, phi], responses=[u, v]), {theta: sp.pi / 2, phi: 0}
        )
    np.testing.assert_allclose(found.spectra(0).retarded, np.diag([0.5, 1]))


@pytest.mark.parametrize("guess", [(2, 1.5), (1, -1.5)])
def test_the_atom_in_angles_of_the_users_own_warns_of_their_spread(guess):
    sde, own = kt.derive(ATOM).sde, sp.symbols("u v", real=True)
    renamed = dict(zip(sde.fields, own, strict=True))
    typed = kt.SDE(fields=own, drift=sde.drift.subs(renamed), diffusion=sde.diffusion.subs(renamed))
    with pytest.warns(UserWarning, match="spreads by"):
        kt.fluctuations(typed, guess=dict(zip(own, guess, strict=True)))


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("guess", [{kt.fields(i)[0]: 2, kt.fields(i)[1]: 0}, {a: -2}])
def test_the_open_dicke_model_has_the_mean_field_photon_number(count, guess):
    for ratio, photons, z in ((0.9, 0, -1), (1.5, 0.5625 * (1 - 1.5**-4), -(1.5**-2))):
        found = kt.fluctuations(DICKE, params={N: count, g: ratio * G_C}, guess=guess)
        point, rates = values(found), found.eigenvalues()
        np.testing.assert_allclose([sum(point[-2:] ** 2) / count, point[2]], [photons, z], 1e-12)
        assert (rates.real < 0).sum() == 4 and (rates.real == 0).sum() == 2 * (count - 1)
        assert len(rates) == 2 * count + 2 and found.stable() == (count == 1)


def test_the_normal_phase_of_the_dicke_model_is_two_coupled_modes():
    b, count, params = kt.boson("b"), 4, {g: 0.9 * G_C}
    H = a.dag() * a + b.dag() * b + g * (a + a.dag()) * (b + b.dag())
    modes = kt.fluctuations(kt.Model(H=H, jumps=DICKE.jumps), params=params)
    spins = kt.fluctuations(DICKE, {kt.fields(i)[0]: np.pi, kt.fields(i)[1]: 0}, params={N: count})
    # b = Σ σ⁻ / √N.
    onto = np.zeros((4, 3 * count + 2))
    onto[:2, -2:], onto[2:, :-2] = np.eye(2), np.tile([[1, 0, 0], [0, -1, 0]], count) / 4
    with pytest.warns(UserWarning, match="6 deviation.s. are undamped"):
        covariance = spins.covariance(params=params)
    with pytest.warns(UserWarning, match="sharp lines"):
        spectra = spins.spectra([0, 0.7], params=params)
    np.testing.assert_allclose(onto @ covariance @ onto.T, modes.covariance(), atol=1e-8)
    for own, expected in zip(spectra[1:], modes.spectra([0, 0.7])[1:], strict=True):
        np.testing.assert_allclose(onto @ own @ onto.T, expected, atol=1e-10)
    # σx₀ − σx₁ feels nothing, and keeps the variance of two spins that point down.
    assert abs(covariance[0, 0] + covariance[3, 3] - 2 * covariance[0, 3] - 2) < 1e-8
    assert spins.eigenvalues(params={g: 1.1 * G_C})[0].real > 0


def test_the_threshold_of_the_dicke_model_is_a_formula():
    found = kt.fluctuations(DICKE, {kt.sx(i): 0, kt.sy(i): 0, kt.sz(i): -1}, params={N: 1})
    assert found.stability.subs(g, 0.999 * G_C) and not found.stability.subs(g, 1.001 * G_C)


def test_the_formulas_about_a_tilted_spin_agree_with_the_numbers():
    found = kt.fluctuations(DICKE, params={N: 1, g: 1.5 * G_C}, guess={a: -1}).complex_form()
    formula = np.array(found.covariance_formula, complex)
    np.testing.assert_allclose(formula, found.covariance(), atol=1e-10)
    np.testing.assert_allclose(found.covariance()[:3, :3] @ values(found)[:3], 0, atol=1e-12)
    formulas = found.retarded, found.advanced, found.keldysh
    for formula, array in zip(formulas, found.spectra(0.4)[1:], strict=True):
        at = np.array(formula.subs(found.frequency, 0.4), complex)
        np.testing.assert_allclose(at, array, atol=1e-10)


def test_a_shorter_spin_keeps_its_length_and_the_variance_along_it():
    point = {kt.sx(i): 0, kt.sy(i): 0, kt.sz(i): -0.25}
    for ratio, stable in ((1.99, True), (2.01, False)):
        found = kt.fluctuations(DICKE, point, params={N: 1, g: ratio * G_C})
        assert found.stable() == stable and "here 0.25" in found.notes[0]
    found = kt.fluctuations(DICKE, point, params={N: 1, g: G_C})
    assert abs(found.covariance()[2, 2] - (1 - 0.25**2)) < 1e-9


@pytest.mark.parametrize("matrix", [False, True])
def test_collective_decay_conserves_the_total_spin(matrix):
    count, G = 12, sp.IndexedBase("G")
    jump = kt.Channel(kt.sminus(i), rate=G[i, j]) if matrix else kt.Sum(kt.sminus(i), i)
    model = kt.Model(H=N / 8 * kt.Sum(kt.sx(i), i), jumps=[jump])
    params = {N: count} | ({G: np.ones((count, count))} if matrix else {})
    found = kt.fluctuations(model, params=params, guess={})
    np.testing.assert_allclose(values(found)[:3], [0, 0.5, -(0.75**0.5)], atol=1e-14)
    assert "1/S" in found.dropped[0].reason
    S = qutip.jmat(count / 2)
    rho = qutip.steadystate(count / 4 * S[0], [S[0] - 1j * S[1]])
    with pytest.warns(UserWarning, match="undamped"):
        total = found.covariance().reshape(count, 3, count, 3).sum(axis=(0, 2)) / 4
    exact = [qutip.variance(each, rho) for each in S]
    assert abs(exact[0] / (count / 4) - 1) > 0.1  # It is squeezed.
    np.testing.assert_allclose(total.diagonal(), exact, atol=0.08)


def test_a_free_phase_that_diffuses_has_no_covariance():
    S = kt.Sum(kt.sminus(i), i)
    laser = kt.Model(H=a.dag() * S + a * S.dag(), jumps=[a, kt.splus(i)])
    found = kt.fluctuations(laser, {kt.fields(mode="a")[1]: 0}, params={N: 3}, guess={"x_a_0": 2})
    # The inversion is clamped at κw/4g²N, and each pumped excitation leaves as a photon.
    np.testing.assert_allclose([values(found)[2], values(found)[-2] ** 2], [1 / 12, 11 / 8])
    assert 0 in found.eigenvalues() and "continuum" in found.notes[-1]
    with pytest.raises(ValueError, match="not stable"):
        found.covariance()
    dephased = kt.fluctuations(kt.Model(jumps=[kt.sz()]), {kt.sz(): 0.6})
    with pytest.warns(UserWarning, match="undamped"):
        np.testing.assert_allclose(dephased.covariance(), np.diag([1, 1, 0.64]), atol=1e-12)


def test_a_closed_system_that_oscillates_for_ever_has_no_covariance():
    found = kt.fluctuations(kt.Model(H=DICKE.H), params={N: 1, g: 0.3}, guess={})
    assert not found.eigenvalues().real.any() and "4 are undamped" in str(found)
    with pytest.raises(ValueError, match="without end"):
        found.covariance()


def test_interacting_atoms_are_the_same_written_out_indexed_and_without_their_model():
    rates = kt.Channel(kt.sminus(i), rate=(1 + sp.KroneckerDelta(i, j)) / 2)
    ising = kt.Sum(kt.sz(i) * kt.sz(j), i, j, distinct=True)
    model = kt.Model(H=kt.Sum(kt.sx(i), i) + 0.05 * ising, jumps=[rates])
    indexed = kt.fluctuations(model, params={N: 2}, guess={})
    for subject in (model.expand(N=2), kt.derive(model).sde.expand(N=2)):
        found = kt.fluctuations(subject, guess={})
        np.testing.assert_allclose(found.eigenvalues(), indexed.eigenvalues())
        np.testing.assert_allclose(found.covariance(), indexed.covariance(), atol=1e-12)
    # The first corrections to independent atoms are those of the master equation.
    weak = kt.Channel(kt.sminus(i), rate=sp.KroneckerDelta(i, j) * 0.999 + 0.001)
    model = kt.Model(H=kt.Sum(kt.sx(i), i) + 0.0005 * ising, jumps=[weak])
    H, jumps = model.to_qutip(params={N: 2})
    rho, one = qutip.steadystate(H, jumps), qutip.qeye(2)
    pauli = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    means = [qutip.expect(each & one, rho) for each in pauli]
    exact = [[qutip.expect(A & B, rho) for B in pauli] for A in pauli] - np.outer(means, means)
    assert abs(exact).max() > 2e-4
    found = kt.fluctuations(model, params={N: 2}, guess={})
    np.testing.assert_allclose(found.covariance()[:3, 3:], exact, atol=5e-6)


@pytest.mark.parametrize("phase", [1, sp.I])
@pytest.mark.parametrize("count", [2, 3])
def test_collective_dephasing_damps_a_large_spin_in_a_cavity(count, phase):
    """One excitation sees a cavity of width 1/8, coupled to a spin wave of width 2."""
    H = kt.Sum(a.dag() * kt.sminus(i) + a * kt.splus(i), i) / sp.sqrt(N)
    model = kt.Model(H=H, jumps=[phase * kt.Sum(kt.sz(i), i), a / 2])
    found = kt.fluctuations(model, params={N: count}, guess={}).complex_form()
    pole = -17 / 16 + 1j * np.sqrt(1 - (15 / 16) ** 2)
    assert np.abs(found.eigenvalues() - pole).min() < 1e-7
    retarded = found.spectra([1.0]).retarded[0, -2, -2]
    np.testing.assert_allclose(retarded, 1 / (1 + 1j / 8 - 1 / (1 + 2j)))
    np.testing.assert_allclose(found.covariance()[-1, -1], 0.5)


def test_collective_dephasing_and_decay_add_their_rates():
    jumps = [kt.Sum(kt.sminus(i), i), kt.Sum(kt.sz(i), i) / 2]
    found = kt.fluctuations(kt.Model(jumps=jumps), params={N: 4}, guess={})
    np.testing.assert_allclose(found.eigenvalues().real.min(), -4 / 2 - 1 / 2)


def test_a_covariance_below_the_uncertainty_relation_warns():
    found = kt.fluctuations(kt.Model(jumps=[a, a.dag() * a]))
    with pytest.warns(UserWarning, match="uncertainty relation"):
        found.covariance()


LOWERING, HALF_X, HALF_Z = (kt.Sum(each, i) for each in (kt.sminus(i), kt.sx(i) / 2, kt.sz(i) / 2))


@pytest.mark.parametrize(
    "jumps",
    [
        [(LOWERING + HALF_Z) / sp.sqrt(2), (LOWERING - HALF_Z) / sp.sqrt(2)],
        [kt.Channel([LOWERING, HALF_Z], rate=[[1, 1e-6], [1e-6, 1]])],
    ],
)
def test_the_dephasing_of_a_large_spin_does_not_depend_on_how_its_jumps_are_written(jumps):
    found = kt.fluctuations(kt.Model(H=HALF_Z, jumps=jumps), params={N: 4}, guess={})
    np.testing.assert_allclose(found.eigenvalues().real, [-0.5] * 6 + [-2.5] * 2, atol=1e-5)


@pytest.mark.parametrize("drive, axis", [(0, "x"), (1, "z")])
def test_dephasing_off_the_spins_axis_widens_it_and_makes_nothing_grow(drive, axis):
    count, along = 8, {"x": HALF_X, "z": HALF_Z}[axis]
    model = kt.Model(H=drive * HALF_X, jumps=[LOWERING, along / 2])
    found = kt.fluctuations(model, params={N: count}, guess={})
    assert found.eigenvalues().real.max() <= 0
    spin = {name: qutip.jmat(count / 2, name) for name in "xyz-"}
    state = qutip.steadystate(drive * spin["x"], [spin["-"], spin[axis] / 2])
    expected = 4 * qutip.variance(spin["y"], state)
    with warnings.catch_warnings(action="ignore"):  # The dark deviations may be undamped.
        variance = found.covariance()[1::3, 1::3].sum()
    np.testing.assert_allclose(variance, expected, rtol=0.02)


def test_a_squeezed_bath_does_not_make_the_dark_deviations_grow():
    model = kt.Model(H=HALF_X / 2, jumps=[LOWERING + LOWERING.dag() / 2])
    assert kt.fluctuations(model, params={N: 4}, guess={}).eigenvalues().real.max() <= 0


def test_strong_collective_dephasing_lowers_the_response_to_a_weak_drive():
    model = kt.Model(H=HALF_X / 100, jumps=[LOWERING / 2, 2 * HALF_Z])
    found = kt.fluctuations(model, params={N: 4}, guess={})
    np.testing.assert_allclose(values(found)[1], 0.01 / (4 / 8 + 2), rtol=1e-4)


def test_the_dark_deviations_of_a_driven_dephased_spin_decay_alike():
    model = kt.Model(H=0.9 * HALF_X, jumps=[LOWERING / 2, HALF_Z / 4])
    found = kt.fluctuations(model, params={N: 8}, guess={})
    np.testing.assert_allclose(found.eigenvalues()[:14].real, -(values(found)[2] ** 2) / 32)


def test_the_decay_beside_collective_dephasing_may_be_zero():
    model = kt.Model(H=HALF_Z, jumps=[kt.Channel(LOWERING, rate=sp.Symbol("r")), HALF_Z])
    found = kt.fluctuations(model, {kt.sx(i): 0, kt.sy(i): 0, kt.sz(i): -1}, params={N: 2})
    np.testing.assert_allclose(found.eigenvalues(params={"r": 0}).real, -0.5)
