"""Coherent-state actions, typed by hand, against the Lindbladians that they stand for."""

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import I, N, c, dot, i, is_zero, j, sde_of
from tests.oracles import assert_close

w, U, F, kappa, kappa2, J = sp.symbols("omega U F kappa kappa_2 J", positive=True)
p, m, psi, q = sp.symbols("a_p a_m a a_q", complex=True)
P, M = sp.IndexedBase("a_p", complex=True), sp.IndexedBase("a_m", complex=True)
a = kt.boson("a")


def lindblad(H, jumps, p, m):
    """H and the jumps are functions of (a, a†), in normal order."""
    total = I * c(p) * dot(p) - I * c(m) * dot(m) - H(p, c(p)) + H(m, c(m))
    for rate, L in jumps:
        plus, minus = L(p, c(p)), L(m, c(m))
        total -= I * rate * (plus * c(minus) - (c(plus) * plus + c(minus) * minus) / 2)
    return total


def kerr(a, ad):
    return w * ad * a + U / 2 * ad**2 * a**2 + F * (a + ad)


LOSSES = [(kappa, lambda a, ad: a), (kappa2, lambda a, ad: a**2)]


def model(H, jumps):
    return kt.Model(H=H(a, a.dag()), jumps=[sp.sqrt(rate) * L(a, a.dag()) for rate, L in jumps])


def typed(H, jumps, **options):
    return kt.Action(lindblad(H, jumps, p, m), forward=[p], backward=[m], **options)


def test_the_kerr_action_with_two_photon_loss_agrees_with_its_model():
    sde = sde_of(typed(kerr, LOSSES, symbols="normal"))
    assert kt.compare(sde, kt.derive(model(kerr, LOSSES)).sde).agree
    excess = psi * c(psi) - 1
    drift = -I * F - (I * w + kappa / 2) * psi - (I * U + kappa2) * excess * psi
    assert sde.fields == (psi,) and is_zero(sde.drift[0] - drift)
    assert is_zero(sde.diffusion[0] - kappa / 2 - kappa2 * (2 * excess + 1))
    assert not sde.exact


def test_read_as_weyl_symbols_it_is_another_model():
    report = kt.compare(sde_of(typed(kerr, LOSSES)), kt.derive(model(kerr, LOSSES)).sde)
    assert not report.agree and is_zero(report.drift_difference[0] + (I * U + kappa2) * psi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "jump",
    [lambda a, ad: ad, lambda a, ad: ad * a, lambda a, ad: a + 2 * I * ad, lambda a, ad: a**3],
    ids=["pump", "dephasing", "squeezed", "three photons"],
)
def test_other_channels_agree_with_their_models(jump):
    sde = typed(kerr, [(kappa, jump)], symbols="normal").decouple(clip=True).sde()
    assert kt.compare(sde, kt.derive(model(kerr, [(kappa, jump)])).sde).agree


@pytest.mark.slow
def test_a_lattice_of_kerr_modes_agrees_with_its_model():
    def hopping(z):
        return -J * (c(z[i]) * z[(i + 1) % N] + c(z[(i + 1) % N]) * z[i])

    lagrangian = lindblad(kerr, LOSSES, P[i], M[i]) - hopping(P) + hopping(M)
    action = kt.Action(lagrangian, forward=[P[i]], backward=[M[i]], symbols="normal")
    b = kt.boson("a", i)
    bond = kt.Sum(b.dag() * kt.boson("a", (i + 1) % N), i)
    H = kt.Sum(kerr(b, b.dag()), i) - J * (bond + bond.dag())
    jumps = [sp.sqrt(kappa) * b, sp.sqrt(kappa2) * b**2]
    assert kt.compare(sde_of(action), kt.derive(kt.Model(H=H, jumps=jumps)).sde).agree
    assert not kt.compare(sde_of(action), kt.derive(kt.Model(H=-H, jumps=jumps)).sde).agree


def test_classical_and_quantum_fields_stay_complex_in_every_stage():
    linear = c(q) * (I * dot(psi) - (w - I * kappa / 2) * psi)
    action = kt.Action(linear + c(linear) + I * kappa / 2 * c(q) * q, fields=[psi], responses=[q])
    derivation = kt.derive(action)
    assert action.fields == derivation.decoupled.fields == derivation.sde.fields == (psi,)
    cavity = kt.Model(H=w * a.dag() * a, jumps=[sp.sqrt(kappa) * a])
    assert kt.compare(derivation.sde, kt.derive(cavity).sde).agree and derivation.exact


