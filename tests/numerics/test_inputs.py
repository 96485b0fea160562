"""Input as people write it gives the clean result, and wrong input gives a clear error."""

from fractions import Fraction

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz
from tests.oracles import ATOM, XYZ, Delta, Gamma, Omega, assert_close

TIMES, DOWN, UP = np.linspace(0, 2, 5), kt.states.down(), kt.states.up()
PARAMS = {Omega: 2.0, Delta: 0.5, Gamma: 1.0}
N, J, G = sp.Symbol("N"), sp.IndexedBase("J"), sp.IndexedBase("G")
i, j = kt.indices("i j", N)
ARRAY = kt.Model(
    H=kt.Sum(sx(i), i) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True),
    jumps=[kt.Channel(sminus(i), rate=G[i, j])],
)
PAIR = {N: 2, J: np.array([[0.0, 1], [1, 0]]), G: np.array([[2.0, 1], [1, 2]])}


def curve(model=ATOM, params=PARAMS, times=TIMES, state=DOWN, **options):
    return kt.simulate(
        model, state, times, {"z": sz()}, params=params, **({"trajectories": 64} | options)
    ).mean["z"]


def assert_alike(first, second):
    np.testing.assert_allclose(first, second, atol=1e-7)


@pytest.mark.parametrize(
    "names", ["Omega Delta Gamma", "theta phi t", "lambda N i", "theta_0 x_0 gamma_min"]
)
def test_symbols_need_no_assumptions_and_may_have_any_name(names):
    drive, detuning, rate = sp.symbols(names)
    model = kt.Model(H=drive / 2 * sx() + detuning / 2 * sz(), jumps=[sp.sqrt(rate) * sminus()])
    derivation = kt.derive(model)
    assert kt.compare(derivation.sde, kt.correspondence_sde(model)).agree and derivation.latex()
    assert_alike(curve(model, dict(zip(names.split(), PARAMS.values(), strict=True))), curve())


def test_a_parameter_named_like_the_time_or_an_index_stays_a_parameter():
    hop, current = sp.Symbol("t", real=True), sp.Symbol("i", integer=True, nonnegative=True)
    named = kt.Model(H=kt.Sum(hop * current * (1 + i) * kt.t * sx(i), i))
    plain = kt.Model(H=kt.Sum(1.5 * (1 + i) * kt.t * sx(i), i))
    assert_alike(curve(named, {"t": 0.5, "i": 3, N: 2}), curve(plain, {N: 2}))


@pytest.mark.parametrize(
    "params",
    [
        {"Omega": 2, "Delta": Fraction(1, 2), Gamma: True},
        {Omega: np.int32(2), Delta: np.float32(0.5), Gamma: np.array(1)},
        {Omega: jnp.array(2), Delta: jnp.float32(0.5), Gamma: 1 + 0j},
        {sp.Symbol("Omega"): sp.sqrt(4), Delta: sp.Rational(1, 2), Gamma: sp.Float(1)},
    ],
)
def test_values_of_any_numeric_type(params):
    assert_alike(curve(params=params), curve())


