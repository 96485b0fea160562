"""Interval arithmetic about a straight line, on many cells of time at once.

Plain intervals forget that the terms of t² − 2t + 1 move together. A band keeps each term's slope,
so that such terms cancel, and its error falls as the square of the cell's width.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.special

from keldyshtwa.algebra.functions import Array

RealFunction = Callable[[Array], Array]


@dataclass(frozen=True)
class Band:
    """As x runs from −1 to 1 across a cell, a real function stays within `error` of
    `value` + `slope`·x, and between `low` and `high`. Where nothing is known, they are infinite."""

    value: Array
    slope: Array
    error: Array
    low: Array
    high: Array

    @staticmethod
    def constant(value: Array | float) -> Band:
        number, zero = np.asarray(value, float), np.zeros(())
        return Band(number, zero, zero, number, number)

    @staticmethod
    def between(low: Array, high: Array) -> Band:
        low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
        error = np.fmin((high - low) / 2, np.inf)
        return Band(np.where(error < np.inf, low + error, 0.0), np.zeros(()), error, low, high)

    @staticmethod
    def tightest(value: Array, slope: Array, error: Array, low: Array, high: Array) -> Band:
        """Each of the two bounds improved by the other. Either may be NaN."""
        reach = np.abs(slope) + error
        low, high = np.fmax(low, value - reach), np.fmin(high, value + reach)
        line, useful = Band(value, slope, error, low, high), error <= high - low
        useful = useful & np.isfinite(value + reach)
        return line if useful.all() else line.where(useful, Band.between(low, high))

    def where(self, chosen: Array, other: Band) -> Band:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Band(*(np.where(chosen, mine, theirs) for mine, theirs in pairs))

    def __add__(self, other: Band) -> Band:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Band.tightest(*(mine + theirs for mine, theirs in pairs))

    def __neg__(self) -> Band:
        return Band(-self.value, -self.slope, self.error, -self.high, -self.low)

    def __sub__(self, other: Band) -> Band:
        return self + -other

    def __mul__(self, other: Band) -> Band:
        corners = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        mine, theirs = np.abs(self.slope), np.abs(other.slope)
        product = Band.tightest(
            self.value * other.value,
            self.value * other.slope + self.slope * other.value,
            mine * theirs
            + self.error * (np.abs(other.value) + theirs + other.error)
            + other.error * (np.abs(self.value) + mine),
            reduce(np.fmin, corners),
            reduce(np.fmax, corners),
        )
        # A closed gate shuts out even a factor that overflows or has no value.
        closed = (self.low == 0) & (self.high == 0) | (other.low == 0) & (other.high == 0)
        return Band.constant(0).where(closed, product) if closed.any() else product

    @property
    def inside(self) -> tuple[Array, Array]:
        """The range without the ends of the cell, where a straight line takes its extremes."""
        straight = (self.error == 0) & (self.slope != 0)
        low, high = np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf)
        straight = straight & (low <= high)
        return np.where(straight, low, self.low), np.where(straight, high, self.high)

    def through(self, value: Array, slope: Array, bending: Array, low: Array, high: Array) -> Band:
        """g of this band, from g and g′ at `value`, a bound on |g′ − slope|, and the range of g."""
        reach = np.abs(self.slope) + self.error
        error = np.abs(slope) * self.error + bending * reach
        return Band.tightest(value, slope * self.slope, error, low, high)


@dataclass(frozen=True)
class Smooth:
    """A function that is monotonic between its `turns`, and whose derivative is between its
    `bends`. Both repeat after `period`; at `poles` it is unbounded."""

    function: RealFunction
    derivative: RealFunction
    turns: Sequence[float] = ()
    bends: Sequence[float] = ()
    poles: Sequence[float] = ()
    period: float | None = None
    domain: tuple[float, float] = (-np.inf, np.inf)

    def _holds(self, point: float, low: Array, high: Array) -> Array:
        if self.period is None:
            return (low <= point) & (point <= high)
        return np.ceil((low - point) / self.period) <= np.floor((high - point) / self.period)

    def _range(
        self, function: RealFunction, turns: Sequence[float], low: Array, high: Array
    ) -> tuple[Array, Array]:
        ends = function(low), function(high)
        least, most = np.fmin(*ends), np.fmax(*ends)
        for point in turns:
            there = np.where(self._holds(point, low, high), function(np.array(point)), np.nan)
            least, most = np.fmin(least, there), np.fmax(most, there)
        for point in self.poles:
            met = self._holds(point, low, high)
            least, most = np.where(met, -np.inf, least), np.where(met, np.inf, most)
        return least, most

    def __call__(self, band: Band) -> Band:
        low, high = (np.clip(each, *self.domain) for each in (band.low, band.high))
        slope = self.derivative(band.value)
        least, most = self._range(
            self.derivative, self.bends, np.minimum(low, band.value), np.maximum(high, band.value)
        )
        return band.through(
            self.function(band.value),
            slope,
            np.maximum(most - slope, slope - least),
            *self._range(self.function, self.turns, low, high),
        )


def power(exponent: float) -> Smooth:
    """x to a fixed power. A fractional one is defined for x ≥ 0."""
    whole = float(exponent).is_integer()
    return Smooth(
        lambda x: x**exponent,
        lambda x: exponent * x ** (exponent - 1),
        turns=[0.0] if exponent % 2 == 0 else [],
        bends=[0.0] if exponent % 2 == 1 else [],
        poles=[0.0] if whole and exponent < 0 else [],
        domain=(-np.inf if whole else 0.0, np.inf),
    )


def wave(
    band: Band, function: RealFunction, derivative: RealFunction, height: Array, curvature: Array
) -> Band:
    """g of a band, for |g| ≤ `height` and |g″| ≤ `curvature`."""
    bending = curvature * (np.abs(band.slope) + band.error) / 2
    return band.through(function(band.value), derivative(band.value), bending, -height, height)


def sinc(band: Band) -> Band:
    nearest = np.maximum(np.maximum(band.low, -band.high), 0)
    return wave(
        band,
        lambda x: np.sinc(x / np.pi),
        lambda x: -np.sign(x) * scipy.special.spherical_jn(1, np.abs(x)),
        np.minimum(1, 1 / nearest),
        np.minimum(1 / 3, 3 / nearest),
    )


_QUARTER, _WAIST = np.pi / 2, float(np.arcsinh(1))


def _bell(x: Array) -> Array:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


SMOOTH = {
    "exp": Smooth(np.exp, np.exp),
    "log": Smooth(np.log, np.reciprocal, domain=(0, np.inf)),
    "sin": Smooth(np.sin, np.cos, [-_QUARTER, _QUARTER], [0.0, np.pi], period=2 * np.pi),
    "cos": Smooth(
        np.cos, lambda x: -np.sin(x), [0.0, np.pi], [-_QUARTER, _QUARTER], period=2 * np.pi
    ),
    "tan": Smooth(np.tan, lambda x: np.cos(x) ** -2, (), [0.0], [_QUARTER], np.pi),
    "sinh": Smooth(np.sinh, np.cosh, bends=[0.0]),
    "cosh": Smooth(np.cosh, np.sinh, turns=[0.0]),
    "tanh": Smooth(np.tanh, lambda x: np.cosh(x) ** -2, bends=[0.0]),
    "sech": Smooth(
        lambda x: 1 / np.cosh(x), lambda x: -np.tanh(x) / np.cosh(x), [0.0], [-_WAIST, _WAIST]
    ),
    "asin": Smooth(np.arcsin, lambda x: (1 - x * x) ** -0.5, bends=[0.0], domain=(-1, 1)),
    "acos": Smooth(np.arccos, lambda x: -((1 - x * x) ** -0.5), bends=[0.0], domain=(-1, 1)),
    "atan": Smooth(np.arctan, lambda x: 1 / (1 + x * x), bends=[0.0]),
    "asinh": Smooth(np.arcsinh, lambda x: (1 + x * x) ** -0.5, bends=[0.0]),
    "acosh": Smooth(np.arccosh, lambda x: (x * x - 1) ** -0.5, domain=(1, np.inf)),
    "atanh": Smooth(np.arctanh, lambda x: 1 / (1 - x * x), bends=[0.0], domain=(-1, 1)),
    "erf": Smooth(scipy.special.erf, _bell, bends=[0.0]),
    "erfc": Smooth(scipy.special.erfc, lambda x: -_bell(x), bends=[0.0]),
}
"""By SymPy's name."""
