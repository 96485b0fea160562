import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import I, cos, cot, csc, sin

import keldyshtwa as kt
from keldyshtwa import dot
from tests.oracles import ATOM, Delta, Gamma, Omega, assert_close, same

x, y, xq, yq, xp, xm = sp.symbols("x y x_q y_q x_p x_m", real=True)
k, D, m, T = sp.symbols("k D m T", positive=True)
TIMES = np.linspace(0, 2, 9)


def one_field(lagrangian):
    return kt.Action(lagrangian, fields=[x], responses=[xq])


def canonical(theta, phi, theta_q, phi_q):
    R = sp.sqrt(3)
    H = R * (Omega / 2 * sin(theta) * cos(phi) + Delta / 2 * cos(theta))
    along_theta = -R / 2 * sin(theta) * dot(phi) - H.diff(theta)
    along_phi = R / 2 * sin(theta) * dot(theta) - H.diff(phi) - Gamma / 2 * (1 + R * cos(theta))
    kernel = 3 * Gamma / 4 * (1 + cos(theta) ** 2 + 2 / R * cos(theta))
    lagrangian = theta_q * along_theta + phi_q * along_phi + I / 2 * kernel * theta_q**2
    return kt.Action(lagrangian, fields=[theta, phi], responses=[theta_q, phi_q]).decouple()


def test_the_canonical_action_gives_the_atoms_equations():
    decoupled = canonical(x, y, xq, yq)
    sde, R = decoupled.sde(), sp.sqrt(3)
    assert len(decoupled.auxiliary) == 1
    assert same(
        sde.drift,
        [-Omega * sin(y) + Gamma * (cot(x) + csc(x) / R), Delta - Omega * cot(x) * cos(y)],
    )
    assert same(sde.diffusion, sp.diag(0, Gamma * (1 + 2 * cot(x) ** 2 + 2 * cot(x) * csc(x) / R)))


def test_an_action_in_the_fields_of_the_sphere_stays_on_the_sphere():
    sde = canonical(*kt.fields(), xq, yq).sde()
    assert kt.compare(sde, kt.correspondence_sde(ATOM)).agree
    request, params = (kt.states.down(), TIMES, {"z": kt.sz()}), {Omega: 2, Delta: 1, Gamma: 1}
    assert_close(
        kt.simulate(sde, *request, params=params),
        "z",
        kt.exact(ATOM, *request, params=params).mean["z"],
    )


def test_an_sde_in_the_fields_of_the_sphere_stays_on_the_sphere():
    derived = kt.derive(ATOM).sde
    sde = kt.SDE(fields=derived.fields, drift=derived.drift, noise=derived.noise)
    assert kt.compare(sde, derived).agree
    assert (
        kt.simulate(
            sde, kt.states.up(), [0, 1], {"z": kt.sz()}, params={Omega: 2, Delta: 1, Gamma: 1}
        ).method
        == "split step"
    )


def test_ornstein_uhlenbeck():
    sde = one_field(xq * (dot(x) + k * x) + I * D / 2 * xq**2).decouple().sde()
    assert (sde.drift[0], sde.diffusion[0], sde.exact) == (-k * x, D, True)
    result = kt.simulate(
        sde, {x: 1.0}, TIMES, {"x": x, "x2": x**2}, params={k: 1.5, D: 0.8}, trajectories=100_000
    )
    decay = np.exp(-1.5 * TIMES)
    assert result.method.startswith("Diffrax")
    assert_close(result, "x", decay, slack=1e-4, errors=4)
    assert_close(result, "x2", decay**2 + 0.8 / 3 * (1 - decay**2), slack=5e-4, errors=4)


def test_geometric_brownian_motion_is_read_as_ito():
    sde = one_field(xq * (dot(x) - x / 4) + I / 8 * x**2 * xq**2).decouple().sde()
    result = kt.simulate(
        sde, {"x": 2}, TIMES, {"x": x, "x2": x**2, "log": sp.log(x)}, trajectories=100_000
    )
    assert_close(result, "x", 2 * np.exp(TIMES / 4), errors=4)
    assert_close(result, "x2", 4 * np.exp(0.75 * TIMES), errors=4)
    assert_close(result, "log", np.log(2) + TIMES / 8, errors=4)
    assert same(sde.stratonovich().drift[0], x / 8)


