from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from tests.oracles import ATOM, Delta, Gamma, Omega

N, J, G = sp.Symbol("N"), sp.IndexedBase("J", real=True), sp.IndexedBase("G")
i, j = kt.indices("i j", N)
H = Omega * kt.Sum(sx(i), i) + kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True)
CHAIN = kt.Model(H=H, jumps=[kt.Channel(sminus(i), rate=Gamma * G[i, j])])
TIMES, BONDS = np.linspace(0, 0.6, 3), kt.couplings.chain(3).toarray() / 4


def atom(rate, seed=0):
    params = {Omega: 2.0, Delta: 1.0, Gamma: rate}
    return kt.simulate(
        ATOM, kt.states.down(), TIMES, {"z": sz()}, params=params, trajectories=200, seed=seed
    )


def chain(rate, bonds=BONDS, dt=0.05, rates=None, trajectories=20_000):
    rates = np.ones((3, 3)) + np.eye(3) if rates is None else rates
    params = {N: 3, Omega: 1.0, Gamma: rate, J: bonds, G: rates}
    return kt.simulate(
        CHAIN,
        kt.states.down(),
        TIMES,
        {"z": sz(1)},
        params=params,
        trajectories=trajectories,
        dt=dt,
    ).mean["z"][-1]


def central(function, x, step=1e-6):
    return float(function(x + step) - function(x - step)) / (2 * step)


def test_jit_and_vmap_give_the_plain_result_in_the_callers_precision():
    assert jax.jit(lambda rate: atom(rate).mean["z"])(0.7).dtype == np.float32
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(lambda rate, seed: atom(rate, seed).mean["z"]))(
            jnp.array([0.7, 1.3]), jnp.array([0, 4])
        )
    np.testing.assert_allclose(mapped, [atom(0.7).mean["z"], atom(1.3, 4).mean["z"]], atol=1e-9)


def test_a_result_can_leave_a_jitted_function():
    result = jax.jit(atom)(0.7)
    np.testing.assert_allclose(result.stderr["z"], atom(0.7).stderr["z"], atol=1e-4)
    assert result.diverged == 0


def test_constant_parameters_work_inside_jit():
    assert jax.jit(lambda x: x * atom(0.7).mean["z"][-1])(2.0) == pytest.approx(
        2 * atom(0.7).mean["z"][-1]
    )


@pytest.mark.slow
def test_gradients_match_finite_differences():
    """As means do: the derivative of one decaying spin's path has no finite variance."""
    with jax.enable_x64(True):
        by_rate, by_bonds = map(np.asarray, jax.jit(jax.grad(chain, (0, 1)))(0.4, BONDS))
    converged = partial(chain, trajectories=200_000)
    expected = central(converged, 0.4, 0.05), central(lambda s: converged(0.4, s * BONDS), 1, 0.1)
    np.testing.assert_allclose([by_rate, np.sum(by_bonds * BONDS)], expected, atol=0.015)


@pytest.mark.slow
def test_the_default_step_is_found_under_jit_and_grad():
    model = kt.Model(H=Omega * sz(0) * sz(1))

    def function(coupling):
        request = model, kt.states.bloch([1, 0, 0]), [0, 1], {"x": sx(0)}
        return kt.simulate(
            *request, params={Omega: coupling}, sampling="discrete", trajectories=4000
        )

    def final(coupling):
        result = function(coupling)
        return result.mean["x"][-1], result.dt

    with jax.enable_x64(True):
        slope, step = map(float, jax.jit(jax.grad(final, has_aux=True))(3.0))
        assert float(
            jax.grad(lambda coupling: function(coupling).mean["x"][-1])(3.0)
        ) == pytest.approx(slope)
    assert step == pytest.approx(function(3.0).dt) and step < 0.1
    assert slope == pytest.approx(central(lambda c: function(c).mean["x"][-1], 3.0), rel=1e-4)


@pytest.mark.slow
def test_gradients_through_diffrax_and_a_pulse():
    x, k = sp.symbols("x k")
    sde = kt.SDE(
        fields=[x], drift=[-k * x + sp.exp(-((kt.t - 0.3) ** 2) * k)], noise=[[sp.sqrt(k)]]
    )

    def function(rate, start=1.0, dt=0.02):
        return kt.simulate(
            sde, {x: start}, TIMES, {"x2": x**2}, params={k: rate}, trajectories=50, dt=dt
        ).mean["x2"][-1]

    with jax.enable_x64(True):
        by_rate, by_start = jax.jit(jax.grad(function, (0, 1)))(0.8, 1.0)
        with pytest.raises(ValueError, match="Pass dt"):
            jax.jit(lambda rate: function(rate, dt=None))(0.8)
        jitted = jax.jit(function)
        assert by_rate == pytest.approx(central(lambda rate: jitted(rate, 1.0), 0.8), rel=1e-4)
        assert by_start == pytest.approx(central(lambda start: jitted(0.8, start), 1.0), rel=1e-4)


def test_a_traced_rate_matrix_is_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda rates: chain(0.4, rates=rates))(np.eye(3))
