"""What is printed has the value of the stage's public expressions, at a random point."""

from itertools import product

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.pathintegral.branches import coherent_lagrangian
from keldyshtwa.printing.formulas import text
from keldyshtwa.printing.marks import NoiseName
from tests.printing.pages import (
    FILES,
    MODELS,
    Reader,
    derived,
    equations,
    model_of,
    places,
    variance,
)

QUICK = {"kerr_oscillator", "driven_waveguide", "hermitian exchange", "hermitian modes"}
QUICK |= {"ising ring", "hopping ring", "spin and mode", "lopsided ising", "listed rates"}
ROUTES = [(name, {}) for name in (*FILES, *MODELS)]
ROUTES += [
    *((n, {"product": "ordinary"}) for n in ("kerr_oscillator", "driven_decay", "spin and mode")),
    *((n, {"product": "ordinary"}) for n in ("hermitian exchange", "hopping ring", "two modes")),
    *((n, {"rules": "phi"}) for n in ("spin and mode", "listed rates", "dicke_decay")),
    *((n, {"time": "imaginary"}) for n in ("ising ring", "lopsided ising")),
]
each_route = pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param(
            name,
            options,
            id=" ".join([name, *options.values()]),
            marks=() if name in QUICK and not options else pytest.mark.slow,
        )
        for name, options in ROUTES
    ],
)


def close(first, second):
    return np.isclose(first, second, rtol=1e-9, atol=1e-9)


def first_value(read, printed):
    """Of the first equation, in which the left sides of the others stand for their right sides."""
    for equation in reversed(printed):
        read.labels[equation.left.name] = read.right_side(equation)
    return read.labels[printed[0].left.name]


def is_covariance(equation):
    return equation.left.has(NoiseName)


@each_route
def test_the_step_weight_the_actions_and_what_is_dropped(name, options):
    derivation, read = derived(name, **options), Reader()
    page = equations(derivation.show("step_weight", "action", "truncation"))
    weight = [each for each in page if each.left.name[0] == "ℓ"]
    assert close(first_value(read, weight), read(derivation.step_weight.expr))
    [action] = [each for each in page if each.left.name == "S"]
    kinetic = derivation.sde.action().kinetic
    assert close(read.right_side(action), read(kinetic) - 1j * read(derivation.step_weight.expr))
    printed = [read.right_side(each) for each in page if each.left.name == "δℓ"]
    dropped = [read(each.expr) for each in derivation.dropped if each.expr is not None]
    assert all(any(close(value, each) for each in dropped) for value in printed)
    assert len(printed) == len(dropped) - str(derivation.sde).count("see .dropped")
    rotated = [each for each in equations(derivation.keldysh) if each.left.name[0] == "S"]
    assert close(first_value(read, rotated), read(derivation.keldysh.lagrangian))


@each_route
def test_the_rotation_takes_one_kinetic_term_to_the_other(name, options):
    derivation, read = derived(name, **options), Reader()
    rotation = [x for x in equations(derivation.show("keldysh")) if x.left.has(Field)]
    for equation in rotation:
        [(family, slot, role, site)] = (each.tag for each in equation.left.atoms(Field))
        for where in places(equation.left):
            value, at = read.right_side(equation, where), where.get("n", site)
            parts = {0: value.real, 1: value.imag} if slot == "alpha" else {slot: value}
            read.values |= {(family, n, role, at, False): part for n, part in parts.items()}
    if len(derivation.sde.fields) == sum(1 + (not x.left.is_real) for x in rotation):
        assert close(read(derivation.keldysh.kinetic), read(derivation.sde.action().kinetic))


