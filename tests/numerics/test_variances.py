"""`variance`, `covariance` and `squeezing`, against explicit matrices and closed forms."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.observables import covariance, squeezing, variance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAVED = Path(__file__).with_name("saved")
N, Gamma = sp.symbols("N Gamma", positive=True)
i, j = kt.indices("i j", N)
J, a = sp.IndexedBase("J", real=True), kt.boson("a")
XY = kt.Sum(J[i, j] * (sx(i) * sx(j) + sy(i) * sy(j)), i, j, distinct=True) / 8
CLOSED, DECAYING = kt.Model(H=XY), kt.Model(H=XY, jumps=[sp.sqrt(Gamma) * sminus(i)])
X, Z, ALONG_X = kt.Sum(sx(i), i), kt.Sum(sz(i), i), kt.states.bloch([1, 0, 0])
FIVE = {N: 5, J: 1 - np.eye(5)}


def within(result, name, expected, slack=1e-9):
    assert np.all(np.abs(result.mean[name] - expected) <= 4 * result.stderr[name] + slack)


def wineland(hamiltonian, spin, time):
    """ξ² of a closed model from the state along x, with the matrices (Sx, Sy, Sz)."""
    lengths, states = np.linalg.eigh(spin[0])
    state = scipy.linalg.expm(-1j * time * hamiltonian) @ states[:, -1]
    images = np.array([each @ state for each in spin])
    least = np.linalg.eigvalsh((images[1:].conj() @ images[1:].T).real)[0]
    return 2 * lengths[-1] * least / (state.conj() @ images[0]).real ** 2


def all_pairs():
    spin = [each.full() for each in qutip.jmat(20)]
    return 0.1 * (1 - np.eye(40)), 1.8, wineland(-0.05 * spin[2] @ spin[2], spin, 1.8)


def dipolar():
    places = np.indices((3, 3)).reshape(2, -1).T
    bonds = (np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(9)) ** -3 - np.eye(9)
    paulis = [
        [qutip.expand_operator(pauli, [2] * 9, k).to("csr") for k in range(9)]
        for pauli in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    ]
    pairs = (bonds[m, n] / 8 * p[m] * p[n] for p in paulis[:2] for m, n in np.ndindex(9, 9))
    return bonds, 0.8, wineland(sum(pairs).full(), [sum(p).full() / 2 for p in paulis], 0.8)


@pytest.mark.parametrize("case", [all_pairs, dipolar])
def test_squeezing_of_closed_xy_models_is_within_six_per_cent(case):
    bonds, time, expected = case()
    params = {N: len(bonds), J: bonds}
    result = kt.simulate(
        CLOSED, ALONG_X, [0, time], {"xi": squeezing(i)}, params=params, trajectories=40_000
    )
    assert result.mean["xi"][-1] == pytest.approx(expected, rel=0.06)
    assert result.estimators == {"xi": "plain"} and "xi: estimator 'plain'" in repr(result)


SPREADS = {"Z": variance(Z), "X": variance(X), "pairs": covariance(sz(i), sz(j))}


@cache
def five(seed=0, trajectories=2000):
    options = {"seed": seed, "trajectories": trajectories, "keep": True}
    return kt.simulate(CLOSED, ALONG_X, [0, 0.5, 1], SPREADS, params=FIVE, **options)


def test_the_variance_of_a_conserved_sum_stays_what_it_was():
    result = five()
    within(result, "Z", 5)
    np.testing.assert_allclose(result.mean["Z"], result.mean["Z"][0], rtol=0.02)
    plain = result.samples["X"][..., 0].var(axis=1, ddof=1)
    np.testing.assert_allclose(result.mean["X"], plain, atol=1e-9)


def test_the_variance_of_one_spin_follows_from_its_mean():
    result = five()
    assert result.mean["pairs"].shape == (3, 5, 5) and result.estimators["pairs"] == "symbol"
    means = result.samples["pairs"][:, :, 0, 0, 0].mean(axis=1)
    np.testing.assert_allclose(result.mean["pairs"][:, 0, 0], 1 - means**2, atol=1e-3)


@pytest.mark.slow
def test_error_bars_match_the_scatter_over_seeds():
    runs = [five(seed, 200) for seed in range(100)]
    for name, where in (("X", -1), ("pairs", (-1, 0, 1)), ("pairs", (-1, 0, 0))):
        scatter = np.std([run.mean[name][where] for run in runs], ddof=1)
        claimed = np.sqrt(np.mean([run.stderr[name][where] ** 2 for run in runs]))
        assert 0.75 < claimed / scatter < (1.25 if where != (-1, 0, 0) else 2.5)


def test_saved_runs_merge_into_the_variance_of_all_their_trajectories(tmp_path):
    five(1).save(tmp_path / "first")
    merged = kt.merge(kt.load(tmp_path / "first"), five())
    assert merged.estimators == five().estimators
    plain = merged.samples["X"][..., 0].var(axis=1, ddof=1)
    np.testing.assert_allclose(merged.mean["X"], plain, atol=1e-9)


def test_independent_decaying_spins_take_the_symbol_and_are_exact():
    model = kt.Model(H=XY + X, jumps=[sminus(i)])
    wanted = {"Z": variance(Z), "S": covariance(kt.Sum(splus(i), i), Z), "xi": squeezing(i)}
    request = model, kt.states.up(), [0, 0.4, 2], wanted
    params = {N: 3, J: np.zeros((3, 3))}
    result, exact = kt.simulate(*request, params=params), kt.exact(*request, params=params)
    assert set(result.estimators.values()) == {"symbol"} and np.iscomplexobj(result.mean["S"])
    for name in wanted:
        within(result, name, exact.mean[name])


def test_exact_covariances_are_those_of_the_matrices():
    H, (x, y, z), one = sx(0) * sy(1) + sz(0), qutip.jmat(0.5), qutip.qeye(2)
    states = qutip.mesolve(
        4 * (x & y) + 2 * (z & one), qutip.basis([2, 2], [0, 0]), [0, 0.7], [one & qutip.sigmam()]
    ).states
    A, B = (qutip.sigmam() & 2 * x) + (one & 2 * z), (2 * y & one) + (one & 2 * z)
    expected = [
        qutip.expect(A * B + B * A, s) / 2 - qutip.expect(A, s) * qutip.expect(B, s) for s in states
    ]
    wanted = {"c": covariance(sminus(0) * sx(1) + sz(1), sy(0) + sz(1))}
    exact = kt.exact(kt.Model(H=H, jumps=[sminus(1)]), kt.states.up(), [0, 0.7], wanted)
    np.testing.assert_allclose(exact.mean["c"], expected, atol=1e-5)


def test_the_plain_covariance_keeps_the_ordering_of_modes_and_of_pairs():
    """Here the ordinary product of the symbols would be off by ¼, 1 and 2."""
    exchange = a.dag() * sminus(0) + a * splus(0)
    bond = sx(0) * sx(1) + sy(0) * sy(1)
    wanted = {"n": a.dag() * a + sz(0) + sz(1), "exchange": exchange + sz(1), "bond": bond}
    wanted = {name: variance(each) for name, each in wanted.items()}
    model = kt.Model(H=exchange + bond, jumps=[a])
    with pytest.warns(UserWarning, match="bond may be wrong.*product of spins"):
        result = kt.simulate(model, kt.states.up() * kt.states.vacuum(), [0], wanted)
    assert set(result.estimators.values()) == {"plain"}
    for name, expected in {"n": 0, "exchange": 1, "bond": 0}.items():
        within(result, name, expected)


def test_a_variance_lost_to_rounding_has_an_error_bar_that_says_so():
    request = kt.Model(H=a.dag() * a), kt.states.coherent(1e4), [0], {"x": variance(a + a.dag())}
    within(double := kt.simulate(*request), "x", 1)
    within(single := kt.simulate(*request, precision="float32"), "x", 1)
    assert double.stderr["x"] < 0.02 and single.stderr["x"] > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jumps", "rules", "keeps"),
    [
        ([sz(i)], "auto", True),
        ([sx(i)], "collective", True),
        ([sx(i), sy(i), sz(i)], "covariant", True),
        ([X], "auto", True),
        ([sx(i)], "auto", False),
        ([sminus(i)], "auto", False),
        ([sminus(0)], "auto", False),
        ([kt.Sum(sminus(i), i)], "auto", False),
    ],
)
def test_a_run_warns_exactly_if_its_noise_changes_the_second_moments(jumps, rules, keeps):
    """What is asserted is seen on spins that are nearly free."""
    sde = kt.derive(kt.Model(H=XY, jumps=jumps), rules=rules).sde
    x, y, z = map(kt.symbol, (sx(), sy(), sz()))
    wanted = {"X": variance(X), "zz": z * z - 1, "xz": x * z, "xy": x * y}
    request = sde, kt.states.bloch([0.48, 0.6, 0.64]), [0, 0.3], wanted
    params = {N: 2, J: 1e-6 * (1 - np.eye(2))}
    if keeps:
        result = kt.simulate(*request, params=params)
    else:
        with pytest.warns(UserWarning, match="X may be wrong.*40 %.*by the plain cov.*differ by"):
            result = kt.simulate(*request, params=params)
    moved = max(abs(result.mean[n][-1]) / result.stderr[n][-1] for n in ("zz", "xz", "xy"))
    assert (moved < 4) == keeps == (not result.cautions)


def test_a_rate_of_zero_is_a_closed_model_and_a_sweep_warns_for_any_other():
    request = DECAYING, ALONG_X, [0, 1], {"Z": variance(Z)}
    closed = kt.simulate(*request, params=FIVE | {Gamma: 0}, trajectories=2000)
    with pytest.warns(UserWarning, match="Z may be wrong"):
        swept = kt.simulate(*request, params=FIVE, sweep={Gamma: [0, 1]}, trajectories=2000)
    within(closed, "Z", 5)
    np.testing.assert_allclose(swept.mean["Z"][0], closed.mean["Z"])


def test_products_of_spins_in_a_bell_pair_start_right_and_warn():
    wanted = {"bond": variance(sx(0) * sx(1) + sy(0) * sy(1)), "Z": variance(sz(0) + sz(1))}
    with pytest.warns(UserWarning, match="bond may be wrong.*product of spins.*by the Weyl symbol"):
        result = kt.simulate(kt.Model(H=sz(0) * sx(1)), kt.states.bell("psi+"), [0], wanted)
    within(result, "bond", 0)
    within(result, "Z", 0)


def test_a_variance_can_be_compiled_and_differentiated():
    """Twisting by χ Z² gives Var(Y) = N + N(N − 1)(1 − cos^(N−2) 8χt)/2."""
    model, Y = kt.Model(H=Gamma * Z * Z), kt.Sum(sy(i), i)

    def spread(chi):
        options = {"params": {N: 30, Gamma: chi}, "sampling": "discrete", "dt": 0.25}
        return kt.simulate(model, ALONG_X, [0, 1], {"Y": variance(Y)}, **options).mean["Y"][-1]

    value, slope = jax.jit(jax.value_and_grad(spread))(0.01)
    assert value == pytest.approx(30 + 435 * (1 - np.cos(0.08) ** 28), rel=0.06)
    assert slope == pytest.approx(435 * 28 * 8 * np.cos(0.08) ** 27 * np.sin(0.08), rel=0.06)


def test_squeezing_saved_by_the_first_release_keeps_its_numbers(tmp_path):
    """Both files were written by this call. Never replace them."""
    request = kt.Model(H=Z * Z), ALONG_X, [0, 0.02], {"xi": squeezing(i)}
    options = {"params": {N: 8}, "trajectories": 100, "seed": 7}
    saved = kt.load(SAVED / "squeezing-result-1.npz")
    assert saved.estimators == {"xi": "symbol"}
    np.testing.assert_array_equal(kt.merge(saved).mean["xi"], saved.mean["xi"])
    (tmp_path / "old").write_bytes((SAVED / "squeezing-checkpoint-1.npz").read_bytes())
    with (
        pytest.warns(UserWarning, match="integrators of the first release"),
        pytest.warns(UserWarning, match="checkpoint holds only the Weyl symbol"),
    ):
        resumed = kt.simulate(*request, checkpoint=tmp_path / "old", **options)
    np.testing.assert_array_equal(resumed.mean["xi"], saved.mean["xi"])
    with pytest.raises(ValueError, match="differ in .*their estimators"):
        kt.merge(saved, kt.simulate(*request, **options | {"seed": 8}))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="B: expected an operator"):
        covariance(sz(), "sx")
    with pytest.raises(ValueError, match="one name and two ranges"):
        covariance(sz(i), kt.boson("a", kt.indices("i", 3)))
    for spins in (3, [], [0, 0]):
        with pytest.raises(ValueError, match="spins: expected an index or a list"):
            squeezing(spins)


@pytest.mark.parametrize("order", [1, -1])
def test_each_point_of_a_sweep_has_its_own_estimator(order, tmp_path):
    g = sp.Symbol("g", nonnegative=True)
    model = kt.Model(H=g * Z * Z, jumps=[sp.sqrt(Gamma * (1 - g)) * sminus(i)])

    def run(seed):
        options = {"params": {N: 4, Gamma: 1}, "sweep": {g: [0.0, 1.0][::order]}, "seed": seed}
        wanted = {"Z": variance(Z)}
        return kt.simulate(model, kt.states.up(), [0, 1], wanted, trajectories=4000, **options)

    run(1).save(tmp_path / "first")
    first, p = kt.load(tmp_path / "first"), np.exp(-1)
    for result in (first, kt.merge(first, run(2))):
        assert result.estimators["Z"].tolist() == ["symbol", "plain"][::order]
        within(result, "Z", np.array([[0, 16 * p * (1 - p)], [0, 0]])[::order], 1e-6)
    assert "'symbol'" in repr(first) and "'plain'" in repr(first)
