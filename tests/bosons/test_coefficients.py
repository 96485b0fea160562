"""Step weights and SDEs of modes against closed forms and against qpsgen."""

from math import factorial, prod

import numpy as np
import pytest
import qpsgen
import sympy as sp

import keldyshtwa as kt

omega, U, F, g = sp.symbols("omega U F g", real=True)
kappa, kappa_2, n = sp.symbols("kappa kappa_2 n", positive=True)
a, b = kt.boson("a"), kt.boson("b")
x, y = kt.fields(mode="a")
KERR = kt.Model(
    H=omega * a.dag() * a + U / 2 * a.dag() ** 2 * a**2 + F * (a + a.dag()),
    jumps=[sp.sqrt(kappa) * a, sp.sqrt(kappa_2) * a**2],
)


def is_zero(expr):
    return sp.Matrix([expr]).expand().is_zero_matrix


def test_the_kerr_oscillator_has_the_known_drift_and_diffusion():
    sde = kt.derive(KERR).sde
    form = sde.complex_form()
    [alpha] = form.fields
    square = alpha * sp.conjugate(alpha)
    drift = -sp.I * F - (sp.I * omega + kappa / 2 + (sp.I * U + kappa_2) * (square - 1)) * alpha
    assert is_zero(form.drift[0] - drift)
    assert is_zero(form.diffusion[0] - kappa / 2 - kappa_2 * (2 * square - 1))
    assert is_zero(sde.drift[0] + sp.I * sde.drift[1] - drift.subs(alpha, x + sp.I * y))
    assert is_zero(sde.diffusion - sp.eye(2) * (kappa / 4 + kappa_2 * (x**2 + y**2 - sp.S.Half)))


def test_the_kerr_oscillator_reports_its_third_order():
    derivation = kt.derive(KERR)
    [dropped] = derivation.sde.dropped
    p, q = derivation.step_weight.responses
    # ¼ (iU − κ₂) α ∂²_α ∂_ᾱ + c.c.
    by, by_bar = -sp.I * (p - sp.I * q) / 2, -sp.I * (p + sp.I * q) / 2
    expected = (sp.I * U - kappa_2) * (x + sp.I * y) * by + (-sp.I * U - kappa_2) * (
        x - sp.I * y
    ) * by_bar
    assert not derivation.exact and "orders above two" in str(derivation.sde)
    assert is_zero(dropped.expr - expected * by * by_bar / 4)


def test_the_complex_action_of_a_thermal_cavity_is_the_textbook_one():
    jumps = [sp.sqrt(kappa * (n + 1)) * a, sp.sqrt(kappa * n) * a.dag()]
    lagrangian = kt.derive(kt.Model(H=omega * a.dag() * a, jumps=jumps)).action.complex_form()
    lagrangian = lagrangian.sides["S"]
    alpha, quantum = sorted(lagrangian.free_symbols - {omega, kappa, n}, key=lambda s: len(s.name))
    bar = sp.conjugate
    expected = (
        bar(quantum) * (sp.I * kt.dot(alpha) - (omega - sp.I * kappa / 2) * alpha)
        + quantum * (-sp.I * kt.dot(bar(alpha)) - (omega + sp.I * kappa / 2) * bar(alpha))
        + sp.I * kappa * (n + sp.S.Half) * quantum * bar(quantum)
    )
    assert is_zero(lagrangian - expected)


def random_polynomial(draw, letters, degree):
    """The same sum of words, in no particular order of the letters, in both packages."""
    words = [draw.integers(0, len(letters[0]), draw.integers(k, degree + 1)) for k in (1, degree)]
    weights = [int(draw.integers(1, 4)) + sp.I * int(draw.integers(-2, 3)) for _ in words]
    terms = [
        [
            prod((own[k] for k in word[1:]), start=own[word[0]]) * weight
            for word, weight in zip(words, weights, strict=True)
        ]
        for own in letters
    ]
    return [first + second for first, second in terms]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_polynomial_models_have_the_kramers_moyal_series_of_qpsgen(seed):
    draw, names = np.random.default_rng(seed), ["a", "b"][: 1 + seed % 2]
    theirs = qpsgen.boson_modes(*names)
    letters = (
        [each for name in names for each in (kt.boson(name), kt.boson(name).dag())],
        [each for mode in theirs for each in (mode, mode.dag)],
    )
    H, jumps = (
        random_polynomial(draw, letters, 4),
        random_polynomial(draw, letters, 2),
    )
    model = kt.Model(H=H[0] + H[0].dag(), jumps=[sp.sqrt(kappa) * jumps[0]])
    master = qpsgen.MasterEquation(
        modes=list(theirs),
        hamiltonian=H[1] + H[1].dag,
        channels=[qpsgen.LindbladChannel(jumps[1], kappa)],
    )
    series = qpsgen.derive_kramers_moyal(master, representation="wigner")
    derivation = kt.derive(model)
    pairs = [kt.fields(mode=name) for name in names]
    ell = derivation.step_weight
    response = dict(zip(ell.fields, ell.responses, strict=True))
    values = [u + sign * sp.I * v for sign in (1, -1) for u, v in pairs]
    derivatives = [
        -sp.I * (response.get(u, 0) - sign * sp.I * response.get(v, 0)) / 2
        for sign in (1, -1)
        for u, v in pairs
    ]
    ring, *_ = sp.ring([*ell.fields, *ell.responses, kappa], sp.QQ_I)
    orders = {}
    for powers, value in series.coefficients.items():
        term = ring(value.xreplace(dict(zip(series.variables, values, strict=True))))
        for derivative, power in zip(derivatives, powers, strict=True):
            term *= ring(derivative) ** power / factorial(power) if power else 1
        orders[sum(powers)] = orders.get(sum(powers), ring.zero) + term
    assert ring(ell.expr) == sum(orders.values(), ring.zero)
    sde, column = derivation.sde, sp.Matrix(ell.responses)
    assert ring(-sp.I * column.dot(sde.drift)) == orders[1]
    assert ring(-column.dot(sde.diffusion * column) / 2) == orders.get(2, 0)
    higher = sum((part for order, part in orders.items() if order > 2), ring.zero)
    assert ring(sum(each.expr for each in sde.dropped)) == higher
    assert sde.exact == series.truncate(2).is_exact
    assert kt.compare(sde, kt.correspondence_sde(model)).agree


