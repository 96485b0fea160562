import pickle

import pytest
import sympy as sp

import keldyshtwa as kt
from tests.oracles import ATOM, RULES, Delta, Gamma, Omega, same

u, v = sp.symbols("u v", real=True)


@pytest.mark.parametrize("rules", RULES)
def test_the_cartesian_drift_is_the_bloch_equations_in_every_gauge(rules):
    form = kt.derive(ATOM, rules=rules).sde.cartesian()
    x, y, z = spin = sp.Matrix(form.fields)
    bloch = [
        -Delta * y - Gamma * x / 2,
        Delta * x - Omega * z - Gamma * y / 2,
        Omega * y - Gamma * (1 + z),
    ]
    assert same(form.drift, bloch)
    point = {x: 1, y: -0.5, z: 1.75**0.5, Gamma: 0.7, Omega: 2, Delta: 1}
    assert float((form.diffusion.trace() + 2 * spin.dot(form.drift)).subs(point)) == pytest.approx(
        0
    )
    assert (form.diffusion * spin).subs(point).norm() < 1e-12
    assert (form.noise * form.noise.T - form.diffusion).subs(point).evalf().norm() < 1e-12


def test_the_stratonovich_drift():
    sde = kt.SDE(fields=[u, v], drift=[0, u], noise=[[v, u], [u**2, 0]])
    assert same(sde.stratonovich().drift, [-(u**2 + u) / 2, u - u * v])
    assert sde.stratonovich().noise == sde.noise


def test_boltzmanns_distribution_solves_the_fokker_planck_equation():
    equation = kt.SDE(
        fields=[u, v], drift=[v, -(u**3) - v], diffusion=sp.diag(0, 2)
    ).fokker_planck()
    density = equation.lhs.expr
    assert sp.expand(equation.rhs.subs(density, sp.exp(-(u**4) / 4 - v**2 / 2)).doit()) == 0
    assert sp.expand(equation.rhs.subs(density, sp.exp(-(u**4) / 4 - v**2)).doit()) != 0


def test_mixed_derivatives_count_twice_in_the_fokker_planck_equation():
    equation = kt.SDE(fields=[u, v], drift=[0, 0], noise=[1, 1]).fokker_planck()
    assert equation.rhs.subs(equation.lhs.expr, u * v).doit() == 1


def test_the_order_of_fields_and_the_noise_factor_do_not_matter_to_compare():
    first = kt.SDE(fields=[u, v], drift=[v, -u], noise=[[1, 1], [0, 2]])
    second = kt.SDE(fields=[v, u], drift=[-u, v], diffusion=[[4, 2], [2, 2]])
    assert kt.compare(first, second).agree
    assert not kt.compare(first, kt.SDE(fields=[u, v], drift=[v, -u])).equivalent


def test_compare_proves_identities_and_allows_for_rounding():
    first = kt.SDE(fields=[u], drift=[sp.sin(u) ** 2 + 0.1 + 0.2])
    assert kt.compare(first, kt.SDE(fields=[u], drift=[1.3 - sp.cos(u) ** 2])).agree
    assert not kt.compare(first, kt.SDE(fields=[u], drift=[1.300001 - sp.cos(u) ** 2])).agree
    pulse = sp.Piecewise((1, kt.t > 50), (0, True))
    assert not kt.compare(
        first, kt.SDE(fields=[u], drift=first.drift[0] + pulse * 0.5 + pulse**2)
    ).agree


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fields": [u, v], "drift": [u]}, "drift: expected one row"),
        ({"fields": [u], "drift": [u], "noise": [[1], [1]]}, "noise: expected one row"),
        ({"fields": [u], "drift": [sp.I * u]}, "complex"),
        ({"fields": [u, v], "drift": [0, 0], "diffusion": [[1, 1], [0, 1]]}, "symmetric"),
        ({"fields": [u, v], "drift": [0, 0], "diffusion": [[1, 2], [2, 1]]}, "not positive"),
        ({"fields": [u, u], "drift": [0, 0]}, "twice"),
    ],
)
def test_a_bad_sde_names_its_fault(arguments, message):
    with pytest.raises(ValueError, match=message):
        kt.SDE(**arguments)


def test_the_cartesian_noise_of_a_collective_channel_is_linear():
    form = kt.derive(kt.Model(jumps=[kt.sminus(0) + kt.sminus(1)])).sde.cartesian()
    x, y, z = form.fields[:3]
    assert form.noise[:3, :] == sp.Matrix([[0, -z], [-z, 0], [y, x]])


@pytest.mark.parametrize("product", ["star", "ordinary"])
def test_a_derivation_can_be_pickled(product):
    derivation = kt.derive(ATOM, product=product)
    copy = pickle.loads(pickle.dumps(derivation))
    assert str(copy) == str(derivation) and kt.compare(copy.sde, derivation.sde).agree
