"""What a statistic is: a function, and the quantities of whose means it is taken."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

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
    """`kind` names the function, and `components` are the quantities of whose means it is."""

    kind: str
    components: tuple[Polynomial, ...]
    fluctuation: Fluctuation | None = None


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
