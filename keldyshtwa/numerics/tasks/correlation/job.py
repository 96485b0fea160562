"""The task of `correlate`: the quantum regression theorem on an ensemble of trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.correlators import (
    Correlator,
    Schedule,
    axes_of,
    mean_fields,
)
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.request import (
    Observable,
)
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.correlation import MAX_GROUPED, Correlation
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.lazy import describe
from keldyshtwa.numerics.results.result import (
    ResultCore,
    axis_names,
    estimates,
)
from keldyshtwa.numerics.results.shortfall import shortfall
from keldyshtwa.numerics.tasks.realtime.chunking import chunk_width
from keldyshtwa.numerics.tasks.realtime.delays import delayed
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob, MomentTally
from keldyshtwa.numerics.tasks.realtime.matrixproblem import MatrixProblem, problem_of
from keldyshtwa.numerics.tasks.realtime.problem import (
    Problem,
    read_values,
)
from keldyshtwa.numerics.tasks.realtime.program import Inputs
from keldyshtwa.numerics.tasks.realtime.watch import Watch
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.representations import ordered_symbol
from keldyshtwa.phasespace.rules import beyond_semiclassics
from keldyshtwa.sites.kind import semiclassical
from keldyshtwa.stochastic.sde import SDE

from .branching import Branching
from .copies import CorrelationProgram, CorrelatorPart
from .displacing import MatrixBranching
from .insertion import MAX_TERMS, both_sides, insertion

if TYPE_CHECKING:
    from diffrax import AbstractSolver

MAX_VALUES = 20_000_000
_CHUNK_VALUES = 2**22


def _bind(problem: Problem, observable: Observable) -> tuple[Readout, list[FactorData]]:
    return problem.readout({"value": observable})


def _part(
    problem: Problem, name: str, each: Correlator, estimator: str
) -> tuple[CorrelatorPart, Any]:
    size, representation = problem.values.size, problem.sde.core.record.representation

    def bound(
        polynomial: Polynomial, operator: bool
    ) -> tuple[Readout, tuple[int, ...], list[FactorData]]:
        parts = polynomial, polynomial * -sp.I
        readout, data = _bind(problem, Observable("complex", parts, operator))
        own = axes_of(polynomial)
        return readout, tuple(size(axis) if axis in own else 1 for axis in each.axes), data

    pair = both_sides(name, each.left, each.right, problem.sites.counts)
    # Its limits come first, since P may be long. Only sites in matrix form need P for them.
    polynomial = insertion(pair, representation) if problem.sde.core.matrices else Polynomial()
    branching = Branching.of(name, pair, polynomial, problem.values, estimator)
    if isinstance(problem, MatrixProblem):
        branching = MatrixBranching(branching.pools, branching.patterns, False, problem.layout)
    if len(polynomial := insertion(pair, representation)) > MAX_TERMS:
        raise ValueError(
            f"correlations: the operators of {name} at the time t expand to {len(polynomial):,} "
            f"terms; the limit is {MAX_TERMS:,}. Use shorter products."
        )
    variables = {(v.family, v.name) for term in polynomial.terms for v, _ in term.monomial}
    inserted, measured = (
        bound(polynomial, False),
        bound(ordered_symbol(each.measured, representation), True),
    )
    entries = prod(map(size, each.axes))
    held = max(
        entries * len(problem.times),
        len(branching.nodes) * (entries + sum(problem.sites.counts.values())),
    )
    if held > MAX_VALUES:
        raise ValueError(
            f"correlations: {name} would hold {held:.3g} numbers at once; the limit is "
            f"{MAX_VALUES:,}. Ask for fewer taus or free indices, or for shorter products."
        )
    part = CorrelatorPart(
        name,
        each.kind,
        branching,
        tuple(sorted(variables)),
        *inserted[:2],
        *measured[:2],
        grouped=entries * (len(problem.times) - 2) <= MAX_GROUPED,
    )
    return part, (inserted[2], measured[2])


@dataclass(frozen=True, eq=False)
class TwoTimes:
    """One call of `correlate`, with its arguments read."""

    sde: SDE
    state: InitialState | FinalState
    schedule: Schedule
    correlators: dict[str, Correlator]
    dt: float | None
    sampling: str
    solver: AbstractSolver | None
    clip: bool
    estimator: str

    @property
    def polynomials(self) -> list[Polynomial]:
        return [part for each in self.correlators.values() for part in each.polynomials]

    def _problem(self, params: Params | None) -> Problem:
        sde, times, linear = self.sde, self.schedule.times, self.sde.core.space.has_operators
        values = read_values(sde, self.polynomials, params, self.state)
        options: dict[str, Any] = {
            "sampling": self.sampling,
            "solver": self.solver,
            "clip": self.clip,
        }
        options |= {"linear": linear, "whole_matrices": True}
        return problem_of(sde, self.state, times, self.polynomials, values, **options)

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[MomentTally, Correlation]]:
        return [TwoTimesJob(self, self._problem(point), trajectories, seed) for point in points]


class TwoTimesJob(EnsembleJob[Problem, Correlation]):
    def __init__(self, task: TwoTimes, problem: Problem, trajectories: int, seed: Seed) -> None:
        super().__init__(problem, trajectories, seed)
        self.task = task
        if self.traced:
            raise ValueError(
                "params, state, seed: correlate does not run under a JAX transformation. Pass "
                "plain numbers, and use sweep for several."
            )

    def bind(self) -> tuple[CorrelationProgram, Inputs]:
        task, problem = self.task, self.problem
        bound = (_part(problem, name, x, task.estimator) for name, x in task.correlators.items())
        parts, data = zip(*bound, strict=True)
        watched = _bind(problem, mean_fields(problem.sites.used, problem.sde.core.space))
        program = CorrelationProgram(
            problem.stepper(), problem.sampler, parts, watched[0], task.schedule.start, 1
        )
        entries = max(prod(map(max, part.inserted_shape, part.measured_shape)) for part in parts)
        nodes = max(program.width, *(len(part.branching.nodes) for part in parts))
        room = max(_CHUNK_VALUES // (nodes * (entries + problem.numbers_held)), 1)
        batch = min(chunk_width(problem, self.trajectories, program.width), 2 ** int(np.log2(room)))
        clock = problem.clock(task.dt)
        watch, readings = Watch.bind(problem.sde, problem.sites, problem.values, clock)
        inputs = problem.inputs(clock, (data, watched[1]), self.seed)._replace(watch=readings)
        return replace(program, batch=batch, watch=watch), inputs

    def identity(self) -> Ingredients:
        task = self.task
        return self.problem.identity(task.state) | {
            "t": (task.schedule.wait,),
            "taus": (task.schedule.taus,),
            "correlations": ([*task.correlators], task.polynomials),
            "dt": (task.dt,),
            "the method": (self.problem.method, task.sampling, task.clip, task.estimator),
        }

    def result(self, tally: MomentTally) -> Correlation:
        task = self.task
        moments = delayed(tally.moments, len(task.schedule.taus))
        kinds = {name: each.kind for name, each in task.correlators.items()}
        provenance = self.provenance(tally)
        if any(semiclassical(x.left) or semiclassical(x.right) for x in task.correlators.values()):
            provenance["dropped"] += (beyond_semiclassics("the operators at the earlier time"),)
        core = ResultCore(model=describe(task.sde), axes=axis_names(task.correlators))
        return Correlation(
            times=task.schedule.taus,
            t=task.schedule.wait,
            estimator=task.estimator,
            **estimates(kinds, moments, core=core),
            **provenance,
            cautions=shortfall(moments),
        )
