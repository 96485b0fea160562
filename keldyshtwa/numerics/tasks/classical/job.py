"""The task of `simulate` for lattice and complex fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.fieldtheory.bridges import as_function
from keldyshtwa.fieldtheory.doubling import doubled_symbol, is_doubled, space_of
from keldyshtwa.functionals.jets import dual, holds
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import free_indices, in_user_symbols, is_nil
from keldyshtwa.numerics.driver.execution import outcomes
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.fields.fieldstep import FieldStep
from keldyshtwa.numerics.fields.fieldsystem import Fields, FieldSystem, Gauge
from keldyshtwa.numerics.geometry.randomness import Seed, seed_words
from keldyshtwa.numerics.inputs.request import check_axes, read_observables
from keldyshtwa.numerics.inputs.statistics import Observables, arguments_of
from keldyshtwa.numerics.inputs.userformula import in_real_quantities
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.judging import with_doubts
from keldyshtwa.numerics.results.lazy import describe
from keldyshtwa.numerics.results.result import (
    R,
    Result,
    ResultCore,
    axis_names,
    estimates,
    sample_values,
)
from keldyshtwa.numerics.stepping.resolution import check_output_times
from keldyshtwa.numerics.stepping.stepper import Setting
from keldyshtwa.numerics.tasks.realtime.ensemble import (
    EnsembleJob,
    MomentTally,
    check_final,
    check_stored,
)
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Program
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.sde import SDE

from .fieldproblem import FieldProblem
from .starting import not_traceable


class Measure(NamedTuple):
    """An observable, as a function (`kind`) of the mean real parts of some `quantities`."""

    kind: str
    quantities: tuple[sp.Expr, ...]

    @property
    def axes(self) -> tuple[Index, ...]:
        return axes_in(*self.quantities)


def axes_in(*exprs: sp.Expr) -> tuple[Index, ...]:
    return tuple(sorted(free_indices(sp.Tuple(*exprs)), key=lambda each: each.name))


def _doubled_measure(name: str, value: Any, equations: Langevin) -> Measure:
    """The mean of a Hermitian operator is that of the real part of its symbol."""
    [read] = read_observables({name: value}, space_of(equations)).values()
    parts = read.components
    if read.kind is None:
        hermitian, rest = ((parts[0] + sign * parts[0].conjugate()) / 2 for sign in (1, -1))
        parts = (hermitian, rest * -sp.I) if rest.simplified() else (hermitian,)
    kind = read.kind or ("real", "complex")[len(parts) - 1]
    return Measure(kind, tuple(doubled_symbol(each, equations, read.linear) for each in parts))


def _measure(name: str, value: Any, equations: Langevin) -> Measure:
    if arguments := [_measure(name, each, equations) for each in arguments_of(value)]:
        kind = in_real_quantities(value.core.kind, [each.kind == "complex" for each in arguments])
        found = Measure(kind, tuple(part for each in arguments for part in each.quantities))
        check_axes(name, found.axes)
        return found
    if is_doubled(equations):
        return _doubled_measure(name, value, equations)
    expr = as_function(value, equations, f"observables: {name}")
    if holds(expr, map(dual, equations.variables)):
        raise ValueError(
            f"observables: {name} holds response fields, which are not simulated. For a "
            "response function, use kt.correlate."
        )
    real = is_nil(expr, -conjugate(expr))
    return Measure("real", (expr,)) if real else Measure("complex", (expr, -sp.I * expr))


def read_measures(observables: Observables, equations: Langevin) -> dict[str, Measure]:
    if (
        not isinstance(observables, Mapping)
        or not observables
        or not all(isinstance(k, str) for k in observables)
    ):
        read_observables(observables)
    return {name: _measure(name, value, equations) for name, value in observables.items()}


@dataclass(frozen=True)
class FieldReadout:
    """`rows` gives each observable's name and its number of quantities."""

    system: FieldSystem
    gauge: Gauge
    rows: tuple[tuple[str, int], ...]

    def __call__(self, data: Any, xp: ModuleType, time: Array, state: Fields, batch: int) -> Fields:
        values = iter(self.gauge(data, xp, time, self.system.shaped(state)))
        return {
            name: xp.stack([widened(next(values).real, batch) for _ in range(count)])
            for name, count in self.rows
        }


def widened(value: Array, batch: int) -> Array:
    return jnp.broadcast_to(value, (*value.shape[:-1], batch))


