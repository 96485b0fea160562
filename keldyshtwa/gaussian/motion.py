"""The part of an action that fixes its Gaussian fluctuations, field by field."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.numerics.inputs.parameters import by_name, check_conditions, read_params
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import identify, kind_of
from keldyshtwa.sites.own import companion
from keldyshtwa.stochastic.record import Dropped, Record

Point = dict[sp.Expr, sp.Expr]


def curved_slot(field: sp.Expr) -> int | str | None:
    """The slot of a field that belongs to a curved chart, as the angles of a spin do."""
    found = identify(field)
    return found[1] if found and not kind_of(found[0]).flat else None


@dataclass(frozen=True)
class Parameters:
    """The values that are put in already, the names of all parameters, and their conditions."""

    given: Mapping[str, Any]
    names: frozenset[str]
    record: Record

    def known(self, expressions: Iterable[sp.Expr], fields: Iterable[sp.Expr]) -> Point:
        """A number for every leaf of the expressions that the given values fix."""
        entries, fields = list(expressions), set(fields)
        used = {x for x in parameters_of(entries, fields) if Values(self.given).has(x)}
        return _known(entries, fields, read_values(self.given, used, self.names, self.record))


@dataclass(frozen=True)
class Motion:
    """S = ∫dt [q·M(ẋ − A) + (i/2) q·MDMᵀq], with M `kinetic`, A `drift` and D `diffusion`.

    A term h·x in H adds q·Bh to the Lagrangian, with B `forcing`. It is the unit matrix, except
    on a Bloch vector: there M is, and B holds the commutators, which have no inverse.
    `rigid` holds the positions of the Bloch vectors whose length is conserved, and each of the
    `pools` those that make up one large spin, whose dephasing is a `pull` within the drift and a
    `damping` of the deviations. With Bloch vectors, `independent` is the covariance of a product
    state.
    """

    space: Space
    fields: tuple[sp.Expr, ...]
    responses: tuple[sp.Expr, ...]
    kinetic: sp.ImmutableMatrix
    drift: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    forcing: sp.ImmutableMatrix
    record: Record
    parameters: Parameters
    rigid: tuple[int, ...] = ()
    pools: tuple[tuple[int, ...], ...] = ()
    independent: sp.ImmutableMatrix | None = None
    pull: sp.ImmutableMatrix | None = None
    damping: sp.ImmutableMatrix | None = None
    large: tuple[tuple[int, sp.Expr], ...] = ()
    beyond: tuple[Dropped, ...] = ()
    """The terms of the action that the truncation to this second order has dropped."""

    @property
    def needed(self) -> list[sp.Expr]:
        """What decides whether a point is stationary."""
        return [*self.drift, *(length for _, length in self.large)]

    def length(self, position: int) -> sp.Expr:
        """Of the mean of a pure spin: 1 for a Bloch vector, and S for one that is `large`."""
        return dict(self.large).get(position, sp.S.One)

    @cached_property
    def slopes(self) -> sp.ImmutableMatrix:
        """∂A/∂x as a function of the fields."""
        return self._slopes_of(self.drift)

    def _slopes_of(self, column: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        real = {x: x if x.is_real else sp.Dummy(real=True) for x in self.fields}
        rows: list[dict] = [{x: [] for x in real.values()} for _ in self.fields]
        for row, entry in zip(rows, column.xreplace(real), strict=True):
            for term in sp.Add.make_args(entry):
                for x in term.free_symbols & row.keys():
                    row[x].append(_slope(term, x))
        found = sp.ImmutableMatrix([[sp.Add(*terms) for terms in row.values()] for row in rows])
        return found.xreplace({new: x for x, new in real.items() if new != x})

    @cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        """J, by which the deviations move."""
        if self.pull is None or self.damping is None or not any([*self.pull, *self.damping]):
            return self.slopes
        found = sp.Matrix(self._slopes_of(self.drift - self.pull) - self.damping)
        for own in (slice(k, k + 3) for k in self.spins):
            # Of the slope of the pull, the part stays that keeps the length of the spin.
            spin = sp.Matrix(self.fields[own])
            found[own, own] -= spin @ self.pull[own, :].T / spin.dot(spin)
        return found.as_immutable()

    @cached_property
    def spins(self) -> tuple[int, ...]:
        """The position of x in each Bloch vector (x, y, z)."""
        if self.independent is None:
            return ()
        return tuple(k for k, x in enumerate(self.fields) if curved_slot(x) == "x")

    @cached_property
    def modes(self) -> tuple[int, ...]:
        """The position of Re α in each mode's pair."""
        named = map(identify, self.fields) if self.space.has_operators else []
        return tuple(
            k for k, x in enumerate(named) if x and kind_of(x[0]).has_amplitude and x[1] == 0
        )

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
        return parameters_of(expressions, self.fields)

    def numbers(self, expressions: Iterable[sp.Expr], params: Params | None) -> Point:
        """A number for every leaf of the expressions that is no field."""
        entries, new, given = list(expressions), by_name(params), self.parameters.given
        for name in set(new) & set(given):
            if new[name] is not given[name] and not np.array_equal(new[name], given[name]):
                raise ValueError(
                    f"params: {name} was fixed in the call of kt.fluctuations. Leave it out there "
                    "to vary it here."
                )
        names = self.parameters.names
        values = read_values({**given, **new}, self.unknown(entries), names, self.record)
        return _known(entries, self.fields, values)


def _slope(term: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Most terms are linear in x, and SymPy's derivative is slow."""
    factors = sp.Mul.make_args(term)
    if [factor for factor in factors if factor.has(x)] == [x]:
        return sp.Mul(*(factor for factor in factors if factor != x))
    return term.diff(x)


def parameters_of(expressions: Iterable[Any], fields: Iterable[sp.Expr]) -> set[sp.Expr]:
    return set().union(*map(parameters_in, expressions)) - set(fields)


def names_of(parameters: Iterable[sp.Expr], given: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(map(Values(given).name, parameters))


def read_values(
    given: Mapping[str, Any], needed: set[sp.Expr], spare: Iterable[str], record: Record
) -> Values:
    """`needed` must have values. A rate is checked as soon as all its parameters have one."""
    rates = {x for x in parameters_of(record.conditions, ()) if Values(given).has(x)}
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
    ready = (leaf for leaf in found if all(map(values.has, parameters_in(leaf))))
    return {leaf: number(values.at(leaf)) for leaf in ready}
