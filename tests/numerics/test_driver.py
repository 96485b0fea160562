"""What the driver gives to every task: sweeps, checkpoints, target errors and pytrees."""

import io
import sys
import warnings

import jax
import numpy as np
import pytest
import sympy as sp
from scipy.special import logsumexp, softmax

import keldyshtwa as kt
from keldyshtwa.numerics.driver import checkpoint, drive
from keldyshtwa.numerics.results import storage
from keldyshtwa.numerics.tasks.thermal.pooling import pool
from keldyshtwa.numerics.tasks.thermal.population import Census
from tests.numerics.saved_runs import BOND, GRID, A, B, correlation, simulation, thermal

every_task = pytest.mark.parametrize("run", [simulation, correlation, thermal])
TRANSPOSED = dict(reversed(GRID.items()))


def assert_same(first, second, point=()):
    for name in second.mean:
        np.testing.assert_allclose(first.mean[name][point], second.mean[name], atol=1e-12)
        np.testing.assert_allclose(first.stderr[name][point], second.stderr[name], atol=1e-9)


@every_task
def test_a_sweep_is_a_grid_of_runs_and_can_be_saved_and_shown(run, tmp_path):
    swept = run(sweep=GRID)
    assert_same(swept, run(), (1, 0))
    assert_same(swept, run(params={A: 0.5, B: 3.0}), (0, 1))
    swept.save(tmp_path / "swept")
    assert_same(kt.load(tmp_path / "swept"), swept)
    assert "swept over A, B" in repr(kt.load(tmp_path / "swept"))
    assert len(swept.plot().lines) >= 4


@every_task
def test_an_interrupted_run_saves_what_it_has_and_resumes(run, tmp_path, monkeypatch):
    options, calls = {"sweep": GRID, "checkpoint": tmp_path / "c"}, iter(range(2))

    def interrupt_the_third_chunk(self):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save_if_due", interrupt_the_third_chunk)
        run(**options)
    whole = run(sweep=GRID)
    done = sum(each["done"] for each in storage.read(tmp_path / "c")[1]["tallies"].values())
    assert 0 < done < whole.trajectories.sum()
    assert_same(run(**options), whole)
    monkeypatch.setattr(drive, "outcomes", None)  # Nothing is left to run.
    assert_same(run(**options), whole)


@every_task
def test_a_target_error_is_reached(run):
    def worst(result):
        return max(error.max() for error in result.stderr.values())

    first = run()
    result = run(target_stderr=worst(first) / 3)
    assert worst(result) <= worst(first) / 3 and result.trajectories > 3 * first.trajectories
    limit = 2 * first.trajectories
    with pytest.warns(UserWarning, match="was not reached") as caught:
        assert run(target_stderr=1e-9, max_trajectories=limit).trajectories == limit
    assert caught[0].filename.endswith("saved_runs.py")


