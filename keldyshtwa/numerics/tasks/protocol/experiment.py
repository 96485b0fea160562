"""What `simulate`, `correlate` and `steady_state` do around their task."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.samples import is_traced
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.numerics.driver.drive import drive
from keldyshtwa.numerics.driver.options import MAX_TRAJECTORIES, Options
from keldyshtwa.numerics.driver.sweeps import points
from keldyshtwa.numerics.driver.task import Task
from keldyshtwa.numerics.inputs.disorder import Disorder, DisorderDraw
from keldyshtwa.numerics.inputs.kicks import Rewriting, expressions_of, needs_rewriting
from keldyshtwa.numerics.inputs.parameters import by_name
from keldyshtwa.numerics.inputs.request import read_count
from keldyshtwa.numerics.results.final import FinalState, with_origin
from keldyshtwa.numerics.results.lazy import Lazy, describe
from keldyshtwa.numerics.results.result import R, Result, with_core
from keldyshtwa.numerics.tasks.classical.routing import for_state, own_equations
from keldyshtwa.numerics.tasks.realtime.problem import as_sde
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.derivation import Subject
from keldyshtwa.stochastic.record import record_of
from keldyshtwa.stochastic.sde import SDE

from .disordered import Disordered

_TRAJECTORIES, _REALISATIONS = 10_000, 500


def read_state(state: Any) -> Any:
    """A result stands for its final state."""
    if isinstance(state, Result) and state.final is None:
        raise ValueError("state: this result has kept no final state. Run it with final=True.")
    return state.final if isinstance(state, Result) else state


def expressions_in_sde(sde: SDE) -> list[sp.Basic]:
    if origin := record_of(sde).origin:
        return [*expressions_of(origin[0])]
    equations = own_equations(sde)
    return [*equations.expressions] if equations else [*sde.core.generator.atoms]


def _integrable(system: Subject, rewriting: Rewriting) -> tuple[SDE, Lazy | None]:
    """The SDE that is run, and the text of the one that was given if that is another."""
    if isinstance(system, Model) and needs_rewriting(expressions_of(system)):
        return as_sde(rewriting.model(system)), Lazy(lambda: repr(system))
    if not needs_rewriting(expressions_in_sde(sde := as_sde(system))):
        return sde, None
    if origin := (record := record_of(sde)).origin:
        route: Any = origin[1]
        return route(rewriting.model(origin[0]), clip=record.clip), describe(sde)
    return sde.subs(rewriting), describe(sde)  # type: ignore[arg-type]


def _continuing(options: Options, start: FinalState, asked: bool) -> Options:
    """With the size and the sweep of the run before, and with new random numbers."""
    if asked and options.trajectories > start.trajectories:
        raise ValueError(
            f"trajectories: the state has {start.trajectories:,}, and {options.trajectories:,} "
            "are asked for. Leave the argument out, or give the first run more."
        )
    if is_traced(options.seed):
        raise ValueError("seed: cannot be traced by JAX in a run that continues another.")
    given = {*by_name(options.params), *options.axes}
    lengths = start.core.points[0].system["lengths"]
    lacking = {name: x for name, x in lengths.items() if name not in {*given, *start.sweep}}
    return replace(
        options,
        params={**(options.params or {}), **lacking},
        axes={name: x for name, x in start.sweep.items() if name not in given} | options.axes,
        trajectories=options.trajectories if asked else start.trajectories,
        max_trajectories=min(options.max_trajectories, start.trajectories),
        seed=int(digest(start.core.lineage, options.seed)[:16], 16),
    )


def _disorder(function: Any, realisations: Any, options: Options, start: Any) -> Disorder | None:
    labels = start.core.draws if isinstance(start, FinalState) else None
    if function is None and labels is None:
        if realisations is not None:
            raise ValueError("realisations: there is no disorder. Pass disorder=, or leave it out.")
        return None
    if not (function is None or callable(function)):
        raise TypeError(
            "disorder: expected a function of a NumPy generator, as lambda rng: {h: rng.normal()}; "
            f"got {type(function).__name__}."
        )
    if is_traced(options.seed):
        raise ValueError("seed: cannot be traced by JAX in a run with disorder.")
    total, most = options.trajectories, MAX_TRAJECTORIES
    if labels is not None:
        each, most = start.trajectories // len(labels), len(labels)
        count = max(-(-total // each), 2) if realisations is None else realisations
    else:
        most = total if isinstance(start, FinalState) else most
        count = min(total, _REALISATIONS) if realisations is None else realisations
        if realisations is None and isinstance(start, FinalState):
            count = total // -(-total // count)  # It leaves few of the trajectories behind.
    count = read_count(count, "realisations", 2, most)
    if labels is None:
        each = total // count if isinstance(start, FinalState) else -(-total // count)
    found = Disorder(function, count, each, int(options.seed), labels)
    if twice := sorted(found.shapes.keys() & {*by_name(options.params), *options.axes}):
        raise ValueError(
            f"disorder: {twice[0]} is drawn, and is also in params or sweep. Give it once. To "
            "sweep the strength of the disorder, write it as a factor: W*h[i]."
        )
    return found


@dataclass(frozen=True, eq=False)
class Experiment:
    """`measured` are the observables or correlations. `seed` is the caller's, from which that of
    the `options` is made in a run that continues another. `text` describes a model with kicks."""

    sde: SDE
    state: Any
    measured: Any
    options: Options
    disorder: Disorder | None
    seed: Any
    rewriting: Rewriting
    text: Lazy | None

    @staticmethod
    def read(
        system: Subject,
        state: Any,
        measured: Mapping[str, Any],
        times: np.ndarray,
        *,
        trajectories: int | None,
        disorder: DisorderDraw | None,
        realisations: int | None,
        **others: Any,
    ) -> Experiment:
        """With the other arguments of `Options.read`."""
        rewriting, asked = Rewriting({}, times=times), trajectories is not None
        sde, text = _integrable(system, rewriting)
        sde, measured = for_state(sde, state, measured)
        given = Options.read(trajectories=trajectories if asked else _TRAJECTORIES, **others)  # type: ignore[arg-type]
        options = replace(given, params=rewriting.with_params(given.params))
        if isinstance(state, FinalState):
            options = _continuing(options, state, asked)
        if drawn := _disorder(disorder, realisations, options, state):
            options = replace(options, trajectories=drawn.count * drawn.each)
        return Experiment(sde, state, measured, options, drawn, given.seed, rewriting, text)

    def check_kicks(self, continued: bool) -> None:
        drawn = self.disorder.fullest if self.disorder else {}
        given = points(self.options.params, self.options.axes)
        self.rewriting.check(({**(each or {}), **drawn} for each in given), continued)

    def with_disorder(self, task: Task[Any, R]) -> Task[Any, R]:
        return Disordered(task, self.disorder) if self.disorder else task  # type: ignore[return-value]

    def run(self, task: Task[Any, R]) -> R:
        """The result of a task that has been given its disorder."""
        result = drive(task, self.options)
        if self.text:
            result = with_core(result, model=self.text)
        if width := self.rewriting.width:
            result = replace(result, method=f"{result.method}, with kicks {width:.1e} long")
        if isinstance(self.state, FinalState):
            seeds = dict.fromkeys((*self.state.core.seeds, self.seed))
            result = replace(result, seeds=tuple(seeds))
        return result if result.final is None else replace(result, final=self._signed(result))

    def _signed(self, result: Result) -> FinalState:
        """The final state, with a record of where it comes from."""
        assert result.final is not None
        draws = None
        if disorder := self.disorder:
            count = result.final.trajectories // disorder.each
            draws = np.array([*map(disorder.label, range(count))], np.uint64)
        origin = {"seeds": result.seeds, "draws": draws, "identity": result.core.identity}
        return with_origin(result.final, lineage=digest(self.options.seed), **origin)
