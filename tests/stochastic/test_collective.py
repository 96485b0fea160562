import numpy as np
import pytest
import sympy as sp
from sympy import I, cot, exp, sin

import keldyshtwa as kt
from keldyshtwa import sminus, splus
from tests.oracles import PAULI, applied_to_delta, phase_point, same

N, J, G = sp.Symbol("N"), sp.IndexedBase("J"), sp.IndexedBase("G")
i, j = kt.indices("i j", N)
MODEL = kt.Model(
    H=kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True),
    jumps=[kt.Channel(sminus(i), rate=G[i, j])],
)


def hermitian(name):
    real, imaginary = (
        sp.Matrix(3, 3, lambda m, n, p=p: sp.Symbol(f"{name}{p}{m}{n}", real=True)) for p in "ri"
    )
    return (
        real.upper_triangular()
        + real.upper_triangular(1).T
        + I * (imaginary.upper_triangular(1) - imaginary.upper_triangular(1).T)
    )


@pytest.mark.parametrize(
    "route",
    [
        lambda m: kt.derive(m, rules="collective").sde,
        lambda m: kt.correspondence_sde(m, rules="collective"),
    ],
)
def test_the_collective_sde_for_complex_couplings(route):
    shifts, rates = hermitian("J"), hermitian("G")
    entries = {
        base[m, n]: matrix[m, n]
        for base, matrix in ((J, shifts), (G, rates))
        for m in range(3)
        for n in range(3)
    }
    K = rates / 2 + I * (shifts - sp.diag(*shifts.diagonal()))
    sde = route(MODEL).expand(N=3)
    theta, phi = sde.fields[::2], sde.fields[1::2]
    drift, vectors = [], []
    for n in range(3):
        F = sp.sqrt(3) * sum(K[n, m] * sin(theta[m]) * exp(I * (phi[n] - phi[m])) for m in range(3))
        drift += [
            (F + F.conjugate()) / 2 + rates[n, n] / 2 * cot(theta[n]),
            -cot(theta[n]) * (F - F.conjugate()) / (2 * I),
        ]
        vectors += [(n, exp(I * phi[n])), (n, I * cot(theta[n]) * exp(I * phi[n]))]
    assert same(sde.drift.xreplace(entries), drift)
    # dx_a = Re(u_a dZ_n) with E[dZ_n conj(dZ_m)] = 2 Γ_nm dt gives D_ab = Re(u_a Γ_nm conj(u_b)).
    products = sp.Matrix(
        [[a * rates[n, m] * b.conjugate() for m, b in vectors] for n, a in vectors]
    )
    assert same(sde.diffusion.xreplace(entries), (products + products.conjugate()) / 2)


def test_the_indexed_sde_is_that_of_any_site():
    sde = kt.derive(MODEL, rules="collective").sde
    [n] = sde.fields[0].indices
    draw, written = np.random.default_rng(0), sde.expand(N=3)
    values = {
        base[a, b]: draw.normal() + 1j * draw.normal()
        for base in (J, G)
        for a in range(3)
        for b in range(3)
    }
    values |= {field: draw.uniform(0.3, 2.5) for field in written.fields}
    by_index = {
        sde.fields[k].base[a]: values[written.fields[2 * a + k]] for a in range(3) for k in range(2)
    }
    for k in range(2):
        entry = sde.drift[k].xreplace({n: sp.S.One}).subs(N, 3).doit().xreplace(values | by_index)
        assert complex(entry) == pytest.approx(complex(written.drift[2 + k].xreplace(values)))


def test_auto_splits_off_the_local_part_and_says_so():
    rates = [[3, 1j], [-1j, 3]]
    model = kt.Model(jumps=[kt.Channel([sminus(0), sminus(1)], rate=rates)])
    derivation = kt.derive(model)
    assert "is split" in str(derivation)
    assert kt.compare(derivation.sde, kt.correspondence_sde(model)).agree
    parts = kt.Model(
        jumps=[sp.sqrt(2) * sminus(0), sp.sqrt(2) * sminus(1), sminus(0) + I * sminus(1)]
    )
    assert derivation.step_weight == kt.step_weight(parts)


def test_the_direct_rules_give_the_exact_ell_of_a_rate_matrix():
    rates, angles = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 2]]), [0.7, 0.2, 2.0, 1.3]
    model = kt.Model(jumps=[kt.Channel([sminus(0), sminus(1)], rate=rates)])
    lowering = (PAULI[1] - 1j * PAULI[2]) / 2
    L, delta = [np.kron(lowering, np.eye(2)), np.kron(np.eye(2), lowering)], phase_point(angles)
    expected = sum(
        rates[m, n] * (L[n] @ delta @ L[m].T - (L[m].T @ L[n] @ delta + delta @ L[m].T @ L[n]) / 2)
        for m in range(2)
        for n in range(2)
    )
    ell = kt.step_weight(model, rules="phi")
    assert ell.exact and not kt.step_weight(model).exact
    np.testing.assert_allclose(applied_to_delta(ell, angles, 2), expected, atol=1e-12)
