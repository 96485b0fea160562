"""The default step where the rates at the start say little about those later on."""

import jax
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz, t

a = kt.boson("a")
F, x, y = sp.symbols("F x y", real=True)
EXCHANGE = a.dag() * sminus() + a * splus()
EMPTY = kt.states.vacuum(a) * kt.states.down()


def cosine(model, times, **options):
    """Of the angle by which the spin has turned about y."""
    wanted = {"phasor": sz() + sp.I * sx()}
    run = kt.simulate(model, EMPTY, times, wanted, trajectories=16, keep=True, **options)
    first, last = run.samples["phasor"]
    return (last / first).real.mean()


@pytest.mark.slow
def test_a_spin_follows_a_cavity_that_fills():
    """The field is classical, α = −2iF(1 − exp(−t/2)), and turns the spin by 2g ∫|α| dt."""
    model = kt.Model(H=0.001 * EXCHANGE + F * (a + a.dag()), jumps=[a])
    angle = 40 * (10 - 2 * (1 - np.exp(-5)))
    assert cosine(model, [0, 10], params={F: 1e4}) == pytest.approx(np.cos(angle), abs=0.01)
    with pytest.warns(UserWarning, match="initial amplitudes"):
        jax.eval_shape(lambda drive: cosine(model, [0, 10], params={F: drive}), 1e4)


@pytest.mark.slow
def test_a_spin_follows_a_brief_late_pulse_in_a_cavity():
    drive = 1e5 * sp.exp(-100 * (t - 31) ** 2)
    model = kt.Model(H=0.004 * EXCHANGE + drive * (a + a.dag()), jumps=[3 * a])
    angle = 0.008 * 1e4 * np.sqrt(np.pi) / 4.5
    assert cosine(model, [0, 60]) == pytest.approx(np.cos(angle), abs=0.01)


def test_fields_that_a_late_pulse_couples():
    rate = 30 * sp.exp(-((t - 80) ** 2))
    sde = kt.SDE(fields=[x, y], drift=[rate * y, -rate * x])
    run = kt.simulate(sde, {x: 1, y: 0}, [0, 100], {"x": x}, trajectories=2)
    assert run.mean["x"][-1] == pytest.approx(np.cos(30 * np.sqrt(np.pi)), abs=1e-3)


def test_an_envelope_times_a_travelling_wave():
    i, k = kt.indices("i", 3), sp.IndexedBase("k", real=True)
    drive = 100 * sp.exp(-((t - 8) ** 2)) * sp.cos(k[i] - t)
    model, phases = kt.Model(H=kt.Sum(drive * sx(i) + sz(i) / 2, i)), np.array([0, 0.5, 2])
    request = model, kt.states.down(), [0, 16], {"z": sz(i)}
    run = kt.simulate(*request, params={k: phases}, trajectories=20_000)
    assert run.mean["z"] == pytest.approx(
        kt.exact(*request, params={k: phases}).mean["z"], abs=0.02
    )


def test_a_phase_that_runs_through_a_periodic_force():
    sde = kt.SDE(fields=[x, y], drift=[20, sp.cos(x) ** 2], noise=sp.Matrix([1e-6, 0]))
    run = kt.simulate(sde, {x: 0, y: 0}, [0, 100], {"y": y}, trajectories=2)
    assert run.mean["y"][-1] == pytest.approx(50 + np.sin(4000) / 80, abs=1e-3)


def test_a_close_passage_is_followed_or_announced():
    sde = kt.SDE(fields=[x, y], drift=[y, F / x**3 - 1 / x**2])
    request = sde, {x: 2, y: 0}, [0, 30], {"x": x}

    def motion(_, state):
        return state[1], 1 / state[0] ** 3 - 1 / state[0] ** 2

    right = solve_ivp(motion, [0, 30], [2, 0], rtol=1e-9, atol=1e-9).y[0, -1]
    wide = kt.simulate(*request, params={F: 1}, trajectories=2)
    assert wide.mean["x"][-1] == pytest.approx(right, abs=1e-3)
    with pytest.warns(UserWarning, match="halving the default step"):
        kt.simulate(*request, params={F: 0.002}, trajectories=2)
