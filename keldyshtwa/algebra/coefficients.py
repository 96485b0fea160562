"""Coefficients as sums of (number, atom): a Python number times a SymPy product.

Arithmetic on the numbers is cheap, and every operation on atoms is cached, so SymPy sees
each distinct product once.
"""

from __future__ import annotations

import numbers
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from .calculus import carried_out
from .envelopes import gate_of, in_range, is_window
from .rounding import Number as Number
from .rounding import read_number
from .rounding import sympy_number as sympy_number
from .symbols import Defined, Field, Index

Parts = tuple[tuple[Number, sp.Expr], ...]
cached = lru_cache(maxsize=1 << 17)

# Functions with f(z̄) = conj f(z) for every z: they have no branch cut.
_UNCUT = sp.Add, sp.Mul, sp.exp, TrigonometricFunction, HyperbolicFunction, sp.sinc, sp.erf, sp.erfc
_COMPLEX_FOR_REAL = sp.hankel1, sp.hankel2, sp.Ynm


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


def as_scalar(value: object) -> sp.Expr | None:
    """The SymPy form of a Python, NumPy, JAX or SymPy scalar; None for anything else."""
    if isinstance(value, sp.Expr):
        return None if value.is_Matrix or isinstance(value, sp.IndexedBase) else as_read(value)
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


def _with_explicit_i(node: sp.Expr) -> sp.Expr:
    if isinstance(node, sp.Ynm):
        return node.expand(func=True)
    if isinstance(node, sp.hankel1 | sp.hankel2):
        sign = 1 if isinstance(node, sp.hankel1) else -1
        return sp.besselj(*node.args) + sign * sp.I * sp.bessely(*node.args)
    return sp.re(node) + sp.I * sp.im(node)


def _hides_i(node: sp.Basic) -> bool:
    if isinstance(node, _COMPLEX_FOR_REAL):
        return True
    constant = (node.is_Pow or node.is_Function) and getattr(node, "is_number", False)
    return bool(constant and not node.has(sp.I) and node.is_extended_real is False)


def as_read(expr: sp.Expr) -> sp.Expr:
    """A user's expression as the package reads it.

    Sums and the like are carried out, the conjugate of what is read as real is dropped, and
    whatever is complex for real symbols shows its ⅈ, by which later stages know it.
    """
    return expr if expr.is_Atom else _as_read(expr)


@cached
def _as_read(expr: sp.Expr) -> sp.Expr:
    expr = carried_out(expr).replace(_hides_i, _with_explicit_i)
    return expr.replace(sp.conjugate, conjugate) if expr.has(sp.conjugate) else expr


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


def _is_power_of_sum(factor: sp.Expr) -> bool:
    base, power = factor.as_base_exp()
    return bool(base.is_Add and power.is_Integer and power > 0)


def _may_cancel(total: sp.Expr) -> bool:
    """Whether a sum may be far smaller than its terms.

    One that joins or selects sites does not count: only its terms show how to sum it in O(N).
    """
    if total.is_number or len(indices_in(total)) > 1 or total.has(sp.KroneckerDelta):
        return False
    signs = {(term.is_nonnegative, term.is_nonpositive) for term in total.args}
    return not (all(plus for plus, _ in signs) or all(minus for _, minus in signs))


