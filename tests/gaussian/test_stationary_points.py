"""Finding and checking the point, its stability, and the covariance about it."""

import threading
import time

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.gaussian import deadline, stationary

kappa, g, r, D = sp.symbols("kappa g r D", positive=True)
Delta, F = sp.Symbol("Delta", real=True), sp.Symbol("F", complex=True)
x, y, z = sp.symbols("x y z", real=True)
a = kt.boson("a")
AMPLIFIER = kt.Model(H=sp.I * g / 2 * (a.dag() ** 2 - a**2), jumps=[sp.sqrt(kappa) * a])
WELLS = kt.SDE(fields=[x], drift=[r * x - x**3], noise=[[sp.sqrt(D)]])


def test_a_driven_cavity_rests_at_its_coherent_amplitude():
    H = Delta * a.dag() * a + F * a.dag() + sp.conjugate(F) * a
    model, amplitude = kt.Model(H=H, jumps=[sp.sqrt(kappa) * a]), -F / (Delta - sp.I * kappa / 2)
    values = {Delta: -0.7, F: 1 + 2j, kappa: 0.4}
    for point, params in (
        (None, None),
        (None, values),
        ({a: amplitude}, None),
        ({"a": amplitude}, values),
    ):
        real, imaginary = kt.fluctuations(model, point, params=params).point.values()
        assert abs(complex((real + sp.I * imaginary - amplitude).subs(values))) < 1e-12
    with pytest.raises(ValueError, match="not stationary: the drift of"):
        kt.fluctuations(model, {a: -amplitude})


def test_the_amplifier_is_stable_below_threshold_only():
    found, below, above = kt.fluctuations(AMPLIFIER), {g: 0.3, kappa: 1}, {g: 0.6, kappa: 1}
    np.testing.assert_allclose(found.eigenvalues(params=below), [-0.2, -0.8])
    np.testing.assert_allclose(found.covariance(params=below), np.diag([1 / 1.6, 1 / 6.4]))
    assert found.stability.subs(below) and not found.stability.subs(above)
    assert sp.cancel(found.covariance_formula[1, 1].args[0][0] - kappa / (4 * kappa + 8 * g)) == 0
    assert found.covariance_formula[1, 1].subs(above) is sp.nan
    for unstable in (above, {g: 0.5, kappa: 1}):
        assert not found.stable(params=unstable)
        with pytest.raises(ValueError, match="not stable"):
            found.covariance(params=unstable)
    with pytest.warns(UserWarning, match="not stable"):
        found.spectra([1.0], params=above)


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_the_stability_condition_agrees_with_the_eigenvalues(size):
    draw, fields = np.random.default_rng(size), sp.symbols(f"u:{size}", real=True)
    for _ in range(4):
        matrix = draw.integers(-3, 4, (size, size))
        drift = (sp.Matrix(matrix) - Delta * sp.eye(size)) * sp.Matrix(fields)
        condition = kt.fluctuations(kt.SDE(fields=fields, drift=drift)).stability
        edge = np.linalg.eigvals(matrix).real.max()
        for shift in (-6.1, -3.1, -1.1, -0.01, 0.01, 2.1):
            assert bool(condition.subs(Delta, edge + shift)) == (shift > 0)


def test_the_covariance_is_that_of_a_simulation():
    sde = kt.SDE(fields=[x, y], drift=[1 - x + 2 * y, -g * x - 2 * y], noise=[[1, 0], [0.5, 0.7]])
    found = kt.fluctuations(sde)
    start = {field: float(value.subs(g, 0.5)) for field, value in found.point.items()}
    u, v = x - start[x], y - start[y]
    products = {"xx": u * u, "xy": u * v, "yy": v * v}
    result = kt.simulate(sde, start, [0, 4], products, params={g: 0.5}, dt=0.01, seed=1)
    covariance = found.covariance(params={g: 0.5})
    for name, expected in zip(products, covariance[np.triu_indices(2)], strict=True):
        assert abs(result.mean[name][-1] - expected) < 5 * result.stderr[name][-1] + 0.003
    np.testing.assert_allclose(np.array(found.covariance_formula.subs(g, 0.5), float), covariance)


