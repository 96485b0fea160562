"""Optimal paths and their actions, against closed forms and simulated escape."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov

import keldyshtwa as kt
from keldyshtwa.instantons import leastaction

x, y = sp.symbols("x y", real=True)
T, beta = sp.symbols("T beta", positive=True)
WELL = kt.SDE(fields=[x], drift=[x - x**3], diffusion=[[2 * T]])
MAIER_STEIN = kt.SDE(
    fields=[x, y], drift=[x - x**3 - beta * x * y**2, -(1 + x**2) * y], diffusion=sp.eye(2)
)
RING = 2 * (x**2 + y**2 - 1) ** 2 + y**2 + 0.3 * y**3
AROUND_THE_RING = [-RING.diff(x), -RING.diff(y)], 2 * sp.eye(2), [-1, 0], [1, 0]


def between(drift, diffusion, start, end, **options):
    fields = [x, y][: len(drift)]
    sde = kt.SDE(fields=fields, drift=drift, diffusion=diffusion)
    return kt.instanton(sde, *(dict(zip(fields, p, strict=True)) for p in (start, end)), **options)


def close(value):
    return pytest.approx(value, rel=2e-4)


def test_escape_from_a_double_well_is_the_relaxation_backwards():
    found = kt.instanton(WELL, {x: -1}, {x: 0}, params={T: 0.1})
    assert abs(found.action - 2.5) < found.error < 1e-3
    path, [p] = found.path, found.momenta
    times = found.times - np.interp(-(0.5**0.5), path[x], found.times)
    assert np.abs(path[x] + (1 + np.exp(2 * times)) ** -0.5).max() < 2e-3
    assert np.abs(path[p] - (path[x] ** 3 - path[x]) / 0.1).max() < 0.02
    assert (path[x][0], path[x][-1], found.times[0]) == (-1, 0, 0)
    assert (np.diff(found.times) > 0).all()


@pytest.mark.parametrize(("value", "action", "leaves"), [(1, 0.5, False), (10, 0.3401, True)])
def test_the_path_of_maier_and_stein_leaves_the_axis(value, action, leaves):
    found = kt.instanton(MAIER_STEIN, {x: -1, y: 0}, {x: 0, y: 0}, params={beta: value})
    assert found.action == pytest.approx(action, rel=5e-4)
    assert np.abs(found.path[y]).max() > 0.3 if leaves else np.abs(found.path[y]).max() < 1e-6


def test_a_start_on_the_axis_does_not_end_on_the_saddle_of_the_action():
    ends, via = ({x: -1, y: 0}, {x: 0, y: 0}), {x: -0.5, y: 0}
    found = kt.instanton(MAIER_STEIN, *ends, params={beta: 10}, via=via)
    assert found.action == pytest.approx(0.3401, rel=5e-4)


def test_the_path_obeys_the_printed_equations():
    drift, diffusion = [x - x**3 - y, x / 2 - y], [[1 + x**2, x], [x, 2 + y**2]]
    found = between(drift, diffusion, [-0.7, -0.3], [0.1, 0.6])
    symbols = [*found.fields, *found.momenta]
    values = [found.path[each] for each in symbols]
    for each, own in zip(symbols, values, strict=True):
        rate = sp.lambdify(symbols, found.equations.sides[kt.dot(each)])(*values)
        assert np.trapezoid(rate, found.times) == pytest.approx(own[-1] - own[0], abs=2e-3)
    assert np.abs(sp.lambdify(symbols, found.hamiltonian)(*values)).max() < 5e-3
    area = sum(np.trapezoid(values[k + 2], values[k]) for k in range(2))
    assert area == pytest.approx(found.action, rel=1e-3)


@pytest.mark.parametrize(
    ("drift", "diffusion", "start", "end", "action"),
    [
        (x - x**3, 2, -1, 1, 1 / 4),  # over the saddle
        (x - x**3, 2, -30, 0.7, 1 / 4),  # down, up and down
        (x - x**3, 2, -0.8, -0.3, 0.174625),
        (-sp.sin(x), 2, 0, 6 * sp.pi, 6),
        (-(x**3), 2, 0, 1, 1 / 4),  # no linear rate at the start
        (-1, 2, 0, 3, 3),
        (-x, 1 + x**2, 0, 2, np.log(5)),
        (-x, x**2, 1, 1000, 2 * np.log(1000)),
    ],
)
def test_in_one_dimension_only_climbing_costs(drift, diffusion, start, end, action):
    """It costs 2|A|/D for each length."""
    assert between([drift], [[diffusion]], [start], [end]).action == close(action)


def test_a_population_dies_out_where_its_noise_vanishes():
    population = kt.SDE(fields=[x], drift=[x - x**2], noise=[[sp.sqrt(x)]])
    assert kt.instanton(population, {x: 1}, {x: 0}).action == close(1)


def test_a_narrow_barrier_is_not_stepped_over():
    drift = 1 - 3 * sp.exp(-((100 * (x - 0.4)) ** 2))
    half = np.sqrt(np.log(3)) / 100
    barrier = -quad(sp.lambdify(x, drift), 0.4 - half, 0.4 + half)[0]
    assert between([drift], [[2]], [0], [1]).action == close(barrier)


def test_a_path_along_the_drift_costs_nothing_and_takes_its_time():
    found = between([-x], [[1]], [2], [1])
    assert found.action == 0 and "not rare" in found.notes[-1]
    assert found.times[-1] == close(np.log(2))


def test_a_linear_system_without_detailed_balance_has_its_gaussian_exponent():
    slopes, diffusion = np.array([[-1, 4], [-2, -0.5]]), np.array([[1, 0.3], [0.3, 0.2]])
    end = np.array([1, -2])
    exponent = end @ np.linalg.solve(solve_continuous_lyapunov(slopes, -diffusion), end) / 2
    drift = list(sp.Matrix(slopes) * sp.Matrix([x, y]))
    assert between(drift, diffusion.tolist(), [0, 0], end).action == close(exponent)


@pytest.mark.parametrize(("rate", "start", "end"), [(3, 0.3, 1), (10, 0.3, 1), (10, 1, 0.2)])
def test_between_moving_points_the_best_number_of_turns_is_found(rate, start, end):
    t = np.linspace(1e-3, 8, 200_000)
    least = (abs(end - start * np.exp((1j * rate - 1) * t)) ** 2 / (1 - np.exp(-2 * t))).min()
    found = between([-x - rate * y, rate * x - y], sp.eye(2), [start, 0], [end, 0])
    assert found.action == close(least)


def test_a_current_along_the_contours_leaves_the_barrier_as_it_is():
    potential = x**4 / 4 - x**2 / 2 + (y - 1 + x**2) ** 2
    diffusion = (1 + y**2) * sp.Matrix([[2, 1], [1, 1]])
    slope = sp.Matrix([potential.diff(x), potential.diff(y)])
    drift = -(diffusion / 2 + sp.Matrix([[0, 1], [-1, 0]])) * slope
    assert between(list(drift), diffusion, [-1, 0], [1, 0]).action == close(1 / 4)


@pytest.mark.parametrize("friction", [0.3, 20])
def test_inertia_leaves_the_barrier_as_it_is(friction):
    found = between([y, x - x**3 - friction * y], sp.diag(0, 2 * friction), [-1, 0], [0, 0])
    assert found.action == close(1 / 4)


def test_a_fast_field_follows_a_slow_one():
    found = between([x - x**3, -1000 * (y - x**2)], sp.eye(2), [-1, 1], [0, 0])
    assert found.action == close(1 / 2)


def test_a_limit_cycle_may_be_left():
    growth = 1 - x**2 - y**2
    assert between([x * growth - y, y * growth + x], sp.eye(2), [1, 0], [0, 0]).action == close(0.5)


@pytest.mark.parametrize(
    ("a", "b", "rate", "noise"), [(1e-9, 1e7, 1e12, 1), (1e8, 1, 1e-15, 1e-20)]
)
def test_units_do_not_matter(a, b, rate, noise):
    drift = MAIER_STEIN.drift.subs({x: x / a, y: y / b, beta: 10}, simultaneous=True)
    diffusion = rate * noise * sp.diag(a**2, b**2)
    found = between([rate * a * drift[0], rate * b * drift[1]], diffusion, [-a, 0], [0, 0])
    plain = kt.instanton(MAIER_STEIN, {x: -1, y: 0}, {x: 0, y: 0}, params={beta: 10})
    assert found.action * noise == pytest.approx(plain.action, rel=1e-6)
    assert found.times[-1] * rate == pytest.approx(plain.times[-1], rel=1e-3)


def test_the_lower_of_two_passes_is_found_and_via_chooses_the_other():
    low, _, high = (RING.subs({x: 0, y: at}) for at in sorted(sp.nroots(RING.diff(y).subs(x, 0))))
    found = between(*AROUND_THE_RING)
    assert found.action == close(float(low)) and f"{high:.4g}" in found.notes[-1]
    assert between(*AROUND_THE_RING, via={x: 0, y: 1}).action == close(float(high))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([-x, -y], sp.diag(0, 1), [0, 0], [1, 1]), "noise does not seem to lead"),
        (([-sp.sign(x)], [[2]], [-1], [1]), "did not converge"),
    ],
)
def test_a_search_that_fails_gives_no_number(arguments, cause):
    with pytest.raises(RuntimeError, match=cause):
        between(*arguments)


def test_a_failed_search_below_the_best_minimum_gives_no_number(monkeypatch):
    settled = leastaction._settled

    def failing_below_the_axis(*arguments):
        found = settled(*arguments)
        below = found.path.knots[..., 1].min() < -0.1
        return replace(found, trouble="it was stopped") if below else found

    monkeypatch.setattr(leastaction, "_settled", failing_below_the_axis)
    with pytest.raises(RuntimeError, match="it was stopped"):
        between(*AROUND_THE_RING)


@pytest.mark.slow
def test_the_action_is_the_slope_of_simulated_escape_rates():
    """No detailed balance, and noise that depends on the place."""
    drift = [x - x**3 + y, -2 * y - x * (1 - x**2)]
    sde = kt.SDE(fields=[x, y], drift=drift, noise=sp.sqrt(T) * sp.diag(1, 1 + x**2 / 4))
    action = kt.instanton(sde, {x: -1, y: 0}, {x: 1, y: 0}, params={T: 1}).action
    inverse, rates = np.array([3, 5.5]) / action, []
    for each in inverse:
        options = {"params": {T: 1 / each}, "trajectories": 10_000, "dt": 0.02, "seed": 1}
        mean = kt.simulate(sde, {x: -1, y: 0}, [0, 10, 70], {"x": x}, **options).mean["x"]
        rates.append(np.log(mean[1] / mean[2]) / 120)
    assert -np.diff(np.log(rates))[0] / np.diff(inverse)[0] == pytest.approx(action, rel=0.07)


@pytest.mark.parametrize("height, width, start", [(3, 0.02, 0), (3, 0.02, 0.1), (10, 0.005, 0)])
def test_a_steep_step_on_a_gentle_slope_costs_its_height(height, width, start):
    potential = x**2 / 2 + height * sp.tanh((x - 0.4) / width)
    found = between([-potential.diff(x)], [[1]], [start], [1])
    assert found.action == close(1 - start**2 + 4 * height)


def test_a_drift_without_a_derivative_is_refused():
    with pytest.raises(ValueError, match="subject: SymPy cannot differentiate"):
        between([-sp.sin(sp.Mod(x, 2 * sp.pi))], [[1]], [0], [1])
