"""Spectra: their sign, their heights, their errors and their warnings."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Omega, Delta = sp.symbols("Omega Delta", real=True)
ATOM = kt.Model(H=Omega / 2 * sx() + Delta / 2 * sz(), jumps=[sminus()])
TAUS, OMEGAS = np.linspace(0, 16, 321), np.linspace(-8, 8, 161)
UP, DOWN = qutip.sigmap(), qutip.sigmam()
BOTH = pytest.mark.parametrize("solve", [kt.correlate, kt.exact_correlate])


def fluorescence(solve, drive=5, detuning=0, taus=TAUS, t=20, **options):
    wanted, params = {"g1": (splus(), sminus())}, {Omega: drive, Delta: detuning}
    return solve(ATOM, kt.states.down(), taus, wanted, t=t, params=params, **options)


@BOTH
@pytest.mark.parametrize("detuning", [0, 2])
def test_the_mollow_triplet_matches_qutip(solve, detuning):
    options = {"trajectories": 60_000} if solve is kt.correlate else {}
    spectrum = fluorescence(solve, 5, detuning, **options).spectrum("g1", OMEGAS)
    H = 2.5 * qutip.sigmax() + detuning / 2 * qutip.sigmaz()
    expected = qutip.spectrum(H, OMEGAS, [DOWN], UP, DOWN)
    assert spectrum.stderr.max() < 0.03
    assert (np.abs(spectrum.mean - expected) < 5 * spectrum.stderr + 0.002).all()
    for side in (OMEGAS < -3, abs(OMEGAS) < 3, OMEGAS > 3):
        found, true = (OMEGAS[side][s[side].argmax()] for s in (spectrum.mean, expected))
        assert abs(found - true) < 0.25
    elastic = abs(qutip.expect(DOWN, qutip.steadystate(H, [DOWN]))) ** 2
    assert abs(spectrum.elastic - elastic) < 5 * spectrum.elastic_stderr + 1e-6 < 0.4 * elastic


@BOTH
def test_the_line_of_a_detuned_undriven_atom_is_on_qutips_side(solve):
    wanted, params = {"absorption": (sminus(), splus())}, {Omega: 0, Delta: 3}
    result = solve(ATOM, kt.states.down(), TAUS, wanted, params=params)
    spectrum = result.spectrum("absorption", OMEGAS)
    expected = qutip.spectrum(1.5 * qutip.sigmaz(), OMEGAS, [DOWN], DOWN, UP)
    assert OMEGAS[expected.argmax()] == pytest.approx(-3)
    assert (np.abs(spectrum.mean - expected) < 5 * spectrum.stderr + 0.005).all()


@pytest.mark.slow
def test_the_error_band_is_the_scatter_between_seeds():
    truth = fluorescence(kt.exact_correlate).spectrum("g1", OMEGAS)
    runs = [fluorescence(kt.correlate, trajectories=500, seed=seed) for seed in range(40)]
    spectra = [run.spectrum("g1", OMEGAS) for run in runs]
    pulls = np.array([(each.mean - truth.mean) / each.stderr for each in spectra])
    assert 0.92 < (abs(pulls) < 2).mean() < 0.97
    assert 0.8 < pulls[:, truth.mean > 0.2].std() < 1.25
    merged = kt.merge(runs).spectrum("g1", OMEGAS)
    assert merged.stderr.mean() == pytest.approx(
        np.mean([s.stderr for s in spectra]) / 40**0.5, 0.1
    )


def test_the_spectrum_holds_the_inelastic_intensity_on_uneven_taus():
    result = fluorescence(kt.exact_correlate, 1, taus=np.linspace(0, 4.5, 100) ** 2)
    spectrum = result.spectrum("g1")
    total = np.trapezoid(spectrum.mean, spectrum.omegas) / (2 * np.pi)
    assert (total, spectrum.elastic) == pytest.approx((1 / 3 - 1 / 9, 1 / 9), abs=2e-3)


@BOTH
def test_a_transform_that_is_no_spectrum_warns(solve):
    with pytest.warns(UserWarning, match="has not decayed"):
        fluorescence(solve, taus=TAUS[:41]).spectrum("g1")
    with pytest.warns(UserWarning, match="Space the taus more finely"):
        fluorescence(solve, 60).spectrum("g1")
    # Here the means of σ⁺ and σ⁻ are zero throughout, and only the population changes.
    wanted, params = {"g1": (splus(), sminus())}, {Omega: 0, Delta: 1}
    with pytest.warns(UserWarning, match="t = 1 is not stationary"):
        solve(ATOM, kt.states.up(), TAUS, wanted, t=1, params=params).spectrum("g1")


@pytest.mark.parametrize(
    ("taus", "arguments", "message"),
    [
        (TAUS[1:], ("g1",), "taus: .* begin at 0"),
        (TAUS, ("g2",), "name: there is no correlation 'g2'"),
        (TAUS, ("g1", [0, 100]), "omegas: these taus resolve frequencies up to 62.8"),
        (TAUS, ("g1", [0, np.nan]), "omegas: expected a list of finite"),
    ],
)
def test_a_spectrum_that_cannot_be_had_names_the_argument(taus, arguments, message):
    with pytest.raises(ValueError, match=message):
        fluorescence(kt.exact_correlate, taus=taus).spectrum(*arguments)


@BOTH
def test_a_saved_correlation_gives_the_same_spectrum_and_plots(solve, tmp_path):
    result = fluorescence(solve)
    result.save(tmp_path / "run.npz")
    loaded = kt.load(tmp_path / "run.npz")
    assert type(loaded) is type(result) and repr(loaded) == repr(result) and loaded.t == 20
    before, after = result.spectrum("g1"), loaded.spectrum("g1")
    np.testing.assert_array_equal([after.mean, after.stderr], [before.mean, before.stderr])
    assert loaded.plot().get_xlabel() == r"$\tau$"
    np.testing.assert_array_equal(after.plot().lines[0].get_ydata(), before.mean)
    plt.close("all")
