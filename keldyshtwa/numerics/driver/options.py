"""The arguments that every kind of run takes."""

from __future__ import annotations

import numbers
import os
from dataclasses import dataclass

import jax
import numpy as np

from keldyshtwa.numerics.geometry.randomness import Seed, read_seed
from keldyshtwa.numerics.inputs.request import read_count, read_positive
from keldyshtwa.operators.arguments import FilePath, Params, Sweep

from .sweeps import read_sweep

MAX_TRAJECTORIES = 2_000_000_000


@dataclass(frozen=True, eq=False)
class Options:
    """`axes` holds the values of each swept parameter. `seed` is an integer unless it is traced."""

    params: Params | None
    axes: dict[str, np.ndarray]
    trajectories: int
    seed: Seed
    target_stderr: float | None
    max_trajectories: int
    checkpoint: FilePath | None
    checkpoint_seconds: float
    progress: bool | None
    estimate_bias: bool

    @staticmethod
    def read(
        *,
        params: Params | None,
        sweep: Sweep | None,
        trajectories: int,
        seed: int | jax.Array,
        target_stderr: float | None,
        max_trajectories: int,
        checkpoint: FilePath | None,
        checkpoint_seconds: float,
        progress: bool | None,
        estimate_bias: bool = False,
    ) -> Options:
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(
                f"checkpoint: expected the path of a file, as 'run.npz', or None; got "
                f"{checkpoint!r}."
            )
        if not (isinstance(checkpoint_seconds, numbers.Real) and checkpoint_seconds >= 0):
            raise ValueError(
                f"checkpoint_seconds: expected a number ≥ 0, got {checkpoint_seconds!r}."
            )
        return Options(
            params,
            read_sweep(sweep, params),
            read_count(trajectories, "trajectories", 2, MAX_TRAJECTORIES),
            read_seed(seed),
            read_positive(target_stderr, "target_stderr"),
            read_count(max_trajectories, "max_trajectories", 2, MAX_TRAJECTORIES),
            checkpoint,
            checkpoint_seconds,
            progress,
            estimate_bias,
        )
