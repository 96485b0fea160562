"""Response functions: ⟨x(t + τ) x̃(t)⟩ = i δ⟨x(t + τ)⟩/δf(t)."""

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
    c,
    dot,
    edwards_wilkinson,
    f,
    fq,
    h,
    hq,
    i,
    j,
    model_a,
    nu,
    r,
    u,
    x,
)
from tests.oracles import assert_close

xq, tilde = sp.symbols("x_q xtilde", real=True)
TAUS = np.linspace(0, 2, 9)


def test_a_particle_with_mass_answers_a_force_as_its_greens_function():
    lagrangian = xq * (2 * dot(x, 2) + 8 * x) + I * xq**2
    action = kt.Action(lagrangian, fields=[x], responses=[xq])
    found = kt.correlate(action, {x: 0, dot(x): 0}, TAUS, {"R": (x, xq)}, t=1, trajectories=16)
    assert_close(found, "R", 1j * np.sin(2 * TAUS) / 4, slack=1e-4)


@pytest.mark.slow
def test_the_response_of_janssen_is_real_and_that_of_a_mode_is_retarded():
    action = kt.Action(
        tilde * (dot(x) + x) - tilde**2, fields=[x], responses=[tilde], form="janssen"
    )
    found = kt.correlate(action, {x: 0}, TAUS, {"R": (x, tilde)}, trajectories=16)
    assert_close(found, "R", np.exp(-TAUS), slack=1e-4)
    psi, q = sp.symbols("psi psi_q", complex=True)
    linear = c(q) * (I * dot(psi) - (2 - I) * psi)
    mode = kt.Action(linear + c(linear) + I * c(q) * q, fields=[psi], responses=[q])
    found = kt.correlate(mode, {psi: 0}, TAUS, {"iG": (psi, c(q))}, trajectories=16)
    assert_close(found, "iG", np.exp(-(1 + 2j) * TAUS), slack=1e-4)


@pytest.mark.slow
def test_model_a_obeys_the_fluctuation_dissipation_relation():
    """T ∫₀^τ R = C(0) − C(τ), which needs no derivative of a noisy curve."""
    taus, params = np.linspace(0, 2, 81), {N: 32, r: -0.5, u: 1.0, T: 0.7}
    pairs = {"C": (f[i], f[i]), "R": (f[i], fq[i])}
    found = kt.correlate(
        model_a(), {f[i]: 0.0}, taus, pairs, t=15, params=params, trajectories=4000
    )
    correlation, response = found.mean["C"].mean(axis=1), found.mean["R"].mean(axis=1) / 1j
    absorbed = 0.7 * scipy.integrate.cumulative_simpson(response, x=taus, initial=0)
    assert absorbed[-1].real > 0.3
    assert absorbed == pytest.approx(correlation[0] - correlation, abs=0.006)


@pytest.mark.slow
def test_the_response_between_two_sites_is_the_lattice_propagator():
    params = {N: 5, r: 0.5, u: 0, T: 1.0}
    found = kt.correlate(model_a(), {f[i]: 0.0}, TAUS, {"R": (f[i], fq[j])}, params=params)
    rates = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0) - 2.5 * np.eye(5)
    assert_close(found, "R", [1j * scipy.linalg.expm(rates * tau) for tau in TAUS])


@pytest.mark.slow
def test_on_a_grid_the_response_is_the_heat_kernel():
    grid, taus = edwards_wilkinson().discretize({x: (0, 16, 128)}), np.array([0.5, 1.0])
    pair = {"R": (h, hq)}
    found = kt.correlate(grid, {h: 0}, taus, pair, params={nu: 0.7, D: 1.0}, trajectories=4000)
    exact = 1j / np.sqrt(4 * np.pi * 0.7 * taus)
    assert found.mean["R"].mean(axis=1) == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_the_correlation_of_a_complex_field_keeps_its_phase():
    psi, q = sp.symbols("psi psi_q", complex=True)
    linear = c(q) * (I * dot(psi) - (2 - I) * psi)
    mode = kt.Action(linear + c(linear) + I * c(q) * q, fields=[psi], responses=[q])
    found = kt.correlate(mode, {psi: 0}, TAUS, {"C": (psi, c(psi))}, t=6)
    assert_close(found, "C", np.exp(-(1 + 2j) * TAUS) / 2)


@pytest.mark.slow
def test_a_response_that_rare_trajectories_carry_gets_a_caution():
    well = kt.Action(xq * (dot(x) - x + x**3) + I * xq**2 / 20, fields=[x], responses=[xq])
    with pytest.warns(UserWarning, match="trajectories"):
        kt.correlate(well, {x: 1.0}, [0, 150], {"R": (x, xq)}, t=5, trajectories=500)
