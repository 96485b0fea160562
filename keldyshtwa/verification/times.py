"""The times at which to check, so that a late, short or gated coefficient is seen switched on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np
import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import t

from .expressions import Bindings, InstanceEvaluator

_BESIDE = 1e-10
_PHASES = [k / 8 for k in range(8)]


def _crossings(
    expr: sp.Expr, levels: Sequence[float], evaluate: InstanceEvaluator, bindings: Bindings
) -> Iterator[float]:
    """Where a polynomial in the time takes one of the levels, or comes closest."""
    if not (isinstance(expr, sp.Expr) and expr.has(t) and expr.is_polynomial(t)):
        return
    factors = sp.Poly(expr, t).all_coeffs()
    numbers = np.array([complex(evaluate(factor, bindings)) for factor in factors])
    for level in levels if np.isfinite(numbers).all() else ():
        yield from np.roots(np.polysub(numbers, [level])).real


def _landmarks(
    node: sp.Basic, evaluate: InstanceEvaluator, bindings: Bindings, nested: bool = False
) -> Iterator[float]:
    """A gate opens, and a pulse peaks, where some part of its formula passes zero.

    A periodic function that is `nested` in another may do so at any phase.
    """
    if not node.has(t):
        return
    if isinstance(node, sp.Sum | sp.Product) and not node.has(sp.oo, -sp.oo):
        for each in evaluate.over(node.limits, bindings):
            yield from _landmarks(node.function, evaluate, each, nested)
        return
    if isinstance(node, sp.Rel | sp.Min | sp.Max):
        yield from _crossings(node.args[0] - node.args[1], [0], evaluate, bindings)
    elif isinstance(node, Sampled):
        data = node.data
        peak = data.times[np.abs(data.values).argmax() if data.values is not None else 1]
        yield from _crossings(node.args[1], [peak], evaluate, bindings)
    elif isinstance(node, TrigonometricFunction | sp.Mod | sp.frac):
        period = 2 * sp.pi if isinstance(node, TrigonometricFunction) else (*node.args, 1)[1]
        yield from _crossings(node.args[0] / period, _PHASES if nested else [], evaluate, bindings)
    elif node.is_Function or node.is_Add:
        for part in node.args if node.is_Function else [node]:
            yield from _crossings(part, [0], evaluate, bindings)
    for part in node.args:
        inside = nested or node.is_Function or node.is_Relational or node.is_Pow
        yield from _landmarks(part, evaluate, bindings, inside)


def telling_times(
    signals: Iterable[tuple[sp.Expr, Bindings]], evaluate: InstanceEvaluator
) -> list[Decimal]:
    """Just before and after each landmark, between them, beyond them, and one of order one."""
    draw = evaluate.instance.draw
    found = (x for expr, bindings in signals for x in _landmarks(expr, evaluate, bindings))
    marks = sorted({float(f"{mark:.14g}") for mark in found})
    times = [draw.uniform(0.4, 1.6)]
    for mark in marks:
        times += [mark * (1 - _BESIDE), mark * (1 + _BESIDE)] if mark else [_BESIDE**3]
    if marks:
        ends = [marks[0] - abs(marks[0]) - 1, *marks, marks[-1] + abs(marks[-1]) + 1]
        times += [a + (b - a) * draw.uniform(0.3, 0.7) for a, b in pairwise(ends)]
    return list(map(Decimal, times))
