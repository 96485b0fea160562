"""The paper's path-integral section and its SDEs (1) to (5), symbolically."""

import pytest
import sympy as sp
from sympy import I, cos, cot, csc, sin

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import ATOM, RULES, Delta, Gamma, Omega, same

theta, phi = kt.fields()
R = sp.sqrt(3)
H = R * (Omega / 2 * sin(theta) * cos(phi) + Delta / 2 * cos(theta))
KERNEL = 3 * Gamma / 4 * (1 + cos(theta) ** 2 + 2 * cos(theta) / R)


@pytest.fixture(scope="module")
def derivation():
    return kt.derive(ATOM)


@pytest.mark.parametrize("rules", RULES)
def test_sided_split(rules):
    a, b, c = sp.symbols("a b c", real=True)
    operator = a * sx() + b * sy() + c * sz()
    difference, symbol = (
        kt.left(operator, rules=rules) - kt.right(operator, rules=rules),
        kt.symbol(operator),
    )
    by_theta, by_phi = difference.responses
    bracket = by_phi * symbol.diff(theta) - by_theta * symbol.diff(phi)
    assert same(difference.expr, -2 / (R * sin(theta)) * bracket)


def test_the_rotated_action(derivation):
    keldysh = derivation.keldysh
    theta_q, phi_q = keldysh.responses
    assert same(keldysh.hamiltonian, -(theta_q * H.diff(theta) + phi_q * H.diff(phi)))
    assert same(
        keldysh.kinetic, R / 2 * sin(theta) * (phi_q * kt.dot(theta) - theta_q * kt.dot(phi))
    )
    assert same(
        keldysh.dissipative, -phi_q * Gamma / 2 * (1 + R * cos(theta)) + I / 2 * KERNEL * theta_q**2
    )


def test_the_decoupled_action_has_one_auxiliary_field(derivation):
    decoupled = derivation.decoupled
    (theta_q, phi_q), [xi] = decoupled.responses, decoupled.auxiliary
    along_theta = -R / 2 * sin(theta) * kt.dot(phi) - H.diff(theta)
    along_phi = R / 2 * sin(theta) * kt.dot(theta) - H.diff(phi) - Gamma / 2 * (1 + R * cos(theta))
    assert same(decoupled.lagrangian, theta_q * (along_theta - xi) + phi_q * along_phi)
    assert same(decoupled.kernel, [[KERNEL, 0], [0, 0]])
    assert same(decoupled.variances[0], KERNEL)


def test_the_equations_of_motion(derivation):
    sde = derivation.sde
    drift = [
        -Omega * sin(phi) + Gamma * (cot(theta) + csc(theta) / R),
        Delta - Omega * cot(theta) * cos(phi),
    ]
    assert sde.fields == (theta, phi) and sde.exact and not sde.dropped
    assert same(sde.drift, drift)
    assert same(sde.diffusion, [[0, 0], [0, 4 * KERNEL / (3 * sin(theta) ** 2)]])
    assert same(sde.noise * sde.noise.T, sde.diffusion)


def test_the_action_is_the_kinetic_term_minus_i_ell(derivation):
    ell, action = derivation.step_weight, derivation.action
    kinetic = sum(q * kt.dot(x) for q, x in zip(ell.responses, ell.fields, strict=True))
    assert same(action.lagrangian, kinetic - I * ell.expr)
    assert kt.compare(action.decouple().sde(), derivation.sde).agree


def test_coherent_driving():
    sde = kt.derive(kt.Model(H=ATOM.H)).sde
    assert same(sde.drift, [-Omega * sin(phi), -(Omega * cot(theta) * cos(phi) - Delta)])
    assert sde.noise.shape == (2, 0) and sde.diffusion.is_zero_matrix


@pytest.mark.parametrize(("jump", "sign"), [(sminus(), 1), (splus(), -1)])
def test_decay_and_pump(jump, sign):
    sde = kt.derive(kt.Model(jumps=[sp.sqrt(Gamma) * jump])).sde
    variance = Gamma * (1 + 2 * cot(theta) ** 2 + sign * 2 * csc(theta) * cot(theta) / R)
    assert same(sde.drift, [Gamma * (cot(theta) + sign * csc(theta) / R), 0])
    assert same(sde.diffusion, [[0, 0], [0, variance]])