def test_numbers_in_the_model_equal_parameters():
    assert_alike(
        curve(kt.Model(H=1.0 * sx() + sz() * Fraction(1, 4), jumps=sminus()), None), curve()
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(int),
        lambda a: a.astype(int).tolist(),
        jnp.asarray,
        scipy.sparse.coo_matrix,
        sp.Matrix,
        np.asmatrix,
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_arrays_of_any_kind(convert):
    assert_alike(
        curve(ARRAY, {"N": 2.0, J: convert(PAIR[J]), "G": convert(PAIR[G])}), curve(ARRAY, PAIR)
    )


@pytest.mark.slow
def test_a_rate_matrix_may_stand_in_the_model():
    for channel in (
        kt.Channel(sminus(i), rate=PAIR[G]),
        kt.Channel(sminus(j), rate=scipy.sparse.csr_array(PAIR[G])),
    ):
        assert_alike(
            curve(kt.Model(H=ARRAY.H, jumps=[channel]), {N: 2, J: PAIR[J]}), curve(ARRAY, PAIR)
        )


def test_times_as_a_list_uneven_and_late():
    assert_alike(curve(times=[0, 0.5, 1, 1.5, 2]), curve())
    assert_alike(curve(times=TIMES + 7), curve())
    times = [3, 3.001, 3.4, 3.5, 9]
    model = kt.Model(H=kt.t * sx() / 4, jumps=[sminus()])
    for each, params in ((ATOM, PARAMS), (model, None)):
        result = kt.simulate(each, DOWN, times, XYZ, params=params, trajectories=40_000)
        assert_close(result, "z", kt.exact(each, DOWN, times, XYZ, params=params).mean["z"])


@pytest.mark.slow
def test_rates_in_si_units():
    fast = {key: 1e9 * value for key, value in PARAMS.items()}
    assert_alike(curve(params=fast, times=1e-9 * TIMES), curve())
    assert_alike(
        curve(params=fast, times=1e-9 * TIMES, solver=diffrax.Heun()), curve(solver=diffrax.Heun())
    )

    def pulsed(unit):
        pulse = unit * sp.exp(-((unit * kt.t - 1) ** 2) * 100)
        H = kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True) + 9 * pulse * kt.Sum(
            sx(i), i
        )
        params = {N: 2, J: unit * PAIR[J], G: unit * PAIR[G]}
        request = kt.Model(H=H, jumps=ARRAY.jumps), DOWN, TIMES / unit, {"z": sz()}
        return kt.simulate(*request, params=params, trajectories=20_000), kt.exact(
            *request, params=params
        ).mean["z"]

    (natural, exact), (si, exact_si) = pulsed(1), pulsed(1e9)
    assert_alike(exact_si, exact)
    assert_close(si, "z", natural.mean["z"])
    assert si.dt == pytest.approx(1e-9 * natural.dt, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params"),
    [
        (kt.Model(), None),
        (kt.Model(H=0, jumps=[]), {}),
        (kt.Model(H=0 * sx(), jumps=[0 * sminus(), 0]), None),
        (kt.Model(H=3, jumps=[kt.Channel(sminus(), rate=0), 2]), None),
        (kt.Model(jumps=[sp.sqrt(Gamma) * sminus()]), {Gamma: 0}),
        (kt.Model(jumps=[kt.Channel(sminus(i), rate=G[i, j])]), {N: 3, G: np.zeros((3, 3))}),
        (kt.Model(jumps=[Gamma * kt.Sum(sminus(i), i)]), {N: 3, Gamma: 0}),
    ],
)
def test_nothing_happens_when_everything_is_zero(model, params):
    derivation = kt.derive(model)
    assert kt.compare(derivation.sde, kt.correspondence_sde(model)).agree and "Model" in str(
        derivation
    )
    np.testing.assert_allclose(curve(model, params, state=UP), 1, atol=1e-6)
    np.testing.assert_allclose(kt.exact(model, UP, TIMES, XYZ, params=params).mean["z"], 1)


@pytest.mark.parametrize("size", [N, 1])
def test_one_site_in_an_indexed_model(size):
    m, n = kt.indices("m n", size)
    H = kt.Sum(sx(m) + sz(m) / 4, m) + kt.Sum(sz(m) * sz(n), m, n, distinct=True)
    for jump, values in (
        (sminus(m), {}),
        (kt.Sum(sminus(m), m), {}),
        (kt.Channel(sminus(m), rate=G[m, n]), {G: [[1]]}),
    ):
        params = values | ({N: 1} if size == N else {})
        assert_alike(curve(kt.Model(H=H, jumps=[jump]), params), curve())


def test_a_site_that_only_an_observable_mentions():
    for model, params in ((ATOM, PARAMS), (ARRAY, PAIR)):
        request = (
            model,
            kt.states.down() * kt.states.bloch([0.6, 0, 0.8], 5),
            TIMES,
            {"z": sz(5), "both": sz(0) * sx(5)},
        )
        result, exact = kt.simulate(*request, params=params), kt.exact(*request, params=params)
        assert_close(result, "z", 0.8)
        assert np.ptp(result.mean["z"]) < 1e-12
        assert_close(result, "both", exact.mean["both"], slack=0.05)


