"""Tables 1 and 2 of the paper: the coefficients of Δ, ∂θΔ, ∂φΔ and the second derivative."""

import pytest
import sympy as sp
from sympy import I, cos, cot, csc, exp, sin

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import same

T, P = kt.fields()
R, HALF = sp.sqrt(3), sp.S.Half


def table_one(name, s, rules):
    """`s` is +1 for multiplication from the left and −1 from the right."""
    beta = rules == "phi"
    slope = R * cos(T) if beta else cos(T) / R
    curve = csc(T) if beta else sin(T)
    if name == "x":
        third = -csc(T) * sin(P) / R - s * I * cot(T) * cos(P)
        return R * sin(T) * cos(P), slope * cos(P) - s * I * sin(P), third, 2 * curve * cos(P) / R
    if name == "y":
        third = csc(T) * cos(P) / R - s * I * cot(T) * sin(P)
        return R * sin(T) * sin(P), slope * sin(P) + s * I * cos(P), third, 2 * curve * sin(P) / R
    if name == "z" and beta:
        return R * cos(T), (2 * csc(T) - 3 * sin(T)) / R, s * I, 2 * csc(T) * cot(T) / R
    if name == "z":
        return R * cos(T), -sin(T) / R, s * I, 2 * cos(T) / R
    p = 1 if name == "+" else -1
    third = -s * I * csc(T) / (2 * R) * (R * cos(T) - s * p)
    return [exp(p * I * P) * e for e in (R / 2 * sin(T), (slope - s * p) / 2, third, curve / R)]


def entries(ell, rules):
    theta, phi = ell.responses
    expr = sp.expand(ell.expr)
    square = (phi if rules == "phi" else theta) ** 2
    found = [
        expr.subs({theta: 0, phi: 0}),
        I * expr.coeff(theta),
        I * expr.coeff(phi),
        -expr.coeff(square),
    ]
    assert same(expr, found[0] - I * theta * found[1] - I * phi * found[2] - square * found[3])
    return found


@pytest.mark.parametrize("rules", ["phi", "theta"])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("name", "xyz+-")
def test_table_one(name, side, rules):
    operator = {"x": sx, "y": sy, "z": sz, "+": splus, "-": sminus}[name]()
    ell = (kt.left if side == 1 else kt.right)(operator, rules=rules)
    assert same(entries(ell, rules), list(table_one(name, side, rules)))


def test_table_two_dephasing_sandwich():
    assert same(entries(kt.sandwich(sz(), sz(), rules="phi"), "phi"), [1, 0, 0, 2])
    gamma = [1, -2 * sin(T) * cos(T), 0, 2 * sin(T) ** 2]
    assert same(entries(kt.sandwich(sz(), sz(), rules="theta"), "theta"), gamma)


@pytest.mark.parametrize("p", [1, -1])
def test_table_two_ladder_sandwiches(p):
    first = splus() if p == 1 else sminus()
    weight, bracket = (1 - p * R * cos(T)) / 2, R * cos(T) - p
    beta = -p * csc(T) / (2 * R) * bracket**2, 0, csc(T) ** 2 - HALF - 2 * p * csc(T) * cot(T) / R
    gamma = sin(T) / (2 * R) * bracket, 0, 1 - sin(T) ** 2 / 2 - 2 * p * cos(T) / R
    assert same(entries(kt.sandwich(first, first.dag(), rules="phi"), "phi"), [weight, *beta])
    found = entries(kt.sandwich(first, first.dag(), rules="theta"), "theta")
    assert same(found, [weight, *gamma])


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("p", [1, -1])
def test_table_two_projectors(p, side):
    first = splus() if p == 1 else sminus()
    one_sided, weight = kt.left if side == 1 else kt.right, (1 + p * R * cos(T)) / 2
    beta = p * (2 * csc(T) - 3 * sin(T)) / (2 * R), side * p * I / 2, p * csc(T) * cot(T) / R
    gamma = -p * sin(T) / (2 * R), side * p * I / 2, p * cos(T) / R
    for rules, expected in (("phi", beta), ("theta", gamma)):
        assert same(
            entries(one_sided(first * first.dag(), rules=rules), rules), [weight, *expected]
        )


def test_a_sandwich_is_not_the_product_of_the_one_sided_symbols():
    product = kt.left(sminus()).expr * kt.right(splus()).expr
    assert not same(kt.sandwich(sminus(), splus()).expr, product)
    with pytest.raises(TypeError, match="sandwich"):
        kt.left(sminus()) * kt.right(splus())
