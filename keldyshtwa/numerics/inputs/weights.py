"""The weight of a kick: a function of time, taken at the kick's very time.

That time is rounded, as 3 × 0.3 is, and the weight may jump there. So each kind of jump is looked
at from just before and from just after, and gets the value that it has exactly on it.
"""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import t

_JUMPING = sp.Rel, Sampled, sp.floor, sp.ceiling, sp.Mod, sp.frac, sp.Heaviside, sp.sign


def may_jump(expr: sp.Basic) -> bool:
    return any(each.has(t) for each in expr.atoms(*_JUMPING))


def weight_at(weight: sp.Basic, time: sp.Expr, rounding: float) -> sp.Basic:
    if weight == t or not weight.has(t):
        return time if weight == t else weight
    if not isinstance(weight, _JUMPING):
        return weight.func(*(weight_at(each, time, rounding) for each in weight.args))
    before, after = (weight.xreplace({t: time + side * sp.Float(rounding)}) for side in (-1, 1))
    if isinstance(weight, sp.Eq | sp.Ne):
        same = weight_at(sp.And(weight.lhs <= weight.rhs, weight.lhs >= weight.rhs), time, rounding)
        return same if isinstance(weight, sp.Eq) else ~same
    if isinstance(weight, sp.Rel):
        return (sp.And if weight.rel_op in "<>" else sp.Or)(before, after)
    if isinstance(weight, Sampled):
        return sp.Piecewise((after, after.args[1] <= weight.data.times[-1]), (before, True))
    if isinstance(weight, sp.Heaviside):
        share = weight.args[1]
        return share * sp.Max(before, after) + (1 - share) * sp.Min(before, after)
    if isinstance(weight, sp.sign):
        return (before + after) / 2
    return (sp.Max if isinstance(weight, sp.floor) else sp.Min)(before, after)
