"""The task of `simulate`: observables against time, at each point of a sweep."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.driver.progress import warn
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.disorder import Disorder
from keldyshtwa.numerics.inputs.doubts import is_judged
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import (
    Observable,
)
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.judging import with_doubts
from keldyshtwa.numerics.results.lazy import describe
from keldyshtwa.numerics.results.result import (
    Result,
    ResultCore,
    axis_names,
    estimates,
    recorded_name,
    sample_values,
    with_core,
)
from keldyshtwa.numerics.results.shortfall import shortfall
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.resolution import check_output_times
from keldyshtwa.numerics.tasks.realtime.chunking import chunk_width
from keldyshtwa.numerics.tasks.realtime.ensemble import (
    EnsembleJob,
    MomentTally,
    check_final,
    check_stored,
)
from keldyshtwa.numerics.tasks.realtime.matrixproblem import problem_of
from keldyshtwa.numerics.tasks.realtime.problem import (
    Problem,
    read_values,
)
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Program
from keldyshtwa.numerics.tasks.realtime.watch import Watch
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.sde import SDE

from .gradients import differentiable_outcome
from .second_moments import Estimator, cautions, choose, count_cautions
from .standing import Standing, standing_of

if TYPE_CHECKING:
    from diffrax import AbstractSolver


@dataclass(frozen=True, eq=False)
class Simulation:
    """One call of `simulate`, with its arguments read."""

    sde: SDE
    state: InitialState | FinalState
    times: np.ndarray
    observables: dict[str, Observable]
    dt: float | None
    sampling: str
    solver: AbstractSolver | None
    clip: bool
    keep: bool
    precision: str
    estimate_bias: bool
    final: bool = False
    averaged: bool = False
    disorder: Disorder | None = None
    watched: dict[str, Observable] = field(default_factory=dict)
    """They are recorded, and are no part of the result."""

    @property
    def polynomials(self) -> list[Polynomial]:
        return [part for each in self.observables.values() for part in each.components]

    def problem(self, params: Params | None) -> Problem:
        # Trajectories that go on must have the right distribution, and not just the right means.
        means_only = not self.keep and (self.averaged or not self.final)
        linear = means_only and all(each.linear for each in self.observables.values())
        options: dict[str, Any] = {
            "sampling": self.sampling,
            "solver": self.solver,
            "clip": self.clip,
        }
        values = read_values(self.sde, self.polynomials, params, self.state)
        return problem_of(
            self.sde, self.state, self.times, self.polynomials, values, linear=linear, **options
        )

    def standing(self, problem: Problem) -> Standing:
        return standing_of(problem, self.state, self.disorder, self.final)

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[MomentTally, Result]]:
        problems, read = [self.problem(point) for point in points], self.observables
        second = {name: each for name, each in read.items() if each.fluctuation}
        standings = [*map(self.standing, problems)] if second else []
        chosen = {name: choose(each, standings) for name, each in second.items()}
        if any(each.both for each in chosen.values()):
            problems = [replace(problem, linear=False) for problem in problems]
        return [
            SimulationJob(self, problem, chosen, point, trajectories, seed)
            for point, problem in enumerate(problems)
        ]


def _bound(steps: int) -> int:
    """One of four numbers in each octave, so that an optimiser seldom makes its run recompile."""
    unit = 1 << max(steps.bit_length() - 3, 0)
    return (steps // unit + 1) * unit if unit > 1 else steps


class SimulationJob(EnsembleJob[Problem, Result]):
    """`estimators` says which means serve for a variance, and `point` is the job's place in its
    sweep. Without `steps`, they are chosen."""

    def __init__(
        self,
        task: Simulation,
        problem: Problem,
        estimators: Mapping[str, Estimator],
        point: int,
        trajectories: int,
        seed: Seed,
        steps: Clock | None = None,
    ) -> None:
        super().__init__(problem, trajectories, seed)
        self.task, self.estimators, self.point, self.steps = task, estimators, point, steps
        self.double = task.precision == "float64"

    def _chosen_clock(self) -> Clock:
        single = jax.numpy.ones(()).dtype == np.float32 if self.traced else not self.double
        if single and any(atom.has(t) for part in self.task.polynomials for atom in part.atoms):
            check_output_times(self.task.times)
        return self.problem.clock(self.task.dt, single)

    def bind(self) -> tuple[Program, Inputs]:
        task, problem, clock = self.task, self.problem, self.steps or self._chosen_clock()
        recorded = task.observables | task.watched
        recorded |= {
            recorded_name(name, "plain"): Observable(each.kind, each.fluctuation.plain, False)
            for name, each in task.observables.items()
            if each.fluctuation and self.estimators[name].both
        }
        readout, data = problem.readout(recorded)
        per_time = sum(len(item.parts) * np.prod(item.shape, dtype=float) for item in readout.items)
        check_stored(per_time * len(task.times), self.trajectories, task.keep)
        check_stored(readout.entropy_covariances * len(task.times), self.trajectories, False)
        loop: int | str = "fast"
        watch, readings = None, None
        if self.traced:
            loop = "open" if is_traced(clock.counts) else _bound(int(clock.counts.max(initial=1)))
        else:
            watch, readings = Watch.bind(problem.sde, problem.sites, problem.values, clock)
        copies = max(1, int(per_time) // (4 * sum(problem.sites.counts.values()) + 32))
        batch = chunk_width(problem, self.trajectories, copies)
        stepper = problem.stepper(loop)
        if task.final:
            check_final(problem, self.trajectories)
            stepper = replace(stepper, linear=False)
        kept = task.keep, watch, task.final, task.averaged
        program = Program(stepper, problem.sampler, readout, batch, *kept)
        return program, problem.inputs(clock, data, self.seed)._replace(watch=readings)

    def varied(self, params: Params, state: Any, changed: Collection[str]) -> SimulationJob:
        """It keeps the estimators."""
        problem = replace(
            replace(self.task, state=state).problem(params), linear=self.problem.linear
        )
        same = self.estimators, self.point, self.trajectories, self.seed
        return SimulationJob(self.task, problem.with_edges_of(self.problem, changed), *same)

    @property
    def _kinds(self) -> dict[str, str]:
        """The function that each observable is of its means."""
        items = self.program.readout.items
        return {item.name: item.kind for item in items if item.name in self.task.observables}

    @property
    def _names(self) -> dict[str, str]:
        return {name: each.names[self.point] for name, each in self.estimators.items()}

    def _identity(self, method: str) -> Ingredients:
        task = self.task
        return self.problem.identity(task.state) | {
            "times": (task.times,),
            "observables": ([(n, o.kind, o.components) for n, o in task.observables.items()],),
            "dt": (task.dt,),
            "the method": (method, task.sampling, task.precision, task.clip),
            "what is kept": (task.keep, task.estimate_bias, *["final"] * task.final),
        }

    def identity(self) -> Ingredients:
        return self._identity(self.problem.method)

    def former_identity(self) -> Ingredients:
        return self._identity(self.problem.former_method)

    def halved(self) -> SimulationJob:
        same = self.task, self.problem, self.estimators, self.point, self.trajectories, self.seed
        return SimulationJob(*same, self.clock.halved())

    def largest_error(self, tally: MomentTally) -> float:
        """Without the share of rounding, which more trajectories would not lower."""
        errors = estimates(self._kinds, tally.moments, np, self._names)["stderr"].values()
        return max(np.nanmax(error, initial=0) for error in errors)

    def history(self) -> dict[str, Any]:
        has_spins = self.task.sde.core.space.has_operators
        return self.task.standing(self.problem)._asdict() if has_spins else {}

    def result(self, tally: MomentTally, xp: ModuleType = np) -> Result:
        moments = dict(tally.moments)
        for key in moments.keys() & {recorded_name(*each) for each in self._names.items()}:
            # A covariance is a difference of means, which may be far larger than it is.
            precision = self.task.precision if xp is np else moments[key].mean.dtype
            moments[key] = moments[key].rounded(2 * np.finfo(precision).eps)
        core = ResultCore(model=describe(self.task.sde), axes=axis_names(self.task.observables))
        found = estimates(self._kinds, moments, xp, self._names, core)
        samples = {
            name: sample_values(kind, xp.concatenate(parts, -1), xp)
            for name, kind in self._kinds.items()
            if (parts := tally.samples.get(recorded_name(name, found["estimators"].get(name))))
        }
        return Result(
            times=self.task.times,
            **found,
            **self.provenance(tally, xp),
            samples=samples,
            final=self.final_state(tally),
            cautions=shortfall(moments),
        )

    def finished(self, result: Result) -> Result:
        for name in (name for name, mean in result.mean.items() if not np.isfinite(mean).all()):
            if not is_judged(result.core.kinds[name]):
                warn(f"{name} is not defined at some times, where its denominator is zero.")
        return with_doubts(self._with_doubts(result))

    def _with_doubts(self, result: Result) -> Result:
        found = cautions(self.estimators, result.estimators, self._kinds, result.core.moments)
        standing = partial(self.task.standing, self.problem)
        found += count_cautions(self.task.observables, self.values, standing, bool(result.sweep))
        return replace(result, cautions=found + result.cautions)

    def traced_result(self) -> Result:
        count = self.trajectories
        outcome = differentiable_outcome(self, count)
        samples = {name: [values] for name, values in outcome.samples.items()}
        tally = MomentTally(count, count, outcome.clipped, outcome.moments, samples)
        # Without digests it could not be merged safely, so its moments are left behind.
        result = self._with_doubts(self.result(tally, jax.numpy))
        return with_core(replace(result, diverged=outcome.diverged), moments={})
