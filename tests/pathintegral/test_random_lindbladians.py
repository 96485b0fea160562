import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from tests.oracles import (
    RULES,
    applied_to_delta,
    assert_close,
    lindblad,
    phase_point,
    word_matrix,
    word_operator,
)


def combination(weights, words):
    pairs = list(zip(weights, words, strict=True))
    return sum(w * word_operator(word) for w, word in pairs), sum(
        w * word_matrix(word) for w, word in pairs
    )


def random_lindbladian(seed, sites, nonlocal_jump=False):
    draw = np.random.default_rng(seed)
    words = [*draw.integers(4, size=(2, sites)), draw.integers(1, 4, size=sites)]
    H, jumps = combination(draw.normal(size=3), words), []
    for site in draw.integers(sites, size=2):
        letters = np.outer(range(4), np.arange(sites) == site)
        jumps.append(combination(draw.normal(size=4) + 1j * draw.normal(size=4), letters))
    if nonlocal_jump:
        jumps.append(combination([1, 0.5j], draw.integers(4, size=(2, sites))))
    model = kt.Model(H=H[0], jumps=[operator for operator, _ in jumps])
    return model, H[1], [matrix for _, matrix in jumps], draw.uniform(0.3, 2.8, 2 * sites)


@pytest.mark.slow
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("sites", [1, 2, 3])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_ell_acts_on_delta_as_the_lindbladian_does(sites, rules, seed):
    model, H, jumps, angles = random_lindbladian(seed, sites, nonlocal_jump=sites == 2)
    derivation = kt.derive(model, rules=rules)
    found = applied_to_delta(derivation.step_weight, angles, sites)
    np.testing.assert_allclose(found, lindblad(H, jumps, phase_point(angles)), atol=1e-9)
    assert kt.compare(derivation.sde, kt.correspondence_sde(model, rules=rules)).agree


@pytest.mark.parametrize("rules", ["auto", "collective"])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_both_routes_agree_under_the_collective_rules(rules, seed):
    model = random_lindbladian(seed, 2, nonlocal_jump=True)[0]
    assert kt.compare(
        kt.derive(model, rules=rules).sde, kt.correspondence_sde(model, rules=rules)
    ).agree


def by_hand(H, L, *, sign=1, rate=1, rules="phi"):
    sides = [side(L.dag(), L, rules=rules) for side in (kt.left, kt.right)]
    dissipator = kt.sandwich(L, L.dag(), rules=rules) - sum(sides) / 2
    return -sign * sp.I * (kt.left(H, rules=rules) - kt.right(H, rules=rules)) + rate * dissipator


@pytest.mark.parametrize("rules", [*RULES, "collective"])
def test_ell_by_hand_is_the_models(rules):
    H, L = (
        sx(0) * sz(1) + sz(0) / 3,
        sminus(0) + (sminus(1) if rules == "collective" else sz(0) / 2),
    )
    ell, derivation = by_hand(H, L, rules=rules), kt.derive(kt.Model(H=H, jumps=[L]), rules=rules)
    assert ell == derivation.step_weight
    assert sp.expand(ell.action().hamiltonian - derivation.action.hamiltonian) == 0
    assert kt.compare(ell.action().rotate().truncate().decouple().sde(), derivation.sde).agree


def test_ell_by_hand_goes_under_a_sum():
    i = kt.indices("i", sp.Symbol("N"))
    model = kt.Model(H=kt.Sum(sx(i), i), jumps=[sminus(i)])
    assert kt.Sum(by_hand(sx(i), sminus(i)), i) == kt.step_weight(model)


def test_a_flipped_sign_is_found():
    flipped = by_hand(sx(), sminus(), sign=-1).action().decouple().sde()
    report = kt.compare(flipped, kt.correspondence_sde(kt.Model(H=sx(), jumps=[sminus()])))
    assert not report.agree and not report.equivalent
    assert report.drift_difference[0] == 4 * sp.sin(flipped.fields[1])
    assert report.diffusion_difference.is_zero_matrix
    assert "δA[θ] = 4 sin(φ)" in str(report)


@pytest.mark.parametrize("rate", [1, 3])
def test_the_simulation_follows_a_rate_in_ell(rate):
    times, sde = np.linspace(0, 1, 5), by_hand(sz(), sminus(), rate=rate).action().decouple().sde()
    result = kt.simulate(sde, kt.states.up(), times, {"z": sz()})
    assert_close(result, "z", 2 * np.exp(-rate * times) - 1, slack=1e-9)


def test_an_ell_that_loses_probability_is_refused():
    with pytest.raises(ValueError, match="does not vanish at zero quantum field"):
        kt.sandwich(sminus(), sminus().dag()).action().decouple()


def test_a_negative_rate_in_ell_is_refused():
    with pytest.raises(kt.NegativeDiffusionError, match="direction"):
        by_hand(sx(), sminus(), rate=-1).action().decouple()
    with pytest.raises(kt.NegativeDiffusionError, match="not positive"):
        ell = by_hand(sx(), sminus(), rate=sp.Symbol("g"))
        kt.simulate(ell, kt.states.up(), [0, 1], {"z": sz()}, params={"g": -1})


def test_a_complex_drift_is_refused():
    with pytest.raises(ValueError, match="drift of θ₀ is complex"):
        (kt.left(sx()) - kt.right(sx())).action().decouple()
