import warnings

import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz, t
from keldyshtwa.numerics.exact import generator

UP, DOWN, ALONG_X = kt.states.up(), kt.states.down(), kt.states.bloch([1, 0, 0])
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6, "method": "dop853"}
TIMES = np.array([0, 0.1, 0.35, 1, 1.2, 3])
N, J = sp.Symbol("N"), sp.IndexedBase("J")
i, j = kt.indices("i j", N)
a = kt.boson("a")


def last(model, state, times, observable, **options):
    return kt.exact(model, state, times, {"A": observable}, **options).mean["A"][-1]


def on(site, operator, spins=3):
    return qutip.tensor([operator if k == site else qutip.qeye(2) for k in range(spins)])


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("kind", ["vector", "mixed", "open", "open, without a superoperator"])
def test_means_and_correlations_are_those_of_qutip(monkeypatch, kind, driven):
    if "superoperator" in kind:
        monkeypatch.setattr(generator, "_MOST_ENTRIES", 0)
    rates = np.array([[1, 0.3j, 0.1], [-0.3j, 0.8, 0], [0.1, 0, 0.5]]) * ("open" in kind)
    drive, gate = (sp.exp(2 * sp.I * t) * splus(0), 1 + sp.sin(t)) if driven else (splus(0), 1)
    channel = kt.Channel(sminus(i), rate=gate * J[i, j])
    H = drive + drive.dag() + sx(0) * sy(1) + 0.7 * sz(1) * sx(2)
    model = kt.Model(H=H, jumps=[channel] * ("open" in kind))
    options = {"params": {N: 3, J: rates}} if "open" in kind else {}
    length = 0.5 if kind == "mixed" else 1
    state = kt.states.bloch([0, 0.6 * length, -0.8 * length], 1) * kt.states.bell(
        "psi-", sites=(2, 0)
    )

    x, y, z, down = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
    H = qutip.QobjEvo([on(0, down.dag()), lambda t: np.exp(2j * t * driven)])
    H = H + H.dag() + on(0, x) * on(1, y) + 0.7 * on(1, z) * on(2, x)
    loss = sum(
        rates[m, n] * (qutip.sprepost(A, B) - (qutip.spre(B * A) + qutip.spost(B * A)) / 2)
        for m, n in np.ndindex(3, 3)
        for A, B in [(on(n, down), on(m, down.dag()))]
    )
    whole = qutip.liouvillian(H) + qutip.QobjEvo([loss, lambda t: 1 + np.sin(t) * driven])
    spin = (1 + length * (0.6 * y - 0.8 * z)) / 2
    rho = qutip.tensor(qutip.singlet_state().proj(), spin).permute([0, 2, 1])

    def evolved(rho, times):
        return qutip.mesolve(whole, rho, times, options=TIGHT | {"normalize_output": False}).states

    states, measured = evolved(rho, TIMES), on(0, down) * on(1, z)
    result = kt.exact(model, state, TIMES, {"A": t * sminus(0) * sz(1)}, **options)
    expected = TIMES * qutip.expect(measured, states)
    np.testing.assert_allclose(result.mean["A"], expected, atol=1e-9)
    pair = {"C": (sminus(0) * sz(1), splus(2))}
    result = kt.exact_correlate(model, state, TIMES, pair, t=1, **options)
    later = evolved(on(2, down.dag()) * states[3], 1 + TIMES)
    np.testing.assert_allclose(result.mean["C"], [(measured * x).tr() for x in later], atol=1e-9)


def test_a_state_vector_reaches_beyond_ten_spins():
    model = kt.Model(H=kt.Sum(sz(i) * sz((i + 1) % N), i))
    assert last(model, ALONG_X, [0, 0.3], sx(0), params={N: 13}) == pytest.approx(np.cos(0.6) ** 2)
    with pytest.raises(ValueError, match="limit for explicit matrices is 1,024"):
        last(model, kt.states.bloch([1 - 1e-9, 0, 0]), [0, 0.3], sx(0), params={N: 13})


