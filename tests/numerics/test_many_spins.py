import diffrax
import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse
import sympy as sp
from scipy.special import j0

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import assert_close

N, Omega, Gamma = sp.symbols("N Omega Gamma")
J, G, c, V = (
    sp.IndexedBase("J"),
    sp.IndexedBase("G"),
    sp.IndexedBase("c"),
    sp.IndexedBase("V", real=True),
)
i, j, k = kt.indices("i j k", N)
S, E = kt.Sum(sminus(i), i), kt.Sum(c[i] * sminus(i), i)
ARRAY = kt.Model(
    H=Omega / 2 * kt.Sum(sx(i), i) + kt.Sum(J[i, j] * splus(i) * sminus(j), i, j, distinct=True),
    jumps=[sp.sqrt(Gamma) * sminus(i), kt.Channel(sminus(i), rate=G[i, j])],
)
ISING = kt.Model(H=kt.Sum(V[i, j] * sz(i) * sz(j), i, j, distinct=True) / 2)
ALONG_X = kt.states.bloch([1, 0, 0])


def array_params(pair, drive=0, local=0):
    return {N: pair[0].shape[0], G: pair[0], J: pair[1], Omega: drive, Gamma: local}


def test_dicke_decay_of_a_hundred_atoms():
    times, ups = np.linspace(0, 0.12, 25), np.arange(101)
    ladder = ups * (101 - ups)
    exact = np.array(
        [
            ladder @ scipy.linalg.expm((np.diag(ladder[1:], 1) - np.diag(ladder)) * t)[:, -1]
            for t in times
        ]
    )
    assert exact[10] == pytest.approx(1967.1, abs=0.05)
    result = kt.simulate(
        kt.Model(jumps=[S]),
        kt.states.up(),
        times,
        {"I": S.dag() * S},
        params={N: 100},
        dt=0.0025,
        trajectories=100_000,
    )
    assert np.abs(result.mean["I"] - exact).max() < 0.01 * exact.max()


def test_two_atoms_become_entangled_by_decay():
    request = (
        kt.states.up(0) * kt.states.down(1),
        [0, 5],
        {"rho": kt.observables.density_matrix(0, 1), "C": kt.observables.concurrence()},
    )
    model = kt.Model(jumps=[sminus(0) + sminus(1)])
    result, exact = kt.simulate(model, *request, trajectories=300_000), kt.exact(model, *request)
    rho, flip = result.mean["rho"][-1], np.fliplr(np.diag([-1, 1, 1, -1]))
    assert exact.mean["C"][-1] == pytest.approx(0.5, abs=1e-3)
    assert np.abs(np.linalg.eigvalsh(rho - exact.mean["rho"][-1])).sum() / 2 == pytest.approx(
        0.04, abs=0.007
    )
    assert result.mean["C"][-1] == pytest.approx(0.465, abs=0.015)
    assert np.sqrt(np.linalg.eigvals(rho @ flip @ rho.conj() @ flip).real.max()) == pytest.approx(
        0.501, abs=0.005
    )


@pytest.mark.parametrize(
    ("sampling", "factor"), [("discrete", np.cos), ("ring", lambda x: j0(np.sqrt(2) * x))]
)
def test_the_ising_closed_forms(sampling, factor):
    bonds, times = np.triu(np.random.default_rng(0).normal(size=(5, 5)), 1), np.linspace(0, 1.5, 7)
    bonds += bonds.T
    result = kt.simulate(
        ISING,
        ALONG_X,
        times,
        {"x": sx(i)},
        params={N: 5, V: bonds},
        sampling=sampling,
        trajectories=100_000,
    )
    assert_close(
        result, "x", factor(2 * bonds * times[:, None, None]).prod(axis=-1), slack=1e-4, errors=4
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["ring", "discrete"])
@pytest.mark.parametrize(
    ("name", "label"), [("phi+", "00"), ("phi-", "01"), ("psi+", "10"), ("psi-", "11")]
)
def test_a_bell_state_is_reconstructed_from_its_samples(name, label, sampling):
    request = (
        kt.Model(),
        kt.states.bell(name, sites=(2, 0)) * kt.states.up(),
        [0],
        {"rho": kt.observables.density_matrix(0, 2), "z": sz(1)},
    )
    result, expected = (
        kt.simulate(*request, sampling=sampling, trajectories=50_000),
        qutip.bell_state(label).proj().full(),
    )
    assert_close(result, "rho", expected, slack=1e-9, errors=4)
    assert result.mean["z"] == pytest.approx(1)
    np.testing.assert_allclose(kt.exact(*request).mean["rho"][0], expected, atol=1e-12)


