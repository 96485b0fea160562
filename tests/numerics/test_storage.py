import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.numerics.results import storage
from keldyshtwa.numerics.results.identity import NEWEST, Identity
from tests.numerics import saved_runs
from tests.numerics.runs import PARAMS, G, N, run

SAVED = Path(__file__).with_name("saved")


def test_a_result_comes_back_whole(tmp_path):
    result = run(seed=3, keep=True, estimate_bias=True, trajectories=50)
    result.save(tmp_path / "a folder" / "result.npz")
    for loaded in (
        kt.load(tmp_path / "a folder" / "result.npz"),
        pickle.loads(pickle.dumps(result)),
    ):
        for part in ("mean", "stderr", "samples", "bias", "bias_stderr"):
            np.testing.assert_equal(getattr(loaded, part), getattr(result, part))
        assert (loaded.seeds, loaded.dt, loaded.trajectories, loaded.dropped) == (
            (3,),
            result.dt,
            50,
            result.dropped,
        )
        assert "Σ_{i} σˣ_i" in loaded.model and "dθ[n]" in loaded.model
        assert loaded.versions["keldyshtwa"] == kt.__version__ and "jax" in loaded.versions
        np.testing.assert_array_equal(loaded.params["G"].toarray(), PARAMS[G].toarray())
    with np.load(tmp_path / "a folder" / "result.npz", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


def test_independent_runs_merge(tmp_path):
    first, second = run(seed=1, trajectories=30, keep=True), run(seed=2, trajectories=70, keep=True)
    first.save(tmp_path / "first")
    merged = kt.merge(kt.load(tmp_path / "first"), second)
    values = np.concatenate([first.samples["z"], second.samples["z"]], axis=1)
    assert (merged.trajectories, merged.seeds) == (100, (1, 2))
    np.testing.assert_array_equal(merged.samples["z"], values)
    np.testing.assert_allclose(merged.mean["z"], values.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(merged.stderr["z"], values.std(axis=1, ddof=1) / 10, atol=1e-8)


@pytest.mark.slow
def test_loaded_runs_of_several_chunks_merge(tmp_path):
    for seed in range(2):
        run(seed=seed).save(tmp_path / str(seed))
    assert kt.merge(kt.load(tmp_path / str(seed)) for seed in range(2)).trajectories == 3000


@pytest.mark.slow
def test_sweeps_merge():
    options = {
        "params": {N: 40},
        "sweep": {G: [np.eye(40), np.ones((40, 40)) / 40]},
        "trajectories": 20,
    }
    first, second = run(seed=1, **options), run(seed=2, **options)
    np.testing.assert_allclose(
        kt.merge(first, second).mean["z"], (first.mean["z"] + second.mean["z"]) / 2
    )


def test_runs_that_are_not_independent_samples_of_one_thing_do_not_merge():
    with pytest.raises(ValueError, match="seeds .* repeat"):
        kt.merge(run(), run())
    with pytest.raises(ValueError, match="differ in the state"):
        kt.merge(run(), run(kt.states.down(), seed=1))


def test_a_finished_checkpoint_can_be_extended(tmp_path):
    run(trajectories=700, checkpoint=tmp_path / "c", keep=True)
    np.testing.assert_allclose(
        run(checkpoint=tmp_path / "c", keep=True).samples["z"],
        run(keep=True).samples["z"],
        atol=1e-10,
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 1}, "differ in seed"),
        ({"dt": 0.01}, "differ in dt"),
        ({"times": (0, 0.4, 1)}, "differ in times"),
        ({"params": PARAMS | {G: 2 * PARAMS[G]}}, "differ in params"),
        ({"sampling": "discrete"}, "differ in the method"),
        ({"trajectories": 10}, "1500 trajectories already"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change, cause):
    path = tmp_path / "mine.npz"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(
        kt.FileFormatError, match=f"mine.npz is the checkpoint of a different run.*{cause}"
    ):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


def newer(path):
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes()) | {"version": storage.VERSION + 1}
    np.savez(path, **(members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}))


