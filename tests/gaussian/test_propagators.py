"""Green's functions against closed forms, QuTiP's spectra and simulated responses."""

import numpy as np
import pytest
import qutip
import scipy.sparse
import scipy.sparse.linalg
import sympy as sp

import keldyshtwa as kt

omega, kappa, n, F, g, T, mass = sp.symbols("omega kappa n F g T m", positive=True)
x, xq, xp, xm = sp.symbols("x x_q x_p x_m", real=True)
a, b = kt.boson("a"), kt.boson("b")
CAVITY = kt.Model(
    H=omega * a.dag() * a + F * (a + a.dag()),
    jumps=[sp.sqrt(kappa * (n + 1)) * a, sp.sqrt(kappa * n) * a.dag()],
)
# Detuned, squeezed with a complex phase, and coupled: no entry vanishes by symmetry.
MIXING = (0.2 + 0.1j) * a.dag() ** 2 / 2 + (0.3 - 0.4j) * a.dag() * b
PAIR = kt.Model(
    H=0.9 * a.dag() * a - 0.5 * b.dag() * b + MIXING + MIXING.dag(),
    jumps=[1.2 * a, b, 0.15 * b.dag()],
)


def is_zero(expr):
    return sp.Matrix([expr]).applyfunc(sp.cancel).is_zero_matrix


def test_the_thermal_cavity_has_the_textbook_greens_functions():
    found = kt.fluctuations(CAVITY).complex_form()
    w = found.frequency
    retarded = 1 / (w - omega + sp.I * kappa / 2)
    assert found.exact and found.retarded[0, 1] == found.keldysh[0, 1] == 0
    assert is_zero(found.retarded[0, 0] - retarded)
    assert is_zero(found.advanced[0, 0] - retarded.conjugate())
    assert is_zero(
        found.keldysh[0, 0] + sp.I * kappa * (2 * n + 1) / ((w - omega) ** 2 + kappa**2 / 4)
    )
    block = [[0, 1 / retarded.conjugate()], [1 / retarded, sp.I * kappa * (2 * n + 1)]]
    assert is_zero(found.inverse_propagator[::2, ::2] - sp.Matrix(block))


def test_the_thermal_cavity_obeys_the_fluctuation_dissipation_relation():
    found = kt.fluctuations(CAVITY).complex_form()
    # ᾱ has the frequency −ω₀, and coth is odd.
    distribution = (2 * n + 1) * sp.diag(1, -1)
    assert is_zero(found.keldysh - distribution * (found.retarded - found.advanced))
    ratio = sp.cancel(found.keldysh[0, 0] / (found.retarded - found.advanced)[0, 0])
    bose = ratio.subs(n, 1 / (sp.exp(omega / T) - 1))
    assert sp.simplify(bose - sp.coth(omega / (2 * T)).rewrite(sp.exp)) == 0


def test_the_frequency_is_not_a_users_omega():
    found = kt.fluctuations(CAVITY)
    assert found.frequency not in sp.symbols("omega nu", real=True) + (omega,)
    assert found.frequency.name != "omega"
    assert found.retarded.subs(omega, 1).has(found.frequency)


@pytest.mark.parametrize("complex_form", [False, True])
def test_the_greens_functions_invert_the_inverse_propagator(complex_form):
    found = kt.fluctuations(PAIR)
    found = found.complex_form() if complex_form else found
    inverse, *blocks = (
        np.array(matrix.subs(found.frequency, 0.7), dtype=complex)
        for matrix in (found.inverse_propagator, found.retarded, found.advanced, found.keldysh)
    )
    whole = np.block([[blocks[2], blocks[0]], [blocks[1], np.zeros((4, 4))]])
    np.testing.assert_allclose(whole @ inverse, np.eye(8), atol=1e-10)
    np.testing.assert_allclose(found.spectra(0.7)[1:], blocks, atol=1e-10)


