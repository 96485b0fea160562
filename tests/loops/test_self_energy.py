import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.sparse.linalg import splu

import keldyshtwa as kt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
x, y, q, p = sp.symbols("x y q p", real=True)
r, u, T = sp.symbols("r u T", positive=True)
N = sp.Symbol("N", positive=True, integer=True)
i, a, f = kt.indices("i", N), kt.boson("a"), sp.IndexedBase("f", real=True)
GRID = np.array([-2.3, -0.4, 0.7, 5])


def test_the_sunset_of_the_cubic_oscillator():
    sde = kt.SDE(fields=[x], drift=[-r * x - u * x**3], diffusion=[[2 * T]])
    gaussian = kt.fluctuations(sde, {x: 0})
    sigma, w = gaussian.loops(2).self_energy, gaussian.frequency
    expected = -3 * u * T / r + 9 * u**2 * T**2 / r**3 + 18 * (u * T / r) ** 2 / (3 * r - sp.I * w)
    assert sp.cancel(sigma.retarded[0] - expected) == 0
    assert sp.cancel(sigma.keldysh[0] + 2 * T / w * (sigma.retarded - sigma.advanced)[0]) == 0
    assert "Σ^R" in repr(sigma)


def in_equilibrium(mass):
    """Two particles in a lopsided well. The friction of one depends on where it is."""
    potential = x**2 / 2 + y**2 + x * y / 3 + x**2 * y / 2 + x**4 / 4 + y**3 / 5
    parts = (
        z_q * (mass * kt.dot(z, 2) + eta * kt.dot(z) + potential.diff(z)) + sp.I * eta * T * z_q**2
        for z, z_q, eta in ((x, q, 0.7), (y, p, 1.3 + x * mass / 2))
    )
    action = kt.Action(sum(parts), fields=[x, y], responses=[q, p])
    return kt.fluctuations(action, {x: 0, y: 0}, params={T: 0.02})


@pytest.mark.slow
@pytest.mark.parametrize("mass", [0, 2])
def test_each_order_obeys_the_fluctuation_dissipation_relation_and_causality(mass):
    sigma = in_equilibrium(mass).loops(2).self_energy
    angles = (np.arange(80) + 0.5) * np.pi / 80 - np.pi / 2
    for order in (1, 2):
        _, retarded, advanced, keldysh = sigma(GRID, order=order)
        expected = -0.04 / GRID[:, None, None] * (retarded - advanced)
        np.testing.assert_allclose(keldysh, expected, atol=1e-9 * abs(keldysh).max())
        # With no pole above the axis, ∫dω Σ/(ω + i)³ can be closed there, and is zero.
        _, retarded, advanced, _ = sigma(omega := np.tan(angles), order=order)
        weights = (1 + omega**2) / (omega + 1j) ** 3
        causal, anticausal = (abs(np.tensordot(weights, z, 1)).max() for z in (retarded, advanced))
        assert causal < 1e-3 * anticausal


@pytest.mark.slow
def test_dysons_equation_gains_a_power_of_the_photon_number_in_the_greens_functions():
    def errors(n):
        H = 0.3 * a.dag() * a + a.dag() ** 2 * a**2 / (4 * n) + 0.7 * n**0.5 * (a + a.dag())
        model, b = kt.Model(H=H, jumps=[a]), qutip.destroy(cutoff := int(n + 5 * n**0.5 + 12))
        H, jumps = model.to_qutip(cutoff=cutoff)
        b -= (mean := qutip.expect(b, state := qutip.steadystate(H, jumps)))
        # These are ∫dt e^{iωt}⟨a(t) a†⟩ and ∫dt e^{iωt}⟨a† a(t)⟩, at ω = 0.7.
        solve = splu(-(qutip.liouvillian(H, jumps) + 0.7j).to("csr").data.as_scipy().tocsc()).solve
        greater, lesser = (
            2 * (b.full().ravel() @ solve(each.full().ravel("F"))).real
            for each in (b.dag() * state, state * b.dag())
        )
        gaussian = kt.fluctuations(model, guess={a: mean}).complex_form()
        inverse = np.array(gaussian.inverse_propagator.subs(gaussian.frequency, 0.7), complex)
        found, sigma = [], gaussian.loops(2).self_energy
        for order in (1, 2, None):
            G = np.linalg.inv(inverse)
            found.append([1j * G[0, 0] - greater - lesser, -2 * G[0, 2].imag - greater + lesser])
            _, retarded, advanced, keldysh = sigma(0.7, order=order)
            inverse = inverse - np.block([[0 * keldysh, advanced], [retarded, keldysh]])
        return np.linalg.norm(found, axis=1)

    np.testing.assert_allclose(np.log2(errors(16) / errors(32)), [1, 2, 3], atol=0.25)


