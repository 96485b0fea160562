"""What the equations conserve, the default step conserves, however long the run.

A conserved quantity is compared with its own start on the same trajectories, so no sampling noise
enters and a few trajectories are enough.
"""

from functools import cache

import numpy as np
import pytest
import scipy.integrate
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz

N, K, D, G = sp.symbols("N K D G", real=True)
J = sp.IndexedBase("J", real=True)
i, j = kt.indices("i j", N)
a = kt.boson("a")
Z = kt.Sum(sz(i), i)
BOND = sx(i) * sx(j) + sy(i) * sy(j) + D * sz(i) * sz(j)
XXZ = K * kt.Sum(J[i, j] * BOND, i, j, distinct=True) / 2
RING = {N: 8, K: 1, J: kt.couplings.chain(8, periodic=True)}
CHAIN = {N: 8, K: 0.4, D: 5, J: kt.couplings.chain(8)}
NEEL = kt.states.up([0, 2, 4, 6]) * kt.states.down()
ALLOWED = 0.005


@cache
def xxz(dephasing=False):
    return kt.derive(kt.Model(H=XXZ, jumps=[G * Z] if dephasing else [])).sde


def drift(system, state, span, observables, **options):
    times = np.linspace(0, span, 5)
    result = kt.simulate(system, state, times, observables, trajectories=32, **options)
    return max(np.abs(mean - mean[0]).max() for mean in result.mean.values())


@pytest.mark.parametrize("span", [2, 20, 100, 1000])
@pytest.mark.parametrize(
    ("anisotropy", "state"), [(1, kt.states.up()), (0.5, kt.states.bloch([0.6, 0, 0.8]))]
)
def test_a_ring_keeps_its_energy_and_magnetisation(anisotropy, state, span):
    wanted = {"energy": XXZ / N, "z": Z / N}
    assert drift(xxz(), state, span, wanted, params=RING | {D: anisotropy}) < ALLOWED


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_conservation_does_not_depend_on_the_units(scale):
    wanted, params = {"energy": XXZ / N, "z": Z / N}, RING | {D: 1, K: scale}
    result = kt.simulate(
        xxz(),
        kt.states.up(),
        np.linspace(0, 100 / scale, 5),
        wanted,
        params=params,
        trajectories=32,
    )
    assert np.ptp(result.mean["energy"]) < ALLOWED * scale and np.ptp(result.mean["z"]) < ALLOWED


@pytest.mark.parametrize("span", [2, 300])
def test_collective_dephasing_keeps_them_too(span):
    wanted, params = {"energy": XXZ / N, "z": Z / N}, RING | {D: 1, G: 0.3}
    assert drift(xxz(dephasing=True), kt.states.up(), span, wanted, params=params) < ALLOWED


def test_a_gapped_chain_keeps_its_energy_and_its_order():
    wanted = {"energy": XXZ / N, "z": sz(i)}
    times = [0, 20, 200, 1000]
    result = kt.simulate(
        xxz(), NEEL, times, wanted, params=CHAIN, sampling="discrete", trajectories=128
    )
    staggered = result.mean["z"] @ (-1.0) ** np.arange(8)
    assert np.ptp(result.mean["energy"]) < ALLOWED
    assert np.ptp(result.mean["z"].mean(axis=1)) < ALLOWED
    assert staggered[1] == pytest.approx(7.7, abs=0.2) and (staggered[1:] < 8).all()


@pytest.mark.parametrize("span", [2, 200, 1000])
def test_spins_and_a_mode_keep_their_excitations(span):
    H = a.dag() * kt.Sum(sminus(i), i) + a * kt.Sum(splus(i), i)
    wanted = {"excitations": (a.dag() * a + Z / 2) / N, "energy": H / N}
    state = kt.states.up() * kt.states.vacuum(a)
    assert drift(kt.Model(H=H), state, span, wanted, params={N: 10}) < ALLOWED / 10


@pytest.mark.slow
@pytest.mark.parametrize("dephasing", [0, 0.3])
def test_nonlinear_modes_keep_their_photons(dephasing):
    b = kt.boson("b")
    H = a.dag() * b + b.dag() * a + (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2) / 8
    model = kt.Model(H=H, jumps=[dephasing * a.dag() * a] if dephasing else [])
    wanted = {"photons": a.dag() * a + b.dag() * b} | ({} if dephasing else {"energy": H})
    state = kt.states.coherent(2, a) * kt.states.vacuum(b)
    assert drift(model, state, 1000, wanted) < ALLOWED


def test_a_far_detuned_exchange_keeps_its_slow_phase():
    """Against SciPy, on the 16 points of discrete sampling: ṡ = ω × s with ω = 2 ∂H/∂s."""

    def velocity(_, flat):
        spins = flat.reshape(2, -1, 3)
        field = spins[::-1] * [1, 1, 0]
        field[0, :, 2] = 20
        return np.cross(field, spins).ravel()

    model = kt.Model(H=10 * sz(0) + splus(0) * sminus(1) + sminus(0) * splus(1))
    state = kt.states.down(0) * kt.states.bloch([1, 0, 0], 1)
    times = np.linspace(0, 100, 21)
    wanted = {f"s{n}": kt.observables.bloch_vector(n) for n in range(2)}
    result = kt.simulate(
        model, state, times, wanted, sampling="discrete", trajectories=128, keep=True
    )
    start = np.stack([result.samples[name][0] for name in wanted])
    points, counts = np.unique(start.round(12), axis=1, return_counts=True)
    path = scipy.integrate.solve_ivp(
        velocity, (0, 100), points.ravel(), "DOP853", times, rtol=1e-8, atol=1e-8
    )
    expected = counts @ path.y.reshape(2, -1, 3, len(times))[1, :, 0] / counts.sum()
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(result.mean["s1"][:, 0], expected, atol=0.01)


def test_a_run_that_is_too_long_for_its_phases_names_a_step_that_will_do():
    with pytest.raises(ValueError, match=r"times: this run needs .* dt = [\d.]+ will do"):
        kt.simulate(xxz(), kt.states.up(), [0, 3e5], {"z": Z}, params=RING | {D: 1})


@pytest.mark.parametrize("loss", [0, 1e-5])
def test_a_free_oscillator_keeps_its_phase(loss):
    model = kt.Model(H=a.dag() * a, jumps=[sp.sqrt(loss) * a])
    result = kt.simulate(model, kt.states.coherent(10), [0, 1e4], {"a": a}, trajectories=32)
    start, end = result.mean["a"]
    assert abs(np.angle(end / start * np.exp(1e4j))) < (0.01 if loss else 1e-3)
