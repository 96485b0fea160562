"""Weyl symbols and their star product."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.sitewise import at_origin, map_sites, substitute
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.arguments import Scalar
from keldyshtwa.operators.operator import Operator, OperatorLike, as_operator
from keldyshtwa.operators.products import SPIN, operator_product, pauli_polynomial

from .charts import chart, phase_point_operator
from .parsing import parse
from .space import FLAT, Space, field_symbol
from .spelling import expression


def _coordinate(family: str, name: str) -> Polynomial | None:
    return None if family == FLAT else chart(family).coordinates.get(name)


def weyl(operator: Polynomial) -> Polynomial:
    """tr(AΔ), the paper's `eq:Weyl`. Each Pauli operator is replaced by its symbol."""
    return substitute(operator, _coordinate)


@cache
def _quantised(family: str, local: Local) -> Polynomial:
    """∫dΩ f(Ω) Δ(Ω), the paper's `eq:A`. It keeps the spherical harmonics l = 0 and 1 of f."""
    if family != SPIN:
        return at_origin(family, local)
    powers = dict(local)
    cos, sin, phase = (powers.get(name, 0) for name in ("cos", "sin", "phase"))
    if sin < abs(phase):
        raise ValueError("star: an argument is singular at the poles, so it is no Weyl symbol.")

    def average(entry: sp.Expr) -> sp.Expr:
        total = sp.S.Zero
        for number, term in parse(entry):
            extra = {variable.name: power for variable, power in term.monomial}
            a, b = cos + extra.get("cos", 0), sin + extra.get("sin", 0) + 1
            if a % 2 == 0 and phase + extra.get("phase", 0) == 0:
                halves = sp.Rational(a + 1, 2), sp.Rational(b + 1, 2)
                beta = sp.gamma(halves[0]) * sp.gamma(halves[1]) / sp.gamma(sum(halves))
                total += sp.Rational(number) * term.atom * beta
        return total

    return pauli_polynomial(phase_point_operator().applyfunc(average))


def symbol(operator: OperatorLike) -> sp.Expr:
    """The Weyl symbol tr(AΔ) of an operator: the paper's `eq:Weyl`.

    Args:
        operator: the operator A.

    Returns:
        A SymPy expression in the `fields`. For modes it is that of symmetric order.

    Example:
        >>> theta, phi = kt.fields()
        >>> kt.symbol(kt.sz()) == sp.sqrt(3) * sp.cos(theta)
        True
    """
    polynomial = as_operator(operator, "operator")._polynomial
    return expression(weyl(polynomial), Space.of([polynomial]))


def star(first: Scalar, second: Scalar, *more: Scalar) -> sp.Expr:
    """The star product: the symbol of the product of the operators with the given symbols.

    On the sphere, harmonics above l = 1 stand for the zero operator and drop out.

    Args:
        first: the Weyl symbol of the operator on the left.
        second: that of the next.
        *more: those of any further factors.

    Returns:
        A SymPy expression in the `fields`.

    Example:
        >>> z = kt.symbol(kt.sz())
        >>> kt.star(z, z)  # σz² = 1, whereas z² = 3 cos²θ
        1
    """
    result = Polynomial.constant(1)
    for factor in (first, second, *more):
        if isinstance(factor, Operator):
            raise TypeError("star: expected Weyl symbols. Use kt.symbol(A), or multiply A * B.")
        polynomial = weyl(parse(sp.sympify(factor)))
        if any(map(order, polynomial.terms)):
            raise ValueError("star: an argument holds response fields, so it is no Weyl symbol.")
        result = operator_product(result, map_sites(polynomial, _quantised))
    return expression(weyl(result), Space.of([result]))


def fields(site: int | Index = 0, *, mode: str | None = None) -> tuple[sp.Expr, sp.Expr]:
    """The coordinates of one site in phase space.

    Args:
        site: a number, or an index from `indices`.
        mode: the name of a mode. Without it, the site is a spin.

    Returns:
        The SymPy symbols (θ, φ) of a spin, or (Re α, Im α) of a mode.

    Example:
        >>> re, im = kt.fields(mode="a")
        >>> kt.symbol(kt.boson("a")) == re + sp.I * im
        True
    """
    family = SPIN if mode is None else f"mode {mode}"
    return field_symbol(family, 0, site), field_symbol(family, 1, site)
