"""Reads the arguments that `simulate`, `exact` and their relatives share."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.symbols import Field, Index
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.statistics import Observables
from keldyshtwa.operators.operator import Operator
from keldyshtwa.phasespace.differential import in_xyz
from keldyshtwa.phasespace.representations import WIGNER, ordered_symbol
from keldyshtwa.phasespace.space import NO_FIELDS, Space, with_velocities
from keldyshtwa.sites.kind import identify, kind_of
from keldyshtwa.sites.naming import check_names
from keldyshtwa.sites.parsing import NotPolynomial, parse

from .estimators import COUNTING
from .initial import Prepared, State
from .statistics import Fluctuation, Statistic, arguments_of
from .values import Leaf, Values, is_traced, parameters_in


def read_times(times: ArrayLike, argument: str = "times") -> np.ndarray:
    if is_traced(times):
        raise ValueError(f"{argument}: cannot be traced by JAX. Pass a NumPy array or a list.")
    try:
        read = np.array(times, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument}: expected a list of numbers, got {times!r}.") from error
    if read.ndim != 1 or not len(read) or not np.isfinite(read).all():
        raise ValueError(
            f"{argument}: expected a list of finite numbers, as np.linspace(0, 5, 101)."
        )
    if (np.diff(read) <= 0).any():
        at = int(np.argmax(np.diff(read) <= 0))
        raise ValueError(
            f"{argument}: must increase, but {read[at]:g} is followed by {read[at + 1]:g}. Sort "
            "them and remove repeats."
        )
    return read


def read_count(value: Any, argument: str, least: int, most: int) -> int:
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most or value % 1:
        raise ValueError(
            f"{argument}: expected a whole number from {least} to the limit of {most:,}, got "
            f"{value!r}."
        )
    return int(float(value))


def read_positive(value: Any, argument: str) -> float | None:
    if value is None:
        return None
    scalar = as_scalar(value)
    if scalar is None or not (scalar.is_number and scalar.is_positive):
        raise ValueError(f"{argument}: expected a positive number or None, got {value!r}.")
    return float(scalar)


@dataclass(frozen=True)
class Observable:
    """Polynomials in the state's variables. `linear`: it is the symbol of an operator.

    A `kind` of None is a single quantity that is real or complex, as its values turn out. So are
    the components of a user's function. Those of "counting" are projectors, and add no axes.
    """

    kind: str | None
    components: tuple[Polynomial, ...]
    linear: bool = True
    fluctuation: Fluctuation | None = None

    @staticmethod
    def of_fields(polynomial: Polynomial, typed: sp.Expr) -> Observable:
        """A function of the fields, as it stands."""
        if any(map(order, polynomial.terms)):
            raise ValueError(
                f"observables: {typed} holds response fields, which are not simulated."
            )
        return Observable(None, (polynomial,), linear=False)

    @property
    def axes(self) -> tuple[Index, ...]:
        free = {each for component in self.components for each in component.free}
        return () if self.kind == COUNTING else tuple(sorted(free, key=lambda each: each.name))


@lru_cache(maxsize=256)
def _of_expression(expr: sp.Expr) -> Observable:
    try:
        polynomial = in_xyz(parse(expr))
    except NotPolynomial:
        polynomial = Polynomial.constant(expr)
    return Observable.of_fields(polynomial, expr)


def check_axes(name: str, axes: Iterable[Index]) -> None:
    names = [each.name for each in axes]
    if len(set(names)) < len(names):
        raise ValueError(
            f"observables: {name} has free indices of one name and two ranges. Rename one."
        )


def _of_function(name: str, value: Statistic, space: Space, representation: str) -> Observable:
    """A number or a parameter serves beside operators as well as beside fields."""
    read = [read_observables({name: x}, space, representation)[name] for x in arguments_of(value)]
    parts = tuple(each.components[0] for each in read)
    linear = {
        each.linear
        for each, part in zip(read, parts, strict=True)
        if part.sites or any(atom.has(Field) for atom in part.atoms)
    }
    if len(linear) > 1:
        raise TypeError(
            f"observables: {name} is a function of operators and of expressions in the fields. "
            "Write all its quantities in one way; kt.symbol gives the expression of an operator."
        )
    found = Observable(value.core.kind, parts, space.has_operators and False not in linear)
    check_axes(name, found.axes)
    return found


def read_observables(
    observables: Observables, space: Space = NO_FIELDS, representation: str = WIGNER
) -> dict[str, Observable]:
    if (
        not isinstance(observables, Mapping)
        or not observables
        or not all(isinstance(name, str) for name in observables)
    ):
        raise TypeError(
            "observables: expected a dict from names to observables, as {'z': kt.sz()}; got "
            f"{observables!r}."
        )
    found = {}
    for name, value in observables.items():
        if isinstance(value, Statistic) and value.core.arguments:
            found[name] = _of_function(name, value, space, representation)
            continue
        if isinstance(value, Operator | Statistic) and not space.has_operators:
            raise TypeError(
                f"observables: {name} must be a SymPy expression in the fields {space.symbols()}."
            )
        if isinstance(value, Observable):
            found[name] = value
        elif isinstance(value, Statistic):
            symbols = tuple(ordered_symbol(each, representation) for each in value.core.components)
            found[name] = Observable(value.core.kind, symbols, True, value.core.fluctuation)
        elif isinstance(value, Operator):
            found[name] = Observable(None, (ordered_symbol(value.core.polynomial, representation),))
        elif (expr := as_scalar(value)) is None:
            raise TypeError(
                f"observables: {name} must be an operator, a SymPy expression in the fields, or "
                f"come from kt.observables; got {type(value).__name__}."
            )
        elif not space.has_operators:
            found[name] = Observable(
                None, (Polynomial.constant(with_velocities(expr)),), linear=False
            )
        else:
            found[name] = _of_expression(expr)
    return found


@lru_cache(maxsize=256)
def parameters_of(polynomial: Polynomial) -> frozenset[Leaf]:
    sizes = (each.size for each in polynomial.indices)
    levels = filter(None, (kind_of(family).levels for family in {f for f, _ in polynomial.sites}))
    return frozenset().union(*map(parameters_in, (*polynomial.atoms, *sizes, *levels)))


@dataclass(frozen=True)
class Sites:
    """How many sites of each family there are, and which of them take part."""

    counts: dict[str, int]
    used: dict[str, Any]

    @staticmethod
    def of(
        space: Space, polynomials: Iterable[Polynomial], state: InitialState | None, values: Values
    ) -> Sites:
        if not space.has_operators:
            families = space.families
            return Sites(dict.fromkeys(families, 1), dict.fromkeys(families, slice(None)))
        polynomials = list(polynomials)
        sites = {site for polynomial in polynomials for site in polynomial.sites}
        in_atoms = (
            identify(x)
            for p in polynomials
            for atom in p.atoms
            for x in atom.atoms(sp.Symbol, sp.Indexed)
        )
        sites |= {(found[0], found[3]) for found in in_atoms if found and found[3] is not None}
        ranges = [
            *space.ranges,
            *((f, label.size) for f, label in sites if isinstance(label, Index)),
        ]
        numbered = {(f, label) for f, label in space.numbered | sites if isinstance(label, int)}
        spans: dict[str, int] = {}
        for family, size in ranges:
            spans[family] = max(spans.get(family, 0), values.size(size))
        for polynomial in polynomials:
            _check_ranges(polynomial, values)
        counts, used = dict(spans), {}
        for family, label in numbered:
            counts[family] = max(counts.get(family, 0), label + 1)
        for family in counts:
            labels = {
                label for f, label in numbered if f == family and label >= spans.get(family, 0)
            }
            used[family] = np.concatenate([np.arange(spans.get(family, 0)), sorted(labels)]).astype(
                int
            )
        parts = state.core.parts if isinstance(state, State) else ()
        check_names({*counts, *(part.family for part in parts if part.family)})
        for part in parts:
            if part.family in counts and part.sites is not None:
                reach, span = max(part.sites, default=-1) + 1, counts[part.family]
                if part.family in spans and (
                    reach > span or (part.whole and reach < spans[part.family])
                ):
                    raise ValueError(
                        f"state: {state} describes {reach} sites, and the model has {span}."
                    )
                counts[part.family] = max(span, reach)
        return Sites(dict(sorted(counts.items())), used)


def _check_ranges(polynomial: Polynomial, values: Values) -> None:
    """The algebra takes a numbered site to lie within a symbolic range beside it."""
    for family, label in polynomial.sites:
        if isinstance(label, Index) and not label.size.is_Integer:
            beyond = [
                k
                for f, k in polynomial.sites
                if f == family and isinstance(k, int) and k >= values.size(label)
            ]
            if beyond:
                raise ValueError(
                    f"params: site {beyond[0]} lies outside the range {label.size} = "
                    f"{values.size(label)} of a sum beside it. For a site apart from the sum, "
                    "give kt.indices its size as a number."
                )


def prepare(
    state: InitialState | None, space: Space, sites: Sites, traceable: bool = False
) -> Prepared:
    if space.has_operators:
        if not isinstance(state, State):
            raise TypeError(
                f"state: expected one from kt.states, as kt.states.down(); got a "
                f"{type(state).__name__}. For a Bloch vector, write kt.states.bloch(vector)."
            )
        if not traceable:
            state.core.check_untraced()
        return state.core.prepare(sites.counts, sites.used)
    names = [str(field) for field in space.own_fields]
    if not isinstance(state, Mapping):
        raise TypeError(f"state: expected a dict with the initial values of {', '.join(names)}.")
    given = {str(with_velocities(k) if isinstance(k, sp.Expr) else k): v for k, v in state.items()}
    if set(given) != set(names):
        raise ValueError(
            f"state: expected the initial values of {names}, got those of {list(given)}."
        )
    start: list[Array] = [
        given[name] if is_traced(given[name]) else np.array(given[name], dtype=float)
        for name in names
    ]
    if any(value.shape or not (is_traced(value) or np.isfinite(value)) for value in start):
        raise ValueError(f"state: each initial value must be one finite real number, got {state}.")
    return Prepared(dict.fromkeys(space.families, start), ())  # type: ignore[arg-type]
