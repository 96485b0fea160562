"""The Rényi entropy, against QuTiP's partial trace, and its errors over many samples."""

import jax
import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz
from keldyshtwa.numerics.inputs.doubts import doubts
from keldyshtwa.numerics.inputs.estimators import estimate
from keldyshtwa.numerics.results.moments import Moments
from tests.oracles import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
renyi = kt.observables.renyi
atom = kt.levels("atom", ["g", "s", "e"])
TIGHT = {"atol": 1e-11, "rtol": 1e-10}


def entropy(state, sites):
    return -np.log(state.ptrace(sites).purity())


def test_spins_in_a_cluster_and_across_two():
    H = sx(0) + 0.4 * sy(1) + sx(2) + sz(0) * sz(1) + sx(2) * sy(3)
    model, i = kt.Model(H=H, jumps=[0.5 * sminus(0)]), kt.indices("i j", 4)[0]
    run = kt.states.up(), [0, 0.7], {"in": renyi([0, 1]), "across": renyi([2, 1]), "each": renyi(i)}
    H, jumps = model.to_qutip()
    rho = qutip.mesolve(H, qutip.basis([2] * 4, [0] * 4), [0, 0.7], jumps, options=TIGHT).states[1]
    expected = entropy(rho, [0, 1]), entropy(rho, [1, 2]), [entropy(rho, k) for k in range(4)]
    exact = kt.exact(model, *run)
    result = kt.simulate(kt.derive(model, clusters=2), *run, trajectories=10_000)
    for name, value in zip(run[2], expected, strict=True):
        assert np.allclose(exact.mean[name], [0 * np.array(value), value], atol=1e-7)
        assert_close(result, name, exact.mean[name], slack=1e-9)


@pytest.mark.slow
def test_an_atom_with_levels_beside_a_spin():
    H = (atom.sigma("g", "e") + atom.sigma("e", "g")) * sx() + atom.sigma("s", "s") * sy()
    model = kt.Model(H=H, jumps=[atom.sigma("s", "e")])
    wanted = {"atom": renyi([0], atom), "both": renyi([0, (atom, 0)])}
    run = kt.states.level("e", atom) * kt.states.up(), [0, 0.7], wanted
    H, jumps = model.to_qutip()
    rho = qutip.mesolve(H, qutip.basis([2, 3], [0, 2]), [0, 0.7], jumps, options=TIGHT).states[1]
    exact = kt.exact(model, *run)
    assert np.allclose(exact.mean["atom"], [0, entropy(rho, 1)], atol=1e-7)
    assert np.allclose(exact.mean["both"], [0, entropy(rho, [0, 1])], atol=1e-7)
    result = kt.simulate(kt.derive(model, clusters=[[0, (atom, 0)]]), *run, trajectories=10_000)
    for name in wanted:
        assert_close(result, name, exact.mean[name], slack=1e-9)


@pytest.mark.parametrize("length", [0, 0.6, 1])
@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_it_is_unbiased_and_covers_also_where_the_first_order_vanishes(length, count):
    run = kt.Model(), kt.states.bloch([0, 0, length]), [0], {"S": renyi(range(count))}
    samples = kt.simulate(*run, trajectories=160_000, keep=True).samples["S"][0]
    moments = Moments.of(samples.T.reshape(-1, 400, 400), np.ones(400, bool), np)
    value, error = estimate("renyi", moments.mean, moments.covariance)
    purity = ((1 + length**2) / 2) ** count
    assert abs(np.exp(-value).mean() - purity) < 4 * np.exp(-value).std() / 20
    assert (np.abs(value + np.log(purity)) < 2 * error).mean() > 0.92
    assert 0.8 < np.sqrt((error**2).mean()) / value.std() < 1.7


@pytest.mark.slow
def test_four_spins_merge(tmp_path):
    run = kt.Model(jumps=[sminus(k) for k in range(4)]), kt.states.up(), [0, 1]
    kt.simulate(*run, {"S": renyi(range(4))}, seed=1).save(tmp_path / "r.npz")
    merged = kt.merge(
        kt.load(tmp_path / "r.npz"), kt.simulate(*run, {"S": renyi(range(4))}, seed=2)
    )
    up = np.exp([0, -1])
    assert_close(merged, "S", -4 * np.log(up**2 + (1 - up) ** 2), slack=1e-9)
    with pytest.raises(ValueError, match="observables: this run would hold"):
        kt.simulate(*run[:2], np.linspace(0, 1, 2000), {"S": renyi(range(4))})


@pytest.mark.slow
def test_thermal_states():
    run = kt.Model(H=sz(0) * sz(1) + sz(1) * sz(2)), [0, 0.5], {"S": renyi([0, 1])}
    expected = np.log(4 / (1 + np.tanh([0, 0.5]) ** 2))
    assert np.allclose(kt.exact_thermal(*run).mean["S"], expected)
    assert_close(kt.thermal(*run), "S", expected, slack=1e-9)


@pytest.mark.slow
def test_its_gradient():
    g = sp.Symbol("g", positive=True)

    def dephased(rate):
        run = kt.Model(jumps=[sp.sqrt(g) * sz()]), kt.states.bloch([1, 0, 0]), [0, 1]
        return kt.simulate(*run, {"S": renyi([0])}, params={g: rate}).mean["S"][1]

    assert jax.grad(dephased)(0.25) == pytest.approx(4 / (1 + np.e), rel=0.1)


def test_too_few_trajectories_and_unphysical_states_warn():
    with pytest.warns(UserWarning, match="S is unreliable"):
        kt.simulate(kt.Model(), kt.states.mixed(), [0], {"S": renyi([0, 1])}, trajectories=3)
    [lost] = doubts("S", "renyi", np.array([1.0, 0, 0, 0]), np.diag([0.0, 1, 1, 1]))
    [negative] = doubts("S", "renyi", np.array([1.0, 0, 0, 1.2]), 1e-6 * np.eye(4))
    assert "NaN" in lost and "negative beyond its errors" in negative


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([2], r"sites: .*range\(2\)"),
        ([[]], "sites: .*at least one"),
        ([[1, 1]], "sites: .*none twice"),
        ([[0.5]], "sites: expected a list"),
        ([kt.indices("i j", 3)], "sites: .*indices may coincide"),
        ([range(5)], "sites: they have 32 states"),
        ([range(3), atom], "sites: they have 27 states"),
        ([[0], kt.spin("J", S=1)], "family: .*with levels"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        renyi(*arguments)
