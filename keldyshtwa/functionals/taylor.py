"""The expansion of a Lagrangian to second order in the quantum fields.

The second order is kept as products of two linear forms, as it was typed. A sum of squares then
still shows its channels of noise, on which the Stratonovich reading depends.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import product
from typing import NamedTuple

import sympy as sp

from .jets import Jet, Letter, holds
from .sitesums import Over, as_symbols, sum_over
from .undefined import at_points


class Bilinear(sp.Expr):
    """The product of two linear forms in the quantum fields, not multiplied out."""

    is_commutative = True


def as_products(expr: sp.Expr) -> sp.Expr:
    return expr.replace(Bilinear, sp.Mul)


class Orders(NamedTuple):
    """The terms of order 0, 1 and 2."""

    zeroth: sp.Expr
    first: sp.Expr = sp.S.Zero
    second: sp.Expr = sp.S.Zero


def _pair(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    return sp.S.Zero if first == 0 or second == 0 else Bilinear(first, second)


def _times(a: Orders, b: Orders) -> Orders:
    return Orders(
        a.zeroth * b.zeroth,
        a.zeroth * b.first + a.first * b.zeroth,
        a.zeroth * b.second + a.second * b.zeroth + _pair(a.first, b.first),
    )


def _composed(function: sp.Expr, inner: dict[sp.Expr, Orders]) -> Orders:
    """A function of some symbols, each of which stands for a series."""
    values = {name: series.zeroth for name, series in inner.items()}
    moving = [name for name, series in inner.items() if series[1:] != (0, 0)]

    def slope(*names: sp.Expr) -> sp.Expr:
        return at_points(function.diff(*names)).xreplace(values)

    curvature = (
        slope(a, b) / 2 * _pair(inner[a].first, inner[b].first) for a, b in product(moving, moving)
    )
    return Orders(
        function.xreplace(values),
        sp.Add(*(slope(name) * inner[name].first for name in moving)),
        sp.Add(*(slope(name) * inner[name].second for name in moving), *curvature),
    )


def expanded(expr: sp.Expr, quantum: Collection[Letter]) -> Orders:
    """`quantum` are the letters that count as small."""
    if not holds(expr, quantum):
        return Orders(expr)
    if isinstance(expr, Jet):
        return Orders(sp.S.Zero, expr)
    if isinstance(expr, Over):
        summand, each = expr.opened()
        return Orders(*(sum_over(part, each) for part in expanded(summand, quantum)))
    if expr.is_Add:
        terms = [expanded(term, quantum) for term in expr.args]
        return Orders(*(sp.Add(*parts) for parts in zip(*terms, strict=True)))
    if expr.is_Mul:
        found = Orders(sp.S.One)
        for factor in expr.args:
            found = _times(found, expanded(factor, quantum))
        return found
    if expr.is_Pow and not holds(expr.exp, quantum):
        base = sp.Dummy()
        return _composed(base**expr.exp, {base: expanded(expr.base, quantum)})
    plain, back = as_symbols(expr)
    return _composed(plain, {name: expanded(inner, quantum) for name, inner in back.items()})
