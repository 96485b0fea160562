"""Coefficients as sums of (number, atom): a Python number times a SymPy product.

Arithmetic on the numbers is cheap, and every operation on atoms is cached, so SymPy sees
each distinct product once.
"""

from __future__ import annotations

import numbers
import random
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from .symbols import Defined, Index, Tagged

Number = int | Fraction | float
Parts = tuple[tuple[Number, sp.Expr], ...]
cached = lru_cache(maxsize=1 << 17)

# A float with at most this many digits is read as the decimal it was typed as.
_TYPED_DIGITS = 6
ROUNDING = 1e-12


class OffDiagonal(sp.Function):
    """f where two indices differ and 0 where they coincide, even if f is singular there."""

    @classmethod
    def eval(cls, value: sp.Expr, first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
        if first == second or value == 0:
            return sp.S.Zero
        if first.is_Integer and second.is_Integer:
            return value
        if sp.default_sort_key(first) > sp.default_sort_key(second):
            return cls(value, second, first)
        return None


def as_scalar(value: Any) -> sp.Expr | None:
    """The SymPy form of a Python, NumPy, JAX or SymPy scalar; None for anything else."""
    if isinstance(value, sp.Expr):
        return None if value.is_Matrix or isinstance(value, sp.IndexedBase) else value
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        if "Tracer" in type(value).__name__:
            raise TypeError(
                "A traced JAX value cannot be a coefficient. Write a SymPy symbol in the model "
                "and pass the value in params."
            )
        value = value.item()
    if isinstance(value, Fraction):
        return sp.Rational(value.numerator, value.denominator)
    return sp.sympify(value) if isinstance(value, numbers.Number) else None


def _number(value: sp.Expr) -> Number:
    if value.is_Rational:
        return int(value) if value.q == 1 else Fraction(value.p, value.q)
    typed = f"{float(value):.{_TYPED_DIGITS}g}"
    return Fraction(typed) if float(typed) == float(value) else float(value)


def sympy_number(value: Number) -> sp.Expr:
    if isinstance(value, float):
        return sp.Float(value)
    return sp.Rational(value.numerator, value.denominator)


def _standard(factor: sp.Expr) -> sp.Expr:
    """One spelling for functions of indices: i − j for j − i, and a phase as separate factors."""
    if (
        not (factor.has(Index) and factor.has(sp.Add))
        or factor.as_base_exp()[0].is_Add
        and factor.is_polynomial()
    ):
        return factor
    if isinstance(factor, sp.exp) and not (angle := sp.expand_mul(factor.args[0] / sp.I)).has(sp.I):
        return sp.Mul(*(sp.exp(sp.I * part) for part in sp.Add.make_args(angle)))
    return sp.signsimp(factor)


@cached
def split(expr: sp.Expr) -> Parts:
    """Multiply out sums, but leave the inside of functions and denominators as written."""
    if expr.is_Add:
        return tuple(part for term in expr.args for part in split(term))
    if expr.has(sp.nan, sp.zoo) or any(
        f.is_infinite for f in sp.Mul.make_args(expr) if f.is_Number
    ):
        raise ValueError(
            f"The coefficient {expr} is not finite. If it is singular where two indices "
            "coincide, sum with distinct=True, or give its value there with sp.sinc or "
            "sp.Piecewise."
        )
    if any(not isinstance(each.base, sp.IndexedBase) for each in expr.atoms(sp.Indexed)):
        raise TypeError(
            f"{expr}: write an array as sp.IndexedBase, and give its entries in params."
        )
    expr = sp.Mul(*map(_standard, sp.Mul.make_args(expr)))
    factors = sp.Mul.make_args(expr)
    for position, factor in enumerate(factors):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer and power > 0:
            rest = sp.Mul(*factors[:position], *factors[position + 1 :], base ** (power - 1))
            return tuple(
                (a * b * c, product)
                for a, left in split(base)
                for b, right in split(rest)
                for c, product in times(left, right)
            )
    number, atom = expr.as_coeff_Mul()
    return ((_number(number), atom),) if number else ()


@cached
def times(first: sp.Expr, second: sp.Expr) -> Parts:
    return split(first * second)


@cached
def indices_in(expr: sp.Basic) -> frozenset[Index]:
    return frozenset(expr.atoms(Index))


def look_up(expr: sp.Expr) -> sp.Expr:
    """Replace elements of the model's own tables by their entries, where the indices allow."""
    found = {}
    for element in expr.atoms(sp.Indexed):
        label = element.base.label
        if isinstance(label, Defined) and (entry := label.tag.entry(element.indices)) is not None:
            found[element] = entry
    return expr.xreplace(found) if found else expr


@cached
def relabel(atom: sp.Expr, renaming: tuple[tuple[Index, Any], ...]) -> Parts:
    present = indices_in(atom)
    mapping = {old: sp.sympify(new) for old, new in renaming if old in present}
    return split(look_up(atom.xreplace(mapping))) if mapping else ((1, atom),)


def is_complex(symbol: sp.Expr) -> bool:
    """How symbols are read: a scalar is real unless declared complex, an array the reverse."""
    if symbol.is_real:
        return False
    return isinstance(symbol, sp.Indexed) or bool(symbol.is_complex)


@cached
def conjugate(expr: sp.Expr) -> sp.Expr:
    """The complex conjugate, taking whatever stands under a root to be non-negative."""
    if expr is sp.I:
        return -sp.I
    if isinstance(expr, sp.Symbol | sp.Indexed | AppliedUndef):
        return sp.conjugate(expr) if is_complex(expr) else expr
    if isinstance(expr, sp.conjugate):
        return expr.args[0]
    if expr.is_Atom or isinstance(expr, sp.Abs | sp.re | sp.im | sp.arg | sp.KroneckerDelta):
        return expr
    if expr.is_number:
        return sp.conjugate(expr)
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*((conjugate(value), where) for value, where in expr.args))
    if expr.is_Pow and expr.exp.is_Rational and not expr.exp.is_Integer:
        return expr
    return expr.func(*map(conjugate, expr.args))