def test_dephasing():
    sde = kt.derive(kt.Model(jumps=[sp.sqrt(Gamma) * sz()])).sde
    assert sde.drift.is_zero_matrix and sde.noise == sp.Matrix([0, sp.sqrt(4 * Gamma)])


def pair_model(term):
    coupling = [
        [sp.Symbol(f"J{min(m, n)}{max(m, n)}") * int(m != n) for n in range(3)] for m in range(3)
    ]
    total = sum(coupling[m][n] * term(m, n) for m in range(3) for n in range(3))
    return coupling, total, [kt.fields(n) for n in range(3)]


def test_ising_interaction():
    J, total, angles = pair_model(lambda m, n: -sz(m) * sz(n) / 2)
    sde = kt.derive(kt.Model(H=total)).sde
    for m in range(3):
        expected = -2 * R * sum(J[m][n] * cos(angles[n][0]) for n in range(3))
        assert same(sde.drift[2 * m : 2 * m + 2], [0, expected])
    assert ["indefinite" in sde.dropped[0].reason, "above two" in sde.dropped[1].reason] == [
        True,
        True,
    ]


def test_xy_interaction_has_the_opposite_sign_of_the_printed_one():
    h, total, angles = pair_model(lambda m, n: -splus(m) * sminus(n))
    sde = kt.derive(kt.Model(H=total + total.dag())).sde
    for m, (own_theta, own_phi) in enumerate(angles):
        along = [
            2 * R * sum(h[m][n] * sin(t) * f(own_phi - p) for n, (t, p) in enumerate(angles))
            for f in (sin, cos)
        ]
        assert same(sde.drift[2 * m : 2 * m + 2], [along[0], cot(own_theta) * along[1]])


def test_what_is_kept_and_what_is_dropped_add_up_to_ell():
    derivation = kt.derive(kt.Model(H=sx(0) * sz(1), jumps=[sminus(0)]))
    sde, responses = derivation.sde, sp.Matrix(derivation.step_weight.responses)
    kept = -I * responses.dot(sde.drift) - responses.dot(sde.diffusion * responses) / 2
    assert not sde.exact and derivation.keldysh.exact and not derivation.keldysh.truncate().exact
    assert same(kept + sum(each.expr for each in sde.dropped), derivation.step_weight.expr)


@pytest.mark.parametrize(
    ("jumps", "rules", "rank"),
    [
        ([sminus(), splus(), sz()], "phi", 1),
        ([sminus(), splus(), sz()], "theta", 1),
        ([sminus()], "covariant", 2),
        ([sminus(), splus(), sz()], "collective", 2),
        ([sx()], "collective", 1),
        ([sminus(0), sminus(1)], "auto", 2),
        ([sminus(0) + sminus(1)], "auto", 2),
        ([sz(0) + sz(1), 2 * sz(0) + 2 * sz(1)], "auto", 1),
        ([sz(0) + sz(1) + sz(2), sz(0), sz(1), sz(2)], "auto", 3),
        ([kt.Channel([sminus(0), sminus(1)], rate=[[1, 1], [1, 1]])], "auto", 2),
    ],
)
def test_there_are_as_many_auxiliary_fields_as_the_kernel_has_rank(jumps, rules, rank):
    derivation = kt.derive(kt.Model(jumps=jumps), rules=rules)
    sde = derivation.sde
    point = {field: 0.4 + 0.37 * k for k, field in enumerate(sde.fields)}
    noise, diffusion = sde.noise.subs(point).evalf(), sde.diffusion.subs(point).evalf()
    assert len(derivation.decoupled.auxiliary) == noise.cols == rank
    assert (noise * noise.T - diffusion).norm() < 1e-12
    assert diffusion.rank(iszerofunc=lambda x: abs(x) < 1e-9) == rank
