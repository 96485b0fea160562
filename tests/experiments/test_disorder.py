import jax
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.numerics.driver import execution

N, W, g = sp.symbols("N W g", real=True)
i, j = kt.indices("i j", N)
h, J, n = (sp.IndexedBase(name, real=True) for name in "hJn")
FIELDS = kt.Model(H=kt.Sum(h[i] * sz(i), i) / 2)
ALONG_X, X, TIMES = kt.states.bloch([1, 0, 0]), {"x": kt.Sum(sx(i), i) / N}, np.linspace(0, 2, 5)


def gaussian(rng):
    return {h: rng.normal(size=3)}


def dephased(model=FIELDS, times=TIMES, observables=X, disorder=gaussian, **options):
    options = {"params": {N: 3}, "realisations": 100, "trajectories": 400} | options
    return kt.simulate(model, ALONG_X, times, observables, disorder=disorder, **options)


def assert_close(result, name, expected, slack=1e-9):
    assert (abs(result.mean[name] - expected) <= 4.5 * result.stderr[name] + slack).all()


def recording(draw):
    def recorded(rng):
        recorded.draws.append(draw(rng))
        return recorded.draws[-1]

    recorded.draws = []
    return recorded


def test_gaussian_fields_give_their_decay_and_two_errors_cover_it():
    runs = [dephased(seed=seed) for seed in range(200)]
    misses = np.array([abs(run.mean["x"] - np.exp(-(TIMES**2) / 2)) for run in runs])[:, 1:]
    covered = (misses < 2 * np.array([run.stderr["x"][1:] for run in runs])).mean()
    assert 0.92 <= covered <= 0.98
    merged = kt.merge(runs)
    assert merged.realisations == 20_000 and merged.stderr["x"].max() < 0.004
    assert_close(merged, "x", np.exp(-(TIMES**2) / 2))


@pytest.mark.parametrize("long_way", [False, True])
@pytest.mark.parametrize("realisations, each", [(37, 3), (3, 700)])
def test_each_trajectory_turns_in_its_own_realisation(long_way, realisations, each):
    model = kt.Model(H=FIELDS.H * 2 * kt.t) if long_way else FIELDS
    draw, wanted = recording(gaussian), {"s": splus(i)}
    sizes = {"realisations": realisations, "trajectories": realisations * each}
    result = dephased(model, observables=wanted, disorder=draw, keep=True, **sizes)
    fields = np.repeat([each[h] for each in draw.draws[:realisations]], each, axis=0)
    turned = np.exp(1j * fields * (TIMES ** (1 + long_way))[:, None, None])
    samples = result.samples["s"]
    np.testing.assert_allclose(samples, samples[0] * turned, atol=1e-9)
    means = samples.reshape(len(TIMES), realisations, each, 3).mean(axis=2)
    np.testing.assert_allclose(result.mean["s"], means.mean(axis=1), atol=1e-12)
    scatter = means.std(axis=1, ddof=1) / realisations**0.5
    np.testing.assert_allclose(result.stderr["s"], scatter, atol=1e-12)


@pytest.mark.parametrize("drawn", ["field", "bond"])
def test_one_stiff_realisation_does_not_set_the_step_of_the_others(drawn):
    """The others' trajectories stay the same to rounding, which a shorter step would change."""
    field, bond = (g, 1) if drawn == "field" else (1, g)
    model = kt.Model(H=field * sx(0) + bond * sz(0) * sz(1))

    def run(stiff):
        sizes = iter([1.0, 1.1, stiff, 1.2])
        drawn = {"disorder": lambda _: {g: next(sizes)}, "params": None, "realisations": 4}
        return dephased(model, observables={"y": sy(0)}, keep=True, trajectories=8, **drawn)

    soft, stiff = run(1.0), run(300.0)
    others = [0, 1, 2, 3, 6, 7]
    np.testing.assert_allclose(
        stiff.samples["y"][:, others], soft.samples["y"][:, others], atol=1e-11
    )
    assert stiff.dt == soft.dt > 0.02


