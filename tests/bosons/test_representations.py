"""P, Q and positive-P, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from tests.oracles import assert_close

a = kt.boson("a")
w, kappa, n = sp.symbols("omega kappa n", positive=True)
CAVITY = kt.Model(
    H=w * a.dag() * a, jumps=[sp.sqrt(kappa * (n + 1)) * a, sp.sqrt(kappa * n) * a.dag()]
)
MOMENTS = {"n": a.dag() * a, "pairs": a.dag() ** 2 * a**2}
TIMES = np.array([0, 0.5, 2.0])


def kerr(detuning, U, drive, loss):
    H = detuning * a.dag() * a + U / 2 * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    return kt.Model(H=H, jumps=[np.sqrt(loss) * a])


@pytest.mark.parametrize(("representation", "width"), [("P", n), ("Q", n + 1)])
def test_the_thermal_cavity_is_exact_and_passes_both_checks(representation, width):
    derivation = kt.derive(CAVITY, representation=representation)
    assert derivation.exact and kt.verify(derivation).holds
    assert (derivation.sde.diffusion - kappa * width / 2 * sp.eye(2)).expand().is_zero_matrix
    direct = kt.correspondence_sde(CAVITY, representation=representation)
    assert kt.compare(derivation.sde, direct).agree


@pytest.mark.slow
@pytest.mark.parametrize("representation", ["P", "Q", "positive-P"])
def test_observables_of_the_thermal_cavity_are_ordered_to_match(representation):
    derivation, params = kt.derive(CAVITY, representation=representation), {w: 2, kappa: 1, n: 0.7}
    run = kt.states.coherent(1.5), TIMES, MOMENTS | {"a": a}
    result = kt.simulate(derivation, *run, params=params, trajectories=100_000)
    mean, heat = 1.5 * np.exp(-(0.5 + 2j) * TIMES), 0.7 * -np.expm1(-TIMES)
    light = np.abs(mean) ** 2
    assert_close(result, "a", mean)
    assert_close(result, "n", light + heat)
    assert_close(result, "pairs", light**2 + 4 * light * heat + 2 * heat**2)


@pytest.mark.slow
def test_positive_p_matches_qutip_for_the_kerr_oscillator():
    b = qutip.destroy(20)
    H, pairs = 0.3 * b.dag() * b + b + b.dag(), b.dag() ** 2 * b**2
    exact = qutip.mesolve(
        H + pairs / 4, qutip.basis(20), [0, 6], [2**0.5 * b], e_ops=[b.dag() * b, pairs]
    )
    derivation = kt.derive(kerr(0.3, 0.5, 1, 2), representation="positive-P")
    assert derivation.exact and kt.verify(derivation).holds
    result = kt.simulate(derivation, kt.states.vacuum(), [0, 6], MOMENTS, trajectories=100_000)
    for name, expected in zip(MOMENTS, exact.expect, strict=True):
        assert_close(result, name, expected, slack=1e-9, errors=3)
    assert result.stderr["pairs"][-1] < 0.004  # Wigner is off by 0.02.


@pytest.mark.slow
def test_positive_p_reports_trajectories_that_run_away():
    derivation = kt.derive(kerr(0, 0.4, 1, 1), representation="positive-P")
    with pytest.raises(kt.DivergenceError, match="ran away"):
        kt.simulate(derivation, kt.states.vacuum(), [0, 6], MOMENTS)


@pytest.mark.slow
def test_a_squeezed_state_has_no_p_function_but_a_positive_p_function():
    run = kt.states.squeezed(0.5), TIMES, {"aa": a * a, "n": MOMENTS["n"]}
    model = kt.Model(jumps=[a])
    with pytest.raises(ValueError, match="squeezed, so its P function"):
        kt.simulate(kt.derive(model, representation="P"), *run)
    result = kt.simulate(kt.derive(model, representation="positive-P"), *run)
    assert_close(result, "n", np.sinh(0.5) ** 2 * np.exp(-TIMES))
    assert_close(result, "aa", -np.sinh(1) / 2 * np.exp(-TIMES))


def test_positive_p_gives_no_noise_to_terms_that_cancel():
    i, j = kt.indices("i j", sp.Symbol("N"))
    first, second = (kt.boson("a", k).dag() * kt.boson("a", k) for k in (i, j))
    H = kt.Sum(sp.IndexedBase("J", real=True)[i, j] * first * second, i, j)
    sde = kt.derive(kt.Model(H=H), representation="positive-P").sde
    assert not any(sde.noise[0, k] != 0 and sde.noise[1, k] != 0 for k in range(sde.noise.cols))
    assert sde.diffusion[0, 0] != 0


@pytest.mark.slow
def test_positive_p_reports_them_also_if_few_trajectories_are_asked_for():
    derivation = kt.derive(kt.Model(jumps=[a**2, 0.3 * a]), representation="positive-P")
    with pytest.raises(kt.DivergenceError, match="ran away"):
        kt.simulate(derivation, kt.states.coherent(1), [0, 3], MOMENTS, trajectories=50)


@pytest.mark.slow
def test_dephasing_keeps_the_photon_statistics_in_positive_p():
    derivation = kt.derive(kt.Model(jumps=[a.dag() * a]), representation="positive-P")
    result = kt.simulate(derivation, kt.states.coherent(1.5), [0, 1, 10], MOMENTS | {"a": a})
    assert_close(result, "a", 1.5 * np.exp(-np.array([0, 1, 10]) / 2))
    assert result.mean["pairs"] / result.mean["n"] ** 2 == pytest.approx(1, abs=0.003)
