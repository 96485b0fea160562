"""Weyl symbols and their star product."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.coefficients import sympy_number
from keldyshtwa.algebra.evaluation import AbbreviationBase, unabbreviated
from keldyshtwa.algebra.monomials import Local, Term
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.sitewise import map_sites, substitute
from keldyshtwa.operators.arguments import Scalar
from keldyshtwa.operators.operator import Operator, OperatorLike, as_operator
from keldyshtwa.operators.products import operator_product
from keldyshtwa.sites.kind import kind_of, semiclassical
from keldyshtwa.sites.parsing import parse

from .space import Space
from .spelling import expression


def _coordinate(family: str, name: str) -> Polynomial | None:
    return kind_of(family).coordinates.get(name)


def on_chart(function: Polynomial) -> Polynomial:
    """A function of the generators' symbols, in the variables of the chart."""
    return substitute(function, _coordinate)


@cache
def _symbol_of(family: str, local: Local) -> Polynomial:
    return kind_of(family).symbol_of(local)


def cartesian_symbol(operator: Polynomial) -> Polynomial:
    """tr(AΔ) in the generators' symbols. Except for a large spin, that is the polynomial itself."""
    return map_sites(operator, _symbol_of) if semiclassical(operator) else operator


def weyl(operator: Polynomial) -> Polynomial:
    """tr(AΔ), the paper's `eq:Weyl`."""
    return on_chart(cartesian_symbol(operator))


@cache
def _quantised(family: str, local: Local) -> Polynomial:
    return kind_of(family).quantised(local)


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
    polynomial = as_operator(operator, "operator").core.polynomial
    return expression(weyl(polynomial), Space.of([polynomial]))


def star(first: Scalar, second: Scalar, *more: Scalar) -> sp.Expr:
    """The star product: the symbol of the product of the operators with the given symbols.

    On the sphere, harmonics above l = 2S stand for the zero operator and drop out.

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
        polynomial = on_chart(parse(sp.sympify(factor)))
        if any(map(order, polynomial.terms)):
            raise ValueError("star: an argument holds response fields, so it is no Weyl symbol.")
        result = operator_product(result, map_sites(polynomial, _quantised))
    return expression(_tidied(weyl(result)), Space.of([result]))


def _tidied(function: Polynomial) -> Polynomial:
    """The factors of a large spin come in as formulas in S, and have to cancel as such."""
    if not (semiclassical(function) or any(atom.has(AbbreviationBase) for atom in function.atoms)):
        return function
    shares: dict[Term, sp.Expr] = {}
    for number, term in function:
        shape = term._replace(atom=sp.S.One)
        shares[shape] = shares.get(shape, 0) + sympy_number(number) * unabbreviated(term.atom)
    return Polynomial(
        (1, x._replace(atom=c)) for x, s in shares.items() if (c := _factored(s)) != 0
    )


def _factored(coefficient: sp.Expr) -> sp.Expr:
    roots = {x: sp.Dummy() for x in coefficient.atoms(sp.Pow) if not x.base.is_polynomial()}
    factored = sp.factor(sp.expand(coefficient.xreplace(roots)))
    return factored.xreplace({dummy: x for x, dummy in roots.items()})