def test_the_formula_of_a_model_in_numbers_is_what_a_call_gives():
    model = kt.Model(H=0.3 * a.dag() * a + a.dag() ** 2 * a**2 / 40 + 2 * (a + a.dag()), jumps=[a])
    gaussian = kt.fluctuations(model, guess={a: -2j}).complex_form()
    sigma = gaussian.loops(1).self_energy
    for formula, numbers in zip(
        (sigma.retarded, sigma.advanced, sigma.keldysh), sigma(0.7)[1:], strict=True
    ):
        np.testing.assert_allclose(
            np.array(formula.subs(gaussian.frequency, 0.7), complex), numbers
        )


def test_the_mass_of_a_ring_shifts_by_its_variance():
    laplacian = f[(i + 1) % N] + f[(i - 1) % N] - 2 * f[i]
    sde = kt.SDE(fields=[f[i]], drift=[laplacian - r * f[i] - u * f[i] ** 3], diffusion=[[2 * T]])
    loops = kt.fluctuations(sde, {f[i]: 0}).loops(1)
    assert loops.self_energy.retarded[0].has(sp.Integral) and len(loops.diagrams) == 1
    for mass in (1, 1e-6):
        found = loops.self_energy(0, params={r: mass, u: 2, T: 3, "k": 0}).retarded.item()
        assert found == pytest.approx(-18 / np.sqrt(mass * (mass + 4)), rel=1e-6)
    with pytest.raises(ValueError, match="do not decay"):
        kt.fluctuations(
            kt.SDE(fields=[f[i]], drift=[laplacian + f[i] - f[i] ** 3], diffusion=[[1]]), {f[i]: 0}
        ).loops(1).self_energy(0, params={"k": 0})
    with pytest.raises(ValueError, match="only the self-energy"):
        loops.covariance()
    with pytest.raises(ValueError, match="order: fields on a lattice"):
        kt.fluctuations(sde, {f[i]: 0}).loops(2)