@pytest.mark.slow
def test_two_fields_with_correlated_noise():
    rho = sp.Symbol("rho", real=True)
    noise = I / 2 * (xq**2 + 2 * rho * xq * yq + yq**2)
    action = kt.Action(
        xq * (dot(x) + x) + yq * (dot(y) + 2 * y) + noise, fields=[x, y], responses=[xq, yq]
    )
    sde = action.decouple().sde()
    assert same(sde.noise * sde.noise.T, [[1, rho], [rho, 1]])
    result = kt.simulate(
        sde, {x: 0, y: 0}, TIMES, {"xy": x * y}, params={rho: -0.6}, trajectories=100_000
    )
    assert_close(result, "xy", -0.2 * (1 - np.exp(-3 * TIMES)), slack=5e-4, errors=4)
    with pytest.raises(kt.NegativeDiffusionError, match=r"direction [+-]0.71 x [+-]0.71 y"):
        kt.simulate(sde, {x: 0, y: 0}, TIMES, {"xy": x * y}, params={rho: 1.5})


def test_fully_correlated_noise_needs_one_auxiliary_field():
    lagrangian = xq * dot(x) + yq * dot(y) + I * D * (xq + x * yq) ** 2
    assert len(kt.Action(lagrangian, fields=[x, y], responses=[xq, yq]).decouple().auxiliary) == 1


def particle(potential):
    free = m / 2 * (dot(xp) ** 2 - dot(xm) ** 2) - potential(xp) + potential(xm)
    bath = -Gamma * (xp - xm) * (dot(xp) + dot(xm)) / 2 + I * Gamma * T * (xp - xm) ** 2
    return kt.Action(free + bath, forward=[xp], backward=[xm])


def test_a_damped_particle_on_two_branches():
    action = particle(lambda position: k * position**2 / 2)
    assert action.branches == ((xp,), (xm,)) and action.rotate().branches is None
    sde = action.rotate().decouple().sde()
    position, velocity = sde.fields
    assert position == x and sde.exact
    assert same(sde.drift, [velocity, -(k * x + Gamma * velocity) / m])
    assert same(sde.diffusion, sp.diag(0, 2 * Gamma * T / m**2))
    observables = {"x": x, "x2": x**2, "v2": dot(x) ** 2}
    params = {m: 2, k: 8, Gamma: 1, T: 0.5}
    result = kt.simulate(
        sde, {x: 1, dot(x): 0}, TIMES, observables, params=params, trajectories=50_000
    )
    maps, thermal = (
        [scipy.linalg.expm(np.array([[0, 1], [-4, -0.5]]) * t) for t in TIMES],
        np.diag([1 / 16, 1 / 4]),
    )
    second = np.array([thermal + M @ (np.diag([1, 0]) - thermal) @ M.T for M in maps])
    assert_close(result, "x", [M[0, 0] for M in maps], slack=1e-4, errors=4)
    assert_close(result, "x2", second[:, 0, 0], slack=5e-4, errors=4)
    assert_close(result, "v2", second[:, 1, 1], slack=1e-3, errors=4)


def test_an_anharmonic_potential_drops_its_third_order():
    sde = particle(lambda position: position**4).decouple().sde()
    [dropped] = sde.dropped
    assert same(sde.drift[1], -(4 * x**3 + Gamma * sde.fields[1]) / m)
    assert sde.error_term(sde.fields[1] ** 2) == 0
    assert same(sde.error_term(dot(x) ** 3), 6 * x / m**3)
    assert sde.rate_of_change(sp.Symbol("x")) == sde.fields[1]
    assert not particle(lambda position: -cos(position)).decouple().sde().exact


def test_a_double_well_reaches_boltzmanns_distribution_at_the_default_step():
    sde = kt.SDE(fields=[x], drift=[20 * (4 * x - x**3)], noise=[[sp.sqrt(40)]])
    grid = np.linspace(-5, 5, 2001)
    weights = np.exp(2 * grid**2 - grid**4 / 4)
    result = kt.simulate(sde, {x: 0}, [0, 1], {"x2": x**2})
    assert result.mean["x2"][-1] == pytest.approx(np.average(grid**2, weights=weights), abs=0.06)


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), size=st.integers(1, 3), noises=st.integers(0, 3))
def test_sde_to_action_to_sde_is_the_identity(seed, size, noises):
    draw, fields = np.random.default_rng(seed), sp.symbols(f"u:{size}", real=True)

    def polynomial(*_):
        return sum(
            int(draw.integers(-3, 4)) * sp.prod(draw.choice([1, k, *fields], 2)) for _ in range(3)
        )

    drift, noise = sp.Matrix(size, 1, polynomial), sp.Matrix(size, noises, polynomial)
    action = kt.SDE(fields=fields, drift=drift, noise=noise).action()
    retyped = kt.Action(action.lagrangian, fields=action.fields, responses=action.responses)
    for sde in (action.decouple().sde(), retyped.decouple().sde()):
        assert same(sde.drift, drift) and same(sde.diffusion, noise * noise.T)


