import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.special import i0, i1

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

pytestmark = pytest.mark.filterwarnings("error:No steady state")
g = sp.Symbol("g", positive=True)
a, b, atom = kt.boson("a"), kt.boson("b"), kt.levels("atom", ["g", "s", "e"])
DOWN, Z, ATOM = kt.states.down(), {"z": sz()}, kt.Model(H=g * sx(), jumps=[sminus()])


def by_qutip(model, operator, cutoff=None):
    H, jumps = model.to_qutip(cutoff=cutoff)
    matrix = kt.Model(H=model.H + operator, jumps=model.jumps).to_qutip(cutoff=cutoff)[0] - H
    return qutip.expect(matrix, qutip.steadystate(H, jumps))


def _exact_models():
    s, slow = atom.sigma, 0.01
    shelving = [s("g", "e"), kt.Channel(s("s", "e"), rate=slow), kt.Channel(s("g", "s"), rate=slow)]
    hopping = (a.dag() * b + a * b.dag()) / 20
    return {
        "two spins": (
            kt.Model(H=sx(0) + slow * sx(1), jumps=[sminus(0), kt.Channel(sminus(1), rate=slow)]),
            kt.states.up(),
            sz(0) + sz(1),
        ),
        "Zeno": (kt.Model(H=sx() / 2, jumps=[10 * sz(), splus() / 10]), DOWN, sz()),
        "SI units": (kt.Model(H=1e9 * sx(), jumps=[kt.Channel(sminus(), rate=3e9)]), DOWN, sz()),
        "shelving": (
            kt.Model(H=s("g", "e") + s("e", "g"), jumps=shelving),
            kt.states.level("g", atom),
            s("s", "s"),
        ),
        "cavities": (
            kt.Model(H=hopping + (b + b.dag()) / 500, jumps=[a, a.dag() / 4]),
            kt.states.vacuum(),
            b.dag() * b,
        ),
    }


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("shelving", "cavities")]


@pytest.mark.parametrize("name", ["two spins", "Zeno", "SI units", *SLOW])
def test_exact_models_match_qutip_also_with_rates_a_hundred_times_apart(name):
    model, state, operator = _exact_models()[name]
    result = kt.steady_state(model, state, {"A": operator}, trajectories=4000)
    assert result.settled and result.mean["A"].shape == result.stderr["A"].shape == ()
    expected = by_qutip(model, operator, 6 if name == "cavities" else None)
    assert abs(result.mean["A"] - expected) < 4 * result.stderr["A"] + 1e-9 < 0.06


def test_two_errors_cover_the_true_value():
    runs = [
        kt.steady_state(ATOM, DOWN, Z, params={g: 1}, trajectories=200, seed=k) for k in range(150)
    ]
    assert 0.9 <= np.mean([abs(run.mean["z"] + 1 / 9) < 2 * run.stderr["z"] for run in runs]) < 1
    merged = kt.merge(runs)
    assert abs(merged.mean["z"] + 1 / 9) < 4 * merged.stderr["z"] and merged.settled


@pytest.mark.slow
def test_the_driven_dicke_model_is_right_on_both_sides_of_its_threshold_or_warns():
    L = kt.spin("L", S=20)
    model, request = (
        kt.Model(H=g * L.x(), jumps=[L.minus() / 20**0.5]),
        (kt.states.down(L), {"z": L.z() / 20}),
    )
    result = kt.steady_state(model, *request, sweep={g: [0.5, 2]}, trajectories=2000)
    expected = [by_qutip(model.subs(g, each), L.z() / 20) for each in (0.5, 2)]
    assert (abs(result.mean["z"] - expected) < 4 * result.stderr["z"] + 0.003).all()
    assert result.wait[1] > 3 * result.wait[0]
    with pytest.warns(UserWarning, match="z oscillates"):
        early = kt.steady_state(model, *request, params={g: 2}, trajectories=2000, max_time=40)
    assert not early.settled and "limit cycle" in early.cautions[0]


@pytest.mark.slow
def test_what_cannot_be_outwaited_warns():
    with pytest.warns(UserWarning, match="oscillates by about 1"):
        rabi = kt.steady_state(kt.Model(H=sx()), DOWN, Z, trajectories=500)
    assert abs(rabi.mean["z"]) < 0.3
    slow = kt.Model(jumps=[kt.Channel(sminus(), rate=1e-3)])
    with pytest.warns(UserWarning, match="still drifts"):
        kt.steady_state(slow, kt.states.up(), Z, max_time=100)
    hidden = kt.Model(H=sx(0), jumps=[sminus(0), kt.Channel(sminus(1), rate=1e-12)])
    with pytest.warns(UserWarning, match="slow rate"):
        kt.steady_state(hidden, kt.states.up(), {"z": sz(0) + sz(1)}, max_time=100)


@pytest.mark.slow
@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_a_relaxation_that_hides_in_the_noise_is_waited_for(on_a_lattice):
    """Over the first rounds the mean moves by much less than its error."""
    x = (
        sp.IndexedBase("f", real=True)[kt.indices("i", 2)]
        if on_a_lattice
        else sp.Symbol("x", real=True)
    )
    sde = kt.SDE(fields=[x], drift=[-x / 500], diffusion=[[1]])
    result = kt.steady_state(sde, {x: 5}, {"x": x}, trajectories=1000)
    assert (abs(result.mean["x"]) < 4 * result.stderr["x"]).all() and (result.stderr["x"] < 1).all()


