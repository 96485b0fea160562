"""Zero is decided by proof, and only the rounding of a sum that cancelled is dropped."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from sympy import I, cos, exp, pi, sin, sqrt, tanh

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz, t
from keldyshtwa.algebra.rounding import read_number
from keldyshtwa.algebra.zero import vanishes

x, y = sp.symbols("x y")
z = sp.Symbol("z", complex=True)
GATE = (1 + tanh((t - 10) / 0.5)) / 2


@pytest.mark.parametrize(
    "terms",
    [
        (sin(x) ** 2, cos(x) ** 2, -1),
        (sin(0.3 * t + y), -sin(0.3 * t) * cos(y), -cos(0.3 * t) * sin(y)),
        (exp(I * x), -cos(x), -I * sin(x)),
        (tanh(x), -sp.sinh(x) / sp.cosh(x)),
        (1 / (1 + x), 1 / (1 - x), -2 / (1 - x**2)),
        (sqrt(1 + x) * (1 + y), -sqrt(1 + x), -y * sqrt(1 + x)),
        (1, exp(2 * pi * I / 5), *(exp(2 * k * pi * I / 5) for k in (2, -2, -1))),
        (sp.Heaviside(t - 1), sp.Heaviside(1 - t), -1),
        (sp.Piecewise((2 * x, t < 1), (0, True)), -2 * x * sp.Piecewise((1, t < 1), (0, True))),
        (abs(z) ** 2, -z * sp.conjugate(z)),
        (sqrt(2) * x, -np.sqrt(2) * x),
        (sp.besselj(0, 2 * (x + y) * t), -sp.besselj(0, 2 * x * t + 2 * y * t)),
    ],
)
def test_identities_are_proved(terms):
    assert vanishes(*map(sp.sympify, terms))


@pytest.mark.parametrize(
    "terms",
    [
        (GATE,),
        (exp(-1e3 * (t - 10) ** 2),),
        (sp.Heaviside(t - 10),),
        (sp.Max(t, 5), -5),
        (abs(x), -x),
        (sqrt(x**2), -x),
        (sp.asin(sin(x)), -x),
        (sp.log(exp(I * x)), -I * x),
        (sp.Mod(t, 7.5), -t),
        (sp.floor(t / 20.0),),
        (sp.erf(t - 30.0), 1),
        (cos(1e-9 * t), -1.0),
        (sin(x) ** 2, cos(x) ** 2, -1, 1e-30 * y),
        (kt.sampled([5, 6, 7], [0, 1, 0]),),
        (sp.KroneckerDelta(kt.indices("i", 100), 50),),
        (exp(pi * sqrt(163)), -262537412640768744),
    ],
)
def test_what_is_zero_only_in_places_does_not_vanish(terms):
    assert not vanishes(*map(sp.sympify, terms))


def test_a_proof_that_is_too_long_is_given_up():
    many = sp.symbols("a:12")
    assert not vanishes(sp.Add(*many) ** 30 * sp.Heaviside(t - 10))


def test_a_small_term_survives_a_large_one_that_cancels():
    large, small = 2 * np.pi * 3.84e14, np.pi * 1e-9
    assert large * sz() + small * sz() - large * sz() == small * sz()
    assert large * sz() + small * sz() != large * sz()


def test_the_rounding_of_a_sum_that_cancels_is_dropped():
    a, b = np.sqrt(2), np.pi
    assert a * sz() + b * sz() - (a + b) * sz() == 0
    assert (a * sx()) * (a * sx()) == 2


def test_rounded_numbers_are_exact_and_survive_pickling():
    number = pickle.loads(pickle.dumps(read_number(sp.Float(np.pi)) * 3))
    assert number == 3 * Fraction(np.pi)
    assert number - read_number(sp.Float(np.pi)) * 3 == 0


def test_compare_sees_a_late_drive():
    first, second = (kt.derive(kt.Model(H=H)).sde for H in (GATE * sx() + sz(), sz()))
    found = kt.compare(first, second)
    assert not found.agree and not found.equivalent


def test_a_late_gain_is_not_hermitian():
    with pytest.raises(ValueError, match="not Hermitian"):
        kt.Model(H=sx() + I * GATE * sz())


def test_the_routes_agree_on_gated_floats():
    drive = np.pi * GATE * exp(I * np.e * t) * splus()
    model = kt.Model(H=drive + drive.dag(), jumps=[kt.Channel(sminus(), rate=np.sqrt(2) * GATE)])
    assert kt.compare(kt.derive(model).sde, kt.correspondence_sde(model)).agree
