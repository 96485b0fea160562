"""Pulses and gates: the parts of a coefficient that must not be evaluated apart.

The number of a term and the factors of its atom get their values separately, and so do the
terms of a sum. That fails for a late pulse. SymPy writes exp(100.0 (t − 10)) as
5e-435 exp(100.0 t), which floats turn into 0 · ∞, and the two halves of a window that cuts
it off would be ∞ − ∞.
"""

from __future__ import annotations

import math
from functools import lru_cache

import sympy as sp

from .symbols import t

# A number beyond exp(±41) has a square that single precision cannot hold.
_EXTREME, _BEYOND_FLOATS = 41, 700
# Shifts are round, so that multiples of one pulse mostly share an atom.
_SHIFT = 20
_SWITCHES = sp.Heaviside, sp.Piecewise, sp.sign, sp.tanh, sp.erf, sp.erfc


def log_size(number: sp.Number) -> float:
    """log |number|, also outside the range of floats."""
    if number.is_Rational:
        return math.log(abs(number.p)) - math.log(number.q)
    _, mantissa, exponent, _ = number._mpf_
    return math.log(int(mantissa)) + exponent * math.log(2)


def _grows(factor: sp.Expr) -> bool:
    """Whether a factor is an exponential of something unknown, and more than a phase."""
    if not isinstance(factor, sp.exp) or factor.is_number:
        return False
    return not all(term.as_coefficient(sp.I) for term in sp.Add.make_args(factor.exp))


def in_range(number: sp.Number, atom: sp.Expr) -> tuple[sp.Number, sp.Expr]:
    """The same product, with an extreme size moved into the exponential that makes up for it."""
    size = log_size(number)
    if abs(size) < _EXTREME and not atom.has(sp.exp):
        return number, atom
    factors = list(sp.Mul.make_args(atom))
    growing = sorted(filter(_grows, factors), key=lambda factor: not factor.has(t))
    shift = sp.S.Zero
    if number.is_Float and abs(size) > (_EXTREME if growing else _BEYOND_FLOATS):
        shift = sp.Integer(_SHIFT * round(size / _SHIFT))
        number = sp.Float(sp.Float(number, 30) * sp.exp(-shift).evalf(30), precision=53)
    for factor in list(factors) if growing else ():
        if isinstance(factor, sp.exp) and factor.exp.is_Rational and abs(factor.exp) > _EXTREME:
            factors.remove(factor)
            shift += factor.exp
    if not shift:
        return number, atom
    if growing:
        factors.remove(growing[0])
        shift += growing[0].exp
    return number, sp.Mul(*factors, sp.exp(shift))


@lru_cache(maxsize=4096)
def _needs_window(factor: sp.Expr) -> bool:
    """Whether a function of time may overflow, or have no value, at some times."""
    if not factor.has(t):
        return False
    if isinstance(factor, sp.exp):
        positive = {symbol: sp.Dummy(positive=True) for symbol in factor.free_symbols}
        bounded = _grows(factor) and factor.exp.xreplace(positive).is_nonpositive
        return _grows(factor) and not bounded
    if factor.is_Pow:
        return not (factor.exp.is_Integer and factor.exp > 0) or _needs_window(factor.base)
    return isinstance(factor, sp.sinh | sp.cosh | sp.log | sp.asin | sp.acos | sp.atanh | sp.acosh)


def is_window(total: sp.Expr, factors: tuple[sp.Expr, ...]) -> bool:
    """Whether a sum such as θ(t − 1) − θ(t − 2) has to stay whole beside these factors."""
    switched = any(each.has(t) for each in total.atoms(*_SWITCHES))
    return switched and not total.has(sp.I) and any(map(_needs_window, factors))


def _is_step(expr: sp.Expr) -> bool:
    """Whether it takes only a few fixed values."""
    if isinstance(expr, sp.Piecewise):
        return all(_is_step(value) for value, _ in expr.args)
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        return all(map(_is_step, expr.args))
    return bool(expr.is_number or isinstance(expr, sp.Heaviside | sp.sign))


@lru_cache(maxsize=4096)
def gate_of(factor: sp.Expr) -> sp.Expr | None:
    """A step function that is zero where the factor is switched off, if it has a switch."""
    if not factor.has(sp.Heaviside, sp.Piecewise, sp.sign):
        return None
    if factor.is_Pow:
        return gate_of(factor.base) if factor.exp.is_positive else None
    if _is_step(factor):
        return factor
    if isinstance(factor, sp.Piecewise) and any(value.is_zero for value, _ in factor.args):
        return sp.Piecewise(*((int(not value.is_zero), where) for value, where in factor.args))
    return None