@pytest.mark.parametrize("jumps", [[], [sz()]], ids=["vector", "matrix"])
def test_a_squeezed_state_turns_in_its_trap(jumps):
    state = kt.states.squeezed(0.3, a, phase=0.7, alpha=0.5j) * UP
    found = last(kt.Model(H=a.dag() * a, jumps=jumps), state, [0, 1], a**2, cutoff=30)
    expected = (-0.25 - np.exp(0.7j) * np.sinh(0.6) / 2) * np.exp(-2j)
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_units_do_not_matter(unit):
    model = kt.Model(H=unit * sp.cos(unit * t) * sx())
    assert last(model, UP, np.array([0, 20]) / unit, sz()) == pytest.approx(
        np.cos(2 * np.sin(20)), abs=1e-10
    )


def test_a_slow_decay_survives_beside_a_fast_phase():
    model = kt.Model(H=1e12 / 2 * sz(), jumps=[sminus()])
    assert last(model, UP, np.linspace(0, 1, 11), sz()) == pytest.approx(2 / np.e - 1, abs=1e-12)
    with pytest.warns(UserWarning, match="rounding can move the result"):
        last(kt.Model(H=1e15 * sz()), ALONG_X, [0, 1], sx())


def test_nearly_equal_steps_are_not_taken_for_equal():
    times = np.array([0, 1, 2 + 2**-42])
    found = last(kt.Model(H=2**30 * sz()), ALONG_X, times, sy())
    assert found == pytest.approx(np.sin(2**31 * times[-1]), abs=1e-5)


def test_an_energy_offset_costs_no_digits():
    assert last(kt.Model(H=1e18 + sz()), ALONG_X, [0, 1], sx()) == pytest.approx(np.cos(2))


