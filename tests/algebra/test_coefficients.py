"""Late, gated, tiny and special coefficients give the right dynamics."""

import warnings

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import sympy as sp
from sympy import Heaviside, I, Piecewise, exp, pi, sqrt, tanh

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz, t

UP = kt.states.up()
k = sp.Symbol("k", integer=True)


def simulated(model, state, end, observable, trajectories=2000, **options):
    """The mean at the last time, and its standard error."""
    options |= {"trajectories": trajectories, "seed": 1, "progress": False}
    result = kt.simulate(model, state, [0, end], {"o": observable}, **options)
    return result.mean["o"][-1], result.stderr["o"][-1]


def solved(model, state, end, observable, **options):
    return kt.exact(model, state, [0, end], {"o": observable}, **options).mean["o"][-1]


def check(expected, *run, **options):
    mean, error = simulated(*run, **options)
    assert abs(mean - expected) < 4 * error + 2e-3 and error < 0.04
    assert solved(*run, **options) == pytest.approx(expected, abs=2e-3)


def test_a_rate_that_is_switched_on_late_keeps_its_noise():
    a = kt.boson("a")
    model = kt.Model(jumps=[kt.Channel(a, rate=(1 + tanh((t - 10) / 0.5)) / 2)])
    mean, error = simulated(model, kt.states.coherent(1), 15, a.dag() * a)
    assert abs(mean - np.exp(-5)) < 4 * error < 0.06


def test_a_detuning_between_optical_frequencies_is_kept():
    laser = 2 * np.pi * 3.84e14
    model = kt.Model(H=(laser + 2 * np.pi * 300) / 2 * sz() - laser / 2 * sz())
    check(-1, model, kt.states.bloch([1, 0, 0]), 1 / 600, sx())