def test_among_several_points_the_user_chooses():
    with pytest.raises(ValueError, match="3 candidates"):
        kt.fluctuations(WELLS)
    well, top = kt.fluctuations(WELLS, {x: sp.sqrt(r)}), kt.fluctuations(WELLS, {"x": 0})
    assert well.covariance_formula[0] == D / (4 * r) and not well.exact
    np.testing.assert_allclose(well.covariance(params={r: 2, D: 0.4}), [[0.05]])
    with pytest.raises(ValueError, match="not stable"):
        _ = top.covariance_formula
    searched = kt.fluctuations(WELLS, guess={x: -3}, params={r: 4})
    assert abs(searched.point[x] + 2) < 1e-12


def test_the_only_real_point_of_a_nonlinear_drift_is_found():
    assert kt.fluctuations(kt.SDE(fields=[x], drift=[-x - x**3])).point == {x: 0}
    model = kt.Model(H=a.dag() ** 2 * a**2 / 10 + 2 * (a + a.dag()), jumps=[a])
    alpha = complex(*kt.fluctuations(model).point.values())
    assert abs(2j + alpha / 2 + 0.2j * (abs(alpha) ** 2 - 1) * alpha) < 1e-10


def test_a_point_that_turns_complex_is_refused_for_those_parameters():
    found = kt.fluctuations(kt.SDE(fields=[x], drift=[Delta * x - x**3]), {x: sp.sqrt(Delta)})
    assert found.stable(params={Delta: 1})
    with pytest.raises(ValueError, match="fields are real"):
        found.stable(params={Delta: -1})


def test_one_phase_of_a_laser_can_be_chosen_and_is_undamped():
    model = kt.Model(jumps=[sp.sqrt(2) * a.dag(), sp.sqrt(sp.Rational(1, 8)) * a**2])
    real, imaginary = kt.fields(mode="a")
    with pytest.raises(ValueError, match="not isolated|candidates"):
        kt.fluctuations(model)
    found = kt.fluctuations(model, {imaginary: 0}, guess={real: 4})
    assert abs(found.point[real] - 3) < 1e-12 and not found.stable()
    np.testing.assert_allclose(found.eigenvalues(), [0, -2.25], atol=1e-12)


def test_a_rounded_point_is_completed_and_accepted():
    pendulum = kt.SDE(fields=[x, y], drift=[y, -sp.sin(x) - g * y])
    assert kt.fluctuations(pendulum, {x: np.pi}).stability is sp.false
    assert kt.fluctuations(pendulum, {x: 2 * np.pi}).stability is sp.true


def test_the_covariance_keeps_its_digits_in_si_units():
    sde = kt.SDE(fields=[x, y], drift=[y, -1e18 * x - 1e3 * y], noise=[[0], [1]])
    np.testing.assert_allclose(kt.fluctuations(sde).covariance().diagonal(), [5e-22, 5e-4], 1e-6)


def test_a_hopeless_search_ends_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(stationary, "SOLVE_SECONDS", 0.3)
    drift = [g * x**3 + y * z**2 + r, y**3 * x - D * z + x, z**3 + kappa * x * y**2 - 1]
    before = threading.active_count()
    with pytest.raises(ValueError, match="SymPy found no stationary point in 0.3 seconds"):
        kt.fluctuations(kt.SDE(fields=[x, y, z], drift=drift))
    assert threading.active_count() <= before


@pytest.mark.parametrize("portable", [False, True])
def test_the_deadline_counts_only_the_time_of_its_own_work(monkeypatch, portable):
    if portable:
        monkeypatch.delattr(time, "pthread_getcpuclockid", raising=False)

    def burn(seconds):
        while time.thread_time() < seconds:
            pass

    def wait_for_another_thread():
        other = threading.Thread(target=burn, args=[0.4])
        other.start()
        other.join()
        return "done"

    assert deadline.within(0.1, wait_for_another_thread, "late") == "done"
    with pytest.raises(ValueError, match="late"):
        deadline.within(0.1, lambda: burn(30), "late")


def test_a_negative_diffusion_at_the_point_has_no_covariance():
    model = kt.Model(H=a.dag() * a, jumps=[3 * a, 2.5 * a**2])
    assert any("negative at this point" in note for note in kt.fluctuations(model, {a: 0}).notes)
    with pytest.raises(kt.NegativeDiffusionError):
        kt.fluctuations(kt.SDE(fields=[x], drift=[-x], diffusion=[[x - r]], clip=True)).covariance(
            params={r: 1}
        )