def test_a_rate_matrix_that_is_negative_by_rounding():
    rates = np.ones((3, 3))
    noisy = rates - 1e-15 * np.eye(3)
    assert np.linalg.eigvalsh(noisy)[0] < -5e-16
    assert_alike(*(curve(ARRAY, {N: 3, J: 0 * rates, G: each}) for each in (noisy, rates)))


def with_pair(**changes):
    return lambda: curve(ARRAY, {str(key): value for key, value in PAIR.items()} | changes)


g = sp.Symbol("g")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: curve(params={Omega: 1, Delta: 1}), "no value for Gamma"),
        (
            lambda: curve(params={Omega: 1, Delta: 1, "Gama": 1}),
            "no value for Gamma. Is 'Gama' misspelt",
        ),
        (lambda: curve(params=PARAMS | {Gamma: np.nan}), "Gamma is or holds NaN"),
        (lambda: curve(params=PARAMS | {Gamma: -1}), "Gamma is declared positive"),
        (lambda: curve(params=PARAMS | {"Gamma": 1}), "given twice"),
        (lambda: curve(params=PARAMS | {Omega: 1j}), "complex=True"),
        (lambda: curve(params=PARAMS | {Omega: [1, 2]}), "sweep="),
        (lambda: curve(params=PARAMS | {Omega: "2"}), "must be a number"),
        (lambda: curve(params=PARAMS | {Omega: np.sin}), "kt.sampled"),
        (lambda: curve(kt.Model(H=sp.Symbol("t") * sx()), None), "write kt.t"),
        (lambda: curve(kt.Model(H=sp.Function("f")(kt.t) * sx()), None), "undefined function"),
        (
            lambda: curve(kt.Model(H=sp.DiracDelta(kt.t - 1) ** 2 * sx()), None),
            "a power or a product of kicks",
        ),
        (lambda: curve(kt.Model(H=sp.hyper([1], [3], kt.t) * sx()), None), "cannot be evaluated"),
        (lambda: np.ones(2) * sx(), "An array cannot be a coefficient"),
        (lambda: sp.Array([1, 2])[i] * sx(i), "write an array as sp.IndexedBase"),
        (lambda: curve(kt.Model(H=sx() / g), {g: 0}), "1/g is NaN or infinite"),
        (
            lambda: curve(kt.Model(H=sp.Piecewise((1, kt.t < 1)) * sx()), None),
            "Piecewise without a last case",
        ),
        (
            lambda: curve(kt.Model(jumps=[sp.sqrt(g) * sminus()]), {g: -1}),
            "g is a rate .* must not be negative",
        ),
        (
            lambda: curve(kt.Model(jumps=[kt.Channel(sminus(), rate=1 - kt.t)]), None),
            "must not be negative",
        ),
        (
            lambda: curve(kt.Model(jumps=[kt.Channel(sminus(i), rate=G[i])]), {N: 2, G: [1, -1]}),
            "must not be negative",
        ),
        (with_pair(G=[[1, 2], [2, 1]]), "not positive semidefinite: it has the eigenvalue -1"),
        (with_pair(G=[[1, 0.5], [0, 1]]), "rate matrix G.* is not Hermitian"),
        (with_pair(J=[[0, 1j], [1j, 0]]), "H is not Hermitian"),
        (with_pair(J=[[0, 1], [0, 0]]), "H is not Hermitian"),
        (with_pair(J=np.ones((3, 3))), r"J is used as .* shape \(2, 2\); got \(3, 3\)"),
        (with_pair(J=1.0), "shape"),
        (with_pair(N=2.5), "whole number"),
        (with_pair(N=10**9), "limit of 10,000,000"),
        (
            lambda: kt.exact(ARRAY, DOWN, TIMES, XYZ, params=PAIR | {J: [[0, 1], [0, 0]]}),
            "not Hermitian",
        ),
        (lambda: kt.states.bloch([1, 1, 0]), "cannot be longer than 1"),
        (lambda: kt.states.bloch([1, 0]), r"shape \(3,\) or \(N, 3\)"),
        (lambda: kt.states.up(0) * kt.states.bell("psi-"), "both describe site 0"),
        (lambda: curve(ARRAY, PAIR, state=kt.states.up(0)), "says nothing of spin 1"),
        (
            lambda: curve(ARRAY, PAIR, state=kt.states.bloch(np.zeros((3, 3)))),
            "describes 3 sites, and the model has 2",
        ),
        (lambda: curve(state=[0, 0, 1]), "expected one from kt.states"),
        (lambda: curve(times=[0, 2, 1]), "times: must increase, but 2 is followed by 1"),
        (lambda: curve(times=5), "times: expected a list"),
        (lambda: curve(dt=0), "dt: expected a positive number"),
        (lambda: curve(seed=1.5), "seed"),
        (lambda: curve(trajectories=1), "trajectories: expected a whole number from 2"),
        (lambda: curve(sampling="wootters"), "sampling: expected one of"),
        (lambda: curve(solver="Euler"), "expected a Diffrax solver"),
        (lambda: curve(solver=diffrax.Kvaerno3()), "not an explicit"),
        (lambda: curve(model=sx()), "system: expected a kt.Model"),
        (
            lambda: kt.simulate(ATOM, DOWN, TIMES, [sz()], params=PARAMS),
            "observables: expected a dict",
        ),
        (lambda: curve(trajectories=10**12), "limit of 2,000,000,000"),
        (lambda: curve(trajectories=10**9, keep=True), "the limit is 500,000,000"),
        (
            lambda: curve(ARRAY, PAIR, times=[0, 1e9]),
            "the limit is 10,000,000. Check that times, rates",
        ),
        (lambda: curve(kt.Model(H=sp.cos(1e9 * kt.t) * sx()), None), "rotating frame"),
        (
            lambda: kt.exact(kt.Model(jumps=[sminus(i)]), UP, TIMES, XYZ, params={N: 10**5}),
            "limit for explicit matrices is 1,024",
        ),
        (
            lambda: kt.exact(kt.Model(jumps=[sminus(i)]), UP, [0, 1e9], XYZ, params={N: 5}),
            "limit for an exact solution",
        ),
    ],
)
def test_wrong_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_unused_parameter_warns():
    with pytest.warns(UserWarning, match="kappa is not used"):
        curve(params=PARAMS | {"kappa": 1})


