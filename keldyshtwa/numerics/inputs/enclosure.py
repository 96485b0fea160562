"""Bounds on a coefficient over whole cells of time, from its formula."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.special
import sympy as sp

from keldyshtwa.algebra.coefficients import OffDiagonal, cached
from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import t

from .bands import SMOOTH, Array, Band, power, sinc, wave
from .interpolants import broken_line, spline, staircase

Bands = tuple[Band, ...]
"""The real part, and the imaginary part if there is one."""

_ZERO, _ONE = Band.constant(0), Band.constant(1)
_STAIRS = {sp.floor: np.floor, sp.ceiling: np.ceil, sp.sign: np.sign}
_RECIPROCALS = {sp.sec: "cos", sp.csc: "sin", sp.csch: "sinh", sp.coth: "tanh"}
_SIGNS = {"<": (-1, -1), "<=": (-1, 0), "==": (0, 0), ">=": (0, 1), ">": (1, 1)}


@cached
def depends_on_time(node: sp.Basic) -> bool:
    return bool(node.has(t))


@cached
def _exponents(product: sp.Mul) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """(exponents, other factors). Apart, the two factors of 10⁴³⁵ exp(−100t) would overflow."""
    exponents = tuple(each.exp for each in product.args if isinstance(each, sp.exp))
    others = tuple(each for each in product.args if not isinstance(each, sp.exp))
    if exponents and others and others[0].is_Float:
        return (*exponents, sp.log(abs(others[0]))), (sp.sign(others[0]), *others[1:])
    return exponents, others


def _both(parts: Bands) -> Bands:
    return (*parts, _ZERO)[:2]


def _sum(first: Bands, second: Bands) -> Bands:
    if len(first) == len(second):
        return tuple(map(operator.add, first, second))
    return first[0] + second[0], *first[1:], *second[1:]


def _product(first: Bands, second: Bands) -> Bands:
    if len(first) == 1 or len(second) == 1:
        return tuple(a * b for a in first for b in second)
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _exp(parts: Bands) -> Bands:
    size = SMOOTH["exp"](parts[0])
    if len(parts) == 1:
        return (size,)
    return size * SMOOTH["cos"](parts[1]), size * SMOOTH["sin"](parts[1])


def _square(parts: Bands) -> Band:
    return reduce(operator.add, map(power(2), parts))


def _either(surely: Array, possibly: Array, first: Band, second: Band) -> Band:
    hull = Band.between(np.minimum(first.low, second.low), np.maximum(first.high, second.high))
    return first.where(surely, hull.where(possibly, second))


class Enclosure:
    """Encloses expressions on the cells from `starts` to `ends`.

    `fixed` gives the value of a part that does not depend on time. Afterwards, `breaks` marks the
    cells that may hold a jump or a kink, and `guessed` holds the functions that have no rule here
    and were only sampled. Every sum is widened by the share `rounding` of its terms.
    """

    def __init__(
        self, starts: Array, ends: Array, fixed: Callable[[sp.Basic], Array], rounding: float = 0.0
    ) -> None:
        self.time = Band((starts + ends) / 2, (ends - starts) / 2, np.zeros(()), starts, ends)
        self.fixed, self.rounding, self.breaks = fixed, rounding, np.zeros((), bool)
        self.guessed: set[sp.Basic] = set()

    def __call__(self, node: sp.Basic) -> Bands:
        if node == t:
            return (self.time,)
        if not depends_on_time(node):
            value = self.fixed(node)
            parts = (value.real, value.imag) if value.imag.any() else (value.real,)
            return tuple(map(Band.constant, parts))
        if node.is_Add:
            return self._total(node.args)
        if node.is_Mul:
            exponents, others = _exponents(node)
            growth = [_exp(self._total(exponents))] if exponents else []
            return reduce(_product, [*growth, *map(self, others)])
        if isinstance(node, sp.Piecewise):
            return self._cases(node)
        if isinstance(node, OffDiagonal):
            apart = self.fixed(node.args[1]) != self.fixed(node.args[2])
            return tuple(part.where(apart, _ZERO) for part in self(node.args[0]))
        if isinstance(node, Sampled):
            return (self._data(node),)
        if isinstance(node, sp.Function | sp.Pow | sp.Min | sp.Max):
            arguments = [self(each) for each in node.args]
            if found := self._complex(node, arguments):
                return found
            real = [each[0] for each in arguments if len(each) == 1]
            if len(real) == len(arguments) and (band := self._real(node, real)):
                return (band,)
        return self._guess(node)

    def _total(self, terms: tuple[sp.Expr, ...]) -> Bands:
        parts = list(map(self, terms))
        if self.rounding:
            blur = self.rounding * reduce(np.add, (np.abs(each[0].value) for each in parts))
            parts.append((Band.between(-blur, blur),))
        return reduce(_sum, parts)

    def _complex(self, node: sp.Basic, arguments: list[Bands]) -> Bands | None:
        first = arguments[0]
        if isinstance(node, sp.exp):
            return _exp(first)
        if isinstance(node, sp.conjugate):
            return first[0], *(-part for part in first[1:])
        if isinstance(node, sp.re | sp.im):
            return (_both(first)[isinstance(node, sp.im)],)
        if len(first) == 1:
            if node.is_Pow and depends_on_time(node.exp) and (first[0].high > 0).all():
                return _exp(_product((SMOOTH["log"](first[0]),), arguments[1]))
            return None
        if isinstance(node, sp.Abs):
            return (power(0.5)(_square(first)),)
        if node.is_Pow and node.exp.is_Integer:
            if node.exp < 0:
                first = _product((first[0], -first[1]), (power(-1)(_square(first)),))
            return reduce(_product, [first] * abs(int(node.exp)))
        return None

    def _real(self, node: sp.Basic, arguments: list[Band]) -> Band | None:
        first, kind = arguments[0], node.func
        if kind.__name__ in SMOOTH:
            return SMOOTH[kind.__name__](first)
        if kind in _RECIPROCALS:
            return power(-1)(SMOOTH[_RECIPROCALS[kind]](first))
        if node.is_Pow and not depends_on_time(node.exp):
            exponents, found = arguments[1].value, _ONE
            for each in np.unique(exponents[exponents != 0]):
                found = power(float(each))(first).where(exponents == each, found)
            return found
        if kind in _STAIRS:
            return self._stairs(_STAIRS[kind], first)
        if kind is sp.Heaviside:
            return self._stairs(lambda x: np.heaviside(x, arguments[1].value), first)
        if kind in (sp.Mod, sp.frac):
            period = (*arguments, _ONE)[1]
            rest = first - period * self._stairs(np.floor, first * power(-1)(period))
            least, most = np.minimum(period.low, 0), np.maximum(period.high, 0)
            low, high = np.clip(rest.low, least, most), np.clip(rest.high, least, most)
            return Band.tightest(rest.value, rest.slope, rest.error, low, high)
        if kind is sp.Abs:
            size = self._larger(first, -first)
            return Band.tightest(size.value, size.slope, size.error, size.low.clip(0), size.high)
        if kind is sp.Max:
            return reduce(self._larger, arguments)
        if kind is sp.Min:
            return -reduce(self._larger, (-each for each in arguments))
        if kind is sp.sinc:
            return sinc(first)
        if kind is sp.besselj and not depends_on_time(node.args[0]) and not (first.value % 1).any():
            order, one = first.value, np.ones(())
            function, derivative = scipy.special.jv, scipy.special.jvp
            return wave(
                arguments[1], lambda x: function(order, x), lambda x: derivative(order, x), one, one
            )
        return None

    def _stairs(self, function: Callable[[Array], Array], band: Band) -> Band:
        low, high = map(function, band.inside)
        self.breaks = self.breaks | (low != high)
        return Band.between(low, high)

    def _larger(self, first: Band, second: Band) -> Band:
        gap = first - second
        self.breaks = self.breaks | (gap.low < 0) & (gap.high > 0)
        hull = Band.between(np.maximum(first.low, second.low), np.maximum(first.high, second.high))
        return first.where(gap.low >= 0, second.where(gap.high <= 0, hull))

    def _data(self, node: Sampled) -> Band:
        data, argument = node.data, self(node.args[1])[0]
        jumps = data.times if data.interpolation == "step" else data.times[[0, -1]]
        low, high = argument.inside
        before = np.searchsorted(jumps, low, "right")
        self.breaks = self.breaks | (before < np.searchsorted(jumps, high))
        shape = {"linear": broken_line, "step": staircase, "cubic": spline}[data.interpolation]
        return shape(argument, data.times, np.asarray(data.values), data.outside)

    def _truth(self, condition: sp.Basic) -> tuple[Array, Array]:
        """Where a condition holds throughout the cell, and where it may hold somewhere."""
        if not depends_on_time(condition):
            return (self.fixed(condition).astype(bool),) * 2
        if isinstance(condition, sp.And | sp.Or):
            join = operator.and_ if isinstance(condition, sp.And) else operator.or_
            surely, possibly = zip(*map(self._truth, condition.args), strict=True)
            return reduce(join, surely), reduce(join, possibly)
        if isinstance(condition, sp.Not | sp.Ne):
            surely_not, possibly_not = self._truth(~condition)
            return ~possibly_not, ~surely_not
        if not isinstance(condition, sp.Rel):
            return self._truth(condition.to_nnf(simplify=False))
        low, high = map(np.sign, (self(condition.lhs)[0] - self(condition.rhs)[0]).inside)
        least, most = _SIGNS[condition.rel_op]
        return (least <= low) & (high <= most), (low <= most) & (least <= high)

    def _cases(self, node: sp.Piecewise) -> Bands:
        # Where no case holds, the samples are NaN and say so.
        found: Bands = (_ZERO,)
        for value, condition in reversed(node.args):
            (surely, possibly), parts = self._truth(condition), self(value)
            self.breaks = self.breaks | (surely != possibly)
            pairs = list(zip(_both(parts), _both(found), strict=True))
            found = tuple(
                _either(surely, possibly, *pair) for pair in pairs[: max(len(parts), len(found))]
            )
        return found

    def _guess(self, node: sp.Basic) -> Bands:
        """From five points of the cell. Its arguments are still enclosed, and hide no pulse."""
        self.guessed.add(node)

        def at(x: float) -> Array:
            time = self.time.value + x * self.time.slope
            return evaluate(node, lambda leaf: time if leaf == t else self.fixed(leaf), np) * 1.0

        places = (-0.99, -0.55, 0.0, 0.45, 0.99)
        samples = [at(x) for x in places]
        slope = (samples[-1] - samples[0]) / 1.98
        error = 2 * reduce(
            np.maximum,
            (np.abs(y - samples[2] - slope * x) for x, y in zip(places, samples, strict=True)),
        )
        for each in node.args:
            for part in self(each) if isinstance(each, sp.Expr) else ():
                size = np.abs(part.slope) + 1e-6 * np.abs(part.value)
                error = error + np.where(part.error > size, part.error, 0)
        takes = (np.real, np.imag) if np.iscomplexobj(slope) else (np.real,)
        unknown = np.array(np.inf)
        return tuple(
            Band.tightest(take(samples[2]), take(slope), error, -unknown, unknown) for take in takes
        )
