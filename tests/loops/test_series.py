"""The mean and the covariance, against solutions that know nothing of diagrams."""

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
x, y, q = sp.symbols("x y q", real=True)
r, u, T, g = sp.symbols("r u T g", positive=True)
a = kt.boson("a")
CUBIC = kt.SDE(fields=[x], drift=[-r * x - u * x**3], diffusion=[[2 * T]])


def test_the_cubic_oscillator_through_two_loops():
    loops = kt.fluctuations(CUBIC, {x: 0}).loops(2)
    assert loops.covariance()[0, 0] == T / r - 3 * u * T**2 / r**3 + 24 * u**2 * T**3 / r**5
    assert loops.covariance(order=1)[0, 0] == -3 * u * T**2 / r**3
    assert loops.covariance(params={r: 2, u: 0.1, T: 1}).item() == pytest.approx(0.47)
    assert kt.fluctuations(CUBIC, {x: 0}).loops(1).self_energy.retarded[0, 0] == -3 * u * T / r
    assert not loops.exact and "two loops" in loops.dropped[-1].reason


@pytest.mark.parametrize("length, time", [(1, 1), (1e-9, 1e7), (1e12, 1e-12)])
def test_a_lopsided_well_has_its_boltzmann_moments_in_any_units(length, time):
    heat, z = 1e-3, x / length
    sde = kt.SDE(
        fields=[x],
        drift=[(1 - sp.exp(z)) * length / time],
        diffusion=[[2 * heat * length**2 / time]],
    )
    loops, shape = kt.fluctuations(sde, {x: 0}).loops(2), 1 / heat
    # eᶻ has a gamma distribution.
    mean, variance = sp.digamma(shape) - sp.log(shape), sp.trigamma(shape)
    assert loops.mean().item() / length == pytest.approx(float(mean), abs=1e-13)
    assert loops.covariance().item() / length**2 == pytest.approx(float(variance), abs=1e-13)


def by_fokker_planck(drift, diffusion, strength, points=36, reach=5.5):
    """Mean and covariance over the noise strength, on a Fourier grid that shrinks with it."""
    line = np.linspace(-reach, reach, points, endpoint=False) * strength**0.5
    waves = 2j * np.pi * np.fft.fftfreq(points, line[1] - line[0])[:, None]
    first, second = (
        np.fft.ifft(waves**n * np.fft.fft(np.eye(points)), axis=0).real for n in (1, 2)
    )
    one, grid = np.eye(points), np.array(np.meshgrid(line, line, indexing="ij")).reshape(2, -1)
    A, D = ([sp.lambdify((x, y), f)(*grid) for f in each] for each in (drift, diffusion))
    matrix = -np.kron(first, one) * A[0] - np.kron(one, first) * A[1]
    matrix += strength * (np.kron(second, one) * D[0] + np.kron(one, second) * D[3]) / 2
    matrix += strength * np.kron(first, first) * D[1]
    density = np.linalg.solve(matrix + 1, np.ones(points**2))
    density /= density.sum()
    mean = grid @ density
    return np.append(mean, (grid * density) @ grid.T - np.outer(mean, mean)) / strength


@pytest.mark.slow
@pytest.mark.parametrize("back", [-0.8, 0], ids=["spiral", "no eigenbasis"])
def test_two_fields_with_multiplicative_noise_match_fokker_planck_order_by_order(back):
    drift = [-x + y / 2 + x * y / 2 - x**3 / 3, -y + back * x + sp.sin(x) ** 2 / 2 - y**3 / 5]
    noise = sp.Matrix([[1 + y / 3, x / 4], [x * y / 5, sp.exp(x / 3)]])
    sde = kt.SDE(fields=[x, y], drift=drift, noise=noise * sp.sqrt(g))
    strengths = np.linspace(0.001, 0.012, 6)
    solved = [by_fokker_planck(drift, noise * noise.T, each) for each in strengths]
    powers = np.polynomial.polynomial.polyfit(strengths, solved, 4)
    loops, unit = kt.fluctuations(sde, {x: 0, y: 0}).loops(2), {g: 1e-3}
    for n in (1, 2):
        found = loops.mean(params=unit, order=n) * 1e3**n
        np.testing.assert_allclose(found, powers[n - 1, :2], atol=2e-4)
    for n in (0, 1, 2):
        found = loops.covariance(params=unit, order=n) * 1e3 ** (n + 1)
        np.testing.assert_allclose(found.ravel(), powers[n, 2:], atol=2e-3 if n == 2 else 1e-5)
        assert abs(found).max() > 0.02


