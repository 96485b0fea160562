"""No verdict depends on the units, or on how large another part of the system is."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

pytestmark = pytest.mark.filterwarnings("error")

r, g = sp.symbols("r g", positive=True)
x, y, z = sp.symbols("x y z", real=True)
a, b = kt.boson("a"), kt.boson("b")
SCALES = [1e-6, 1.0, 1e12]


@pytest.mark.parametrize("frequency", SCALES)
@pytest.mark.parametrize("rate", SCALES)
def test_a_cavity_and_an_atom_relax_at_any_ratio_of_frequency_to_rate(frequency, rate):
    jumps = [kt.Channel(a, rate=2 * rate), kt.Channel(a.dag(), rate=rate)]
    cavity = kt.fluctuations(kt.Model(H=frequency * a.dag() * a, jumps=jumps))
    np.testing.assert_allclose(cavity.eigenvalues().real, -rate / 2, rtol=1e-5)
    np.testing.assert_allclose(cavity.covariance(), 0.75 * np.eye(2), atol=1e-9)
    np.testing.assert_allclose(cavity.complex_form().spectra(frequency).retarded[0, 0], -2j / rate)
    atom = kt.Model(H=frequency / 2 * kt.sx(), jumps=[kt.Channel(kt.sminus(), rate=rate)])
    expected = np.array([0, 2 * frequency * rate, -(rate**2)]) / (rate**2 + 2 * frequency**2)
    for guess in (None, {kt.sz(): 1}):
        found = kt.fluctuations(atom, guess=guess)
        np.testing.assert_allclose(np.array([*found.point.values()], float), expected, rtol=1e-12)
        np.testing.assert_allclose(found.eigenvalues().real.sum(), -2 * rate, rtol=1e-5)
        covariance = np.eye(3) - np.outer(expected, expected)
        np.testing.assert_allclose(found.covariance(), covariance, atol=1e-9)


def test_a_narrow_mode_is_damped_through_a_broad_one():
    hopping = 1e3 * (a.dag() * b + b.dag() * a)
    model = kt.Model(H=1e12 * (a.dag() * a + b.dag() * b) + hopping, jumps=[1e6 * b])
    found = kt.fluctuations(model)
    np.testing.assert_allclose(found.eigenvalues().real, [-2e-6, -2e-6, -5e11, -5e11], rtol=1e-5)
    np.testing.assert_allclose(found.covariance(), np.eye(4) / 4, atol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
def test_a_free_phase_is_undamped_at_any_scale(scale):
    model = kt.Model(
        jumps=[kt.Channel(a.dag(), rate=2.1 * scale), kt.Channel(a**2, rate=scale / 7)]
    )
    found = kt.fluctuations(model, guess={a: 2 + 1.7j})
    assert found.eigenvalues()[0] == 0 and found.stability is sp.false
    ring = [scale * (1.1 - x**2 - y**2) * v for v in (x, y)]
    point = kt.fluctuations(kt.SDE(fields=[x, y], drift=ring), guess={x: 0.3, y: 0.9}).point
    beside = kt.fluctuations(kt.SDE(fields=[x, y, z], drift=[*ring, -g * z]), point)
    assert beside.stability is sp.false and not beside.stable(params={g: 1})


def test_a_rate_that_rounding_blurs_is_reported():
    def atom(rate):
        H = 1e12 * (0.36 * kt.sx() + 0.48 * kt.sy() + 0.8 * kt.sz())
        return kt.fluctuations(kt.Model(H=H, jumps=[kt.Channel(kt.sminus(), rate=rate)]), guess={})

    # Along a strong field at the angle θ, the rate is Γ(1 + cos²θ)/2 and the mean −Γcosθ over it.
    found = atom(1)
    np.testing.assert_allclose(found.eigenvalues().real, [-0.59, -0.59, -0.82], rtol=1e-6)
    np.testing.assert_allclose(float(found.point[found.fields[2]]), -0.64 / 0.82, rtol=1e-10)
    with pytest.warns(UserWarning, match="rounding blurs the rates"):
        atom(1e-6)


@pytest.mark.parametrize("guess", [None, {x: 1, y: 1, z: 1}])
def test_a_small_field_is_found_beside_a_large_one(guess):
    sde = kt.SDE(fields=[x, y, z], drift=[1e12 * (1e12 - x), 1e-6 * (1e-6 - y), -z])
    point = kt.fluctuations(sde, guess=guess).point
    np.testing.assert_allclose(np.array([*point.values()], float), [1e12, 1e-6, 0], rtol=1e-14)
    with pytest.raises(ValueError, match="not stationary: the drift of y"):
        kt.fluctuations(sde, {x: 1e12, y: 2e-6, z: 0})


def test_a_slow_drift_is_seen_beside_a_fast_one():
    sde = kt.SDE(fields=[x, y], drift=[1e12 * (y - x) + 1 - x, 1e12 * (x - y)])
    with pytest.raises(ValueError, match="not stationary"):
        kt.fluctuations(sde, {x: 1.01, y: 1.01})
    found = kt.fluctuations(sde)
    assert found.point == {x: 1, y: 1} and abs(found.eigenvalues()[0] + 0.5) < 1e-9


@pytest.mark.parametrize("scale", SCALES)
def test_a_nonlinear_search_ends_at_the_point_in_any_unit(scale):
    sde = kt.SDE(fields=[x, y], drift=[x - x**3 / scale**2, x**2 / scale**2 - 1 - y - y**3])
    found = kt.fluctuations(sde, guess={x: 3 * scale, y: 1})
    assert abs(found.point[x] / scale - 1) < 1e-14 and abs(found.point[y]) < 1e-14
    assert kt.fluctuations(kt.SDE(fields=[x], drift=[-scale * x**3]), guess={x: 1}).point == {x: 0}


def test_a_weak_negative_diffusion_is_seen_beside_a_strong_one():
    sde = kt.SDE(fields=[x, y], drift=[-x, -y], diffusion=[[1e12, 0], [0, 1e-6 - r]], clip=True)
    assert kt.fluctuations(sde).covariance(params={r: 5e-7})[1, 1] == pytest.approx(2.5e-7)
    with pytest.raises(kt.NegativeDiffusionError):
        kt.fluctuations(sde).covariance(params={r: 2e-6})


def test_a_point_that_is_stationary_for_small_parameters_only_is_checked_again():
    sde = kt.SDE(fields=[x], drift=[sp.Heaviside(r - 10) - x])
    with pytest.warns(UserWarning, match="could not be proved"):
        found = kt.fluctuations(sde, {x: 0})
    assert found.stable(params={r: 1})
    with pytest.raises(ValueError, match="not stationary"):
        found.stable(params={r: 11})


def test_a_kink_is_refused_for_the_parameters_that_put_it_at_the_point():
    found = kt.fluctuations(kt.SDE(fields=[x], drift=[-x * (1 + sp.sign(x + r - 2) / 2)]), {x: 0})
    np.testing.assert_allclose(found.eigenvalues(params={r: 3}), [-1.5])
    with pytest.raises(ValueError, match="no Taylor series"):
        found.eigenvalues(params={r: 2})


def test_a_small_kinetic_matrix_is_not_singular():
    fields, responses = sp.symbols("u:3", real=True), sp.symbols("v:3", real=True)
    terms = (1e-120 * q * (kt.dot(u) + u) for u, q in zip(fields, responses, strict=True))
    assert kt.fluctuations(kt.Action(sum(terms), fields=fields, responses=responses)).stable()


def test_formulas_keep_a_small_float_beside_a_large_one():
    sde = kt.SDE(
        fields=[x, y, z],
        drift=[1.5e12 * y - g * x, -1.5e12 * x + y * 2.5e-6 + 1e-7 * z, -z - 1e-7 * y],
        noise=[[1], [0], [0]],
    )
    found = kt.fluctuations(sde)
    for value, stable in ((2.4e-6, False), (2.6e-6, True)):
        assert bool(found.stability.subs(g, value)) == found.stable(params={g: value}) == stable
    formula = np.array(found.covariance_formula.subs(g, 3.5e-6), float)
    np.testing.assert_allclose(formula[0, 0], 5e5, rtol=1e-6)
    np.testing.assert_allclose(found.covariance(params={g: 3.5e-6})[0, 0], 5e5, rtol=1e-6)
