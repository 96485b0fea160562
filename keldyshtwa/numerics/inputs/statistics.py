"""What a statistic is: a function, and the quantities of whose means it is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.arguments import Scalar
from keldyshtwa.operators.operator import Operator, as_operator


@dataclass(frozen=True)
class Fluctuation:
    """Of a statistic that holds second moments of the operators `factors`: its components once
    more, with the symbols of each spin multiplied as numbers."""

    factors: tuple[Polynomial, ...]
    plain: tuple[Polynomial, ...]


@dataclass(frozen=True)
class StatisticCore:
    """`kind` names the function, and `components` are the quantities of whose means it is.

    Those of "counting" are its projectors. A user's function has its `arguments` in their place,
    as they were typed, since only a run can tell a field from a parameter.
    """

    kind: str
    components: tuple[Polynomial, ...]
    fluctuation: Fluctuation | None = None
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Statistic:
    """A function of the means of some real quantities. Make one with `kt.observables`.

    Pass it among the observables like an operator. Its standard error allows for the correlations
    between the means.

    Example:
        >>> spread = kt.observables.variance(kt.sx())
        >>> kt.exact(kt.Model(), kt.states.up(), [0], {"spread": spread}).mean["spread"]
        array([1.])
    """

    core: StatisticCore


Observables: TypeAlias = Mapping[str, Operator | Statistic | Scalar]
"""What to measure, by name: operators, statistics, or SymPy expressions in the fields."""


def polynomial_of(operator: Operator | complex, argument: str = "operator") -> Polynomial:
    return as_operator(operator, argument).core.polynomial


def statistic_of(kind: str, operators: Iterable[Operator | complex]) -> Statistic:
    return Statistic(StatisticCore(kind, tuple(map(polynomial_of, operators))))


def arguments_of(value: object) -> tuple[Any, ...]:
    """Those of a user's function of means. Any other observable has none."""
    return value.core.arguments if isinstance(value, Statistic) else ()


def with_arguments(statistic: Statistic, change: Callable[[Any], Any]) -> Statistic:
    core = statistic.core
    return Statistic(replace(core, arguments=tuple(map(change, core.arguments))))