def flipped(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is truncated"),
        (lambda path: path.write_bytes(b""), "is truncated"),
        (flipped, "damaged"),
        (lambda path: np.savez(path, x=[1]), "not a keldyshtwa file"),
        (newer, f"format version {storage.VERSION + 1}, which is newer"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_kept(tmp_path, spoil, cause):
    path = tmp_path / "mine.npz"
    run(checkpoint=path)
    spoil(path)
    before = path.read_bytes()
    for use in (kt.load, lambda path: run(checkpoint=path)):
        with pytest.raises(kt.FileFormatError, match=f"mine.npz.*{cause}"):
            use(path)
    assert path.read_bytes() == before


def test_results_and_checkpoints_are_told_apart(tmp_path):
    run(checkpoint=tmp_path / "checkpoint").save(tmp_path / "result")
    with pytest.raises(kt.FileFormatError, match="holds a result"):
        run(checkpoint=tmp_path / "result")
    with pytest.raises(kt.FileFormatError, match="holds a checkpoint"):
        kt.load(tmp_path / "checkpoint")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **members):
        file.write(b"half")
        raise OSError("No space left on device")

    result = run()
    result.save(tmp_path / "result")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        run(seed=1).save(tmp_path / "result")
    assert kt.load(tmp_path / "result").seeds == (0,)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_files_of_format_1_still_open(tmp_path):
    """Both were written by `run` with these options and seed 7. Never replace them."""
    options = {"params": {N: 40, G: np.eye(40) + 1}, "trajectories": 20}
    saved = kt.load(SAVED / "result-1.npz")
    assert saved.seeds == (7,) and saved.mean["z"].shape == (3, 40) and saved.params["N"] == 40
    with pytest.warns(UserWarning, match="integrators of the first release"):
        merged = kt.merge(run(seed=8, **options), saved)
    assert merged.trajectories == 40 and "first release" in merged.cautions[0]
    (tmp_path / "checkpoint").write_bytes((SAVED / "checkpoint-1.npz").read_bytes())
    with pytest.warns(UserWarning, match="begun with the integrators of the first release"):
        resumed = run(seed=7, checkpoint=tmp_path / "checkpoint", **options)
    np.testing.assert_array_equal(resumed.mean["z"], saved.mean["z"])


def test_a_checkpoint_of_the_first_integrators_is_never_extended_silently(tmp_path):
    options = {"params": {N: 40, G: np.eye(40) + 1}, "seed": 7, "checkpoint": tmp_path / "old"}
    (tmp_path / "old").write_bytes((SAVED / "checkpoint-1.npz").read_bytes())
    for trajectories in (24, 28):
        with pytest.warns(UserWarning, match="first release"):
            extended = run(trajectories=trajectories, **options)
        assert extended.trajectories == trajectories and "first release" in extended.cautions[0]


def test_a_correlation_of_format_1_opens_and_merges():
    saved = kt.load(SAVED / "correlation-1.npz")
    assert (saved.t, saved.estimator, saved.seeds) == (0.1, "copies", (7,))
    fresh = saved_runs.correlation(seed=8)
    with pytest.warns(UserWarning, match="first release"):
        merged = kt.merge(saved, fresh)
    np.testing.assert_allclose(merged.mean["g"], (saved.mean["g"] + fresh.mean["g"]) / 2)
    assert saved.normalized("n").mean["n"].shape == (3,)
    with pytest.raises(ValueError, match="differ in params"):
        kt.merge(saved_runs.correlation(seed=8, params={"A": 1.0, "B": 3.0}), saved)


def test_a_thermal_result_of_format_1_opens_with_the_numbers_of_its_seed():
    saved, fresh = kt.load(SAVED / "thermal-1.npz"), saved_runs.thermal(seed=7)
    assert saved.populations == 8 and saved.best_energy == -3 and "log Z" in repr(saved)
    for name in ("log_z", "log_z_stderr", "effective_samples", "spread", "best_configuration"):
        np.testing.assert_allclose(getattr(fresh, name), getattr(saved, name), rtol=1e-10)
    np.testing.assert_allclose(fresh.mean["zz"], saved.mean["zz"], rtol=1e-10)
    np.testing.assert_allclose(fresh.stderr["zz"], saved.stderr["zz"], rtol=1e-10)


def test_a_sweep_of_format_1_opens_and_is_not_taken_for_its_transpose(tmp_path):
    saved, grid = kt.load(SAVED / "sweep-1.npz"), saved_runs.GRID
    assert list(saved.sweep) == ["A", "B"] and saved.mean["z"].shape == (2, 2, 3)
    with pytest.warns(UserWarning, match="first release"):
        merged = kt.merge(saved, saved_runs.simulation(sweep=grid))
    assert merged.trajectories.tolist() == [[128] * 2] * 2
    with pytest.raises(ValueError, match="differ in the order of the sweep"):
        kt.merge(saved, saved_runs.simulation(sweep=dict(reversed(grid.items()))))
    path = shutil.copy(SAVED / "sweep-checkpoint-1.npz", tmp_path)
    with (
        pytest.warns(UserWarning, match="first release"),
        pytest.warns(UserWarning, match="too old to record the order"),
    ):
        resumed = saved_runs.simulation(seed=7, sweep=grid, checkpoint=path)
    np.testing.assert_array_equal(resumed.mean["z"], saved.mean["z"])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["simulation", "correlation", "thermal"])
