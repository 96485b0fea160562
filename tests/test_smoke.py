"""One short run through each dependency, against a closed form.

CI repeats this file on the lowest declared versions, so it imports no other solver.
"""

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.command import main

Gamma = sp.Symbol("Gamma", positive=True)
DECAY = kt.Model(jumps=[sp.sqrt(Gamma) * kt.sminus()])
REQUEST = DECAY, kt.states.up(), [0, 1], {"z": kt.sz()}


def test_the_command_derives_simulates_and_draws(tmp_path):
    assert main(["demo", "--output", str(tmp_path)]) == 0
    plt.close("all")
    assert list(tmp_path.rglob("*.png"))


def test_a_diffrax_solver_follows_a_decay_and_shows_its_progress():
    result = kt.simulate(*REQUEST, params={Gamma: 1}, solver=diffrax.Heun(), progress=True)
    assert result.mean["z"][-1] == pytest.approx(2 / np.e - 1, abs=1e-3)


def test_a_decay_has_its_gradient():
    def inversion(rate):
        return kt.simulate(*REQUEST, params={Gamma: rate}, trajectories=20_000).mean["z"][-1]

    rates = np.array([0.5, 1.0])
    slopes = jax.jit(jax.vmap(jax.grad(inversion)))(rates)
    assert np.asarray(slopes) == pytest.approx(-2 * np.exp(-rates), abs=0.03)


def test_an_ising_ring_with_sparse_couplings_dephases():
    (i, j), J = kt.indices("i j", 32), sp.IndexedBase("J", real=True)
    model = kt.Model(H=kt.Sum(J[i, j] * kt.sz(i) * kt.sz(j), i, j, distinct=True) / 2)
    request = model, kt.states.bloch([1, 0, 0]), [0, 0.4], {"x": kt.sx(0)}
    params = {J: kt.couplings.chain(32, periodic=True)}
    result = kt.simulate(*request, params=params, sampling="discrete")
    assert abs(result.mean["x"][-1] - np.cos(0.8) ** 2) < 4 * result.stderr["x"][-1] < 0.05
