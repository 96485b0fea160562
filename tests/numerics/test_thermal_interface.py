"""What `thermal` accepts, refuses and hands back."""

from dataclasses import fields

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sz

g, h = sp.symbols("g h", real=True)
H = g * sz(0) * sz(1) + h * sx(0)
MODEL = kt.Model(H=H)
CALL = {"model": MODEL, "betas": [0.2, 1], "observables": {"H": H}, "params": {g: 1, h: 0}}
i, j = kt.indices("i j", 2)
HOPPING = kt.Sum(sp.IndexedBase("K")[i, j] * kt.splus(i) * kt.sminus(j), i, j, distinct=True)


def run(**changes):
    return kt.thermal(**{**CALL, "trajectories": 2048, **changes})


def test_a_model_is_completed_where_it_can_be_and_an_sde_runs_as_it_stands():
    derivation = kt.derive(MODEL, time="imaginary", rules="phi")
    assert "completion" in run().method and "theta" in run(params={g: 1, h: 1e-3}).method
    truncated = run(rules="phi").mean["H"]
    for stage in (derivation, derivation.sde, derivation.step_weight):
        assert run(model=stage).mean["H"] == pytest.approx(truncated)
    assert run(model=derivation, method="completion").mean["H"] == pytest.approx(run().mean["H"])


def test_seeds_repeat_and_new_seeds_and_values_do_not_recompile():
    compilations = []

    def listen(event, duration, **details):
        compilations.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = run(seed=1, trajectories=2080)
        before = len(compilations)
        again, other = run(seed=1, trajectories=2080), run(seed=2**40, trajectories=2080)
        run(params={g: -2, h: 0}, betas=[0.1, 0.7], sweeps=3, trajectories=2080)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) == before > 0
    assert np.array_equal(first.mean["H"], again.mean["H"])
    assert not np.any(first.mean["H"] == other.mean["H"])


def test_the_run_is_in_double_precision_whatever_the_caller_uses():
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        result = run(model=kt.Model(H=g * sz()), observables={"z": sz()}, params={g: 1})
        assert not jax.config.jax_enable_x64
    assert result.mean["z"] == pytest.approx(-np.tanh([0.2, 1]), abs=1e-13)


@pytest.mark.parametrize("solve", [run, lambda: kt.exact_thermal(**CALL)])
def test_a_result_is_saved_loaded_and_plotted(solve, tmp_path):
    result = solve()
    result.save(tmp_path / "thermal.npz")
    loaded = kt.load(tmp_path / "thermal.npz")
    assert type(loaded) is type(result) and isinstance(loaded, kt.Result)
    for each in fields(result):
        if each.name != "versions" and not each.name.startswith("_"):
            np.testing.assert_equal(getattr(loaded, each.name), getattr(result, each.name))
    assert repr(loaded) == repr(result) and loaded.model == result.model
    ax = loaded.plot()
    assert "beta" in ax.get_xlabel() and list(ax.lines[0].get_xdata()) == [0.2, 1]
    plt.close(ax.figure)


@pytest.mark.parametrize("solve", [kt.thermal, kt.exact_thermal])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": H}, "model: expected a kt.Model"),
        ({"model": kt.Model(H=H, jumps=[kt.sminus()])}, "model: .*H alone"),
        ({"model": kt.Model(H=H * kt.t)}, "model: .*kt.t"),
        ({"model": kt.Model(), "observables": {"one": sz() ** 2}, "params": {}}, "has a spin"),
        ({"betas": [-1, 1]}, "betas: must not be negative"),
        ({"betas": [2, 1]}, "betas: must increase"),
        ({"betas": [1, np.inf]}, "betas: .*finite"),
        ({"betas": []}, "betas: "),
        ({"observables": {"a": kt.boson("a")}}, "observables: a holds a mode"),
        ({"observables": {"z": kt.t * sz()}}, "observables: z depends on kt.t"),
        ({"observables": {"z": kt.symbol(sz()) ** 2}}, "observables: z must be an operator"),
        ({"params": {g: 1}}, "params: no value for h"),
        ({"params": {g: np.nan, h: 0}}, "params: g .*NaN"),
        (
            {"model": kt.Model(H=H + HOPPING), "params": {g: 1, h: 0, "K": [[0, 1], [0, 0]]}},
            "params: .*not Hermitian",
        ),
    ],
)
def test_wrong_physics_is_refused_by_name(solve, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{**CALL, **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": kt.derive(MODEL)}, "model: .*real time"),
        ({"model": kt.derive(MODEL, time="imaginary"), "rules": "theta"}, "rules: .*fixed"),
        ({"rules": "collective"}, "rules: "),
        ({"method": "exact"}, "method: expected"),
        ({"method": "completion", "params": {g: 1, h: 1}}, "method: .*σz"),
        ({"betas": [1e300]}, "betas: .*units"),
        ({"betas": [1e6], "rules": "phi"}, "betas: .*steps"),
        ({"dt": 1e-12}, "dt: .*steps"),
        ({"dt": 0}, "dt: "),
        ({"trajectories": 10}, "trajectories: "),
        ({"trajectories": 2e9}, "trajectories.*limit"),
        ({"populations": 1}, "populations: "),
        ({"sweeps": -1}, "sweeps: "),
        ({"resample": 0.5}, "resample: "),
        ({"seed": 0.5}, "seed: "),
    ],
)
def test_wrong_options_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        run(**changes)


def test_a_traced_parameter_is_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda value: run(params={g: value, h: 0}).mean["H"][0])(1.0)
