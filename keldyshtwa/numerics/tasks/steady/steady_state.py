"""`steady_state`: expectation values at late times."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.driver.task import Task
from keldyshtwa.numerics.inputs.disorder import DisorderDraw
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import read_observables, read_positive
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.result import Result
from keldyshtwa.numerics.results.steady import SteadyState
from keldyshtwa.numerics.tasks.protocol.experiment import Experiment, expressions_in_sde, read_state
from keldyshtwa.numerics.tasks.simulation.job import Simulation
from keldyshtwa.numerics.tasks.simulation.simulate import simulation_of
from keldyshtwa.operators.arguments import FilePath, Params, Sweep
from keldyshtwa.pathintegral.derivation import Subject

from .job import Steady
from .witnesses import witnesses

if TYPE_CHECKING:
    from diffrax import AbstractSolver


def steady_state(
    system: Subject,
    state: InitialState | FinalState | Result,
    observables: Observables,
    *,
    params: Params | None = None,
    sweep: Sweep | None = None,
    trajectories: int | None = None,
    seed: int | jax.Array = 0,
    max_time: float | None = None,
    final: bool | None = None,
    disorder: DisorderDraw | None = None,
    realisations: int | None = None,
    dt: float | None = None,
    sampling: str = "ring",
    solver: AbstractSolver | None = None,
    progress: bool | None = None,
    clip: bool = False,
    precision: str = "float64",
    estimate_bias: bool = False,
    target_stderr: float | None = None,
    max_trajectories: int = 10_000_000,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
) -> SteadyState:
    """Wait until the observables have settled, then average them over time and trajectories.

    Each trajectory is averaged over time first, so the errors allow for its memory. If the
    observables oscillate or drift at the longest wait, it warns and gives their late average.

    Args:
        system: a `Model` or any stage of a derivation, without a dependence on time.
        state: where the trajectories start, as for `simulate`. It matters where something is
            conserved, or where there are several steady states.
        observables: by name. Operators, SymPy expressions in the fields, or from `kt.observables`.
        params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
        sweep: lists of values by parameter. Each point finds its own wait.
        trajectories: how many are averaged; by default 10 000, or all of a final state.
        seed: an integer, or a JAX key.
        max_time: the longest that a trajectory runs. By default, for about 50 000 steps.
        final: keep the last states in `final`, from which `correlate` and `simulate` can start.
            By default they are kept if they are at most ten million numbers.
        disorder: draws parameter values for each realisation, as for `simulate`.
        realisations: how many share the trajectories; by default 500.
        dt: the longest step allowed. By default the step is chosen from the model.
        sampling: a pure spin state as a "ring" on the sphere, or as four points ("discrete").
        solver: an explicit Diffrax solver, in place of the package's own steps.
        progress: whether to show a bar. By default it appears on runs longer than two seconds.
        clip: set a negative diffusion to zero, where it would otherwise stop the run.
        precision: "float64" or "float32".
        estimate_bias: run again with half the step, and report the step's error in `bias`.
        target_stderr: add trajectories until no standard error is larger.
        max_trajectories: the most that `target_stderr` may raise them to, at each point.
        checkpoint: a file that is saved during the run, and resumed if it exists.
        checkpoint_seconds: the time between two saves.

    Returns:
        A `Result` without a time axis. It has `settled`, and the lengths of the `wait` and of the
        `window` of the average.

    Example:
        Pumping at three times the rate of decay leaves ⟨σz⟩ = 1/2.

        >>> atom = kt.Model(jumps=[kt.sminus(), kt.Channel(kt.splus(), rate=3)])
        >>> steady = kt.steady_state(atom, kt.states.down(), {"z": kt.sz()}, progress=False)
        >>> print(steady.mean["z"].round(2), steady.settled)
        0.5 True
    """
    experiment = Experiment.read(
        system,
        read_state(state),
        observables,
        np.array([0.0, 1.0]),
        trajectories=trajectories,
        disorder=disorder,
        realisations=realisations,
        params=params,
        sweep=sweep,
        seed=seed,
        target_stderr=target_stderr,
        max_trajectories=max_trajectories,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        progress=progress,
        estimate_bias=estimate_bias,
    )
    if any(each.has(t) for each in expressions_in_sde(experiment.sde)):
        raise ValueError(
            "system: it depends on time, so it has no steady state. Go to the frame that rotates "
            "with the drive, or average the late times of kt.simulate."
        )

    def make(times: np.ndarray, final: bool) -> Task[Any, Any]:
        options = {"keep": False, "final": final, "averaged": len(times) > 1}
        task = simulation_of(experiment, times, dt, sampling, solver, clip, precision, **options)
        if isinstance(task, Simulation):
            core = experiment.sde.core
            watched = witnesses(experiment.sde)
            read = watched and read_observables(watched, core.space, core.record.representation)
            task = replace(task, watched=read)
        return experiment.with_disorder(task)

    return experiment.run(Steady(make, read_positive(max_time, "max_time"), final))  # type: ignore[arg-type]
