"""Pulses from data, and gradients by their samples and by the initial state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz

KNOTS, u = np.array([0, 0.1, 0.7, 0.8, 1.5, 2]), sp.IndexedBase("u", real=True)
SAMPLES, ALONG_X = np.array([0.4, 2, -1, 3, 0.5, 1]), kt.states.bloch([1, 0, 0])
TIMES, TURN = np.array([-1, 0.75, 1.7, 5]), {"s": sx() + sp.I * sy()}


def areas(samples, interpolation):
    if interpolation == "step":
        curve = scipy.interpolate.PPoly([samples[:5]], KNOTS)
    else:
        degree = {"linear": 1, "cubic": 3}[interpolation]
        curve = scipy.interpolate.make_interp_spline(KNOTS, samples, degree)
    return np.array([curve.integrate(0, end) for end in TIMES.clip(0, 2)])


@pytest.mark.parametrize("interpolation", ["step", "cubic"])
@pytest.mark.parametrize("values, params", [(SAMPLES, None), (u, {u: SAMPLES})])
def test_a_pulse_turns_by_its_area(interpolation, values, params):
    model = kt.Model(H=kt.sampled(KNOTS, values, interpolation=interpolation) * sz() / 2)
    expected, request = np.exp(1j * areas(SAMPLES, interpolation)), (model, ALONG_X, TIMES, TURN)
    np.testing.assert_allclose(kt.exact(*request, params=params).mean["s"], expected, atol=1e-9)
    found = kt.simulate(*request, params=params, trajectories=8).mean["s"]
    np.testing.assert_allclose(found / found[0], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "interpolation, named", [("step", False), ("linear", True), ("cubic", False)]
)
def test_the_gradient_by_the_samples_is_that_of_the_area_also_at_zero(interpolation, named):
    def phase(samples):
        pulse = kt.sampled(KNOTS, u if named else samples, interpolation=interpolation)
        options = {"params": {u: samples} if named else None, "dt": 0.5, "trajectories": 8}
        found = kt.simulate(kt.Model(H=pulse * sz() / 2), ALONG_X, TIMES, TURN, **options).mean["s"]
        return jnp.angle(found[2] / found[0])

    expected = [areas(each, interpolation)[2] for each in np.eye(6)]
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(phase)) if named else jax.grad(phase)
        np.testing.assert_allclose(slope(jnp.zeros(6)), expected, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_by_a_bloch_vector_at_the_pole_and_at_the_centre():
    atom, request = kt.Model(H=sx() + sz() / 2, jumps=[sminus()]), ([0, 1], {"z": sz()})
    ends = [kt.exact(atom, kt.states.bloch(v), *request).mean["z"][-1] for v in np.eye(4, 3)]
    slope = jax.jit(
        jax.grad(lambda v: kt.simulate(atom, kt.states.bloch(v), *request).mean["z"][-1])
    )
    for vector in ([0, 0, 1.0], [0, 0, 0.0], [0.3, -0.2, 0.1]):
        np.testing.assert_allclose(
            slope(jnp.array(vector)), np.subtract(ends[:3], ends[3]), atol=0.02
        )


@pytest.mark.slow
def test_the_gradient_by_an_angle_and_an_amplitude_is_the_slope_of_an_interacting_run():
    large, a = kt.spin("L", S=3), kt.boson("a")
    model = kt.Model(H=sz() * large.x() / 3 + (a + a.dag()) * sx() / 4 + large.z() ** 2 / 6)

    def value(x):
        direction = [jnp.sin(x[0]), 0.0, jnp.cos(x[0])]
        state = kt.states.bloch(direction) * kt.states.bloch(direction, large)
        state *= kt.states.squeezed(x[2], alpha=x[1] + 0.5j)
        wanted = {"A": sy() + large.y() + a.dag() * a}
        return kt.simulate(model, state, [0, 1], wanted, dt=0.05, trajectories=64).mean["A"][-1]

    with jax.enable_x64(True):
        point = np.array([0.7, 1.0, 0.3])
        differences = [(value(point + d) - value(point - d)) / 2e-4 for d in 1e-4 * np.eye(3)]
        np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="interpolation"):
        kt.sampled(KNOTS, SAMPLES, interpolation="quadratic")
    with pytest.raises(ValueError, match="real=True"):
        kt.sampled(KNOTS, sp.IndexedBase("v"))
    model = kt.Model(H=kt.sampled(KNOTS, u) * sz())
    with pytest.raises(ValueError, match=r"needs shape \(6,\)"):
        kt.simulate(model, ALONG_X, TIMES, TURN, params={u: np.ones(7)})
    with pytest.raises(ValueError, match="state: JAX traces it"):
        jax.grad(lambda x: kt.exact(kt.Model(), kt.states.bloch([x, 0, 0]), [0], TURN))(0.5)

    def value(x):
        return kt.simulate(kt.Model(), kt.states.bloch([x, 0, 0]), [0], {"x": sx()}).mean["x"][0]

    with pytest.raises(ValueError, match="only first derivatives"):
        jax.grad(jax.grad(value))(0.5)
