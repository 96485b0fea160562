"""Input that a physicist would try is accepted, or refused in a short sentence."""

import math

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

UP = kt.states.up()


def z_at_one(model, state=UP):
    return kt.exact(model, state, [0, 1], {"z": sz(0)}).mean["z"][-1]


@pytest.mark.parametrize("shape", [(2,), (1, 2)])
def test_jumps_may_be_an_array(shape):
    jumps = np.array([sminus(0), sminus(1)]).reshape(shape)
    assert z_at_one(kt.Model(jumps=jumps)) == pytest.approx(2 / np.e - 1, abs=1e-6)


def test_a_channel_takes_an_array_of_jumps():
    channel = kt.Channel(np.array([sminus(0), sminus(1)]), rate=[2, 1])
    assert z_at_one(kt.Model(jumps=[channel])) == pytest.approx(2 / np.e**2 - 1, abs=1e-6)


@pytest.mark.parametrize("function", [sp.exp, sp.cos, sp.sqrt, math.exp])
def test_a_function_of_an_operator_is_refused_briefly(function):
    with pytest.raises(TypeError, match="Write a polynomial in it") as caught:
        function(sum(sx(n) for n in range(100)))
    assert len(str(caught.value)) < 200


def test_a_sum_over_sites_in_a_coefficient_is_refused():
    size, c = sp.Symbol("N"), sp.IndexedBase("c", real=True)
    i = kt.indices("i", size)
    total = sp.Sum(c[i], (i, 0, size - 1))
    for build in (lambda: total * sminus(), lambda: kt.Channel(sminus(), rate=total)):
        with pytest.raises(ValueError, match="sums over sites"):
            build()


def test_a_partial_sum_of_fields_keeps_its_limits():
    i = kt.indices("i", 4)
    sde = kt.derive(kt.Model(H=kt.Sum(sx(i), i))).sde
    site = kt.symbol(sz(i))
    assert sde.rate_of_change(sp.Sum(site, (i, 1, 2))) == sde.rate_of_change(sz(1) + sz(2))


def test_a_computed_hermitian_matrix_is_taken_with_a_warning():
    hopping = np.array([[0, np.pi], [np.pi * (1 + 1e-14), 0]])
    H = hopping[0, 1] * splus(0) * sminus(1) + hopping[1, 0] * splus(1) * sminus(0)
    with pytest.warns(UserWarning, match="Hermitian part is used"):
        model = kt.Model(H=H + 0.3 * sz(0))
    assert model.H.dag() == model.H
    turn = scipy.linalg.expm(-1j * (hopping + np.diag([0.3, -0.3])))
    state = kt.states.bloch([[0, 0, 1], [0, 0, -1]])
    assert z_at_one(model, state) == pytest.approx(2 * abs(turn[0, 0]) ** 2 - 1, abs=1e-6)


def test_a_small_loss_beside_a_large_frequency_is_refused():
    with pytest.raises(ValueError, match="not Hermitian"):
        kt.Model(H=(np.pi * 1e15 + 1e-3j * np.pi) * sz())


def test_a_diagonal_rate_matrix_of_floats_has_no_collective_part():
    channel = kt.Channel([sminus(0), sminus(1)], rate=np.eye(2) / 3)
    assert kt.derive(kt.Model(jumps=[channel])).sde.exact
