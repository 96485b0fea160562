"""Derivatives of undefined functions of the fields, such as V′(x)."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef


def at_points(expr: sp.Expr) -> sp.Expr:
    """With each derivative of an undefined function as a `Subs`, into which any value can go."""

    def wrapped(node: sp.Derivative) -> sp.Expr:
        names = {
            x: sp.Dummy(f"z_{node.expr.args.index(x) + 1}", real=x.is_real) for x in node.variables
        }
        return sp.Subs(node.xreplace(names), tuple(names.values()), tuple(names))

    if isinstance(expr, sp.Derivative):
        return wrapped(expr)
    if isinstance(expr, sp.Subs) and isinstance(expr.expr, sp.Derivative):
        whole = wrapped(expr.expr)
        return sp.Subs(
            *whole.args[:2], whole.point.xreplace(dict(zip(*expr.args[1:], strict=True)))
        )
    return expr.func(*map(at_points, expr.args)) if expr.has(sp.Derivative) else expr


def as_derivatives(expr: Any) -> Any:
    """The way back, wherever the point is a variable."""

    def plain(inner: sp.Expr, names: sp.Tuple, point: sp.Tuple) -> sp.Expr:
        variables = all(x.is_Symbol or x.is_Indexed or isinstance(x, AppliedUndef) for x in point)
        if variables and len(set(point)) == len(point) and not inner.has(*point):
            return inner.xreplace(dict(zip(names, point, strict=True)))
        return sp.Subs(inner, names, point)

    return expr.replace(sp.Subs, plain) if expr.has(sp.Subs) else expr