@pytest.mark.slow
def test_a_complex_field_takes_the_states_and_operators_of_its_mode():
    params = {w: 0.3, U: 0.05, F: 1.0, kappa: 1.0, kappa2: 0.01}
    run = kt.states.coherent(2.0), [0, 1, 2], {"n": a.dag() * a, "a": a}
    exact = kt.exact(model(kerr, LOSSES), *run, params=params, cutoff=30)
    result = kt.simulate(typed(kerr, LOSSES, symbols="normal"), *run, params=params)
    for name in "na":
        assert_close(result, name, exact.mean[name], slack=0.01)


@pytest.mark.slow
def test_a_nonlinear_action_in_the_fields_of_a_mode_stays_a_mode():
    derived = kt.derive(kt.Model(H=a.dag() ** 2 * a**2 / 10, jumps=[a])).keldysh.truncate()
    action = kt.Action(derived.lagrangian, fields=derived.fields, responses=derived.responses)
    assert derived.fields == kt.fields(mode="a")
    result = kt.simulate(action, kt.states.coherent(2.0), [0, 1], {"n": a.dag() * a})
    assert_close(result, "n", 4 * np.exp([0, -1]))


@pytest.mark.slow
def test_a_hermitian_matrix_moves_a_complex_lattice_and_another_is_refused():
    z, zq = sp.IndexedBase("z", complex=True), sp.IndexedBase("z_q", complex=True)
    K = sp.IndexedBase("K")

    def branch(z):
        return I * c(z[i]) * dot(z[i]) - c(z[i]) * K[i, j] * z[j]

    names = {"fields": [z[i]], "responses": [zq[i]]}
    sde = sde_of(kt.Action(branch(P) - branch(M), forward=[P[i]], backward=[M[i]], **names))
    matrix = np.array([[1, 2j, 0], [-2j, 0, 1 + 1j], [0, 1 - 1j, -1]])
    values, vectors = np.linalg.eigh(matrix)
    run = sde, {z[i]: [1, 0, 0]}, [0, 2], {"z": z[i]}
    found = kt.simulate(*run, params={N: 3, K: matrix}, trajectories=2).mean["z"][-1]
    assert found == pytest.approx(vectors @ (np.exp(-2j * values) * vectors[0].conj()), abs=0.005)
    with pytest.raises(ValueError, match="must be Hermitian"):
        kt.simulate(*run, params={N: 3, K: np.triu(matrix)})


def test_a_symbol_that_is_written_with_its_conjugate_is_complex():
    z, zq = sp.symbols("z z_q")
    linear = c(zq) * (dot(z) + U * z**2 * c(z))
    sde = sde_of(kt.Action(linear + c(linear) + I * zq * c(zq), fields=[z], responses=[zq]))
    assert sde.drift[0] == -U * z**2 * c(z) and sde.diffusion[0] == 1
    assert kt.SDE(fields=[z], drift=[-c(z)]).drift[0] == -c(z)


def test_a_rotation_with_root_two_is_refused_and_its_way_out_works():
    rotated = lindblad(kerr, LOSSES, (psi + q) / sp.sqrt(2), (psi - q) / sp.sqrt(2))
    names = {"fields": [psi], "responses": [q], "symbols": "normal"}
    with pytest.raises(ValueError, match="first put √2 ψ"):
        kt.Action(rotated, **names)
    scaled = rotated.subs({psi: sp.sqrt(2) * psi, q: q / sp.sqrt(2)})
    expected = kt.derive(model(kerr, LOSSES)).sde
    assert kt.compare(sde_of(kt.Action(scaled, **names)), expected).agree


@pytest.mark.slow
def test_the_loss_of_pairs_of_neighbours_agrees_with_its_model():
    size = sp.Symbol("N", positive=True, integer=True)
    n = kt.indices("n", size)
    plus, minus = (z[n] * z[(n - 1) % size] for z in (P, M))
    lagrangian = lindblad(lambda *_: 0, [], P[n], M[n])
    lagrangian -= I * kappa * (plus * c(minus) - (c(plus) * plus + c(minus) * minus) / 2)
    action = kt.Action(lagrangian, forward=[P[n]], backward=[M[n]], symbols="normal")
    jumps = [sp.sqrt(kappa) * kt.boson("a", k) * kt.boson("a", (k + 1) % 3) for k in range(3)]
    assert kt.compare(kt.derive(action).sde.expand(N=3), kt.derive(kt.Model(jumps=jumps)).sde).agree