def kerr(n, pairs=0):
    H = 0.3 * a.dag() * a + a.dag() ** 2 * a**2 / (4 * n) + 0.7 * n**0.5 * (a + a.dag())
    return kt.Model(H=H, jumps=[a, kt.Channel(a**2, rate=pairs / n)])


def errors_of_kerr(n, pairs, stage=lambda model: model):
    """Of the covariance with 0, 1 and 2 loops, and likewise of the mean."""
    H, jumps = kerr(n, pairs).to_qutip(cutoff=(cutoff := int(n + 5 * n**0.5 + 12)))
    state, b = qutip.steadystate(H, jumps), qutip.destroy(cutoff)
    mean, number, pair = (qutip.expect(each, state) for each in (b, b.dag() * b, b * b))
    exact = np.array([number + 0.5 - abs(mean) ** 2, pair - mean**2])
    loops = kt.fluctuations(stage(kerr(n, pairs)), guess={a: mean}).complex_form().loops(2)
    covariances = np.cumsum([loops.covariance(order=k)[0] for k in range(3)], axis=0)
    means = np.cumsum([loops.mean(order=k)[0] for k in range(3)])
    return np.array([np.linalg.norm(covariances - exact, axis=1), abs(means - mean) * n**0.5])


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [0, 0.2])
def test_each_loop_of_the_kerr_oscillator_gains_a_power_of_its_photon_number(pairs):
    powers = np.log2(errors_of_kerr(30, pairs) / errors_of_kerr(60, pairs))
    np.testing.assert_allclose(powers, [[1, 2, 3], [0, 1, 2]], atol=0.15)


@pytest.mark.slow
def test_without_its_quantum_vertices_the_series_stops_gaining():
    errors = [errors_of_kerr(n, 0, lambda model: kt.derive(model).sde) for n in (30, 60)]
    np.testing.assert_allclose(np.log2(errors[0] / errors[1])[0, 1:], 1, atol=0.25)


@pytest.mark.slow
def test_complex_fields_on_two_branches_give_what_their_model_gives():
    def branch(z, bar=sp.conjugate):
        H = 0.3 * bar(z) * z + bar(z) ** 2 * z**2 / 40 + 0.7 * 10**0.5 * (z + bar(z))
        return sp.I * bar(z) * kt.dot(z) - H

    p, m = sp.symbols("a_p a_m", complex=True)
    loss = p * m.conjugate() - (p.conjugate() * p + m.conjugate() * m) / 2
    action = kt.Action(
        branch(p) - branch(m) - sp.I * loss, forward=[p], backward=[m], symbols="normal"
    )
    typed = kt.fluctuations(action, guess={"a": -2j}).loops(2)
    derived = kt.fluctuations(kerr(10), guess={a: -2j}).complex_form().loops(2)
    assert len(typed.diagrams) == len(derived.diagrams) and len(typed.dropped) == 1
    np.testing.assert_allclose(typed.mean(), derived.mean(), rtol=1e-9)
    np.testing.assert_allclose(typed.covariance(), derived.covariance(), rtol=1e-9)
    for mine, theirs in zip(typed.self_energy([0.4]), derived.self_energy([0.4]), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-10)


def test_a_term_of_third_order_is_the_skewness_of_the_noise():
    """Jumps of the size g, at the rate r: ẋ = −x + noise, and ẏ = x³ − y measures its cumulant."""
    p = sp.Symbol("p", real=True)
    jumps = -sp.I * r * (sp.exp(-sp.I * g * q) - 1 + sp.I * g * q)
    lagrangian = q * (2 * kt.dot(x) + 2 * x) + jumps.subs(q, 2 * q) + p * (kt.dot(y) + y - x**3)
    action = kt.Action(lagrangian, fields=[x, y], responses=[q, p])
    assert kt.fluctuations(action, {x: 0, y: 0}).loops(2).mean()[1] == r * g**3 / 3


def test_a_particle_with_inertia_has_equipartition_and_its_boltzmann_width():
    force = 3 * kt.dot(x, 2) + kt.dot(x) / 2 + x + x**3
    action = kt.Action(q * force + sp.I * T * q**2 / 2, fields=[x], responses=[q])
    found = kt.fluctuations(action, {x: 0}).loops(2).covariance(params={T: 0.01})
    np.testing.assert_allclose(found, np.diag([0.01 - 3e-4 + 24e-6, 0.01 / 3]), atol=1e-15)


