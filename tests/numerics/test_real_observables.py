"""An observable is real where the values of its coefficients prove it Hermitian, and only there."""

import numpy as np
import pytest
import scipy.sparse
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sz

N, G, c, d = sp.Symbol("N"), *map(sp.IndexedBase, "Gcd")
i, j = kt.indices("i j", N)
HOPPING = kt.Sum(G[i, j] * splus(i) * sminus(j), i, j)
PHASES = np.exp(1j * np.arange(3))


def mean(observable, params, times=(0,)):
    request = kt.Model(H=0 * sz()), kt.states.bloch([0.6, 0, 0.8]), times, {"A": observable}
    return kt.simulate(*request, params=params, trajectories=16).mean["A"]


@pytest.mark.parametrize(
    ("observable", "params"),
    [
        (HOPPING, {N: 3, G: np.outer(PHASES, PHASES.conj())}),
        (HOPPING, {N: 2000, G: kt.couplings.waveguide(np.arange(2000) * 0.37, gamma=1)[0]}),
        (
            HOPPING,
            {N: 2000, G: scipy.sparse.diags_array([1j, -1j], offsets=[1, -1], shape=(2000,) * 2)},
        ),
        (kt.Sum(c[i] * splus(i) + d[i] * sminus(i), i), {N: 3, c: PHASES, d: PHASES.conj()}),
    ],
)
def test_arrays_can_make_an_operator_hermitian(observable, params):
    assert np.isrealobj(mean(observable, params))


def test_a_small_imaginary_part_is_kept():
    found = mean(kt.Sum(c[i] * sz(i), i), {N: 3, c: np.full(3, 1 + 1e-13j)})
    assert found.imag / found.real == pytest.approx(1e-13, rel=1e-6, abs=0)


def test_an_imaginary_part_at_one_moment_is_kept():
    gate = sp.Heaviside(kt.t - 9.999)
    found = mean(kt.Sum(c[i] * (1 + sp.I * gate) * sz(i), i), {N: 3, c: np.ones(3)}, [0, 10])
    assert found[0].imag == 0 and found[1].imag == pytest.approx(found[1].real)


def test_one_lopsided_entry_of_a_large_coupling_is_kept():
    matrix = scipy.sparse.eye_array(2000, format="lil")
    matrix[3, 7] = 1e-12
    assert mean(HOPPING, {N: 2000, G: matrix.tocsr()}).imag != 0
