"""What `kt.instanton` takes, refuses, prints and draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

x, y = sp.symbols("x y", real=True)
T, N, J = sp.symbols("T N J", positive=True)
a, i = kt.boson("a"), kt.indices("i", N)
f, fq = sp.IndexedBase("f", real=True), sp.IndexedBase("f_q", real=True)
WELL = kt.SDE(fields=[x], drift=[x - x**3], diffusion=[[2 * T]])


def ring():
    force = J * (f[(i + 1) % N] + f[(i - 1) % N] - 2 * f[i]) + f[i] - f[i] ** 3
    lagrangian = fq[i] * (kt.dot(f[i]) - force) + sp.I * fq[i] ** 2
    return kt.Action(lagrangian, fields=[f[i]], responses=[fq[i]])


def test_the_equations_need_no_numbers_and_make_the_action_stationary():
    q = sp.Symbol("q", real=True)
    lagrangian = q * (kt.dot(x) - x + x**3) + sp.I * T * (1 + x**2) * q**2
    found = kt.instanton(kt.Action(lagrangian, fields=[x], responses=[q]))
    [p], sides = found.momenta, found.equations.sides
    exponent = sp.expand(sp.I * lagrangian.subs(q, sp.I * p))
    assert sp.expand(exponent + p * kt.dot(x) - found.hamiltonian) == 0
    assert sp.expand(sides[kt.dot(x)] - x + x**3 - 2 * T * (1 + x**2) * p) == 0
    assert sp.expand(sides[kt.dot(p)] + p * (1 - 3 * x**2) + 2 * T * x * p**2) == 0
    assert "_x = " in str(found) and r"\dot{p}_{x}" in found.latex()
    assert "Ito" in found.notes[-1]


def test_numbers_that_are_lacking_are_named():
    with pytest.raises(ValueError, match="params: the path needs values for T"):
        _ = kt.instanton(WELL, {x: -1}, {x: 0}).action
    with pytest.raises(ValueError, match="start, end: "):
        kt.instanton(WELL, params={T: 1}).plot()


def test_every_stage_gives_the_wigner_function_of_a_thermal_cavity():
    model = kt.Model(H=3 * a.dag() * a, jumps=[sp.sqrt(2) * a, a.dag()])
    derivation = kt.derive(model)
    for subject in (model, derivation, derivation.keldysh, derivation.sde):
        found = kt.instanton(subject, {a: 0}, {"a": 1 + 2j})
        assert found.action == pytest.approx(5 / 1.5, rel=2e-4)
    assert found.path[a][-1] == 1 + 2j and list(found.path) == list(kt.fields(mode="a"))
    assert not found.exact and ["prefactor" in each.reason for each in found.dropped] == [True]
    assert "local minimum" in str(found)


def test_a_kerr_oscillator_switches_through_its_saddle_and_names_the_dropped_vertex():
    H = -3 * a.dag() * a + a.dag() ** 2 * a**2 / 20 + 4 * (a + a.dag())
    kerr = kt.derive(kt.Model(H=H, jumps=[a]))
    dim, saddle, bright = (kt.fluctuations(kerr, guess={a: z}).point for z in (1, 4 - 3j, -4 - 4j))
    found = kt.instanton(kerr, dim, saddle)
    assert found.action == pytest.approx(kt.instanton(kerr, dim, bright).action, rel=2e-4)
    assert found.dropped[0].expr != 0 and "exponent itself" in found.notes[0]


def test_a_particle_on_two_branches_has_the_weight_of_boltzmann():
    xp, xm = sp.symbols("x_p x_m", real=True)
    free = kt.dot(xp) ** 2 - kt.dot(xm) ** 2 - (xp**4 - xm**4) / 4 - (xp**2 - xm**2) / 2
    bath = -(xp - xm) * kt.dot(xp + xm) + 2 * sp.I * T * (xp - xm) ** 2
    action, v = kt.Action(free + bath, forward=[xp], backward=[xm]), kt.dot(x)
    found = kt.instanton(action, {x: 0, v: 0}, {x: 1, v: 0.5}, params={T: 0.1})
    assert found.action == pytest.approx((0.25 + 0.25 + 0.5) / 0.1, rel=2e-4)
    assert found.path[v][-1] == 0.5 and len(found.dropped) == 2


def test_a_complex_field_may_have_noise_that_prefers_a_phase():
    z, q = sp.symbols("psi psi_q", complex=True)
    half = sp.conjugate(q) * (kt.dot(z) + (1 + 2 * sp.I) * z)
    noise = sp.I * q * sp.conjugate(q) + sp.I * ((1 + sp.I) * q + sp.conjugate((1 + sp.I) * q)) ** 2
    action = kt.Action(half + sp.conjugate(half) + noise, fields=[z], responses=[q])
    found, end = kt.instanton(action, {z: 0}, {z: 1 + 2j}), np.array([1 + 2j, 1 - 2j])
    exponent = end.conj() @ np.linalg.solve(kt.fluctuations(action, {z: 0}).covariance(), end) / 2
    assert found.action == pytest.approx(exponent.real, rel=2e-4) and found.path[z][-1] == end[0]


def test_a_short_ring_turns_as_one_and_a_long_one_by_two_walls():
    short, long = (
        kt.instanton(ring(), {f[i]: -1}, {f[i]: 1}, params={N: size, J: 1}) for size in (3, 12)
    )
    assert short.action == pytest.approx(3 / 4, rel=2e-4)
    assert long.action == pytest.approx(4 * np.sqrt(2) / 3, rel=0.03)  # Walls of the continuum.
    assert long.path[f[i]].shape == (len(long.times), 12)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"end": None}, TypeError, "end: expected a dict"),
        ({"end": {}}, ValueError, "end: it has no value for x"),
        ({"end": {y: 0}}, ValueError, "end: y is no field"),
        ({"end": {x: -1}}, ValueError, "end: it is the same point"),
        ({"start": {x: np.nan}}, ValueError, "start: real fields need finite real"),
        ({"start": {x: 1j}}, ValueError, "start: real fields need finite real"),
        ({"via": 3}, TypeError, "via: expected a dict"),
        ({"via": [{y: 1}]}, ValueError, "via: y is no field"),
        ({"params": {T: 0}}, ValueError, "subject: no noise reaches"),
        ({"params": {T: -1}}, ValueError, "params: T"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        kt.instanton(WELL, **{"start": {x: -1}, "end": {x: 0}, "params": {T: 1}, **options})


@pytest.mark.parametrize(
    ("drift", "diffusion", "words"),
    [
        (kt.t - x, 1, "depends on time"),
        (0, 1, "no drift acts"),
        (sp.sqrt(x), 1, "no real value at"),
        (-x, x + T, "diffusion is negative at"),
    ],
)
def test_equations_without_an_instanton_are_refused(drift, diffusion, words):
    with pytest.raises(ValueError, match=words):
        sde = kt.SDE(fields=[x], drift=[T * drift], diffusion=[[T * diffusion]], clip=True)
        kt.instanton(sde, {x: -1}, {x: 1}, params={T: 0.5})


def test_what_is_not_covered_is_refused():
    h, hq = sp.Function("h", real=True)(x), sp.Function("h_q", real=True)(x)
    continuum = kt.Action(hq * (kt.dot(h) + h) + sp.I * hq**2, fields=[h], responses=[hq])
    for subject, params, words in (
        (kt.Model(H=kt.sx(), jumps=[kt.sminus()]), None, "not for spins"),
        (continuum, None, "discretize"),
        (ring(), None, "N needs a value"),
        (ring(), {N: 100}, "it has 100 real fields"),
        (kt.Model(jumps=[kt.boson("b", i)]), {N: 100}, "it has 200 real fields"),
    ):
        with pytest.raises(ValueError, match=words):
            kt.instanton(subject, params=params)
    with pytest.raises(TypeError, match="subject: expected"):
        kt.instanton(x)


def test_the_result_is_drawn_and_can_be_stored():
    line = kt.instanton(WELL, {x: -1}, {"x": 0}, params={"T": 1})
    assert np.array_equal(line.plot().lines[0].get_xydata().T, [line.times, line.path["x"]])
    assert pickle.loads(pickle.dumps(line)).action == line.action
    with pytest.raises(KeyError, match="none of the fields"):
        line.path[y]
    plane = kt.instanton(kt.Model(jumps=[a]), {a: 0}, {a: 1j})
    ax = plane.plot(label="vacuum", color="red")
    assert np.array_equal(ax.lines[0].get_ydata(), plane.path[a].imag) and ax.get_legend()
    plt.close("all")
