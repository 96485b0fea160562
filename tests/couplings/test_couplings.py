import numpy as np
import pytest
import scipy.sparse

import keldyshtwa as kt
from keldyshtwa.couplings.coupling import as_coupling
from keldyshtwa.couplings.spectrum import rate_spectrum

couplings = kt.couplings


def test_lattices():
    assert couplings.chain(3).toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert couplings.chain(2, periodic=True).toarray().tolist() == [[0, 1], [1, 0]]
    assert couplings.chain(1).toarray().tolist() == [[0]]
    assert (couplings.lattice((3, 4, 5), periodic=True).sum(axis=1) == 6).all()
    assert couplings.lattice((3, 4)).sum() == 2 * 17
    assert couplings.lattice((3, 4), periodic=(False, True)).toarray()[0].nonzero()[0].tolist() == [
        1,
        3,
        4,
    ]


def test_graphs_and_power_laws():
    assert couplings.graph([(0, 1), (2, 0, 0.5)], sites=4).toarray()[0].tolist() == [0, 1, 0.5, 0]
    assert couplings.power_law([0, 1, 3], exponent=2)[0].tolist() == [0, 1, 1 / 9]
    assert couplings.power_law([0, 1, 3], exponent=2, box=4)[0].tolist() == [0, 1, 1]


def test_free_space_has_the_papers_formulas():
    rates, shifts = couplings.free_space([[0, 0, 0], [0.3, 0, 0.4]], gamma=2)
    x, along = np.pi, 0.64
    near, far = 1 - 3 * along, 1 - along
    assert rates[0, 1] == pytest.approx(
        3 * (far * np.sin(x) / x + near * (np.cos(x) / x**2 - np.sin(x) / x**3))
    )
    assert shifts[0, 1] == pytest.approx(
        -1.5 * (far * np.cos(x) / x - near * (np.sin(x) / x**2 + np.cos(x) / x**3))
    )
    assert rates.diagonal().tolist() == [2, 2] and shifts.diagonal().tolist() == [0, 0]
    assert couplings.free_space([0, 1e-3])[0][0, 1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("chirality", [0, 0.4, -1])
@pytest.mark.parametrize("count", [1, 5, 70, 2100])
def test_the_waveguide_in_any_order(count, chirality):
    draw = np.random.default_rng(count)
    places, x = draw.uniform(0, 9, count), draw.normal(size=(count, 2))
    rates, shifts = couplings.waveguide(places, gamma=0.3, chirality=chirality)
    apart = places[:, None] - places
    green = 0.15 * (1 + chirality * np.sign(apart)) * np.exp(2j * np.pi * np.abs(apart))
    np.testing.assert_allclose((rates / 2 + 1j * shifts) @ x, green @ x, atol=1e-10)
    np.testing.assert_allclose(shifts.T.conj() @ x, shifts @ x, atol=1e-10)


def test_structured_forms_act_as_their_matrices():
    vectors = np.random.default_rng(0).normal(size=(6, 2)) + [1j, 0]
    mixed = 2j * couplings.low_rank(vectors, weights=[1, 3]) - couplings.uniform(
        6, strength=2, diagonal=0
    )
    expected = 2j * (vectors * [1, 3]) @ vectors.conj().T - 2 * (1 - np.eye(6))
    np.testing.assert_allclose(mixed.toarray(), expected, atol=1e-13)
    np.testing.assert_allclose(mixed.diagonal(), expected.diagonal(), atol=1e-13)
    np.testing.assert_allclose(mixed.T.toarray(), expected.T, atol=1e-13)


def test_a_sparse_matrix_with_one_long_row():
    star = couplings.graph([(0, n, n) for n in range(1, 100)])
    x = np.arange(100.0)
    np.testing.assert_allclose(as_coupling(star, "star") @ x, star @ x)


RATES = {
    "dense": lambda: as_coupling(couplings.free_space(np.arange(5) * 0.7)[0], "rate"),
    "chiral": lambda: couplings.waveguide(np.arange(9) * 0.13, chirality=0.5)[0],
    "uniform and local": lambda: couplings.uniform(7, diagonal=3),
    "large and sparse": lambda: as_coupling(
        couplings.chain(1600) + 2.5 * scipy.sparse.eye_array(1600), "rate"
    ),
}


@pytest.mark.parametrize("name", RATES)
def test_a_rate_matrix_is_factored_in_its_own_storage(name):
    rates = RATES[name]()
    spectrum, dense = rate_spectrum(rates, name), rates.toarray()
    assert spectrum.least == pytest.approx(np.linalg.eigvalsh(dense)[0], abs=1e-8)
    for shift in (0, spectrum.least):
        factor = spectrum.factor(shift).toarray()
        np.testing.assert_allclose(
            factor @ factor.conj().T, dense - shift * np.eye(len(dense)), atol=1e-8
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: couplings.free_space([[0, 0, 1], [1, 0, 0], [0, 0, 1]]),
            "sites 0 and 2 are at one place",
        ),
        (lambda: couplings.free_space([0, 1], polarization=(0, 0, 0)), "polarization"),
        (lambda: couplings.waveguide([0, np.nan]), "NaN"),
        (lambda: couplings.waveguide([0, 1], gamma=-1), "non-negative"),
        (lambda: couplings.waveguide([0, 1], chirality=2), "chirality"),
        (lambda: couplings.graph([(0, 5)], sites=3), "too few"),
        (lambda: couplings.lattice((3, 0)), "positive integer"),
        (lambda: couplings.power_law(np.arange(10**5), exponent=3), "the limit is"),
    ],
)
def test_wrong_geometry_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
