"""Which integrator takes an SDE: that for operators and finitely many real fields, or that for
lattice and complex fields."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.fieldtheory.amplitudes import NotModes, in_modes, modes_of_fields
from keldyshtwa.fieldtheory.bridges import as_expression, langevin_of
from keldyshtwa.fieldtheory.doubling import DoubledSDE
from keldyshtwa.fieldtheory.fieldsde import FieldSDE
from keldyshtwa.functionals.declared import names_in
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.numerics.inputs.covariances import rewritten
from keldyshtwa.numerics.inputs.initial import Part, State, StateCore
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.statistics import Statistic, arguments_of, with_arguments
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.tasks.realtime.resuming import has_operators
from keldyshtwa.operators.operator import Operator
from keldyshtwa.pathintegral.matrixroute import MatrixRoute
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.sites.kind import identify, kind_of
from keldyshtwa.sites.levels import has_levels, in_matrix_form, with_matrices
from keldyshtwa.sites.matched import is_spin
from keldyshtwa.stochastic.matchedsde import MatchedSDE
from keldyshtwa.stochastic.matrixsde import MatrixSDE
from keldyshtwa.stochastic.planes import on_planes
from keldyshtwa.stochastic.record import record_of
from keldyshtwa.stochastic.sde import SDE, sde_of


def _flat(values: Any) -> list[Any]:
    given = values.values() if isinstance(values, Mapping) else ()
    listed = (each if isinstance(each, tuple | list) else [each] for each in given)
    return [part for each in listed for x in each for part in arguments_of(x) or [x]]


def _families(state: State, values: Iterable[Any]) -> set[str]:
    """Those that a state and some observables name."""
    found = {part.family for part in state.core.parts if part.family}
    for value in (each for each in values if as_expression(each) is None):
        parts = value.core.components if isinstance(value, Statistic) else ()
        parts = (value.core.polynomial,) if isinstance(value, Operator) else parts
        found |= {family for part in parts for family, _ in part.sites}
    return found


def _check_fields(measured: Any, sde: SDE) -> None:
    """Matched spins have left their sphere, and those in matrix form have fields of their own."""
    for expr in (x for x in map(as_expression, _flat(measured)) if x is not None):
        for family, slot, *_ in filter(None, map(identify, expr.atoms(sp.Symbol, sp.Indexed))):
            angle = is_spin(family) and not isinstance(slot, str)
            if in_matrix_form(family) != family if sde.core.matrices else angle:
                raise ValueError(
                    f"observables: {expr} is in the fields of a sphere, which these spins leave. "
                    "Use operators, or the fields of this SDE."
                )


def _with_matrices(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_with_matrices, value))
    if isinstance(value, Operator):
        return Operator(with_matrices(value.core.polynomial))
    if arguments_of(value):
        return with_arguments(value, _with_matrices)
    return rewritten(value, with_matrices) if isinstance(value, Statistic) else value


def _with_idle_levels(sde: SDE, measured: Any) -> SDE:
    """Sites with levels that are measured, and that the model leaves alone."""
    idle = sorted(filter(has_levels, _families(State(StateCore((), "")), _flat(measured))))
    if isinstance(sde, MatrixSDE) or not idle:
        return sde
    record = record_of(sde)
    if not (record.origin and sde.core.space.flat and record.representation == WIGNER):
        raise ValueError(
            f"observables: {kind_of(idle[0]).name} has levels and is no part of the model. Leave "
            "it out, or derive the model in matrix form with clusters=1."
        )
    return MatrixRoute(None)(record.origin[0], record.clip)


def for_state(sde: SDE, state: Any, measured: Any) -> tuple[SDE, Any]:
    """With a quantum state, a user's complex fields are modes. Gives the SDE of those, and the
    observables or correlations, with expressions in the fields read as symbols."""
    sde = _with_idle_levels(sde, measured)
    if isinstance(sde, MatchedSDE | MatrixSDE):
        _check_fields(measured, sde)
    if isinstance(sde, MatrixSDE) and isinstance(measured, Mapping):
        return sde, {name: _with_matrices(value) for name, value in measured.items()}
    if isinstance(state, FinalState) and has_operators(state):
        families = state.core.points[0].system["sites"]
        state = State(StateCore(tuple(Part(each, None, np.empty(0)) for each in families), ""))
    if not isinstance(state, State) or isinstance(sde, DoubledSDE):
        return sde, measured
    if not isinstance(sde, FieldSDE):
        core = on_planes(sde.core)
        return sde if core is sde.core else sde_of(core), measured
    known, equations = _families(state, _flat(measured)), sde.equations
    try:
        modes, found = modes_of_fields(equations, known), sde_of(sde.on_modes(known))
    except NotModes as error:
        raise ValueError(f"state: {error}") from None

    own = {x.stem for x in (*equations.fields, *dict(equations.responses))}

    def read(name: str, value: Any) -> Any:
        if arguments_of(value):
            return with_arguments(value, lambda each: read(name, each))
        typed = map(as_expression, value if isinstance(value, tuple | list) else ())
        if any(each is not None and names_in(each) & own for each in typed):
            raise ValueError(
                f"correlations: with a quantum state, {name} must be written in operators. For "
                "fields and responses, give initial values as a dict."
            )
        if (expr := as_expression(value)) is None:
            return value
        return Observable.of_fields(
            in_modes(equations.read(expr, f"observables: {name}"), modes), expr
        )

    if isinstance(measured, Mapping):
        measured = {name: read(name, value) for name, value in measured.items()}
    return found, measured


def own_equations(sde: SDE, correlations: Any = None) -> Langevin | None:
    """Those for the integrator of fields, if it is needed. A response needs it too."""
    if isinstance(sde, FieldSDE | DoubledSDE):
        return sde.equations
    if sde.core.space.has_operators or correlations is None:
        return None
    responses = {*sde.core.space.symbols("response"), *(q for q, _ in sde.core.responses)}
    typed = (expr for each in _flat(correlations) if (expr := as_expression(each)) is not None)
    return langevin_of(sde.core) if any(expr.free_symbols & responses for expr in typed) else None


def check_own_steps(solver: Any) -> None:
    if solver is not None:
        raise ValueError(
            "solver: lattice and complex fields, positive-P and responses take the package's own "
            "steps. Leave it out, or write real fields out with .expand(N=...)."
        )
