"""Nothing is taken to be zero, real, symmetric or positive for being small beside the rest."""

import jax
import numpy as np
import pytest
import scipy.sparse
import sympy as sp
from scipy.special import spherical_jn

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz, t
from keldyshtwa.couplings.coupling import as_coupling
from keldyshtwa.couplings.spectrum import rate_spectrum
from keldyshtwa.couplings.symmetry import parity
from keldyshtwa.numerics.geometry.sphere import least_on_sphere
from keldyshtwa.numerics.inputs.values import Values
from tests.oracles import assert_close

J, h = sp.IndexedBase("J"), sp.IndexedBase("h")
i, j = kt.indices("i j", 12)
DRAW = np.random.default_rng(0)
VECTORS = DRAW.normal(size=(12, 3)) + 1j * DRAW.normal(size=(12, 3))
HOPPING = kt.Sum(J[i, j] * splus(i) * sminus(j), i, j)


def run(model, params=None, times=(0, 1), state=None, **options):
    state, observables = state or kt.states.up(), {"z": sz()}
    return kt.simulate(model, state, times, observables, params=params, trajectories=4, **options)


def test_a_sparse_matrix_with_as_many_entries_as_sites_is_no_diagonal():
    shift = np.roll(np.diag(np.arange(1.0, 13)), 1, axis=1)
    values = Values({"J": as_coupling(scipy.sparse.csr_array(shift), "J")})
    found = values.matrix(J[i, j] / (sp.Abs(i - j) + sp.KroneckerDelta(i, j)), i, j)
    distances = np.abs(np.subtract.outer(np.arange(12), np.arange(12))) + np.eye(12)
    assert np.allclose(found.toarray(), shift / distances)


def test_an_index_between_two_sites_is_neither_of_them():
    found = Values({}).matrix(sp.KroneckerDelta(i, j / 2), i, j).toarray()
    assert np.array_equal(found, np.equal.outer(np.arange(12), np.arange(12) / 2))
    with pytest.raises(ValueError, match="not a whole number"):
        Values({"h": np.ones(12)}).at(h[i / 2], {i: np.arange(12)})


@pytest.mark.parametrize(
    "matrix",
    [
        VECTORS @ VECTORS.conj().T,
        kt.couplings.chain(40),
        kt.couplings.uniform(12, strength=0.3, diagonal=0),
        kt.couplings.low_rank(VECTORS, weights=[0.3, 1e9, 7]),
        *kt.couplings.waveguide(DRAW.uniform(0, 9, 12), gamma=0.7, chirality=0.3),
    ],
)
def test_a_hermitian_matrix_is_known_as_one_until_a_tiny_entry_spoils_it(matrix):
    coupling = as_coupling(matrix, "J")
    if isinstance(matrix, np.ndarray):
        coupling = as_coupling(matrix + matrix.conj().T, "J")
    assert parity(coupling.core.real) == 1
    assert not coupling.core.imaginary or parity(coupling.core.imaginary) == -1
    tiny = 1e-20 * np.eye(coupling.shape[0], k=5)
    assert parity((coupling + tiny).core.real) == 0


def test_a_weak_one_way_entry_beside_a_strong_bond_has_no_parity():
    matrix = np.zeros((40, 40))
    matrix[0, 1] = matrix[1, 0] = 1e15
    matrix[2, 3] = 1
    left, right = np.eye(40)[:2] * [[1e15], [1]], np.eye(40)[[0, 2]]
    outer = Values({"h": left[0] + left[1], "J": right[0]}).matrix(h[i] * J[j], i, j)
    for each in (as_coupling(matrix, "J"), as_coupling(matrix[:4, :4], "J"), outer):
        assert parity(each.core.real) == 0


SLOW = np.array([1e9, 1e9, 1, 1, 1e-6, 0] * 2)[:, None]


@pytest.mark.parametrize(
    "rates",
    [
        (SLOW * VECTORS) @ (SLOW * VECTORS).conj().T,
        kt.couplings.low_rank(SLOW * VECTORS),
        np.diag(SLOW[:, 0] ** 2),
        scipy.sparse.block_diag([np.ones((2, 2)) * 10.0 ** (k % 19) for k in range(800)]),
    ],
    ids=["dense", "low rank", "diagonal", "large and sparse"],
)
def test_the_noise_of_slow_sites_survives_beside_fast_ones(rates):
    rates = as_coupling(rates, "rates")
    factor, dense = rate_spectrum(rates, "G").factor(0.0).toarray(), rates.toarray()
    own = np.sqrt(dense.diagonal().real) + 1e-9
    assert (np.abs(factor @ factor.conj().T - dense) <= 1e-6 * np.outer(own, own)).all()


