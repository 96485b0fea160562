"""Derivatives of expressions in jets: by time, in space, and by the value of a field."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from math import prod

import sympy as sp

from keldyshtwa.algebra.symbols import Index, t

from .jets import Jet, JetPlace, Letter, holds, jets_in, ordered
from .sitesums import Over, as_symbols, fresh, put, sum_over
from .undefined import at_points

Change = Callable[[Jet], sp.Expr]


def derived(expr: sp.Expr, change: Change, by: sp.Symbol | None = None) -> sp.Expr:
    """The chain rule, given the `change` of each jet. A symbol `by` changes by one."""
    if isinstance(expr, Jet):
        return change(expr)
    if not jets_in(expr) and not (by is not None and expr.has(by)):
        return sp.S.Zero
    if isinstance(expr, Over):
        return expr.mapped(lambda summand: derived(summand, change, by))
    if expr.is_Add:
        return sp.Add(*(derived(term, change, by) for term in expr.args))
    if expr.is_Mul:
        slopes = ((k, derived(factor, change, by)) for k, factor in enumerate(expr.args))
        parts = (sp.Mul(*expr.args[:k], s, *expr.args[k + 1 :]) for k, s in slopes if s != 0)
        return sp.Add(*parts)
    if expr.is_Pow and expr.exp.is_number:
        return expr.exp * expr.base ** (expr.exp - 1) * derived(expr.base, change, by)
    plain, back = as_symbols(expr)
    changes = ((name, derived(inner, change, by)) for name, inner in back.items())
    total = sp.Add(
        *(at_points(plain.diff(name)).xreplace(back) * c for name, c in changes if c != 0)
    )
    return total if by is None else total + plain.diff(by).xreplace(back)


def rate(expr: sp.Expr, times: int = 1) -> sp.Expr:
    """The total derivative by time."""
    for _ in range(times):
        expr = derived(expr, lambda jet: jet.of(jet.letter.dot), t)
    return expr


def raised(jet: Jet, axis: int, by: int = 1) -> Jet:
    """A jet in the continuum with one more derivative."""
    return Jet(jet.letter, *(n + by * (k == axis) for k, n in enumerate(jet.place)))


def gradient(expr: sp.Expr, coordinates: tuple[sp.Symbol, ...], orders: Iterable[int]) -> sp.Expr:
    """The total derivative in space, of the given order along each axis."""
    for axis, order in enumerate(orders):
        for _ in range(order):
            expr = derived(expr, lambda jet, axis=axis: raised(jet, axis), coordinates[axis])  # type: ignore[misc]
    return expr


def at(expr: sp.Expr, field: Letter, place: JetPlace) -> sp.Expr:
    """What holds for a field at its own place, carried to the place of one of its jets."""
    if field.coordinates:
        return gradient(expr, field.coordinates, place)
    return put(expr, zip(field.sites, place, strict=True))


def partial_by(expr: sp.Expr, wanted: Jet) -> sp.Expr:
    return derived(expr, lambda jet: sp.Integer(jet == wanted))


def contact(field: Letter, first: JetPlace, second: JetPlace) -> sp.Expr:
    """The derivative of one jet of a field by another. In the continuum that is δ(0), or one of
    its derivatives."""
    pairs = list(zip(first, second, strict=True))
    if not field.coordinates:
        return sp.Mul(*(sp.KroneckerDelta(a, b) for a, b in pairs))
    if any((a + b) % 2 for a, b in pairs):
        return sp.S.Zero
    return prod(
        (-1) ** b * (sp.DiracDelta(0, a + b) if a + b else sp.DiracDelta(0)) for a, b in pairs
    )


def slope_by(expr: sp.Expr, field: Letter, place: JetPlace) -> sp.Expr:
    """The derivative by a field at one place."""

    def change(jet: Jet) -> sp.Expr:
        return contact(field, jet.place, place) if jet.letter == field else sp.S.Zero

    return derived(expr, change) if holds(expr, [field]) else sp.S.Zero


def vary(action: sp.Expr, field: Letter, place: JetPlace | None = None) -> sp.Expr:
    """δS/δ(field), for S = ∫dt ∫dx `action`, with every derivative moved off the variation."""
    total = sp.S.Zero
    for jet in ordered(jets_in(action)) if field.coordinates else ():
        if jet.letter.with_order(field.order) == field and jet.letter.order >= field.order:
            inner = gradient(partial_by(action, jet), field.coordinates, jet.place)
            more = jet.letter.order - field.order
            total += (-1) ** (sum(jet.place) + more) * rate(inner, more)
    orders = {jet.letter.order for jet in jets_in(action)} if not field.coordinates else ()
    for more in sorted(order - field.order for order in orders if order >= field.order):
        own = field.with_order(field.order + more)
        total += (-1) ** more * rate(slope_by(action, own, place or field.place), more)
    return total


def total_over(expr: sp.Expr, field: Letter) -> sp.Expr:
    """The sum over the sites of a field. An integral over space is understood."""
    return sum_over(expr, *field.sites)


def second_variation(expr: sp.Expr, first: Letter, second: Letter) -> sp.Expr:
    """Σ δ²/δ(first) δ(second), with both at the same place."""
    if first.coordinates:
        own = (jet for jet in ordered(jets_in(expr)) if jet.letter == second)
        return sp.Add(*(slope_by(partial_by(expr, jet), first, jet.place) for jet in own))
    place = tuple(fresh(each.size) for each in first.sites)
    return sum_over(slope_by(slope_by(expr, second, place), first, place), *place)


MarkedTerm = tuple[tuple[Index, ...], sp.Expr, tuple[sp.Expr, ...]]
"""The summed indices, a coefficient, and the marked factors."""


class NoPolynomial(ValueError):
    """An expression is no polynomial in its marked factors."""


def monomials(
    expr: sp.Expr, marked: Callable[[sp.Expr], bool], within: Callable[[sp.Expr], bool]
) -> Iterator[MarkedTerm]:
    """An expression multiplied out in the factors that are `marked`, with the sums around them
    opened. `within` says whether there is such a factor in a part of it."""
    if expr == 0:
        return
    if marked(expr) or not within(expr):
        yield ((), sp.S.One, (expr,)) if marked(expr) else ((), expr, ())
    elif isinstance(expr, Over):
        summand, each = expr.opened()
        yield from (((each, *b), c, f) for b, c, f in monomials(summand, marked, within))
    elif expr.is_Add:
        for term in expr.args:
            yield from monomials(term, marked, within)
    elif expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 0):
        found: list[MarkedTerm] = [((), sp.S.One, ())]
        for factor in expr.args if expr.is_Mul else [expr.base] * int(expr.exp):
            parts = list(monomials(factor, marked, within))
            found = [(a + d, b * e, c + f) for a, b, c in found for d, e, f in parts]
        yield from found
    else:
        raise NoPolynomial


def monomials_in(expr: sp.Expr, letters: Iterable[Letter]) -> Iterator[MarkedTerm]:
    """As `monomials`, in the jets of some letters."""
    own = set(letters)
    return monomials(
        expr, lambda e: isinstance(e, Jet) and e.letter in own, lambda e: holds(e, own)
    )
