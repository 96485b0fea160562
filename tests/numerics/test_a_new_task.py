"""A task that the package does not know gets sweeps, checkpoints and target errors from the driver.

It averages cos(kx) over a standard normal x.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest

import keldyshtwa as kt
from keldyshtwa.numerics.driver.drive import drive
from keldyshtwa.numerics.driver.execution import Work
from keldyshtwa.numerics.driver.options import Options
from keldyshtwa.numerics.driver.task import Job, Tally
from keldyshtwa.numerics.geometry.randomness import Randomness, seed_words
from keldyshtwa.numerics.inputs.values import Values


@dataclass(frozen=True)
class Cosines:
    batch: int = 500

    def __call__(self, inputs, first, end):
        k, seed = inputs
        numbers = first + jnp.arange(self.batch, dtype=jnp.uint32)
        x = Randomness.of(seed, numbers).normal("x", 0, 1)
        values = jnp.where(numbers < end, jnp.cos(k * x), 0)
        return jnp.array([values.sum(), (values**2).sum()])


@dataclass(frozen=True, eq=False)
class Sums(Tally):
    sums: np.ndarray | float = 0.0

    def added(self, outcome, count):
        return replace(self, done=self.done + count, sums=self.sums + outcome)


class CosineJob(Job):
    tally_type = Sums

    def __init__(self, params, trajectories, seed):
        self.values, self.trajectories, self.seed = Values(params), trajectories, seed

    def work(self):
        return Work(Cosines(), (np.float64(self.values.given["k"]), seed_words(self.seed)))

    def identity(self):
        return {"the task": ("cosines",)}

    def result(self, tally):
        mean, square = tally.sums[:, None] / tally.done
        return kt.Result(
            times=np.zeros(1),
            mean={"cos": mean},
            stderr={"cos": np.sqrt((square - mean**2) / tally.done)},
            method="sampling",
            trajectories=tally.done,
            dt=0.0,
        )


class CosineTask:
    def jobs(self, points, trajectories, seed):
        return [CosineJob(point, trajectories, seed) for point in points]


def cosines(ks, trajectories=700, target_stderr=None, checkpoint=None):
    options = Options.read(
        params=None,
        sweep={"k": ks},
        trajectories=trajectories,
        seed=3,
        target_stderr=target_stderr,
        max_trajectories=10**6,
        checkpoint=checkpoint,
        checkpoint_seconds=30,
        progress=False,
    )
    return drive(CosineTask(), options)


def test_it_is_swept_to_a_target_error():
    ks = np.array([0.5, 2.0])
    result = cosines(ks, target_stderr=0.005)
    assert result.stderr["cos"].max() <= 0.005 and result.trajectories[0] < result.trajectories[1]
    assert result.mean["cos"][:, 0] == pytest.approx(np.exp(-(ks**2) / 2), abs=0.02)


def test_its_checkpoint_is_extended_and_refused_to_another_run(tmp_path):
    path = tmp_path / "run.npz"
    cosines([1.0], checkpoint=path)
    extended = cosines([1.0], 1900, checkpoint=path)
    assert extended.mean["cos"] == pytest.approx(cosines([1.0], 1900).mean["cos"], rel=1e-12)
    with pytest.raises(kt.FileFormatError, match="params"):
        cosines([2.0], 1900, checkpoint=path)