def test_a_slow_channel_survives_beside_a_fast_one_on_the_same_sites():
    dark = np.array([1, -1, 0]) / np.sqrt(2)
    rates = as_coupling(1e12 * np.ones((3, 3)) + np.outer(dark, dark), "rates")
    factor = rate_spectrum(rates, "G").factor(0.0).toarray()
    assert np.linalg.norm(dark @ factor) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(
    ("block", "message"), [([[1, 2], [2, 1]], "not positive"), ([[1, 1], [0, 1]], "not Hermitian")]
)
def test_a_wrong_slow_block_of_rates_is_refused(block, message):
    with pytest.raises(ValueError, match=message):
        rate_spectrum(as_coupling(scipy.sparse.block_diag([[[1e12]], block]), "rates"), "G")


@pytest.mark.parametrize("distance", [1e-9, 1e-3, 2e-3])
def test_close_dipoles_share_their_decay(distance):
    rates, _ = kt.couplings.free_space([[0, 0, 0], [0.6 * distance, 0, 0.8 * distance]])
    x = 2 * np.pi * distance
    expected = 1.5 * (0.36 * spherical_jn(0, x) + 0.92 * spherical_jn(1, x) / x)
    assert rates[0, 1] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        kt.Model(H=1e12 * kt.Sum(sz(i), i) + HOPPING),
        kt.Model(
            H=sp.cos(40 * t) * sx() + sp.Piecewise((1, abs(t - 0.77) < 1e-6), (0, True)) * HOPPING
        ),
    ],
    ids=["weak", "brief"],
)
def test_a_coupling_that_is_not_hermitian_is_refused(model):
    with pytest.raises(ValueError, match="not Hermitian"):
        run(model, {J: np.eye(12, k=1)})


def test_a_coupling_that_is_hermitian_up_to_rounding_is_accepted():
    matrix = (VECTORS * [1, 2, 3]) @ VECTORS.conj().T
    matrix -= np.diag(matrix.diagonal().real + 1e-16j)
    assert np.isfinite(run(kt.Model(H=HOPPING), {J: matrix}, (0, 1e-3)).mean["z"]).all()


@pytest.mark.parametrize(
    ("jump", "params"),
    [
        (kt.Channel(sminus(), rate=1 - 1.001 * sp.exp(-(((t - 0.7123) / 1e-6) ** 2))), {}),
        (kt.Channel(sminus(), rate=0.99 - t), {}),
        (kt.Channel(sminus(i), rate=h[i]), {h: [1e20, -1] * 6}),
        (kt.Channel(sminus(i), rate=h[i]), {h: [1e20, 1 + 1j] * 6}),
        (kt.Channel(sminus(), rate=sp.Piecewise((1e20, t < 0.5), (-1, True))), {}),
    ],
    ids=["briefly", "at the very end", "beside a large one", "complex", "after a large one"],
)
@pytest.mark.parametrize("solve", [kt.simulate, kt.exact])
def test_a_negative_rate_is_refused(jump, params, solve):
    with pytest.raises(ValueError, match="must not be negative"):
        solve(kt.Model(jumps=[jump]), kt.states.up(), [0, 1], {"z": sz()}, params=params)


@pytest.mark.parametrize(
    ("rate", "params", "area"),
    [
        (h[0] + h[1] - h[2] + 4 * sp.Heaviside(0.5 - t), {h: [0.7, 0.1, 0.8]}, 2),
        (kt.sampled([0, 0.5, 0.75, 1], [4, -1e-17, -1e-17, 0]), {}, 1),
    ],
    ids=["a sum", "data"],
)
def test_a_rate_may_be_negative_by_its_own_rounding(rate, params, area):
    result = run(kt.Model(jumps=[kt.Channel(sminus(), rate=rate)]), params)
    assert result.mean["z"][-1] == pytest.approx(2 * np.exp(-area) - 1, abs=1e-3)


def test_a_weak_one_way_bond_is_refused_beside_a_strong_one_elsewhere():
    matrix = np.zeros((12, 12))
    matrix[0, 1] = matrix[1, 0] = 1e12
    matrix[2, 3] = 1
    with pytest.raises(ValueError, match="not Hermitian"):
        run(kt.Model(H=HOPPING), {J: matrix}, (0, 1e-12))


def test_a_faint_pulse_is_found_after_a_bright_one_in_the_same_data():
    a = kt.boson("a")
    drive = kt.sampled([0, 1, 1.1, 79.99, 80, 80.01], [1e12, 1e12, 0, 0, 100, 0])
    model = kt.Model(H=drive * (a + a.dag()), jumps=[a])
    result = kt.simulate(model, kt.states.vacuum(), [0, 81], {"a": a}, trajectories=2000)
    assert_close(result, "a", np.array([0, -1j * np.exp(-0.5)]))


