"""Numbers that come from floats: computed exactly, and knowing what their rounding can hide.

A float is an exact fraction that stands for a number a few units in the last place away. Sums
and products of such fractions are carried out exactly, so a large term never absorbs a small
one. Beside its value x, a result keeps f ∂x/∂f for each float f that went into it. A sum is
zero if it is no larger than the rounding of those floats can make it. In w + d − w the float w
drops out together with its rounding, so d is left however small it is.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any

import sympy as sp

Number = int | Fraction
Slopes = Mapping[Hashable, Number]

ROUNDING = Fraction(1, 2**51)
"""The relative error granted to a float: two to four units in its last place."""

# A float with at most this many digits is read as the decimal it was typed as.
_TYPED_DIGITS = 6
_MOST_SLOPES = 24


class Rounded(Fraction):
    """An exact value, with its `slopes` f ∂x/∂f by the floats f that it was computed from.

    `digits` is what plain floating point makes of the same arithmetic. It spells the number
    wherever it is accurate, because saved runs are matched by that spelling.
    """

    __slots__ = ("digits", "slopes")
    digits: float
    slopes: Slopes

    def __new__(cls, value: Number, slopes: Slopes, digits: float) -> Rounded:
        number = super().__new__(cls, value)
        number.slopes, number.digits = slopes, digits
        return number

    def __reduce__(self) -> tuple[Any, ...]:
        return Rounded, (Fraction(self), self.slopes, self.digits)

    def __copy__(self) -> Rounded:
        return self

    def __deepcopy__(self, memo: object) -> Rounded:
        return self

    def __str__(self) -> str:
        nearest = _nearest_float(self)
        return repr(self.digits if math.isclose(self.digits, nearest, rel_tol=1e-12) else nearest)

    __repr__ = __str__

    @property
    def uncertainty(self) -> Number:
        """How far the rounding of its floats can move it."""
        return ROUNDING * sum(max(slope, -slope) for slope in self.slopes.values())

    def __neg__(self) -> Rounded:
        slopes = {source: -slope for source, slope in self.slopes.items()}
        return Rounded(Fraction.__neg__(self), slopes, -self.digits)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, int | Fraction):
            return Fraction.__add__(self, other)
        if not (value := Fraction.__add__(self, other)):
            return 0
        slopes = _joined(self.slopes, other.slopes) if isinstance(other, Rounded) else self.slopes
        total = Rounded(value, slopes, self.digits + _digits(other))
        cancelled = (self.numerator < 0) != (other.numerator < 0)
        return 0 if other and cancelled and abs(value) <= total.uncertainty else total

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, int | Fraction):
            return Fraction.__mul__(self, other)
        if type(other) is int and other in (0, 1):
            return self if other else 0
        factor = Fraction(other) if isinstance(other, Rounded) else other
        slopes: Slopes = {source: slope * factor for source, slope in self.slopes.items()}
        if isinstance(other, Rounded):
            own = Fraction(self)
            slopes = _joined(slopes, {source: own * s for source, s in other.slopes.items()})
        return Rounded(Fraction.__mul__(self, factor), slopes, self.digits * _digits(other))

    __rmul__ = __mul__


def _nearest_float(number: Number) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _digits(number: Number) -> float:
    return number.digits if isinstance(number, Rounded) else _nearest_float(number)


def _joined(first: Slopes, second: Slopes) -> Slopes:
    slopes = dict(first)
    for source, slope in second.items():
        slopes[source] = slopes[source] + slope if source in slopes else slope
    if len(slopes) <= _MOST_SLOPES:
        return slopes
    # A long sum would take quadratic time. Its smallest floats count as one, at their worst.
    order = sorted(slopes, key=lambda source: abs(_nearest_float(slopes[source])))
    small = [slopes.pop(source) for source in order[: -_MOST_SLOPES // 3]]
    return slopes | {object(): sum(max(slope, -slope) for slope in small)}


def read_number(value: sp.Number) -> Number:
    """A SymPy number as an exact one, or as `Rounded` if it is a float that nobody typed."""
    if value.is_Rational:
        return int(value) if value.q == 1 else Fraction(value.p, value.q)
    negative, mantissa, exponent, _ = value._mpf_
    exact = Fraction(-int(mantissa) if negative else int(mantissa))
    exact = exact * (1 << exponent) if exponent >= 0 else exact / (1 << -exponent)
    nearest = _nearest_float(exact)
    typed = f"{nearest:.{_TYPED_DIGITS}g}"
    if float(typed) == nearest == exact:
        return Fraction(typed)
    # Floats with one mantissa, such as w and −w/2, share their rounding.
    slope = exact if value._prec <= 53 else exact / 2 ** (value._prec - 53)
    return Rounded(exact, {int(mantissa): slope}, nearest)


def sympy_number(value: Number) -> sp.Expr:
    if not isinstance(value, Rounded):
        return sp.Rational(value.numerator, value.denominator)
    nearest = _nearest_float(value)
    if 1e-300 < abs(nearest) < math.inf:
        return sp.Float(nearest)
    return sp.Float(sp.Rational(value.numerator, value.denominator), precision=53)
