"""`simulate`: expectation values from an ensemble of trajectories."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
from numpy.typing import ArrayLike

from keldyshtwa.numerics.driver.drive import drive
from keldyshtwa.numerics.driver.options import Options
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import (
    read_observables,
    read_positive,
    read_times,
)
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.numerics.results.result import (
    Result,
)
from keldyshtwa.numerics.tasks.classical.job import FieldSimulation, read_measures
from keldyshtwa.numerics.tasks.classical.routing import check_own_steps, for_state, own_equations
from keldyshtwa.numerics.tasks.realtime.problem import (
    as_sde,
    check_integrator,
)
from keldyshtwa.operators.arguments import FilePath, Params, Sweep
from keldyshtwa.pathintegral.derivation import Subject
from keldyshtwa.phasespace.rules import check_choice

from .job import Simulation

if TYPE_CHECKING:
    from diffrax import AbstractSolver


def simulate(
    system: Subject,
    state: InitialState,
    times: ArrayLike,
    observables: Observables,
    *,
    params: Params | None = None,
    trajectories: int = 10_000,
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
) -> Result:
    """Integrate dx = A dt + B dW from `state` at `times[0]`, and average the observables.

    Under `jax.jit`, `jax.vmap` and `jax.grad`, parameters may be traced. The run then has the
    caller's precision, and no `sweep`, `estimate_bias`, `target_stderr` or `checkpoint`.

    Args:
        system: a `Model`, which is derived with the default rules, or any stage of a derivation.
        state: from `kt.states`; for fields of your own, a dict of their initial values: numbers,
            arrays, or formulas in their indices or coordinates.
        times: increasing times at which the observables are measured.
        observables: by name. Operators, SymPy expressions in the fields, or from `kt.observables`.
        params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
        trajectories: how many are averaged, at each point of a sweep.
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
    check_integrator(sampling, solver)
    check_choice(precision, "precision", ("float64", "float32"))
    sde, observables = for_state(as_sde(system), state, observables)
    options = Options.read(
        params=params,
        sweep=sweep,
        trajectories=trajectories,
        seed=seed,
        target_stderr=target_stderr,
        max_trajectories=max_trajectories,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        progress=progress,
        estimate_bias=estimate_bias,
    )
    if equations := own_equations(sde):
        check_own_steps(solver)
        own = FieldSimulation(
            sde,
            equations,
            state,
            read_times(times),
            read_measures(observables, equations),
            read_positive(dt, "dt"),
            clip,
            keep,
            precision,
            estimate_bias,
        )
        return drive(own, options)
    task = Simulation(
        sde=sde,
        state=state,
        dt=read_positive(dt, "dt"),
        observables=read_observables(observables, sde.core.space, sde.core.record.representation),
        times=read_times(times),
        sampling=sampling,
        solver=solver,
        clip=clip,
        keep=keep,
        precision=precision,
        estimate_bias=estimate_bias,
    )
    return drive(task, options)
