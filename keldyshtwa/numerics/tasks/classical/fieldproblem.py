"""Langevin equations with their start, times and parameter values, checked and ready to run."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.fieldtheory.doubling import is_doubled
from keldyshtwa.functionals.coarser import check_ring
from keldyshtwa.functionals.jets import Jet, jets_in
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import Over, in_user_symbols
from keldyshtwa.numerics.driver.devices import all_lanes, on_cpu
from keldyshtwa.numerics.fields.fieldstep import RUNAWAY, FieldStep, Tables
from keldyshtwa.numerics.fields.fieldsystem import Fields, FieldSystem, Gauge
from keldyshtwa.numerics.fields.pilot import Pilot
from keldyshtwa.numerics.fields.planner import ArrayPlanner, name_of_array
from keldyshtwa.numerics.fields.trials import TURNING
from keldyshtwa.numerics.inputs.parameters import check_conditions, read_params
from keldyshtwa.numerics.inputs.pulses import resolving_edges, signals_in
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.numerics.results.final import LATTICE, FinalState
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.stepping.sampling import Points
from keldyshtwa.numerics.stepping.stepper import Setting
from keldyshtwa.numerics.tasks.realtime.diagnosis import DivergenceError
from keldyshtwa.numerics.tasks.realtime.program import Outcome
from keldyshtwa.numerics.tasks.realtime.resuming import ancestry, inherited
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.positivity import NegativeDiffusionError
from keldyshtwa.stochastic.sde import SDE

from .quantumstart import doubled_starts
from .starting import (
    FieldSampler,
    Starts,
    field_shapes,
    not_traceable,
    read_start,
    resumed_start,
    starts_of,
)

_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**14, 2**22
_UNREAL = 1e-9
# Rare positive-P trajectories bias a mean also if none was drawn. So many fields are watched.
_WATCHED = 20_000


def _signals(expr: sp.Basic) -> set[sp.Expr]:
    if isinstance(expr, Over):
        return _signals(expr.args[0])
    return set().union(*map(_signals, expr.args)) if expr.has(Over, Jet) else signals_in(expr)


@dataclass(frozen=True, eq=False)
class FieldProblem:
    """`sde` is what the result describes, and `equations` what is integrated."""

    sde: SDE
    equations: Langevin
    values: Values
    times: np.ndarray
    sampler: FieldSampler
    starts: Starts | Points
    clip: bool
    ancestry: Mapping[str, str] | None = None
    traced = False

    @staticmethod
    def of(
        sde: SDE,
        equations: Langevin,
        state: Any,
        times: np.ndarray,
        measured: Iterable[sp.Expr],
        params: Params | None,
        clip: bool,
    ) -> FieldProblem:
        if equations.coordinates:
            raise ValueError(
                "system: continuum fields need a grid to be simulated. Pass "
                f"sde.discretize({{{equations.coordinates[0]}: (start, end, points)}})."
            )
        resumed = isinstance(state, FinalState)
        given = {} if is_doubled(equations) or resumed else read_start(state, equations)
        formulas = [value for value in given.values() if isinstance(value, sp.Expr)]
        used = *equations.expressions, *(x.jet for x in equations.fields), *measured, *formulas
        if undefined := sp.Tuple(*used).atoms(AppliedUndef):
            raise ValueError(
                f"system: {min(each.name for each in undefined)} is an undefined function, so it "
                "has no value. Write it out."
            )
        needed = set().union(*map(parameters_in, (*used, *equations.defects)))
        spare = set().union(*map(parameters_in, (*equations.record.conditions, equations.rest)))
        values = read_params(params, needed, spare, inherited(state))
        if values.xp is not np:
            raise not_traceable()
        check_conditions(values, equations.record.conditions, times)
        for site in (site for each in equations.fields for site in each.sites):
            check_ring(equations.least, values.size(site))
        starts: Starts | Points
        if resumed:
            starts, sampler = resumed_start(state, equations, values), FieldSampler(())
        elif is_doubled(equations):
            starts, sampler = doubled_starts(state, equations, values)
        else:
            starts = starts_of(given, values)
            sampler = FieldSampler(tuple((name, name) for name in starts))
        options = clip or equations.record.clip, ancestry(state) if resumed else None
        problem = FieldProblem(sde, equations, values, times, sampler, starts, *options)
        problem.check_real()
        return problem

    def gauge(self, exprs: Sequence[tuple[sp.Expr, tuple[Index, ...]]]) -> tuple[Gauge, list[Any]]:
        """For expressions, each with the indices that are its axes."""
        planner = ArrayPlanner(self.values)
        tables = tuple(planner.table(*each) for each in exprs)
        return Gauge(tables, tuple(planner.halos.items())), planner.data

    def check_real(self) -> None:
        """Arrays can make the action of a complex field, or the drift of a real one, complex."""
        draw = np.random.default_rng(0)
        for response, *terms in self.equations.defects:
            arrays = {}
            for each in sorted({jet.letter.plain for jet in jets_in(sp.Tuple(*terms))}, key=str):
                real, imaginary = draw.normal(size=(2, *map(self.values.size, each.sites), 8))
                arrays[name_of_array(each)] = real if each.is_real else real + 1j * imaginary
            gauge, data = self.gauge([(each, response.letter.sites) for each in terms])
            times = self.times[0] + np.ptp(self.times) * draw.uniform(size=8)
            first, second = gauge(data, np, times, arrays)
            if np.nanmax(np.abs(first + second), initial=0) > _UNREAL * np.nanmax(
                np.abs(first), initial=0
            ):
                raise ValueError(
                    "params: with these values the action is complex, so it is that of no real "
                    "process. A coupling in conj(psi[i])*J[i, j]*psi[j] must be Hermitian, and an "
                    "array beside real fields real."
                )

    @cached_property
    def bound(self) -> tuple[FieldSystem, list[Any], Tables]:
        planner = ArrayPlanner(self.values)
        system, spectra = FieldSystem.bind(self.equations, planner, self.clip)
        return system, planner.data, Tables(spectra)

    @cached_property
    def edges(self) -> np.ndarray | None:
        """Times that resolve the coefficients, if any of them depends on time."""
        signals = set().union(*map(_signals, self.equations.expressions))
        return resolving_edges(signals, self.values, self.times) if signals else None

    def with_edges_of(self, other: FieldProblem, changed: Collection[str]) -> FieldProblem:
        """Saves looking for the pulses again, if none of them holds a `changed` parameter."""
        signals = (each for expr in self.equations.expressions for each in _signals(expr))
        if not any(self.values.name(x) in changed for each in signals for x in parameters_in(each)):
            vars(self)["edges"] = other.edges
        return self

    @property
    def numbers_held(self) -> int:
        return self.bound[0].sites

    def system_of(self, state: Any) -> dict[str, Any]:
        """What its final state has to know of it."""
        return {"form": LATTICE, "shapes": field_shapes(self.equations, self.values), "lengths": {}}

    slowest_decay = np.inf  # It is not known without following the fields.

    def fastest_rate(self, span: float) -> float:
        """Of a steady motion at its start, or zero if nothing happens in so long."""
        system, data, tables = self.bound
        stepper, times = FieldStep(system, False, is_doubled(self.equations)), np.array([0, span])
        return Pilot(stepper, data, tables, self._initial, times, None, False).first_rate

    def _initial(self, batch: int) -> Fields:
        if isinstance(self.starts, Points):
            return self.starts.some(batch)
        found = {}
        for name, stream in self.sampler.streams:
            mean, *weights = self.starts[name][..., None]
            draw = np.random.default_rng(list(stream.encode()))
            parts = (weight * draw.normal(size=(len(mean), batch)) for weight in weights)
            found[name] = sum(parts, mean * np.ones(batch))
        return found

    def steps(self, dt: float | None, turning: float = TURNING) -> tuple[FieldStep, Setting]:
        system, data, tables = self.bound
        stepper = FieldStep(system, False, is_doubled(self.equations))
        solved = system.uniform and all(x.affine for x in system.fields)
        pilot = Pilot(stepper, data, tables, self._initial, self.times, self.edges, solved, turning)
        return pilot.steps(dt)

    @property
    def watched(self) -> int:
        """The least number of trajectories that are watched for running away."""
        return max(_WATCHED // self.bound[0].sites, 64) if is_doubled(self.equations) else 0

    def width(self, trajectories: int, measured: int = 0) -> int:
        """The trajectories in a chunk. Few values occur, so that runs share their compiled code."""
        sites = self.bound[0].sites + measured // 4
        target = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
        least = 16 if sites <= 4096 else 1
        share = -(-max(trajectories, self.watched) // all_lanes())
        return 2 ** int(np.ceil(np.log2(min(max(target // sites, least), share))))

    def identity(self) -> Ingredients:
        equations = self.equations
        model = [in_user_symbols(each) for each in equations.expressions]
        fields = [each.jet.shown for each in equations.fields]
        start = self.ancestry or jax.tree.leaves(self.starts)
        return {"the model": (fields, model), "the state": (start,)}

    def check(self, outcome: Outcome, done: int) -> None:
        """Raises if a chunk has steps that must not be averaged."""
        if not outcome.clipped or (self.clip and not is_doubled(self.equations)):
            return
        assert outcome.witness is not None
        when = float(outcome.witness[0])
        if is_doubled(self.equations):
            raise DivergenceError(
                f"Among the first {done} positive-P trajectories some ran away, one of them at t = "
                f"{when:.3g}: its |α|² passed {RUNAWAY:g} times the usual. Averages are then "
                "biased whether it is kept or left out, so none is given. End the run well before "
                "that time, or use the Wigner representation."
            )
        raise NegativeDiffusionError(
            f"The noise kernel is not positive at a point that a trajectory reached at t = "
            f"{when:.4g}. Check its signs, or pass clip=True to set negative eigenvalues to zero; "
            "the result then says how often that happened."
        )
