"""Counting statistics, against binomials and sums over QuTiP's product states."""

from itertools import product

import jax
import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.stats import binom

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz
from keldyshtwa.numerics.inputs.doubts import carriers
from keldyshtwa.numerics.inputs.estimators import estimate
from keldyshtwa.numerics.results.moments import Moments
from tests.oracles import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
counting = kt.observables.counting
N, w = sp.symbols("N w", positive=True)
i, j = kt.indices("i j", N)
angle = sp.IndexedBase("angle", real=True)
RABI = kt.Model(H=w / 2 * kt.Sum(sx(i), i))
TILT = np.array([0.6, 0.48, 0.64])
ANGLES = np.array([0.5, 1.5, 2.5, 4.0])
TURNED = (1 + sp.cos(angle[i]) * sx(i) + sp.sin(angle[i]) * sy(i)) / 2


def binomial(count, chance):
    return binom.pmf(np.arange(count + 1), count, np.asarray(chance)[..., None])


def pairs(rate):
    """Two pairs that interact inside, and not with each other."""
    H = sum(0.3 * (k + 1) * sx(k) + 0.2 * sy(k) for k in range(4))
    H += sz(0) * sz(1) + 0.7 * sx(2) * sy(3)
    return kt.Model(H=H, jumps=[rate * sminus(k) for k in range(4)] if rate else [])


def by_qutip(model, time, projectors):
    one = (qutip.qeye(2) + sum(x * p() for x, p in zip(TILT, PAULIS, strict=True))) / 2
    H, jumps = model.to_qutip()
    rho = qutip.mesolve(H, qutip.tensor([one] * 4), [0, time], jumps, options=TIGHT).states[-1]
    found = np.zeros(len(projectors) + 1)
    for met in product((0, 1), repeat=len(projectors)):
        own = {k: p if m else 1 - p for (k, p), m in zip(projectors.items(), met, strict=True)}
        word = qutip.tensor([own.get(k, qutip.qeye(2)) for k in range(4)])
        found[sum(met)] += (word * rho).tr().real
    return found


PAULIS, TIGHT = (qutip.sigmax, qutip.sigmay, qutip.sigmaz), {"atol": 1e-11, "rtol": 1e-10}


@pytest.mark.parametrize("rate", [0, 0.6])
def test_exact_solutions_and_clusters_agree_with_qutip(rate):
    model, up = pairs(rate), (1 + qutip.sigmaz()) / 2
    turned = [(1 + np.cos(a) * qutip.sigmax() + np.sin(a) * qutip.sigmay()) / 2 for a in ANGLES]
    wanted = {"turned": counting(TURNED), "some": counting([3, 0, 2]), "z": sz(0)}
    run, params = (kt.states.bloch(TILT), [0, 0.8], wanted), {N: 4, angle: ANGLES}
    exact = kt.exact(model, *run, params=params)
    result = kt.simulate(kt.derive(model, clusters=2), *run, params=params, trajectories=20_000)
    for name, own in {"turned": dict(enumerate(turned)), "some": {0: up, 2: up, 3: up}}.items():
        assert np.allclose(exact.mean[name][1], by_qutip(model, 0.8, own), atol=1e-7)
        assert_close(result, name, exact.mean[name], slack=1e-9)
    assert result.core.kinds["turned"] == "counting" and result.core.axes["turned"] == ()


def test_a_sweep_resumes_merges_and_keeps_its_samples(tmp_path):
    def run(seed, count, **options):
        request = RABI, kt.states.down(), [0, 1], {"p": counting(i)}
        common = {"params": {N: 4}, "sweep": {w: [1.0, 2.0]}, "keep": True}
        return kt.simulate(*request, seed=seed, trajectories=count, **common, **options)

    run(1, 4096, checkpoint=tmp_path / "c.npz")
    run(1, 8192, checkpoint=tmp_path / "c.npz").save(tmp_path / "r.npz")
    merged = kt.merge(kt.load(tmp_path / "r.npz"), run(2, 4096))
    assert_close(merged, "p", binomial(4, np.sin(np.outer([1, 2], [0, 0.5])) ** 2), slack=1e-9)
    assert merged.samples["p"].shape == (2, 2, 12_288, 5)
    assert np.allclose(merged.samples["p"].sum(-1), 1)
    assert np.allclose(merged.samples["p"].std(2, ddof=1) / 12_288**0.5, merged.stderr["p"])


def test_twenty_decaying_spins_are_binomial_to_the_smallest_probability():
    request = kt.Model(jumps=[sminus(i)]), kt.states.up(), [0, 2], {"p": counting(i)}
    result = kt.simulate(*request, params={N: 20}, trajectories=100)
    assert np.allclose(result.mean["p"][1], binomial(20, np.exp(-2)), rtol=1e-6, atol=0)
    with pytest.raises(ValueError, match="p counts 21 sites, and the limit is 20.*range"):
        kt.simulate(*request, params={N: 21})


def test_a_bell_pair_is_never_split():
    result = kt.simulate(kt.Model(), kt.states.bell("phi+"), [0], {"p": counting([0, 1])})
    assert_close(result, "p", [[0.5, 0, 0.5]], slack=1e-9)