def test_a_detuning_between_optical_frequencies_is_kept_in_equilibrium():
    laser, model = 2 * np.pi * 3.84e14, kt.Model(H=h[0] * sz() - h[1] * sz())
    result = kt.exact_thermal(model, [1 / 30], {"z": sz()}, params={h: [laser + 30, laser]})
    assert result.mean["z"] == pytest.approx([-np.tanh(1)])


def test_a_spectrum_that_is_cut_off_warns_beside_a_bright_line():
    a, bright = kt.boson("a"), 1e5
    model = kt.Model(H=bright * sp.I * (a.dag() - a) / 2, jumps=[2**0.5 * a, a.dag()])
    request = kt.states.coherent(bright), np.linspace(0, 1, 11), {"c": (a.dag(), a)}
    result = kt.correlate(model, *request, t=8, trajectories=4000)
    with pytest.warns(UserWarning, match="has not decayed"):
        result.spectrum("c")


def test_a_spectrum_that_is_cut_off_warns_for_one_faint_site():
    site = kt.indices("site", 2)
    jumps = [10 * sminus(0), 10 * splus(0), sminus(1), 0.01 * splus(1)]
    request = kt.states.down(), np.linspace(0, 1, 501), {"c": (splus(site), sminus(site))}
    result = kt.exact_correlate(kt.Model(jumps=jumps), *request, t=20)
    with pytest.warns(UserWarning, match="still 6. % of its largest"):
        result.spectrum("c")


@pytest.mark.slow
def test_a_relaxing_spin_is_not_stationary_beside_a_bright_mode():
    a = kt.boson("a")
    model = kt.Model(H=50 * sp.I * (a.dag() - a), jumps=[a, sminus()])
    state = kt.states.coherent(100) * kt.states.up()
    result = kt.correlate(model, state, np.linspace(0, 12, 61), {"c": (splus(), sminus())})
    with pytest.warns(UserWarning, match="not stationary"):
        result.spectrum("c")


def test_the_least_diffusion_on_the_sphere_is_found():
    draw = np.random.default_rng(1)
    forms = draw.normal(size=(30, 4, 4))
    forms[:10, 3], forms[:10, :, 3], forms[:, 3, 3] = 0, 0, 0
    forms = np.concatenate([forms + forms.swapaxes(1, 2), np.zeros((1, 4, 4))])
    forms[-1, :3, :3], forms[-1, 2, 3], forms[-1, 3, 2] = np.diag([1, 1, 2]), 1, 1
    points = draw.normal(size=(3, 50_000))
    points = np.vstack([points * np.sqrt(3 / (points**2).sum(axis=0)), np.ones(50_000)])
    sampled = ((forms @ points) * points).sum(axis=1).min(axis=1)
    least, where = least_on_sphere(forms)
    assert (least <= sampled + 1e-9).all() and np.allclose(least, sampled, atol=0.01)
    assert np.allclose((where**2).sum(axis=1), 3)


def test_a_negative_diffusion_is_refused_beside_a_fast_rotation():
    weight = kt.step_weight(kt.Model(H=1e10 * sz())) - kt.step_weight(kt.Model(jumps=[sminus()]))
    with pytest.raises(kt.NegativeDiffusionError):
        run(weight.action())


def test_a_weak_transverse_field_is_no_ising_model():
    g = sp.Symbol("g")
    model = kt.Model(H=1e12 * sz(0) + g * sx(1))
    with pytest.raises(ValueError, match="the completion needs"):
        kt.thermal(model, [1e-12], {"z": sz()}, params={g: 1}, method="completion")
    found = kt.thermal(model, [1e-12], {"z": sz()}, params={g: 0}, trajectories=4096)
    assert "completion" in found.method
    assert_close(found, "z", -np.tanh(1))


@pytest.mark.parametrize("solve", [kt.thermal, kt.exact_thermal])
def test_a_weak_imaginary_field_is_refused_in_equilibrium(solve):
    model = kt.Model(H=1e12 * sz(0) + h[0] * sx(1))
    with pytest.raises(ValueError, match="Hermitian"):
        solve(model, [1e-12], {"z": sz()}, params={h: [1j]})


def test_a_small_imaginary_part_of_a_thermal_mean_is_kept():
    found = kt.exact_thermal(kt.Model(H=sz()), [1], {"A": 1e15 * sx() + sp.I * sz()})
    assert found.mean["A"][0] == pytest.approx(-1j * np.tanh(1))


def test_a_traced_complex_value_of_a_real_symbol_is_refused():
    g = sp.Symbol("g")
    with pytest.raises(ValueError, match="complex=True"):
        jax.jit(lambda value: run(kt.Model(H=g * sx()), {g: value}).mean["z"])(1j)