def test_both_products_agree_for_a_quadratic_model():
    mixing = g * a.dag() * b + sp.I * U * a**2 + F * b
    model = kt.Model(
        H=omega * a.dag() * a + mixing + mixing.dag(),
        jumps=[sp.sqrt(kappa) * (a + sp.I * b.dag() / 2 + 3), sp.sqrt(n) * b.dag()],
    )
    both = kt.compare_products(model)
    assert both.comparison.agree and both.star.exact and both.ordinary.exact
    assert is_zero(both.star.step_weight.expr - both.ordinary.step_weight.expr)


def test_the_products_differ_by_a_constant_diffusion_for_two_photon_loss():
    both = kt.compare_products(kt.Model(jumps=[sp.sqrt(kappa_2) * a**2]))
    assert not both.comparison.equivalent and is_zero(both.comparison.drift_difference)
    assert is_zero(both.comparison.diffusion_difference + kappa_2 / 2 * sp.eye(2))
    rates = both.rates(a.dag() * a)
    # The ordinary product makes photons out of the vacuum.
    assert is_zero(rates.star - rates.exact) and is_zero(rates.ordinary - rates.exact - kappa_2)
    assert "the routes differ" in str(both) and "noise kernel is negative" in str(both)


def test_a_diffusion_that_can_turn_negative_is_reported():
    assert "can be negative" in str(kt.derive(KERR).sde)
    loss = kt.step_weight(kt.Model(jumps=[a**2])).action()
    with pytest.raises(kt.NegativeDiffusionError, match="clip=True"):
        loss.decouple()
    assert any("clipped" in each.reason for each in loss.decouple(clip=True).sde().dropped)
    # κ/2 − κ₂ is the least value of the diffusion.
    assert not kt.derive(kt.Model(jumps=[3 * a, 2 * a**2])).notes


def test_weyl_symbols_are_symmetrically_ordered():
    square = x**2 + y**2
    assert is_zero(kt.symbol(a.dag() * a) - square + sp.S.Half)
    assert is_zero(kt.symbol(a * a.dag()) - square - sp.S.Half)
    assert is_zero(kt.symbol(a.dag() ** 2 * a**2) - square**2 + 2 * square - sp.S.Half)
    assert is_zero(kt.star(x, y) - kt.star(y, x) - sp.I / 2)


def test_indexed_modes_give_the_sde_of_the_sites_written_out():
    i = kt.indices("i", sp.Symbol("N"))
    c, sites = kt.boson("c", i), [kt.boson("c", k) for k in range(3)]
    hop = kt.Sum(c.dag() * kt.boson("c", (i + 1) % i.size), i)
    indexed = kt.Model(
        H=g * (hop + hop.dag()) + U * kt.Sum(c.dag() ** 2 * c**2, i),
        jumps=[sp.sqrt(kappa) * c, kt.Sum(c, i), c.dag() * c],
    )
    hop = sum(sites[k - 1].dag() * sites[k] for k in range(3))
    written = kt.Model(
        H=g * (hop + hop.dag()) + U * sum(s.dag() ** 2 * s**2 for s in sites),
        jumps=[*(sp.sqrt(kappa) * s for s in sites), sum(sites), *(s.dag() * s for s in sites)],
    )
    assert kt.step_weight(indexed).expand(N=3) == kt.step_weight(written)
    assert kt.compare(kt.derive(indexed).sde.expand(N=3), kt.correspondence_sde(written)).agree