@pytest.mark.slow
def test_random_positions_compile_once_and_match_a_loop():
    G = sp.IndexedBase("G", real=True)
    exchange = kt.Sum(J[i, j] * splus(i) * sminus(j), i, j)
    model = kt.Model(H=exchange, jumps=[kt.Channel(sminus(i), rate=G[i, j])])

    def positions(rng):
        rates, shifts = kt.couplings.free_space(np.arange(6) * 0.3 + rng.uniform(0, 0.1, 6))
        filled = np.outer(*[rng.random(6) < 0.7] * 2)
        return {G: rates * filled, J: shifts * filled}

    request, draw = (model, kt.states.up(), [0, 0.5], {"z": kt.Sum(sz(i), i)}), recording(positions)
    before = execution.compiled.cache_info().misses
    result = kt.simulate(*request, params={N: 6}, disorder=draw, realisations=24, trajectories=4800)
    assert execution.compiled.cache_info().misses - before <= 2
    runs = (
        kt.simulate(*request, params={N: 6} | each, trajectories=1000, seed=k)
        for k, each in enumerate(draw.draws[:24])
    )
    loop = [run.mean["z"][-1] for run in runs]
    assert result.mean["z"][-1] == pytest.approx(np.mean(loop), abs=0.08)
    assert result.stderr["z"][-1] == pytest.approx(np.std(loop, ddof=1) / 24**0.5, rel=0.2)


def _kinds():
    atom, large, a = kt.levels("atom", ["g", "s", "e"]), kt.spin("L", S=5), kt.boson("a")
    x, field = sp.Symbol("x", real=True), sp.IndexedBase("f", real=True)
    spin, k = kt.Model(H=g * sz() / 2), kt.indices("k", 3)
    coherent = kt.states.matrix([0.5**0.5, 0, 0.5**0.5], atom)
    return {
        "matched": (kt.derive(spin, rules="matched"), ALONG_X, sx()),
        "cluster": (kt.derive(kt.Model(H=spin.H + sz(1)), clusters=2), ALONG_X, sx()),
        "large": (kt.Model(H=g * large.z()), kt.states.bloch([1, 0, 0], large), large.x() / 5),
        "levels": (kt.Model(H=g * atom.sigma("e", "e")), coherent, 2 * atom.sigma("g", "e")),
        "mode": (kt.Model(H=g * a.dag() * a), kt.states.coherent(1), a),
        "own": (kt.SDE(fields=[x], drift=[g]), {x: 0}, sp.cos(x)),
        "lattice": (kt.SDE(fields=[field[k]], drift=[g]), {field[k]: 0}, sp.cos(field[0])),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["matched", "cluster", "large", "levels", "mode", "own", "lattice"]
)
def test_every_kind_of_site_dephases_and_goes_on_in_the_same_realisations(kind):
    system, state, observable = _kinds()[kind]
    options = {"disorder": lambda rng: {g: rng.normal()}, "realisations": 60, "trajectories": 600}
    first = kt.simulate(system, state, [0, 1], {"x": observable}, final=True, **options)
    assert_close(first, "x", [1, np.exp(-0.5)])
    back = kt.simulate(
        system, first, [1, 2], {"x": observable}, disorder=lambda rng: {g: -rng.normal()}, seed=5
    )
    assert back.realisations == 60
    assert back.mean["x"][1] == pytest.approx(first.mean["x"][0], abs=2e-3)


def test_a_sweep_of_the_strength_with_a_target_error_and_a_checkpoint(tmp_path):
    model, path = kt.Model(H=W * FIELDS.H), tmp_path / "run.npz"
    dephased(model, sweep={W: [0.5, 2]}, checkpoint=path, realisations=30, trajectories=120)
    resumed = dephased(model, sweep={W: [0.5, 2]}, checkpoint=path)
    whole = dephased(model, sweep={W: [0.5, 2]})
    np.testing.assert_allclose(resumed.mean["x"], whole.mean["x"], atol=1e-12)
    np.testing.assert_allclose(resumed.stderr["x"], whole.stderr["x"], atol=1e-12)
    with pytest.raises(kt.FileFormatError, match="the disorder"):
        dephased(
            model, disorder=lambda rng: {h: rng.random(3)}, sweep={W: [0.5, 2]}, checkpoint=path
        )
    precise = dephased(model, sweep={W: [0.5, 2]}, target_stderr=0.02)
    assert (
        precise.stderr["x"].max() <= 0.02
        and (precise.trajectories == 4 * precise.realisations).all()
    )
    assert_close(precise, "x", np.exp(-(np.outer([0.5, 2], TIMES) ** 2) / 2))


