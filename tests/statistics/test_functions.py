"""A user's functions of means, against closed forms and the scatter of many samples."""

import math
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sy, sz
from keldyshtwa.numerics.inputs.estimators import estimate
from keldyshtwa.numerics.results.moments import Moments
from tests.oracles import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
function = kt.observables.function
N, w = sp.symbols("N w", positive=True)
i, j = kt.indices("i j", N)
n = sp.IndexedBase("n")
PRECESSION, ALONG_X = kt.Model(H=w / 2 * kt.Sum(sz(i), i)), kt.states.bloch([1, 0, 0])
FILLED = function(lambda a, b: a / b, kt.Sum(n[i] * sx(i), i), kt.Sum(n[i], i))
PARAMS = {N: 3, n: np.array([1.0, 0, 1])}


def test_numbers_free_indices_and_complex_means_in_a_sweep():
    wanted = {
        "filled": FILLED,
        "phase": function(lambda z, s, k: z + sp.arg(s) / k, sz(0), sminus(i), w),
        "complex": function(lambda s, x: 2j * s * x, sminus(0), sx(1)),
    }
    run, times = (PRECESSION, ALONG_X, [0, 1], wanted), np.array([0, 1])
    result = kt.simulate(*run, params=PARAMS, sweep={w: [0.5, 1.0]}, keep=True)
    exact, turn = kt.exact(*run, params=PARAMS | {w: 1}), np.outer([0.5, 1], times)
    expected = (
        np.cos(turn),
        -np.ones((2, 1, 3)) * times[:, None],
        1j * np.exp(-1j * turn) * np.cos(turn),
    )
    for name, value in zip(wanted, expected, strict=True):
        assert_close(result, name, value, slack=1e-6)
        assert np.allclose(exact.mean[name], value[1])
        assert result.mean[name].dtype == exact.mean[name].dtype == value.dtype
    assert result.samples["complex"].shape == (2, 2, result.trajectories[0], 3)


def test_every_operation_means_what_it_does_in_sympy():
    ones = "exp log sin cos tan sinh cosh tanh asin acos atan asinh atanh sqrt sign Abs re im arg"
    every = {name: lambda a, b, name=name: getattr(sp, name)(a) * b for name in ones.split()}
    every |= {name: getattr(sp, name) for name in ("atan2", "Max", "Min", "Pow")}
    every |= {"acosh": lambda a, b: sp.acosh(1 / a), "rest": lambda a, b: sp.pi * 2**a - b / 3}
    wanted = {name: function(f, sx(), sy()) for name, f in every.items()}
    found = kt.exact(kt.Model(), kt.states.bloch([0.6, -0.8, 0]), [0], wanted).mean
    for name, f in every.items():
        assert found[name][0] == pytest.approx(float(f(0.6, -0.8))), name


@pytest.mark.parametrize(
    ("f", "truth", "widest"),
    [(lambda a, b, c: a / b, 1.0, 1.15), (lambda a, b, c: c**2, 0.0, 2.5)],
    ids=["correlated ratio", "extremum"],
)
def test_the_errors_cover(f, truth, widest):
    wanted = {"f": function(f, 2 + sx() + sz() / 5, 2 + sx(), sy())}
    result = kt.simulate(kt.Model(), kt.states.mixed(), [0], wanted, trajectories=10**5, keep=True)
    moments = Moments.of(result.samples["f"][0].T.reshape(3, 500, 200), np.ones(200, bool), np)
    value, error = estimate(result.core.kinds["f"], moments.mean, moments.covariance)
    assert (np.abs(value - truth) < 2 * error).mean() > 0.92
    assert 0.85 < np.sqrt((error**2).mean()) / value.std() < widest


def test_a_saved_result_merges_in_another_process(tmp_path):
    def run(wanted, seed):
        return kt.simulate(PRECESSION, ALONG_X, [0, 1], wanted, params=PARAMS | {w: 1}, seed=seed)

    runs = [run({"r": FILLED}, seed) for seed in (1, 2)]
    for name, each in zip("ab", runs, strict=True):
        each.save(tmp_path / f"{name}.npz")
    script = "import keldyshtwa as kt; kt.merge(kt.load('a.npz'), kt.load('b.npz')).save('c.npz')"
    script = f"import os, keldyshtwa; os.chdir({str(tmp_path)!r}); {script}"
    subprocess.run([sys.executable, "-c", script], check=True)
    merged = kt.load(tmp_path / "c.npz")
    assert np.allclose(merged.mean["r"], (runs[0].mean["r"] + runs[1].mean["r"]) / 2)
    other = function(lambda a, b: a * b, *FILLED.core.arguments)
    with pytest.raises(ValueError, match="differ in observables"):
        kt.merge(runs[0], run({"r": other}, 3))
    newer = replace(runs[0].core, kinds={"r": 'function ["erf", ["mean", 0]]'})
    with pytest.raises(ValueError, match="unknown operation 'erf'"):
        kt.merge(replace(runs[0], core=newer), runs[1])


def test_its_gradient_and_its_error_under_jax():
    def contrast(frequency):
        run = PRECESSION, ALONG_X, [0, 1], {"r": FILLED}
        result = kt.simulate(*run, params=PARAMS | {w: frequency}, trajectories=4000)
        return result.mean["r"][1], result.stderr["r"][1]

    slope, error = jax.jit(jax.grad(contrast, has_aux=True))(1.0)
    assert slope == pytest.approx(-np.sin(1), abs=0.03)
    assert error == pytest.approx(np.sin(1) / 8000**0.5, rel=0.1)


