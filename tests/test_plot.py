import matplotlib.pyplot as plt
import numpy as np
import pytest

import keldyshtwa as kt
from keldyshtwa import sminus, sz
from tests.oracles import ATOM


@pytest.fixture(scope="module")
def result():
    observables = {"z": sz(), "s": sminus(), "vector": kt.observables.bloch_vector()}
    params = {"Omega": 2, "Delta": 1, "Gamma": 1}
    yield kt.simulate(
        ATOM, kt.states.down(), [0, 1, 2], observables, params=params, trajectories=100, keep=True
    )
    plt.close("all")


def test_a_result_is_drawn_with_bands_of_two_standard_errors(result):
    ax = result.plot(["z", "s"])
    assert [line.get_label() for line in ax.lines] == ["z", "Re s", "Im s"]
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), result.mean["s"].imag)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((result.mean["z"] + 2 * result.stderr["z"]).max())
    with pytest.raises(ValueError, match="no observable 'y'"):
        result.plot("y")


def test_samples_are_drawn_on_the_sphere_and_in_the_plane(result):
    assert len(kt.plot.sphere(result.samples["vector"][-1]).collections[-1].get_offsets()) == 100
    ax = kt.plot.field(result.samples["s"][-1], bins=10)
    cell = (np.ptp(ax.get_xlim()) / 10) ** 2
    assert ax.collections[0].get_array().sum() * cell == pytest.approx(1)