def _rings():
    after, before, psi = (i + 1) % N, (i - 1) % N, sp.IndexedBase("psi", complex=True)
    drift = f[after] - 4 * f[i] + f[before] / 3 + f[i] * (f[after] - f[before] / 2) - f[i] ** 3
    pumped = sp.I * psi[after] / 2 - (2 + sp.I * sp.conjugate(psi[i]) * psi[i]) * psi[i]
    psi_q = sp.IndexedBase("psi_q", complex=True)
    half = sp.conjugate(psi_q[i]) * (kt.dot(psi[i]) - pumped - 1)
    whole = half + sp.conjugate(half) + sp.I * sp.conjugate(psi_q[i]) * psi_q[i] / 9
    return {
        "real": (kt.SDE(fields=[f[i]], drift=[drift], noise=[[(1 + f[after]) / 3]]), {"f": 0}),
        "complex": (
            kt.derive(kt.Action(kt.Sum(whole, i), fields=[psi[i]], responses=[psi_q[i]])).sde,
            {"psi": 0.5},
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_the_momentum_integral_is_the_limit_of_a_ring_that_is_written_out(kind):
    (sde, guess), sites = _rings()[kind], 7
    waves, k = kt.fluctuations(sde, guess=guess), 2 * np.pi / sites
    found = waves.loops(1).self_energy(GRID, params={"k": k})
    [(stem, value)] = guess.items()
    ring = kt.fluctuations(sde.expand(N=sites), guess={f"{stem}_{n}": value for n in range(sites)})
    wave = np.kron(np.exp(1j * k * np.arange(sites))[:, None], np.eye(len(waves.fields)))
    for mine, whole in zip(found[1:], ring.loops(1).self_energy(GRID)[1:], strict=True):
        expected = wave.conj().T @ whole @ wave / sites
        np.testing.assert_allclose(mine, expected, atol=1e-3 * abs(expected).max())
    # The formula, with its integral taken on 32 points.
    [integral] = (formula := waves.loops(1).self_energy.retarded[0, 0]).atoms(sp.Integral)
    arguments = waves.frequency, *waves.momentum, *integral.variables
    values = sp.lambdify(arguments, integral.function, cse=True)(
        GRID[2], k, np.arange(32) * np.pi / 16 + 0j
    )
    assert complex(formula.xreplace({integral: 2 * np.pi * values.mean()})) == pytest.approx(
        found.retarded[2, 0, 0], rel=1e-5
    )


@pytest.mark.slow
def test_kpz_in_one_dimension_has_its_closed_form_and_a_grid_comes_close():
    """With the stationary measure of its linear part, Σ^R = −k² ∫dp/2π 1/(−iω + p² + (k − p)²)."""
    h = sp.Function("h", real=True)(x)
    sde = kt.SDE(fields=[h], drift=[h.diff(x, 2) + h.diff(x) ** 2 / 2], diffusion=[[2]])
    sigma, k = kt.fluctuations(sde, {h: 0}).loops(1).self_energy, 0.8
    expected = -(k**2) / (4 * np.sqrt(k**2 - 2j * GRID))
    found = sigma(GRID, params={"k": k, "cutoff": 1e5})
    np.testing.assert_allclose(found.retarded.ravel(), expected, rtol=1e-4)
    np.testing.assert_allclose(found.keldysh.ravel(), 4j * expected.real / k**2, rtol=1e-4)
    on_grid = kt.fluctuations(sde.discretize({x: (0, 1, 500)}), {"h": 0}).loops(1).self_energy
    np.testing.assert_allclose(on_grid(GRID, params={"k": k}).keldysh, found.keldysh, rtol=0.01)
    with pytest.raises(ValueError, match="needs a positive 'cutoff'"):
        sigma(0, params={"k": k})
    with pytest.raises(ValueError, match="does not converge"):
        sigma(0, params={"k": 0, "cutoff": 1})


@pytest.mark.slow
def test_a_conserved_field_in_two_dimensions_obeys_the_fluctuation_dissipation_relation():
    c, c_q = (sp.Function(name, real=True)(x, y) for name in ("c", "c_q"))
    mu = c + c**2 + c**3 - c.diff(x, 2) - c.diff(y, 2)
    noise = sp.I * (c_q.diff(x) ** 2 + c_q.diff(y) ** 2) / 10
    action = kt.Action(
        c_q * (kt.dot(c) - mu.diff(x, 2) - mu.diff(y, 2)) + noise, fields=[c], responses=[c_q]
    )
    sigma = kt.fluctuations(action, {c: 0}).loops(1).self_energy
    _, retarded, advanced, keldysh = sigma(GRID, params={"k_x": 0.5, "k_y": 0.3, "cutoff": 30})
    expected = -0.2 * 0.34 / GRID[:, None, None] * (retarded - advanced)
    np.testing.assert_allclose(keldysh, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_conserved_field_on_a_ring_has_no_tadpole_and_keeps_its_uniform_part():
    q_f, after, before = sp.IndexedBase("f_q", real=True), (i + 1) % N, (i - 1) % N
    flow = sum(w * (f[k] + f[k] ** 2) for w, k in ((1, after), (1, before), (-2, i)))
    lagrangian = q_f[i] * (kt.dot(f[i]) - flow) + sp.I * (q_f[after] - q_f[i]) ** 2
    action = kt.Action(lagrangian, fields=[f[i]], responses=[q_f[i]])
    sigma = kt.fluctuations(action, {f[i]: 0}).loops(1).self_energy
    _, retarded, advanced, keldysh = sigma(GRID, params={"k": 0.5})
    expected = -2 * (2 - 2 * np.cos(0.5)) / GRID[:, None, None] * (retarded - advanced)
    np.testing.assert_allclose(keldysh, expected, rtol=1e-6)
    assert abs(sigma(0.3, params={"k": 0}).retarded) < 1e-12 and not sigma.retarded.has(sp.zoo)


@pytest.mark.slow
def test_entries_that_cancel_and_gapless_fields_that_do_not_matter():
    h, c = (sp.Function(name, real=True)(x) for name in "hc")

    def retarded(*drift, cutoff):
        sde = kt.SDE(fields=[h, c], drift=drift, diffusion=2 * sp.eye(2))
        sigma = kt.fluctuations(sde, {h: 0, c: 0}).loops(1).self_energy
        return sigma(0, params={"k": 0.5, "cutoff": cutoff}).retarded

    turning = (z.diff(x, 2) - z + 0.7 * w - (h**2 + c**2) * z for z, w in ((h, c), (c, -h)))
    expected = -4 / np.pi * np.arctan(50) * np.eye(2)
    np.testing.assert_allclose(retarded(*turning, cutoff=50), expected, atol=1e-6)
    massive = c.diff(x, 2) - c + c**2
    found = retarded(h.diff(x, 2) + h.diff(x) ** 2 / 2, massive, cutoff=1e5)
    assert found[0, 0] == pytest.approx(-0.5 / 4, rel=1e-4)
    with pytest.raises(ValueError, match="undamped"):
        retarded(h.diff(x, 2) + c**2, massive + h * c, cutoff=5)
