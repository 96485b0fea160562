"""Stochastic PDEs, and their periodic grids."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    D,
    I,
    T,
    c,
    dot,
    edwards_wilkinson,
    h,
    hq,
    is_zero,
    kpz,
    lam,
    nu,
    on_line,
    r,
    sde_of,
    u,
    x,
    y,
)
from tests.oracles import assert_close


def squared_width(length):
    return {"w2": sp.Integral(h**2, x) / length - (sp.Integral(h, x) / length) ** 2}


def cahn_hilliard():
    potential = r * h + u * h**3 - h.diff(x, 2)
    return sde_of(on_line(potential.diff(x, 2), I * T * hq.diff(x) ** 2))


def test_the_kpz_action_gives_its_equation():
    sde = kpz()
    assert sde.fields == (h,) and is_zero(
        sde.drift[0] - nu * h.diff(x, 2) - lam / 2 * h.diff(x) ** 2
    )
    assert sde.diffusion[0] == 2 * D * sp.DiracDelta(x - sp.Symbol("x'", real=True))


def test_derivatives_of_the_response_are_integrated_by_parts():
    lagrangian = hq * dot(h) + nu * hq.diff(x) * h.diff(x) + I * D * hq**2
    action = kt.Action(lagrangian, fields=[h], responses=[hq])
    assert kt.compare(sde_of(action), edwards_wilkinson()).agree


def test_conserved_noise_is_printed_as_a_divergence():
    equation = str(cahn_hilliard()).splitlines()[0]
    assert equation.endswith(" = r ∂_x² h − ∂_x⁴ h + u ∂_x²(h³) − ∂_x ξ")


def test_the_noise_of_a_cell_falls_with_its_volume_and_the_grid_is_recorded():
    g, gq = sp.Function("g", real=True)(x, y), sp.Function("g_q", real=True)(x, y)
    sde = sde_of(kt.Action(gq * dot(g) + I * D * gq**2, fields=[g], responses=[gq]))
    grid = sde.discretize({x: (0, 1, 2), y: (-3, 3, 2)})
    assert grid.expand().diffusion == 2 * D / sp.Rational(3, 2) * sp.eye(4)
    assert sde.exact and not grid.exact and "Δy = 3" in grid.dropped[0].reason


@pytest.mark.slow
@pytest.mark.parametrize(("sde", "slack"), [(edwards_wilkinson, 0), (kpz, 0.002)])
def test_an_interface_saturates_at_its_width_with_or_without_the_kpz_term(sde, slack):
    grid = sde().discretize({x: (0, 4, 16)})
    params = {nu: 0.7, D: 1.3} | ({lam: 1.0} if sde is kpz else {})
    result = kt.simulate(grid, {h: 0.0}, [0, 4], squared_width(4), params=params)
    exact = 1.3 / 0.7 * (16**2 - 1) / (12 * 16) * 0.25
    assert_close(result, "w2", [0, exact], slack=slack, errors=4)


@pytest.mark.slow
def test_kpz_grows_with_the_exponent_one_third():
    grid, times = kpz().discretize({x: (0, 2048, 2048)}), np.append(0, np.geomspace(30, 300, 9))
    params = {nu: 1.0, D: 1.0, lam: 3.0}
    result = kt.simulate(grid, {h: 0.0}, times, squared_width(2048), params=params, trajectories=48)
    exponent = np.polyfit(np.log(times[1:]), np.log(result.mean["w2"][1:]), 1)[0] / 2
    assert 0.29 < exponent < 0.35


@pytest.mark.slow
def test_a_stiff_term_does_not_set_the_step():
    grid = cahn_hilliard().discretize({x: (0, 8, 128)})
    observables = {"mass": sp.Integral(h, x), "h2": sp.Integral(h**2, x) / 8}
    params = {r: 1.0, u: 0.001, T: 0.5}
    result = kt.simulate(grid, {h: 0.0}, [0, 5], observables, params=params, trajectories=2000)
    q = (2 - 2 * np.cos(2 * np.pi * np.arange(1, 128) / 128)) * 16**2
    assert_close(result, "h2", [0, (0.5 / (1 + q)).sum() / 8], slack=0.001, errors=4)
    assert abs(result.mean["mass"][-1]) < 1e-9 and result.dt * q.max() ** 2 > 1000


@pytest.mark.slow
def test_a_free_field_in_three_dimensions_has_its_variance():
    z = sp.Symbol("z", real=True)
    g, gq = (sp.Function(name, real=True)(x, y, z) for name in ("g", "g_q"))
    force = sum(g.diff(each, 2) for each in (x, y, z)) - g
    sde = sde_of(kt.Action(gq * (dot(g) - force) + I * gq**2, fields=[g], responses=[gq]))
    axes = {x: (0, 2, 4), y: (0, 3, 5), z: (-1, 1, 6)}
    result = kt.simulate(sde.discretize(axes), {g: 0}, [0, 9], {"g2": g**2})
    waves = [(2 * np.sin(np.pi * np.arange(n) / n) * n / (b - a)) ** 2 for a, b, n in axes.values()]
    exact = (1 / (1 + sum(np.ix_(*waves)))).sum() / 12
    assert result.mean["g2"].shape == (2, 4, 5, 6)
    assert result.mean["g2"][-1].mean() == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_a_soliton_keeps_its_shape_and_turns_its_phase():
    psi, q = sp.Function("psi", complex=True)(x), sp.Function("psi_q", complex=True)(x)
    linear = c(q) * (I * dot(psi) + psi.diff(x, 2) / 2 + sp.Abs(psi) ** 2 * psi)
    sde = sde_of(kt.Action(linear + c(linear), fields=[psi], responses=[q]))
    grid, places = sde.discretize({x: (-16, 16, 512)}), np.arange(512) / 16 - 16
    result = kt.simulate(grid, {psi: 1 / sp.cosh(x)}, [0, 2], {"psi": psi}, trajectories=2)
    assert result.mean["psi"][-1] == pytest.approx(np.exp(1j) / np.cosh(places), abs=0.005)
