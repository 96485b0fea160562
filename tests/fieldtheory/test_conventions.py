"""Itô and Stratonovich, the Jacobian, and the real forms of an action."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    B,
    D,
    I,
    N,
    S,
    T,
    alpha,
    dot,
    f,
    fq,
    gilbert_spin,
    i,
    is_zero,
    on_ring,
    phi,
    r,
    sde_of,
    theta,
    u,
    x,
    y,
)
from tests.oracles import assert_close

xq, tilde = sp.symbols("x_q xtilde", real=True)
FORCE = -r * x - u * x**3
ADDITIVE = xq * (dot(x) - FORCE) + I * T * xq**2
GROWTH = xq * (dot(x) - r * x) + I * D / 2 * x**2 * xq**2


def action(lagrangian, **options):
    return kt.Action(lagrangian, fields=[x], responses=[xq], **options)


def test_multiplicative_noise_says_how_it_was_read():
    ito, midpoint = sde_of(action(GROWTH)), sde_of(action(GROWTH, convention="stratonovich"))
    assert is_zero(ito.drift[0] - r * x) and is_zero(midpoint.drift[0] - (r + D / 2) * x)
    assert "read as It" in " ".join(ito.notes) and "read as Stratonovich" in " ".join(
        midpoint.notes
    )
    assert not sde_of(action(ADDITIVE)).notes
    typed = kt.SDE(fields=[x], drift=[r * x], noise=[[sp.sqrt(D) * x]], convention="stratonovich")
    assert kt.compare(typed, midpoint).agree


def test_stratonovich_noise_keeps_the_factors_that_were_typed():
    """A rotation keeps the radius. Its diffusion matrix alone would not say so."""
    sde = kt.SDE(fields=[x, y], drift=[0, 0], noise=[[-y], [x]], convention="stratonovich")
    assert list(sde.drift) == [-x / 2, -y / 2] and sde.rate_of_change(x**2 + y**2) == 0


def test_the_jacobian_is_shown_and_accepted_when_typed():
    plain = action(ADDITIVE, convention="stratonovich")
    assert is_zero(I * plain.jacobian + FORCE.diff(x) / 2) and "Jacobian" in str(plain)
    typed = action(ADDITIVE + plain.jacobian, convention="stratonovich")
    assert kt.compare(sde_of(typed), sde_of(action(ADDITIVE))).agree
    with pytest.raises(ValueError, match="Jacobian of the midpoint rule has"):
        action(ADDITIVE - plain.jacobian, convention="stratonovich")
    with pytest.raises(ValueError, match="pass convention='stratonovich'"):
        action(ADDITIVE + plain.jacobian)


def test_the_midpoint_action_of_geometric_brownian_motion_gives_its_propagator():
    """ln x moves freely. With the measure 1/x at the midpoint, e^{−L dt} is its Gaussian."""
    found = action(GROWTH, convention="stratonovich").onsager_machlup().sides["S"]
    dt = 1e-4
    for end in (0.99, 1.0, 1.02):
        middle, values = (1 + end) / 2, {r: 0.7, D: 1.3}
        lagrangian = float(found.subs({dot(x): (end - 1) / dt}).subs({x: middle} | values))
        exact = -((np.log(end) - 0.7 * dt) ** 2) / (2 * 1.3 * dt) - np.log(end)
        # Terms in Δx⁴/dt and Δx² are of the order of dt, and count by their Gaussian means.
        curved = (
            -((end - 1) ** 4 / dt - 3 * 1.3**2 * dt) / (12 * 1.3) + ((end - 1) ** 2 - 1.3 * dt) / 8
        )
        assert -lagrangian * dt - np.log(middle) + curved == pytest.approx(exact, abs=5e-6)


def test_the_janssen_form_is_read_and_written():
    janssen = tilde * (dot(x) - FORCE) - T * tilde**2
    typed = kt.Action(janssen, fields=[x], responses=[tilde], form="janssen")
    assert kt.compare(sde_of(typed), sde_of(action(ADDITIVE))).agree
    sides = action(ADDITIVE).janssen().sides
    assert is_zero(sides["S"].subs(sides["responses"][0], tilde) - janssen)


@pytest.mark.parametrize(
    ("convention", "extra"), [("ito", 0), ("stratonovich", FORCE.diff(x) / 2)], ids=str
)
def test_the_onsager_machlup_form_is_read_and_written(convention, extra):
    expected = (dot(x) - FORCE) ** 2 / (4 * T) + extra
    assert is_zero(action(ADDITIVE, convention=convention).onsager_machlup().sides["S"] - expected)
    typed = kt.Action(expected, fields=[x], form="onsager-machlup", convention=convention)
    assert kt.compare(sde_of(typed), sde_of(action(ADDITIVE))).agree


def test_stratonovich_noise_on_a_lattice_adds_its_drift_on_each_site():
    sde = sde_of(on_ring(0, I * D * f[i] ** 2 * fq[i] ** 2, convention="stratonovich"))
    assert is_zero(sde.drift[0] - D * f[i]) and sde.stratonovich().drift[0] == 0


@pytest.mark.slow
def test_the_gilbert_spin_has_its_ito_drift_and_relaxes_to_the_langevin_function():
    sde, diffusion = gilbert_spin(), 2 * alpha * T / (S * (1 + alpha**2))
    drift = -alpha * B * sp.sin(theta) / (1 + alpha**2) + diffusion / 2 * sp.cot(theta)
    assert is_zero(sde.drift[0] - drift) and is_zero(sde.drift[1] + B / (1 + alpha**2))
    assert all(map(is_zero, sde.diffusion - sp.diag(diffusion, diffusion / sp.sin(theta) ** 2)))
    params = {S: 2.0, B: 1.0, T: 1.5, alpha: 0.5}
    run = sde, {theta: 2.0, phi: 0.0}, [0, 8], {"z": sp.cos(theta)}
    result = kt.simulate(*run, params=params, trajectories=4000)
    assert_close(result, "z", [np.cos(2), 1 / np.tanh(4 / 3) - 3 / 4], errors=4)


def test_a_jacobian_that_cannot_be_recognised_must_be_declared():
    midpoint = {"convention": "stratonovich"}
    free = action(GROWTH.subs(r, 0), **midpoint)
    whole = free.lagrangian + free.jacobian
    assert "pass jacobian='whole'" in " ".join(action(whole, **midpoint).notes)
    assert sde_of(action(whole, **midpoint, jacobian="whole")).drift[0] == D * x / 2
    births = xq * (dot(x) + u * x**2) + I * D * x * xq**2 - I * u * x
    with pytest.raises(ValueError, match="jacobian='drift' or jacobian='whole'"):
        action(births, **midpoint)
    sde = kt.derive(action(births, **midpoint, jacobian="drift")).sde
    assert is_zero(sde.drift[0] + u * x**2 - D / 2)


def test_undefined_functions_have_their_derivatives():
    V, g = sp.Function("V", real=True)(x), sp.Function("g", real=True)(x)
    gradient = action(xq * (dot(x) + V.diff(x)) + I * xq**2, convention="stratonovich")
    assert gradient.jacobian == -I / 2 * V.diff(x, 2)
    sde = kt.SDE(fields=[x], drift=[0], noise=[[g]], convention="stratonovich")
    assert is_zero(sde.drift[0] - g * g.diff(x) / 2)


def test_a_ring_too_short_for_its_equations_is_refused_everywhere():
    typed = on_ring(-f[i], I * T * (f[(i + 2) % N] * fq[i]) ** 2, convention="stratonovich")
    assert is_zero(kt.derive(typed).subs({N: 2}).sde.drift[0].subs(T, 1))
    assert "3 or more" in str(sde := sde_of(typed))
    for use in (
        lambda: sde.subs({N: 2}),
        lambda: kt.fluctuations(sde, {f[i]: 0}, params={N: 2}),
        lambda: kt.simulate(sde, {f[i]: 0}, [0, 1], {"f": f[i]}, params={N: 2, T: 1}),
    ):
        with pytest.raises(ValueError, match="3 sites or more"):
            use()