@pytest.mark.slow
def test_with_disorder_a_target_error_and_a_checkpoint(tmp_path):
    options = {"disorder": lambda rng: {g: rng.uniform(0, 1)}, "realisations": 40}
    options |= {"trajectories": 400, "target_stderr": 0.02, "checkpoint": tmp_path / "run.npz"}
    result, again = (kt.steady_state(ATOM, DOWN, Z, **options) for _ in range(2))
    assert result.realisations > 100 and again.mean["z"] == result.mean["z"]
    assert abs(result.mean["z"] + np.arctan(8**0.5) / 8**0.5) < 4 * result.stderr["z"] <= 0.08


def test_correlations_start_from_it_also_after_saving(tmp_path):
    kt.steady_state(ATOM, DOWN, Z, sweep={g: [0.5, 2]}).save(tmp_path / "steady.npz")
    steady, request = kt.load(tmp_path / "steady.npz"), ([0, 0.5, 2], {"g": (splus(), sminus())})
    result = kt.correlate(ATOM, steady, *request)
    exact = [
        kt.exact_correlate(ATOM, DOWN, *request, t=60, params={g: x}).mean["g"] for x in (0.5, 2)
    ]
    assert (abs(result.mean["g"] - exact) < 4.5 * result.stderr["g"]).all()
    assert steady.to_xarray()["z"].dims == ("g",) and "after a wait" in repr(steady)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="depends on time"):
        kt.steady_state(ATOM.subs(g, 2 + sp.cos(kt.t)), DOWN, Z)
    with pytest.raises(ValueError, match="max_time"):
        kt.steady_state(ATOM, DOWN, Z, params={g: 1}, max_time=-1)


def _hidden():
    large, (x, y) = kt.spin("L", S=2), sp.symbols("x y", real=True)
    beside = kt.Model(H=sx(), jumps=[sminus(), kt.Channel(large.minus(), rate=1e-6)])
    purcell = kt.Model(H=(a.dag() * b + a * b.dag()) / 1000, jumps=[a])
    driven = kt.SDE(fields=[x, y], drift=[y - x, -y / 1e4], diffusion=sp.diag(2, 2e-4))
    return {
        "large spin": (beside, kt.states.up(large) * DOWN, large.z() + sz()),
        "mode": (purcell, kt.states.coherent(3, b) * kt.states.vacuum(a), a.dag() * a),
        "field": (driven, {x: 3, y: 3}, x),
        "fast turning": (kt.Model(H=1e12 * sz(), jumps=[sminus()]), kt.states.up(), sz()),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", _hidden())
def test_a_slow_part_is_noticed_before_the_observable_shows_it(name):
    system, state, observable = _hidden()[name]
    with pytest.warns(UserWarning, match="No steady state .* slow"):
        result = kt.steady_state(system, state, {"A": observable}, trajectories=300, max_time=60)
    assert not result.settled and set(result.mean) == {"A"}
    with pytest.warns(UserWarning, match="has not settled"):
        result.plot()


@pytest.mark.slow
def test_what_is_conserved_or_diffuses_for_ever_does_not_hold_it_up():
    i, x = kt.indices("i", 6), sp.Symbol("x", real=True)
    bond = splus(i) * sminus((i + 1) % 6)
    ring = kt.Model(H=kt.Sum(bond + bond.dag() + sz(i) * sz((i + 1) % 6) / 3, i), jumps=[sz(i) / 2])
    result = kt.steady_state(ring, kt.states.up(0) * DOWN, {"z": sz(0)}, trajectories=1000)
    assert abs(result.mean["z"] + 2 / 3) < 4 * result.stderr["z"] and result.wait < 300
    washboard = kt.SDE(fields=[x], drift=[-sp.sin(x)], diffusion=[[2]])
    result = kt.steady_state(washboard, {x: 0}, {"c": sp.cos(x)}, trajectories=1000)
    assert abs(result.mean["c"] - i1(1) / i0(1)) < 4 * result.stderr["c"] and result.wait < 300


@pytest.mark.slow
def test_the_slowest_realisation_sets_the_wait():
    model = kt.Model(H=g * sx() / 2, jumps=[kt.Channel(sminus(), rate=g)])
    result = kt.steady_state(
        model, kt.states.up(), Z, disorder=lambda rng: {g: 1e-3 ** (rng.random() > 0.7)}, seed=1
    )
    assert abs(result.mean["z"] + 1 / 3) < 4 * result.stderr["z"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "x", [sp.Symbol("x", real=True), sp.IndexedBase("f", real=True)[kt.indices("i", 2)]]
)
def test_the_wait_of_a_nonlinear_field_follows_the_unit_of_time(x):
    sde, rates = kt.SDE(fields=[x], drift=[-g * (x + x**3)]), np.array([1e-9, 1, 1e9])
    result = kt.steady_state(sde, {x: 1}, {"x": x}, sweep={g: rates}, trajectories=4)
    assert abs(result.mean["x"]).max() < 1e-6 and (result.wait * rates < 300).all()


def test_counts_settle_as_soon_as_their_spins():
    i = kt.indices("i", 3)
    model = kt.Model(H=kt.Sum(sx(i) / 2 + sz(i) / 4, i), jumps=[sminus(i)])
    result = kt.steady_state(model, DOWN, {"p": kt.observables.counting(i)}, max_time=100)
    assert (abs(result.mean["p"] - np.array([27, 27, 9, 1]) / 64) < 4 * result.stderr["p"]).all()


def test_a_correlation_from_an_unsettled_state_warns():
    with pytest.warns(UserWarning, match="No steady state"):
        early = kt.steady_state(ATOM, DOWN, Z, params={g: 1}, max_time=1)
    with pytest.warns(UserWarning, match="has not settled"):
        kt.correlate(ATOM, early, [0, 1], {"g": (splus(), sminus())}, params={g: 1})
