"""`simulate`: expectation values from an ensemble of trajectories."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.numerics.driver.task import Task
from keldyshtwa.numerics.inputs.disorder import DisorderDraw
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import (
    read_observables,
    read_positive,
    read_times,
)
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.results.combining import with_rows
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.result import (
    Result,
)
from keldyshtwa.numerics.tasks.classical.job import FieldSimulation, read_measures
from keldyshtwa.numerics.tasks.classical.routing import check_own_steps, own_equations
from keldyshtwa.numerics.tasks.protocol.experiment import Experiment, read_state
from keldyshtwa.numerics.tasks.realtime.problem import (
    check_integrator,
)
from keldyshtwa.operators.arguments import FilePath, Params, Sweep
from keldyshtwa.pathintegral.derivation import Subject
from keldyshtwa.phasespace.rules import check_choice

from .job import Simulation

if TYPE_CHECKING:
    from diffrax import AbstractSolver


def simulation_of(
    experiment: Experiment,
    times: np.ndarray,
    dt: float | None,
    sampling: str,
    solver: AbstractSolver | None,
    clip: bool,
    precision: str,
    **recorded: bool,
) -> Task[Any, Result]:
    """The task of the integrator that takes its SDE. `recorded` are keep, final and averaged."""
    check_integrator(sampling, solver)
    check_choice(precision, "precision", ("float64", "float32"))
    sde, measured = experiment.sde, experiment.measured
    common: dict[str, Any] = recorded | {
        "sde": sde,
        "state": experiment.state,
        "times": times,
        "dt": read_positive(dt, "dt"),
        "clip": clip,
        "precision": precision,
        "estimate_bias": experiment.options.estimate_bias,
    }
    if equations := own_equations(sde):
        check_own_steps(solver)
        measures = read_measures(measured, equations)
        return FieldSimulation(equations=equations, measures=measures, **common)
    observables = read_observables(measured, sde.core.space, sde.core.record.representation)
    common |= {"sampling": sampling, "solver": solver, "disorder": experiment.disorder}
    return Simulation(observables=observables, **common)


def _from_its_time(state: Any, times: np.ndarray) -> np.ndarray:
    """A run goes on from where the one before has ended, unless it sets the clock back."""
    ended = state.time if isinstance(state, FinalState) else None
    late = ended is not None and times[0] - ended > 1e-13 * abs(times[0])
    return np.append(ended, times) if late else times  # type: ignore[arg-type]


def simulate(
    system: Subject,
    state: InitialState | FinalState | Result,
    times: ArrayLike,
    observables: Observables,
    *,
    params: Params | None = None,
    trajectories: int | None = None,
    seed: int | jax.Array = 0,
    dt: float | None = None,
    sampling: str = "ring",
    solver: AbstractSolver | None = None,
    progress: bool | None = None,
    clip: bool = False,
    keep: bool = False,
    precision: str = "float64",
    sweep: Sweep | None = None,
    estimate_bias: bool = False,
    target_stderr: float | None = None,
    max_trajectories: int = 10_000_000,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
    final: bool = False,
    disorder: DisorderDraw | None = None,
    realisations: int | None = None,
) -> Result:
    """Integrate dx = A dt + B dW from `state` at `times[0]`, and average the observables.

    Under `jax.jit`, `jax.vmap` and `jax.grad`, parameters may be traced. The run then has the
    caller's precision, and no `sweep`, `estimate_bias`, `target_stderr`, `checkpoint`, `final`
    or `disorder`.

    Args:
        system: a `Model`, which is derived with the default rules, or any stage of a derivation.
        state: from `kt.states`; for fields of your own, a dict of their initial values: numbers,
            arrays, or formulas in their indices or coordinates. Or the `final` state of another
            run, which goes on from its own time, or from `times[0]` if that is earlier.
        times: increasing times at which the observables are measured.
        observables: by name. Operators, SymPy expressions in the fields, or from `kt.observables`.
        params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
        trajectories: how many are averaged, at each point of a sweep. By default 10 000, or all of
            a final state.
        seed: an integer, or a JAX key.
        dt: the longest step allowed. By default the step is chosen from the model.
        sampling: a pure spin state as a "ring" on the sphere, or as four points ("discrete").
        solver: an explicit Diffrax solver, in place of the package's own steps.
        progress: whether to show a bar. By default it appears on runs longer than two seconds.
        clip: set a negative diffusion to zero, where it would otherwise stop the run.
        keep: keep each trajectory's values of the observables, in `samples`.
        precision: "float64" or "float32". The caller's JAX settings are not changed.
        sweep: lists of values by parameter. Every combination is run, with the same seed, and the
            result gets an axis for each parameter in front, in this order.
        estimate_bias: run again with half the step, and report the step's error in `bias`.
        target_stderr: add trajectories until no standard error is larger.
        max_trajectories: the most that `target_stderr` may raise them to, at each point.
        checkpoint: a file that is saved during the run, and resumed if it exists.
        checkpoint_seconds: the time between two saves.
        final: keep the trajectories' last states in `final`, from which another run can go on.
        disorder: a function of a NumPy generator that gives a dict of parameter values. It is
            called for each realisation, and the errors come from the scatter between those.
        realisations: how many share the trajectories evenly; by default 500.

    Returns:
        A `Result`. Its `mean[name]` and `stderr[name]` have the shape (times, …), with an axis for
        each free index of the observable.

    Raises:
        DivergenceError: if a trajectory or an observable becomes infinite.
        NegativeDiffusionError: if a trajectory meets a negative diffusion, without `clip`.
        FileFormatError: if the checkpoint is damaged or belongs to another run.

    Example:
        A spin decays as ⟨σz⟩ = 2 exp(−t) − 1, which is −0.26 at t = 1.

        >>> atom = kt.Model(jumps=[kt.sminus()])
        >>> result = kt.simulate(atom, kt.states.up(), [0, 1], {"z": kt.sz()}, progress=False)
        >>> result.mean["z"].round(1)
        array([ 1. , -0.3])
    """
    state, outputs = read_state(state), read_times(times)
    whole = _from_its_time(state, outputs)
    experiment = Experiment.read(
        system,
        state,
        observables,
        whole,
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
    experiment.check_kicks(continued=bool(final))
    steps = dt, sampling, solver, clip, precision
    task = simulation_of(experiment, whole, *steps, keep=keep, final=bool(final))
    result = experiment.run(experiment.with_disorder(task))
    return result if whole is outputs else with_rows(result, slice(1, None), outputs)
