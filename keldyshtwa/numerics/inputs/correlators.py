"""Reads the arguments that `correlate` and `exact_correlate` share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import ONE
from keldyshtwa.algebra.symbols import Field, Index, index
from keldyshtwa.operators.operator import Operator
from keldyshtwa.phasespace.space import NO_FIELDS, Space
from keldyshtwa.sites.kind import kind_of

from .request import Observable, read_observables, read_times
from .values import is_traced


def axes_of(*polynomials: Polynomial) -> tuple[Index, ...]:
    return Observable(None, polynomials).axes


@dataclass(frozen=True)
class Correlator:
    """tr[measured · e^{𝓛τ}(left ρ right)], which is ⟨right(t) measured(t + τ) left(t)⟩."""

    right: Polynomial
    measured: Polynomial
    left: Polynomial
    kind: str

    @property
    def polynomials(self) -> tuple[Polynomial, ...]:
        return self.right, self.measured, self.left

    @property
    def axes(self) -> tuple[Index, ...]:
        return axes_of(*self.polynomials)


def _factor(name: str, value: Any, space: Space) -> Polynomial:
    scalar = as_scalar(value)
    if not space.has_operators and scalar is None:
        raise TypeError(
            f"correlations: {name} must hold SymPy expressions in the fields {space.symbols()}; "
            f"got {type(value).__name__}."
        )
    if not space.has_operators:
        return read_observables({name: value}, space)[name].components[0]
    if isinstance(value, Operator):
        return value.core.polynomial
    if scalar is None or scalar.has(Field):
        raise TypeError(
            f"correlations: {name} must hold operators, built from kt.sz, kt.sminus, kt.boson and "
            f"the like, since their order matters; got {type(value).__name__}."
        )
    return Polynomial.constant(scalar)


def _correlator(name: str, factors: Sequence[Any], space: Space) -> Correlator:
    right, measured, left = (_factor(name, each, space) for each in factors)
    names = [each.name for each in axes_of(right, measured, left)]
    if len(set(names)) < len(names):
        raise ValueError(
            f"correlations: {name} has free indices of one name and different ranges. Rename one."
        )
    pairs = [(measured, measured), (left, right)]
    if not space.has_operators:
        pairs = [(each, each) for each in (right, measured, left)]
    real = not any((one - other.conjugate()).simplified() for one, other in pairs)
    return Correlator(right, measured, left, "real" if real else "complex")


def three_factors(correlations: Any) -> dict[str, tuple[Any, ...]]:
    """(A, B, C) for each name, with A = 1 for a pair."""
    if (
        not isinstance(correlations, Mapping)
        or not correlations
        or not all(isinstance(name, str) for name in correlations)
    ):
        raise TypeError(
            "correlations: expected a dict from names to two or three operators, as "
            f"{{'g1': (kt.splus(), kt.sminus())}}; got {correlations!r}."
        )
    for name, factors in correlations.items():
        if not isinstance(factors, tuple | list) or len(factors) not in (2, 3):
            raise TypeError(
                f"correlations: {name} must be (A, B) for <A(t+tau) B(t)>, or (A, B, C) for "
                f"<A(t) B(t+tau) C(t)>; got {factors!r}."
            )
    return {name: (1, *factors)[-3:] for name, factors in correlations.items()}


def read_correlations(correlations: Any, space: Space = NO_FIELDS) -> dict[str, Correlator]:
    return {name: _correlator(name, x, space) for name, x in three_factors(correlations).items()}


@dataclass(frozen=True, eq=False)
class Schedule:
    """`times` holds 0, the wait t and every t + τ, each once, after the time of the state."""

    wait: float
    taus: np.ndarray
    times: np.ndarray

    @staticmethod
    def read(taus: ArrayLike, t: Any, origin: float = 0.0) -> Schedule:
        delays = read_times(taus, "taus")
        scalar = None if is_traced(t) else as_scalar(t)
        if scalar is None or not (scalar.is_number and scalar.is_nonnegative):
            raise ValueError(
                f"t: expected one finite number ≥ 0, the wait after the state at time 0; got "
                f"{t!r}. For several waits, make one call for each."
            )
        if delays[0] < 0:
            raise ValueError(
                f"taus: must not be negative, got {delays[0]:g}. For the other order in time, "
                "<A(t) B(t+tau)>, pass (A, B, 1)."
            )
        wait = float(scalar)
        if (np.abs(np.diff(origin + (wait + delays)) / np.diff(delays) - 1) > 1e-4).any():
            raise ValueError(
                f"t, taus: beside t = {wait:g} the spacing of taus is lost to rounding. Check that "
                "they share their units."
            )
        return Schedule(wait, delays, origin + np.union1d([0, wait], wait + delays))

    @property
    def start(self) -> int:
        """The place of the wait among the times."""
        return int(self.wait > 0)


def mean_fields(sites: Mapping[str, Iterable[int]], space: Space = NO_FIELDS) -> Observable:
    """Quantities whose change shows that a state is not stationary: the Bloch vector, and the
    first and second moments of modes, each averaged over the given sites."""
    if not space.has_operators:
        moments = (
            Polynomial.constant(field**power) for field in space.symbols() for power in (1, 2)
        )
        return Observable("vector", tuple(moments))
    found = []
    for family, given in sites.items():
        labels = [int(label) for label in given]
        every = index("site", sp.Integer(max(len(labels), 1)))
        kind = kind_of(family)
        local = [kind.variable(name, 1, every) for name in kind.generators]
        if kind.flat:
            local += [a * b for a, b in combinations_with_replacement(local, 2)]
        for each in local if labels else ():
            if max(labels) < len(labels):
                found.append(each.summed([every]) / len(labels))
            else:
                found.append(Polynomial.sum(each.relabel({every: k}) for k in labels) / len(labels))
    return Observable("vector", tuple(found) or (ONE,))
