"""The parts of the two-time estimator, reproducibility, and wrong input."""

import jax
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from keldyshtwa.algebra.monomials import by_site
from keldyshtwa.algebra.sitewise import paired
from keldyshtwa.numerics.tasks.correlation import job
from keldyshtwa.numerics.tasks.correlation.insertion import image
from keldyshtwa.phasespace.differential import lift
from keldyshtwa.phasespace.onesided import two_sided
from keldyshtwa.phasespace.weyl import weyl

i = kt.indices("i", 5)
S, a = kt.Sum(sminus(i), i), kt.boson("a")
MODEL = kt.Model(H=kt.Sum(sx(i), i), jumps=[sminus(i)])
GOOD = {"taus": np.linspace(0, 1, 11), "correlations": {"g1": (S.dag(), S)}, "t": 0.5}


def run(**changes):
    return kt.correlate(MODEL, kt.states.up(), **(GOOD | {"trajectories": 300} | changes))


def test_the_image_of_a_spin_is_its_two_sided_symbol_on_the_sphere():
    paulis = [each().core.polynomial for each in (sx, sy, sz)]
    for left, right in ((left, right) for left in paulis for right in paulis):
        [term] = paired(left, right).terms
        [((family, _), local)] = by_site(term.monomial).items()
        assert not (weyl(image(family, local)) - lift(two_sided(left, right, "phi"))).simplified()


@pytest.mark.filterwarnings("ignore:.*(stationary|decayed)")
@pytest.mark.parametrize("width", [pytest.param(1, marks=pytest.mark.slow), 8])
def test_the_result_does_not_depend_on_the_chunks(monkeypatch, width):
    wide = run()
    monkeypatch.setattr(job, "chunk_width", lambda *_: width)
    narrow = run()
    np.testing.assert_allclose(narrow.mean["g1"], wide.mean["g1"], rtol=1e-9)
    np.testing.assert_allclose(narrow.spectrum("g1").stderr, wide.spectrum("g1").stderr, rtol=1e-7)


def test_runs_merge_only_if_they_sample_the_same_thing():
    first, second = run(), run(seed=1)
    merged = kt.merge(first, second)
    np.testing.assert_allclose(merged.mean["g1"], (first.mean["g1"] + second.mean["g1"]) / 2)
    assert merged.t == 0.5 and merged.trajectories == 600
    with pytest.raises(ValueError, match="differ in t,"):
        kt.merge(first, run(seed=1, t=0.7))


def test_one_delay_of_zero_gives_the_operator_product():
    wanted = {"xy": (sx(), sy()), "number": (2, 3)}
    for solve in (kt.correlate, kt.exact_correlate):
        result = solve(kt.Model(), kt.states.up(), [0], wanted)
        np.testing.assert_allclose([result.mean["xy"], result.mean["number"]], [[1j], [6]])


def test_a_diverged_copy_is_reported():
    x = sp.Symbol("x", real=True)
    sde = kt.SDE(fields=[x], drift=[x**3], noise=[[1]])
    with pytest.raises(kt.DivergenceError, match="diverged"):
        kt.correlate(sde, {x: 1.0}, [0, 5], {"c": (x, x)}, t=0.01, dt=0.01, trajectories=50)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_negative_diffusion_stops_the_run_or_is_counted():
    arguments = kt.Model(jumps=[a * a]), kt.states.vacuum(), [0, 0.01], {"g1": (a.dag(), a)}
    options = {"dt": 0.01, "trajectories": 2000}
    with pytest.raises(kt.NegativeDiffusionError, match="clip=True"):
        kt.correlate(*arguments, **options)
    # The diffusion is negative for |α|² < 1/2, where the vacuum has the weight 1 − 1/e.
    result = kt.correlate(*arguments, clip=True, **options)
    assert result.clipped == pytest.approx(1 - 1 / np.e, abs=0.05) and not result.exact


def test_a_vanishing_mean_is_not_divided_by():
    result = kt.exact_correlate(kt.Model(), kt.states.down(), [0, 1], {"g1": (splus(), sminus())})
    with pytest.raises(ValueError, match="name: a mean by which g1 would be divided is zero"):
        result.normalized("g1")


def test_traced_parameters_are_refused():
    with pytest.raises(ValueError, match="does not run under a JAX transformation"):
        jax.jit(lambda seed: run(seed=seed))(1)


LOWERED = sminus(0) * sminus(1) * sminus(2) * sminus(3) * sminus(4)
STRING = sx(0) * sx(1) * sx(2) * sx(3) * sx(4) * sx(5)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"taus": [-1, 0]}, ValueError, r"taus: must not be negative.*\(A, B, 1\)"),
        ({"taus": [1, 0]}, ValueError, "taus: must increase"),
        ({"t": -1}, ValueError, "t: expected one finite number"),
        ({"t": np.inf}, ValueError, "t: expected one finite number"),
        ({"t": np.nan}, ValueError, "t: expected one finite number"),
        ({"t": [1, 2]}, ValueError, "t: expected one finite number"),
        ({"t": 1e9, "taus": [0, 1e-9]}, ValueError, "t, taus: .* lost to rounding"),
        ({"correlations": (sx(), sx())}, TypeError, "correlations: expected a dict"),
        ({"correlations": {"c": sx()}}, TypeError, r"c must be \(A, B\)"),
        ({"correlations": {"c": (sx(), "z")}}, TypeError, "c must hold operators"),
        ({"correlations": {"c": (sx(), kt.symbol(sz()))}}, TypeError, "c must hold operators"),
        ({"correlations": {"c": (sx(), STRING)}}, ValueError, "6 sites at once"),
        ({"correlations": {"c": (S**2, sx(), S**3)}}, ValueError, "5 nested sums"),
        ({"correlations": {"c": (LOWERED.dag(), 1, LOWERED)}}, ValueError, "expand to 7,776"),
        ({"estimator": "uniform"}, ValueError, "estimator: expected one of"),
        ({"trajectories": 1}, ValueError, "trajectories: expected"),
        ({"seed": -1}, ValueError, "seed: expected"),
    ],
)
def test_wrong_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        run(**changes)


def test_modes_have_no_reset_and_need_a_cutoff():
    arguments = kt.Model(jumps=[a]), kt.states.coherent(2), [0, 1], {"g1": (a.dag(), a)}
    with pytest.raises(ValueError, match="estimator: 'reset' .* Use the default"):
        kt.correlate(*arguments, estimator="reset")
    with pytest.raises(ValueError, match="cutoff: the mode a needs"):
        kt.exact_correlate(*arguments)
    with pytest.warns(UserWarning, match="cutoff is too low"):
        kt.exact_correlate(*arguments, cutoff=6)
