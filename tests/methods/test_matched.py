"""The gauge that keeps second moments."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import PAULI, Gamma, Omega, assert_close

N = sp.Symbol("N")
i, j = kt.indices("i j", N)
PUMPED = kt.Model(
    H=sp.cos(3 * kt.t) * sx() + 0.7 * sz(), jumps=[sminus() + 0.3 * sz(), 0.5 * splus()]
)


def matched(model):
    return kt.derive(model, rules="matched")


def test_the_noise_is_that_of_the_einstein_relation():
    """By explicit matrices, in the reference state."""
    jump, m = np.array([[0.2, 0.5j], [1, -0.3]]), np.array([0.3, -0.5, 0.6])
    weights = [np.trace(each @ jump) / 2 for each in PAULI]
    typed = sum(complex(w) * x for w, x in zip(weights, (1, sx(), sy(), sz()), strict=True))
    sde = matched(kt.Model(jumps=[typed])).sde
    rho, turned = np.tensordot([1, *m], PAULI, 1) / 2, PAULI[1:] @ jump - jump @ PAULI[1:]
    expected = np.einsum("aji,bjk,ki->ab", turned.conj(), turned, rho).real
    found = np.array(sde.diffusion.subs(zip(sde.fields[3:], m, strict=True)), float)
    np.testing.assert_allclose(found, np.pad(expected, (0, 3)), atol=1e-12)


@pytest.mark.parametrize("dt", [None, 2.0])
def test_an_uncoupled_spin_has_exact_means_and_second_moments_at_any_step(dt):
    state, times = kt.states.bloch([0.3, 0.4, -0.5]), [0, 0.5, 4]
    wanted = {"s": kt.observables.bloch_vector()}
    result = kt.simulate(
        matched(PUMPED), state, times, wanted, keep=True, dt=dt, trajectories=10**5
    )
    assert_close(result, "s", kt.exact(PUMPED, state, times, wanted).mean["s"], slack=1e-4)
    samples = np.moveaxis(result.samples["s"], result.samples["s"].shape.index(3, 1), 1)
    moments = np.einsum("tan,tbn->tab", samples, samples) / 10**5
    assert np.abs(moments - np.eye(3)).max() < 0.02


def test_the_default_rules_warn_and_name_it_and_it_does_not_warn():
    H = kt.Sum(sx(i) * sx(j) + sy(i) * sy(j), i, j, distinct=True) / 80
    model = kt.Model(H=H, jumps=[0.3**0.5 * sminus(i)])
    request = kt.states.bloch([1, 0, 0]), [0, 0.8], {"xi": kt.observables.squeezing(i)}
    with pytest.warns(UserWarning, match="rules='matched'"):
        plain = kt.simulate(model, *request, params={N: 40})
    result = kt.simulate(matched(model), *request, params={N: 40}, trajectories=40_000)
    assert plain.mean["xi"][-1] < 0.35 and not result.cautions
    assert result.mean["xi"][-1] == pytest.approx(0.494, rel=0.04)  # By QuTiP's PIQS.


def test_a_collective_channel_still_warns_of_variances():
    model = kt.Model(jumps=[kt.Sum(sminus(i), i)])
    request = kt.states.up(), [0, 0.1], {"v": kt.observables.variance(kt.Sum(sz(i), i))}
    with pytest.warns(UserWarning, match="collective channel"):
        kt.simulate(matched(model), *request, params={N: 6}, trajectories=100)


def test_it_is_printed_with_its_reference_and_checked():
    a = kt.boson("a")
    H = kt.Sum(Omega * sx(i) + a.dag() * sminus(i) + a * splus(i), i)
    model = kt.Model(H=H, jumps=[a, sp.sqrt(Gamma) * sminus(i), kt.Sum(sminus(i), i)])
    derivation = matched(model)
    assert "E[dξ^z[n] dξ^z[n]] = 2 Γ (mᶻ[n] + 1) dt" in str(derivation) and "dm = " in str(
        derivation
    )
    assert kt.verify(derivation).holds
    assert kt.compare(derivation.sde, kt.correspondence_sde(model, rules="matched")).agree
    other = kt.compare(derivation.sde, kt.derive(model).sde)
    assert other.equivalent and not other.agree
    assert len(derivation.subs({N: 2, Gamma: 1}).sde.expand().fields) == 14


@pytest.mark.slow
def test_two_times_and_a_bell_pair():
    model = kt.Model(H=sx(0) + sz(1), jumps=[sminus(0), 0.5 * splus(1)])
    wanted = {"g": (splus(0), sminus(0)), "across": (sz(1), sx(0))}
    request = kt.states.bell("psi-"), [0, 0.5, 2], wanted
    result, exact = (
        kt.correlate(matched(model), *request, t=0.4),
        kt.exact_correlate(model, *request, t=0.4),
    )
    for name in wanted:
        assert_close(result, name, exact.mean[name])


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: kt.step_weight(PUMPED, rules="matched"), "kt.derive"),
        (lambda: kt.derive(PUMPED, rules="matched", product="ordinary"), "star product"),
        (lambda: matched(PUMPED).sde.to_diffrax(), "no such form"),
        (lambda: matched(PUMPED).sde.error_term(sz()), "default rules"),
        (
            lambda: kt.simulate(matched(PUMPED), kt.states.up(), [0], {"a": kt.fields()[0]}),
            "sphere",
        ),
    ],
)
def test_what_it_lacks_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_each_family_is_printed_under_its_name_and_large_spins_keep_their_equations():
    K, J = kt.spin("K"), kt.spin("J", S=sp.Symbol("S"))
    model = kt.Model(H=sz() * (K.z() + J.z()), jumps=[splus(), K.minus(), J.minus()])
    shown = str(matched(model).sde)
    assert all(each in shown for each in ("b^z[0] = ", "b^z_K[0] = ", "dθ_J = ", "dφ_J = "))


def test_fluctuations_are_those_of_the_model():
    model = kt.Model(H=sx(), jumps=[sminus()])
    assert kt.fluctuations(matched(model).sde).point == kt.fluctuations(model).point