@pytest.mark.slow
def test_atoms_far_apart_relax_to_the_ground_state():
    request, params = (
        (kt.states.up(), [0, 12], {"z": sz(i)}),
        array_params(kt.couplings.free_space([0, 300.25, 711.5])),
    )
    np.testing.assert_allclose(
        kt.simulate(ARRAY, *request, params=params).mean["z"][-1], -1, atol=0.002
    )
    with pytest.warns(UserWarning, match="comparable to the signal"):
        unsplit = kt.simulate(kt.derive(ARRAY, rules="collective"), *request, params=params)
    np.testing.assert_allclose(unsplit.mean["z"][-1], -0.844, atol=0.03)


def test_in_a_chiral_chain_the_atom_upstream_does_not_feel_those_downstream():
    params = array_params(kt.couplings.waveguide([0.9, 0.1, 1.37], chirality=1), drive=2)
    request = np.linspace(0, 2, 5), {"z": sz(i)}
    first, second = (
        kt.simulate(ARRAY, kt.states.up(1) * rest, *request, params=params, trajectories=2000)
        for rest in (kt.states.up(), kt.states.bloch([0, 1, 0]))
    )
    np.testing.assert_allclose(first.mean["z"][:, 1], second.mean["z"][:, 1], atol=1e-9)
    changed = kt.simulate(
        ARRAY,
        kt.states.bloch([0, 1, 0], 1) * kt.states.up(),
        *request,
        params=params,
        trajectories=2000,
    )
    assert np.abs(changed.mean["z"] - first.mean["z"])[:, 0].max() > 0.05


def test_a_weakly_coupled_chiral_array_is_close_to_qutip():
    params = array_params(
        kt.couplings.waveguide([0.3, 0, 1.7], gamma=0.2, chirality=0.6), drive=1.5, local=1
    )
    times, observables = np.linspace(0, 3, 7), {"s": sminus(i), "pair": splus(0) * sminus(1)}
    H, jumps = ARRAY.to_qutip(params=params)
    lowering = [qutip.expand_operator(qutip.sigmam(), [2] * 3, n) for n in range(3)]
    start = qutip.tensor([qutip.basis(2, 1)] * 3)
    *expected, pair = qutip.mesolve(
        H, start, times, jumps, e_ops=[*lowering, lowering[0].dag() * lowering[1]]
    ).expect
    exact = kt.exact(ARRAY, kt.states.down(), times, observables, params=params)
    np.testing.assert_allclose(exact.mean["s"], np.transpose(expected), atol=1e-5)
    result = kt.simulate(
        ARRAY, kt.states.down(), times, observables, params=params, trajectories=30_000
    )
    assert_close(result, "s", np.transpose(expected), slack=0.015, errors=3)
    assert_close(result, "pair", pair, slack=0.01, errors=3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Heun(), marks=pytest.mark.slow)])