@dataclass(frozen=True, eq=False)
class FieldSimulation:
    """One call of `simulate`, with its arguments read."""

    sde: SDE
    equations: Langevin
    state: Any
    times: np.ndarray
    measures: dict[str, Measure]
    dt: float | None
    clip: bool
    keep: bool
    precision: str
    estimate_bias: bool
    final: bool = False
    averaged: bool = False

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[MomentTally, Result]]:
        measured = [part for each in self.measures.values() for part in each.quantities]
        run = self.sde, self.equations, self.state, self.times, measured
        return [
            FieldSimulationJob(self, FieldProblem.of(*run, p, self.clip), trajectories, seed)
            for p in points
        ]


class FieldJob(EnsembleJob[FieldProblem, R]):
    def __init__(self, problem: FieldProblem, trajectories: int, seed: Seed) -> None:
        if is_traced(seed):
            raise not_traceable()
        super().__init__(problem, trajectories, seed)

    def provenance(self, tally: MomentTally, xp: ModuleType = np) -> dict[str, Any]:
        """It is given only once enough trajectories have been watched."""
        if tally.done < (end := self.problem.watched):
            with closing(outcomes(self.work(), tally.done, end)) as further:
                for outcome in further:
                    self.problem.check(outcome, end)
        return super().provenance(tally, xp)

    def inputs_for(self, setting: Setting, readout: Any) -> Inputs:
        return Inputs(setting, self.problem.starts, readout, seed_words(self.seed))


class FieldSimulationJob(FieldJob[Result]):
    """Without `steps`, they are chosen."""

    def __init__(
        self,
        task: FieldSimulation,
        problem: FieldProblem,
        trajectories: int,
        seed: Seed,
        steps: tuple[FieldStep, Setting] | None = None,
    ) -> None:
        super().__init__(problem, trajectories, seed)
        self.task, self.steps, self.double = task, steps, task.precision == "float64"

    def bind(self) -> tuple[Program, Inputs]:
        task, problem = self.task, self.problem
        listed = [(part, each.axes) for each in task.measures.values() for part in each.quantities]
        gauge, data = problem.gauge(listed)
        per_time = sum(prod(table.shape) for table in gauge.tables)
        check_stored(per_time * len(task.times), self.trajectories, task.keep)
        if not self.double and (problem.edges is not None or any(e.has(t) for e, _ in listed)):
            check_output_times(task.times if problem.edges is None else problem.edges)
        stepper, setting = self.steps or problem.steps(task.dt)
        rows = tuple((name, len(each.quantities)) for name, each in task.measures.items())
        parts: Any = stepper, problem.sampler, FieldReadout(stepper.system, gauge, rows)
        batch = problem.width(self.trajectories, per_time)
        if task.final:
            check_final(problem, self.trajectories)
        kept: Any = task.keep, None, task.final, task.averaged
        return Program(*parts, batch, *kept), self.inputs_for(setting, data)  # type: ignore[call-arg]

    def identity(self) -> Ingredients:
        task = self.task
        shown = [
            (n, m.kind, [*map(in_user_symbols, m.quantities)]) for n, m in task.measures.items()
        ]
        return self.problem.identity() | {
            "times": (task.times,),
            "observables": (shown,),
            "dt": (task.dt,),
            "the method": ("Runge-Kutta", task.precision, task.clip),
            "what is kept": (task.keep, task.estimate_bias, *["final"] * task.final),
        }

    def halved(self) -> FieldSimulationJob:
        steps = self.program.stepper, self.inputs.setting._replace(clock=self.clock.halved())
        return FieldSimulationJob(self.task, self.problem, self.trajectories, self.seed, steps)

    def result(self, tally: MomentTally) -> Result:
        kinds = {name: each.kind for name, each in self.task.measures.items()}
        samples = {
            name: sample_values(kinds[name], np.concatenate(parts, -1))
            for name, parts in tally.samples.items()
            if name in kinds
        }
        core = ResultCore(model=describe(self.task.sde), axes=axis_names(self.task.measures))
        found = estimates(kinds, tally.moments, core=core)
        found |= self.provenance(tally) | {"samples": samples, "final": self.final_state(tally)}
        return Result(times=self.task.times, **found)

    def finished(self, result: Result) -> Result:
        return with_doubts(result)
