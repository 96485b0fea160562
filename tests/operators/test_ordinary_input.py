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


@pytest.mark.parametrize(
    ("drive", "rate"),
    [(sp.Symbol("g"), sp.Symbol("g", positive=True)), (sp.Dummy("g"), sp.Dummy("g"))],
    ids=["assumptions", "dummies"],
)
def test_symbols_that_print_alike_take_their_own_values(drive, rate):
    model = kt.Model(H=drive * kt.sx(), jumps=[kt.Channel(kt.sminus(), rate=rate)])
    params, z = {drive: 1, rate: 2}, -1 / 3  # −Γ²/(Γ² + 2Ω²), with Ω = 2 · drive
    request = model, kt.states.up(), [0, 20], {"z": kt.sz()}
    assert kt.exact(*request, params=params).mean["z"][-1] == pytest.approx(z)
    result = kt.simulate(*request, params=params, trajectories=4000)
    assert abs(result.mean["z"][-1] - z) < 4 * result.stderr["z"][-1] + 1e-6 < 0.1
    now, later = kt.fluctuations(model, params=params), kt.fluctuations(model)
    for rates in (now.eigenvalues(), later.eigenvalues(params=params)):
        assert rates == pytest.approx([-1, -1.5 + 3.75**0.5 * 1j, -1.5 - 3.75**0.5 * 1j])


def test_a_symbolic_amplitude_of_a_state_is_refused_briefly():
    with pytest.raises(TypeError, match="alpha: a state takes numbers, not symbols") as error:
        kt.states.coherent(sp.Symbol("alpha"))
    assert len(str(error.value)) < 250


@pytest.mark.parametrize("solve", [kt.simulate, kt.exact])
def test_an_array_as_the_state_is_refused_briefly(solve):
    with pytest.raises(TypeError, match=r"state: .* ndarray.* kt.states.bloch") as error:
        solve(kt.Model(H=kt.sx()), np.eye(30), [0, 1], {"z": kt.sz()})
    assert len(str(error.value)) < 250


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


def test_a_list_of_rates_may_depend_on_time():
    i = kt.indices("i", 2)
    model = kt.Model(jumps=[kt.Channel(sminus(i), rate=[3 * kt.t, 1])])
    found = kt.exact(model, UP, [0, 1], {"z": sz(i)}).mean["z"][-1]
    assert found == pytest.approx(2 * np.exp([-1.5, -1]) - 1)
    common = kt.Model(jumps=[kt.Channel(sminus(i), rate=[[3 * kt.t, 0], [0, kt.t]])])
    assert z_at_one(common) == pytest.approx(found[0])
    with pytest.raises(ValueError, match="only as a common factor"):
        z_at_one(kt.Model(jumps=[kt.Channel(sminus(i), rate=[[kt.t, 0], [0, 1]])]))