def regression(H, jumps, operators, frequencies):
    """G^R, G^K and the covariance by the quantum regression theorem."""
    rho = qutip.steadystate(H, jumps)
    shifted = [each - qutip.expect(each, rho) for each in operators]
    generator = qutip.liouvillian(H, jumps).to("csr").data.as_scipy()
    retarded, keldysh = np.zeros((2, len(frequencies), len(shifted), len(shifted)), complex)
    for k, w in enumerate(frequencies):
        matrix = -generator - 1j * w * scipy.sparse.identity(generator.shape[0])
        solve = scipy.sparse.linalg.splu(matrix.tocsc()).solve
        for column, B in enumerate(each.dag() for each in shifted):
            for sign, target in ((-1, retarded), (1, keldysh)):
                later = solve((B * rho + sign * rho * B).full().ravel("F"))
                target[k, :, column] = [-1j * A.full().ravel() @ later for A in shifted]
    covariance = [
        [qutip.expect(A * B.dag() + B.dag() * A, rho) / 2 for B in shifted] for A in shifted
    ]
    return retarded, keldysh - keldysh.conj().mT, np.array(covariance)


def test_coupled_squeezed_modes_have_the_spectra_of_the_master_equation():
    A, B = qutip.destroy(7) & qutip.qeye(5), qutip.qeye(7) & qutip.destroy(5)
    mixing = (0.2 + 0.1j) * A.dag() ** 2 / 2 + (0.3 - 0.4j) * A.dag() * B
    H = 0.9 * A.dag() * A - 0.5 * B.dag() * B + mixing + mixing.dag()
    frequencies, real = [-0.8, 0.3, 1.1], kt.fluctuations(PAIR)
    ladder = [A, A.dag(), B, B.dag()]
    quadratures = [q for c in (A, B) for q in ((c + c.dag()) / 2, (c - c.dag()) / 2j)]
    for found, operators in ((real.complex_form(), ladder), (real, quadratures)):
        expected = regression(H, [1.2 * A, B, 0.15 * B.dag()], operators, frequencies)
        spectra = found.spectra(frequencies)
        np.testing.assert_allclose(spectra.retarded, expected[0], atol=2e-3)
        np.testing.assert_allclose(spectra.keldysh, expected[1], atol=4e-3)
        np.testing.assert_allclose(found.covariance(), expected[2], atol=1e-3)


def test_the_emission_spectrum_is_that_of_qutip():
    frequencies, A = np.linspace(-3, 3, 12), qutip.destroy(20)
    model = kt.Model(H=a.dag() * a + 0.2 * (a**2 + a.dag() ** 2), jumps=[a, 0.4 * a.dag()])
    H = A.dag() * A + 0.2 * (A**2 + A.dag() ** 2)
    expected = qutip.spectrum(H, frequencies, [A, 0.4 * A.dag()], A.dag(), A)
    found = kt.fluctuations(model).complex_form().spectra(frequencies)
    lesser = (found.keldysh - found.retarded + found.advanced)[:, 0, 0] / 2
    np.testing.assert_allclose(1j * lesser, expected, atol=1e-4)


def test_a_bright_kerr_oscillator_is_nearly_gaussian():
    model = kt.Model(H=1e-4 * a.dag() ** 2 * a**2 + 30 * (a + a.dag()), jumps=[a])
    found = kt.fluctuations(model, guess={a: -30 - 30j}).complex_form()
    A = qutip.destroy(16) + complex(*found.point.values())  # A displaced Fock basis.
    H = 1e-4 * A.dag() ** 2 * A**2 + 30 * (A + A.dag())
    retarded, keldysh, covariance = regression(H, [A], [A, A.dag()], [-0.7, 0.7])
    assert not found.exact and "linearised" in found.dropped[-1].reason
    assert abs(covariance[0, 1]) > 0.1
    np.testing.assert_allclose(found.covariance(), covariance, atol=5e-4)
    np.testing.assert_allclose(found.spectra([-0.7, 0.7]).retarded, retarded, atol=2e-3)
    np.testing.assert_allclose(found.spectra([-0.7, 0.7]).keldysh, keldysh, atol=4e-3)


def test_every_stage_of_a_derivation_gives_the_same_fluctuations():
    derivation, expected = kt.derive(CAVITY), kt.fluctuations(CAVITY).inverse_propagator
    stages = [getattr(derivation, n) for n in ("step_weight", "action", "decoupled", "sde")]
    for stage in (derivation, *stages, kt.derive(CAVITY, product="ordinary").action):
        assert is_zero(kt.fluctuations(stage).inverse_propagator - expected)


