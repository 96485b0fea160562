"""The truncated SDE, against Euler steps on the angles and against diagonalisation."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sy, sz

N, h = sp.Symbol("N", integer=True, positive=True), sp.Symbol("h", real=True)
i, j = kt.indices("i j", N)
J = sp.IndexedBase("J", real=True)
H = kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2 - h * kt.Sum(sx(i), i)
MODEL, OBSERVABLES = kt.Model(H=H), {"H": H, "m2": (kt.Sum(sz(i), i) / N) ** 2, "x": sx(0)}
RING = {N: 8, J: -kt.couplings.chain(8, periodic=True)}


def euler_on_angles(sde, observable, beta, steps=200, count=20_000):
    """The weighted mean, its error, log Z, and the share of steps that were clipped."""
    draw, dt = np.random.default_rng(0), beta / steps
    parts = [sde.weight, kt.symbol(observable), *sde.drift, *sde.diffusion.diagonal()]
    evaluate = sp.lambdify(sde.fields, parts, cse=True)
    angles = draw.uniform(0, 2 * np.pi, (4, count))
    angles[::2], log_weight, clipped = np.arccos(draw.uniform(-1, 1, (2, count))), 0, 0
    for _ in range(steps):
        weight, _, *rest = np.broadcast_arrays(*evaluate(*angles))
        drift, diffusion = np.array(rest[:4]), np.array(rest[4:])
        angles += drift * dt + np.sqrt(diffusion.clip(0) * dt) * draw.choice([-1, 1], angles.shape)
        if not diffusion[::2].any():
            angles[::2] = angles[::2].clip(1e-4, np.pi - 1e-4)
        log_weight += weight * dt
        clipped += np.average((diffusion < 0).sum(axis=0) / 2, weights=np.exp(log_weight)) / steps
    weights, values = np.exp(log_weight), evaluate(*angles)[1]
    mean = np.average(values, weights=weights)
    error = np.linalg.norm(weights * (values - mean)) / weights.sum()
    return mean, error, np.log(4 * weights.mean()), clipped


@pytest.mark.slow
@pytest.mark.parametrize("rules", ["phi", "theta"])
def test_the_step_agrees_with_euler_on_the_derived_angle_equations(rules):
    pair = -sz(0) * sz(1) - 0.7 * sx(0) + 0.5 * sy(1)
    sde = kt.derive(kt.Model(H=pair), time="imaginary", rules=rules).sde
    mean, error, log_z, clipped = euler_on_angles(sde, pair, 0.6)
    result = kt.thermal(sde, [0.6], {"H": pair}, trajectories=65_536)
    assert abs(result.mean["H"][0] - mean) < 4 * np.hypot(error, result.stderr["H"][0])
    assert result.log_z[0] == pytest.approx(log_z, abs=0.02)
    assert result.clipped[0] == pytest.approx(clipped, abs=0.01) and clipped > 0.1
    assert rules in result.method and "several sites" in result.dropped[0] and not result.exact


@pytest.mark.filterwarnings("ignore:The run may be biased")
def test_the_ring_goes_from_order_to_disorder_close_to_diagonalisation():
    order = []
    for field in (0.3, 1, 2):
        params = RING | {h: field}
        result = kt.thermal(MODEL, [1.5], OBSERVABLES, params=params, trajectories=8192)
        exact = kt.exact_thermal(MODEL, [1.5], OBSERVABLES, params=params)
        assert "theta" in result.method and result.best_configuration is None
        assert result.mean["H"] == pytest.approx(exact.mean["H"], rel=0.04)
        assert result.mean["m2"] == pytest.approx(exact.mean["m2"], abs=0.06)
        assert result.mean["x"] == pytest.approx(exact.mean["x"], abs=0.1)
        order.append(result.mean["m2"][0])
    assert order[0] > 0.8 and order[2] < 0.3


def test_the_covariant_rules_have_no_preferred_axis():
    g = sp.symbols("g:3", real=True)
    field = g[0] * sx() + g[1] * sy() + g[2] * sz()
    options = {"rules": "covariant", "trajectories": 65_536}
    first, second = (
        kt.thermal(
            kt.Model(H=field), [2], {"H": field}, params=dict(zip(g, n, strict=True)), **options
        )
        for n in ((0, 0, 1), (0.6, 0.8, 0))
    )
    assert abs(first.mean["H"] - second.mean["H"]) < 4 * np.hypot(
        first.stderr["H"], second.stderr["H"]
    )
    assert first.mean["H"] == pytest.approx(-np.tanh(2), abs=0.04)


@pytest.mark.filterwarnings("ignore:The run may be biased")
def test_the_truncation_overshoots_when_hot_and_reaches_the_ground_energy():
    params, betas = RING | {h: 0}, [0.25, 4]
    result = kt.thermal(MODEL, betas, OBSERVABLES, params=params, rules="phi", trajectories=8192)
    exact = kt.exact_thermal(MODEL, betas, OBSERVABLES, params=params)
    assert 1.1 < result.mean["H"][0] / exact.mean["H"][0] < 1.35
    assert result.mean["H"][1] == pytest.approx(-8, rel=0.002) and result.best_energy == -8
    assert result.stopped[0] > 0 and "stopped at a pole" in repr(result)


def test_a_three_spin_term_is_truncated_and_still_has_a_best_configuration():
    H = sz(0) * sz(1) * sz(2) - 0.5 * sz(0) - 0.4 * sz(1) + 3
    result = kt.thermal(kt.Model(H=H), [1], {"H": H}, trajectories=1024)
    assert "truncation, phi" in result.method
    assert list(result.best_configuration) == [1, 1, -1]
    assert result.best_energy == pytest.approx(1.1)


@pytest.mark.parametrize("rules", ["phi", "theta"])
def test_a_coarse_step_warns_and_stays_finite(rules):
    options = {"params": RING | {h: 100}, "rules": rules, "trajectories": 8192, "dt": 100}
    with pytest.warns(UserWarning) as caught:
        result = kt.thermal(MODEL, [1, 1000], OBSERVABLES, **options)
    assert any("dt: " in str(each.message) for each in caught)
    assert np.isfinite([*result.mean.values(), *result.stderr.values(), result.log_z]).all()