@pytest.mark.parametrize(
    ("pulse", "end", "area"),
    [
        (sp.exp(-(((t - 900) / 1e-4) ** 2)) * 1e4, 1000, np.sqrt(np.pi)),
        (100 * sp.exp(100.0 * (t - 10)) * sp.Heaviside(10 - t), 20, 1),
        (sp.Piecewise((1e6, (t > 70) & (t < 70 + 2**-20)), (0, True)), 100, 1e6 / 2**20),
        (sp.Piecewise((sp.sqrt(1 - t), t < 1), (0, True)), 2, 2 / 3),
        (sp.Abs(t - 0.9999), 1, (0.9999**2 + 1e-8) / 2),
        (sp.besselj(1, 2 * t), 3, (1 - float(sp.besselj(0, 6))) / 2),
        (sp.Sum(sp.exp(-100 * (t - N) ** 2), (N, 1, 3)), 4, 0.3 * np.sqrt(np.pi)),
        (kt.sampled([50, 50.001, 50.003], [0, 1000, 0]), 100, 1.5),
        (kt.sampled([1, 2, 3], [1, 2, 1]).subs(t, 2 * t - 9), 10, 1.5),
        (sp.floor(t) / 7, 4.5, 8 / 7),
        (t**13, 1.2, 1.2**14 / 14),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_pulse_turns_a_spin_by_its_area(pulse, end, area):
    assert last(kt.Model(H=pulse * sx()), UP, [0, end], sy()) == pytest.approx(
        -np.sin(2 * area), abs=1e-7
    )


def test_a_late_rate_and_a_weak_one_beside_a_strong_one_act():
    gate = (1 + sp.tanh((t - 10) / 0.5)) / 2
    model = kt.Model(jumps=[kt.Channel(sminus(), rate=gate)])
    assert last(model, UP, [0, 20], splus() * sminus()) == pytest.approx(np.exp(-10), rel=1e-6)
    model = kt.Model(jumps=[kt.Channel([sminus(0), sminus(1)], rate=np.diag([1e12, 1.0]))])
    assert last(model, UP, [0, 1], sz(1)) == pytest.approx(2 / np.e - 1, abs=1e-3)


def test_a_small_or_late_imaginary_part_of_an_observable_is_kept():
    model, state = kt.Model(H=sz()), kt.states.bloch([0, 1, 0])
    assert last(model, state, [0], 1e15 * sz() + splus()).imag == pytest.approx(0.5)
    late = kt.exact(model, state, range(10), {"A": sp.KroneckerDelta(t, 8) * sp.I + sz()})
    assert late.mean["A"][8].imag == pytest.approx(1)


@pytest.mark.parametrize(
    "gate", [1, sp.exp(-(((t - 0.93) / 1e-3) ** 2))], ids=["always", "briefly"]
)
def test_a_small_part_of_h_that_is_not_hermitian_is_refused(gate):
    H = 1e12 * sz(0) + gate * kt.Sum(J[i, j] * splus(i) * sminus(j), i, j)
    with pytest.raises(ValueError, match="H is not Hermitian"):
        last(kt.Model(H=H), UP, [0, 1], sz(), params={N: 2, J: [[0, 1], [0, 0]]})


def test_a_cutoff_that_is_reached_out_of_sight_warns():
    there_and_back = kt.Model(H=a.dag() * a + 2 * (a + a.dag()))
    with pytest.warns(UserWarning, match="cutoff is too low"):
        last(there_and_back, kt.states.vacuum(), [0, 2 * np.pi], a, cutoff=26)
    with pytest.warns(UserWarning, match="cutoff is too low"):
        last(kt.Model(H=a.dag() * a), kt.states.coherent(12), [0], a, cutoff=10)
    with pytest.warns(UserWarning, match="cutoff is too low"):
        pair = {"C": (a**3, a.dag() ** 3)}
        kt.exact_correlate(kt.Model(jumps=[a]), kt.states.vacuum(), [0, 1], pair, cutoff=4)
    with warnings.catch_warnings(action="error"):
        last(there_and_back, kt.states.vacuum(), [0, 2 * np.pi], a, cutoff=50)


def test_a_singular_coefficient_is_refused():
    with pytest.raises(ValueError, match="times:|params:"):
        last(kt.Model(H=sx() / (t - 0.3)), UP, [0, 1], sz())


@pytest.mark.parametrize(
    "model, too_low",
    [
        (kt.Model(jumps=[a**4 - 16]), [8, 11, 12]),
        (kt.Model(H=a**3 + a.dag() ** 3), [3, 6]),
        (kt.Model(H=a**2 + a.dag() ** 2), [2]),
    ],
)
def test_the_cutoff_is_watched_as_far_as_a_process_reaches(model, too_low):
    for cutoff in too_low:
        with pytest.warns(UserWarning, match="cutoff is too low"):
            last(model, kt.states.vacuum(), [0, 0.5], a.dag() * a, cutoff=cutoff)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_process_that_adds_no_photons_does_not_widen_the_watch():
    model = kt.Model(H=a.dag() ** 4 * a**4, jumps=[a**4])
    assert last(model, kt.states.vacuum(), [0, 1], a.dag() * a, cutoff=3) == pytest.approx(0)


@pytest.mark.parametrize("power, cutoff", [(2, 2), (3, 3), (4, 3)])
@pytest.mark.parametrize("from_the_right", [False, True])
def test_an_inserted_operator_that_passes_the_cutoff_warns(power, cutoff, from_the_right):
    one = 1 + 0 * a
    entry = (a**power, a.dag() ** power, *[one] * from_the_right)
    with pytest.warns(UserWarning, match="cutoff is too low"):
        kt.exact_correlate(
            kt.Model(jumps=[a]), kt.states.vacuum(), [0, 1], {"g": entry}, cutoff=cutoff
        )


def test_a_broad_state_that_the_cutoff_trims_warns():
    with pytest.warns(UserWarning, match="cutoff is too low"):
        last(kt.Model(H=a.dag() * a), kt.states.thermal(100), [0], a.dag() * a, cutoff=570)


def test_qutip_gets_every_term_that_falls_on_one_entry():
    pytest.importorskip("qutip")
    a = kt.boson("a")
    H, _ = kt.Model(H=a.dag() * a + a.dag() ** 2 * a**2).to_qutip(cutoff=4)
    assert np.allclose(H.full(), np.diag([0, 1, 4, 9]))