def _kept_whole(factors: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """The differences in a product, if there are several or a power of one.

    Multiplying out one difference costs no more than the rounding of its terms. But the terms
    of (t − 1000)⁶ reach 10¹⁹, and nothing would be left of their sum near t = 1000.
    """
    found = [f for f in factors if _is_power_of_sum(f) and _may_cancel(f.as_base_exp()[0])]
    return found if sum(f.as_base_exp()[1] for f in found) > 1 else []


@cached
def split(expr: sp.Expr) -> Parts:
    """Multiply out sums, but not in functions, denominators or products of differences."""
    if expr.is_Rational or (expr.is_Float and 1e-300 < abs(float(expr)) < 1e300):
        return ((read_number(expr), sp.S.One),) if expr else ()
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
    whole = _kept_whole(factors)
    for position, factor in enumerate(factors):
        base, power = factor.as_base_exp()
        if _is_power_of_sum(factor) and factor not in whole and not is_window(base, factors):
            rest = sp.Mul(*factors[:position], *factors[position + 1 :], base ** (power - 1))
            return tuple(
                (a * b * c, product)
                for a, left in split(base)
                for b, right in split(rest)
                for c, product in times(left, right)
            )
    number, atom = expr.as_coeff_Mul()
    if not number:
        return ()
    number, atom = in_range(number, atom)
    return ((read_number(number), atom),)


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


def is_root(expr: sp.Basic) -> bool:
    """Whether it is a root of something that is taken to be non-negative, and checked to be.

    That is every root, unless its radicand is complex as written, such as 1 + ⅈt.
    """
    if not (expr.is_Pow and expr.exp.is_Rational and not expr.exp.is_Integer) or expr.is_number:
        return False
    explicit = expr.base.has(sp.I) or any(map(is_complex, expr.base.atoms(Field)))
    return not explicit or conjugate(expr.base) == expr.base


def _right_of_zero(value: sp.Expr, mirrored: sp.Expr) -> bool:
    """Whether the real part is positive, so that the cut of a root or a logarithm is not met."""
    twice = sp.expand_mul(value + mirrored)
    real = {each: sp.Dummy(real=True) for each in twice.free_symbols if each.is_complex is None}
    return not twice.has(sp.Indexed) and bool(twice.xreplace(real).is_positive)


@cached
def conjugate(expr: sp.Expr) -> sp.Expr:
    """The complex conjugate.

    A function of real arguments counts as real. Where it is not, as log(−1), it has no
    numerical value either, so the assumption cannot fail unseen.
    """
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
    if is_root(expr):
        return expr
    mirrored = tuple(map(conjugate, expr.args))
    if mirrored == expr.args:
        return expr
    if expr.is_Pow or isinstance(expr, sp.log):
        whole = expr.is_Pow and expr.exp.is_integer
        cut = not (whole or _right_of_zero(expr.args[0], mirrored[0]))
    else:
        cut = expr.is_Function and not isinstance(expr, (*_UNCUT, OffDiagonal))
    return sp.conjugate(expr, evaluate=False) if cut else expr.func(*mirrored)


def real_diff(expr: sp.Expr, *by: sp.Symbol) -> sp.Expr:
    """The derivative by symbols that are read as real, whatever they declare."""
    real = {symbol: sp.Dummy(real=True) for symbol in by if not symbol.is_real}
    slope = sp.diff(sp.sympify(expr).xreplace(real), *(real.get(symbol, symbol) for symbol in by))
    return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})


@cached
def radicands(expr: sp.Basic) -> frozenset[sp.Expr]:
    """What `conjugate` takes to be non-negative, for checking once values are known.

    Each is zero wherever its root is switched off, by a Piecewise or by a step function.
    """
    if isinstance(expr, sp.Piecewise):
        return frozenset(
            sp.Piecewise(*((inner if k == n else 0, case.cond) for k, case in enumerate(expr.args)))
            for n, (value, _) in enumerate(expr.args)
            for inner in radicands(value)
        )
    if isinstance(expr, OffDiagonal):
        return frozenset(OffDiagonal(inner, *expr.args[1:]) for inner in radicands(expr.args[0]))
    if expr.is_Mul:
        gates = {factor: gate_of(factor) for factor in expr.args}
        return frozenset(
            sp.Mul(
                inner, *(gate**2 for f, gate in gates.items() if gate is not None and f != factor)
            )
            for factor in expr.args
            for inner in radicands(factor)
        )
    return frozenset([expr.base] if is_root(expr) else []).union(*map(radicands, expr.args))


def leaves(expr: sp.Basic) -> set[sp.Expr]:
    """The symbols, array elements and undefined functions that an expression depends on."""
    if isinstance(expr, sp.Symbol | sp.Indexed | AppliedUndef):
        return {expr}
    found = set().union(*map(leaves, expr.args))
    if isinstance(expr, sp.Sum | sp.Product | sp.Integral):
        return found - {each for each in expr.bound_symbols if not isinstance(each, Index)}
    return found
