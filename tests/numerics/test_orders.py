"""The orders that the integrators claim, each on several steps."""

import diffrax
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

x, y = sp.symbols("x y", real=True)
a = kt.boson("a")
SECOND_ORDER = [None, diffrax.Heun(), diffrax.Midpoint(), diffrax.ShARK()]
pytestmark = pytest.mark.filterwarnings("ignore:dt = .* is too coarse")


def final(system, state, observable, dt, **options):
    result = kt.simulate(system, state, [0, 1], {"o": observable}, dt=dt, **options)
    return result.mean["o"][-1], result.stderr["o"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SECOND_ORDER, ids=lambda solver: type(solver).__name__)
def test_the_integral_of_a_squared_brownian_path_has_no_bias_of_first_order(solver):
    """∫ W² dt has the mean ½. Along straight lines between the steps it is short by dt/6."""
    sde = kt.SDE(fields=[x, y], drift=[0, x**2], noise=[[1], [0]])
    for dt in (1, 1 / 2, 1 / 4):
        mean, error = final(sde, {x: 0, y: 0}, y, dt, solver=solver, trajectories=200_000)
        assert abs(mean - 0.5) < 4 * error < 0.25 * dt / 6


@pytest.mark.parametrize(
    ("solver", "order"), [(None, 2), (diffrax.Heun(), 2), (diffrax.Euler(), 1)], ids=str
)
def test_the_weak_order_with_additive_noise(solver, order):
    """dx = −2x dt + dW, dy = x⁴ dt. The same seed makes the errors' noise small and alike."""
    sde = kt.SDE(fields=[x, y], drift=[-2 * x, x**4], noise=[[1], [0]])
    mean, variance = 2 * sp.exp(-2 * kt.t), (1 - sp.exp(-4 * kt.t)) / 4
    exact = float(sp.integrate(mean**4 + 6 * mean**2 * variance + 3 * variance**2, (kt.t, 0, 1)))
    runs = [
        final(sde, {x: 2, y: 0}, y, dt, solver=solver, trajectories=400_000)
        for dt in (1 / 4, 1 / 8, 1 / 16)
    ]
    errors = [abs(mean - exact) for mean, _ in runs]
    for coarse, fine, (_, noise) in zip(errors, errors[1:], runs[1:], strict=False):
        assert fine < 1.25 * coarse / 2**order + 4 * noise
        assert order > 1 or fine > coarse / 3


@pytest.mark.parametrize("solver", [None, diffrax.ShARK()], ids=["default", "ShARK"])
def test_multiplicative_noise_converges_to_ito_at_first_order(solver):
    """dx = x dW has <x²> = e at t = 1, and would have e² if read as Stratonovich."""
    sde = kt.SDE(fields=[x], drift=[0], noise=[[x]])
    for dt in (1 / 2, 1 / 4, 1 / 8):
        mean, error = final(sde, {x: 1}, x**2, dt, solver=solver, trajectories=400_000)
        assert abs(mean - np.e) < dt + 4 * error


def test_the_drift_of_modes_is_of_fourth_order():
    """A Kerr oscillator turns each sample by an angle that its own amplitude sets."""
    model = kt.Model(H=a.dag() ** 2 * a**2 / 4 + 2 * a.dag() * a)
    errors = []
    for dt in (1 / 8, 1 / 16, 1 / 32):
        request = model, kt.states.coherent(1, a), [0, 1], {"a": a}
        start, end = kt.simulate(*request, dt=dt, trajectories=8, keep=True).samples["a"]
        errors.append(np.abs(end - start * np.exp(-1j * (2 + (abs(start) ** 2 - 1) / 2))).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 4, atol=0.2)


def test_a_linear_mode_has_its_stationary_occupation_at_any_step():
    model = kt.Model(H=a.dag() * a, jumps=[sp.sqrt(3) * a, sp.sqrt(2) * a.dag()])
    for dt in (2, 0.5):
        request = model, kt.states.vacuum(a), [0, 30], {"n": a.dag() * a}
        result = kt.simulate(*request, dt=dt, trajectories=100_000)
        assert abs(result.mean["n"][-1] - 2) < 4 * result.stderr["n"][-1] < 0.04
