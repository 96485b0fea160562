"""`correlate` for classical fields: correlations, and responses to a force.

A response x̃ at the time t stands for i∂/∂x there. The derivative is carried along each trajectory
as a tangent vector, which feels the same noise. If the response has a free index, one tangent with
a random sign at each site serves for all: multiplied by the sign of a site, it is that site's
response in the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.fieldtheory.bridges import as_function
from keldyshtwa.fieldtheory.doubling import doubled_factors, is_doubled
from keldyshtwa.functionals.jets import dual, holds, with_jets
from keldyshtwa.functionals.langevin import Langevin, noise_letter, substituted
from keldyshtwa.functionals.sitesums import in_user_symbols, is_nil, sum_over
from keldyshtwa.functionals.variation import NoPolynomial, monomials_in, slope_by
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.fields.fieldstep import FieldStep
from keldyshtwa.numerics.fields.fieldsystem import Fields, Gauge
from keldyshtwa.numerics.fields.trials import TURNING
from keldyshtwa.numerics.geometry.randomness import Randomness, Seed
from keldyshtwa.numerics.inputs.correlators import Schedule, three_factors
from keldyshtwa.numerics.results.correlation import (
    MAX_GROUPED,
    MEAN_FIELDS,
    Correlation,
    grouped_name,
)
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.lazy import describe
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import ResultCore, estimates
from keldyshtwa.numerics.stepping.clock import at_outputs
from keldyshtwa.numerics.tasks.realtime.delays import by_group, delayed, with_wait
from keldyshtwa.numerics.tasks.realtime.ensemble import MomentTally, check_stored
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, conclude
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.sde import SDE

from .fieldproblem import FieldProblem
from .job import FieldJob, axes_in, widened
from .starting import FieldSampler

_JUMPS = sp.sign, sp.Heaviside, sp.Piecewise, sp.floor, sp.ceiling, sp.Mod, sp.frac, sp.arg
_SIGNS = "sign of a site"


class TwoPoint(NamedTuple):
    """⟨measured(t + τ) earlier(t)⟩. Only `earlier` may hold a response."""

    measured: sp.Expr
    earlier: sp.Expr
    kind: str


def _has_jump(expr: sp.Basic, equations: Langevin) -> bool:
    nodes = (each for each in expr.atoms(*_JUMPS) if holds(each, equations.variables))
    conditions = (
        [c for _, c in each.args] if isinstance(each, sp.Piecewise) else [each] for each in nodes
    )
    return any(holds(sp.Tuple(*each), equations.variables) for each in conditions)


def _two_point(name: str, factors: Sequence[Any], equations: Langevin) -> TwoPoint:
    if is_doubled(equations):
        return TwoPoint(*doubled_factors(name, factors, equations))
    right, measured, left = (as_function(x, equations, f"correlations: {name}") for x in factors)
    duals, earlier = [*map(dual, equations.variables)], right * left
    try:
        degree = max((len(jets) for *_, jets in monomials_in(earlier, duals)), default=0)
    except NoPolynomial:
        degree = 2
    if holds(measured, duals) or degree > 1:
        raise ValueError(
            f"correlations: {name} may hold one response, at the earlier time, as in (x, x_q). At "
            "the later time it gives zero, by causality."
        )
    if degree and _has_jump(sp.Tuple(measured, *equations.expressions), equations):
        raise ValueError(
            f"correlations: the response {name} is found by differentiating trajectories, which "
            "misses a jump in the drift or the observable. Smooth it with sp.tanh, or add a small "
            "force and compare two runs."
        )
    # A response is i times a real derivative.
    mirrored = with_jets(conjugate(measured * earlier), lambda j: -j if j.letter in duals else j)
    return TwoPoint(
        measured, earlier, "real" if is_nil(measured * earlier, -mirrored) else "complex"
    )


def read_two_points(correlations: Any, equations: Langevin) -> dict[str, TwoPoint]:
    return {
        name: _two_point(name, each, equations)
        for name, each in three_factors(correlations).items()
    }


class ResponsePart(NamedTuple):
    """`earlier` gives the factor without responses, and then each tangent, field by field. Those
    count with their `units`. `measured` has one table. Both have all axes of the correlation."""

    name: str
    kind: str
    earlier: Gauge
    units: tuple[complex, ...]
    signs: tuple[int, ...]
    positions: tuple[int, ...]
    measured: Gauge
    grouped: bool


@dataclass(frozen=True)
class ResponseProgram:
    """The earlier factors are taken at the output time numbered `start`."""

    stepper: FieldStep
    sampler: FieldSampler
    parts: tuple[ResponsePart, ...]
    start: int
    batch: int

    def _begin(
        self, part: ResponsePart, data: Any, time: Array, state: Fields, random: Randomness
    ) -> tuple[Array, Array, list[Fields]]:
        system = self.stepper.system
        signs = random.sign(_SIGNS, 0, prod(part.signs)).reshape(*part.signs, -1)
        factor, *rest = part.earlier(data, jnp, time, system.shaped(state) | {_SIGNS: signs})
        values = iter(rest)

        def pushed(like: Array) -> Array:
            value = widened(next(values), self.batch).reshape(like.shape)
            return (value if jnp.iscomplexobj(like) else value.real).astype(like.dtype)

        tangents = [{x.name: pushed(state[x.name]) for x in system.fields} for _ in part.units]
        missing = [k for k in range(factor.ndim - 1) if k not in part.positions]
        return factor, jnp.expand_dims(signs, missing), tangents

    def _rows(
        self,
        part: ResponsePart,
        data: Any,
        time: Array,
        state: Fields,
        begun: tuple[Array, Array],
        tangents: list[Fields],
    ) -> Array:
        """The real and imaginary parts of the correlation and of its two factors, and then 1."""

        def measure(state: Fields) -> Array:
            return part.measured(data, jnp, time, self.stepper.system.shaped(state))[0]

        (factor, signs), later = begun, measure(state)
        slopes = (
            unit * jax.jvp(measure, (state,), (each,))[1]
            for unit, each in zip(part.units, tangents, strict=True)
        )
        values = factor * later + 1j * signs * sum(slopes), later, factor
        rows = [each for value in values for each in (value.real, value.imag)]
        return jnp.stack(jnp.broadcast_arrays(*rows, jnp.ones(self.batch)))

    def __call__(self, inputs: Inputs, first: Array, end: Array) -> Outcome:
        numbers = first + jnp.arange(self.batch, dtype=np.uint32)
        random, valid = Randomness.of(inputs.seed, numbers), numbers < end
        setting, times = inputs.setting, inputs.setting.clock.times
        carry: Any = self.stepper.start(self.sampler(inputs.start, random))
        if self.start:
            carry = self.stepper.advance(setting, random, carry, jnp.int32(0))
        parts = list(zip(self.parts, inputs.readout, strict=True))
        begun = [
            self._begin(part, data[0], times[self.start], carry.state, random)
            for part, data in parts
        ]

        def advance(number: Array, pair: Any) -> Any:
            def moved(state: Fields) -> Any:
                new = self.stepper.advance(setting, random, pair[0]._replace(state=state), number)
                return new.state, new

            def along(tangent: Fields) -> Any:
                return jax.jvp(moved, (pair[0].state,), (tangent,), has_aux=True)[1:]

            results = [[along(each) for each in own] for own in pair[1]]
            new = next((own[0][1] for own in results if own), None) or moved(pair[0].state)[1]
            return new, [[tangent for tangent, _ in own] for own in results]

        def observe(number: Array, pair: Any) -> dict[str, Moments]:
            state = pair[0].state
            means = [
                each.mean(axis=0) for x in state.values() for each in (x.real, x.imag, abs(x) ** 2)
            ]
            found = {MEAN_FIELDS: Moments.of(jnp.stack(means)[None], valid, jnp)}
            for (part, data), own, tangents in zip(parts, begun, pair[1], strict=True):
                rows = self._rows(part, data[1], times[number], state, own[:2], tangents)
                found[part.name] = Moments.of(rows[: 1 + (part.kind == "complex")], valid, jnp)
                if part.grouped:
                    found[grouped_name(part.name)] = by_group(rows, valid, first)
            return found

        pair = carry, [tangents for *_, tangents in begun]
        (last, _), series = at_outputs(setting.clock, self.start, advance, observe, pair)
        return conclude((with_wait(series, self.start), {}), last, valid)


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
        signed = sum_over(noise_letter(_SIGNS, True, own).jet * earlier, *own)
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
        return ResponsePart(name, pair.kind, earlier, tuple(tangents), *signs, measured, grouped), (
            data,
            more,
        )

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
        return Correlation(
            times=task.schedule.taus,
            t=task.schedule.wait,
            estimator="tangents",
            **estimates(kinds, moments, core=ResultCore(model=describe(task.sde))),
            **self.provenance(tally),
        )
