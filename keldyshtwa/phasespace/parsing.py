"""From a SymPy expression in the fields to the polynomial normal form."""

from __future__ import annotations

from functools import reduce
from operator import mul

import sympy as sp

from keldyshtwa.algebra.calculus import carried_out, has_site_sum, sums_over_sites
from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.products import SPIN

from .space import derivative, identify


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
    """exp(i·angle), for whole multiples of the angles of the sphere."""
    result = Polynomial.constant(1)
    for term in sp.Add.make_args(sp.expand_mul(angle)):
        count, field = term.as_coeff_Mul()
        found = identify(field)
        if not has_fields(term):
            result = result * sp.exp(sp.I * term)
        elif not (found and found[0] == SPIN and found[2] == "field" and count.is_Integer):
            raise _refuse(angle)
        elif found[1] == 1:
            result = result * Polynomial.variable(SPIN, found[3], "phase", int(count))
        else:
            cos, sin = (Polynomial.variable(SPIN, found[3], name) for name in ("cos", "sin"))
            result = result * (cos + sin * sp.I * sp.sign(count)) ** abs(int(count))
    return result


def _inverse(expr: sp.Expr) -> Polynomial:
    if isinstance(expr, sp.tan):
        return parse(sp.cos(expr.args[0]) / sp.sin(expr.args[0]))
    base = parse(expr)
    names = {variable.name for term in base.terms for variable, _ in term.monomial}
    if len(base) != 1 or not names <= {"sin", "phase"} or next(iter(base.terms)).bound:
        raise _refuse(1 / expr)
    return base**-1


def _variable(expr: sp.Expr) -> Polynomial:
    family, slot, role, label = identify(expr)  # type: ignore[misc]
    if role in ("response", "quantum") and slot in (0, 1):
        return derivative(family, slot, label) * sp.I
    if role != "field" or (family == SPIN and slot in (0, 1)):
        raise _refuse(expr)
    if family == SPIN:
        return Polynomial.variable(SPIN, label, str(slot))
    real, imaginary = (Polynomial.variable(family, label, name) for name in ("re", "im"))
    return real + imaginary * sp.I if slot == "alpha" else (real, imaginary)[int(slot)]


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