def check_sde(printable, fields, drift, diffusion, read):
    """A random combination u·dx has the mean u·A dt and the variance u·Du dt."""
    page = equations(printable)
    rows = [x for x in page if not is_covariance(x) and x.left.args and "δ" not in text(x.left)]

    def weight(field, where):
        return read(field, where, dotted=True)

    def combination():
        return sum(
            np.real(np.conj(weight(row.left.args[1], where)) * read.right_side(row, where))
            for row in rows
            for where in places(row.left)
        )

    for row in rows:
        [field] = row.left.args[1:]
        real = field.is_real is not False and "α" not in text(field)
        assert not real or all(close(read.right_side(row, at).imag, 0) for at in places(field))
    cells = [(n, at, weight(f, at)) for n, f in enumerate(fields) for at in places(f)]
    assert close(combination(), sum(u * read(drift[n], at) for n, at, u in cells))
    expected = sum(
        u * v * read(diffusion[m, n], first | {"m": second.get("n")})
        for (m, first, u), (n, second, v) in product(cells, repeat=2)
    )
    assert close(variance(read, combination, list(filter(is_covariance, page))), expected)


def readable(derivation):
    """A root of a negative variance is no number to compare."""
    return len(derivation.sde.fields) <= 24


@each_route
def test_the_sde(name, options):
    derivation = derived(name, **options)
    sde = derivation.sde
    if readable(derivation) and "time" not in options:
        check_sde(sde, sde.fields, sde.drift, sde.diffusion, Reader())


@each_route
def test_the_auxiliary_fields_restore_the_truncated_action(name, options):
    derivation, read = derived(name, **options), Reader()
    truncated = derivation.keldysh.truncate().lagrangian
    whole, *rest = equations(derivation.decoupled)
    covariances = [each for each in rest if is_covariance(each)]
    linear = read.right_side(whole)
    quadratic = 0.5j * variance(read, lambda: read.right_side(whole), covariances)
    assert close(linear + quadratic, read(truncated))
    if "time" not in options:
        page = equations(derivation.show("keldysh", "decoupled"))
        short = [each for each in page if text(each.left) == "S"][-1]
        read.labels["S₁"] = linear
        quadratic = 0.5j * variance(read, lambda: read.right_side(short), covariances)
        assert close(read.right_side(short) + quadratic, read(truncated))


@pytest.mark.parametrize("name", ["driven_decay", "listed rates", "spin and mode"])
def test_the_stratonovich_form(name):
    form = derived(name).sde.stratonovich()
    check_sde(form, form.fields, form.drift, form.diffusion, Reader())


@pytest.mark.parametrize(
    "name",
    [
        "driven_decay",
        "dicke_decay",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("hermitian exchange", "spin and mode")),
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("ising ring", "tavis_cummings")),
    ],
)
def test_the_cartesian_form(name):
    form, read = derived(name).sde.cartesian(), Reader()
    for site in range(3):
        vector = read.draw.normal(size=3)
        vector *= np.sqrt(3) / np.linalg.norm(vector)
        read.values |= {
            ("spin", s, "field", site, False): v for s, v in zip("xyz", vector, strict=True)
        }
    check_sde(form, form.fields, form.drift, form.diffusion, read)


def on_two_branches(printable, read):
    action, *parts = [x for x in equations(printable) if x.left.name in ("S", "H^±", "D")]
    for equation in parts:
        read.labels[equation.left.name] = read.labels["H⁺"] = read.right_side(equation)
    for equation in (each for each in parts if each.left.name == "H^±"):
        mirror = Reader()
        mirror.values = read.values
        mirror.field = lambda tag, *rest: read.field((*tag[:2], "backward", tag[3]), *rest)
        read.labels |= {"H⁺": read.right_side(equation), "H⁻": mirror.right_side(equation)}
    return read.right_side(action)


@pytest.mark.parametrize(
    "name", ["kerr_oscillator", "two modes", "hermitian modes", "hopping ring"]
)
def test_the_printed_action_in_coherent_states(name):
    read = Reader()
    printed = on_two_branches(derived(name).show("branches"), read)
    assert close(printed, read(coherent_lagrangian(model_of(name))))


