"""The task of `correlate` for classical fields: correlations, and responses to a force."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.functionals.jets import dual
from keldyshtwa.functionals.langevin import Langevin, noise_letter, substituted
from keldyshtwa.functionals.sitesums import in_user_symbols, is_nil, sum_over
from keldyshtwa.functionals.variation import slope_by
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.fields.trials import TURNING
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.correlators import Schedule
from keldyshtwa.numerics.results.correlation import (
    MAX_GROUPED,
    Correlation,
)
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.lazy import describe
from keldyshtwa.numerics.results.result import ResultCore, estimates
from keldyshtwa.numerics.tasks.realtime.delays import delayed
from keldyshtwa.numerics.tasks.realtime.ensemble import MomentTally, check_stored
from keldyshtwa.numerics.tasks.realtime.program import Inputs
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.sde import SDE

from .fieldproblem import FieldProblem
from .job import FieldJob, axes_in
from .tangents import SIGNS, ResponsePart, ResponseProgram, carriers_name, few_carriers
from .twopoints import TwoPoint


@dataclass(frozen=True, eq=False)
class FieldTwoTimes:
    """One call of `correlate`, with its arguments read."""

    sde: SDE
    equations: Langevin
    state: Any
    schedule: Schedule
    pairs: dict[str, TwoPoint]
    dt: float | None
    clip: bool

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[MomentTally, Correlation]]:
        used = [part for each in self.pairs.values() for part in each[:2]]
        run = self.sde, self.equations, self.state, self.schedule.times, used
        return [
            ResponseJob(self, FieldProblem.of(*run, p, self.clip), trajectories, seed)
            for p in points
        ]


class ResponseJob(FieldJob[Correlation]):
    def __init__(
        self, task: FieldTwoTimes, problem: FieldProblem, trajectories: int, seed: Seed
    ) -> None:
        super().__init__(problem, trajectories, seed)
        self.task = task

    def _tangents(self, earlier: sp.Expr) -> dict[complex, list[tuple[sp.Expr, tuple[Index, ...]]]]:
        """The real directions of whose derivatives, times 1 and i, the responses are made."""
        equations, own = self.task.equations, axes_in(earlier)
        signed = sum_over(noise_letter(SIGNS, True, own).jet * earlier, *own)
        found: dict[complex, list[tuple[sp.Expr, tuple[Index, ...]]]] = {1: [], 1j: []}
        for x in equations.fields:
            along, mirrored = (slope_by(signed, dual(each), x.place) for each in (x, x.bar))
            found[1].append(((along + conjugate(mirrored)) / 2, x.sites))
            found[1j].append(((along - conjugate(mirrored)) / (2 * sp.I), x.sites))
        return {unit: each for unit, each in found.items() if not all(is_nil(e) for e, _ in each)}

    def _part(self, name: str, pair: TwoPoint) -> tuple[ResponsePart, Any]:
        problem, axes, own = self.problem, axes_in(*pair[:2]), axes_in(pair.earlier)
        entries = prod(map(problem.values.size, axes))
        check_stored(2 * entries * len(problem.times), 0, False)
        plain = substituted(
            pair.earlier, dict.fromkeys(map(dual, problem.equations.variables), sp.S.Zero)
        )
        tangents = self._tangents(pair.earlier)
        earlier, data = problem.gauge([(plain, axes), *sum(tangents.values(), [])])
        measured, more = problem.gauge([(pair.measured, axes)])
        signs = tuple(map(problem.values.size, own)), tuple(map(axes.index, own))
        grouped = entries * (len(problem.times) - 2) <= MAX_GROUPED
        part = ResponsePart(name, pair.kind, earlier, tuple(tangents), *signs, measured, grouped)
        return part, (data, more)

    def bind(self) -> tuple[ResponseProgram, Inputs]:
        task, problem = self.task, self.problem
        parts, data = zip(*(self._part(*each) for each in task.pairs.items()), strict=True)
        # A tangent moves at the rates of the drift even where the trajectory is at rest.
        stepper, setting = problem.steps(task.dt, TURNING / (1 + 2 * any(p.units for p in parts)))
        entries = sum(prod(part.measured.tables[0].shape) for part in parts)
        batch = problem.width(self.trajectories, 8 * entries)
        program = ResponseProgram(stepper, problem.sampler, parts, task.schedule.start, batch)
        return program, self.inputs_for(setting, data)

    def identity(self) -> Ingredients:
        task = self.task
        shown = [(name, *map(in_user_symbols, each[:2])) for name, each in task.pairs.items()]
        return self.problem.identity() | {
            "t": (task.schedule.wait,),
            "taus": (task.schedule.taus,),
            "correlations": (shown,),
            "dt": (task.dt,),
            "the method": ("Runge-Kutta", task.clip),
        }

    def result(self, tally: MomentTally) -> Correlation:
        task = self.task
        kinds = {name: each.kind for name, each in task.pairs.items()}
        moments = delayed(tally.moments, len(task.schedule.taus))
        taus, sizes = task.schedule.taus, {name: moments.get(carriers_name(name)) for name in kinds}
        cautions = (
            c for name, each in sizes.items() if each for c in few_carriers(name, each, taus)
        )
        axes = {
            name: tuple(x.name for x in axes_in(*pair[:2])) for name, pair in task.pairs.items()
        }
        return Correlation(
            cautions=tuple(cautions),
            times=taus,
            t=task.schedule.wait,
            estimator="tangents",
            **estimates(kinds, moments, core=ResultCore(model=describe(task.sde), axes=axes)),
            **self.provenance(tally),
        )
