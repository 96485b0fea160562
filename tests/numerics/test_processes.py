import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import keldyshtwa as kt
from keldyshtwa.numerics.results import storage
from tests.numerics import runs


@pytest.fixture
def start():
    children = []

    def start(path, **options):
        local = {
            key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")
        }
        command = [sys.executable, runs.__file__, str(path), json.dumps(options)]
        children.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=local))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def assert_same_result(first, second):
    for name in runs.OBSERVABLES:
        np.testing.assert_allclose(first.mean[name], second.mean[name], atol=1e-7)
        np.testing.assert_allclose(first.stderr[name], second.stderr[name], atol=1e-7)


@pytest.mark.slow
def test_three_devices_give_the_result_of_one(start, tmp_path):
    assert start(tmp_path / "result", devices=3).communicate(timeout=300)[0].split()[-1] == "3"
    assert_same_result(kt.load(tmp_path / "result"), runs.run())


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
@pytest.mark.parametrize("drawn", ["fields", "rates"])
def test_two_processes_share_the_realisations_of_disorder(start, tmp_path, drawn):
    address, options = free_address(), {"drawn": drawn, "trajectories": 300}
    children = [
        start(tmp_path / str(rank), cluster=[address, 2, rank], devices=2 - rank, **options)
        for rank in range(2)
    ]
    for rank, child in enumerate(children):
        child.communicate(timeout=300)
        assert_same_result(kt.load(tmp_path / str(rank)), runs.run(**options))


@pytest.mark.slow
def test_two_processes_of_different_sizes_give_the_result_of_one(start, tmp_path):
    address = free_address()
    # Only the first host has the checkpoint, as if they shared no file system.
    runs.run(trajectories=100, checkpoint=tmp_path / "checkpoint0")
    children = [
        start(
            tmp_path / str(rank),
            cluster=[address, 2, rank],
            checkpoint=str(tmp_path / f"checkpoint{rank}"),
            trajectories=300,
            **size,
        )
        for rank, size in enumerate([{"devices": 2, "cores": 1}, {"devices": 1, "cores": 5}])
    ]
    for rank, child in enumerate(children):
        lines = child.communicate(timeout=300)[0].splitlines()
        assert "3" in lines and "given different runs" in lines[-1]
        assert_same_result(kt.load(tmp_path / str(rank)), runs.run(trajectories=300))
    assert not (tmp_path / "checkpoint1").exists()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_uninterrupted_result(start, tmp_path):
    path, progress = tmp_path / "checkpoint", [0]
    options = {"trajectories": 150_000, "checkpoint": str(path), "checkpoint_seconds": 0}

    def done():
        tallies = storage.read(path)[1]["tallies"] if path.exists() else {}
        return sum(tally["done"] for tally in tallies.values())

    for _ in range(2):
        child, deadline = start(tmp_path / "result", **options), time.monotonic() + 300
        while done() <= progress[-1] and time.monotonic() < deadline and child.poll() is None:
            time.sleep(0.01)
        child.kill()
        child.wait()
        progress.append(done())
    assert 0 < progress[1] < progress[2] < 150_000
    resumed = runs.run(trajectories=150_000, checkpoint=path)
    np.testing.assert_array_equal(resumed.mean["z"], runs.run(trajectories=150_000).mean["z"])
