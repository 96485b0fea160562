"""Proves that a sum of coefficients is zero. A sum without a proof counts as not zero.

Waves and hyperbolic functions are written as exponentials, denominators are cleared, and all
is multiplied out. What is left are products of independent factors, and the constant before
each product must vanish. The work is bounded, so the answer always comes soon.
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import lcm, log10, prod

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from .coefficients import OffDiagonal, cached, is_complex, leaves, split
from .envelopes import in_range
from .evaluation import evaluate
from .rounding import ROUNDING, Number, Rounded, read_number, sympy_number
from .symbols import Index

Addend = tuple[Number, sp.Expr]
Expanded = dict[sp.Expr, Number]

_MOST_PRODUCTS, _MOST_DIGITS = 20_000, 3_000


class _TooLong(Exception):
    """The proof would take more work than it is given."""


class _Holds(sp.Function):
    """1 where a condition holds and 0 elsewhere."""

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        return self if exponent.is_positive else None


@cached
def _is_plain(atom: sp.Expr) -> bool:
    """Whether an atom is a product of symbols, so that no identity ties it to other such atoms."""

    def plain(factor: sp.Expr) -> bool:
        base, power = factor.as_base_exp()
        base = base.args[0] if isinstance(base, sp.conjugate) else base
        simple = isinstance(base, sp.Symbol | sp.Indexed | sp.Integer | sp.KroneckerDelta)
        return bool(factor is sp.I or (simple and power.is_Rational))

    return all(map(plain, sp.Mul.make_args(atom)))


def seen_nonzero(terms: Sequence[sp.Expr]) -> bool:
    """Whether the sum is plainly not zero at one point. False says nothing."""
    draw = random.Random(0)
    point = {
        leaf: draw.randint(1, 9)
        if isinstance(leaf, Index)
        else draw.uniform(0.3, 1.2) + (1j * draw.random() if is_complex(leaf) else 0)
        for leaf in sorted(set().union(*map(leaves, terms)), key=str)
    }
    try:
        values = np.array([complex(evaluate(term, point.__getitem__, np)) for term in terms])
    except (KeyError, TypeError, ValueError):
        return False
    # Below this size, a term may be the mere rounding of a sum inside it.
    with np.errstate(all="ignore"):
        return bool(abs(values.sum()) > 1e-6 * (np.abs(values).sum() + 1e-6))


class _Proof:
    """Multiplies out, within a budget."""

    def __init__(self) -> None:
        self.budget = _MOST_PRODUCTS
        self.floats: list[Fraction] = []
        self.known: dict[sp.Expr, Expanded] = {}

    def exact(self, value: sp.Float) -> sp.Expr:
        """A float inside a function, as one fraction for all floats within its rounding."""
        if in_range(value, sp.S.One)[1] != 1:
            return value
        size = abs(Fraction(read_number(value)))
        short = Fraction(f"{float(size):.6g}"), size.limit_denominator(1000)
        near = (x for x in (*self.floats, *short, size) if abs(x - size) <= ROUNDING * (x + size))
        if (chosen := next(near)) not in self.floats:
            self.floats.append(chosen)
        return sympy_number(chosen) * sp.sign(value)

    def argument(self, expr: sp.Basic) -> sp.Basic:
        """One spelling for what stands inside a function."""
        expr = expr.xreplace({f: self.exact(f) for f in sorted(expr.atoms(sp.Float)) if f})
        if not isinstance(expr, sp.Expr) or expr.is_Atom or expr.has(sp.Piecewise):
            return expr
        return sp.Add(*(sympy_number(n) * product for product, n in self.expand(expr).items()))

    def total(self, parts: Iterable[Addend]) -> Expanded:
        found: Expanded = {}
        for outer, expr in parts:
            for product, number in self.expand(expr).items():
                found[product] = found.get(product, 0) + outer * number
        return {product: number for product, number in found.items() if number}

    def times(self, first: Expanded, second: Expanded) -> Expanded:
        self.budget -= len(first) * len(second)
        if self.budget < 0:
            raise _TooLong
        found: Expanded = {}
        for left, a in first.items():
            for right, b in second.items():
                number, product = (left * right).as_coeff_Mul()
                # Two roots of a sum make the sum, and two phases may make a number.
                whole = any(f.is_Add or _whole_power(f) for f in sp.Mul.make_args(product))
                for final, c in (self.expand(product) if whole else {product: 1}).items():
                    found[final] = found.get(final, 0) + a * b * c * read_number(number)
        return {product: number for product, number in found.items() if number}

    def product(self, factors: Iterable[sp.Expr]) -> Expanded:
        found: Expanded = {sp.S.One: 1}
        for factor in factors:
            found = self.times(found, self.expand(factor))
        return found

    def expand(self, expr: sp.Expr) -> Expanded:
        if expr not in self.known:
            self.known[expr] = self._expand(expr)
        return self.known[expr]

    def _expand(self, expr: sp.Expr) -> Expanded:
        if expr.is_Rational or expr.is_Float:
            return {atom: number for number, atom in split(expr)}
        if expr.is_Add:
            return self.total((1, term) for term in expr.args)
        if expr.is_Mul:
            return self.product(expr.args)
        if expr.is_Pow:
            return self._power(*expr.args)
        if isinstance(expr, sp.exp):
            terms = sp.Add.make_args(self.argument(expr.exp))
            return self._factors(map(sp.exp, terms))
        if isinstance(expr, TrigonometricFunction | HyperbolicFunction):
            slot = sp.Dummy()
            shape = expr.func(slot).rewrite(sp.exp)
            return self.expand(shape.xreplace({slot: self.argument(expr.args[0])}))
        if isinstance(expr, sp.Piecewise) and expr.args[-1].cond is sp.true:
            *cases, (rest, _) = expr.args
            for value, where in reversed(cases):
                holds = _Holds(self.argument(where).canonical if where.is_Relational else where)
                rest = holds * value + (1 - holds) * rest
            return self.expand(rest)
        if isinstance(expr, sp.Heaviside) and expr.args[1] is sp.S.Half:
            return self.expand((1 + sp.sign(expr.args[0])) / 2)
        if isinstance(expr, sp.sign) and expr.args[0].could_extract_minus_sign():
            return self.times({sp.S.One: -1}, self._function(sp.sign, [-expr.args[0]]))
        if isinstance(expr, sp.re | sp.im) and isinstance(
            z := expr.args[0], sp.Symbol | sp.Indexed
        ):
            bar = sp.conjugate(z) if is_complex(z) else z
            return self.expand((z + bar) / 2 if isinstance(expr, sp.re) else (z - bar) / (2 * sp.I))
        if isinstance(expr, OffDiagonal):
            inside = self.expand(expr.args[0])
            return self.times({_Holds(sp.Ne(*expr.args[1:])): 1}, inside)
        if expr.is_Function and not isinstance(expr, AppliedUndef | sp.Piecewise | _Holds):
            return self._function(expr.func, expr.args)
        return {expr: 1}

    def _factors(self, factors: Iterable[sp.Expr]) -> Expanded:
        found: Expanded = {sp.S.One: 1}
        for factor in factors:
            found = self.times(found, {factor: 1})
        return found

    def _function(self, kind: type, arguments: Sequence[sp.Basic]) -> Expanded:
        return self._factors([kind(*map(self.argument, arguments))])

    def _power(self, base: sp.Expr, power: sp.Expr) -> Expanded:
        power = self.argument(power)
        if isinstance(base, sp.Abs) and power.is_even and (z := base.args[0]).is_Symbol:
            return self.expand((z * (sp.conjugate(z) if is_complex(z) else z)) ** (power / 2))
        if power.is_Rational and power >= 1:
            if power > self.budget:
                raise _TooLong
            return self.product([*[base] * int(power), base ** (power % 1)])
        if power.is_Integer and base.is_Function and len(inner := self.expand(base)) == 1:
            [(product, number)] = inner.items()
            return self._factors([(sympy_number(number) * product) ** power])
        # A denominator keeps its floats, whose rounding counts when it is cleared.
        return self._factors([(base if power.is_Integer else self.argument(base)) ** power])

    def numerator(self, parts: Iterable[Addend]) -> Expanded:
        found = self.total(parts)
        while below := [
            factor
            for product in found
            for factor in sp.Mul.make_args(product)
            if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0 and _opens(factor.base)
        ]:
            self.budget -= len(found)
            if self.budget < 0:
                raise _TooLong
            base, power = min(below, key=lambda factor: factor.exp).args
            lifted = base ** sp.ceiling(-power)
            found = self.total((number, product * lifted) for product, number in found.items())
        return found


def _whole_power(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.base.is_Add and factor.exp.is_Rational and factor.exp > 1)


def _opens(base: sp.Expr) -> bool:
    """Whether a denominator is cleared. One with a switch may be zero over a whole range."""
    waves = isinstance(base, TrigonometricFunction | HyperbolicFunction)
    return (base.is_Add or waves) and not base.has(sp.Piecewise, OffDiagonal, sp.KroneckerDelta)


def _degree(factor: sp.Expr) -> int | None:
    """A bound on the degree of a root of unity or of a root of an integer; None for the rest."""
    if factor is sp.I or factor == 1:
        return 2
    if factor.is_Pow and factor.base.is_Integer and factor.exp.is_Rational and factor.exp > 0:
        return factor.exp.q
    turns = factor.exp / (sp.I * sp.pi) if isinstance(factor, sp.exp) else sp.pi
    return 2 * turns.q if turns.is_Rational else None


def _algebraic_zero(parts: Sequence[Addend]) -> bool:
    """Liouville's bound: an algebraic integer of degree d, with conjugates no larger than M,
    is zero or at least M^(1 − d) in size. So enough digits prove it zero."""
    degrees = {f: _degree(f) for _, constant in parts for f in sp.Mul.make_args(constant)}
    if not all(degrees.values()):
        return False
    phases = lcm(*(d or 1 for f, d in degrees.items() if isinstance(f, sp.exp)))
    degree = phases * prod(d or 1 for f, d in degrees.items() if not isinstance(f, sp.exp))
    common = lcm(*(number.denominator for number, _ in parts))
    terms = [sympy_number(number * common) * constant for number, constant in parts]
    bound = 1 + sum(int(abs(term.evalf())) + 1 for term in terms)
    if (digits := int(degree * log10(bound)) + 20) > _MOST_DIGITS:
        return False
    value = sp.Add(*(term.evalf(digits) for term in terms))
    return bool(abs(value) * sp.Integer(bound) ** (degree - 1) < sp.S.Half)


def _constant_vanishes(parts: Sequence[Addend]) -> bool:
    """Whether Σ number · constant is zero: exactly, or within the rounding of its floats."""
    if len(parts) == 1:
        return False
    if not any(isinstance(number, Rounded) for number, _ in parts):
        return _algebraic_zero(parts)
    values = [(number, constant.evalf(40)) for number, constant in parts]
    if not all(value.is_finite for _, value in values):
        return False
    total = sp.Add(*(sp.Rational(n.numerator, n.denominator) * value for n, value in values))
    allowed = sp.Add(
        *(sp.Rational(n.uncertainty) * abs(value) for n, value in values if isinstance(n, Rounded))
    )
    return bool(abs(total) <= allowed)


def _proved(parts: Sequence[Addend]) -> bool:
    try:
        numerator = _Proof().numerator(parts)
    except _TooLong:
        return False
    constants: dict[sp.Expr, list[Addend]] = {}
    for product, number in numerator.items():
        factors = sp.Mul.make_args(product)
        unknown = sp.Mul(*(factor for factor in factors if not factor.is_number))
        constant = sp.Mul(*(factor for factor in factors if factor.is_number))
        constants.setdefault(unknown, []).append((number, constant))
    return all(map(_constant_vanishes, sorted(constants.values(), key=len)))


def cancels(parts: Sequence[Addend]) -> bool:
    """Whether Σ number · atom, over different atoms, is proved to be zero."""
    if len(parts) == 1 or all(_is_plain(a) and not isinstance(n, Rounded) for n, a in parts):
        return False
    return not seen_nonzero([sympy_number(n) * atom for n, atom in parts]) and _proved(parts)


def vanishes(*terms: sp.Expr) -> bool:
    """Whether a sum is proved to be zero. Give the terms apart, so that their rounding counts."""
    summands = [summand for term in terms for summand in sp.Add.make_args(term)]
    return not seen_nonzero(summands) and _proved([(1, summand) for summand in summands])
