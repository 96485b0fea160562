"""The exact completion, against enumeration and closed forms."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import sympy as sp
from scipy.special import gammaln, logsumexp

import keldyshtwa as kt
from keldyshtwa import splus, sx, sy, sz
from keldyshtwa.numerics.geometry.randomness import Randomness, seed_words
from keldyshtwa.numerics.tasks.realtime.problem import read_values
from keldyshtwa.numerics.tasks.thermal.completion import Completion
from keldyshtwa.numerics.tasks.thermal.imaginary import ImaginaryGenerator
from keldyshtwa.numerics.tasks.thermal.ising import Ising

N = sp.Symbol("N", integer=True, positive=True)
i, j = kt.indices("i j", N)
J, b = sp.IndexedBase("J", real=True), sp.IndexedBase("b", real=True)
H = kt.Sum(J[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2 + kt.Sum(b[i] * sz(i), i)
MODEL, BETAS = kt.Model(H=H), [0.1, 0.35, 1, 2.5]

DRAW = np.random.default_rng(1)
GLASS = {N: 6, J: DRAW.normal(size=(6, 6)), b: DRAW.normal(size=6) / 2}


def ring(n, strength=-1.0):
    return {N: n, J: kt.couplings.chain(n, periodic=True, strength=strength), b: np.zeros(n)}


def ring_energy(n, betas):
    t = np.tanh(betas)
    return -n * (t + t ** (n - 1)) / (1 + t**n)


def read(model, count, params):
    sde = kt.derive(model, time="imaginary").sde
    return Ising.read(
        *ImaginaryGenerator.bind(sde.core.generator, count, read_values(sde, [], params))
    )


def assert_close(result, exact, errors=4.5):
    for name, mean in exact.mean.items():
        assert np.all(abs(result.mean[name] - mean) <= errors * result.stderr[name] + 1e-9), name
    assert np.all(abs(result.log_z - exact.log_z) <= errors * result.log_z_stderr + 1e-9)


@pytest.mark.parametrize(
    "coupling",
    [
        DRAW.normal(size=(40, 40)),
        scipy.sparse.random_array((40, 40), density=0.03, random_state=0),
        kt.couplings.uniform(40, strength=0.3),
        kt.couplings.low_rank(DRAW.normal(size=(40, 2)), weights=[1, -2]),
        kt.couplings.waveguide(np.linspace(0, 3, 40), gamma=1.0)[1],
    ],
    ids=["dense", "sparse", "uniform", "low rank", "waveguide"],
)
def test_couplings_and_fields_are_read_off_the_generator(coupling):
    fields = np.linspace(-1, 2, 40)
    ising = read(MODEL, 40, {N: 40, J: coupling, b: fields})
    dense = coupling if isinstance(coupling, np.ndarray) else coupling.toarray().real
    expected = (dense + dense.T) / 2 * (1 - np.eye(40))
    shift, noise = ising.completion
    assert ising.couplings.toarray() == pytest.approx(expected)
    assert ising.fields[:, 0] == pytest.approx(fields)
    assert noise @ noise.T + expected == pytest.approx(np.diag(shift[:, 0]))


def test_a_short_step_has_the_drift_diffusion_and_weight_of_the_completed_generator():
    ising, dt, count = read(MODEL, 6, GLASS), 2e-3, 400_000
    process, data = Completion.bind(ising, sweeps=0)
    h = np.linspace(-1.2, 0.9, 6)[:, None]
    couplings = (GLASS[J] + GLASS[J].T) / 2 * (1 - np.eye(6))
    z, kernel = np.tanh(h[:, 0]), np.linalg.eigvalsh(couplings)[-1] * np.eye(6) - couplings

    def step():
        random = Randomness.of(jax.numpy.asarray(seed_words(0)), jax.numpy.arange(count))
        return process.step(data, random, 0, 0.0, dt, jax.numpy.tile(h, count))[:2]

    with jax.enable_x64(True):
        new, gain = map(np.asarray, jax.jit(step)())
    assert (new - h).mean(axis=1) / dt == pytest.approx(kernel @ z - GLASS[b], abs=0.2)
    assert np.cov(new) / dt == pytest.approx(kernel, abs=0.02)
    assert gain.mean() / dt == pytest.approx(-z @ (couplings @ z / 2 + GLASS[b]), abs=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.25}, {"sweeps": 0}],
    ids=["default", "coarse step", "bare SDE"],
)
def test_a_glass_in_fields_matches_enumeration_for_every_kind_of_observable(options):
    total = kt.Sum(sx(i) + sz(i), i)
    observables = {
        "H": H,
        "z": sz(i),
        "off-diagonal": total**2 + sy(0) * sy(1),
        "complex": sx(0) * sy(0) + splus(1),
        "rho": kt.observables.density_matrix(0),
    }
    betas = BETAS[:3]
    result = kt.thermal(MODEL, betas, observables, params=GLASS, **options)
    exact = kt.exact_thermal(MODEL, betas, observables, params=GLASS)
    assert_close(result, exact)
    assert result.stderr["H"].max() < 0.03 and result.log_z_stderr.max() < 0.03
    assert result.exact and "completion" in result.method and result.reliable.all()
    assert result.best_energy == pytest.approx(exact.best_energy)
    assert list(result.best_configuration) == list(exact.best_configuration)


def test_numbered_sites_with_a_gap_and_a_constant_match_enumeration():
    g = sp.Symbol("g")
    H = g * sz(0) * sz(1) - sz(1) * sz(4) + sz(4) * sz(0) / 2 + 0.4 * sz(1) + 1000
    arguments = kt.Model(H=H), [0, *BETAS], {"H": H, "apart": sz(6)}
    result = kt.thermal(*arguments, params={g: 1.5}, trajectories=4096)
    exact = kt.exact_thermal(*arguments, params={g: 1.5})
    assert result.log_z[0] == pytest.approx(3 * np.log(2))
    assert result.best_energy == pytest.approx(exact.best_energy)
    assert_close(result, exact)


def test_two_errors_cover_the_exact_value_nineteen_times_in_twenty():
    exact, pulls = kt.exact_thermal(MODEL, BETAS[:3], {"H": H}, params=GLASS), []
    for seed in range(100):
        result = kt.thermal(MODEL, BETAS[:3], {"H": H}, params=GLASS, trajectories=1024, seed=seed)
        pulls.append((result.mean["H"] - exact.mean["H"]) / result.stderr["H"])
        pulls.append((result.log_z - exact.log_z) / result.log_z_stderr)
    assert 0.91 < np.mean(np.abs(pulls) < 2) < 0.98 and 0.88 < np.std(pulls) < 1.18


def test_a_ring_of_100_matches_the_transfer_matrix_within_one_per_cent():
    betas = np.array([0.25, 0.5, 1, 2])
    result = kt.thermal(MODEL, betas, {"H": H}, params=ring(100), trajectories=8192)
    assert result.mean["H"] == pytest.approx(ring_energy(100, betas), rel=0.01)
    assert result.reliable.all() and result.best_energy == -100


@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_without_moves_the_cold_ring_is_biased_and_warns():
    with pytest.warns(UserWarning, match="may be biased"):
        result = kt.thermal(
            MODEL, [0.1, 2], {"H": H}, params=ring(100), trajectories=2048, sweeps=0
        )
    assert result.mean["H"][1] > 0.97 * ring_energy(100, 2)
    assert list(result.reliable) == [True, False] and "warning" in repr(result)


def test_without_resampling_the_weights_collapse_and_warn():
    options = {"trajectories": 2048, "sweeps": 0, "resample": False}
    with pytest.warns(UserWarning) as caught:
        result = kt.thermal(MODEL, [0, 2], {"H": H}, params=ring(100), **options)
    assert any("effective sample size collapses" in str(each.message) for each in caught)
    assert result.effective_samples[0] == pytest.approx(2048) and result.effective_samples[1] < 10


def clique(n, field, betas):
    """A ferromagnetic clique whose halves lie in opposite fields, and its exact log Z."""
    up = np.arange(n // 2 + 1)
    ways, m = gammaln(n // 2 + 1) - gammaln(up + 1) - gammaln(n // 2 - up + 1), 2 * up - n // 2
    energy = -((m[:, None] + m) ** 2 - n) / (2 * n) + field * (m[:, None] - m)
    params = {
        N: n,
        J: kt.couplings.uniform(n, strength=-1 / n),
        b: np.repeat([field, -field], n // 2),
    }
    return params, np.array([logsumexp(ways[:, None] + ways - beta * energy) for beta in betas])


def test_the_mean_field_bound_is_below_log_z_and_close_to_it_for_a_clique():
    betas = np.array([0, 0.5, 3, 6])
    params, log_z = clique(500, 0.49, betas)
    gap = log_z - read(MODEL, 500, params).least_log_z(betas)
    assert np.all(gap > -1e-9) and np.all(gap < 1.5)


def test_a_phase_missed_at_a_first_order_transition_warns():
    params, log_z = clique(500, 0.49, [1, 6])
    with pytest.warns(UserWarning, match="missed a phase"):
        result = kt.thermal(MODEL, [1, 6], {"H": H}, params=params, trajectories=256, populations=8)
    assert result.log_z[1] < log_z[1] - 5 and list(result.reliable) == [True, False]


def test_units_do_not_matter_and_a_very_cold_state_is_the_ground_state():
    betas, results = np.array([0.3, 2, 1e6]), []
    for unit in (1.0, 2.0**-80, 2.0**30):
        params = {N: 6, J: GLASS[J] * unit, b: GLASS[b] * unit}
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = kt.thermal(MODEL, betas / unit, {"H": H}, params=params, trajectories=1024)
        results.append(result.mean["H"] / unit)
    exact = kt.exact_thermal(MODEL, betas, {"H": H}, params=GLASS)
    assert results[0][-1] == pytest.approx(exact.best_energy)
    assert results[1] == pytest.approx(results[0]) and results[2] == pytest.approx(results[0])


@pytest.mark.parametrize("field", [0, 0.7])
def test_free_spins_have_no_noise(field):
    result = kt.thermal(kt.Model(H=field * sz()), BETAS, {"z": sz()}, trajectories=64)
    assert result.mean["z"] == pytest.approx(-np.tanh(field * np.array(BETAS)))
    expected = np.log(2 * np.cosh(field * np.array(BETAS))) if field else 0
    assert result.log_z == pytest.approx(expected) and result.stderr["z"].max() < 1e-12
