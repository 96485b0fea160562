import jax
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from sympy import DiracDelta as delta

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz, t

T, M, theta = sp.symbols("T M theta", positive=True)
n, i = sp.Symbol("n", integer=True), kt.indices("i", 4)
STEPS = kt.sampled([0, 0.3, 0.6, 0.9, 1.2], [0.1, 0.2, 0.4, 0.8], interpolation="step")
ALONG_X, TIMES = kt.states.bloch([1, 0, 0]), np.array([0, 0.15, 0.3, 0.45, 0.7, 1.05])


@pytest.mark.parametrize(
    "factor, params, areas",
    [
        (delta(t), {}, [0, 1, 1, 1, 1, 1]),
        (delta(t - 0.1 * 3), {}, [0, 0, 0, 1, 1, 1]),
        (theta * t * delta(T - 2 * t), {T: 1, theta: 3}, [0, 0, 0, 0, 0.75, 0.75]),
        (delta(sp.Mod(t, T)), {T: 0.3}, [0, 1, 1, 2, 3, 4]),
        (sp.Sum(n * delta(t - n * T), (n, 1, M)), {T: 0.3, M: 2}, [0, 0, 0, 1, 3, 3]),
        (sp.Sum((-1) ** n * delta(t - n * T), (n, 0, sp.oo)), {T: 0.3}, [0, 1, 1, 0, 1, 0]),
        (sp.Sum(delta(t - n / 100), (n, 0, 200)) / 10, {}, TIMES * 10),
        (delta(sp.Mod(t - 0.125, 0.25)), {}, [0, 1, 1, 2, 3, 4]),
        (kt.sampled([0, 0.5], [1, 3]) * delta(sp.Mod(t, 0.5)), {}, [0, 1, 1, 1, 4, 4]),
        (kt.sampled([0, 0.5], [1, 3]) * (delta(t - 0.25) + delta(t - 0.5)), {}, [0, 0, 2, 2, 5, 5]),
        (sp.Piecewise((delta(t - T), t <= 0.5), (0, True)), {T: 0.5}, [0, 0, 0, 0, 1, 1]),
        (STEPS * delta(sp.Mod(t, T)), {T: 0.3}, [0, 0.1, 0.1, 0.3, 0.7, 1.5]),
        (sp.Piecewise((1, t < 0.9), (0, True)) * delta(sp.Mod(t, T)), {T: 0.3}, [0, 1, 1, 2, 3, 3]),
        (sp.Heaviside(t - 0.9) * delta(sp.Mod(t, T)), {T: 0.3}, [0, 0, 0, 0, 0, 0.5]),
        (
            sp.Piecewise((delta(sp.Mod(t, T)), t <= 0.6), (2 * delta(t - 1) + 20, True)),
            {T: 0.3},
            [0, 1, 1, 2, 5, 14],
        ),
        (
            sp.Sum(delta(t - n * T) - 0.3 * delta(t - n * T - theta), (n, 0, M)),
            {T: 0.4, theta: 0.2, M: 1},
            [0, 1, 0.7, 1.7, 1.4, 1.4],
        ),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:times. the kick at t = 1.05")
def test_each_kick_acts_once_just_after_its_time(factor, params, areas):
    request, turned = (kt.Model(H=factor * sz() / 2), ALONG_X, TIMES), np.exp(1j * np.array(areas))
    exact = kt.exact(*request, {"s": sx() + sp.I * sy()}, params=params)
    np.testing.assert_allclose(exact.mean["s"], turned, atol=1e-5)
    result = kt.simulate(*request, {"s": sx() + sp.I * sy()}, params=params, trajectories=8)
    np.testing.assert_allclose(result.mean["s"] / result.mean["s"][0], turned, atol=1e-5)
    assert "with kicks" in result.method


def test_a_spin_echo_refocuses():
    h = sp.IndexedBase("h", real=True)
    H = kt.Sum(h[i] * sz(i) / 2 + sp.pi / 2 * delta(t - T) * sx(i), i)
    request = kt.Model(H=H), ALONG_X, [0, 4, 6, 8], {"x": kt.Sum(sx(i), i) / 4}
    drawn = {"disorder": lambda rng: {h: rng.normal(size=4)}, "realisations": 40}
    result = kt.simulate(*request, sweep={T: [3, 4]}, trajectories=160, **drawn)
    np.testing.assert_allclose(result.mean["x"][[0, 1], [2, 3]], 1, atol=1e-6)
    assert abs(result.mean["x"][1, 1]) < 0.25


def kicked_ising(comb):
    bonds = kt.Sum(sz(i) * sz((i + 1) % 4), i)
    return kt.Model(H=0.4 * comb * bonds + 0.5 * kt.Sum(sx(i), i))


@pytest.mark.slow
def test_a_kicked_ising_ring_is_the_limit_of_short_pulses():
    request, options = (kt.states.up(), np.arange(6.0), {"z": sz(0)}), {"keep": True}
    options |= {"trajectories": 200}
    kicked = kt.simulate(kicked_ising(delta(sp.Mod(t - 0.5, 1))), *request, dt=0.01, **options)
    errors = []
    for width in (0.02, 0.002):
        comb = sum(sp.exp(-(((t - k - 0.5) / width) ** 2)) for k in range(5)) / (
            width * sp.sqrt(sp.pi)
        )
        pulsed = kt.simulate(kicked_ising(comb), *request, dt=width / 10, **options)
        errors.append(abs(pulsed.samples["z"] - kicked.samples["z"]).mean())
    assert errors[1] < 0.003 and errors[1] < errors[0] / 5


@pytest.mark.slow
def test_the_exact_solution_and_one_cluster_follow_the_floquet_operator():
    kick, free = (
        kt.Model(H=x).to_qutip()[0].full()
        for x in (kicked_ising(1).H - kicked_ising(0).H, kicked_ising(0).H)
    )
    period = scipy.linalg.expm(-1j * free) @ scipy.linalg.expm(-1j * kick)
    states = [np.linalg.matrix_power(period, k)[:, 0] for k in range(8)]
    expected = [np.repeat([1, -1], 8) @ abs(each) ** 2 for each in states]
    model, request = (
        kicked_ising(delta(sp.Mod(t, 1))),
        (kt.states.up(), np.arange(8.0), {"z": sz(0)}),
    )
    np.testing.assert_allclose(kt.exact(model, *request).mean["z"], expected, atol=1e-5)
    result = kt.simulate(kt.derive(model, clusters=4), *request)
    assert (abs(result.mean["z"] - expected) < 4.5 * result.stderr["z"] + 1e-9).all()


@pytest.mark.slow
def test_rates_modes_and_fields_of_ones_own_take_kicks():
    damped = kt.Model(jumps=[kt.Channel(sminus(), rate=2 * delta(t - 1))])
    for solve in (kt.exact, kt.simulate):
        result = solve(damped, kt.states.up(), [0, 2], {"z": sz()})
        assert result.mean["z"][-1] == pytest.approx(2 * np.exp(-2) - 1, abs=1e-5)
    a, x = kt.boson("a"), sp.Symbol("x", real=True)
    pushed = kt.Model(H=3 * delta(t - 1) * (a + a.dag()), jumps=[a])
    result = kt.simulate(pushed, kt.states.vacuum(), [0, 2], {"a": a})
    assert result.mean["a"][-1] == pytest.approx(-3j * np.exp(-0.5), abs=0.03)
    f = sp.IndexedBase("f", real=True)
    for field in (x, f[i]):
        sde = kt.SDE(fields=[field], drift=[-field + delta(t - 1)])
        result = kt.simulate(sde, {field: 0}, [0, 2], {"x": field}, trajectories=2)
        np.testing.assert_allclose(result.mean["x"][-1], np.exp(-1), atol=1e-4)


def test_a_kick_at_the_last_time_warns():
    for solve in (kt.exact, kt.simulate):
        with pytest.warns(UserWarning, match="kick at t = 2 is not seen"):
            solve(kt.Model(H=delta(t - T) * sz()), ALONG_X, [0, 2], {"x": sx()}, params={T: 2})


@pytest.mark.parametrize(
    "model, words",
    [
        (kt.Model(H=delta(t**2 - 1) * sx()), "not linear"),
        (kt.Model(H=delta(t - 1, 1) * sx()), "derivative"),
        (kt.Model(H=delta(t - 1) * delta(t - T) * sx()), "product of kicks"),
        (kt.Model(H=sp.sin(delta(t - 1)) * sx()), "function of a kick"),
        (kt.Model(jumps=[delta(t - 1) * sminus()]), "squared"),
        (kt.Model(jumps=[kt.Channel(STEPS * sminus(), rate=delta(t - 1))]), "belongs in the rate"),
    ],
)
def test_what_has_no_meaning_is_refused(model, words):
    for solve in (kt.exact, kt.simulate):
        with pytest.raises(ValueError, match=words):
            solve(model, ALONG_X, [0, 2], {"x": sx()})


@pytest.mark.parametrize("period, count", [(1, 35), (1, 50), (0.37, 1000)])
def test_a_long_train_loses_no_kick(period, count):
    request = kt.Model(H=delta(sp.Mod(t, T)) * sz() / 2), ALONG_X, [0, count * period]
    wanted, params = {"s": sx() + sp.I * sy()}, {T: period}
    for result in (
        kt.exact(*request, wanted, params=params),
        kt.simulate(*request, wanted, params=params, trajectories=8),
    ):
        assert result.mean["s"][1] / result.mean["s"][0] == pytest.approx(
            np.exp(1j * count), abs=1e-3
        )


@pytest.mark.parametrize(
    "factor, times, words",
    [
        (delta(sp.Mod(t, T / 1e9)), [0, 1], "system: some kicks follow each other"),
        (delta(t - T / 2) + delta(t - 0.5 - 1e-9), [0, 1], "system: some kicks follow"),
        (delta(t - T / 2), [0, 0.5 + 1e-9, 1], "times: the output at 0.500000001"),
        (delta(sp.Mod(t, T)), [0, 3 + 1e-9], "times: the output at 3.000000001"),
    ],
)
def test_what_is_finer_than_the_window_of_a_kick_is_refused(factor, times, words):
    for solve in (kt.exact, kt.simulate):
        with pytest.raises(ValueError, match=words):
            solve(kt.Model(H=factor * sz()), ALONG_X, times, {"x": sx()}, params={T: 1})


@pytest.mark.slow
def test_a_given_dt_does_not_spoil_a_kick_also_under_jit():
    a = kt.boson("a")
    model = kt.Model(H=theta * delta(t - T) * a.dag() * a)

    def turned(params):
        request = model, kt.states.coherent(10), [0, 1], {"a": a}
        return kt.simulate(*request, params=params, dt=0.1, trajectories=400).mean["a"][-1]

    assert turned({theta: np.pi, T: 0.5}) == pytest.approx(-10, abs=0.15)
    with jax.enable_x64(True):
        assert jax.jit(lambda x: turned({theta: x, T: 0.5}))(np.pi) == pytest.approx(-10, abs=0.15)
        with pytest.raises(ValueError, match="T sets the time of a kick"):
            jax.jit(lambda x: turned({theta: 1, T: x}))(0.5)


@pytest.mark.slow
def test_a_kick_on_a_nonlinear_drift_does_not_set_the_step_between_kicks():
    x = sp.Symbol("x", real=True)
    sde = kt.SDE(fields=[x], drift=[-delta(t - 0.13) * x**3 / 100])
    result = kt.simulate(sde, {x: 1}, [0, 1], {"x": x}, trajectories=2)
    assert result.mean["x"][-1] == pytest.approx(1.02**-0.5, abs=1e-5) and result.dt > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("x", [sp.Symbol("x", real=True), sp.IndexedBase("f", real=True)[i]])
def test_a_field_gets_the_whole_of_each_kick(x, dt):
    weight = sp.cos(t) * sp.Piecewise((1, t <= 17), (0, True))
    sde = kt.SDE(fields=[x], drift=[-x * weight * delta(sp.Mod(t, 1))])
    result = kt.simulate(sde, {x: 1}, [0, 20], {"x": x}, trajectories=2, dt=dt)
    np.testing.assert_allclose(
        result.mean["x"][-1], np.exp(-np.cos(np.arange(18)).sum()), rtol=2e-4
    )


@pytest.mark.slow
def test_the_exact_solution_takes_thousands_of_kicks_between_uneven_times():
    model, times = kt.Model(H=delta(sp.Mod(t, 0.37)) * sz() / 2), [0, 1e-3, 1e3]
    result = kt.exact(model, ALONG_X, times, {"x": sx()})
    assert result.mean["x"][-1] == pytest.approx(np.cos(2703), abs=1e-3)
