"""Motions and times at the edge of what floats resolve: the right answer, or a word about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from keldyshtwa.numerics.geometry.roots import root_times

w = sp.Symbol("w", real=True)
ALONG_X = kt.states.bloch([1, 0, 0])


def agrees(result, name, expected):
    return np.all(np.abs(result.mean[name] - np.array(expected)) <= 4 * result.stderr[name] + 1e-9)


@pytest.mark.parametrize("frequency", [1e11, 1e12, 1e13])
def test_a_slow_decay_survives_beside_a_fast_precession(frequency):
    model = kt.Model(H=frequency / 2 * sz(), jumps=[sminus()])
    result = kt.simulate(model, kt.states.up(), [0, 1], {"z": sz()})
    assert agrees(result, "z", [1, 2 / np.e - 1])


def test_a_long_precession_keeps_its_coherence_under_jit():
    def run(frequency):
        request = kt.Model(H=w / 2 * sz()), ALONG_X, [0, 1], {"x": sx()}
        return kt.simulate(*request, params={w: frequency})

    with jax.enable_x64(True):
        assert agrees(jax.jit(run)(3e7), "x", [1, np.cos(3e7)])
    with pytest.warns(UserWarning, match="precesses by 3e.07 radians, which float32"):
        jax.block_until_ready(jax.jit(run)(3e7))
        jax.effects_barrier()


def test_a_phase_that_floats_cannot_follow_is_announced():
    with pytest.warns(UserWarning, match="rotating frame"):
        kt.simulate(kt.Model(H=1e16 * sz()), ALONG_X, [0, 1], {"x": sx()}, trajectories=8)


def test_intervals_that_differ_slightly_are_not_taken_as_equal():
    times = np.array([0, 1, 2 + 2e-12])
    result = kt.simulate(kt.Model(H=5e11 * sz()), ALONG_X, times, {"x": sx()})
    assert agrees(result, "x", np.cos(1e12 * times))


def test_float32_refuses_a_drive_at_times_that_it_cannot_tell_apart():
    def run(start, precision):
        model = kt.Model(H=10 * sp.cos(20 * (kt.t - start)) * sx())
        times = start + np.array([0, 0.1])
        return kt.simulate(model, kt.states.down(), times, {"z": sz()}, precision=precision)

    expected = [-1, -np.cos(np.sin(2))]
    assert agrees(run(10**6, "float64"), "z", expected)
    assert agrees(run(0, "float32"), "z", expected)
    with pytest.raises(ValueError, match="precision: float32 .* Use float64"):
        run(10**6, "float32")


def test_float32_refuses_a_detuning_that_it_would_lose():
    v = sp.Symbol("v", real=True)
    model = kt.Model(H=w * sz() / 2 - v * sz() / 2 + 1e-3 * sp.cos(kt.t) * sx())
    request, params = (model, ALONG_X, [0, np.pi], {"x": sx()}), {w: 1e9 + 1, v: 1e9}
    assert kt.simulate(*request, params=params).mean["x"][-1] == pytest.approx(-1, abs=1e-3)
    with pytest.raises(ValueError, match="precision: rounding this model's coefficients"):
        kt.simulate(*request, params=params, precision="float32")


def test_float32_refuses_an_observable_at_such_times():
    request = kt.Model(H=sz()), ALONG_X, [1e6, 1e6 + 1], {"x": sp.cos(20 * kt.t) * sx()}
    with pytest.raises(ValueError, match="an observable that depends on time"):
        kt.simulate(*request, precision="float32")


@pytest.mark.parametrize("widths", [[1, 1e-12], [1e9, 1, 1e-9]])
def test_the_root_of_a_diffusion_is_right_for_fields_in_any_units(widths):
    size = len(widths)
    factor = np.random.default_rng(0).normal(size=(size, size))
    correlation = factor @ factor.T
    matrix = (correlation * np.outer(widths, widths))[..., None, None] * np.ones(size)
    root, negative = root_times(matrix, np.eye(size)[:, None], np, own_units=True)
    scaled = root[:, 0] / np.array(widths)[:, None]
    np.testing.assert_allclose(scaled @ scaled.T, correlation, atol=1e-10)
    assert not negative.any()


def test_a_negative_variance_is_seen_beside_a_far_larger_one():
    x, y = sp.symbols("x y", real=True)
    sde = kt.SDE(fields=[x, y], drift=[0, 0], diffusion=[[1e20, 0], [0, w]])
    with pytest.raises(kt.NegativeDiffusionError):
        kt.simulate(sde, {x: 0, y: -1}, [0, 1], {"y": y}, params={w: -1}, trajectories=8)


def seeded(seed):
    model = kt.Model(H=sx(), jumps=[sminus()])
    return kt.simulate(model, ALONG_X, [0, 1], {"z": sz()}, trajectories=50, seed=seed).mean["z"]


def test_a_jax_key_is_a_seed():
    np.testing.assert_array_equal(seeded(jax.random.key(1)), seeded(1))
    np.testing.assert_array_equal(seeded(jax.random.PRNGKey(1)), seeded(1))
    runs = jax.vmap(seeded)(jax.random.split(jax.random.key(0), 3))
    assert len(np.unique(runs[:, -1])) == 3


def test_a_float_is_no_seed():
    with pytest.raises(ValueError, match="seed: expected one integer"):
        jax.vmap(seeded)(jnp.array([0.1, 0.2]))
    with pytest.raises(ValueError, match="seed: expected an integer"):
        seeded(0.5)