def test_the_action_of_a_derived_sde_is_the_truncated_action():
    derivation = kt.derive(ATOM)
    assert same(derivation.sde.action().lagrangian, derivation.action.lagrangian)


@pytest.mark.parametrize(
    ("lagrangian", "message"),
    [
        (xq * dot(x) + x**2, "must vanish when the quantum fields do"),
        (xq * x + I * xq**2, "kinetic matrix .* is singular"),
        (xq * (dot(x) + I * x), "drift of x is complex"),
        (xq * dot(x) + xq**2, "noise kernel of x is complex"),
        (xq * dot(x) - I * D * xq**2, "not positive: in the direction x_q"),
        (
            xq * dot(x) + I * (1 - x**2) * xq**2,
            r"direction x_q it has the eigenvalue -[\d.]+ at x = ",
        ),
        (xq * dot(x) ** 2, "linear in the highest time derivative"),
        (xq * dot(x) + I * dot(xq) ** 2, "coloured noise"),
        (xq * dot(y), "no listed field"),
    ],
)
def test_a_bad_action_names_its_fault(lagrangian, message):
    with pytest.raises(ValueError, match=message):
        one_field(lagrangian).decouple()


def test_a_singular_kinetic_matrix_of_two_fields():
    with pytest.raises(ValueError, match="singular"):
        kt.Action((xq + yq) * (dot(x) + dot(y)), fields=[x, y], responses=[xq, yq])


def test_clipping_is_opted_into_and_counted():
    """x moves from 0 to 2 at a steady rate, and y's diffusion 1 − x is negative
    half of the time."""
    lagrangian = xq * (dot(x) - 1) + yq * dot(y) + I / 2 * (1 - x) * yq**2
    sde = kt.Action(lagrangian, fields=[x, y], responses=[xq, yq]).decouple(clip=True).sde()
    result = kt.simulate(sde, {x: 0, y: 0}, [0, 2], {"y2": y**2})
    assert result.clipped == pytest.approx(0.5, abs=0.02)
    assert_close(result, "y2", [0, 0.5])
    assert not sde.exact and not result.exact and "clipped in 50 %" in repr(result)


@pytest.mark.slow
def test_a_runaway_is_reported():
    sde = kt.SDE(fields=[x], drift=[x**2], noise=[[0.1]])
    with pytest.raises(kt.DivergenceError, match=r"\d+ of the first \d+ trajectories diverged"):
        kt.simulate(sde, {x: 1}, TIMES, {"x": x}, trajectories=100)
    with pytest.raises(kt.DivergenceError, match="root is infinite or NaN"):
        kt.simulate(
            kt.SDE(fields=[x], drift=[-1]), {x: 1}, TIMES, {"root": sp.sqrt(x)}, trajectories=10
        )


@pytest.mark.slow
def test_the_default_step_for_dry_friction_and_for_nanometres():
    friction = kt.SDE(fields=[x], drift=[-sp.sign(x)], noise=[[1]])
    result = kt.simulate(friction, {x: 0}, [0, 10], {"size": abs(x)}, trajectories=4000)
    assert result.mean["size"][-1] == pytest.approx(0.5, abs=0.03) and result.dt > 1e-4
    well = kt.SDE(fields=[x], drift=[1e6 * (x - x**3 / 1e-18)], noise=[[np.sqrt(2e6) * 1e-9]])
    result = kt.simulate(well, {x: 0}, [0, 1e-5], {"x2": x**2})
    assert 1e18 * result.mean["x2"][-1] == pytest.approx(1.042, abs=0.04)


def test_fields_without_assumptions_are_real():
    u, u_q = sp.symbols("u u_q")
    action = kt.Action(u_q * (dot(u) + u) + I * u_q**2 * abs(u), fields=[u], responses=[u_q])
    assert action.decouple().sde().stratonovich().drift[0] == -u - sp.sign(u) / 2
