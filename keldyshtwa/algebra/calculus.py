"""Carries out the sums, products, integrals and derivatives that a coefficient is written with."""

from __future__ import annotations

import sympy as sp

from .symbols import Field, Index

PENDING = sp.Sum, sp.Product, sp.Integral, sp.Derivative, sp.Subs
_MOST_TERMS = 10_000


def sums_over_sites(expr: sp.Basic) -> bool:
    """Whether it is a `sp.Sum` over the whole range of indices from `kt.indices`."""
    return isinstance(expr, sp.Sum) and all(
        isinstance(each, Index) and low == 0 and high == each.size - 1
        for each, low, high in expr.limits
    )


def has_site_sum(expr: sp.Basic) -> bool:
    """Whether an index from `kt.indices` is bound inside it, where it would be taken for free."""
    nodes = expr.atoms(sp.Sum, sp.Product)
    return any(isinstance(each, Index) for node in nodes for each in node.variables)


def _carried_out(node: sp.Expr) -> sp.Expr:
    if sums_over_sites(node) and node.has(Field):
        return node
    if not isinstance(node, sp.Sum | sp.Product):
        return node.doit(deep=False)
    *inner, (counter, low, high) = node.limits
    if not ((high - low).is_Integer and 0 <= high - low < _MOST_TERMS):
        # A train of kicks has no closed form, and SymPy may look for one for ever.
        return node if sums_over_sites(node) or node.has(sp.DiracDelta) else node.doit(deep=False)
    # Term by term: a closed form may be 0/0 where the sum is not.
    body = node.func(node.function, *inner) if inner else node.function
    terms = (carried_out(body.subs(counter, low + k)) for k in range(high - low + 1))
    return sp.Add(*terms) if isinstance(node, sp.Sum) else sp.Mul(*terms)


def carried_out(expr: sp.Expr) -> sp.Expr:
    """As `expr.doit()`. What SymPy cannot do stays as it is, and has no numerical value."""
    if not expr.has(*PENDING):
        return expr
    return expr.replace(lambda node: isinstance(node, PENDING), _carried_out)