def test_the_integrators_draw_the_derived_noise_of_a_complex_rate_matrix(solver):
    """From all up, the noise alone builds this correlation, and its phase is that of Γ[1, 0]."""
    rates, times = np.array([[1, 0.6j], [-0.6j, 1]]), np.linspace(0, 0.2, 5)
    sde, pair = (
        kt.derive(kt.Model(jumps=[kt.Channel(sminus(i), rate=G[i, j])])).sde,
        splus(0) * sminus(1),
    )
    observables = {"pair": pair, "rate": sde.rate_of_change(pair)}
    options = {"params": {N: 2, G: rates}, "solver": solver, "trajectories": 200_000}
    mean = kt.simulate(sde, kt.states.up(), times, observables, **options).mean
    assert mean["pair"][-1].imag < -0.05
    assert mean["pair"][-1] - mean["pair"][0] == pytest.approx(
        np.trapezoid(mean["rate"], times), abs=0.005
    )


def test_to_qutip_has_the_convention_for_rate_matrices():
    rates = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 2]])
    H, jumps = kt.Model(
        H=sp.sin(kt.t) * sx(1), jumps=[kt.Channel([sminus(0), sminus(1)], rate=rates)]
    ).to_qutip()
    L = [qutip.expand_operator(qutip.sigmam(), [2, 2], n) for n in range(2)]
    loss = sum(rates[m, n] * L[m].dag() * L[n] for m in range(2) for n in range(2))
    gain = sum(rates[m, n] * qutip.sprepost(L[n], L[m].dag()) for m in range(2) for n in range(2))
    expected = gain - (qutip.spre(loss) + qutip.spost(loss)) / 2
    np.testing.assert_allclose(
        qutip.liouvillian(0 * H(0), jumps).full(), expected.full(), atol=1e-12
    )
    assert H(1) == np.sin(1) * qutip.expand_operator(qutip.sigmax(), [2, 2], 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse", "uniform", "low rank", "waveguide"])
def test_every_storage_of_a_coupling_gives_the_dense_result(name):
    draw = np.random.default_rng(1)
    vectors = draw.normal(size=(40, 5)) + 1j * draw.normal(size=(40, 5))
    coupling = {
        "sparse": kt.couplings.graph([(0, n) for n in range(1, 30)], sites=40)
        + kt.couplings.chain(40),
        "uniform": kt.couplings.uniform(40, strength=0.1, diagonal=0),
        "low rank": kt.couplings.low_rank(vectors, weights=0.02),
        "waveguide": kt.couplings.waveguide(draw.uniform(0, 5, 40), gamma=0.3, chirality=0.3)[1],
    }[name]
    model, state = kt.Model(H=ARRAY.H), kt.states.bloch(draw.uniform(-0.5, 0.5, (40, 3)))
    stored, dense = (
        kt.simulate(
            model,
            state,
            [0, 0.2],
            {"y": sy(i), "H": model.H},
            params={N: 40, Omega: 1, J: value},
            trajectories=16,
            dt=0.02,
        )
        for value in (coupling, coupling.toarray() + 1e-300)
    )
    np.testing.assert_allclose(stored.mean["y"], dense.mean["y"], atol=1e-12)
    assert not np.iscomplexobj(stored.mean["H"])
    assert stored.mean["H"][1] == pytest.approx(stored.mean["H"][0], abs=0.02)


HAMILTONIANS = {
    "formula": kt.Sum(sx(i) * sz(j) / sp.Abs(i - j) ** 3, i, j, distinct=True),
    "ring": kt.Sum(sx(i) * sz((i + 1) % N) + sz(i) * sz((i + 1) % N) * sz((i + 2) % N), i),
    "triangle": kt.Sum(V[i, j] * V[j, k] * V[k, i] * sz(i) * sz(j) * sz(k), i, j, k, distinct=True),
    "squared": kt.Sum(V[i, j] ** 2 * sp.cos(i * kt.t - j) * sz(i) * sy(j), i, j, distinct=True),
    "one site apart": sx(1) * kt.Sum(V[1, i] * sz(i), i, distinct=True)
    + kt.Sum(V[1, i] * sz(i), i) * sx(1),
}


@pytest.mark.parametrize("name", HAMILTONIANS)
def test_the_integrator_runs_the_derived_drift(name):
    """Against SciPy on the symbolic Cartesian equations of the model written site by site."""
    from scipy.integrate import solve_ivp

    bonds = np.random.default_rng(2).normal(size=(4, 4)) / 2
    model = kt.Model(H=HAMILTONIANS[name])
    params = {N: 4} | ({V: bonds} if name not in ("formula", "ring") else {})
    result = kt.simulate(
        model,
        kt.states.mixed(),
        [0, 0.3],
        {"s": kt.observables.bloch_vector(i)},
        params=params,
        trajectories=2,
        keep=True,
        dt=0.002,
    )
    form = kt.derive(model.expand(N=4)).sde.cartesian()
    drift = sp.lambdify(
        [kt.t, form.fields],
        list(form.drift.xreplace({V[a, b]: bonds[a, b] for a in range(4) for b in range(4)})),
    )
    start, end = result.samples["s"][:, 0].reshape(2, 12)
    np.testing.assert_allclose(
        end, solve_ivp(drift, (0, 0.3), start, rtol=1e-9, atol=1e-9).y[:, -1], atol=3e-4
    )


def test_one_axis_twisting_squeezes_as_kitagawa_and_ueda_found():
    count, times = 60, np.linspace(0, 0.06, 4)
    model = kt.Model(H=kt.Sum(sz(i), i) ** 2 / 4)
    result = kt.simulate(
        model,
        ALONG_X,
        times,
        {"xi": kt.observables.squeezing(i)},
        params={N: count},
        sampling="discrete",
        trajectories=50_000,
    )
    a, b = 1 - np.cos(2 * times) ** (count - 2), 4 * np.sin(times) * np.cos(times) ** (count - 2)
    expected = (1 + (count - 1) / 4 * (a - np.hypot(a, b))) / np.cos(times) ** (2 * count - 2)
    assert expected[-1] < 0.15
    assert_close(result, "xi", expected, slack=0.01)


def test_error_bars_of_a_nonlinear_statistic_match_the_scatter_over_seeds():
    statistics = {"g2": kt.observables.g2(S), "xi": kt.observables.squeezing(i)}
    state = kt.states.bloch([0.6, 0, 0.8])
    runs = [
        kt.simulate(
            kt.Model(H=kt.Sum(sz(i), i) ** 2),
            state,
            [0, 0.05],
            statistics,
            params={N: 8},
            trajectories=2000,
            seed=seed,
        )
        for seed in range(100)
    ]
    for name in statistics:
        scatter = np.std([run.mean[name][-1] for run in runs], ddof=1)
        assert np.mean([run.stderr[name][-1] for run in runs]) == pytest.approx(scatter, rel=0.2)


def test_g2_of_inverted_atoms():
    params = {N: 50, c: np.exp(1j * np.arange(50) ** 2)}
    result = kt.simulate(
        kt.Model(),
        kt.states.up(),
        [0],
        {"g2": kt.observables.g2(E), "E": E},
        params=params,
        keep=True,
        trajectories=50_000,
    )
    assert_close(result, "g2", 2 * (1 - 1 / 50), slack=0, errors=4)
    assert result.samples["E"].shape == (1, 50_000)
    assert np.var(result.samples["E"]) == pytest.approx(25, rel=0.02)


def test_two_free_indices_give_a_matrix():
    vectors = np.array([[0.6, 0, 0.8], [0, 0, -1], [0, 0.5, 0.5]])
    request = kt.Model(), kt.states.bloch(vectors), [0], {"c": sz(i) * sx(j)}
    expected = np.outer(vectors[:, 2], vectors[:, 0]) * (1 - np.eye(3)) + 1j * np.diag(
        vectors[:, 1]
    )
    assert_close(kt.simulate(*request, params={N: 3}), "c", expected, slack=1e-9, errors=4)
    np.testing.assert_allclose(kt.exact(*request, params={N: 3}).mean["c"][0], expected, atol=1e-12)


def test_a_central_spin_beside_an_indexed_bath():
    m, times = kt.indices("m", 3), np.linspace(0, 1, 4)
    model = kt.Model(H=sz(3) * kt.Sum(sz(m), m) + kt.Sum(sz(m), m), jumps=[sz(m) / 2])
    result = kt.simulate(
        model,
        ALONG_X,
        times,
        {"centre": sx(3), "bath": sx(m)},
        sampling="discrete",
        trajectories=40_000,
    )
    assert_close(result, "centre", np.cos(2 * times) ** 3)
    assert_close(result, "bath", (np.cos(2 * times) ** 2 * np.exp(-times / 2))[:, None])


@pytest.mark.slow
def test_jumps_on_pairs_of_sites():
    model = kt.Model(jumps=[kt.Channel(splus(i) * sminus(j), rate=V[i, j])])
    params = {N: 2, V: [[0, 1], [0, 0]]}
    request = kt.states.down(0) * kt.states.up(1), [0, 0.1], {"z": sz(i)}
    result = kt.simulate(model, *request, params=params)
    written = kt.simulate(kt.Model(jumps=[splus(0) * sminus(1)]), *request, params={N: 2})
    assert_close(result, "z", written.mean["z"], slack=0)
    assert result.mean["z"][-1, 0] > -0.9


def test_the_direct_rules_for_a_collective_channel_report_their_negative_diffusion():
    sde = kt.derive(kt.Model(jumps=[sminus(0) + sminus(1)]), rules="phi").sde
    request = sde, kt.states.up(), [0, 0.05], {"z": sz()}
    assert any("negative" in note for note in sde.notes)
    with pytest.raises(kt.NegativeDiffusionError, match="clip=True"):
        kt.simulate(*request, trajectories=100)
    assert kt.simulate(*request, trajectories=100, clip=True).clipped > 0.5


def test_a_large_sparse_model_builds_no_square_array():
    count = 20_000
    rates = kt.couplings.chain(count) * 0.1 + scipy.sparse.eye_array(count)
    params = array_params((rates, kt.couplings.chain(count) * 0.1))
    result = kt.simulate(
        ARRAY, kt.states.up(), [0, 0.1], {"z": kt.Sum(sz(i), i) / N}, params=params, trajectories=4
    )
    assert result.mean["z"][-1] == pytest.approx(2 * np.exp(-0.1) - 1, abs=0.005)


@pytest.mark.slow
def test_phases_written_as_formulas_in_the_indices():
    """A Peierls phase and a rate matrix with a phase, against the same couplings as arrays."""
    apart = np.subtract.outer(np.arange(3), np.arange(3))
    hopping = kt.Sum(sp.exp(sp.I * Omega * (i - j)) * splus(i) * sminus(j), i, j, distinct=True)
    rates = sp.exp(-abs(i - j)) * sp.exp(sp.I * (i - j)) / 2
    model = kt.Model(H=hopping, jumps=[kt.Channel(sz(i), rate=rates)])
    arrays = kt.Model(H=ARRAY.H, jumps=[kt.Channel(sz(i), rate=G[i, j])])
    request = kt.states.bloch(np.eye(3)), [0, 0.3], {"s": sminus(i)}
    params = {N: 3, Omega: 0, G: np.exp(1j * apart - abs(apart)) / 2, J: np.exp(0.7j * apart)}
    found = kt.simulate(model, *request, params={N: 3, Omega: 0.7})
    assert_close(found, "s", kt.simulate(arrays, *request, params=params).mean["s"], slack=0)


def test_a_rate_can_single_out_the_last_site():
    model = kt.Model(jumps=[kt.Channel(sminus(i), rate=sp.KroneckerDelta(i, N - 1))])
    result = kt.simulate(model, kt.states.up(), [0, 1], {"z": sz(i)}, params={N: 3}, trajectories=8)
    np.testing.assert_allclose(result.mean["z"][-1], [1, 1, 2 / np.e - 1], atol=1e-6)
