import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

N, g, S = sp.symbols("N g S", positive=True)
i = kt.indices("i", N)
a, Z = kt.boson("a"), kt.Sum(sz(i), i)
RING = kt.Model(H=kt.Sum(sx(i) + sz(i) * sz((i + 1) % N) / 2, i), jumps=[sminus(i)])
ATOM, DOWN, ONE = kt.Model(H=g * sx(), jumps=[sminus()]), kt.states.down(), {"z": sz()}


def _cases():
    large, atom = kt.spin("L", S=S), kt.levels("atom", ["g", "s", "e"])
    drive = atom.sigma("g", "e") + atom.sigma("s", "e")
    x, f, k = sp.Symbol("x", real=True), sp.IndexedBase("f", real=True), kt.indices("k", 4)
    kerr = kt.Model(H=a + a.dag() + (a.dag() ** 2 * a**2) / 20, jumps=[a])
    spins = DOWN, {"Z": Z, "ZZ": Z * Z}, {N: 4}
    light = kt.states.vacuum(), {"n": a.dag() * a}, None
    return {
        "spins": (RING, *spins),
        "matched": (kt.derive(RING, rules="matched"), *spins),
        "clusters": (kt.derive(RING, clusters=2), *spins),
        "large": (
            kt.Model(H=large.x(), jumps=[large.minus() / 3]),
            kt.states.up(large),
            {"z": large.z()},
            {S: 4},
        ),
        "levels": (
            kt.Model(H=drive + drive.dag(), jumps=[atom.sigma("g", "e")]),
            kt.states.level("g", atom),
            {"s": atom.sigma("s", "s")},
            None,
        ),
        "mode": (kerr, *light),
        "positive-P": (kt.derive(kerr, representation="positive-P"), *light),
        "own": (kt.SDE(fields=[x], drift=[-(x**3)], noise=[[1]]), {x: 0}, {"x2": x**2}, None),
        "lattice": (
            kt.SDE(fields=[f[k]], drift=[f[(k + 1) % 4] - 2 * f[k]], diffusion=[[1]]),
            {f[k]: 0},
            {"f2": f[k] ** 2},
            None,
        ),
    }


KINDS = ["matched", "clusters", "large", "levels", "mode", "positive-P", "own", "lattice"]


@pytest.mark.parametrize(
    "kind", ["spins", *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS)]
)
def test_two_halves_agree_with_the_whole(kind, tmp_path):
    """With the first half's noise once more, the variances would come out too large."""
    system, state, wanted, params = _cases()[kind]
    whole = kt.simulate(system, state, [0, 0.6, 1.2], wanted, params=params, seed=1)
    first = kt.simulate(system, state, [0, 0.6], wanted, params=params, final=True)
    first.final.save(tmp_path / "final.npz")
    second = kt.simulate(system, kt.load(tmp_path / "final.npz"), [0.6, 1.2], wanted, params=params)
    for name in wanted:
        np.testing.assert_allclose(second.mean[name][0], first.mean[name][-1], atol=1e-9)
        noise = np.hypot(second.stderr[name], whole.stderr[name][1:])
        assert (abs(second.mean[name] - whole.mean[name][1:]) < 4.5 * noise).all(), name


def test_without_noise_the_halves_are_the_same_trajectories():
    request, options = (kt.Model(H=RING.H), DOWN), {"params": {N: 4}, "dt": 0.05, "keep": True}
    whole = kt.simulate(*request, [0, 1, 2], {"Z": Z}, trajectories=50, **options)
    first = kt.simulate(*request, [0, 1], {"Z": Z}, trajectories=50, final=True, **options)
    later = kt.simulate(request[0], first.final, [2], {"Z": Z}, **options)  # It begins at 1.
    np.testing.assert_allclose(later.samples["Z"], whole.samples["Z"][2:], atol=1e-9)
    assert later.times.tolist() == [2]


def test_every_stage_has_new_noise_and_the_clock_can_be_set_back():
    x = sp.Symbol("x", real=True)
    walk, state = kt.SDE(fields=[x], drift=[0], noise=[[1]]), {x: 0}
    for stage in (1, 2, 3):
        state = kt.simulate(walk, state, [0, 1], {"x2": x**2}, final=True)
        assert state.mean["x2"][1] == pytest.approx(stage, rel=0.06)


@pytest.mark.slow
def test_a_closed_cluster_goes_on_with_jumps_and_an_idle_mode_is_carried_along():
    pair, wanted = (
        kt.Model(H=sx(0) * sx(1) + sz(0) + a.dag() * a),
        {"zz": sz(0) * sz(1), "z": sz(0)},
    )
    state, losing = (
        kt.states.up() * kt.states.coherent(2),
        kt.Model(H=sx(0) + sz(1), jumps=[sminus(1)]),
    )
    first = kt.simulate(kt.derive(pair, clusters=2), state, [0, 1], wanted, final=True)
    second = kt.simulate(kt.derive(losing, clusters=2), first, [1, 2], wanted, final=True)
    late = sp.Heaviside(kt.t - 1)
    both = kt.Model(
        H=(pair.H - a.dag() * a) * (1 - late) + losing.H * late,
        jumps=[kt.Channel(sminus(1), rate=late)],
    )
    for name, mean in kt.exact(both, kt.states.up(), [0, 2], wanted).mean.items():
        assert abs(second.mean[name][-1] - mean[-1]) < 4.5 * second.stderr[name][-1]
    third = kt.simulate(kt.derive(pair, clusters=2), second, [2], {"a": a})
    assert third.mean["a"][0] == pytest.approx(2 * np.exp(-1j), abs=0.03)


