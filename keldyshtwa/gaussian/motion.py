"""The part of an action that fixes its Gaussian fluctuations, field by field."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.symbols import Field, t
from keldyshtwa.numerics.inputs.parameters import check_conditions, name_of, read_params
from keldyshtwa.numerics.inputs.values import Values, label_of, parameters_in
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.action import Action
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.derivation import Derivation, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.space import FLAT, Space, companion, field_symbol
from keldyshtwa.stochastic.record import Record
from keldyshtwa.stochastic.sde import SDE

MAX_FIELDS = 128
Params = Mapping[Any, Any] | None


@dataclass(frozen=True)
class Motion:
    """S = ∫dt [q·M(ẋ − A) + (i/2) q·MDMᵀq], with M `kinetic`, A `drift` and D `diffusion`.

    `given` holds the parameter values that are put in already, and `names` all parameters.
    """

    space: Space
    kinetic: sp.ImmutableMatrix
    drift: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    record: Record
    given: Mapping[str, Any]
    names: frozenset[str]

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return self.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        return self.space.symbols("quantum")

    @property
    def velocities(self) -> dict[int, int]:
        """For each field that was added as the velocity of another: its position → the other's."""
        own, responses = self.space.own_fields, self.space.own_responses
        positions = {companion(field, "dot"): k for k, field in enumerate(own)}
        return {
            k: positions[field]
            for k, (field, response) in enumerate(zip(own, responses, strict=False))
            if field in positions and isinstance(response, Field)
        }

    def unknown(self, expressions: Iterable[sp.Expr]) -> set[sp.Expr]:
        """The parameters that the expressions still depend on."""
        return _parameters(expressions, self.fields)

    def numbers(self, expressions: Iterable[sp.Expr], params: Params) -> dict[sp.Expr, sp.Expr]:
        """A number for every leaf of the expressions that is no field."""
        entries, new = list(expressions), _by_name(params)
        for name in set(new) & set(self.given):
            if new[name] is not self.given[name] and not np.array_equal(
                new[name], self.given[name]
            ):
                raise ValueError(
                    f"params: {name} was fixed in the call of kt.fluctuations. Leave it out there "
                    "to vary it here."
                )
        values = _read({**self.given, **new}, self.unknown(entries), self.names, self.record)
        return _known(entries, self.fields, values)


def _by_name(params: Params) -> dict[str, Any]:
    if not isinstance(params or {}, Mapping):
        raise TypeError(f"params: expected a dict from symbols or names to values, got {params!r}.")
    named = {name_of(key): value for key, value in (params or {}).items()}
    if len(named) < len(params or {}):
        raise ValueError("params: a parameter is given twice, by symbol and by name.")
    return named


def _parameters(expressions: Iterable[Any], fields: Iterable[sp.Expr]) -> set[sp.Expr]:
    return set().union(*map(parameters_in, expressions)) - set(fields)


def _names(parameters: Iterable[sp.Expr]) -> frozenset[str]:
    return frozenset(label_of(leaf).name for leaf in parameters)


def _read(
    given: Mapping[str, Any], needed: set[sp.Expr], spare: Iterable[str], record: Record
) -> Values:
    """`needed` must have values. A rate is checked as soon as all its parameters have one."""
    rates = {x for x in _parameters(record.conditions, ()) if label_of(x).name in given}
    values = read_params(given, needed | rates, map(sp.Symbol, spare))
    check_conditions(values, record.conditions, None)
    return values


def number(value: Any) -> sp.Expr:
    """Whole numbers stay exact, so that formulas stay short."""
    value = complex(value)
    real, imaginary = (
        sp.Integer(int(x)) if x.is_integer() and abs(x) < 1e6 else sp.Float(x)
        for x in (value.real, value.imag)
    )
    return real + sp.I * imaginary


def _known(
    expressions: Iterable[sp.Expr], fields: Iterable[sp.Expr], values: Values
) -> dict[sp.Expr, sp.Expr]:
    found = set().union(*map(leaves, expressions)) - set(fields)
    ready = (leaf for leaf in found if _names(parameters_in(leaf)) <= set(values.given))
    return {leaf: number(values.at(leaf)) for leaf in ready}


