"""Mixed models. Twenty atoms against the exact solution are in derivations/tavis_cummings.py."""

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

N, g, kappa, w = sp.symbols("N g kappa w", positive=True)
i = kt.indices("i", N)
a, S, Z = kt.boson("a"), kt.Sum(sminus(i), i), kt.Sum(sz(i), i)
MEASURED = {"z": Z / N, "n": a.dag() * a}
DICKE = kt.Model(H=a.dag() * a + Z / 2 + g * (a + a.dag()) * kt.Sum(sx(i), i), jumps=[a])
LASER = kt.Model(
    H=g * (a.dag() * S + a * S.dag()),
    jumps=[sp.sqrt(kappa) * a, sp.sqrt(w) * splus(i), sminus(i) / 2],
)


@pytest.mark.parametrize("model", [DICKE, LASER], ids=["dicke", "laser"])
def test_mixed_models_agree_with_the_correspondence_rules(model):
    sde = kt.derive(model).sde
    assert kt.compare(sde.expand(N=2), kt.correspondence_sde(model.expand(N=2))).agree
    assert any("second order of the Hamiltonian" in each.reason for each in sde.dropped)


@pytest.mark.slow
def test_an_atom_in_a_bright_field_follows_the_jaynes_cummings_collapse():
    def parts(a, lower, z):
        coupling = 0.1 * a.dag() * lower
        moments = {"z": z, "lower": lower, "a": a}
        return 0.2 * z + coupling + coupling.dag(), [0.2 * a], moments

    times, (H, jumps, moments) = np.linspace(0, 6, 7), parts(a, sminus(), sz())
    state = kt.states.up() * kt.states.coherent(6j, a)
    result = kt.simulate(kt.Model(H=H, jumps=jumps), state, times, moments, trajectories=40_000)
    shifted = (qutip.destroy(16) + 6j) & qutip.qeye(2)  # A displaced Fock basis.
    H, jumps, moments = parts(
        shifted, *(qutip.qeye(16) & s for s in (qutip.sigmam(), qutip.sigmaz()))
    )
    start = qutip.basis(16) & qutip.basis(2)
    expected = qutip.mesolve(H, start, times, jumps, e_ops=moments).e_data
    assert result.method == "split step" and not result.exact
    for name, curve in expected.items():
        assert (abs(result.mean[name] - curve) < 5 * result.stderr[name] + 0.01).all(), name


@pytest.mark.slow
def test_the_open_dicke_model_follows_its_collective_spin():
    atoms, times, coupling = 10, np.linspace(0, 5, 11), 0.7 / np.sqrt(10)
    state = kt.states.down() * kt.states.vacuum()
    result = kt.simulate(DICKE, state, times, MEASURED, params={N: atoms, g: coupling})
    A = qutip.destroy(16) & qutip.qeye(atoms + 1)
    Jx, Jz = (qutip.qeye(16) & qutip.jmat(atoms / 2, axis) for axis in "xz")
    z, n = qutip.mesolve(
        A.dag() * A + Jz + 2 * coupling * (A + A.dag()) * Jx,
        qutip.basis(16) & qutip.basis(atoms + 1, atoms),
        times,
        [A],
        e_ops=[2 * Jz / atoms, A.dag() * A],
    ).expect
    assert result.method == "split step"
    np.testing.assert_allclose(result.mean["z"], z, atol=0.03)
    np.testing.assert_allclose(result.mean["n"], n, atol=0.07 * max(n))


@pytest.mark.slow
def test_a_superradiant_laser_of_many_atoms_reaches_its_mean_field_state():
    atoms, loss, pump, decay = 400, 8.0, 1.5, 0.25
    params = {N: atoms, g: np.sqrt(12 / atoms), kappa: loss, w: pump}
    state, times = kt.states.down() * kt.states.vacuum(), np.linspace(0, 16, 5)
    result = kt.simulate(LASER, state, times, MEASURED, params=params, trajectories=64)
    # Gain equals loss, and each net excitation leaves as a photon.
    z = loss * (pump + decay) / (4 * 12)
    photons = atoms * (pump - decay - (pump + decay) * z) / (2 * loss)
    assert result.method == "split step"
    for name, expected in (("z", z), ("n", photons)):
        assert abs(result.mean[name][-1] - expected) < 4 * result.stderr[name][-1] + 0.02 * expected