def test_a_brownian_oscillator_on_two_branches_is_in_classical_equilibrium():
    def branch(y):
        return mass * (kt.dot(y) ** 2 - omega**2 * y**2) / 2

    bath = -mass * g * (xp - xm) * kt.dot(xp + xm) / 2 + sp.I * mass * g * T * (xp - xm) ** 2
    found = kt.fluctuations(kt.Action(branch(xp) - branch(xm) + bath, forward=[xp], backward=[xm]))
    w = found.frequency
    assert found.exact and found.fields == (x,) and len(found.velocities) == 1
    assert is_zero(found.retarded[0] - 1 / (mass * (w**2 + sp.I * g * w - omega**2)))
    assert is_zero(found.keldysh - 2 * T / w * (found.retarded - found.advanced))
    assert is_zero(found.covariance_formula - sp.diag(T / (mass * omega**2), T / mass))
    spectra = found.spectra([0.5], params={mass: 2, g: 0.3, omega: 1.5, T: 0.7})
    assert spectra.retarded.shape == (1, 1, 1)
    np.testing.assert_allclose(spectra.retarded, 1 / (2 * (0.25 + 0.15j - 2.25)))
    np.testing.assert_allclose(spectra.keldysh, 2.8 * (spectra.retarded - spectra.advanced))


def test_the_kinetic_matrix_scales_the_response_and_not_the_correlation():
    sde = kt.SDE(fields=[x], drift=[-g * x], noise=[[sp.sqrt(T)]])
    scaled = kt.Action(
        -3 * xq * (kt.dot(x) + g * x) + 9 * sp.I * T / 2 * xq**2, fields=[x], responses=[xq]
    )
    plain, other = kt.fluctuations(sde), kt.fluctuations(scaled)
    w = plain.frequency
    assert is_zero(plain.retarded[0] - 1 / (g - sp.I * w))
    assert is_zero(other.retarded + plain.retarded / 3)
    assert is_zero(other.keldysh - plain.keldysh)
    assert is_zero(plain.keldysh[0] + 2 * sp.I * T / (w**2 + g**2))


def test_the_static_response_of_a_spin_is_the_shift_of_its_stationary_point():
    theta, phi = kt.fields()

    def about(h):
        H = 1.2 * kt.sx() + 0.5 * kt.sz() + h * kt.sy()
        found = kt.fluctuations(kt.Model(H=H, jumps=[kt.sminus()]), guess={theta: 2, phi: 3})
        return found, np.array(list(found.point.values()), dtype=float)

    found, middle = about(0)
    expected = found.spectra(0.0).retarded[:, 1]
    assert abs(expected).max() > 0.1
    np.testing.assert_allclose((about(1e-6)[1] - middle) / 1e-6, expected, atol=1e-5)


def test_a_precessing_spin_responds_at_its_larmor_frequency():
    theta, phi = kt.fields()
    found = kt.fluctuations(kt.Model(H=omega / 2 * kt.sx()), {theta: sp.pi / 2, phi: 0})
    w = found.frequency
    # −iθ(t)⟨[σz(t), σz]⟩ = 2θ(t) sin(ω₀t) ⟨σx⟩.
    assert is_zero(found.retarded[2, 2] - 2 * omega / (omega**2 - w**2))
    assert not found.exact and not found.stable(params={omega: 1})
    assert any("conserves the length" in note for note in found.notes)


@pytest.mark.parametrize("dephasing", [0, 0.4])
def test_a_driven_atom_has_the_covariance_and_spectra_of_the_master_equation(dephasing):
    def model(x, y, z, minus):
        return x + 0.3 * y - 0.4 * z, [minus, dephasing * z, dephasing * (x + 2j * y + z / 2)]

    pauli = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    H, jumps = model(kt.sx(), kt.sy(), kt.sz(), kt.sminus())
    found, frequencies = kt.fluctuations(kt.Model(H=H, jumps=jumps)), [-2.1, 0.3, 1.9]
    retarded, keldysh, covariance = regression(*model(*pauli, qutip.sigmam()), pauli, frequencies)
    spectra = found.spectra(frequencies)
    np.testing.assert_allclose(found.covariance(), covariance, atol=1e-12)
    np.testing.assert_allclose(np.array(found.covariance_formula, float), covariance, atol=1e-12)
    np.testing.assert_allclose(spectra.retarded, retarded, atol=1e-12)
    np.testing.assert_allclose(spectra.keldysh, keldysh, atol=1e-12)
    formulas = found.retarded, found.advanced, found.keldysh
    for formula, array in zip(formulas, spectra[1:], strict=True):
        at = np.array(formula.subs(found.frequency, 0.3), complex)
        np.testing.assert_allclose(at, array[1], atol=1e-12)
    assert "those of the master equation" in str(found)


