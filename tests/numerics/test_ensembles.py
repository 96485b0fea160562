import jax
import numpy as np
import pytest
import scipy.stats
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from keldyshtwa.numerics.geometry.randomness import Randomness, seed_words
from keldyshtwa.numerics.tasks.simulation import job
from tests.oracles import ATOM, XYZ, Delta, Gamma, Omega, assert_close

N = sp.Symbol("N")
i = kt.indices("i", N)
S = kt.Sum(sminus(i), i)
DRIVEN = kt.Model(H=Omega * kt.Sum(sx(i), i), jumps=[sp.sqrt(Gamma) * S, sminus(i)])
TIMES, DOWN = np.linspace(0, 1, 5), kt.states.down()
PARAMS = {N: 3, Omega: 2.0, Gamma: 0.5}


def run(**options):
    defaults = {"params": PARAMS, "trajectories": 1000}
    return kt.simulate(DRIVEN, DOWN, TIMES, {"z": sz(i), "s": sminus(0)}, **(defaults | options))


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 16])
def test_a_seed_gives_one_result_whatever_the_chunks(monkeypatch, width):
    whole = run(keep=True)
    monkeypatch.setattr(job, "chunk_width", lambda *_: width)
    chunked = run(keep=True)
    for name in whole.mean:
        np.testing.assert_allclose(chunked.samples[name], whole.samples[name], atol=1e-10)
        np.testing.assert_allclose(chunked.mean[name], whole.samples[name].mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(
            chunked.stderr[name], whole.samples[name].std(axis=1, ddof=1) / 1000**0.5, atol=1e-9
        )
    assert np.abs(run(seed=1).mean["z"] - whole.mean["z"]).max() > 1e-3
    assert not run().samples


def test_the_callers_jax_settings_are_left_alone():
    assert not jax.config.jax_enable_x64
    result = kt.simulate(kt.Model(H=sz()), DOWN, [0, 1], {"z": sz() / 3}, trajectories=10)
    assert abs(result.mean["z"][-1] + 1 / 3) < 1e-14
    assert not jax.config.jax_enable_x64 and jax.numpy.ones(1).dtype == np.float32


@pytest.mark.slow
def test_float32_follows_the_same_trajectories():
    single, double = run(precision="float32"), run()
    assert 0 < np.abs(single.mean["z"] - double.mean["z"]).max() < 2e-3


def test_new_seeds_and_values_do_not_recompile():
    pulsed = kt.Model(H=Omega * sp.cos(Delta * kt.t) * sx(0) * sz(1))
    compilations = []

    def listen(event, duration, **details):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    def both(seed, scale):
        first = run(seed=seed, params=PARAMS | {Omega: 2 * scale, Gamma: scale})
        kt.simulate(
            pulsed,
            DOWN,
            TIMES,
            XYZ,
            params={Omega: scale, Delta: 3 * scale},
            seed=seed,
            trajectories=50,
        )
        return first.dt

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        step, first = both(0, 1), len(compilations)
        assert both(5, 7.5) < step
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) == first > 0


def test_a_sweep_is_a_grid_of_runs():
    swept = run(params={N: 3}, sweep={Omega: [1, 2], "Gamma": [0.1, 0.5, 1]})
    assert swept.mean["z"].shape == (2, 3, 5, 3) and swept.dt.shape == (2, 3)
    np.testing.assert_array_equal(swept.mean["z"][1, 1], run().mean["z"])
    with pytest.raises(ValueError, match="sweep"), pytest.warns(UserWarning, match="not used"):
        run(sweep={"Omeg": [1]})


def test_the_bias_of_a_step_is_estimated():
    sde = kt.derive(kt.Model(jumps=[sminus()]), product="ordinary")
    request = sde, kt.states.up(), [0, 0.5], {"z": sz()}
    result = kt.simulate(*request, dt=0.25, estimate_bias=True, trajectories=2_000_000)
    true_bias = (
        result.mean["z"][-1] - kt.simulate(*request, dt=0.01, trajectories=2_000_000).mean["z"][-1]
    )
    assert abs(true_bias) > 6 * result.bias_stderr["z"][-1]
    assert 0.7 < result.bias["z"][-1] / true_bias < 1.8


def test_a_run_goes_on_until_the_target_error():
    result = run(target_stderr=0.01)
    assert 0.008 < max(error.max() for error in result.stderr.values()) <= 0.01
    np.testing.assert_allclose(
        result.mean["z"], run(trajectories=result.trajectories).mean["z"], atol=1e-12
    )
    with pytest.warns(UserWarning, match="was not reached"):
        assert run(target_stderr=0.001, max_trajectories=3000).trajectories == 3000


def test_two_standard_errors_cover_the_truth_as_often_as_they_should():
    request, params = (ATOM, DOWN, [0, 0.5, 1], XYZ), {Omega: 3, Delta: 1, Gamma: 1}
    exact = kt.exact(*request, params=params)
    runs = [
        kt.simulate(*request, params=params, trajectories=500, seed=seed) for seed in range(300)
    ]
    scores = np.array(
        [(each.mean[n] - exact.mean[n])[1:] / each.stderr[n][1:] for each in runs for n in XYZ]
    )
    assert np.mean(np.abs(scores) < 2) == pytest.approx(0.954, abs=0.02)
    assert_close(kt.merge(runs), "z", exact.mean["z"], slack=1e-12, errors=4)


def test_the_progress_bar(capsys):
    run(progress=True)
    assert "1000/1000" in capsys.readouterr().err
    run(progress=False)
    assert not capsys.readouterr().err


def test_random_numbers_are_independent_along_every_axis():
    def draws(seed, stream):
        random = Randomness.of(seed_words(seed), np.arange(256))
        return np.array([random.uniform(stream, step, 64) for step in range(64)], float)

    numbers = draws(0, "a")
    assert scipy.stats.kstest(numbers.ravel(), "uniform", (-1, 2)).pvalue > 0.01
    others = [np.roll(numbers, shift, axis) for axis in range(3) for shift in (1, 2, 32)]
    for other in (*others, draws(1, "a"), draws(2**32, "a"), draws(0, "b")):
        table = np.histogram2d(numbers.ravel(), other.ravel(), 16)[0]
        assert (
            scipy.stats.chisquare(
                np.triu(table + table.T, 1)[np.triu_indices(16, 1)]
                / (1 + np.array_equal(table, table.T))
            ).pvalue
            > 1e-4
        )
    for axis in range(3):
        sums = np.sign(numbers).sum(axis=axis) / np.sqrt(numbers.shape[axis])
        assert sums.var() == pytest.approx(1, abs=4 * np.sqrt(2 / sums.size))


def test_the_distributions_have_their_moments():
    random = Randomness.of(seed_words(3), np.arange(4000))
    for kind in (random.normal, random.three_point):
        values = np.asarray(kind("a", 0, 500), float)
        np.testing.assert_allclose(
            [np.mean(values**n) for n in (1, 2, 3, 4)], [0, 1, 0, 3], atol=0.025
        )
    cos, sin = map(np.asarray, random.circle("a", 0, 500))
    np.testing.assert_allclose(np.hypot(cos, sin), 1, atol=1e-6)
    assert (
        scipy.stats.kstest(np.arctan2(sin, cos).ravel(), "uniform", (-np.pi, 2 * np.pi)).pvalue
        > 0.01
    )
