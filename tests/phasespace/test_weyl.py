from itertools import product

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import phase_point, same, word_matrix, word_operator

theta, phi = kt.fields()


def test_a_symbol_is_the_trace_with_delta():
    angles = [0.7, 2.1, 1.9, -0.4]
    point = dict(zip([*kt.fields(0), *kt.fields(1)], angles, strict=True))
    for word in product(range(4), repeat=2):
        expected = np.trace(word_matrix(word) @ phase_point(angles))
        assert complex(kt.symbol(word_operator(word)).subs(point)) == pytest.approx(expected)


def test_the_star_product_is_the_symbol_of_the_product():
    assert same(kt.star(kt.symbol(sx()), kt.symbol(sy())), sp.I * sp.sqrt(3) * sp.cos(theta))
    projector = (1 + sp.sqrt(3) * sp.cos(theta)) / 2
    assert same(kt.star(kt.symbol(splus()), kt.symbol(sminus())), projector)
    A, B = sx(0) * sz(1) + 2 * sy(0), sminus(0) * sy(1) - sz(0)
    assert same(kt.star(kt.symbol(A), kt.symbol(B), kt.symbol(A)), kt.symbol(A * B * A))


def test_higher_harmonics_are_gauge():
    assert kt.star(3 * sp.cos(theta) ** 2 - 1, kt.symbol(sx())) == 0
    assert kt.star(sp.cos(theta) ** 2, 1) == sp.Rational(1, 3)


def test_the_star_product_of_modes_is_moyal():
    x, y = kt.fields(mode="a")
    assert sp.expand(kt.star(x - sp.I * y, x + sp.I * y)) == x**2 + y**2 - sp.S.Half


def test_the_star_product_works_under_sums():
    i = kt.indices("i", sp.Symbol("N"))
    S = kt.Sum(sminus(i), i)
    assert kt.star(kt.symbol(S.dag()), kt.symbol(S)) == kt.symbol(S.dag() * S)


@pytest.mark.parametrize("bad", [theta, 1 / sp.cos(theta), sp.csc(theta), sp.exp(sp.I * phi / 2)])
def test_what_is_no_symbol_is_refused(bad):
    with pytest.raises(ValueError, match="Weyl symbol"):
        kt.star(bad, 1)