def test_a_quadratic_action_has_no_diagrams_and_is_exact():
    loops = kt.fluctuations(kt.Model(jumps=[a])).loops(2)
    assert loops.exact and loops.diagrams == () and not loops.self_energy([0, 1]).retarded.any()
    np.testing.assert_allclose(loops.covariance(), np.eye(2) / 4)
    high = kt.SDE(fields=[x], drift=[-x - x**7], diffusion=[[1]])
    assert not kt.fluctuations(high, {x: 0}).loops(1).exact


def test_a_series_that_says_little_warns():
    with pytest.warns(UserWarning, match="series says little"):
        kt.fluctuations(CUBIC, {x: 0}).loops(1).covariance(params={r: 1, u: 1, T: 1})


def test_bad_input_is_named():
    gaussian = kt.fluctuations(CUBIC, {x: 0})
    for order in (0, 3, 1.5, True, None):
        with pytest.raises(ValueError, match="order: expected a number of loops from 1 to 2"):
            gaussian.loops(order)
    with pytest.raises(ValueError, match="order: expected"):
        gaussian.loops(1).mean(order=2)
    with pytest.raises(ValueError, match="params"):
        gaussian.loops(1).covariance(params={r: 1})
    with pytest.raises(ValueError, match="subject: spins"):
        kt.fluctuations(kt.Model(H=kt.sx(), jumps=[kt.sminus()])).loops()
    for drift, words in ((x - x**3, "not stable"), (-x - x * abs(x), "no Taylor series")):
        with pytest.raises(ValueError, match=words):
            kt.fluctuations(kt.SDE(fields=[x], drift=[drift], diffusion=[[1]]), {x: 0}).loops()


def test_a_field_without_a_gaussian_width_gets_its_corrections():
    z, noise = sp.Symbol("z", real=True), sp.Matrix([[1, 1, 0], [1, 1, 0], [0, 0, 0]]) * T
    drift = [-x + y / 10 - z + x * z, -y + x / 10 + x * x + z, -2 * z + x - y + x * y]
    loops = kt.fluctuations(
        kt.SDE(fields=[x, y, z], drift=drift, diffusion=noise), dict.fromkeys((x, y, z), 0)
    ).loops(1)
    # On average the drift vanishes, and ⟨x²⟩ = ⟨xy⟩ = T/1.8.
    jacobian = np.array(sp.Matrix(drift).jacobian([x, y, z]).subs({x: 0, y: 0, z: 0}), float)
    expected = np.linalg.solve(jacobian, -np.array([0, 1, 1]) / 1800)
    np.testing.assert_allclose(loops.mean(params={T: 1e-3}), expected, rtol=1e-12)
    faint = kt.SDE(
        fields=[x, y], drift=[-x + y + x * y, -3 * y + x * x - x / 1e14], diffusion=sp.diag(1e-3, 0)
    )
    np.testing.assert_allclose(
        kt.fluctuations(faint, {x: 0, y: 0}).loops(1).mean(), 1 / 6000, rtol=1e-9
    )


def test_critical_damping_has_its_formula_and_a_sharp_resonance_warns():
    def loops(friction, order):
        sde = kt.SDE(
            fields=[x, y],
            drift=[y, -x - friction * y - x**3],
            diffusion=sp.diag(0, 2 * friction * T),
        )
        return kt.fluctuations(sde, {x: 0, y: 0}).loops(order)

    assert loops(2, 1).covariance() == sp.diag(T - 3 * T**2, T)
    assert loops(1e-5, 2).covariance(params={T: 1e-3}, order=2)[0, 0] == pytest.approx(24e-9, 1e-4)
    with pytest.warns(UserWarning, match="rounding may spoil"):
        loops(1e-9, 2).covariance(params={T: 1e-3})
    with pytest.raises(ValueError, match="not stable"):
        kt.fluctuations(kt.SDE(fields=[x], drift=[-(x**3)], diffusion=[[T]]), {x: 0}).loops()


@pytest.mark.slow
def test_a_pendulum_on_two_branches_has_the_vertices_of_its_taylor_series():
    def loops(potential):
        p, m = sp.symbols("x_p x_m", real=True)
        free = (kt.dot(p) ** 2 - kt.dot(m) ** 2) / 2 - potential(p) + potential(m)
        bath = -(p - m) * kt.dot(p + m) / 2 + sp.I * (p - m) ** 2 / 50
        return kt.fluctuations(kt.Action(free + bath, forward=[p], backward=[m]), {x: 0}).loops(2)

    whole, cut = loops(lambda z: -sp.cos(z)), loops(lambda z: z**2 / 2 - z**4 / 24 + z**6 / 720)
    assert any(each.quantum for each in whole.diagrams)
    np.testing.assert_allclose(whole.covariance(), cut.covariance(), atol=1e-14)
