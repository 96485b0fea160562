from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz

N = sp.Symbol("N")
i, j = kt.indices("i j", N)


def test_pauli_algebra():
    assert sx() * sy() == sp.I * sz()
    assert sx() ** 2 == 1
    assert sx(0) * sy(1) == sy(1) * sx(0)
    assert sx() * sy() != sy() * sx()
    assert splus() * sminus() == (1 + sz()) / 2
    assert splus().dag() == sminus()
    assert len({sx(), splus() + sminus(), sy()}) == 2


def test_ladder_algebra():
    a, b = kt.boson("a"), kt.boson("b")
    assert a * a.dag() - a.dag() * a == 1
    assert a * b.dag() == b.dag() * a
    assert a**2 * a.dag() ** 2 == a.dag() ** 2 * a**2 + 4 * a.dag() * a + 2


HALVES = [
    0.5,
    Fraction(1, 2),
    np.float64(0.5),
    np.float32(0.5),
    np.array(0.5),
    jnp.array(0.5),
    sp.Float(0.5),
    0.5 + 0j,
]


@pytest.mark.parametrize("half", HALVES, ids=lambda half: type(half).__name__)
def test_any_scalar_works_on_either_side(half):
    assert half * sx() == sx() * half == sx() / 2
    assert half + sx() == sx() + half == sx() + sp.S.Half
    assert half - sx() == -(sx() - half)
    assert sx() / half == 2 * sx()
    assert half * kt.left(sx()) == kt.left(sx()) * half == kt.left(sx() / 2)


def test_integers_of_numpy_name_sites_and_powers():
    assert sx(np.int64(2)) ** np.int32(3) == sx(2)


def test_a_scalar_is_real_and_an_array_complex_unless_declared():
    g, z, c = sp.Symbol("g"), sp.Symbol("z", complex=True), sp.IndexedBase("c")
    assert (sp.sqrt(g) * g * sx()).dag() == sp.sqrt(g) * g * sx()
    assert (z * sx()).dag() == sp.conjugate(z) * sx()
    assert (c[i] * sx(i)).dag() == sp.conjugate(c[i]) * sx(i)


def test_coinciding_indices():
    assert kt.Sum(sz(i) * sz(j), i, j) == N + kt.Sum(sz(i) * sz(j), i, j, distinct=True)
    X, Y = kt.Sum(sx(i), i), kt.Sum(sy(i), i)
    assert 2 * sp.I * kt.Sum(sz(j), j) == X * Y - Y * X
    assert kt.Sum(sx(i), i, j) == N * X
    assert kt.Sum(sx(i), i, j, distinct=True) == (N - 1) * X


def test_neighbours_by_index_arithmetic():
    line = sz(0) * sz(1) + sz(1) * sz(2)
    assert kt.Sum(sz(i) * sz((i + 1) % N), i).expand({N: 3}) == line + sz(2) * sz(0)


def test_a_coupling_may_be_singular_where_it_is_left_out():
    H = kt.Sum(sz(i) * sz(j) / sp.Abs(i - j) ** 3, i, j, distinct=True)
    assert H.expand(N=3) == 2 * sz(0) * sz(1) + 2 * sz(1) * sz(2) + sz(0) * sz(2) / 4
    with pytest.raises(ValueError, match="distinct=True"):
        kt.Sum(sz(i) * sz(j) / sp.Abs(i - j), i, j)


def test_operators_print_as_they_are_written():
    a = kt.boson("a")
    assert repr(sx() * sy()) == "ⅈ σᶻ"
    assert repr(a * a.dag()) == "1 + a† a"
    assert repr(kt.Sum(splus(i) * sminus(j), i, j, distinct=True)) == "Σ_{i≠j} σ⁺_i σ⁻_j"
    assert (2 * sminus(1)).latex() == r"2\,\sigma^{-}_{1}"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sx(-1), "site"),
        (lambda: sx(0.5), "site"),
        (lambda: sx(i + 1), "open chain"),
        (lambda: sx(sp.Symbol("i")), "kt.indices"),
        (lambda: sx() ** -1, "power"),
        (lambda: float("nan") * sx(), "not finite"),
        (lambda: kt.indices("i", 0), "size"),
        (lambda: kt.Sum(sx(i), i, i), "twice"),
        (lambda: kt.Sum(sx(i), N), "kt.indices"),
        (lambda: kt.Sum(sx(i), i) * sy(kt.indices("k", 3)), "different ranges"),
        (lambda: kt.Sum(sx(i), i).expand(), "N must be a positive integer"),
        (lambda: kt.Sum(sx(i), i).expand(M=2), "no index runs up to M"),
        (lambda: kt.Sum(sx(i) * sx(j), i, j).expand(N=10**5), "the limit is 2,000,000"),
        (lambda: kt.Model(H=splus()), "not Hermitian"),
        (lambda: kt.Model(H=sp.I * kt.Sum(sx(i), i)), "not Hermitian"),
        (lambda: kt.Model(H=sp.Symbol("z", complex=True) * sx()), "not Hermitian"),
        (lambda: kt.Model(H=sx(i)), "not summed"),
        (lambda: kt.Model(H=np.eye(2)), "H: expected an operator"),
        (lambda: kt.Channel(sminus(), rate=-1), "non-negative"),
        (lambda: kt.Channel(sminus(), rate=1j), "non-negative"),
        (lambda: kt.Channel([sminus(0), sminus(1)], rate=np.eye(3)), "shape"),
        (
            lambda: kt.Channel(sminus(), rate=sp.IndexedBase("G")[i, j]),
            "indices that the jump lacks",
        ),
    ],
)
def test_wrong_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
