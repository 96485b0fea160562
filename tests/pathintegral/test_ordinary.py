import numpy as np
import pytest
import sympy as sp
from sympy import cos, cot, sin

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import ATOM, RULES, XYZ, Delta, Gamma, Omega, assert_close, same

theta, phi = kt.fields()
R = sp.sqrt(3)
DECAY = kt.Model(jumps=[sp.sqrt(Gamma) * sminus()])


def ordinary(model, **options):
    return kt.derive(model, product="ordinary", **options)


def test_the_decay_sde():
    sde = ordinary(DECAY).sde
    assert same(sde.drift, [Gamma * (R / 2 * sin(theta) + cot(theta) / 2), 0])
    assert sde.noise == sp.sqrt(Gamma) * sp.diag(1, cot(theta))
    assert not sde.exact


def test_the_ordering_term_is_a_line_of_its_own():
    derivation, literal = ordinary(DECAY), ordinary(DECAY, ordering="ito").sde
    assert same(derivation.sde.drift - literal.drift, [Gamma * cot(theta) / 2, 0])
    assert same(derivation.sde.stratonovich().drift, literal.drift)
    assert same(
        derivation.action.ordering, -derivation.action.responses[0] * Gamma * cot(theta) / 2
    )
    lines = str(derivation).splitlines()
    assert "  ℓ_ordering = − ⅈ Γ θ̃ cot(θ)/2" in lines
    assert lines.index("Action on the two branches") < lines.index("Classical and quantum fields")


def test_the_branch_action_expands_to_the_rotated_one():
    model = kt.Model(H=sx(0) * sz(1), jumps=[sminus(0) * sz(1) + splus(1)])
    derivation, size = ordinary(model), sp.Symbol("size")
    action, keldysh = derivation.action, derivation.keldysh
    shifts = {
        branch: field + sign * size * quantum / 2
        for branches, sign in zip(action.branches, (1, -1), strict=True)
        for branch, field, quantum in zip(branches, keldysh.fields, keldysh.responses, strict=True)
    }
    point = {x: 0.3 + 0.29 * k for k, x in enumerate((*keldysh.fields, *keldysh.responses))}
    whole = (action.hamiltonian + action.dissipative).xreplace(shifts).xreplace(point)
    taylor = (whole + whole.diff(size) + whole.diff(size, 2) / 2).subs(size, 0)
    assert complex(taylor) == pytest.approx(
        complex((keldysh.hamiltonian + keldysh.dissipative).subs(point))
    )


def test_the_branch_action_read_as_a_users_gives_the_literal_sde():
    derivation = ordinary(ATOM, ordering="ito")
    forward, backward = derivation.action.branches
    plain = sp.symbols("t_p f_p t_m f_m", real=True)
    lagrangian = derivation.action.lagrangian.xreplace(
        dict(zip(forward + backward, plain, strict=True))
    )
    sde = kt.Action(lagrangian, forward=plain[:2], backward=plain[2:]).rotate().decouple().sde()
    back = dict(zip(sde.fields, (theta, phi), strict=True))
    assert same(sde.drift.subs(back), derivation.sde.drift)
    assert same(sde.diffusion.subs(back), derivation.sde.diffusion)


def test_linear_jumps_give_the_collective_rules():
    N, G = sp.Symbol("N"), sp.IndexedBase("G")
    i, j = kt.indices("i j", N)
    model = kt.Model(H=kt.Sum(sx(i), i) ** 2, jumps=[kt.Channel(sminus(i), rate=G[i, j]), splus(i)])
    assert kt.compare(ordinary(model).sde, kt.correspondence_sde(model, rules="collective")).agree


def test_an_undriven_atom_relaxes_to_the_wrong_state():
    result = kt.simulate(
        ordinary(DECAY), kt.states.up(), [0, 12], XYZ, params={Gamma: 1}, trajectories=100_000
    )
    assert result.method == "split step"
    assert result.mean["z"][-1] == pytest.approx(1 - np.sqrt(3) / np.tanh(np.sqrt(3)), abs=0.012)


def test_the_literal_reading_runs_on_the_split_step_and_solves_its_own_sde():
    """Its θ obeys dθ = (√3/2) sin θ dt + dW, whose stationary density is exp(−√3 cos θ)."""
    from scipy.special import iv

    sde = ordinary(DECAY, ordering="ito").sde
    result = kt.simulate(sde, kt.states.down(), [0, 6], XYZ, params={Gamma: 1}, trajectories=20_000)
    assert result.method == "split step"
    assert result.mean["z"][-1] == pytest.approx(
        -np.sqrt(3) * iv(1, 3**0.5) / iv(0, 3**0.5), abs=0.02
    )


