"""A noise is left out only if it is proved to be zero, and memory is refused."""

import numpy as np
import pytest
import sympy as sp
from sympy import Derivative, I, Integral, exp

import keldyshtwa as kt
from keldyshtwa import dot, t

x, y, q, p, s = sp.symbols("x y q p s", real=True)


@pytest.mark.parametrize("extra", [sp.Heaviside(t - 10), (1 + sp.tanh(2 * t - 20)) / 2, 1e-12])
def test_a_late_or_small_noise_keeps_its_column(extra):
    diffusion = sp.Matrix([[1, 1], [1, 1 + extra]])
    noise = kt.SDE(fields=[x, y], drift=[0, 0], diffusion=diffusion).noise
    assert noise.cols == 2
    late = float(sp.sympify(extra).subs(t, 20))
    assert float(noise[1, 1].subs(t, 20)) ** 2 == pytest.approx(late, rel=1e-3, abs=0)


@pytest.mark.parametrize("column", [(np.pi * x, np.e / 7), (sp.sin(x), 1 + sp.cos(y), exp(t))])
def test_a_kernel_of_rank_one_has_one_noise(column):
    column = sp.Matrix(column)
    fields = [x, y, s][: len(column)]
    sde = kt.SDE(fields=fields, drift=0 * column, diffusion=column * column.T)
    point = {x: 0.4, y: 0.9, t: 0.2}
    assert np.allclose(*(np.array(m.subs(point), float) for m in (sde.noise, column)))


def test_a_diffusion_that_is_asymmetric_late_is_refused():
    with pytest.raises(ValueError, match="symmetric"):
        kt.SDE(fields=[x, y], drift=[0, 0], diffusion=[[1, sp.Heaviside(t - 10)], [0, 1]])


def test_a_kinetic_matrix_that_is_singular_to_rounding_is_refused():
    lagrangian = (np.pi * q + np.e * p) * (dot(x) / 7.1 + np.sqrt(2) * dot(y)) + q * x
    with pytest.raises(ValueError, match="singular"):
        kt.Action(lagrangian, fields=[x, y], responses=[q, p])


def test_a_late_term_of_third_order_is_recorded():
    lagrangian = q * (dot(x) + x) + I * q**2 + 0.5 * (1 + sp.tanh((t - 10) / 0.5)) * q**3
    assert not kt.Action(lagrangian, fields=[x], responses=[q]).decouple().sde().exact


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Derivative(x, s, 2), "kt.dot"),
        (Derivative(x, t), "kt.dot"),
        (Integral(exp(s - t) * x, (s, 0, t)), "no memory"),
        (Integral(x, t), "no memory"),
        (sp.Subs(x, t, t - 1), "no memory"),
        (sp.Function("x")(t - 1), "no memory"),
        (Integral(exp(s - t) * sp.Function("x")(s), (s, 0, t)), "no memory"),
    ],
)
def test_a_field_at_other_times_is_refused(term, message):
    with pytest.raises(ValueError, match=f"lagrangian: .*{message}"):
        kt.Action(q * (dot(x) + term) + I * q**2, fields=[x], responses=[q])
    with pytest.raises(ValueError, match=f"lagrangian: .*{message}"):
        kt.Action((x - y) * (dot(x) + dot(y) + term), forward=[x], backward=[y])
    with pytest.raises(ValueError, match=f"drift: .*{message}"):
        kt.SDE(fields=[x], drift=[term])


def test_calculus_in_the_fields_is_carried_out():
    force = Derivative(x**4 / 4, x) + Integral(s, (s, 0, x))
    sde = kt.Action(q * (dot(x) + force) + I * q**2, fields=[x], responses=[q]).decouple().sde()
    assert sp.expand(sde.drift[0] + x**3 + x**2 / 2) == 0
