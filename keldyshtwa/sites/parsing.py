"""From a SymPy expression in the fields to the polynomial normal form."""

from __future__ import annotations

from functools import reduce
from operator import mul

import sympy as sp

from keldyshtwa.algebra.calculus import carried_out, has_site_sum, sums_over_sites
from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.polynomial import Polynomial

from .kind import derivative, identify, kind_of


class NotPolynomial(ValueError):
    """An expression has no normal form."""


def _refuse(expr: sp.Expr) -> NotPolynomial:
    return NotPolynomial(
        f"{expr} is not a polynomial in cos θ, sin θ, 1/sin θ, exp(±iφ) and the mode fields, as "
        "every Weyl symbol is."
    )


def has_fields(expr: sp.Expr) -> bool:
    return any(identify(leaf) for leaf in leaves(expr))


def _rotation(angle: sp.Expr) -> Polynomial:
    """exp(i·angle), for whole multiples of fields that are angles."""
    result = Polynomial.constant(1)
    for term in sp.Add.make_args(sp.expand_mul(angle)):
        count, field = term.as_coeff_Mul()
        found = identify(field)
        if not has_fields(term):
            result = result * sp.exp(sp.I * term)
            continue
        if not (found and found[2] == "field" and count.is_Integer):
            raise _refuse(angle)
        if (turned := kind_of(found[0]).rotation(found[1], found[3], int(count))) is None:
            raise _refuse(angle)
        result = result * turned
    return result


def _inverse(expr: sp.Expr) -> Polynomial:
    if isinstance(expr, sp.tan):
        return parse(sp.cos(expr.args[0]) / sp.sin(expr.args[0]))
    base = parse(expr)
    variables = (variable for term in base.terms for variable, _ in term.monomial)
    invertible = all(each.name in kind_of(each.family).invertible for each in variables)
    if len(base) != 1 or not invertible or next(iter(base.terms)).bound:
        raise _refuse(1 / expr)
    return base**-1


def _variable(expr: sp.Expr) -> Polynomial:
    family, slot, role, label = identify(expr)  # type: ignore[misc]
    if role in ("response", "quantum") and isinstance(slot, int):
        return derivative(family, slot, label) * sp.I
    if role != "field" or (found := kind_of(family).read(slot, label)) is None:
        raise _refuse(expr)
    return found


def parse(expr: sp.Expr) -> Polynomial:
    """Raises NotPolynomial if there is no normal form. A user's own fields count as constants."""
    if sums_over_sites(expr):
        return parse(expr.function).summed(expr.variables)
    if isinstance(expr, sp.Sum | sp.Product) and (done := carried_out(expr)) != expr:
        return parse(done)
    if not has_fields(expr) and not has_site_sum(expr):
        return Polynomial.constant(expr)
    if identify(expr):
        return _variable(expr)
    if expr.is_Add:
        return Polynomial.sum(map(parse, expr.args))
    if expr.is_Mul:
        return reduce(mul, map(parse, expr.args))
    if expr.is_Pow and expr.exp.is_Integer:
        return (parse(expr.base) if expr.exp > 0 else _inverse(expr.base)) ** abs(int(expr.exp))
    argument = expr.args[0]
    if isinstance(expr, sp.exp):
        return _rotation(-sp.I * argument)
    if isinstance(expr, sp.cos):
        return (_rotation(argument) + _rotation(-argument)) / 2
    if isinstance(expr, sp.sin):
        return (_rotation(argument) - _rotation(-argument)) / (2 * sp.I)
    if isinstance(expr, sp.csc):
        return _inverse(sp.sin(argument))
    if isinstance(expr, sp.cot):
        return _inverse(sp.tan(argument))
    if isinstance(expr, sp.conjugate):
        return parse(argument).conjugate()
    raise _refuse(expr)
