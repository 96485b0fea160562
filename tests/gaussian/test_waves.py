"""Green's functions in frequency and momentum."""

import runpy

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    D,
    I,
    T,
    edwards_wilkinson,
    f,
    fq,
    h,
    hq,
    i,
    is_zero,
    model_a,
    model_b,
    nu,
    on_line,
    r,
    x,
)
from tests.oracles import ACTION_FILES

OMEGAS = np.array([-1.0, 0.3, 2.0])


def test_model_a_and_model_b_have_their_propagators_and_one_equilibrium():
    for sde, conserved in ((model_a(), 0), (model_b(), 1)):
        G = kt.fluctuations(sde, {f[i]: 0})
        omega, [k] = G.frequency, G.momentum
        q = 2 - 2 * sp.cos(k)
        assert is_zero(1 / G.retarded[0] - (-I * omega + q**conserved * (r + q)))
        found = G.covariance(params={k: 0.7, r: 0.5, T: 1.3})
        assert found[0, 0] == pytest.approx(1.3 / (2.5 - 2 * np.cos(0.7)))


def test_an_interface_has_its_propagators_and_a_drift_shifts_the_frequency():
    G = kt.fluctuations(edwards_wilkinson(), {h: 0})
    omega, [k] = G.frequency, G.momentum
    assert is_zero(G.retarded[0] - 1 / (-I * omega + nu * k**2))
    assert is_zero(G.keldysh[0] + 4 * I * D / (omega**2 + nu**2 * k**4))
    moving = kt.fluctuations(on_line(h.diff(x, 2) - 3 * h.diff(x)), {h: 0})
    found = moving.spectra(OMEGAS, params={moving.momentum[0]: 0.5, D: 1}).retarded[:, 0, 0]
    assert found == pytest.approx(1 / (-1j * (OMEGAS - 1.5) + 0.25))


@pytest.mark.slow
def test_the_driven_condensate_has_a_diffusive_goldstone_mode():
    names = runpy.run_path(str(ACTION_FILES[0].with_stem("driven_condensate")))
    K, g, gamma, kappa = (names[each] for each in ("K", "g", "gamma", "kappa"))
    G = kt.fluctuations(names["action"], {names["psi"]: sp.sqrt(gamma / kappa)})
    omega, [k], density = G.frequency, G.momentum, gamma / kappa
    poles = omega**2 + 2 * I * gamma * omega - K * k**2 * (K * k**2 + 2 * g * density)
    assert is_zero(G.inverse_propagator[2:, :2].det() + poles)
    for wave in (0.01, 0.001):
        slow, fast = G.eigenvalues(params=names["params"] | {k: wave})
        assert slow == pytest.approx(-5 * wave**2, rel=1e-3) and fast == pytest.approx(-2, rel=1e-3)


def test_waves_do_not_depend_on_how_the_ring_is_declared():
    size = sp.Symbol("L", positive=True, integer=True)
    n = kt.indices("n", size)
    lagrangian = fq[n] * (kt.dot(f[n]) + 2 * f[n] - f[(n - 1) % size])
    lagrangian += I * (fq[(n - 1) % size] - fq[n]) ** 2
    G = kt.fluctuations(kt.Action(lagrangian, fields=[f[n]], responses=[fq[n]]), {f[n]: 0})
    found = G.spectra(OMEGAS, params={G.momentum[0]: 0.4})
    retarded = 1 / (-1j * OMEGAS + 2 - np.exp(-0.4j))
    assert found.retarded[:, 0, 0] == pytest.approx(retarded)
    assert found.keldysh[:, 0, 0] == pytest.approx(-8j * (1 - np.cos(0.4)) * abs(retarded) ** 2)


def test_a_cutoff_becomes_a_parameter_and_a_kink_is_refused():
    heat = on_line(h.diff(x, 2), I * D * h**2 * hq**2, convention="stratonovich")
    G = kt.fluctuations(heat, {h: 0})
    assert G.eigenvalues(params={"delta_0": 0.5, D: 3, G.momentum[0]: 2}) == pytest.approx([-2.5])
    with pytest.raises(ValueError, match="no Taylor series"):
        kt.fluctuations(on_line(h.diff(x, 2) + sp.Abs(h.diff(x))), {h: 0})
