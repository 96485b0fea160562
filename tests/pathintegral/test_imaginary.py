"""The step weight of −½{H, ·}, against explicit matrices and the paper's Ising equations."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sx, sy, sz

RULES = ["phi", "theta", "covariant"]
X, Y, Z = sp.Matrix([[0, 1], [1, 0]]), sp.Matrix([[0, -sp.I], [sp.I, 0]]), sp.diag(1, -1)
ONE, kron = sp.eye(2), sp.kronecker_product
J, h = sp.symbols("J h", real=True)
N = sp.Symbol("N", integer=True, positive=True)
i, j = kt.indices("i j", N)
K = sp.IndexedBase("K", real=True)
MODELS = {
    "field": h * sx() + J * sy(),
    "transverse Ising": J * sz(0) * sz(1) - h * (sx(0) + sx(1)),
    "three spins": J * sx(0) * sy(1) * sz(2) + h * sz(0) * sz(1),
    "indexed": kt.Sum(K[i, j] * (sz(i) * sz(j) + sx(i) * sy(j)), i, j, distinct=True),
}


def size(expr, seed=0):
    """The largest entry at a random point."""
    expr, draw = sp.Matrix([expr]), np.random.default_rng(seed)
    point = {symbol: draw.uniform(0.4, 2.6) for symbol in sorted(expr.free_symbols, key=str)}
    return np.abs(np.array(expr.xreplace(point).evalf(), complex)).max()


def phase_point(theta, phi):
    direction = sp.sin(theta) * (sp.cos(phi) * X + sp.sin(phi) * Y) + sp.cos(theta) * Z
    return (ONE + sp.sqrt(3) * direction) / 2


def acting(ell, function):
    """ℓ as a differential operator: each response stands for i∂."""
    terms = []
    for orders, coefficient in sp.Poly(sp.expand(ell.expr), *ell.responses).terms():
        slope = function.diff(*zip(ell.fields, orders, strict=True))
        terms.append(coefficient * sp.I ** sum(orders) * slope)
    return reduce(lambda a, b: a + b, terms)


@pytest.mark.parametrize("rules", RULES)
def test_the_step_weight_is_the_anticommutator_on_explicit_matrices(rules):
    model = kt.Model(H=J * sz(0) * sx(1) + h * sy(0))
    matrix = J * kron(Z, X) + h * kron(Y, ONE)
    ell = kt.step_weight(model, time="imaginary", rules=rules)
    delta = kron(phase_point(*ell.fields[:2]), phase_point(*ell.fields[2:]))
    assert size(acting(ell, delta) + (matrix * delta + delta * matrix) / 2) < 1e-12


def test_the_ising_drift_and_diffusion_are_those_of_the_paper():
    model = kt.Model(H=J * (sz(0) * sz(1) + sz(0) * sz(2)))
    derivation = kt.derive(model, time="imaginary", rules="phi")
    ell, sde = derivation.step_weight, derivation.sde
    theta = sde.fields[::2]
    g = [2 / sp.sin(angle) - 3 * sp.sin(angle) for angle in theta]
    assert size(sde.drift[0] + J * g[0] * (sp.cos(theta[1]) + sp.cos(theta[2]))) < 1e-12
    assert size(sde.drift[2] + J * g[1] * sp.cos(theta[0])) < 1e-12
    at_rest = dict.fromkeys(ell.responses, 0)
    between = -ell.expr.diff(ell.responses[0], ell.responses[2]).xreplace(at_rest)
    assert size(between + J / 3 * g[0] * g[1]) < 1e-12
    assert sde.diffusion[0, 2] == sde.diffusion[0, 0] == 0
    assert "several sites" in sde.dropped[0].reason and not sde.exact


@pytest.mark.parametrize("rules", RULES)
def test_the_weight_is_minus_the_symbol_of_the_hamiltonian(rules):
    sde = kt.derive(kt.Model(H=MODELS["transverse Ising"]), time="imaginary", rules=rules).sde
    a, b = phase_point(*sde.fields[:2]), phase_point(*sde.fields[2:])
    symbol = J * (a * Z).trace() * (b * Z).trace() - h * ((a + b) * X).trace()
    assert size(sde.weight + symbol) < 1e-12


@pytest.mark.parametrize(("name", "rules"), list(product(MODELS, RULES)))
def test_both_routes_agree(name, rules):
    model, options = kt.Model(H=MODELS[name]), {"time": "imaginary", "rules": rules}
    derived, checked = kt.derive(model, **options).sde, kt.correspondence_sde(model, **options)
    assert kt.compare(derived, checked).agree
    assert derived.weight == checked.weight


def test_the_rules_differ_only_by_gauge_and_the_sign_of_h_by_more():
    H = MODELS["transverse Ising"]
    phi, theta, opposite = (
        kt.derive(kt.Model(H=sign * H), time="imaginary", rules=rules).sde
        for sign, rules in ((1, "phi"), (1, "theta"), (-1, "phi"))
    )
    assert kt.compare(phi, theta).equivalent and not kt.compare(phi, theta).agree
    assert not kt.compare(phi, opposite).equivalent


def test_the_completion_differs_from_the_exact_step_weight_only_by_gauge():
    """dh = (Kz − b)dτ + √K dW, with K = λ − J and z = tanh h, for any J, b and λ."""
    a, b, c = sp.symbols("a b c", real=True)
    fields, shifts, z = (sp.Matrix(sp.symbols(f"{name}:3", real=True)) for name in "blz")
    couplings = sp.Matrix([[0, a, b], [a, 0, c], [b, c, 0]])
    H = a * sz(0) * sz(1) + b * sz(0) * sz(2) + c * sz(1) * sz(2)
    H += sum(fields[k] * sz(k) for k in range(3))
    ell = kt.step_weight(kt.Model(H=H), time="imaginary", rules="phi")
    on_sphere = {z[k]: sp.sqrt(3) * sp.cos(ell.fields[2 * k]) for k in range(3)}
    kernel = sp.diag(*shifts) - couplings

    def by_h(f, k):
        return (1 - z[k] ** 2) * f.diff(z[k])

    def difference(f):
        completed = -z.dot(couplings * z / 2 + fields) * f
        completed += sum((kernel * z - fields)[k] * by_h(f, k) for k in range(3))
        completed += sum(kernel[k, m] * by_h(by_h(f, k), m) for k, m in np.ndindex(3, 3)) / 2
        return completed.xreplace(on_sphere) - acting(ell, f.xreplace(on_sphere))

    def vanishes(expr):
        expanded = sp.expand(expr.replace(sp.csc, lambda angle: 1 / sp.sin(angle)))
        squares = {sp.sin(angle) ** 2: 1 - sp.cos(angle) ** 2 for angle in ell.fields[::2]}
        return sp.expand(expanded.xreplace(squares)) == 0

    for powers in np.ndindex(2, 2, 2):  # The symbols of all diagonal operators.
        symbol = sp.Mul(*(z[k] ** power for k, power in enumerate(powers)))
        assert vanishes(difference(symbol))
    assert vanishes(difference(z[0] ** 2) - (shifts[0] * (1 - z[0] ** 2) ** 2).xreplace(on_sphere))


@pytest.mark.parametrize("route", [kt.step_weight, kt.derive, kt.correspondence_sde])
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (kt.Model(H=sx(), jumps=[kt.sminus()]), "H alone"),
        (kt.Model(H=kt.t * sx()), "kt.t"),
        (kt.Model(H=kt.boson("a").dag() * kt.boson("a")), "spins only"),
    ],
)
def test_jumps_time_and_modes_are_refused(route, model, cause):
    with pytest.raises(ValueError, match=f"model: .*{cause}"):
        route(model, time="imaginary")
