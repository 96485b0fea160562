"""`to_xarray`: every axis has its name, and every number its place."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import xarray as xr

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz
from keldyshtwa.numerics.results.result import ResultCore

g, (i, j) = sp.Symbol("g"), kt.indices("i j", 2)
PRECESSION = kt.Model(H=g * kt.Sum((i + 1) * sx(i), i) / 2)


@pytest.fixture(scope="module")
def swept():
    wanted = {"z": sz(i), "s": kt.observables.bloch_vector(j), "v": kt.observables.variance(sz(i))}
    options = {"sweep": {g: [0.5, 2, 1]}, "trajectories": 400, "keep": True, "seed": 2**31 + 5}
    return kt.simulate(PRECESSION, kt.states.up(), [0, 0.4, 1, 1.5], wanted, **options)


def test_the_coordinates_give_the_known_precession(swept, tmp_path):
    data = swept.to_xarray()
    angle = data.g * data.time * (data.i + 1)
    assert (abs(data.z - np.cos(angle)) <= 5 * data.z_stderr + 1e-3).all()
    assert abs(data.s.sel(component="y").rename(j="i") + np.sin(angle)).max() < 0.25
    xr.testing.assert_allclose(data.s_samples.mean("trajectory"), data.s)
    assert data.v_samples.dims == ("g", "time", "trajectory", "i", "v_quantity")
    assert data.dt.dims == ("g",) and json.loads(data.attrs["seeds"]) == [2**31 + 5]
    data.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), data)
    data.z[:] = 7
    assert swept.mean["z"].max() < 2


def test_a_result_without_times(swept):
    mean, stderr = ({"z": part["z"][:, -1]} for part in (swept.mean, swept.stderr))
    data = replace(swept, times=np.zeros(0), mean=mean, stderr=stderr, samples={}).to_xarray()
    assert data.z.dims == ("g", "i") and "time" not in data.dims


def test_exact_and_thermal_results_name_their_axes(tmp_path):
    wanted = {"rho": kt.observables.density_matrix(i), "zz": sz(j) * sz(i)}
    data = kt.exact(PRECESSION, kt.states.up(), [0, 1], wanted, params={g: 1}).to_xarray()
    assert data.zz.dims == ("time", "i", "j") and json.loads(data.attrs["params"]) == {"g": 1}
    coherence = data.rho.sel(time=1, i=0, row="↑", column="↓")
    assert complex(coherence) == pytest.approx(0.5j * np.sin(1))
    field = kt.Model(H=kt.Sum((i + 1) * sz(i), i))
    for run in (kt.exact_thermal, lambda *given: kt.thermal(*given, trajectories=2000)):
        data = run(field, [0, 0.3], {"z": sz(i)}).to_xarray()
        assert abs(data.z + np.tanh(data.beta * (data.i + 1))).max() < 0.15
        assert data.log_z.dims == ("beta",) and data.best_configuration.dims == ("site",)
        data.to_netcdf(tmp_path / "thermal.nc")


def test_a_correlation_passes_its_names_on():
    model = kt.Model(jumps=[sminus(i), splus(i)])
    wanted = {"G": (splus(i), sminus(i)), "n": (splus(i), splus(i) * sminus(i), sminus(i))}
    run = kt.exact_correlate(model, kt.states.mixed(), np.linspace(0, 15, 301), wanted)
    assert run.to_xarray().G.dims == run.normalized("n").to_xarray().n.dims == ("tau", "i")
    data = run.spectrum("G", [0, 1, 2]).to_xarray()
    assert abs(data.G - 1 / (1 + data.omega**2)).max() < 1e-3
    assert data.G_elastic.dims == ("i",) and data.attrs["method"] == "master equation"


def test_names_that_clash_are_told_apart():
    shapes = {"time": (), "g": (3,), "g_stderr": (5,), "i": (3, 3), "P": (3, 4), "new": (3, 6)}
    mean = {name: np.zeros((2, 2, 1, *shape)) for name, shape in shapes.items()}
    axes = {"g": ("i",), "g_stderr": ("i",), "i": ("i", "i"), "P": ("k",), "new": ("G",)}
    data = kt.Result(
        times=np.zeros(1),
        mean=mean,
        stderr=mean,
        method="",
        sweep={"g": np.array([1, 2]), "G": np.ones((2, 3, 3))},
        core=ResultCore(kinds={"P": "counting"}, axes=axes),
    ).to_xarray()
    assert data["time"].dims == ("g_", "G", "time_") and data.G_values.shape == (2, 3, 3)
    assert {name: data[name].dims[3:] for name in shapes} == {
        "time": (),
        "g": ("i_",),
        "g_stderr": ("i_5",),
        "i": ("i_", "i_3"),
        "P": ("k", "k_"),
        "new": ("G_", "new_axis1"),
    }
    assert data.g_stderr_.dims == data.g.dims


@pytest.mark.parametrize("name", ["result", "sweep", "correlation", "thermal", "squeezing-result"])
def test_files_without_names(name):
    result = kt.load(Path(__file__).with_name("saved") / f"{name}-1.npz")
    data = result.to_xarray()
    for key, mean in result.mean.items():
        np.testing.assert_array_equal(data[key], mean)


def test_xarray_is_asked_for(swept, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        swept.to_xarray()