def test_a_product_inside_a_cluster_has_its_own_symbol():
    model = kt.Model(H=sx(0) * sx(1) + sz(0))
    run = kt.states.up(), [0, 0.7], {"r": function(lambda a, b: a / b, sz(0) * sz(1), 2 + sz(0))}
    result = kt.simulate(kt.derive(model, clusters=2), *run)
    assert_close(result, "r", kt.exact(model, *run).mean["r"], slack=1e-9)


def test_thermal_states():
    run = kt.Model(H=sz(0) + sz(1)), [0.5], {"beta": function(lambda z: -sp.atanh(z), sz(0))}
    assert np.allclose(kt.exact_thermal(*run).mean["beta"], 0.5)
    assert_close(kt.thermal(*run), "beta", [0.5], slack=1e-9)


def test_a_field_of_ones_own():
    x = sp.Symbol("x", real=True)
    walk = kt.SDE(fields=[x], drift=[0], diffusion=[[1]])
    binder = {"U": function(lambda a, b, k: a / b**2 / k, x**4, x**2, 3)}
    with pytest.warns(UserWarning, match="U or its error is not defined"):
        result = kt.simulate(walk, {x: 0.0}, [0, 1], binder)
    assert abs(result.mean["U"][1] - 1) < 4 * result.stderr["U"][1] < 0.5


def test_lattice_fields():
    f, fq = sp.IndexedBase("f", real=True), sp.IndexedBase("f_q", real=True)
    lagrangian = fq[i] * kt.dot(f[i]) + sp.I / 2 * fq[i] ** 2
    walks = kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]]).decouple().sde()
    wanted = {
        "share": function(lambda a, b: a / b, f[i] ** 2, kt.Sum(f[j] ** 2, j)),
        "log": function(lambda e, k: k * sp.log(e), sp.exp(sp.I * f[i]), N),
        "pole": function(lambda a: 1 / a, f[i] - 1),
    }
    with pytest.warns(UserWarning, match="^pole") as caught:
        result = kt.simulate(walks, {f[i]: 1.0}, [0, 1], wanted, params={N: 4}, dt=0.1)
    assert len(caught) == len(result.cautions) == 2
    assert_close(result, "share", np.full((2, 4), 0.25), slack=1e-9)
    assert_close(result, "log", np.outer([4j, 4j - 2], np.ones(4)), slack=1e-9)


@pytest.mark.slow
def test_modes_as_fields_and_in_positive_p():
    a, alpha, quantum = kt.boson("a"), sp.Symbol("a"), sp.Symbol("a_q")
    model, start = kt.Model(H=a.dag() * a), kt.states.coherent(2.0)
    expected = np.exp([0, -1j]) / 2
    wanted = {"r": function(lambda x, y: x / y, a, a.dag() * a)}
    doubled = kt.derive(model, representation="positive-P")
    assert_close(kt.simulate(doubled, start, [0, 1], wanted), "r", expected)
    half = sp.conjugate(quantum) * (sp.I * kt.dot(alpha) - alpha)
    action = kt.Action(half + sp.conjugate(half), fields=[alpha], responses=[quantum])
    wanted["fields"] = function(lambda x, y, k: x / (y - k), alpha, abs(alpha) ** 2, 0.5)
    result = kt.simulate(action.decouple().sde(), start, [0, 1], wanted)
    assert_close(result, "r", expected)
    assert_close(result, "fields", expected)


def test_what_is_not_defined_warns():
    run = kt.Model(), kt.states.up(), [0]
    with pytest.warns(UserWarning, match="r or its error is not defined"):
        assert kt.exact(*run, {"r": function(lambda z: sp.sqrt(-z), sz())}).cautions
    with pytest.warns(UserWarning, match="r and its error are unreliable.*denominator"):
        kt.simulate(*run, {"r": function(lambda z, x: z / x, sz(), sx())})


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda a: np.sqrt(a), "called once on SymPy symbols"),
        (lambda a: math.log(a), "called once on SymPy symbols"),
        (lambda a: a if a > 0 else 0, "called once on SymPy symbols"),
        (lambda a, b: a, "each of the 1 quantities"),
        (lambda a: a + np.imag(a), "but the formula"),
        (lambda a: 1 / a if a != 0 else 0, "but the formula"),
        (lambda a: (a, a), "one number"),
        (lambda a: a / N, "holds N.*Pass a parameter"),
        (lambda a: sp.erf(a), "holds erf"),
        (lambda a: sp.Function("exp")(a), "holds exp"),
        (lambda a: a / 0, "not a finite number"),
        (sz(), "expected a function"),
    ],
)
def test_a_function_that_cannot_be_kept(f, message):
    with pytest.raises((TypeError, ValueError), match=f"f: .*{message}"):
        function(f, sz())


def test_quantities_that_will_not_do():
    for quantities in ([], [kt.observables.variance(sz())], [[sz(), sx()]]):
        with pytest.raises(TypeError, match="quantities: "):
            function(abs, *quantities)
    refused = {
        "in one way": function(sp.Mul, sz(), kt.fields(0)[0]),
        "Max of a complex mean": function(sp.Max, sminus(), 0),
        "one name and two ranges": function(sp.Mul, sz(i), sz(kt.indices("i j", 2)[0])),
    }
    for message, each in refused.items():
        with pytest.raises((TypeError, ValueError), match=f"observables: .*{message}"):
            kt.simulate(kt.Model(), kt.states.up(), [0], {"f": each})
