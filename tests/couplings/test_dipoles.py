"""`free_space` with a dipole and a rate for each atom, against the field that they radiate."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

RNG = np.random.default_rng(4)
PLACES, RATES = 0.25 * RNG.normal(size=(3, 3)), np.array([0.5, 1.0, 1.7])
DIPOLES = RNG.normal(size=(3, 3)) + 1j * RNG.normal(size=(3, 3))
UNITS = DIPOLES / np.linalg.norm(DIPOLES, axis=1, keepdims=True)


def photons(places):
    """c[channel, n], where Σ_n c σ⁻_n emits into one direction and polarisation."""
    heights, weights = np.polynomial.legendre.leggauss(16)
    z, phi = (x.ravel() for x in np.meshgrid(heights, np.arange(32) * np.pi / 16))
    across = np.sqrt(1 - z**2)
    k = np.stack([across * np.cos(phi), across * np.sin(phi), z], axis=1)
    first = np.stack([-np.sin(phi), np.cos(phi), 0 * z], axis=1)
    share = np.sqrt(3 / (8 * np.pi) * np.tile(weights, 32) * np.pi / 16)[:, None]
    waves = share * np.sqrt(RATES) * np.exp(-2j * np.pi * k @ places.T)
    return np.concatenate([waves * (e @ UNITS.T) for e in (first, np.cross(k, first))])


@pytest.mark.parametrize("scale", [1, 1e-3, 1e-7])
def test_the_rates_are_the_integral_over_the_far_field(scale):
    Gamma, J = kt.couplings.free_space(scale * PLACES, gamma=RATES, polarization=DIPOLES)
    c = photons(scale * PLACES)
    np.testing.assert_allclose(Gamma, c.conj().T @ c, atol=1e-10)
    assert (Gamma == Gamma.conj().T).all() and (J.conj().T == J).all() and Gamma.imag.max() > 0.05


def test_the_atoms_move_as_classical_dipoles_in_each_others_field():
    """One excitation: dβ_m/dt = −γβ_m/2 + i d_m*·E(r_m), with Jackson's field (9.18)."""
    k, motion = 2 * np.pi, np.diag(-RATES / 2 + 0j)
    for m, n in zip(*np.nonzero(1 - np.eye(3)), strict=True):
        r = np.linalg.norm(PLACES[m] - PLACES[n])
        u, p = (PLACES[m] - PLACES[n]) / r, UNITS[n]
        near = (3 * u * (u @ p) - p) * (1 / r**3 - 1j * k / r**2)
        field = (k**2 * np.cross(np.cross(u, p), u) / r + near) * np.exp(1j * k * r)
        motion[m, n] = 0.75j * np.sqrt(RATES[m] * RATES[n]) / k**3 * UNITS[m].conj() @ field
    values, vectors = np.linalg.eig(motion)
    beta = vectors @ (np.exp(0.8 * values) * np.linalg.solve(vectors, [1, 0, 0]))

    Gamma, J = kt.couplings.free_space(PLACES, gamma=RATES, polarization=DIPOLES)
    (i, j), shift = kt.indices("i j", 3), sp.IndexedBase("J")
    H = kt.Sum(shift[i, j] * kt.splus(i) * kt.sminus(j), i, j)
    model = kt.Model(H=H, jumps=[kt.Channel(kt.sminus(i), rate=Gamma)])
    state, wanted = kt.states.up(0) * kt.states.down(), {"c": kt.splus(i) * kt.sminus(j)}
    found = kt.exact(model, state, [0, 0.8], wanted, params={shift: J}).mean["c"][-1]
    np.testing.assert_allclose(found, np.outer(beta.conj(), beta), atol=1e-9)


@pytest.mark.parametrize("dipole", [(0, 1, 2), (1, 1j, 0.3)])
def test_equal_atoms_may_be_listed_one_by_one(dipole):
    one = kt.couplings.free_space(PLACES, gamma=2, polarization=dipole)
    each = kt.couplings.free_space(PLACES, gamma=[2] * 3, polarization=[dipole] * 3)
    np.testing.assert_allclose(each, one, atol=1e-13)
    assert not np.iscomplexobj(one) and not np.iscomplexobj(each)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": [1, 1]}, "each of the 3 atoms"),
        ({"gamma": [1, 1j, 1]}, "real rate"),
        ({"gamma": [1, -1, 1]}, "atom 1"),
        ({"polarization": np.ones((2, 3))}, r"got the shape \(2, 3\)"),
        ({"polarization": np.diag([1, 1, 0])}, "atom 2 has the length 0"),
        ({"polarization": "z"}, "polarization: expected"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        kt.couplings.free_space(PLACES, **options)
