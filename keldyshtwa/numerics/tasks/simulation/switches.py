"""Warns when a gradient misses the motion of a jump.

The derivative of a formula is that of the case which holds. It lacks what the border between two
cases adds as it moves, unless the formula is continuous there.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

import jax
import sympy as sp

from keldyshtwa.algebra.symbols import Field, t
from keldyshtwa.numerics.inputs.values import Values, is_traced, parameters_in


def _switches(
    expr: sp.Expr,
) -> Iterator[tuple[sp.Basic, sp.Expr, tuple[sp.Basic, sp.Basic] | None]]:
    """Each part that jumps, what decides it, and its two values if it jumps at zero alone."""
    for each in expr.atoms(sp.Rel):
        yield each, each.lhs - each.rhs, (sp.false, sp.true)
    for each in expr.atoms(sp.Heaviside, sp.sign):
        yield each, each.args[0], (sp.S(-1 if isinstance(each, sp.sign) else 0), sp.S.One)
    for each in expr.atoms(sp.floor, sp.ceiling, sp.frac, sp.Mod):
        yield each, sp.Tuple(*each.args), None


def _is_continuous(
    expr: sp.Expr,
    switch: sp.Basic,
    border: sp.Expr,
    sides: tuple[sp.Basic, sp.Basic],
    variable: sp.Expr,
) -> bool:
    """Only a border that is linear in the variable is looked at."""
    slope = border.diff(variable)
    if slope == 0 or slope.has(variable):
        return False
    there = {variable: -border.xreplace({variable: sp.S.Zero}) / slope}
    below, above = (expr.xreplace({switch: side}).xreplace(there) for side in sides)
    return bool(sp.expand(above - below) == 0)


@lru_cache(maxsize=256)
def _borders(expr: sp.Expr, own_fields: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    """What decides each switch in time or in a field, unless the formula is continuous there."""
    found = []
    for switch, border, sides in _switches(expr):
        variables = border.free_symbols & {t, *own_fields}
        if variables or border.has(Field):
            smooth = sides and any(
                _is_continuous(expr, switch, border, sides, v) for v in variables
            )
            found += [] if smooth else [border]
    return found


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warn_if_differentiated(message: str, values: list[Any]) -> list[Any]:
    return values


@_warn_if_differentiated.defjvp
def _warn(message: str, primals: Any, tangents: Any) -> Any:
    warnings.warn(message, stacklevel=2)
    return primals[0], tangents[0]


def watch_switches(
    formulas: Iterable[sp.Expr], own_fields: tuple[sp.Symbol, ...], values: Values, start: Any
) -> None:
    """A jump in time moves with the parameters that place it, and one in a field with any."""
    for expr in formulas:
        for border in _borders(expr, own_fields):
            moving = [values.given, start]
            if not border.has(Field, *own_fields):
                moving = [values.given.get(values.name(x)) for x in parameters_in(border)]
            if traced := [each for each in jax.tree.leaves(moving) if is_traced(each)]:
                message = (
                    f"The gradient leaves out how the jump in {expr} moves, and is wrong unless "
                    "that formula is continuous. Write a smooth edge, as with tanh, or take "
                    "finite differences with a shared seed."
                )
                _warn_if_differentiated(message, traced)
