"""Fields on a lattice of symbolic size: their equations, and runs against closed forms."""

import numpy as np
import pytest
import scipy
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    D,
    I,
    N,
    T,
    dot,
    f,
    fq,
    i,
    is_zero,
    j,
    laplacian,
    model_a,
    model_b,
    nu,
    on_ring,
    potential,
    r,
    sde_of,
    u,
)
from tests.oracles import assert_close

J = sp.IndexedBase("J", real=True)
SQUARE = {"f2": kt.Sum(f[i] ** 2, i) / N}


def ring_laplacian(n):
    return np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n)


def test_model_a_has_its_drift_and_white_noise():
    sde = model_a()
    assert sde.fields == (f[i],) and is_zero(sde.drift[0] + potential(i))
    assert sde.diffusion[0] == 2 * T * sp.KroneckerDelta(i, kt.indices("m", N)) and sde.exact


@pytest.mark.parametrize("n", [1, 2, 5])
def test_model_b_has_the_laplacian_in_its_drift_and_its_noise(n):
    sde, lap = model_b().expand(N=n), sp.Matrix(ring_laplacian(n).astype(int))
    fields = sp.Matrix(sde.fields)
    drift = lap * (r * fields + u * fields.applyfunc(lambda x: x**3) - lap * fields)
    assert (sde.drift - drift).expand().is_zero_matrix and sde.diffusion == -2 * T * lap


def test_conserved_noise_is_the_same_however_it_is_typed():
    by_parts = on_ring(laplacian(potential), -I * T * fq[i] * laplacian(lambda n: fq[n]))
    assert kt.compare(sde_of(by_parts), model_b()).agree
    assert kt.compare(sde_of(model_b().action()), model_b()).agree


def test_a_long_ring_of_free_fields_has_its_variance():
    params = {N: 256, r: 0.5, u: 0, T: 1.0}
    result = kt.simulate(model_a(), {f[i]: 0.0}, [0, 15], SQUARE, params=params, trajectories=256)
    assert_close(result, "f2", [0, 1 / np.sqrt(0.5 * 4.5)], errors=4)


@pytest.mark.slow
def test_model_a_reaches_the_equilibrium_of_its_transfer_matrix():
    values = np.linspace(-4, 4, 401)
    weight = np.exp(-(-(values**2) / 2 + values**4 / 4) / (2 * 0.7))
    transfer = np.outer(weight, weight) * np.exp(-((values[:, None] - values) ** 2) / (2 * 0.7))
    exact = np.linalg.eigh(transfer)[1][:, -1] ** 2 @ values**2
    params = {N: 128, r: -1.0, u: 1.0, T: 0.7}
    result = kt.simulate(model_a(), {f[i]: 0.0}, [0, 30], SQUARE, params=params, trajectories=512)
    assert_close(result, "f2", [0, exact], errors=4)


@pytest.mark.slow
def test_model_b_keeps_its_sum_and_fills_each_wave_at_its_own_rate():
    times, q = np.array([0, 0.1, 1, 30]), 2 - 2 * np.cos(2 * np.pi * np.arange(1, 32) / 32)
    exact = (0.8 * -np.expm1(-2 * np.outer(times, q * (0.5 + q))) / (0.5 + q)).sum(axis=1) / 32
    observables = SQUARE | {"sum": kt.Sum(f[i], i) ** 2}
    params = {N: 32, r: 0.5, u: 0, T: 0.8}
    result = kt.simulate(
        model_b(), {f[i]: 0.0}, times, observables, params=params, trajectories=4000
    )
    assert_close(result, "f2", exact, slack=0.001, errors=4)
    params |= {u: 1.0, r: -1.0}
    result = kt.simulate(model_b(), {f[i]: 0.0}, [0, 2], observables, params=params, trajectories=8)
    assert result.mean["sum"].max() < 1e-20 < result.mean["f2"][-1]


@pytest.mark.slow
def test_an_edwards_wilkinson_ring_saturates_at_its_width():
    sde = sde_of(on_ring(nu * laplacian(lambda n: f[n]), I * D * fq[i] ** 2))
    width = {"w2": SQUARE["f2"] - (kt.Sum(f[i], i) / N) ** 2}
    result = kt.simulate(sde, {f[i]: 0.0}, [0, 200], width, params={N: 16, nu: 0.7, D: 1.3})
    assert_close(result, "w2", [0, 1.3 / 0.7 * (16**2 - 1) / (12 * 16)], slack=0, errors=4)


