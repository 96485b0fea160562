"""Sites with any number of levels."""

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz
from tests.oracles import Gamma, Omega, assert_close

N, g = sp.symbols("N g", positive=True)
i, j = kt.indices("i j", N)
ATOM, a = kt.levels("atom", ["g", "s", "e"]), kt.boson("a")
s = ATOM.sigma
DOWN = kt.Sum(Omega * s("s", "e", i) + g * a.dag() * s("g", "e", i), i)
CAVITY = kt.Model(H=DOWN + DOWN.dag(), jumps=[a, sp.sqrt(Gamma) * s("g", "e", i)])


def random_matrix(draw, size):
    return draw.normal(size=(size, size)) + 1j * draw.normal(size=(size, size))


@pytest.mark.parametrize(
    "size, dt",
    [(2, None), (3, 5.0), *(pytest.param(d, 5.0, marks=pytest.mark.slow) for d in (4, 5, 6))],
)
def test_an_uncoupled_site_has_exact_means_and_second_moments_at_any_step(size, dt):
    draw, site, times = np.random.default_rng(size), kt.levels("q", size), [0, 0.4, 2.5]
    steady, driven, A, B = (x + x.conj().T for x in (random_matrix(draw, size) for _ in range(4)))
    first, second, root = (random_matrix(draw, size) / 3 for _ in range(3))
    rho = root @ root.conj().T / np.vdot(root, root).real
    H = site.operator(steady) + sp.cos(2 * kt.t) * site.operator(driven)
    model = kt.Model(H=H, jumps=[site.operator(first), sp.sin(kt.t) * site.operator(second)])
    wanted, count = {"A": site.operator(A), "B": site.operator(B)}, 200_000
    result = kt.simulate(
        model, kt.states.matrix(rho, site), times, wanted, dt=dt, keep=True, trajectories=count
    )
    solved = qutip.mesolve(
        [qutip.Qobj(steady), [qutip.Qobj(driven), lambda t: np.cos(2 * t)]],
        qutip.Qobj(rho),
        times,
        [qutip.Qobj(first), qutip.QobjEvo([qutip.Qobj(second), lambda t: np.sin(t)])],
        e_ops=[qutip.Qobj(x) for x in (A, B, A @ A, (A @ B + B @ A) / 2)],
    )
    x, y = result.samples["A"], result.samples["B"]
    for found, expected in zip((x, y, x * x, x * y), solved.expect, strict=True):
        assert (abs(found.mean(axis=-1) - expected) < 4.5 * found.std(axis=-1) / count**0.5).all()
    assert result.exact


def test_the_algebra_and_the_matrices():
    assert s("g", "e") * s("e", "s") == s("g", "s") and s("g", "e") * s("g", "e") == 0
    assert s("g", "g") + s("s", "s") + s("e", "e") == 1 and s("g", "e").dag() == s("e", "g")
    assert kt.Sum(s("g", "e", i), i) * kt.Sum(s("e", "g", i), i) == kt.Sum(
        s("g", "g", i), i
    ) + kt.Sum(s("g", "e", i) * s("e", "g", j), i, j, distinct=True)
    H, [loss, *decay] = CAVITY.to_qutip(params={N: 1, g: 2, Omega: 3, Gamma: 4}, cutoff=2)
    down = [qutip.basis(3, k) @ qutip.basis(3, 2).dag() for k in range(2)]
    half = 2 * qutip.tensor(qutip.create(2), down[0]) + 3 * qutip.tensor(qutip.qeye(2), down[1])
    assert half + half.dag() == H and decay == [2 * qutip.tensor(qutip.qeye(2), down[0])]


def test_the_equations_are_printed_in_matrix_form():
    shown = str(kt.derive(CAVITY))
    for line in (
        "dΔ = − ⅈ [dΦ, Δ] + Σ_L (LΔL† − ½{L†L, Δ}) dt + dξ",
        "dα_a = [− α_a/2 − Σ_{i} ⅈ g σ^ge_atom[i]] dt",
        "dΦ^ge[n] = g α_a* dt",
        "dΦ^se[n] = Ω dt",
    ):
        assert line in shown
    rydberg = kt.Model(H=g * kt.Sum(s("e", "e", i) * s("e", "e", (i + 1) % N), i))
    assert "dΦ^ee[n] = g (σ^ee_atom[n+1] + σ^ee_atom[n−1]) dt" in str(kt.derive(rydberg).sde)


def test_the_drift_is_that_of_the_bloch_equations():
    sde = kt.derive(
        kt.Model(H=Omega * (s("g", "e") + s("e", "g")), jumps=[sp.sqrt(Gamma) * s("s", "e")])
    ).sde
    expected = kt.symbol(sp.I * Omega * (s("g", "e") - s("e", "g")) - Gamma * s("e", "e"))
    assert sp.expand(sde.rate_of_change(s("e", "e")) - expected) == 0 and sde.exact
    assert len(sde.fields) == len(sde.drift) == 8


def test_verify_holds_beside_every_kind_of_site_and_channel():
    L, K, G = kt.spin("L", S=sp.Symbol("S")), kt.spin("K", S=1), sp.IndexedBase("G")
    H = CAVITY.H + sx() * L.z() ** 2 + K.x() ** 2 * sz() + kt.Sum(s("e", "e", i) * K.z(), i)
    jumps = [kt.Channel(s("g", "e", i), rate=G[i, j]), kt.Sum(s("s", "e", i), i), a * a]
    jumps += [sminus() * a.dag() + L.minus(), K.minus() ** 2 + 0.2]
    assert kt.verify(kt.Model(H=H, jumps=jumps)).holds