def test_each_point_of_a_sweep_goes_on_from_its_own_states(tmp_path):
    first = kt.simulate(ATOM, DOWN, [0, 1], ONE, sweep={g: [0.3, 1]}, final=True)
    first.save(tmp_path / "first.npz")
    dark = kt.Model(jumps=[sminus()])
    second = kt.simulate(dark, kt.load(tmp_path / "first.npz").final, [1, 2], ONE)
    expected = (first.mean["z"][:, 1] + 1) / np.e - 1
    np.testing.assert_allclose(second.mean["z"][:, 1], expected, atol=1e-9)
    picked = kt.simulate(dark, first, [1, 2], ONE, params={g: 1})
    np.testing.assert_allclose(picked.mean["z"], second.mean["z"][1])
    with pytest.raises(ValueError, match="no point at 0.5"):
        kt.simulate(dark, first, [1, 2], ONE, params={g: 0.5})


def test_only_independent_sequences_merge(tmp_path):
    def run(state, times, **options):
        return kt.simulate(ATOM, state, times, ONE, params={g: 1}, final=True, **options)

    one, other = (run(DOWN, [0, 1], seed=k, trajectories=100) for k in (1, 2))
    assert kt.merge(run(one, [1, 2], seed=1), run(other, [1, 2], seed=2)).final.trajectories == 200
    both = kt.merge(one, other)
    assert run(both, [1, 2]).mean["z"][0] == pytest.approx(both.mean["z"][1])
    with pytest.raises(ValueError, match="seeds"):
        kt.merge(run(one, [1, 2], seed=3), run(one, [1, 2], seed=4))
    run(one, [1, 2], checkpoint=tmp_path / "run.npz")
    with pytest.raises(kt.FileFormatError, match="seed"):
        run(other, [1, 2], checkpoint=tmp_path / "run.npz")


def test_correlations_start_at_the_time_of_the_state():
    model = kt.Model(H=sp.cos(2 * kt.t) * sx(), jumps=[sminus()])
    first, wanted = kt.simulate(model, DOWN, [0, 1], ONE, final=True), {"g": (splus(), sminus())}
    result = kt.correlate(model, first, [0, 0.5, 1], wanted, t=0.3)
    exact = kt.exact_correlate(model, DOWN, [0, 0.5, 1], wanted, t=1.3).mean["g"]
    assert (abs(result.mean["g"] - exact) < 4.5 * result.stderr["g"]).all()


@pytest.mark.parametrize(
    "system, options, words",
    [
        (RING, {"params": {N: 5}}, "another system: it says nothing of spin 4"),
        (RING, {"params": {N: 3}}, "another system: it has 4 sites"),
        (kt.Model(H=a.dag() * a * sz()), {}, "another system: it says nothing of"),
        (kt.derive(ATOM.subs(g, 1), rules="matched"), {}, "this one has rules='matched'"),
        (kt.derive(ATOM.subs(g, 1), clusters=1), {}, "this one has matrices"),
        (RING, {"params": {N: 4}, "trajectories": 17}, "the state has 16"),
    ],
)
def test_a_final_state_of_another_system_is_refused(system, options, words):
    first = kt.simulate(RING, DOWN, [0], ONE, params={N: 4}, trajectories=16, final=True)
    with pytest.raises(ValueError, match=words):
        kt.simulate(system, first.final, [0, 1], ONE, **options)


def test_a_site_without_a_state_a_new_length_and_a_missing_final_state_are_refused():
    gap = kt.simulate(kt.Model(), kt.states.up([0, 2]), [0], {"z": sz(0) * sz(2)}, final=True)
    with pytest.raises(ValueError, match="says nothing of spin 1"):
        kt.simulate(kt.Model(), gap, [0], {"z": sz(1)})
    large = kt.spin("L", S=S)
    request = [0], {"z": large.z()}
    first = kt.simulate(kt.Model(), kt.states.up(large), *request, params={S: 2}, final=True)
    with pytest.raises(ValueError, match="it has S = 2"):
        kt.simulate(kt.Model(), first, *request, params={S: 3})
    with pytest.raises(ValueError, match="final=True"):
        kt.simulate(kt.Model(), kt.simulate(kt.Model(), first, *request), *request)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.* may be wrong")
def test_a_variance_remembers_the_interactions_and_the_noise_of_earlier_runs(tmp_path):
    X, along_x = kt.Sum(sx(i), i), kt.states.bloch([1, 0, 0])
    twisted, spread = kt.Model(H=2 * X - Z * Z / 4), {"v": kt.observables.variance(X)}
    first = kt.simulate(twisted, along_x, [0, 0.6], spread, params={N: 6}, final=True)
    first.final.save(tmp_path / "state.npz")
    second = kt.simulate(
        kt.Model(H=X), kt.load(tmp_path / "state.npz"), [0.6, 1], spread, params={N: 6}
    )
    np.testing.assert_allclose(second.mean["v"], first.mean["v"][-1], rtol=1e-6)

    decayed = kt.simulate(
        kt.Model(jumps=[sminus(i)]), along_x, [0, 1], spread, params={N: 6}, final=True
    )
    with pytest.warns(UserWarning, match="v may be wrong: the noise"):
        kt.simulate(twisted, decayed, [1, 1.5], spread, params={N: 6})


@pytest.mark.slow
def test_a_run_in_single_precision_goes_on_in_double_and_with_disorder():
    options = {"params": {g: 1}, "trajectories": 999, "precision": "float32", "final": True}
    first = kt.simulate(ATOM, DOWN, [0, 1], ONE, **options)
    second = kt.simulate(ATOM, first, [1, 2], ONE, params={g: 1})
    assert second.mean["z"][0] == pytest.approx(first.mean["z"][1], abs=1e-6)
    drawn = kt.simulate(ATOM, first, [1, 2], ONE, disorder=lambda rng: {g: rng.random()})
    assert drawn.trajectories == 998