def _stages(subject: Any) -> tuple[Action, SDE]:
    """The rotated action of any stage of a derivation, and the equations that it enforces."""
    if isinstance(subject, Model | StepWeight):
        subject = derive(subject)
    if isinstance(subject, Derivation):
        return subject.keldysh, subject.sde
    if isinstance(subject, DecoupledAction):
        return Action._of(subject._content).rotate(), subject.sde()
    if isinstance(subject, SDE):
        return subject.action().rotate(), subject
    if isinstance(subject, Action):
        return subject.rotate(), subject._decoupled(clip=False, strict=False).sde()
    raise TypeError(
        f"subject: expected a kt.Action, Model, Derivation or SDE, got {type(subject).__name__}."
    )


def _check_size(count: int) -> None:
    if not 0 < count <= MAX_FIELDS:
        raise ValueError(
            f"subject: it has {count} fields, and fluctuations need from 1 to {MAX_FIELDS}."
            + " Use fewer sites, or write a collective mode as one boson." * bool(count)
        )


def _written_out(sde: SDE, given: Mapping[str, Any]) -> tuple[SDE, frozenset[str]]:
    """The SDE site by site, and the names of the sizes that this has used."""
    ranges = [size for _, size in sde._space.ranges]
    if not ranges:
        return sde, frozenset()
    symbols = _parameters([*ranges, *(each.size for each in sde._generator.indices)], ())
    values = _read(
        {name: given[name] for name in _names(symbols) & set(given)}, symbols, (), Record()
    )
    _check_size(2 * sum(map(values.size, ranges)))
    return sde.expand({symbol: values.size(symbol) for symbol in symbols}), _names(symbols)


def _kinetic(action: Action, space: Space) -> sp.ImmutableMatrix:
    matrices = dict(action._content.kinetic)
    if space.own_fields:
        return sp.ImmutableMatrix(matrices.get(FLAT, sp.eye(len(space.own_fields))))
    blocks = [
        matrices[family].xreplace(
            {field_symbol(family, k, 0): field_symbol(family, k, label) for k in range(2)}
        )
        for family, label, _ in space.slots[::2]
    ]
    return sp.ImmutableMatrix(sp.diag(*blocks))


def motion_of(subject: Any, params: Params, in_point: Iterable[sp.Expr]) -> Motion:
    """With the given parameters put in. `in_point` are those that the point may add."""
    (action, sde), given = _stages(subject), _by_name(params)
    if sde._record.imaginary:
        raise ValueError("subject: fluctuations are those of real time, not of imaginary time.")
    sde, sizes = _written_out(sde, given)
    space = replace(sde._space, own_responses=action._content.space.own_responses)
    _check_size(len(space.slots))
    matrices = _kinetic(action, space), sde.drift, sde.diffusion
    entries = [entry for matrix in matrices for entry in matrix.values()]
    if any(entry.has(t) for entry in entries):
        raise ValueError(
            "subject: it depends on time, so it has no stationary point. Write it in a rotating "
            "frame."
        )
    used = _parameters(entries, sde.fields)
    names = _names(used | _parameters([*sde._record.conditions, *in_point], ())) | sizes
    values = _read(given, {x for x in used if label_of(x).name in given}, names, sde._record)
    known = _known(entries, sde.fields, values)
    kinetic, drift, diffusion = (matrix.xreplace(known) for matrix in matrices)
    kept = {name: value for name, value in given.items() if name in names}
    return Motion(space, kinetic, drift, diffusion, sde._record, kept, names)


def with_given(motion: Motion, expr: sp.Expr) -> sp.Expr:
    """An expression from outside the action, with the same parameters put in."""
    used = {x for x in motion.unknown([expr]) if label_of(x).name in motion.given}
    if not used:
        return expr
    values = _read(motion.given, used, motion.names, motion.record)
    return expr.xreplace(_known([expr], motion.fields, values))
