"""The value of a SymPy expression in an instance. The rest of the package evaluates its own way."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property, lru_cache, reduce
from math import floor, isfinite

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.coefficients import OffDiagonal
from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import Defined, t

from .digits import EXACT, FLOAT, ONE, ZERO, Precise, least_eigenvalue, total
from .instance import Instance, label_of

Bindings = Mapping[sp.Symbol, int | Decimal]
"""The values of the indices, of the time, and of sizes that `expand` has fixed."""

_NO_FORMULA = AppliedUndef, sp.Derivative, sp.Integral, sp.Subs, sp.Sum, sp.Product
_RELATIONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


class OutOfDomain(Exception):
    """At these values an expression is infinite, or a root or a rate is not as it has to be."""

    def __init__(self, expr: sp.Basic) -> None:
        self.expr = expr


@lru_cache(maxsize=1 << 16)
def _symbols_in(node: sp.Basic) -> tuple[sp.Symbol, ...]:
    """The model's own tables may hold the time."""
    return (*node.atoms(sp.Symbol), *[t] * node.has(Defined))


def _floor(value: Precise) -> int:
    return floor(value.real + value.size * EXACT)


@dataclass
class InstanceEvaluator:
    """With `typed`, a float of up to six digits is the decimal it was typed as, and exact."""

    instance: Instance
    typed: bool
    _known: dict[Hashable, Precise] = field(default_factory=dict)

    def __call__(self, node: sp.Basic, bindings: Bindings) -> Precise:
        if node.is_Float:
            return self._float(node)
        key = node, *map(bindings.get, _symbols_in(node))
        if (value := self._known.get(key)) is None:
            try:
                value = self._known[key] = self._value(node, bindings)
            except ArithmeticError:
                raise OutOfDomain(node) from None
        return value

    @cached_property
    def _as_typed(self) -> InstanceEvaluator:
        return InstanceEvaluator(self.instance, typed=True)

    def whole(self, node: sp.Basic, bindings: Bindings) -> int:
        value = self(node, bindings)
        if not (value - Precise.of(round(value.real))).is_zero:
            raise OutOfDomain(node)
        return round(value.real)

    def over(self, limits: tuple[sp.Tuple, ...], bindings: Bindings) -> Iterator[Bindings]:
        """The bindings under a sum, whose last limit is the outermost."""
        if not limits:
            yield bindings
            return
        variable, low, high = limits[-1]
        for value in range(self.whole(low, bindings), self.whole(high, bindings) + 1):
            yield from self.over(limits[:-1], {**bindings, variable: value})

    def _float(self, node: sp.Float) -> Precise:
        value = float(node)
        if self.typed and value and isfinite(value) and float(short := f"{value:.6g}") == value:
            return Precise.of(Decimal(short))
        return Precise.from_sympy(node, FLOAT)

    def _value(self, node: sp.Basic, bindings: Bindings) -> Precise:
        if node in bindings:
            return Precise.of(bindings[node])
        if isinstance(node, sp.Symbol | sp.Indexed):
            return self._leaf(node, bindings)
        if node.is_Atom:
            return Precise.from_sympy(node)
        if node.is_Add:
            return total(self(term, bindings) for term in node.args)
        if node.is_Mul:
            return self._product(node.args, bindings)
        if node.is_Pow and node.exp.is_Integer:
            return self(node.base, bindings) ** int(node.exp)
        if isinstance(node, sp.Sum | sp.Product) and not node.has(sp.oo, -sp.oo):
            parts = [self(node.function, each) for each in self.over(node.limits, bindings)]
            return total(parts) if isinstance(node, sp.Sum) else reduce(operator.mul, parts, ONE)
        if isinstance(node, sp.Piecewise):
            for value, where in node.args:
                if self._holds(where, bindings):
                    return self(value, bindings)
            raise OutOfDomain(node)
        if isinstance(node, OffDiagonal):
            value, first, second = node.args
            return ZERO if self._sign(first, second, bindings) == 0 else self(value, bindings)
        if isinstance(node, Sampled):
            time, given = float(self(node.args[1], bindings).real), None
            if node.array is not None:
                entries = (node.args[2].base[k] for k in range(node.data.count))
                given = np.array([float(self(each, bindings).real) for each in entries])
            return Precise.of(float(node.data.at(time, np, given)))
        if isinstance(node, sp.UnevaluatedExpr):
            return self(node.args[0], bindings)
        if isinstance(node, _NO_FORMULA):
            return self._unknown(node, bindings)
        return self._function(node, bindings)

    def _leaf(self, node: sp.Expr, bindings: Bindings) -> Precise:
        label = label_of(node)
        place = tuple(self.whole(each, bindings) for each in getattr(node, "indices", ()))
        if not isinstance(label, Defined):
            return self.instance.value(node, place)
        if place:
            return self(label.tag.entry([sp.Integer(k) for k in place]), bindings)
        rates = label.tag.matrix
        sites = range(self.whole(rates.row.size, bindings))
        return least_eigenvalue(
            [
                [self(rates.element, {**bindings, rates.row: m, rates.column: n}) for n in sites]
                for m in sites
            ]
        )

    def _product(self, factors: tuple[sp.Expr, ...], bindings: Bindings) -> Precise:
        """A factor that is switched off excuses the others from having a value."""
        values, undefined = [], None
        for factor in factors:
            try:
                values.append(self(factor, bindings))
            except OutOfDomain as error:
                undefined = error
        if undefined and all(value.size for value in values):
            raise undefined
        return reduce(operator.mul, values)

    def _unknown(self, node: sp.Expr, bindings: Bindings) -> Precise:
        """What has no formula, as f(t), may have any value."""
        if isinstance(node, AppliedUndef):
            key = node.func, *(complex(self(each, bindings)) for each in node.args)
        else:
            key = node, *map(bindings.get, _symbols_in(node))
        return self.instance.arbitrary(node, key, node.func in self.instance.positive)

    def _sign(self, first: sp.Expr, second: sp.Expr, bindings: Bindings) -> int:
        """Of the difference. Floats are compared as typed, whichever side they stand on."""
        exact = self if self.typed else self._as_typed
        one, other = exact(first, bindings), exact(second, bindings)
        if not (one.is_real and other.is_real):
            raise OutOfDomain(first - second)
        gap = one.real - other.real
        return 0 if abs(gap) <= EXACT * one.size else 1 if gap > 0 else -1

    def _holds(self, condition: sp.Basic, bindings: Bindings) -> bool:
        if isinstance(condition, sp.Rel):
            relation = getattr(operator, _RELATIONS[condition.rel_op])
            return bool(relation(self._sign(condition.lhs, condition.rhs, bindings), 0))
        if condition.is_Atom:
            return bool(condition)
        return bool(condition.func(*(self._holds(each, bindings) for each in condition.args)))

    def _function(self, node: sp.Expr, bindings: Bindings) -> Precise:
        if isinstance(node, sp.KroneckerDelta):
            return ZERO if self._sign(node.args[0], node.args[1], bindings) else ONE
        values = [self(argument, bindings) for argument in node.args]
        first = values[0]
        if isinstance(node, sp.conjugate):
            return first.conjugate()
        if isinstance(node, sp.Heaviside | sp.sign) and first.is_real:
            sign = self._sign(node.args[0], sp.S.Zero, bindings)
            if isinstance(node, sp.sign):
                return Precise.of(sign)
            return values[1] if sign == 0 else ONE if sign > 0 else ZERO
        if isinstance(node, sp.floor | sp.ceiling):
            return Precise.of(_floor(first) if isinstance(node, sp.floor) else -_floor(-first))
        if isinstance(node, sp.Mod | sp.frac):
            period = [*values, ONE][1]
            return first - period * Precise.of(_floor(first / period))
        return _smooth(node, values)


def _smooth(node: sp.Expr, values: list[Precise]) -> Precise:
    """Through SymPy. Moving each argument by its doubt gives the doubt of the result."""

    def counted(value: Precise) -> bool:
        whole = not value.imag and value.real == value.real.to_integral_value()
        return whole and value.size < 1000 and value.doubt < Decimal("1e-30")

    def at(arguments: list[Precise]) -> Precise:
        plain = (sp.Integer(int(x.real)) if counted(x) else x.to_sympy() for x in arguments)
        return Precise.from_sympy(node.func(*plain))

    values = [replace(value, imag=ZERO.imag) if value.is_real else value for value in values]
    result = at(values)
    # A model's conjugate takes roots without an ⅈ, and functions of real numbers, to be real.
    root = node.is_Pow and node.exp.is_Rational and not node.base.has(sp.I)
    if (root or not any(x.imag for x in values)) and not (result.is_real or node.is_number):
        raise OutOfDomain(node)
    doubt = result.doubt
    for position, value in enumerate(values):
        if not counted(value):
            moved = [*values[:position], value + Precise.of(value.doubt), *values[position + 1 :]]
            doubt += 2 * (at(moved) - result).size
    return replace(result, doubt=doubt)