def real_diff(expr: sp.Expr, *by: sp.Symbol) -> sp.Expr:
    """The derivative by symbols that are read as real, whatever they declare."""
    real = {symbol: sp.Dummy(real=True) for symbol in by if not symbol.is_real}
    slope = sp.diff(sp.sympify(expr).xreplace(real), *(real.get(symbol, symbol) for symbol in by))
    return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})


def radicands(expr: sp.Expr) -> frozenset[sp.Expr]:
    """What `conjugate` takes to be non-negative, for checking once values are known."""
    return frozenset(
        power.base
        for power in expr.atoms(sp.Pow)
        if power.exp.is_Rational and not power.exp.is_Integer and not power.base.is_number
    )


def leaves(expr: sp.Basic) -> set[sp.Expr]:
    """The symbols, array elements and undefined functions that an expression depends on."""
    if isinstance(expr, sp.Symbol | sp.Indexed | AppliedUndef):
        return {expr}
    return set().union(*map(leaves, expr.args))


@cached
def is_plain(atom: sp.Expr) -> bool:
    """Whether an atom is a product of symbols, so that no identity ties it to other such atoms."""

    def plain(factor: sp.Expr) -> bool:
        base, power = factor.as_base_exp()
        base = base.args[0] if isinstance(base, sp.conjugate) else base
        simple = isinstance(base, sp.Symbol | sp.Indexed | sp.Integer | sp.KroneckerDelta)
        return bool(factor is sp.I or (simple and power.is_Rational))

    return all(map(plain, sp.Mul.make_args(atom)))


def vanishes(terms: list[sp.Expr]) -> bool:
    """Whether a sum is identically zero: by proof, or to rounding where it holds floats."""
    total = sp.Add(*terms)
    if total == 0:
        return True
    draw = random.Random(0)
    point = {
        leaf: sp.Integer(draw.randint(1, 9))
        if isinstance(leaf, Index)
        else draw.uniform(0.3, 1.2) + sp.I * (draw.random() * is_complex(leaf))
        for leaf in sorted(leaves(total), key=str)
    }
    try:
        values = [complex(term.xreplace(point)) for term in sp.Add.make_args(total)]
    except (TypeError, ValueError):
        return bool(sp.expand(total) == 0)
    size = sum(map(abs, values))
    if not abs(sum(values)) <= 100 * ROUNDING * size:
        return False
    gated = total.has(sp.Piecewise, sp.Heaviside, sp.KroneckerDelta, sp.Max, sp.Min)
    if total.has(sp.Float) and size > 0 and not gated:
        return True
    plain = {s: sp.Dummy(real=True) for s in point if isinstance(s, Tagged) or not is_complex(s)}
    total = total.xreplace(plain)
    return bool(
        sp.expand(total.rewrite(sp.exp)) == 0
        or sp.cancel(total.rewrite(sp.exp)) == 0
        or sp.simplify(total) == 0
    )