@pytest.mark.slow
@pytest.mark.parametrize("storage", [np.array, scipy.sparse.csr_array])
def test_oscillators_on_a_directed_graph_follow_their_equations(storage):
    draw = np.random.default_rng(0)
    matrix = draw.normal(size=(40, 40)) * (draw.random((40, 40)) < 0.05)
    start, w = draw.normal(size=40), sp.IndexedBase("w", real=True)
    sde = sde_of(on_ring(w[i] + kt.Sum(J[i, j] * sp.sin(f[j] - f[i]), j), noise=0))
    params = {N: 40, J: storage(matrix), w: start[::-1]}
    found = kt.simulate(sde, {f[i]: start}, [0, 3], {"f": f[i]}, params=params, trajectories=2)

    def rate(_, x):
        return start[::-1] + (matrix * np.sin(x - x[:, None])).sum(axis=1)

    exact = scipy.integrate.solve_ivp(rate, (0, 3), start, rtol=1e-10).y[:, -1]
    assert found.mean["f"][-1] == pytest.approx(exact, abs=0.005)


@pytest.mark.slow
def test_a_matrix_of_couplings_and_one_of_noises_give_their_covariance():
    G = sp.IndexedBase("G", real=True)
    drift = np.array([[-1, 2, 0], [0, -1, 0.5], [-1, 0, -2]])
    noise = np.array([[2, 1, 0], [1, 1, -0.3], [0, -0.3, 0.5]])
    lagrangian = fq[i] * dot(f[i]) - fq[i] * J[i, j] * f[j] + I / 2 * G[i, j] * fq[i] * fq[j]
    action = kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]])
    params = {N: 3, J: drift, G: noise}
    result = kt.simulate(action, {f[i]: 0.0}, [0, 12], {"c": f[i] * f[j]}, params=params)
    exact = scipy.linalg.solve_continuous_lyapunov(drift, -noise)
    assert_close(result, "c", [0 * exact, exact], errors=4)


@pytest.mark.slow
def test_a_square_lattice_with_inertia_has_equipartition():
    a, b = kt.indices("a", 6), kt.indices("b", 5)
    sides = f[(a + 1) % 6, b] + f[(a - 1) % 6, b] + f[a, (b + 1) % 5] + f[a, (b - 1) % 5]
    pull = 4 * f[a, b] - sides + f[a, b] ** 3
    lagrangian = fq[a, b] * (2 * dot(f[a, b], 2) + dot(f[a, b]) + pull) + I * 0.6 * fq[a, b] ** 2
    action = kt.Action(lagrangian, fields=[f[a, b]], responses=[fq[a, b]])
    both = {"kinetic": 2 * dot(f[a, b]) ** 2, "virial": f[a, b] * pull}
    both = {name: kt.Sum(each, a, b) / 30 for name, each in both.items()}
    result = kt.simulate(action, {f[a, b]: 0, dot(f[a, b]): 0}, [0, 30], both, trajectories=2000)
    for name in both:
        assert_close(result, name, [0, 0.6], errors=4)


@pytest.mark.slow
def test_a_late_and_brief_pulse_is_not_missed():
    pulse = sp.exp(-(((kt.t - 800) / 0.01) ** 2)) / (0.01 * sp.sqrt(sp.pi))
    sde = sde_of(on_ring(pulse * sp.cos(f[i]) ** 2, noise=0))
    result = kt.simulate(sde, {f[i]: 0.0}, [0, 1000], {"f": f[0]}, params={N: 3}, trajectories=2)
    assert result.mean["f"][-1] == pytest.approx(np.pi / 4, abs=0.002)


@pytest.mark.slow
def test_a_lattice_run_is_swept_resumed_and_saved(tmp_path):
    run = model_a(), {f[i]: 1.0}, [0, 1], {"f": f[i]}
    options = {"params": {N: 4, u: 0, T: 0.1}, "sweep": {r: [1.0, 2.0]}, "trajectories": 500}
    result = kt.simulate(*run, **options, checkpoint=tmp_path / "run")
    assert_close(result, "f", np.exp(-np.outer([1, 2], [0, 1]))[..., None])
    result.save(tmp_path / "saved.npz")
    again = kt.simulate(*run, **options, checkpoint=tmp_path / "run")
    assert np.array_equal(again.mean["f"], kt.load(tmp_path / "saved.npz").mean["f"])


def test_noise_that_holds_a_sum_of_squares_is_not_taken_to_be_negative():
    assert sde_of(on_ring(0, I * (1 + kt.Sum(f[j] ** 2, j)) * fq[i] ** 2)).exact