def test_checkpoints_of_format_2_still_resume(tmp_path, name):
    path = shutil.copy(SAVED / f"{name}-checkpoint-2.npz", tmp_path)
    before = storage.read(path)[1]["tallies"]
    getattr(saved_runs, name)(seed=7, sweep=saved_runs.GRID, checkpoint=path)
    np.testing.assert_equal(storage.read(path)[1]["tallies"], before)


def test_an_old_checkpoint_warns_before_anything_is_added(tmp_path):
    path = Path(shutil.copy(SAVED / "checkpoint-1.npz", tmp_path))
    options = {"params": {N: 40, G: np.eye(40) + 1}, "seed": 7, "trajectories": 24}
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="first release"):
        run(checkpoint=path, **options)
    assert path.read_bytes() == (SAVED / "checkpoint-1.npz").read_bytes()


def test_digests_do_not_depend_on_how_sympy_prints():
    script = """
import sys, numpy as np, sympy as sp
if len(sys.argv) > 1:
    srepr = sp.srepr
    sp.srepr = lambda expr: srepr(expr).replace("(", "[")
import keldyshtwa as kt
from keldyshtwa.numerics.results.identity import Identity
from keldyshtwa.algebra.tables import group
g, N = sp.Symbol("g", positive=True), sp.Symbol("N")
i, j = kt.indices("i j", N)
H = kt.sampled([0, 1], [0, 1]) * sp.cos(0.3 * g) * kt.Sum(kt.sx(i), i)
jumps = [kt.Channel(kt.sminus(i), rate=sp.IndexedBase("G")[i, j])]
sde = kt.derive(kt.Model(H=H, jumps=jumps)).sde
table = group(sum(g**k * kt.sz(k) for k in range(40)).core.polynomial, {"spin": 40})
everything = sde.core.generator, sde.core.sources[0].channel.rate, table
found = Identity({"all": everything}, {}, {}).digests()
print(found["structure"]["all"], found["srepr"]["all"])
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script, *flag], timeout=300).split()
        for flag in ([], ["another printer"])
    )
    assert first[0] == second[0] and first[1] != second[1]


def test_different_models_have_different_digests():
    g, real = sp.Symbol("g"), sp.Symbol("g", real=True)
    pulses = [kt.sampled([0, 1], [0, height]) for height in (1, 2)]
    factors = [g, real, 2 * g, g**2, 2**g, sp.cos(g), sp.sin(g), sp.cos(0.3 * g), sp.cos(0.31 * g)]
    operators = [f * kt.sx() for f in (*factors, *pulses, kt.t)] + [g * kt.sy(), g * kt.sx(1)]
    found = {Identity({"H": (H.core.polynomial,)}, {}, {}).spelled(NEWEST)["H"] for H in operators}
    assert len(found) == len(operators)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_saving_keeps_a_link_and_the_permissions(tmp_path, mode):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch()
    target.chmod(mode)
    link.symlink_to(target)
    kt.load(SAVED / "result-1.npz").save(link)
    assert link.is_symlink() and kt.load(target).seeds == (7,)
    assert target.stat().st_mode & 0o777 == mode


def test_final_and_steady_states_of_format_2_open_and_go_on():
    atom = kt.Model(H=sp.Symbol("g", positive=True) * kt.sx(), jumps=[kt.sminus()])
    final = kt.load(SAVED / "final-2.npz")
    later = kt.simulate(atom, final, [1, 2], {"z": kt.sz(), "v": kt.observables.variance(kt.sz())})
    np.testing.assert_allclose(later.mean["z"][:, 0], [-0.03676735, 0.40394555], atol=1e-8)
    steady = kt.load(SAVED / "steady-2.npz")
    assert steady.settled and steady.mean["z"] == pytest.approx(-0.054846459)
    later = kt.simulate(atom, steady, [0, 1], {"z": kt.sz()}, params={"g": 1})
    assert (later.realisations, later.trajectories) == (8, 32)