BESSEL_AREA = scipy.integrate.quad(lambda s: scipy.special.j0(2 * s), 0, 2)[0]
WINDOW = Heaviside(t - 9) - Heaviside(t - 10)
PULSES = {
    "rising": (50 * pi * exp(100.0 * (t - 10)) * Heaviside(10 - t), 20, np.pi / 2),
    "falling": (50 * pi * exp(-100.0 * (t - 10)) * Heaviside(t - 10), 20, np.pi / 2),
    "whole numbers": (50 * pi * exp(100 * t - 1000) * Heaviside(10 - t), 20, np.pi / 2),
    "window": (100 * exp(100.0 * (t - 10)) * WINDOW, 20, 1),
    "cases": (Piecewise((100 * exp(100.0 * (t - 10)), t < 10), (0, True)), 20, 1),
    "logistic": (1 / (1 + exp(-100.0 * (t - 10))), 11, 1),
    "sech": (100 / sp.cosh(100.0 * (t - 10)) / pi, 20, 1),
    "root in a branch": (Piecewise((sqrt(1 - t), t < 1), (0, True)), 2, 2 / 3),
    "root behind a step": (sqrt(1 - t) * Heaviside(1 - t), 2, 2 / 3),
    "train": (sp.Sum(exp(-((t - 2 * k) ** 2) * 25), (k, 1, 3)), 8, 3 * np.sqrt(np.pi) / 5),
    "Bessel": (sp.besselj(0, 2 * t), 2, BESSEL_AREA),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_turns_the_spin_by_its_area(name):
    pulse, end, area = PULSES[name]
    check(np.cos(2 * area), kt.Model(H=pulse * sx()), UP, end, sz())


def test_a_late_jump_amplitude_gives_its_rate():
    jump = sqrt(100) * exp(50.0 * (t - 10)) * Heaviside(10 - t) * sminus()
    check(2 / np.e - 1, kt.Model(jumps=[jump]), UP, 20, sz())


@pytest.mark.slow
def test_a_special_function_has_its_gradient():
    w = sp.Symbol("w")
    model = kt.Model(H=sp.besselj(0, w * t) * sx())

    def z(value):
        return simulated(model, UP, 2, sz(), params={w: value}, dt=0.02)[0]

    slope = -2 * np.sin(2 * BESSEL_AREA) * (scipy.special.j0(4) - BESSEL_AREA / 2)
    assert jax.grad(z)(2.0) == pytest.approx(slope, rel=0.1)


def test_the_conjugate_of_a_plain_symbol_is_the_symbol():
    g = sp.Symbol("g")
    model = kt.Model(H=g * splus() + sp.conjugate(g) * sminus())
    check(-np.sin(1.4), model, UP, 1, sy(), params={g: 0.7})
    with pytest.raises(ValueError, match="complex=True"):
        solved(model, UP, 1, sy(), params={g: 0.7j})


def test_a_complex_root_is_conjugated():
    drive = splus() / sqrt(1 + I * t)
    model = kt.Model(H=drive + drive.dag())
    assert drive + sminus() / sqrt(1 - I * t) == model.H

    def slope(time, state):
        element = (1 + 1j * time) ** -0.5
        return -1j * np.array([element * state[1], element.conjugate() * state[0]])

    up, down = scipy.integrate.solve_ivp(slope, (0, 2), [1 + 0j, 0], rtol=1e-8).y[:, -1]
    check(2 * (up.conjugate() * down).real, model, UP, 2, sx())


def test_the_imaginary_part_of_a_logarithm_is_not_taken_for_zero():
    g = sp.Symbol("g", real=True)
    model = kt.Model(H=sp.im(sp.log(g), evaluate=False) * sx())
    with pytest.raises(ValueError, match="NaN"):
        solved(model, UP, 1, sz(), params={g: -1})


def test_a_late_pulse_has_its_value_in_single_precision():
    pulse, end, area = PULSES["rising"]
    mean, error = simulated(kt.Model(H=pulse * sx()), UP, end, sz(), precision="float32")
    assert abs(mean - np.cos(2 * area)) < 4 * error + 2e-3


def test_a_train_of_unknown_length_is_refused():
    count = sp.Symbol("count")
    model = kt.Model(H=sp.Sum(exp(-((t - 2 * k) ** 2)), (k, 1, count)) * sx())
    for run in (simulated, solved):
        with pytest.raises(ValueError, match="numbers as its limits"):
            run(model, UP, 8, sz(), params={count: 3})


late = (t - 1e-3) / 1e-7
W, D = sp.symbols("W D")


@pytest.mark.parametrize(
    ("shape", "end", "params", "area"),
    [
        (5 * (t - 10_000) ** 4 * Heaviside(t - 10_000), 10_001, {}, 1),
        (late**4 * exp(-(late**2)) / 1e-7, 2e-3, {}, 0.75 * np.sqrt(np.pi)),
        ((W - D) ** 2, 1, {W: 1e9 + 1, D: 1e9}, 1),
        ((W - D) * (W - D + 1), 1, {W: 1e9 + 1, D: 1e9}, 2),
    ],
)
def test_a_product_of_differences_is_not_lost_in_the_rounding_of_its_terms(
    shape, end, params, area
):
    check(np.cos(area), kt.Model(H=shape / 2 * sx()), UP, end, sz(), params=params)


def test_a_product_of_differences_equals_its_terms():
    assert (W - D) ** 2 * sz() == (W**2 - 2 * W * D + D**2) * sz() == (D - W) ** 2 * sz()
    assert (W - D) ** 2 * sz() != (W**2 + D**2) * sz()


def test_a_jump_whose_square_is_lost_in_rounding_warns_and_the_way_out_works():
    params, request = {W: 1e9 + 1, D: 1e9}, (UP, 1, sz())
    model = kt.Model(jumps=[(W - D) * sminus()])
    with pytest.warns(UserWarning, match="rounding can spoil its square") as caught:
        simulated(model, *request, params=params)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="rounding can spoil its square"):
        kt.fluctuations(model).eigenvalues(params=params)
    with warnings.catch_warnings(action="error"):
        check(2 / np.e - 1, model, *request, params={W: 1001, D: 1000})
        check(1, model, *request, params={W: 1, D: 1})
        rated = kt.Model(jumps=[kt.Channel(sminus(), rate=(W - D) ** 2)])
        check(2 / np.e - 1, rated, *request, params=params)


def test_a_large_constant_in_a_jump_or_a_variance_takes_no_digits():
    along_x = kt.states.bloch([1, 0, 0])
    dephasing = kt.Model(jumps=[(sz() + 1e9) / 2])
    assert solved(dephasing, along_x, 1, sx()) == pytest.approx(np.exp(-0.5))
    # L + c is L with the Hamiltonian ⅈ(c̄L − cL†)/2.
    c = 2 - 3j
    drive = 0.5j * (c.conjugate() * sminus() - c * splus())
    shifted, driven = kt.Model(jumps=[sminus() + c]), kt.Model(H=drive, jumps=[sminus()])
    assert solved(shifted, along_x, 1, sy()) == pytest.approx(solved(driven, along_x, 1, sy()))
    spread = kt.observables.variance(sz() + 1e9)
    check(1 - (2 / np.e - 1) ** 2, kt.Model(jumps=[sminus()]), UP, 1, spread)