@every_task
def test_a_checkpoint_is_not_resumed_transposed_or_by_another_run(run, tmp_path):
    run(sweep=GRID, checkpoint=tmp_path / "c")
    with pytest.raises(kt.FileFormatError, match="differ in the order of the sweep"):
        run(sweep=TRANSPOSED, checkpoint=tmp_path / "c")
    for other in {simulation, correlation, thermal} - {run}:
        with pytest.raises(kt.FileFormatError, match="a different run"):
            other(sweep=GRID, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("run", [simulation, correlation])
def test_sweeps_merge_only_in_one_order(run):
    first, second = run(sweep=GRID), run(sweep=GRID, seed=1)
    for name, mean in kt.merge(first, second).mean.items():
        np.testing.assert_allclose(mean, (first.mean[name] + second.mean[name]) / 2)
    with pytest.raises(ValueError, match="differ in the order of the sweep"):
        kt.merge(first, run(sweep=TRANSPOSED, seed=1))


@pytest.mark.filterwarnings("ignore:.*(stationary|decayed)")
def test_spectra_and_ratios_of_a_sweep_are_those_of_its_points():
    swept, single = correlation(sweep=GRID), correlation()
    assert_same(swept.normalized("n"), single.normalized("n"), (1, 0))
    for name in ("mean", "stderr", "elastic", "elastic_stderr"):
        found, expected = (getattr(each.spectrum("g"), name) for each in (swept, single))
        np.testing.assert_allclose(found[1, 0], expected)
    assert len(swept.spectrum("g").plot().lines) == 4


def test_a_thermal_checkpoint_grows_by_whole_populations(tmp_path):
    thermal(checkpoint=tmp_path / "c")
    larger = {"trajectories": 1024, "populations": 16}
    assert_same(thermal(checkpoint=tmp_path / "c", **larger), thermal(**larger))
    with pytest.raises(kt.FileFormatError, match="differ in the size of a population"):
        thermal(checkpoint=tmp_path / "c", trajectories=2048)


@pytest.mark.slow
def test_a_thermal_sweep_may_change_its_method_and_names_the_point_of_a_warning():
    model = kt.Model(H=BOND + A * kt.sx(0))
    with pytest.warns(UserWarning, match="At A = 1: ratio is not defined"):
        result = kt.thermal(
            model,
            [0.1],
            {"ratio": kt.observables.g2(0 * kt.sminus())},
            sweep={A: [1]},
            trajectories=512,
            populations=8,
        )
    result = kt.thermal(model, [0.1], {"zz": BOND}, sweep={A: [0, 1]}, trajectories=512)
    assert "completion" in result.method and "truncation" in result.method and not result.exact
    assert result.populations.tolist() == [32, 16] and result.log_z.shape == (2, 1)
    np.testing.assert_equal(result.best_energy, [-1, np.nan])
    assert result.best_configuration.prod(axis=1).tolist() == [-1, 0] and "log Z" in repr(result)


@pytest.mark.parametrize("spread", [0.3, 1000])
def test_the_errors_of_populations_leave_out_each_in_turn(spread):
    rng = np.random.default_rng(0)
    log_z, means = spread * rng.normal(size=(5, 2)), rng.normal(size=(5, 2, 1, 3))
    found = pool(Census(log_z, np.ones((5, 2)), {"x": means}, 0, 0, None), {"x": "real"})
    kept = [np.arange(5) != k for k in range(5)]
    partial = [(softmax(log_z[k], 0)[..., None] * means[k, :, 0]).sum(0) for k in kept]
    np.testing.assert_allclose(found["stderr"]["x"], 2 * np.std(partial, 0))
    partial = [logsumexp(log_z[k], 0) for k in kept]
    np.testing.assert_allclose(found["log_z_stderr"], 2 * np.std(partial, 0))


@every_task
def test_a_result_is_a_pytree(run):
    result = run()
    for other in (result, run()):
        doubled = jax.tree.map(lambda first, second: first + second, result, other)
        for name, mean in result.mean.items():
            np.testing.assert_array_equal(doubled.mean[name], 2 * mean)
    assert jax.tree.structure(result) != jax.tree.structure(run(seed=1))
    assert repr(jax.device_get(result)) == repr(result)


@pytest.mark.parametrize("run", [simulation, correlation])
def test_a_result_still_merges_after_device_get(run):
    assert_same(kt.merge(jax.device_get(run()), run(seed=1)), kt.merge(run(), run(seed=1)))


@every_task
def test_bad_options_are_named(run):
    for options, message in [
        ({"checkpoint": True}, "checkpoint: expected the path"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds: expected"),
        ({"target_stderr": 0}, "target_stderr: expected"),
        ({"sweep": {A: []}}, "sweep: A needs a list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            run(**options)


def test_a_run_needs_no_standard_error(monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert simulation(progress=True).trajectories == 64


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_on_a_narrow_output(monkeypatch, tmp_path, encoding):
    i = kt.indices("i", sp.Symbol("N"))
    mode = kt.boson("a")
    model = kt.Model(H=kt.Sum(kt.sx(i), i) * (mode + mode.dag()), jumps=[kt.sminus(i), mode])
    derivation = kt.derive(model)
    shown = [derivation, derivation.sde, model, model.H, model.jumps[0], thermal(), simulation()]
    output = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    print(*shown, kt.states.coherent(1, kt.boson("g1")))
    text = output.buffer.getvalue().decode(encoding)
    assert "dtheta[n]" in text and "sigma^x_i" in text and "\\" not in text
    assert "dθ" in shown[-1].model
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "utf-8"))
    assert "dθ[n]" in str(derivation)


def test_a_missed_target_stays_with_the_result_also_after_a_merge():
    with pytest.warns(UserWarning, match="was not reached"):
        missed = simulation(target_stderr=1e-9, max_trajectories=128)
    assert "was not reached" in missed.cautions[0]
    assert kt.merge(simulation(seed=1), missed).cautions == missed.cautions


def test_a_sweep_with_a_target_error_keeps_the_samples_that_all_points_have():
    met = simulation(sweep=GRID, keep=True, target_stderr=0.5)
    assert met.samples["z"].shape == (2, 2, 3, 64) and not met.cautions
    with pytest.warns(UserWarning, match="keep: the points of the sweep differ in size"):
        swept = simulation(sweep=GRID, keep=True, target_stderr=0.05)
    single, least = simulation(keep=True, target_stderr=0.05), swept.trajectories.min()
    assert least < swept.trajectories.max()
    assert_same(swept, single, (1, 0))
    np.testing.assert_allclose(swept.samples["z"][1, 0], single.samples["z"][:, :least])


def test_changing_a_mean_in_place_does_not_change_a_merge():
    first, second = simulation(), simulation(seed=1)
    merged = kt.merge(first, second)
    first.mean["z"] *= 2
    assert_same(kt.merge(first, second), merged)


def test_an_error_names_the_point_of_the_sweep_and_saves_those_before(tmp_path):
    x = sp.Symbol("x", real=True)
    sde, path = kt.SDE(fields=[x], drift=[A * x**3], noise=[[1]]), tmp_path / "c"
    options = {"sweep": {A: [1e-6, 50.0]}, "dt": 0.01, "trajectories": 64, "checkpoint": path}
    with pytest.raises(kt.DivergenceError) as caught, warnings.catch_warnings(action="ignore"):
        kt.simulate(sde, {x: 1.0}, [0, 1], {"x": x}, **options)
    assert "A = 50" in caught.value.__notes__[0]
    assert storage.read(path)[1]["tallies"]["0"]["done"] == 64


def test_a_resumed_run_keeps_to_its_own_limit(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(drive, "outcomes", interrupt)
        simulation(trajectories=10**6, checkpoint=tmp_path / "c")
    resumed = simulation(target_stderr=0.5, max_trajectories=1000, checkpoint=tmp_path / "c")
    assert resumed.trajectories == 1000