def test_indexed_sites_take_one_value_or_one_each():
    i = kt.indices("i", 2)
    c, drive = kt.boson("c", i), sp.IndexedBase("f", real=True)
    model = kt.Model(H=kt.Sum(drive[i] * (c + c.dag()), i), jumps=[c])
    assert kt.fluctuations(model, {c: [-2j, -4j]}, params={drive: [1, 2]}).stable()
    assert kt.fluctuations(model, {c: -2j}, params={drive: [1, 1]}).stable()
    with pytest.raises(ValueError, match="not stationary"):
        kt.fluctuations(model, {c: -2j}, params={drive: [1, 2]})


MANY = kt.Model(jumps=[kt.boson("c", kt.indices("i", sp.Symbol("N")))])
THETA, PHI = kt.fields()
ANGLES = kt.SDE(fields=[THETA, PHI], drift=[-sp.sin(THETA), 0])


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (a, {}, "subject: expected"),
        (kt.Model(H=sp.cos(kt.t) * (a + a.dag())), {}, "depends on time"),
        (kt.SDE(fields=[x], drift=[1]), {}, "no stationary point"),
        (kt.SDE(fields=[x], drift=[1 + x**2]), {"guess": {x: 1}}, "the search ended"),
        (kt.SDE(fields=[x], drift=[-sp.sqrt(x)]), {"point": {x: 0}}, "no Taylor series"),
        (kt.SDE(fields=[x], drift=[-x - abs(x) / 2]), {"point": {x: 0}}, "no Taylor series"),
        (WELLS, {"point": {y: 0}}, "no field"),
        (WELLS, {"point": [0]}, "expected a dict"),
        (WELLS, {"point": {x: [0, 1]}}, "needs one value"),
        (WELLS, {"point": {x: float("nan")}}, "not stationary"),
        (WELLS, {"guess": {x: 1}}, "needs a value for r"),
        (WELLS, {"point": {x: 0}, "params": {r: -1}}, "declared positive"),
        (ANGLES, {"point": {THETA: 0, PHI: 0}}, "pole"),
        (kt.Model(H=kt.sz()), {"point": {kt.sx(): 0, kt.sy(): 0, kt.sz(): 1.5}}, "at most 1 long"),
        (kt.Model(H=kt.sz()), {"point": {kt.sx(): 0.5}, "guess": {}}, "conserved length is 1"),
        (kt.Model(H=kt.sz()), {"guess": {kt.sz(): 1, PHI: 0}}, "not both"),
        (kt.Model(H=kt.sz()), {"guess": {kt.sz(1): 1}}, "A spin is given by"),
        (kt.Model(H=kt.sz()), {"guess": {kt.sz(): float("nan")}}, "must be finite"),
        (kt.Model(H=kt.sz()), {}, "2 candidates"),
        (kt.Model(jumps=[kt.sz()]), {}, "not isolated"),
        (kt.Model(jumps=[g * kt.sz()]), {}, "not isolated"),
        (kt.Model(H=kt.t * kt.sz()), {}, "depends on time"),
        (
            kt.SDE(fields=[x], drift=[sp.Piecewise((-x, x < 0), (x, True))]),
            {"point": {x: 0}},
            "Taylor",
        ),
        (kt.SDE(fields=[x], drift=[0.5 - x - abs(x - 0.5) / 2]), {"point": {x: 0.5}}, "Taylor"),
        (MANY, {}, "no value for N"),
        (MANY, {"params": {"N": 10_000}}, "20000 fields"),
    ],
)
def test_bad_input_is_named(subject, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kt.fluctuations(subject, **options)


def test_params_are_checked_when_numbers_are_asked_for():
    found = kt.fluctuations(AMPLIFIER, params={kappa: 1})
    assert found.stable(params={g: 0.1, kappa: 1})
    with pytest.raises(ValueError, match="no value for g"):
        found.eigenvalues()
    with pytest.raises(ValueError, match="kappa was fixed"):
        found.eigenvalues(params={g: 0.1, kappa: 2})
    with pytest.raises(ValueError, match="frequencies"):
        found.spectra([1j], params={g: 0.1})
