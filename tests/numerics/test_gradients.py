"""Gradients of means, against the master equation and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

Omega, Gamma, V = sp.symbols("Omega Gamma V", real=True)
ATOM = kt.Model(H=Omega / 2 * sx(), jumps=[sp.sqrt(Gamma) * sminus()])
TIMES = np.linspace(0, 5, 101)
N, J = sp.Symbol("N"), sp.IndexedBase("J", real=True)
i, j = kt.indices("i j", N)
a = kt.boson("a")


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def bloch(point, start=(0, 0, -1)):
    """<σz>(5) of the atom, from the Bloch equations."""
    rabi, rate = point
    generator = [[-rate / 2, 0, 0, 0], [0, -rate / 2, -rabi, 0], [0, rabi, -rate, -rate], [0] * 4]
    return (scipy.linalg.expm(5 * np.array(generator)) @ [*start, 1])[2]


def differences(function, point, step):
    shifts = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in shifts]) / (2 * step)


def atom_gradient(system, state, trajectories=10_000, **options):
    def inversion(point, seed):
        params = {Omega: point[0], Gamma: point[1]}
        request = system, state, TIMES, {"z": sz()}
        run = kt.simulate(*request, params=params, seed=seed, trajectories=trajectories, **options)
        return run.mean["z"][-1]

    return jax.jit(jax.grad(inversion))


def test_the_atoms_gradient_is_right_for_every_seed_also_at_zero_rate():
    gradient = atom_gradient(ATOM, kt.states.down())
    damped, free = np.array([2.0, 1.0]), np.array([2.0, 0.0])
    assert differences(bloch, damped, 1e-5)[0] == pytest.approx(0.084, abs=1e-3)
    assert differences(bloch, free, 1e-5)[1] == pytest.approx(-2.94, abs=1e-2)
    for seed in range(8):
        found = gradient(damped, seed)
        np.testing.assert_allclose(found, differences(bloch, damped, 1e-5), atol=0.02)
    # Undamped, the spread of the start is not forgotten: one standard error is 0.04.
    found = np.mean([gradient(free, seed) for seed in range(4)], axis=0)
    np.testing.assert_allclose(found, differences(bloch, free, 1e-5), atol=0.08)


@pytest.mark.parametrize("rules", ["theta", "covariant"])
def test_the_atoms_gradient_is_right_under_the_other_rules(rules):
    gradient = atom_gradient(kt.derive(ATOM, rules=rules), kt.states.down())
    point = np.array([2.0, 1.0])
    for seed in range(3):
        np.testing.assert_allclose(
            gradient(point, seed), differences(bloch, point, 1e-5), atol=0.02
        )


def test_the_gradient_is_right_from_a_state_whose_samples_pass_through_the_poles():
    start = np.array([0, 2**0.5, 1]) / 3**0.5
    gradient, point = atom_gradient(ATOM, kt.states.bloch(start)), np.array([0.0, 0.3])
    expected = differences(lambda each: bloch(each, start), point, 1e-5)
    np.testing.assert_allclose(gradient(point, 0), expected, atol=0.05)


def test_the_gradient_at_zero_rate_is_right_in_float32():
    with jax.enable_x64(False):
        found = atom_gradient(ATOM, kt.states.down())(jnp.array([2.0, 0.0]), 0)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, differences(bloch, np.array([2.0, 0.0]), 1e-5), atol=0.15)


@pytest.mark.slow
def test_four_ising_spins_scatter_little_about_finite_differences():
    H = Omega / 2 * kt.Sum(sx(i), i) + V * kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2
    sde = kt.derive(kt.Model(H=H, jumps=[sp.sqrt(Gamma) * sminus(i)])).sde

    def inversion(point, seed=0, trajectories=10_000):
        params = dict(zip((Omega, V, Gamma), point, strict=True))
        params |= {N: 4, J: kt.couplings.chain(4, periodic=True)}
        request = sde, kt.states.down(), TIMES, {"z": kt.Sum(sz(i), i) / N}
        run = kt.simulate(*request, params=params, seed=seed, trajectories=trajectories, dt=0.05)
        return run.mean["z"][-1]

    point, gradient = np.array([2.0, 0.5, 1.0]), jax.jit(jax.grad(inversion))
    expected = differences(lambda each: inversion(each, 99, 500_000), point, 0.05)
    found = np.array([gradient(point, seed) for seed in range(8)])
    scatter = np.sqrt(((found - expected) ** 2).mean(axis=0))
    assert (scatter < 0.05).all()


def slope_at_zero(system, state, observable, params=None, **options):
    def final(rate):
        values = {Gamma: rate} | (params or {})
        return kt.simulate(system, state, [0, 1], {"o": observable}, params=values, **options)

    return float(jax.grad(lambda rate: final(rate).mean["o"][-1])(0.0))


@pytest.mark.slow
@pytest.mark.parametrize(("jump", "expected"), [(a, 0), (a.dag(), 1)], ids=["loss", "gain"])
def test_a_mode_at_zero_rate(jump, expected):
    model = kt.Model(jumps=[sp.sqrt(Gamma) * jump])
    slope = slope_at_zero(model, kt.states.vacuum(a), a.dag() * a)
    assert slope == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("window", [False, True])
def test_a_zero_rate_beside_strong_noise(window):
    """Photons that `a` gains pass to `b`, whose loss leaves the vacuum as it is."""
    b, during = kt.boson("b"), (kt.t > 0.46) & (kt.t < 0.54)
    rate = sp.Piecewise((Gamma, during), (0, True)) if window else Gamma
    model = kt.Model(H=a.dag() * b + b.dag() * a, jumps=[kt.Channel(a.dag(), rate=rate), b])
    state, times = kt.states.vacuum(a) * kt.states.vacuum(b), np.linspace(0, 1, 2001)
    left = [scipy.linalg.expm(np.array([[0, -1j], [-1j, -0.5]]) * s)[0, 0] for s in times]
    expected = np.mean(np.abs(left) ** 2 * (abs(times - 0.5) < (0.04 if window else 1)))
    assert slope_at_zero(model, state, a.dag() * a) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_field_far_from_the_origin_keeps_its_own_noise():
    """Beside its size the noise seems weak. <cos x> falls as exp(−D t/2)."""
    x = sp.Symbol("x", real=True)
    sde = kt.SDE(fields=[x], drift=[0], noise=[[sp.sqrt(Gamma)]])

    def final(rate):
        request = sde, {x: 200 * np.pi}, [0, 1], {"o": sp.cos(x)}
        return kt.simulate(*request, params={Gamma: rate}, trajectories=40_000).mean["o"][-1]

    for rate in (0.0, 1e-9, 1.0):
        assert jax.grad(final)(rate) == pytest.approx(-np.exp(-rate / 2) / 2, abs=0.02)


def test_a_pulse_of_zero_height_is_resolved():
    pulse = sp.exp(-(((kt.t - 0.3) / 0.01) ** 2)) / (0.01 * sp.sqrt(sp.pi))
    model = kt.Model(H=Gamma / 2 * pulse * sx())
    assert slope_at_zero(model, kt.states.down(), kt.sy()) == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_collective_channel_at_zero_rate():
    """From all up, each of the N spins begins to fall at the rate 2Γ."""
    model = kt.Model(jumps=[sp.sqrt(Gamma) * kt.Sum(sminus(i), i)])
    slope = slope_at_zero(model, kt.states.up(), kt.Sum(sz(i), i) / N, {N: 5})
    assert slope == pytest.approx(-2, abs=0.1)


@pytest.mark.slow
def test_a_field_of_ones_own_at_zero_diffusion():
    x = sp.Symbol("x", real=True)
    sde = kt.SDE(fields=[x], drift=[-x], diffusion=[[Gamma]])
    slope = slope_at_zero(sde, {x: 1.0}, x**2, dt=0.05)
    assert slope == pytest.approx((1 - np.exp(-2)) / 2, abs=0.03)


@pytest.mark.slow
def test_interacting_spins_at_zero_rate():
    """A spin that decays stops turning its neighbour. Discrete sampling is near exact here."""
    model = kt.Model(H=sz(0) * sz(1) / 4, jumps=[sp.sqrt(Gamma) * sminus(0)])
    state = kt.states.up(0) * kt.states.bloch([1, 0, 0], 1)

    def final(rate):
        request = model, state, [0, 1], {"o": splus(1) + sminus(1)}
        return kt.simulate(*request, params={Gamma: rate}, trajectories=400_000).mean["o"][-1]

    expected = (4 * final(0.05) - final(0.1) - 3 * final(0.0)) / 0.1
    assert slope_at_zero(model, state, sx(1)) == pytest.approx(expected, abs=0.02)


def pulse_area_slope(shape, by):
    def inversion(height, length):
        request = kt.Model(H=Omega * shape * sx()), kt.states.down(), [0, 2], {"z": sz()}
        params = {Omega: height, V: length}
        return kt.simulate(*request, params=params, trajectories=4).mean["z"][-1]

    return jax.grad(inversion, by)(1.0, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("box", [sp.Piecewise((1, kt.t < V), (0, True)), sp.Heaviside(V - kt.t)])
def test_a_gradient_that_moves_a_jump_warns(box):
    with pytest.warns(UserWarning, match="how the jump in"):
        pulse_area_slope(box, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_gradient_that_moves_no_jump_is_silent():
    pulse_area_slope(sp.Piecewise((1, kt.t < V), (0, True)), 0)
    pulse_area_slope(sp.Piecewise((sp.sin(sp.pi * kt.t / V) ** 2, kt.t < V), (0, True)), 1)


def test_the_gradient_of_a_threshold_warns():
    x = sp.Symbol("x", real=True)
    sde = kt.SDE(fields=[x], drift=[V - x], noise=sp.Matrix([1]))

    @jax.jit
    def share(force):
        run = kt.simulate(sde, {x: 0}, [0, 1], {"p": sp.Heaviside(x)}, params={V: force}, dt=0.1)
        return run.mean["p"][-1]

    with pytest.warns(UserWarning, match="how the jump in"):
        jax.eval_shape(jax.grad(share), 0.3)
