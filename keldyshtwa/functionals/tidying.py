"""Shortens expressions in a user's fields, which have no normal form."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.coefficients import cached

from .sitesums import as_symbols

_TIDY_UP_TO, _FACTOR_UP_TO = 3000, 150
_UNIT = sp.Dummy("i")


def _without_squares(expr: sp.Expr, old: sp.Expr, new: sp.Expr) -> sp.Expr:
    """With 1 − new² for old²."""
    powers = (p for p in expr.atoms(sp.Pow) if p.base == old and p.exp.is_Integer and p.exp > 1)
    return sp.expand(
        expr.xreplace({p: old ** (p.exp % 2) * (1 - new**2) ** (p.exp // 2) for p in powers})
    )


def _reduced(polynomial: sp.Expr) -> sp.Expr:
    best = sp.expand(polynomial)
    for angle in sorted({each.args[0] for each in best.atoms(sp.cos, sp.sin)}, key=str):
        cos, sin = sp.cos(angle), sp.sin(angle)
        forms = best, _without_squares(best, cos, sin), _without_squares(best, sin, cos)
        best = min(forms, key=sp.count_ops)
    return best


@cached
def tidy(expr: sp.Expr) -> sp.Expr:
    """Without sin² + cos², and with the common factors of a fraction cancelled."""
    plain, back = as_symbols(sp.sympify(expr))
    waves = plain.has(sp.sin) and plain.has(sp.cos)
    fraction = any(power.exp.is_negative and power.base.is_Add for power in plain.atoms(sp.Pow))
    if not (waves or fraction) or sp.count_ops(plain) > _TIDY_UP_TO:
        return expr
    if plain.has(sp.Float):  # SymPy would factor with fractions near the floats.
        return min(plain, _reduced(plain), key=sp.count_ops).xreplace(back)
    top, bottom = map(_reduced, sp.fraction(sp.together(plain)))
    forms = [plain, top / bottom]
    if sp.count_ops(top) < _FACTOR_UP_TO:
        # Over the Gaussian integers, SymPy would factor for minutes.
        real = sp.factor((top / bottom).xreplace({sp.I: _UNIT}))
        above, below = sp.fraction(real.xreplace({_UNIT: sp.I}))
        forms += [
            above / below,
            sp.Add(*(term / below for term in sp.Add.make_args(sp.expand(above)))),
        ]
    return min(forms, key=sp.count_ops).xreplace(back)
