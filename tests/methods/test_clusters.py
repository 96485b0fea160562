"""Clusters, inside which all is exact."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz
from tests.oracles import assert_close

N, J, G = sp.Symbol("N"), sp.IndexedBase("J", real=True), sp.IndexedBase("G")
i, j = kt.indices("i j", N)
AFTER, TIMES = (i + 1) % N, [0, 0.4, 1, 2.5]
XXZ = kt.Model(
    H=kt.Sum(J[i] * (sx(i) * sx(AFTER) + sy(i) * sy(AFTER) + sz(i) * sz(AFTER) / 2), i) / 4
)


def neel(count):
    return kt.states.bloch([[0, 0, (-1) ** k] for k in range(count)])


def assert_exact(model, clusters, state, wanted, trajectories=10_000, **options):
    derivation = kt.derive(model, clusters=clusters)
    result = kt.simulate(derivation, state, TIMES, wanted, trajectories=trajectories, **options)
    for name, expected in kt.exact(model, state, TIMES, wanted, **options).mean.items():
        assert_close(result, name, expected, slack=1e-5, errors=4.5)
    return result


@pytest.mark.slow
def test_one_open_cluster_of_any_sites_is_the_master_equation():
    atom, K = kt.levels("atom", ["g", "s", "e"]), kt.spin("K", S=1)
    hopping = sp.exp(sp.I * kt.t) * splus() * atom.sigma("g", "e") + K.plus() * atom.sigma("s", "e")
    H = hopping + hopping.dag() + sz() * K.z() ** 2 * atom.sigma("g", "g")
    model = kt.Model(H=H, jumps=[sminus() + K.minus() / 2 + 0.3, atom.sigma("g", "s")])
    state = kt.states.level("e", atom) * kt.states.bloch([0.3, 0, 0.4]) * kt.states.down(K)
    wanted = {
        "three": sx() * K.y() * atom.sigma("g", "s"),
        "v": kt.observables.variance(sz() + K.z()),
    }
    result = assert_exact(model, [[0, (atom, 0), (K, 0)]], state, wanted, 2000)
    assert result.exact and not result.cautions


@pytest.mark.slow
def test_clusters_that_are_not_joined_are_exact_in_an_indexed_model():
    """With bonds, their jumps and a rate matrix that all stay inside, and a last short cluster."""
    rates = scipy.linalg.block_diag([[1, 0.5j], [-0.5j, 1]], [[0.4, 0.4], [0.4, 0.4]], 0.7)
    on_bonds = kt.Channel(sminus(i) * sz(AFTER), rate=J[i] / 3)
    model = kt.Model(
        H=XXZ.H + kt.Sum(sx(i), i), jumps=[kt.Channel(sminus(i), rate=G[i, j]), on_bonds]
    )
    state = kt.states.bell("psi-", sites=(2, 3)) * kt.states.up()
    wanted = {
        "pairs": sx(i) * sy(j),
        "square": kt.Sum(sz(i), i) ** 2,
        "four": sz(0) * sx(1) * sz(2) * sz(3),
    }
    assert_exact(model, 2, state, wanted, params={N: 5, J: [3, 0, 2, 0, 0], G: rates})


@pytest.mark.slow
@pytest.mark.parametrize("spins, jumps", [(10, []), (4, [sminus(i), kt.Sum(sminus(i), i)])])
def test_the_largest_clusters(spins, jumps):
    model, params = kt.Model(H=XXZ.H, jumps=jumps), {N: spins, J: np.linspace(1, 3, spins)}
    assert_exact(model, spins, neel(spins), {"z": sz(i), "xx": sx(0) * sx(2)}, 2000, params=params)


def test_clusters_mend_a_ring_of_dimers_that_single_spins_get_wrong():
    """The error of single spins is confirmed by a Runge–Kutta integration of their equations."""
    bonds, times = np.array([1, 0.2] * 6), np.linspace(0, 10, 21)
    request = neel(12), times, {"m": sum((-1) ** k * sz(k) for k in range(12)) / 12}
    exact = kt.exact(XXZ, *request, params={N: 12, J: bonds}).mean["m"]
    single, pairs = (
        kt.simulate(kt.derive(XXZ, clusters=size), *request, params={N: 12, J: bonds})
        for size in (1, 2)
    )
    signs, phases = (
        (-1.0) ** np.arange(12),
        np.random.default_rng(0).uniform(0, 2 * np.pi, (2000, 12)),
    )
    spins, curve = (
        np.stack([2**0.5 * np.cos(phases), 2**0.5 * np.sin(phases), signs + 0 * phases], -1),
        [],
    )

    def velocity(spins):
        field = bonds[:, None] * np.roll(spins, -1, 1) + np.roll(bonds[:, None] * spins, 1, 1)
        return np.cross(field * [0.5, 0.5, 0.25], spins)

    for _ in range(41):
        curve.append((spins[..., 2] * signs).mean())
        slopes = [velocity(spins)]
        for share in (0.5, 0.5, 1):
            slopes.append(velocity(spins + share * 0.25 * slopes[-1]))
        spins = spins + 0.25 * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
    assert_close(single, "m", curve[::2], slack=0.02)
    assert abs(single.mean["m"] - exact).max() == pytest.approx(0.72, abs=0.015)
    assert abs(pairs.mean["m"] - exact).max() == pytest.approx(0.07, abs=0.015)


@pytest.mark.slow
def test_written_out_and_indexed_models_are_cut_alike():
    H = kt.Sum(J[i, j] * (sx(i) * sx(j) + sz(i) * sy(j)), i, j, distinct=True) + sz(0) * sz(3) * sx(
        1
    )
    model = kt.Model(H=H, jumps=[sminus(i) + sminus(AFTER) / 2])
    params = {J: np.random.default_rng(0).uniform(size=(5, 5)) / 3}
    request, clusters = (neel(5), TIMES[:3], {"z": sz(1), "xx": sx(0) * sx(3)}), [[0, 3, 4], [1, 2]]
    written = kt.simulate(kt.derive(model.expand(N=5), clusters=clusters), *request, params=params)
    indexed = kt.simulate(kt.derive(model, clusters=clusters), *request, params=params | {N: 5})
    for name, expected in written.mean.items():
        assert_close(indexed, name, expected, errors=6, slack=0)


@pytest.mark.slow
def test_two_times_in_one_cluster_are_exact():
    E = sminus(0) + sminus(1)
    model = kt.Model(H=sx(0) + sx(0) * sx(1) + sz(1) * sy(0), jumps=[E])
    request = (
        kt.states.up(),
        [0, 0.5, 2],
        {"g1": (E.dag(), E), "zz": (sx(0) * sy(1), sz(0) * sz(1))},
    )
    result = kt.correlate(kt.derive(model, clusters=2), *request, t=0.7)
    for name, expected in kt.exact_correlate(model, *request, t=0.7).mean.items():
        assert_close(result, name, expected, slack=0)


def test_the_derivation_says_what_is_dropped_and_keeps_its_clusters():
    derivation = kt.derive(XXZ, clusters=4)
    assert "beyond a cluster" in derivation.dropped[0].reason and "[V, Δ]" in str(derivation)
    assert kt.verify(derivation).holds
    assert derivation.subs(N, 4).exact and derivation.sde.expand(N=4).exact
    assert not derivation.subs(N, 5).exact and not derivation.sde.subs(N, 8).exact


def test_runs_with_other_clusters_do_not_merge():
    request = neel(4), [0], {"z": sz(0)}
    options = {"params": {N: 4, J: [1] * 4}, "trajectories": 8}
    first, second = (
        kt.simulate(kt.derive(XXZ, clusters=each), *request, seed=seed, **options)
        for seed, each in enumerate(([[0, 1], [2, 3]], [[0, 3], [1, 2]]))
    )
    with pytest.raises(ValueError, match="model"):
        kt.merge(first, second)


def test_the_strongest_bonds_are_joined_first():
    bonds = np.diag([0.5, 0.9, 0.1, 0.8, 0.7, 0], k=1)
    assert kt.couplings.clusters(bonds, 2) == [[0], [1, 2], [3, 4], [5], [6]]
    assert kt.couplings.clusters(scipy.sparse.csr_array(-bonds.T), 3) == [[0, 1, 2], [3, 4, 5], [6]]
    assert kt.couplings.clusters(kt.couplings.chain(5), 2) == [[0, 1], [2, 3], [4]]


def run(model, clusters, state, spins):
    params = {N: spins, J: [1] * spins}
    return kt.simulate(
        kt.derive(model, clusters=clusters), state, [0, 1], {"z": sz()}, params=params
    )


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: kt.derive(XXZ, clusters=11), "ten spins"),
        (lambda: kt.derive(XXZ, clusters=10**9), "ten spins"),
        (lambda: kt.derive(kt.Model(jumps=[sminus(i)]), clusters=5), "four spins"),
        (lambda: run(kt.Model(H=XXZ.H, jumps=[kt.Sum(sminus(i), i)]), 6, neel(6), 6), "four spins"),
        (lambda: kt.derive(XXZ, clusters=0), "expected a size"),
        (lambda: kt.derive(XXZ, clusters=[0, 1]), "lists of sites"),
        (lambda: kt.derive(XXZ, clusters=[[0, 1], [1, 2]]), "named twice"),
        (lambda: run(XXZ, [[0, 7]], neel(4), 4), "has 4 such sites"),
        (
            lambda: run(XXZ, 2, kt.states.bell("phi+", sites=(1, 2)) * kt.states.up(), 4),
            "Bell pair",
        ),
        (lambda: kt.derive(kt.Model(jumps=[kt.boson("a")]), clusters=2), "no spins"),
        (lambda: kt.derive(XXZ, clusters=2, rules="theta"), "matched noise"),
        (lambda: kt.couplings.clusters(np.ones((2, 3)), 2), "square"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_products_under_sums_are_exact_however_they_fall_into_clusters():
    E, Z, a = kt.Sum(sminus(i), i), kt.Sum(sz(i), i), kt.boson("a")
    model = kt.Model(H=XXZ.H + kt.Sum(sx(i), i) + a.dag() * a)
    wanted = {
        "g2": kt.observables.g2(E),
        "Z4": Z**4,
        "mode": a.dag() * a * Z**3,
        "free": sx(i) * Z**2,
    }
    request, params = (
        (kt.states.up() * kt.states.coherent(1), TIMES, wanted),
        {N: 5, J: [3, 2, 0, 4, 0]},
    )
    result = kt.simulate(kt.derive(model, clusters=3), *request, params=params, trajectories=10_000)
    for name, expected in kt.exact(model, *request, params=params, cutoff=12).mean.items():
        assert_close(result, name, expected, slack=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("third", [0 * sx(), 0.5 + 0 * sx()])
def test_a_number_among_the_jumps_of_a_rate_matrix_lies_in_any_cluster(third):
    channel = kt.Channel([sminus(2), sminus(3), third], rate=0.9 + 0.1 * np.eye(3))
    assert_exact(
        kt.Model(H=sz(0) + sz(1), jumps=[channel]), 2, kt.states.up(), {"z": sz(2)}, 40_000
    )