@pytest.mark.parametrize("name", ["kerr_oscillator", "two modes", "listed modes"])
def test_the_action_in_coherent_states_is_a_matrix_element_of_the_lindbladian(name):
    """Without its kinetic term, iL = ⟨α₊| 𝓛(|α₊⟩⟨α₋|) |α₋⟩."""
    qutip = pytest.importorskip("qutip")
    model, read, levels = model_of(name), Reader(), 14
    lagrangian = coherent_lagrangian(model)
    fields = lagrangian.atoms(Field)
    families = sorted({each.tag[0] for each in fields})
    for family, n, role in product(families, (0, 1), ("forward", "backward")):
        read.values[family, n, role, 0, False] = read.draw.uniform(-0.4, 0.4)
        read.values[family, n, role, 0, True] = 0
    params = {s: read(s) for s in lagrangian.free_symbols - fields}
    H, jumps = model.to_qutip(params=params, cutoff=levels)
    plus, minus = (
        qutip.tensor(
            [qutip.coherent(levels, read.field((f, "alpha", role, 0), (), False)) for f in families]
        )
        for role in ("forward", "backward")
    )
    rho = plus * minus.dag()
    rate = -1j * (H * rho - rho * H)
    for L in jumps:
        rate += L * rho * L.dag() - (L.dag() * L * rho + rho * L.dag() * L) / 2
    assert np.isclose(1j * read(lagrangian), rate.matrix_element(plus, minus), atol=1e-7)


def test_the_kinetic_term_in_coherent_states_gives_the_equation_of_motion():
    """With H = a†a, a path α₊ = e^{−it} has no action."""
    a, read = kt.boson("a"), Reader()
    for role in ("forward", "backward"):
        velocity = -1j * read.field(("mode a", "alpha", role, 0), (), False)
        read.values |= {("mode a", 0, role, 0, True): velocity.real}
        read.values |= {("mode a", 1, role, 0, True): velocity.imag}
    assert close(read(coherent_lagrangian(kt.Model(H=a.dag() * a))), 0)


@pytest.mark.parametrize("name", ["kerr_oscillator", "spin and mode", "dicke_decay"])
def test_the_branches_of_the_ordinary_product(name):
    action, read = derived(name, product="ordinary").action, Reader()
    # For a mode, iᾱα̇ is printed for −2xẏ. They differ by d/dt (i|α|²/2 + xy).
    change = 0
    for role, sign in (("forward", 1), ("backward", -1)) * (name != "dicke_decay"):
        x, y, u, v = (read.number(("mode a", n, role, 0, d)) for d in (False, True) for n in (0, 1))
        change += sign * (1j * (x * u + y * v) + x * v + y * u)
    assert close(on_two_branches(action, read), read(action.lagrangian) + change)


@pytest.mark.parametrize("name", ["thermal_cavity", "pump_dephasing", "squeezed", "floats"])
def test_the_greens_functions(name):
    a, (detuning, gain) = kt.boson("a"), sp.symbols("Delta epsilon", positive=True)
    models = {
        "squeezed": kt.Model(H=detuning * a.dag() * a + gain * (a**2 + a.dag() ** 2), jumps=[a]),
        "floats": kt.Model(
            H=1.5 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + a + a.dag(), jumps=[a]
        ),
    }
    real = kt.fluctuations(models.get(name) or model_of(name))
    for found in [real] if name == "pump_dephasing" else [real, real.complex_form()]:
        read, page = Reader(), equations(found)
        for equation in (x for x in page if isinstance(x.left, sp.core.function.AppliedUndef)):
            read.labels[equation.left.name] = read.right_side(equation)
        for label, matrix in (("G^R", found.retarded), ("G^K", found.keldysh)):
            printed = [read.right_side(x) for x in page if text(x.left).startswith(label)]
            assert printed and np.allclose(printed, [read(x) for x in matrix if x != 0], rtol=1e-9)


def test_the_comparison_of_the_products():
    routes, read = kt.compare_products(model_of("kerr_oscillator")), Reader()
    sides = {text(x.left): x for x in equations(routes.channels[-1])}
    assert close(read.right_side(sides["δS"]), read(routes.channels[-1].action_difference))
    [covariance] = [x for name, x in sides.items() if name.startswith("δD")]
    assert close(read.right_side(covariance), read(routes.comparison.diffusion_difference.trace()))
