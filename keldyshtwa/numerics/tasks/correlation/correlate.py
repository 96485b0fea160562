"""`correlate`: correlations between two times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
from numpy.typing import ArrayLike

from keldyshtwa.numerics.driver.task import Task
from keldyshtwa.numerics.inputs.correlators import (
    Schedule,
    read_correlations,
)
from keldyshtwa.numerics.inputs.disorder import DisorderDraw
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import (
    read_positive,
)
from keldyshtwa.numerics.results.correlation import Correlation
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.result import Result
from keldyshtwa.numerics.results.steady import warn_if_unsettled
from keldyshtwa.numerics.tasks.classical.response import FieldTwoTimes
from keldyshtwa.numerics.tasks.classical.routing import check_own_steps, own_equations
from keldyshtwa.numerics.tasks.classical.twopoints import read_two_points
from keldyshtwa.numerics.tasks.protocol.experiment import Experiment, read_state
from keldyshtwa.numerics.tasks.realtime.problem import (
    check_integrator,
)
from keldyshtwa.operators.arguments import FilePath, Params, Sweep
from keldyshtwa.operators.operator import OperatorLike
from keldyshtwa.pathintegral.derivation import Subject
from keldyshtwa.phasespace.rules import check_choice

from .branching import ESTIMATORS
from .job import TwoTimes

if TYPE_CHECKING:
    from diffrax import AbstractSolver


def correlate(
    system: Subject,
    state: InitialState | FinalState | Result,
    taus: ArrayLike,
    correlations: Mapping[str, Sequence[OperatorLike]],
    *,
    t: float = 0.0,
    params: Params | None = None,
    trajectories: int | None = None,
    seed: int | jax.Array = 0,
    dt: float | None = None,
    sampling: str = "ring",
    solver: AbstractSolver | None = None,
    progress: bool | None = None,
    clip: bool = False,
    estimator: str = "copies",
    sweep: Sweep | None = None,
    target_stderr: float | None = None,
    max_trajectories: int = 10_000_000,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 30.0,
    disorder: DisorderDraw | None = None,
    realisations: int | None = None,
) -> Correlation:
    """Two-time correlations, from `state` at time 0, after the wait `t`, at the delays `taus`.

    This is the quantum regression theorem, the paper's `eq:two-time`, on trajectories. The cost of
    one grows as that of a step, also for sums over all sites.

    Args:
        system: a `Model`, which is derived with the default rules, or any stage of a derivation.
        state: from `kt.states`; for fields of your own, a dict of their initial values. Or the
            result of `steady_state`, or a run's `final` state, whose own time then replaces 0.
        taus: increasing delays τ ≥ 0.
        correlations: by name, (A, B) for ⟨A(t+τ) B(t)⟩ or (A, B, C) for ⟨A(t) B(t+τ) C(t)⟩. For
            fields of your own, SymPy expressions take the place of the operators, and (x, x_q)
            gives the response ⟨x(t+τ) x_q(t)⟩ = i δ⟨x(t+τ)⟩/δf(t) to a term −f x_q in L.
        t: the wait between the state and the earlier operators.
        params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
        trajectories: how many are averaged, at each point of a sweep. By default 10 000, or all of
            a final state.
        seed: an integer, or a JAX key.
        dt: the longest step allowed. By default the step is chosen from the model.
        sampling: a pure spin state as a "ring" on the sphere, or as four points ("discrete").
        solver: an explicit Diffrax solver, in place of the package's own steps.
        progress: whether to show a bar. By default it appears on runs longer than two seconds.
        clip: set a negative diffusion to zero, where it would otherwise stop the run.
        estimator: how the operators act at the time t. "copies" splits each trajectory into a few
            weighted copies with the same noise. "reset" moves the spins concerned to uniform
            random points, which takes one copy and has a larger variance.
        sweep: lists of values by parameter. Every combination is run, with the same seed, and the
            result gets an axis for each parameter in front, in this order.
        target_stderr: add trajectories until no standard error is larger.
        max_trajectories: the most that `target_stderr` may raise them to, at each point.
        checkpoint: a file that is saved during the run, and resumed if it exists.
        checkpoint_seconds: the time between two saves.
        disorder: draws parameter values for each realisation, as for `simulate`.
        realisations: how many share the trajectories; by default 500.

    Returns:
        A `Correlation`. Its `mean[name]` and `stderr[name]` have the shape (taus, …), and
        `spectrum(name)` transforms them.

    Example:
        For an excited spin that decays, ⟨σ⁺(τ) σ⁻(0)⟩ = exp(−τ/2).

        >>> atom, wanted = kt.Model(jumps=[kt.sminus()]), {"g": (kt.splus(), kt.sminus())}
        >>> result = kt.correlate(atom, kt.states.up(), [0, 1], wanted, progress=False)
        >>> result.mean["g"].real.round(1)
        array([1. , 0.6])
    """
    check_integrator(sampling, solver)
    check_choice(estimator, "estimator", ESTIMATORS)
    warn_if_unsettled(state)
    state = read_state(state)
    schedule = Schedule.read(taus, t, (state.time or 0.0) if isinstance(state, FinalState) else 0.0)
    experiment = Experiment.read(
        system,
        state,
        correlations,
        schedule.times,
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
    )
    sde, correlations, step = experiment.sde, experiment.measured, read_positive(dt, "dt")
    experiment.check_kicks(continued=True)
    task: Task[Any, Correlation]
    if equations := own_equations(sde, correlations):
        check_own_steps(solver)
        pairs = read_two_points(correlations, equations)
        task = FieldTwoTimes(sde, equations, state, schedule, pairs, step, clip)
    else:
        read = read_correlations(correlations, sde.core.space)
        task = TwoTimes(sde, state, schedule, read, step, sampling, solver, clip, estimator)
    return experiment.run(experiment.with_disorder(task))