@pytest.mark.slow
def test_a_line_is_broadened_and_its_errors_come_from_the_realisations():
    model, taus = kt.Model(H=g * sz() / 2), np.linspace(0, 30, 151)
    model = kt.Model(H=model.H, jumps=[sminus()])
    request = model, kt.states.up(), taus, {"g": (splus(), sminus())}
    draw = recording(lambda rng: {g: rng.normal()})
    result = kt.correlate(*request, disorder=draw, realisations=64, trajectories=64_000)
    assert_close(result, "g", np.exp(-taus / 2 - taus**2 / 2), slack=0.01)
    lines = [1 / (each[g] ** 2 + 0.25) for each in draw.draws[:64]]
    spectrum = result.spectrum("g", [0, 1])
    assert spectrum.mean[0] == pytest.approx(np.mean(lines), abs=0.06)
    assert spectrum.stderr[0] == pytest.approx(np.std(lines) / 8, rel=0.35)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"disorder": lambda rng: {h: rng.normal(size=4)}}, r"disorder: h .* needs shape \(3,\)"),
        ({"disorder": lambda rng: {h: rng.normal(size=rng.integers(3, 5))}}, "must be alike"),
        (
            {"disorder": lambda rng: {h: np.where(rng.random(3) < 0.02, np.nan, 1)}},
            r"in realisation \d+, h is or holds NaN",
        ),
        ({"disorder": lambda rng: rng.normal(size=3)}, "returns a dict"),
        ({"disorder": {h: [1, 2, 3]}}, "expected a function"),
        ({"params": {N: 3, h: [1, 2, 3]}}, "also in params"),
        ({"disorder": None}, "realisations: there is no disorder"),
        ({"realisations": 1}, "realisations: expected a whole number from 2"),
    ],
)
def test_bad_input_is_refused_before_the_run(options, words, monkeypatch):
    monkeypatch.setattr(execution, "aside", None)
    with pytest.raises((ValueError, TypeError), match=words):
        dephased(**options)


def test_a_misspelt_draw_and_a_transformation_are_refused():
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="do not depend on W"):
        dephased(disorder=lambda rng: gaussian(rng) | {W: 1})
    with pytest.raises(ValueError, match="not available under a JAX"):
        jax.grad(lambda x: dephased(kt.Model(H=W * FIELDS.H), params={N: 3, W: x}))(1.0)


def test_counts_are_those_of_the_averaged_state():
    model, wanted = kt.Model(H=g * (sx(0) + sx(1)) / 2), {"p": kt.observables.counting([0, 1])}
    result = kt.simulate(
        model, kt.states.down(), [0, 1], wanted, disorder=lambda rng: {g: rng.uniform(0, np.pi)}
    )
    assert_close(result, "p", [[1, 0, 0], [3 / 8, 1 / 4, 3 / 8]])


def test_functions_that_differ_in_a_rare_event_do_not_merge():
    def run(chance, seed):
        return dephased(disorder=lambda rng: {h: 1.0 * (rng.random(3) < chance)}, seed=seed)

    with pytest.raises(ValueError, match="differ in the disorder"):
        kt.merge([run(0.01, 0), run(0.02, 1)])


@pytest.mark.slow
def test_the_estimator_of_a_variance_heeds_every_realisation():
    """The draw with the fewest zeros is here one without an interaction."""
    twisted = kt.Model(H=(1 - g) * kt.Sum(sz(i) * sz(j), i, j) + 2 * kt.Sum(sx(i), i))
    spread = {"v": kt.observables.variance(kt.Sum(sx(i), i))}
    result = dephased(twisted, [0, 0.3], spread, lambda rng: {g: 1.0 * (rng.random() < 0.05)})
    assert result.estimators["v"] == "plain"


@pytest.mark.slow
def test_states_of_different_systems_are_not_kept_as_one():
    large, options = kt.spin("L", S=g), {"final": True, "realisations": 8, "trajectories": 16}
    request = kt.Model(H=large.x()), kt.states.up(large), [0, 1], {"z": large.z()}
    with pytest.raises(ValueError, match="final: .* the length of a spin"):
        kt.simulate(*request, disorder=lambda rng: {g: rng.integers(1, 9)}, **options)
    request = kt.Model(H=kt.Sum(sz(i), i)), ALONG_X, [0, 1], X
    with pytest.raises(ValueError, match="final: .* a number of sites"):
        kt.simulate(*request, disorder=lambda rng: {N: rng.integers(2, 4)}, **options)
