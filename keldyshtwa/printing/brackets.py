"""Sums of products, with what their terms share in front of a bracket."""

from __future__ import annotations

import re
from collections.abc import Iterable

import sympy as sp

from keldyshtwa.algebra.coefficients import cached

from .marks import Bracket

# Among more numbers than this, only their common divisor is taken out.
_TRIED = 6


@cached
def constant_and_rest(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    factors = sp.Mul.make_args(term)
    constant = sp.Mul(*(f for f in factors if f.is_number))
    return constant, sp.Mul(*(f for f in factors if not f.is_number))


@cached
def reading_order(expr: sp.Basic) -> list[str]:
    """A key that sorts by name, with site 2 before site 10."""
    return [part.zfill(8) if part.isdigit() else part for part in re.split(r"(\d+)", str(expr))]


def _powers(product: sp.Expr) -> dict[sp.Expr, int]:
    found = {}
    for factor in sp.Mul.make_args(product):
        whole = factor.is_Pow and factor.exp.is_Integer and factor.exp > 0
        found[factor.base if whole else factor] = int(factor.exp) if whole else 1
    return found


def _ink(constant: sp.Expr) -> int:
    """About how many signs a number takes in front of a product."""
    number, rest = constant.as_coeff_Mul()
    others = 0 if rest == 1 else len(sp.Mul.make_args(rest))
    if not number.is_Rational:
        return 2 + others
    return (abs(number.p) != 1) + 2 * (number.q != 1) + others


@cached
def _scale(constants: tuple[sp.Expr, ...]) -> sp.Expr:
    """The number to take out. Floats stay as they are, and the first term becomes positive."""
    distinct = list(dict.fromkeys(constants))
    candidates = [sp.S.One, sp.I]
    if not any(c.is_Add or c.has(sp.Float) for c in distinct):
        divisor = sp.gcd_list([c.as_coeff_Mul()[0] for c in distinct])
        own = [*distinct[:_TRIED], divisor * distinct[0].as_coeff_Mul()[1]]
        whole = [c for c in own if c.is_Integer]
        candidates = [*whole, *candidates, *own, *(sp.I * c for c in own if c.has(sp.I))]
        candidates = own[-1:] if len(distinct) > _TRIED else list(dict.fromkeys(candidates))
    best = min(candidates, key=lambda c: _ink(c) + sum(_ink(each / c) for each in constants))
    signs = [(each / best).could_extract_minus_sign() for each in constants]
    return -best if (2 * sum(signs), signs[0]) > (len(signs), False) else best


def bracketed(terms: Iterable[sp.Expr]) -> sp.Expr:
    """The sum of the terms, as one product. They keep their order, unless a minus would lead."""
    parts = [constant_and_rest(term) for term in terms if term != 0]
    if len(parts) < 2:
        return sp.Mul(*parts[0]) if parts else sp.S.Zero
    powers = [_powers(rest) for _, rest in parts]
    shared = sp.Mul(*(base ** min(each.get(base, 0) for each in powers) for base in powers[0]))
    scale = _scale(tuple(constant for constant, _ in parts))
    inside = [sp.expand_mul(constant / scale) * (rest / shared) for constant, rest in parts]
    inside = [part for term in inside for part in opened(term)]
    first = next((k for k, term in enumerate(inside) if not term.could_extract_minus_sign()), 0)
    inside.insert(0, inside.pop(first))
    return scale * shared * Bracket(*inside)


def opened(term: sp.Expr) -> list[sp.Expr]:
    """The terms of a bracket that has nothing but a sign in front of it."""
    sign, rest = term.as_coeff_Mul()
    plain = isinstance(rest, Bracket) and sign in (1, -1)
    return [sign * each for each in rest.args] if plain else [term]