@pytest.mark.parametrize(("drive", "detuning", "miss"), [(10, 10, 0.10), (2, 1, 0.05)])
def test_the_ordinary_route_misses_where_the_star_route_does_not(drive, detuning, miss):
    request, params = (
        (kt.states.down(), np.linspace(0, 5, 201), {"z": sz()}),
        {Omega: drive, Delta: detuning, Gamma: 1},
    )
    exact = kt.exact(ATOM, *request, params=params).mean["z"]
    star, other = (
        kt.simulate(s, *request, params=params, trajectories=100_000)
        for s in (ATOM, ordinary(ATOM))
    )
    assert_close(star, "z", exact, slack=0, errors=4)
    assert np.abs(other.mean["z"] - exact).max() == pytest.approx(miss, abs=0.012)
    assert star.exact and not other.exact


def test_dephasing_is_the_same_on_both_routes():
    model = kt.Model(H=sx(), jumps=[sp.sqrt(Gamma) * sz()])
    assert kt.compare(ordinary(model).sde, kt.derive(model).sde).agree
    assert ordinary(model).exact


def test_gauges_are_equivalent_and_products_are_not():
    sdes = [kt.derive(ATOM, rules=rules).sde for rules in RULES]
    for k in range(3):
        report = kt.compare(sdes[k], sdes[k - 1])
        assert report.equivalent and not report.agree
    report = kt.compare(kt.derive(DECAY).sde, ordinary(DECAY).sde)
    assert not report.equivalent and not report.agree


def test_equal_drifts_with_noise_shared_between_spins_are_not_equivalent():
    apart, shared = (
        kt.derive(kt.Model(jumps=jumps)).sde for jumps in ([sz(0), sz(1)], [sz(0) + sz(1)])
    )
    report = kt.compare(apart, shared)
    assert report.drift_difference.is_zero_matrix and not report.equivalent


@pytest.mark.parametrize("rules", RULES)
def test_one_spin_has_no_error_on_the_star_route(rules):
    sde = kt.derive(
        kt.Model(H=sp.cos(kt.t) * sy(), jumps=[sminus() + sz() / 3, splus()]), rules=rules
    ).sde
    assert [sde.error_term(operator) for operator in XYZ.values()] == [0, 0, 0]


def test_the_error_term_is_the_measured_mismatch_with_the_bloch_equations():
    sde, times = ordinary(ATOM).sde, np.linspace(0, 2, 81)
    assert same(sde.error_term(sz()), Gamma * (1 - 3 * cos(theta) ** 2) / 2)
    observables = XYZ | {"error": sde.error_term(sz())}
    params = {Omega: 0.5, Delta: 1, Gamma: 1}
    mean = kt.simulate(
        sde, kt.states.down(), times, observables, params=params, trajectories=200_000
    ).mean
    bloch = np.trapezoid(0.5 * mean["y"] - 1 - mean["z"], times)
    mismatch = bloch - (mean["z"][-1] - mean["z"][0])
    assert abs(mismatch) > 0.05
    assert np.trapezoid(mean["error"], times) == pytest.approx(mismatch, abs=0.015)


def test_the_error_term_completes_the_rate_for_interacting_spins():
    H, observable = sz(0) * sz(1), sx(0) * sz(1)
    sde = kt.derive(kt.Model(H=H)).sde
    exact = kt.symbol(sp.I * (H * observable - observable * H))
    assert sde.error_term(observable) != 0
    assert same(sde.rate_of_change(observable) + sde.error_term(observable), exact)


def test_the_error_term_of_an_indexed_model_can_be_averaged():
    N = sp.Symbol("N")
    i = kt.indices("i", N)
    sde = kt.derive(kt.Model(jumps=[kt.Sum(sminus(i), i)])).sde
    error = sde.error_term(kt.Sum(sz(i), i))
    result = kt.simulate(
        sde, kt.states.up(), [0, 0.3], {"error": error, "square": sp.cos(theta) ** 2}, params={N: 4}
    )
    assert_close(result, "error", 4 * (1 - 3 * result.mean["square"]) / 2, slack=0.03)
    assert abs(result.mean["error"][-1]) > 0.05


def test_compare_products_goes_channel_by_channel():
    model = kt.Model(H=ATOM.H, jumps=[sp.sqrt(Gamma) * sminus(), sz()])
    products = kt.compare_products(model)
    assert [(each.name, each.comparison.agree) for each in products.channels] == [
        ("H", True),
        ("channel 1", False),
        ("channel 2", True),
    ]
    assert products.channels[1].comparison.drift_difference == products.comparison.drift_difference
    assert same(
        products.channels[1].action_difference,
        products.star.keldysh.lagrangian - products.ordinary.keldysh.lagrangian,
    )
    _, y, z = products.star.sde.cartesian().fields
    rates = products.equations["sz"]
    assert same(rates.exact, Omega * y - Gamma * (1 + z)) and same(rates.star, rates.exact)
    assert same(rates.ordinary - rates.exact, Gamma * (z**2 - 1) / 2)
    figure = products.plot(kt.states.down(), [0, 1, 2], params={Omega: 1, Delta: 1, Gamma: 1})
    assert figure.axes[0].get_legend_handles_labels()[1] == [
        "star product",
        "ordinary product",
        "exact",
    ]
