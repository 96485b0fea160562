"""The warning that what the collective rules drop is comparable to the signal."""

import re
import warnings

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.numerics.driver.execution import compiled
from keldyshtwa.numerics.results.shortfall import WATCHED

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, Omega = sp.symbols("N Omega", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G", real=True)
RATES, SHIFTS = kt.couplings.free_space(
    0.3 * np.indices((2, 2)).reshape(2, -1).T, polarization=(1, 1j, 0)
)
PARAMS, TIMES = {N: 4, G: RATES, J: SHIFTS}, np.linspace(0, 10, 11)
WARNING = "drops from the jumps is comparable to the signal.*modes in place of the spins"


def array(lower):
    drive = Omega / 2 * kt.Sum(lower(i) + lower(i).dag(), i)
    exchange = kt.Sum(J[i, j] * lower(i).dag() * lower(j), i, j, distinct=True)
    model = kt.Model(H=drive + exchange, jumps=[kt.Channel(lower(i), rate=G[i, j])])
    return model, {"n": kt.Sum(lower(i).dag() * lower(i), i) / N}


ATOMS, SHARE = array(sminus)


def run(drive, solve=kt.simulate, **options):
    options = ({"trajectories": 2000} if solve is kt.simulate else {}) | options
    return solve(ATOMS, kt.states.down(), TIMES, SHARE, params=PARAMS | {Omega: drive}, **options)


def quoted_error(result):
    return float(re.search(r"by about (\S+)", result.cautions[-1])[1])


@pytest.mark.parametrize("drive", [0, 0.1, 0.5])
def test_the_dark_array_warns_and_names_the_size_of_its_error(drive):
    with pytest.warns(UserWarning, match=WARNING):
        result = run(drive)
    error = 2 * np.abs(result.mean["n"] - run(drive, kt.exact).mean["n"]).max()
    assert quoted_error(result) == pytest.approx(error, rel=0.3)
    assert "warning: What the SDE drops from the jumps" in repr(result)


def test_the_bright_array_is_right_and_does_not_warn_or_compile_again():
    run(4)
    before = compiled.cache_info().misses
    result = run(5)
    assert compiled.cache_info().misses == before and not result.cautions
    np.testing.assert_allclose(result.mean["n"], run(5, kt.exact).mean["n"], atol=0.04)


def test_modes_in_place_of_the_spins_give_the_weak_drive():
    model, share = array(lambda site: kt.boson("a", site))
    params, field = PARAMS | {Omega: 0.1}, {"a": kt.boson("a", 0)}
    modes = kt.simulate(
        model, kt.states.vacuum(), [0, 10], field, params=params, trajectories=10**5
    )
    spins = kt.exact(ATOMS, kt.states.down(), [0, 10], {"a": sminus(0)}, params=params)
    assert modes.exact and abs(spins.mean["a"][-1]) > 10 * modes.stderr["a"][-1]
    assert abs(modes.mean["a"] - spins.mean["a"])[-1] < 3 * modes.stderr["a"][-1]


@pytest.mark.parametrize("points", [2, 49])
def test_the_dicke_burst_does_not_warn(points):
    model, times = kt.Model(jumps=[kt.Sum(sminus(i), i)]), np.linspace(0, 0.12, points)
    result = kt.simulate(
        model, kt.states.up(), times, {"z": sz()}, params={N: 100}, trajectories=2000
    )
    assert not result.cautions


def test_a_sweep_names_the_point_and_the_warning_is_saved_and_merged(tmp_path):
    with pytest.warns(UserWarning, match=r"at 1 of the sweep's points, such as Omega\[1\]"):
        first, second = (run(0, sweep={Omega: [5, 0]}, seed=seed) for seed in range(2))
    first.save(tmp_path / "first")
    assert kt.load(tmp_path / "first").cautions == first.cautions
    assert len(kt.merge(first, second).cautions) == 1


@pytest.mark.slow
def test_runs_too_small_to_see_it_warn_once_they_are_merged():
    request, params = (ATOMS, kt.states.down(), [0, 10], SHARE), PARAMS | {Omega: 0}
    with warnings.catch_warnings(action="ignore"):  # One in some dozens resolves it by chance.
        runs = [kt.simulate(*request, params=params, trajectories=3, seed=k) for k in range(100)]
    silent = [each for each in runs if not each.cautions]
    assert len(silent) > 90
    with pytest.warns(UserWarning, match=WARNING):
        kt.merge(silent)


@pytest.mark.slow
def test_a_large_ensemble_is_read_in_part_and_gives_the_same_warning():
    with pytest.warns(UserWarning, match=WARNING):
        few, many = run(0), run(0, trajectories=100_000)
    assert few.core.moments[WATCHED].count == few.trajectories
    assert 0.25 <= many.core.moments[WATCHED].count / many.trajectories < 0.6
    assert quoted_error(many) == pytest.approx(quoted_error(few), rel=0.15)


@pytest.mark.slow
def test_a_correlation_of_the_dark_array_warns():
    request = ATOMS, kt.states.down(), [0, 1], {"g1": (splus(0), sminus(0))}
    with pytest.warns(UserWarning, match=WARNING):
        dark = kt.correlate(*request, t=5, params=PARAMS | {Omega: 0.1}, trajectories=2000)
    bright = kt.correlate(*request, t=5, params=PARAMS | {Omega: 5}, trajectories=2000)
    assert dark.cautions and not bright.cautions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jump", "pole", "options"),
    [
        (splus(), [0, 0, 1], {"rules": "collective"}),
        ((sy() - sp.I * sz()) / 2, [-1, 0, 0], {"rules": "collective"}),
        (sminus(), [0, 0, -1], {"product": "ordinary"}),
    ],
)
def test_the_error_is_found_about_any_axis_and_on_any_route(jump, pole, options):
    """One atom stays √3 coth √3 − 1 from the centre."""
    sde = kt.derive(kt.Model(jumps=[jump]), **options).sde
    with pytest.warns(UserWarning, match=WARNING):
        result = kt.simulate(sde, kt.states.bloch(pole), [0, 8], {"x": sx()})
    assert "collective" not in result.cautions[0] and "default product" in result.cautions[0]
    assert quoted_error(result) == pytest.approx(2 - 3**0.5 / np.tanh(3**0.5), rel=0.2)