@pytest.mark.slow
def test_a_level_of_atoms():
    atom = kt.levels("atom", ["g", "s", "e"])
    model = kt.Model(jumps=[atom.sigma("g", "e", i), atom.sigma("s", "e", i)])
    run = kt.states.level("e", atom), [0, 0.5], {"p": counting(atom.sigma("s", "s", i))}
    expected = binomial(3, (1 - np.exp([0, -1])) / 2)
    assert np.allclose(kt.exact(model, *run, params={N: 3}).mean["p"], expected)
    result = kt.simulate(model, *run, params={N: 3}, trajectories=20_000)
    assert_close(result, "p", expected, slack=1e-9)


@pytest.mark.slow
def test_matched_spins():
    model = kt.Model(H=kt.Sum(sx(i), i), jumps=[sminus(i)])
    run = kt.states.down(), [0, 1], {"p": counting(i)}
    result = kt.simulate(
        kt.derive(model, rules="matched"), *run, params={N: 4}, trajectories=20_000
    )
    assert_close(result, "p", kt.exact(model, *run, params={N: 4}).mean["p"])


@pytest.mark.slow
def test_its_gradient():
    def all_up(frequency):
        run = RABI, kt.states.down(), [0, 1], {"p": counting(i)}
        return kt.simulate(*run, params={N: 2, w: frequency}, trajectories=20_000).mean["p"][1, 2]

    assert jax.grad(all_up)(np.pi / 2) == pytest.approx(0.5, abs=0.03)


def test_interacting_spins_warn():
    twisting = kt.Model(H=sp.Symbol("g", real=True) * kt.Sum(sx(i), i) ** 2)
    run = twisting, kt.states.down(), [0, 0.1], {"p": counting(i)}
    with pytest.warns(UserWarning, match="p may be wrong: where spins interact"):
        kt.simulate(*run, params={N: 3}, sweep={"g": [0, 1]})
    assert not kt.simulate(*run, params={N: 3, "g": 0}).cautions


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [[], [sminus(1)]], ids=["closed", "open"])
def test_clusters_of_which_only_some_sites_count(jumps):
    H = sum(sx(k) * sy(k + 1) + 0.3 * k * sz(k) for k in (0, 1, 3, 4)) + sx(2) + sx(5)
    wanted = {"p": counting([(1 + sy(0)) / 2, 2, (1 - sx(3)) / 2, (1 + sy(5)) / 2])}
    model, run = kt.Model(H=H, jumps=jumps), (kt.states.bloch(TILT), [0, 0.6], wanted)
    result = kt.simulate(kt.derive(model, clusters=3), *run, trajectories=20_000)
    assert_close(result, "p", kt.exact(model, *run).mean["p"], slack=1e-9)


@pytest.mark.slow
def test_an_equal_call_compiles_nothing(caplog):
    def run(seed):
        wanted = {
            "p": counting(TURNED),
            "S": kt.observables.renyi([0]),
            "f": kt.observables.function(lambda z: z**2, sz(0)),
        }
        params = {N: 4, w: seed, angle: ANGLES + seed}
        system = kt.derive(RABI, clusters=2)
        kt.simulate(system, kt.states.up(), [0, 1], wanted, params=params, seed=seed)

    jax.config.update("jax_log_compiles", True)  # For all threads.
    try:
        run(1)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(2)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_rare_counts_warn():
    run = RABI, kt.states.down(), [0, 1.2], {"p": counting(i)}
    with pytest.warns(UserWarning, match=r"error bars of p may be too small.*k = \[.*16\]"):
        kt.simulate(*run, params={N: 16, w: 1}, trajectories=1000)


@pytest.mark.slow
def test_the_error_bars_that_draw_no_warning_cover():
    """Sixteen spins, of which the rare counts have heavy tails."""
    run = RABI, kt.states.down(), [0, 1.2], {"p": counting(i)}
    result = kt.simulate(*run, params={N: 16, w: 1}, trajectories=200_000, keep=True)
    groups = result.samples["p"][1].T.reshape(17, 200, 1000)
    moments = Moments.of(np.concatenate([groups, groups**2]), np.ones(1000, bool), np)
    value, error = estimate("counting", moments.mean, moments.covariance)
    covered = np.abs(value - binomial(16, np.sin(0.6) ** 2)) < 2 * error
    trusted = carriers(moments.mean, moments.covariance) >= 10
    assert trusted.mean() > 0.5 and covered[trusted].mean() > 0.93
    assert covered[~trusted].mean() < covered[trusted].mean() and covered.mean(0).min() < 0.9


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (3, r"range\(3\)"),
        ([], "at least one"),
        ([0, 0], "none twice"),
        ([i, 0], "none twice"),
        ([-1], "expected an index"),
        ("01", "expected an index"),
        (sz(i), "not a projector"),
        ((1 + sz(0)) / 2 + sminus(0), "not a projector"),
        (kt.boson("a").dag() * kt.boson("a"), "not a projector"),
        ((1 + sz(0) * sz(1)) / 2, "one site"),
        (kt.Sum((1 + sz(i)) / 2, i), "one site"),
        ((1 + sp.cos(kt.t) * sx(0) + sp.sin(kt.t) * sy(0)) / 2, "kt.t"),
    ],
)
def test_what_cannot_be_counted(sites, message):
    with pytest.raises((TypeError, ValueError), match=f"sites: .*{message}"):
        counting(sites)


@pytest.mark.parametrize("solve", [kt.thermal, kt.exact_thermal])
def test_thermal_states_refuse(solve):
    with pytest.raises(ValueError, match="p is a counting statistic"):
        solve(kt.Model(H=sz()), [1], {"p": counting([0])})
