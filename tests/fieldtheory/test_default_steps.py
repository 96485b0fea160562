"""The default step of a field theory, where a naive one is biased."""

import numpy as np
import pytest
import scipy
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    D,
    I,
    N,
    c,
    dot,
    edwards_wilkinson,
    f,
    fq,
    h,
    i,
    laplacian,
    nu,
    on_ring,
    sde_of,
    x,
)
from tests.oracles import assert_close

pytestmark = pytest.mark.slow

w = sp.IndexedBase("w", positive=True)
g, gq = sp.IndexedBase("g", real=True), sp.IndexedBase("g_q", real=True)
psi, psi_q = sp.IndexedBase("psi", complex=True), sp.IndexedBase("psi_q", complex=True)
SQUARE = {"f2": kt.Sum(f[i] ** 2, i) / N}
DIFFUSION = laplacian(lambda n: f[n])


def ring_laplacian(n):
    return np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n)


def test_one_hot_site_heats_its_neighbours():
    sde, heat = sde_of(on_ring(DIFFUSION - f[i] / 10, I * w[i] * fq[i] ** 2)), np.eye(8)[0] + 1e-9
    params = {N: 8, w: heat}
    result = kt.simulate(sde, {f[i]: 0}, [0, 60], {"f2": f[i] ** 2}, params=params)
    rates = ring_laplacian(8) - np.eye(8) / 10
    exact = np.diag(scipy.linalg.solve_continuous_lyapunov(rates, -2 * np.diag(heat)))
    assert_close(result, "f2", [0 * exact, exact], errors=4)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_slow_field_sums_the_noise_of_a_fast_one(offset):
    lagrangian = fq[i] * (dot(f[i], 2) + 100 * dot(f[i])) + I * 100 * fq[i] ** 2
    action = kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]])
    spread = {"v": kt.Sum((f[i] - offset) ** 2, i) / N}
    start = {f[i]: offset, dot(f[i]): 0}
    result = kt.simulate(action, start, [0, 10], spread, params={N: 16}, trajectories=4000)
    assert_close(result, "v", [0, 0.02 * (10 - 1.5 / 100)], slack=0.001, errors=4)


def test_a_weakly_damped_chain_heats_up_as_its_covariance_does():
    lagrangian = fq[i] * (dot(f[i], 2) + dot(f[i]) / 100 + f[i] - DIFFUSION) + I * fq[i] ** 2 / 100
    action = kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]])
    start = {f[i]: 0, dot(f[i]): 0}
    result = kt.simulate(action, start, [0, 300], SQUARE, params={N: 16}, trajectories=4000)
    exact = np.mean(1 / np.linalg.eigvalsh(np.eye(16) - ring_laplacian(16))) * -np.expm1(-3)
    assert_close(result, "f2", [0, exact], errors=4)


def test_noise_that_is_switched_on_does_not_lag():
    sde = sde_of(on_ring(50 * DIFFUSION - 20 * f[i], I * kt.t**2 * fq[i] ** 2))
    result = kt.simulate(sde, {f[i]: 0}, [0, 1], SQUARE, params={N: 32}, trajectories=8000)
    k = 2 * np.linalg.eigvalsh(20 * np.eye(32) - 50 * ring_laplacian(32))
    assert_close(result, "f2", [0, np.mean(2 / k - 4 / k**2 + 4 / k**3)], slack=3e-5, errors=4)


def test_noise_that_turns_a_vector_keeps_its_length():
    turning = I * (f[i] * gq[i] - g[i] * fq[i]) ** 2
    lagrangian = fq[i] * dot(f[i]) + gq[i] * dot(g[i]) + turning
    action = kt.Action(
        lagrangian, fields=[f[i], g[i]], responses=[fq[i], gq[i]], convention="stratonovich"
    )
    both = {"f": f[0], "r4": (f[0] ** 2 + g[0] ** 2) ** 2}
    times = np.array([0, 1, 30])
    result = kt.simulate(action, {f[i]: 1, g[i]: 0}, times, both, params={N: 2}, trajectories=2000)
    assert_close(result, "f", np.exp(-times), errors=4)
    assert result.mean["r4"] == pytest.approx(1, abs=0.02)


def test_a_fast_common_rotation_changes_no_density():
    def density(frequency):
        force = (frequency - I / 2 + sp.Abs(psi[i]) ** 2) * psi[i] - laplacian(lambda n: psi[n])
        linear = c(psi_q[i]) * (I * dot(psi[i]) - force)
        lagrangian = linear + c(linear) + I * sp.Abs(psi_q[i]) ** 2
        action = kt.Action(lagrangian, fields=[psi[i]], responses=[psi_q[i]])
        pair = {"n": kt.Sum(sp.Abs(psi[i]) ** 2, i) / N, "n2": kt.Sum(sp.Abs(psi[i]) ** 4, i) / N}
        return kt.simulate(action, {psi[i]: 2.0}, [0, 3], pair, params={N: 8}, trajectories=2000)

    fast, slow = density(100), density(0)
    assert_close(fast, "n", 1 + 3 * np.exp([0, -3]), errors=4)
    assert_close(fast, "n2", slow.mean["n2"], errors=6)


def test_a_coarse_step_gets_a_warning():
    sde = sde_of(on_ring(100 * DIFFUSION - 30 * sp.sin(f[i]), I * fq[i] ** 2))
    with pytest.warns(UserWarning, match="too coarse"):
        kt.simulate(sde, {f[i]: 1}, [0, 5], SQUARE, params={N: 8}, dt=0.5, trajectories=16)


def test_a_squared_gradient_is_read_on_the_bonds():
    grid, slope = edwards_wilkinson().discretize({x: (0, 32, 32)}), h.diff(x) ** 2
    total = {"e": sp.Integral(slope, x)}
    result = kt.simulate(grid, {h: 0}, [0, 500], total, params={nu: 1.0, D: 1.0})
    assert_close(result, "e", [0, 31], errors=4)
