"""Derivatives in space as they are printed: ∂ₓ, ∇² and divergences."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.functionals.fluxes import Coordinates, Slope, with_divergences
from keldyshtwa.functionals.jets import Jet, Letter, jets_in
from keldyshtwa.functionals.sitesums import multiplied_out
from keldyshtwa.functionals.undefined import as_derivatives
from keldyshtwa.printing.formulas import labelled, latex, text

_ISOTROPIC = -1
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _operator(coordinate: sp.Symbol | None, order: int) -> tuple[str, str]:
    """Without a coordinate, a power of ∇."""
    plain, tex = "∇", r"\nabla"
    if coordinate is not None:
        plain, tex = f"∂_{text(coordinate)}", rf"\partial_{{{latex(coordinate)}}}"
    if order == 1:
        return plain, tex
    return plain + str(order).translate(_SUPERSCRIPTS), f"{tex}^{{{order}}}"


def _applied(operators: list[tuple[str, str]], operand: sp.Expr, bare: bool) -> sp.Expr:
    if not operators:
        return operand
    plain, tex = (" ".join(each) for each in zip(*operators, strict=True))
    gap = "" if plain[0] == "∇" and " " not in plain else " "
    if bare:
        return labelled(f"{plain}{gap}#", f"{tex} #", operand)
    return labelled(f"{plain}(#)", rf"{tex}\left(#\right)", operand)


def bare(field: Letter) -> sp.Expr:
    """A field without its coordinates."""
    symbol = sp.Symbol(field.stem, **{"real" if field.is_real else "complex": True})
    return field.jet.shown.xreplace({field.typed: symbol})


def _shown(expr: sp.Expr, axes: list[sp.Symbol | None], alone: bool = True) -> sp.Expr:
    """`alone`: no factor follows on which a derivative could be taken to act."""
    if isinstance(expr, Jet):
        orders = [_operator(x, int(n)) for x, n in zip(axes, expr.place, strict=True) if n]
        found = _applied(orders, bare(expr.letter), True)
        return found if alone or not orders else labelled("(#)", r"\left(#\right)", found)
    if isinstance(expr, Slope):
        (inner, axis), order = expr.args, 1
        while isinstance(inner, Slope) and inner.args[1] == axis:
            inner, order = inner.args[0], order + 1
        operator = _operator(axes[axis], order)
        if axes[axis] is None and order == 1:
            operator = "∇·", r"\nabla\cdot"
        return _applied([operator], _shown(inner, axes), False)
    varying = [each for each in expr.args if jets_in(each) or each.has(*filter(None, axes))]
    several = expr.is_Pow or (expr.is_Mul and len(varying) > 1)
    parts = [_shown(each, axes, alone and not several or expr.is_Add) for each in expr.args]
    return as_derivatives(expr.func(*parts)) if jets_in(expr) else expr


def _swapped(expr: sp.Expr, axis: int) -> sp.Expr:
    """With the first axis and another exchanged."""
    order = {0: axis, axis: 0}
    if isinstance(expr, Jet):
        return Jet(expr.letter, *(expr.place[order.get(k, k)] for k in range(len(expr.place))))
    if isinstance(expr, Slope):
        return Slope(
            _swapped(expr.args[0], axis), sp.Integer(order.get(expr.args[1], expr.args[1]))
        )
    return expr.func(*(_swapped(each, axis) for each in expr.args)) if jets_in(expr) else expr


def _contracts(term: sp.Expr) -> bool:
    """Whether it has just two derivatives, both along the first axis, as a scalar product has."""

    def count(expr: sp.Expr) -> sp.Expr:
        if isinstance(expr, Jet):
            return sp.nan if any(expr.place[1:]) else expr.place[0]
        if isinstance(expr, Slope):
            return sp.nan if expr.args[1] else 1 + count(expr.args[0])
        if expr.is_Mul or expr.is_Pow:
            return sp.Add(*map(count, expr.args)) if expr.is_Mul else count(expr.base) * expr.exp
        counts = set(map(count, expr.args))
        return counts.pop() if expr.is_Add and len(counts) == 1 else sp.nan if any(counts) else 0

    return count(term) == 2


def _linear(field: Letter, symbol: sp.Expr, marks: list[sp.Dummy]) -> list[sp.Expr]:
    """A polynomial in the derivatives, applied to a field. Their squares add up to ∇²."""
    axes, laplacian = list(field.coordinates), sp.Dummy()
    rest = sp.Add(*(each**2 for each in marks[1:]))
    joined = sp.rem(symbol, marks[0] ** 2 + rest - laplacian, marks[0]) if rest else symbol
    shortest = min(symbol, sp.expand(joined), key=lambda each: len(sp.Add.make_args(each)))
    found = []
    for (power, *orders), factor in sp.Poly(shortest, laplacian, *marks).terms()[::-1]:
        operators = [_operator(x, n) for x, n in zip(axes, orders, strict=True) if n]
        operators += [_operator(None, 2 * power)] * bool(power)
        found.append(sp.factor_terms(factor) * _applied(operators, bare(field), True))
    return found


def spatial_terms(expr: sp.Expr, coordinates: Coordinates, noise: bool = False) -> list[sp.Expr]:
    """The terms of a drift, or of the `noise` in an equation."""
    marks, symbols, others = [sp.Dummy() for _ in coordinates], {}, []  # type: ignore[var-annotated]
    for term in sp.Add.make_args(with_divergences(expr, coordinates) if expr != 0 else 0):
        factor, jet = term.as_independent(Jet, as_Add=False)
        if isinstance(jet, Jet):
            powers = (mark**n for mark, n in zip(marks, jet.place, strict=True))
            symbols[jet.letter] = symbols.get(jet.letter, 0) + factor * sp.Mul(*powers)
        elif term != 0:
            others.append(term)
    found = _vector(symbols, marks) if noise else []
    found += [term for field, symbol in symbols.items() for term in _linear(field, symbol, marks)]
    return found + isotropic(others, coordinates)


def _vector(symbols: dict[Letter, sp.Expr], marks: list[sp.Dummy]) -> list[sp.Expr]:
    """Takes from `symbols` the noises that are the components of one divergence."""
    for factor in [sp.cancel(symbol / marks[0]) for symbol in symbols.values()]:
        own = [next((x for x, s in symbols.items() if s == factor * m), None) for m in marks]
        if len(marks) > 1 and None not in own and not factor.has(*marks):
            slots = ", ".join("#" * len(own))
            parts = [bare(each) for each in own if each and symbols.pop(each)]
            return [factor * labelled(f"∇·({slots})", rf"\nabla\cdot\left({slots}\right)", *parts)]
    return []


def isotropic(terms: list[sp.Expr], coordinates: Coordinates) -> list[sp.Expr]:
    """The terms for display, with ∇ where a scalar product runs over all axes."""
    waiting, found = list(terms), []
    for term in terms if len(coordinates) > 1 else ():
        family = [_swapped(term, axis) for axis in range(len(coordinates))]
        if _contracts(term) and all(each in waiting for each in family):
            waiting = [each for each in waiting if each not in family]
            found.append(_shown(term, [None, *coordinates[1:]]))
    return [_shown(term, list(coordinates)) for term in waiting] + found


def density_terms(expr: sp.Expr, coordinates: Coordinates) -> list[sp.Expr]:
    """The terms of a density, without any integration by parts."""
    return isotropic(list(sp.Add.make_args(multiplied_out(expr))), coordinates)
