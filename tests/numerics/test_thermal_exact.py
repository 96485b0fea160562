"""`exact_thermal`, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import splus, sx, sy, sz

N = sp.Symbol("N", integer=True, positive=True)
i, j = kt.indices("i j", N)
J = sp.IndexedBase("J", real=True)
ISING = kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2


def test_enumeration_of_a_ring_matches_the_transfer_matrix():
    n, betas = 21, np.array([0, 0.3, 1, 40])
    observables = {"H": ISING, "zz": sz(0) * sz(i), "xx": kt.Sum(sx(i), i) ** 2}
    params = {N: n, J: -kt.couplings.chain(n, periodic=True)}
    result = kt.exact_thermal(kt.Model(H=ISING), betas, observables, params=params)
    t, distance = np.tanh(betas)[:, None], np.arange(n)
    correlation = (t**distance + t ** (n - distance)) / (1 + t**n)
    assert result.method == "enumeration" and result.exact
    assert result.mean["zz"] == pytest.approx(correlation)
    assert result.mean["H"] == pytest.approx(-n * correlation[:, 1])
    assert result.mean["xx"] == pytest.approx(n)
    assert result.log_z == pytest.approx(n * np.log(2 * np.cosh(betas)) + np.log1p(t[:, 0] ** n))
    assert result.best_energy == -n and abs(result.best_configuration.sum()) == n


def test_diagonalisation_matches_qutip():
    H = sx(0) * sy(1) + 0.7 * sz(1) * sz(2) - 0.4 * sy(2) + 0.3 * sx(0) + 0.5 * sx(1) * sx(2) + 2
    H += 0.6 * sy(0) * sy(2) * sz(1)
    observables = {"H": H, "plus": splus(2), "rho": kt.observables.density_matrix(0, 2)}
    result = kt.exact_thermal(kt.Model(H=H), [0.2, 1.5], observables)
    matrix, _ = kt.Model(H=H).to_qutip()
    plus = qutip.tensor(qutip.qeye(2), qutip.qeye(2), qutip.sigmap())
    assert result.method == "diagonalisation" and result.best_configuration is None
    for k, beta in enumerate(result.betas):
        rho = (-beta * matrix).expm()
        assert result.log_z[k] == pytest.approx(np.log(rho.tr()))
        rho /= rho.tr()
        assert result.mean["H"][k] == pytest.approx(qutip.expect(matrix, rho))
        assert result.mean["plus"][k] == pytest.approx(qutip.expect(plus, rho))
        assert result.mean["rho"][k] == pytest.approx(rho.ptrace([0, 2]).full())


def test_the_best_configuration_follows_the_fields_and_other_sites_stay_out_of_log_z():
    model = kt.Model(H=sz(0) - 2 * sz(1) + 3 * sz(3) + 1)
    result = kt.exact_thermal(model, 1e6, {"z": sz(5)})
    assert list(result.best_configuration) == [-1, 1, 1, -1] and result.best_energy == -5
    assert result.log_z == pytest.approx(5e6, abs=1e-6) and result.mean["z"] == 0


@pytest.mark.parametrize(("count", "operator"), [(25, sz), (13, sx), (10**6, sz)])
def test_too_many_spins_are_refused(count, operator):
    with pytest.raises(ValueError, match="model: .*limit"):
        kt.exact_thermal(kt.Model(H=kt.Sum(operator(i), i)), [1], {"z": sz()}, params={N: count})