def test_resonance_fluorescence_is_the_mollow_triplet_of_qutip():
    frequencies, minus = np.linspace(-6, 6, 14), qutip.sigmam()
    expected = qutip.spectrum(
        2 * qutip.sigmax() + qutip.sigmaz(), frequencies, [minus], minus.dag(), minus
    )
    found = kt.fluctuations(kt.Model(H=2 * kt.sx() + kt.sz(), jumps=[kt.sminus()]))
    _, retarded, advanced, keldysh = found.spectra(frequencies)
    row = np.array([1, -1j, 0]) / 2
    emitted = 0.5j * row @ (keldysh - retarded + advanced) @ row.conj()
    np.testing.assert_allclose(emitted, expected, atol=1e-9)


def test_weakly_excited_atoms_in_a_cavity_have_the_spectra_of_the_master_equation():
    rates = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 0.8]])

    def hamiltonian(c, first, second):
        exchange = c.dag() * (0.7 * first + 0.4j * second) + (0.2 - 0.5j) * first.dag() * second
        return 0.5 * c.dag() * c + first.dag() * first + exchange + exchange.dag()

    atoms = [kt.sminus(0), kt.sminus(1)]
    model = kt.Model(H=hamiltonian(a, *atoms), jumps=[a, kt.Channel(atoms, rate=rates)])
    found = kt.fluctuations(model, guess={}).complex_form()
    one, minus = qutip.qeye(2), qutip.sigmam()
    A = qutip.destroy(2) & one & one
    lowering = [one & minus & one, one & one & minus]
    jumps = [
        row[0] * lowering[0] + row[1] * lowering[1] for row in np.linalg.cholesky(rates).conj().T
    ]
    operators = [
        q for s in lowering for q in (s + s.dag(), 1j * (s - s.dag()), 2 * s.dag() * s - 1)
    ]
    expected = regression(
        hamiltonian(A, *lowering), [A, *jumps], [*operators, A, A.dag()], [0.6, -1]
    )
    spectra = found.spectra([0.6, -1])
    np.testing.assert_allclose(spectra.retarded, expected[0], atol=1e-10)
    np.testing.assert_allclose(spectra.keldysh, expected[1], atol=1e-10)
    np.testing.assert_allclose(found.covariance(), expected[2], atol=1e-10)
    assert "mean field" in found.dropped[0].reason


def test_a_chain_of_modes_has_the_resolvent_of_its_hopping_matrix():
    N, J, G = sp.Symbol("N"), sp.IndexedBase("J", real=True), sp.IndexedBase("G")
    i, j = kt.indices("i j", N)
    c = kt.boson("c", i)
    model = kt.Model(
        H=kt.Sum(J[i, j] * c.dag() * kt.boson("c", j), i, j), jumps=[kt.Channel(c, rate=G[i, j])]
    )
    hopping = np.array([[0.2, 1, 0], [1, -0.3, 0.5], [0, 0.5, 0]])
    rates = np.array([[1, 0.3j, 0], [-0.3j, 0.8, 0.2], [0, 0.2, 0.5]])
    expected = np.linalg.inv(0.4 * np.eye(3) - hopping + 0.5j * rates)
    arrays = {J: hopping, G: rates}
    for early, late in (({N: 3} | arrays, {}), ({N: 3}, arrays)):
        found = kt.fluctuations(model, params=early).complex_form()
        retarded = found.spectra(0.4, params=late).retarded
        np.testing.assert_allclose(retarded[::2, ::2], expected, atol=1e-12)
        np.testing.assert_allclose(found.covariance(params=late), np.eye(6) / 2, atol=1e-12)


def test_the_display_says_what_was_dropped():
    exact = kt.fluctuations(CAVITY).complex_form()
    assert "Nothing is dropped" in str(exact) and "G^K" in str(exact)
    assert exact.latex(document=True).isascii() and "$$" in exact._repr_markdown_()
    assert "not written out" in str(kt.fluctuations(PAIR))
    cut = kt.fluctuations(kt.SDE(fields=[x], drift=[1 - x], noise=[[x]]))
    assert "the noise is held constant" in str(cut) and "linearised" not in str(cut)