def test_a_coarse_step_warns_only_where_it_matters(recwarn):
    curve(dt=0.5)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="dt = 0.5 is too coarse"):
        curve(ARRAY, PAIR, dt=0.5)


@pytest.mark.parametrize("twin", [sp.Symbol("g", positive=True), sp.Dummy("g")])
def test_two_symbols_of_one_name_have_their_own_values(twin):
    model = kt.Model(H=g * sx() + twin * sx() + sp.cos(g * kt.t) * sp.cos(twin * kt.t) * sx())
    arguments = model, DOWN, [0, 1], {"z": sz()}
    params = {g: 0.5, twin: 2.0}
    expected = -np.cos(5 + np.sin(2.5) / 2.5 + np.sin(1.5) / 1.5)
    assert kt.exact(*arguments, params=params).mean["z"][-1] == pytest.approx(expected, abs=1e-6)
    result = kt.simulate(*arguments, params=params, trajectories=20_000)
    assert_close(result, "z", [-1, expected])
    assert sorted(result.params.values()) == [0.5, 2.0]
    with pytest.raises(ValueError, match="two symbols"):
        kt.simulate(*arguments, params={g: 0.5}, sweep={twin: [1, 2]})


def test_a_state_that_is_no_plain_number_gets_a_short_error():
    for call in (
        lambda: kt.states.coherent(g),
        lambda: kt.states.squeezed(np.array(1j)),
        lambda: curve(state=np.eye(30)),
    ):
        with pytest.raises(TypeError, match="(?m)^(alpha|r|state): .{20,250}$"):
            call()