@pytest.mark.parametrize("part", ["damping_of", "mean_field"])
def test_verify_finds_a_wrong_sign(part, monkeypatch):
    from keldyshtwa.stochastic import matrixform

    right = getattr(matrixform, part)
    monkeypatch.setattr(matrixform, part, lambda each: -right(each))
    report = kt.verify(kt.Model(H=CAVITY.H, jumps=[kt.Sum(s("s", "e", i), i)]))
    assert not report.holds and "The drift of" in str(report)


@pytest.mark.slow
def test_atoms_in_a_cavity_follow_the_master_equation():
    state = kt.states.level("s", ATOM) * kt.states.vacuum()
    wanted = {"n": a.dag() * a, "e": s("e", "e", i), "pair": s("s", "s", i) * s("g", "g", j)}
    request, params = (CAVITY, state, [0, 1, 2, 4], wanted), {N: 3, g: 0.2, Omega: 1, Gamma: 0.5}
    result = kt.simulate(*request, params=params)
    for name, expected in kt.exact(*request, params=params, cutoff=5).mean.items():
        assert_close(result, name, expected, slack=0.005)


@pytest.mark.slow
def test_two_levels_under_collective_decay_are_spins():
    """The same equations by two engines."""
    pair, times = kt.levels("pair", ["up", "down"]), np.linspace(0, 0.3, 7)
    results = []
    for lower, state in (
        (sminus(i), kt.states.up()),
        (pair.sigma("down", "up", i), kt.states.level("up", pair)),
    ):
        E = kt.Sum(lower, i)
        model = kt.Model(H=3 * (E + E.dag()), jumps=[E, lower])
        request = kt.derive(model, rules="matched"), state, times, {"I": E.dag() * E / N**2}
        results.append(kt.simulate(*request, params={N: 20}))
    assert_close(results[1], "I", results[0].mean["I"], errors=7, slack=0.001)


@pytest.mark.slow
def test_two_times_of_an_atom_are_exact():
    drive = s("e", "s") + 0.7 * s("e", "g")
    wanted = {"g1": (s("e", "g"), s("g", "e")), "three": (s("s", "g"), s("e", "e"), s("g", "g"))}
    request = (
        kt.Model(H=drive + drive.dag(), jumps=[s("g", "e")]),
        kt.states.level("g", ATOM),
        [0, 0.5, 2],
        wanted,
    )
    result = kt.correlate(*request, t=0.7, trajectories=40_000)
    for name, expected in kt.exact_correlate(*request, t=0.7).mean.items():
        assert_close(result, name, expected, slack=0)


def test_states_by_site():
    state = kt.states.level("e", ATOM, sites=1) * kt.states.mixed(ATOM)
    found = kt.exact(kt.Model(), state, [0], {"e": s("e", "e", i)}, params={N: 2}).mean["e"]
    np.testing.assert_allclose(found, [[1 / 3, 1]])


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: kt.levels("atom", ["g", "g"]), "different names"),
        (lambda: kt.levels("atom", 11), "from 2 to 10"),
        (lambda: s("g", "x"), "has the levels"),
        (lambda: ATOM.operator(np.eye(2)), "3×3"),
        (lambda: kt.states.matrix([1, 1, 0], ATOM), "Normalise"),
        (lambda: kt.states.matrix(np.diag([1.5, -0.5, 0]), ATOM), "negative eigenvalue"),
        (lambda: kt.derive(CAVITY, rules="phi"), "matched noise"),
        (lambda: kt.derive(CAVITY, product="ordinary"), "star product"),
        (lambda: kt.correspondence_sde(CAVITY), "kt.verify"),
        (lambda: kt.left(s("g", "e")), "matrix form"),
        (lambda: kt.derive(CAVITY).sde.diffusion, "matrix form"),
        (lambda: kt.fluctuations(CAVITY), "kt.correlate"),
        (
            lambda: kt.simulate(kt.Model(H=s("e", "e")), kt.states.up(), [0], {"z": splus()}),
            "says nothing of atom",
        ),
        (
            lambda: kt.simulate(
                kt.Model(H=kt.Sum(sp.IndexedBase("h")[i] * s("e", "e", i), i)),
                kt.states.mixed(ATOM),
                [0, 1],
                {"e": s("e", "e")},
                params={N: 2, "h": [1, 1j]},
            ),
            "not Hermitian",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_weak_jump_keeps_its_noise_beside_a_strong_one():
    model = kt.Model(H=sz(0) * sz(1), jumps=[s("g", "s"), 1000**0.5 * s("g", "e")])
    state = kt.states.level("s", ATOM) * kt.states.up()
    result = kt.simulate(model, state, [0, 1], {"s": s("s", "s")}, keep=True)
    assert result.samples["s"][-1].var() == pytest.approx(np.exp(-1) - np.exp(-2), abs=0.02)


@pytest.mark.slow
def test_a_large_diagonal_rate_matrix_is_exact():
    rates, G = np.linspace(0.1, 2, 70), sp.IndexedBase("G")
    model = kt.Model(jumps=[kt.Channel(s("g", "e", i), rate=G[i, j])])
    request = model, kt.states.level("e", ATOM), [0, 3], {"e": s("e", "e", i)}
    result = kt.simulate(*request, params={N: 70, G: np.diag(rates)})
    assert_close(result, "e", np.exp(-np.outer([0, 3], rates)), slack=0)


def test_an_atom_that_the_model_leaves_alone():
    request = kt.states.level("s", ATOM) * kt.states.up(), [0], {"s": s("s", "s")}
    assert kt.simulate(kt.Model(), *request, trajectories=8).mean["s"] == pytest.approx(1)
    with pytest.raises(ValueError, match="clusters=1"):
        kt.simulate(kt.Model(H=sx()), *request)
