import pickle

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

N, g, h = sp.symbols("N g h", positive=True)
i, j = kt.indices("i j", N)
J, G = sp.IndexedBase("J", real=True), sp.IndexedBase("G")
x, y, p, q = sp.symbols("x y p q", real=True)
a = kt.boson("a")
MODELS = {
    "atom": kt.Model(H=h * kt.sx(), jumps=[sp.sqrt(g) * kt.sminus()]),
    "kerr": kt.Model(H=h * a.dag() ** 2 * a**2 + a * kt.splus(1) + a.dag() * kt.sminus(1), jumps=a),
    "ising": kt.Model(H=kt.Sum(kt.sz(i) * kt.sz(j) / (i - j) ** 2, i, j, distinct=True) + kt.sx(0)),
    "ring": kt.Model(H=kt.Sum(kt.sz(i) * kt.sx((i + 1) % N), i)),
    "matrix": kt.Model(jumps=[kt.Channel(kt.sminus(i), rate=G[i, j])]),
}


def own(expr):
    return kt.StepWeight(expr, fields=[x, y], responses=[p, q])


@pytest.mark.parametrize("name", MODELS)
def test_a_retyped_step_weight_is_equal(name):
    ell = kt.step_weight(MODELS[name])
    typed = kt.StepWeight(ell.expr, fields=ell.fields, responses=ell.responses)
    assert typed == ell and typed.fields == ell.fields and typed.responses == ell.responses


def test_own_symbols_serve_as_responses_of_spins():
    ell = kt.StepWeight(-2 * sp.I * q - 2 * g * q**2, fields=kt.fields(), responses=[p, q])
    assert ell == kt.step_weight(kt.Model(H=kt.sz(), jumps=[sp.sqrt(g) * kt.sz()]))
    u, v = sp.IndexedBase("u"), sp.IndexedBase("v")
    many = kt.StepWeight(-2 * sp.I * kt.Sum(v[j], j), fields=kt.fields(i), responses=[u[i], v[i]])
    assert many == kt.step_weight(kt.Model(H=kt.Sum(kt.sz(i), i)))


def test_a_neighbour_and_a_conjugate_under_a_sum():
    lists = {"fields": kt.fields(i), "responses": kt.responses(i)}
    c, phi_tilde = sp.IndexedBase("c"), kt.responses(i)[1]
    term = sp.cos(kt.fields((i + 1) % N)[0]) * phi_tilde
    ring = kt.StepWeight(kt.Sum(term, i), **lists).expand(N=3)
    expected = sum(sp.cos(kt.fields((k + 1) % 3)[0]) * kt.responses(k)[1] for k in range(3))
    assert sp.expand(ring.expr - expected) == 0
    mirrored = kt.StepWeight(sp.conjugate(kt.Sum(c[i] * phi_tilde, i)), **lists)
    assert mirrored == kt.StepWeight(kt.Sum(sp.conjugate(c[i]) * phi_tilde, i), **lists)


def test_own_fields_go_through_every_stage():
    expr = -sp.I * (y * p - sp.sin(x) * q) - (g * p**2 + p * q + q**2) / 2 + x * p**3
    ell = own(expr)
    assert (ell.fields, ell.responses) == ((x, y), (p, q)) and sp.expand(ell.expr - expr) == 0
    kinetic = p * kt.dot(x) + q * kt.dot(y)
    assert sp.expand(ell.action().lagrangian - (kinetic - sp.I * expr)) == 0
    derivation = kt.derive(ell)
    assert list(derivation.sde.drift) == [y, -sp.sin(x)]
    assert derivation.sde.diffusion == sp.Matrix([[g, sp.S.Half], [sp.S.Half, 1]])
    assert [each.expr for each in derivation.dropped] == [x * p**3]
    assert "tilde" not in str(derivation) + derivation.latex()
    assert pickle.loads(pickle.dumps(ell)).responses == (p, q)


def test_own_fields_are_simulated():
    ell = kt.StepWeight(sp.I * x * p - g * p**2, fields=x, responses=p)
    result = kt.simulate(ell, {x: 1}, [0, 1], {"xx": x**2}, params={g: 2}, trajectories=4000)
    assert abs(result.mean["xx"][1] - (2 - np.exp(-2))) < 4 * result.stderr["xx"][1]


def test_arithmetic_needs_the_same_own_fields():
    assert 2 * own(p * x) - own(q) / g + 1 == own(2 * p * x - q / g + 1)
    assert (x * own(sp.Piecewise((p, x > 0), (0, True)))).expr.subs(x, 2) == 2 * p
    swapped = kt.StepWeight(q, fields=[y, x], responses=[q, p])
    assert swapped != own(p)
    for other in (swapped, kt.left(kt.sx())):
        with pytest.raises(ValueError, match="cannot be added"):
            own(p) + other
    with pytest.raises(ValueError, match="holds the response"):
        own(p) * q


@pytest.mark.parametrize(
    ("expr", "fields", "responses", "message"),
    [
        (sp.exp(p) - 1, [x], [p], r"not a polynomial in the responses.*kt\.Action"),
        (sp.sin(p), kt.fields(), [p, q], r"not a polynomial in the responses.*kt\.Action"),
        (p, [sp.Symbol("z", complex=True)], [p], r"kt\.Action"),
        (p, [J[i]], [G[i]], r"kt\.Action"),
        (p, [sp.Function("f")(x)], [p], r"kt\.Action"),
        (p * kt.dot(x), [x], [p], r"kt\.dot has no place"),
        (p, [x, y], [p], "one response of its own"),
        (p, kt.fields(), kt.responses()[::-1], "is not the response of"),
        (kt.responses(1)[0], kt.fields(), kt.responses(), "not listed"),
        (kt.responses()[0], [x], [p], "not listed"),
        (kt.sx(), [x], [p], "expr: expected a SymPy expression"),
    ],
)
def test_bad_input_is_refused(expr, fields, responses, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kt.StepWeight(expr, fields=fields, responses=responses)
