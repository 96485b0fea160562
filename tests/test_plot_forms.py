"""`Result.plot` chooses its form, and puts each number where its axes say."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import keldyshtwa as kt
from keldyshtwa.numerics.results.result import ResultCore

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES, SITES, MANY = np.array([0, 0.5, 1, 4]), np.arange(20), np.linspace(1, 2, 9)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def made(function, sweep=None, inner=(), times=TIMES, kind="real"):
    """A result whose mean is a function of the swept values, the time and the indices."""
    sweep = {name: np.array(values) for name, values in (sweep or {}).items()}
    mean = function(*np.meshgrid(*sweep.values(), times, *inner, indexing="ij"))
    core = ResultCore(kinds={"z": kind}, axes={"z": ("i", "j")[: len(inner)]})
    parts = {"mean": {"z": mean}, "stderr": {"z": np.full(mean.shape, 0.01)}}
    return kt.Result(times=times, **parts, method="", sweep=sweep, core=core)


def steady(result):
    parts = {
        key: {"z": getattr(result, key)["z"].take(-1, len(result.sweep))}
        for key in ("mean", "stderr")
    }
    return replace(result, times=np.zeros(0), **parts)


def colour_at(ax, x, y):
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    column, row = np.searchsorted(corners[0, :, 0], x), np.searchsorted(corners[:, 0, 1], y)
    return mesh.get_array()[row - 1, column - 1]


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel(), ax.get_title()


def test_a_long_profile_is_a_map_and_a_short_one_curves():
    result = made(lambda t, i: i - 2 * t, inner=[SITES])
    ax = result.plot()
    assert labels(ax) == ("$t$", "i", "") and ax.figure.axes[1].get_ylabel() == "z"
    assert [colour_at(ax, t, 3) for t in (0.6, 2.4, 2.6)] == [2, 1, -5]
    assert ax.collections[0].get_clim() == (-19, 19)
    assert made(np.add, inner=[SITES]).plot().collections[0].get_cmap().name == "viridis"
    assert len(made(np.add, inner=[SITES[:12]]).plot().lines) == 12
    assert len(result.plot(form="curves").lines) == len(result.plot(color="k").lines) == 20
    ax = result.plot(time=0.9)
    assert labels(ax) == ("i", "z", "$t$ = 1")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), SITES - 2)


def test_a_matrix_is_an_image_with_its_first_index_downwards():
    result = made(lambda t, i, j: t + 10 * i + 1j * j, inner=[SITES[:5], SITES[:4]])
    for shown, title in ((result, "$t$ = 4"), (steady(result), "")):
        real, imaginary = shown.plot().figure.axes[:2]
        assert labels(real) == ("j", "i", title) and real.yaxis_inverted()
        assert (colour_at(real, 3, 2), colour_at(imaginary, 3, 2)) == (24, 3)
    ax = result.plot(ax=plt.subplots()[1], time=0)
    assert ax.figure.axes[1].get_ylabel() == "|z|" and colour_at(ax, 3, 0) == 3


def test_one_swept_parameter():
    assert len(made(np.multiply, {"g": [1, 2, 3]}).plot().lines) == 3
    values = np.geomspace(100, 0.01, 9)
    result = made(np.multiply, {"g": values})
    for shown, title in ((result, "$t$ = 4"), (steady(result), "")):
        ax = shown.plot()
        assert labels(ax) == ("g", "z", title) and ax.get_xscale() == "log"
        np.testing.assert_allclose(ax.lines[0].get_xydata(), values[::-1, None] * [1, 4])
        np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], [0.02, 0.06])
    assert made(np.multiply, {"g": np.linspace(0.01, 5, 9)}).plot().get_xscale() == "linear"
    assert colour_at(result.plot(form="map"), 1, 100) == 100
    ax = steady(made(lambda g, t, i: g * i, {"g": MANY}, [SITES])).plot()
    assert labels(ax) == ("g", "i", "") and colour_at(ax, 2, 7) == 14


def test_two_swept_parameters_are_a_phase_diagram():
    result = made(lambda g, h, t: g + 10 * h + 100 * t, {"g": [3, 1, 2], "h": [0, 1, 5, 6]})
    for ax, title, value in (
        (result.plot(), "$t$ = 4", 453),
        (result.plot(time=0.5), "$t$ = 0.5", 103),
        (steady(result).plot(), "", 453),
    ):
        assert labels(ax) == ("g", "h", title) and colour_at(ax, 3, 5) == value


def test_single_numbers_are_points_and_counts_are_bars():
    ax = steady(made(lambda t: t + 2j)).plot()
    assert list(ax.lines[0].get_xdata()) == ["Re z", "Im z"]
    assert list(ax.lines[0].get_ydata()) == [4, 2] and ax.collections
    counts = made(np.add, inner=[SITES[:3]], kind="counting")
    assert labels(counts.plot()) == ("$t$", "k", "")
    assert [bar.get_height() for bar in steady(counts).plot().patches] == [4, 5, 6]


def test_squeezing_is_in_decibels_and_apart():
    twisting = kt.Model(H=kt.sz(0) * kt.sz(1))
    wanted = {"x": kt.sx(), "xi": kt.observables.squeezing([0, 1])}
    times = np.array([0, 0.2, 0.4])
    result = kt.exact(twisting, kt.states.bloch([1, 0, 0]), times, wanted)
    first, second = result.plot(ax=result.plot(), color="k").figure.axes
    assert len(first.lines) == len(second.lines) == 2 and second.get_ylabel() == "xi (dB)"
    np.testing.assert_allclose(
        second.lines[1].get_ydata(), -10 * np.log10(1 + np.sin(2 * times)), atol=1e-9
    )
    assert [x.get_label() for x in result.plot(ax=plt.subplots()[1]).lines] == ["x", "xi (dB)"]
    assert result.plot("xi", decibels=False).lines[0].get_ydata()[0] == pytest.approx(1)
    with pytest.warns(UserWarning, match="not positive"):
        made(lambda t: t, kind="squeezing").plot()


def test_a_second_result_joins_what_the_axes_hold():
    profile, single = made(np.add, inner=[SITES]), made(lambda t: t)
    assert len(profile.plot(ax=single.plot()).lines) == 21
    assert len(made(np.add, {"g": MANY}).plot(ax=single.plot()).lines) == 10
    ax = profile.plot(ax=profile.plot(), label="exact", color="k", ls="--")
    assert [type(each).__name__ for each in ax.collections] == ["QuadMesh", "QuadContourSet"]
    assert len(single.plot(ax=ax).figure.axes[-1].lines) == 1
    with pytest.raises(ValueError, match="it holds a map"):
        profile.plot(ax=ax, time=1)
    with pytest.warns(UserWarning, match="against i"):
        single.plot(ax=profile.plot(time=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "image"}, "form: expected"),
        ({"form": "map"}, "a map needs two axes"),
        ({"time": -1}, "runs from 0 to 4"),
        ({"cmap": "magma"}, "only a map"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        made(lambda t: t).plot(**options)


def test_close_values_of_a_sweep_get_different_labels():
    ax = made(lambda g, t: g + t, {"g": [1000.0, 1001, 1002]}).plot()
    assert [line.get_label() for line in ax.lines] == [f"z, g = {x}" for x in (1000, 1001, 1002)]


def test_white_is_zero_or_is_not_used():
    signed = made(lambda t, i: t - 2 + 0 * i, inner=[SITES])
    limits = {}, {"vmax": 0}, {"vmin": -1, "vmax": 1}
    maps = [signed.plot(**each).collections[0].get_cmap().name for each in limits]
    assert maps == ["RdBu_r", "viridis", "RdBu_r"]
