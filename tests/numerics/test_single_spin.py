import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz, t
from tests.oracles import ATOM, PAULI, RULES, XYZ, Delta, Gamma, Omega, assert_close

SIGMAS = [qutip.Qobj(matrix) for matrix in PAULI]
VECTORS = [(1, 0, 0), (-1, 0, 0), (0, 0, 1), (0, 0, -1), (0, 0, 0), (0.3, -0.5, 0.2)]
PARAMS, TIMES = {Omega: 3, Delta: 1, Gamma: 1}, np.linspace(0, 2, 9)


def bloch_curves(H, jumps, vector, times, **options):
    rho = sum(v * sigma for v, sigma in zip((1, *vector), SIGMAS, strict=True)) / 2
    options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**7} | options
    return dict(
        zip(
            "xyz",
            qutip.mesolve(H, rho, times, jumps, e_ops=SIGMAS[1:], options=options).expect,
            strict=True,
        )
    )


def atom_curves(vector=(0, 0, -1)):
    return bloch_curves(1.5 * SIGMAS[1] + 0.5 * SIGMAS[3], [qutip.sigmam()], vector, TIMES)


@pytest.mark.parametrize("rules", RULES)
def test_any_single_spin_matches_qutip_at_the_default_step(rules):
    draw = np.random.default_rng(RULES.index(rules))
    h, weights = draw.normal(size=3), (draw.normal(size=(2, 4)) + 1j * draw.normal(size=(2, 4))) / 3
    H = h[0] * sx() + 3 * sp.cos(5 * t) * sy() + h[2] * t * sz()
    jumps = [
        sum(w * letter for w, letter in zip(row, (1, *XYZ.values()), strict=True))
        for row in weights
    ]
    sde = kt.derive(kt.Model(H=H, jumps=[jumps[0], sp.exp(-t) * jumps[1]]), rules=rules).sde
    matrices = [sum(w * sigma for w, sigma in zip(row, SIGMAS, strict=True)) for row in weights]
    reference = [
        h[0] * SIGMAS[1],
        [3 * SIGMAS[2], lambda t: np.cos(5 * t)],
        [h[2] * SIGMAS[3], lambda t: t],
    ]
    collapse = [matrices[0], qutip.QobjEvo([matrices[1], lambda t: np.exp(-t)])]
    for vector in VECTORS:
        result = kt.simulate(sde, kt.states.bloch(vector), TIMES, XYZ, trajectories=50_000)
        for name, expected in bloch_curves(reference, collapse, vector, TIMES).items():
            assert_close(result, name, expected)


@pytest.mark.parametrize("sampling", ["ring", "discrete"])
def test_means_are_exact_at_any_step(sampling):
    result = kt.simulate(
        ATOM,
        kt.states.down(),
        TIMES[::4],
        XYZ,
        params=PARAMS,
        trajectories=400_000,
        sampling=sampling,
    )
    assert result.dt == 1
    for name, expected in atom_curves().items():
        assert_close(result, name, expected[::4], slack=1e-6, errors=4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Heun()])
@pytest.mark.parametrize("rules", RULES)
def test_trajectories_pass_the_poles(rules, solver):
    """One of the four points of this state is the north pole."""
    tilt = np.arccos(1 / np.sqrt(3))
    axis = sp.sqrt(2) / 2 * (sx() - sy())
    pulse = sp.Piecewise((tilt / 2, t < 1), (0, True)) * axis
    model = kt.Model(H=pulse, jumps=[sp.Piecewise((0, t < 1), (1, True)) * sminus()])
    request = kt.states.up(), [0, 1, 1.5, 2], {"s": kt.observables.bloch_vector()}
    result = kt.simulate(
        kt.derive(model, rules=rules),
        *request,
        sampling="discrete",
        keep=True,
        solver=solver,
        trajectories=4000,
    )
    assert result.samples["s"][1, :, 2].max() == pytest.approx(np.sqrt(3), abs=1e-3)
    assert_close(result, "s", kt.exact(model, *request).mean["s"])
    if solver is None:
        np.testing.assert_allclose((result.samples["s"] ** 2).sum(axis=-1), 3, atol=1e-5)


def test_the_kick_follows_the_derived_diffusion():
    """Undriven, z moves without noise under the phi rules, and φ under the theta rules."""
    theta, phi = kt.fields()
    model, spread = kt.Model(jumps=[sminus()]), {}
    for rules in RULES:
        observables = {"z": sz(), "turn": sp.sin(4 * phi)}
        result = kt.simulate(
            kt.derive(model, rules=rules),
            kt.states.up(),
            [0, 0.1],
            observables,
            sampling="discrete",
        )
        spread[rules] = [bool(result.stderr[name][-1] > 1e-9) for name in observables]
    assert spread == {"phi": [False, True], "theta": [True, False], "covariant": [True, True]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        diffrax.Heun(),
        diffrax.Tsit5(),
        diffrax.ShARK(),
        pytest.param(diffrax.ItoMilstein(), marks=pytest.mark.slow),
    ],
    ids=lambda s: type(s).__name__,
)
def test_every_diffrax_solver_converges_to_the_same_means(solver):
    dt = 0.001 if isinstance(solver, diffrax.Euler | diffrax.ItoMilstein) else None
    result = kt.simulate(
        ATOM,
        kt.states.bloch([1, 0, 0]),
        TIMES,
        XYZ,
        params=PARAMS,
        solver=solver,
        dt=dt,
        trajectories=10_000,
    )
    assert result.method == f"Diffrax {type(solver).__name__}"
    for name, expected in atom_curves((1, 0, 0)).items():
        assert_close(result, name, expected, errors=4)


def solve_with_diffrax(system, solver, start, steps):
    def solve(y, key):
        terms = system.terms(diffrax.UnsafeBrownianPath((system.noise_size,), key))
        return diffrax.diffeqsolve(
            terms, solver, 0, 1, 1 / steps, y, adjoint=diffrax.ForwardMode()
        ).ys[0]

    return np.asarray(jax.vmap(solve)(start, jax.random.split(jax.random.key(0), len(start))))


def test_to_diffrax_hands_over_the_terms():
    system = kt.derive(ATOM).sde.to_diffrax(params=PARAMS)
    ends = solve_with_diffrax(system, diffrax.Euler(), system.sample(kt.states.down(), 8000), 400)
    expected = [curve[4] for curve in atom_curves().values()]
    assert [str(field) for field in system.fields] == ["x_0", "y_0", "z_0"]
    np.testing.assert_allclose(ends.mean(axis=0), expected, atol=0.045)
    np.testing.assert_allclose((ends**2).sum(axis=1).mean(), 3, atol=0.1)


def test_to_diffrax_converts_for_stratonovich_solvers():
    x = sp.Symbol("x")
    system = kt.SDE(fields=[x], drift=[-x], noise=[[x / 2]]).to_diffrax(convention="stratonovich")
    assert system.drift(0, jnp.ones(1), None) == pytest.approx(-1.125)
    ends = solve_with_diffrax(system, diffrax.Heun(), system.sample({x: 1}, 8000), 50)
    assert ends.mean() == pytest.approx(np.exp(-1), abs=0.01)


WIDTH, CENTRE = 1e-4, 77.7
KNOTS = CENTRE + WIDTH * np.linspace(-1, 1, 41)
PULSES = {
    "gaussian": sp.exp(-(((t - CENTRE) / WIDTH) ** 2)) / sp.sqrt(sp.pi),
    "expanded gaussian": sp.exp(sp.expand(-((t - 77) ** 2) * 10**4), evaluate=False)
    / sp.sqrt(sp.pi)
    / 100,
    "sech": sp.sech((t - CENTRE) / WIDTH) / sp.pi,
    "lorentzian": 1 / (1 + ((t - CENTRE) / WIDTH) ** 2) / sp.pi,
    "box": sp.Piecewise((0.5, sp.Abs(t - CENTRE) < WIDTH), (0, True)),
    "two conditions": sp.Piecewise((1, (t > CENTRE) & (t < CENTRE + WIDTH)), (0, True)),
    "heaviside": sp.Heaviside(t - CENTRE) - sp.Heaviside(t - CENTRE - WIDTH),
    "tanh edges": (sp.tanh((t - CENTRE) / WIDTH) - sp.tanh((t - CENTRE) / WIDTH - 4)) / 8,
    "erf edges": (sp.erf((t - CENTRE) / WIDTH) - sp.erf((t - CENTRE) / WIDTH - 4)) / 8,
    "train": sp.Piecewise((0.1, sp.Mod(t + 3, 10) < WIDTH), (0, True)),
    "sampled": kt.sampled(KNOTS, 1 - np.abs(np.linspace(-1, 1, 41))),
    "sampled record": kt.sampled([0, CENTRE - WIDTH, CENTRE, CENTRE + WIDTH, 100], [0, 0, 1, 0, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PULSES)
def test_a_short_late_pulse_is_not_skipped(name):
    """Each pulse has the area WIDTH, so it turns the spin by two radians."""
    model = kt.Model(H=PULSES[name] / WIDTH * sx())
    for times in ([0, 13, 100], [0, 77.70005, 100]):
        result = kt.simulate(
            model,
            kt.states.down(),
            times,
            {"s": kt.observables.bloch_vector()},
            keep=True,
            trajectories=4,
        )
        first, last = result.samples["s"][[0, -1], 0] @ [0, 1, 1j]
        assert np.angle(last / first) == pytest.approx(2, abs=1e-3)
    assert kt.exact(model, kt.states.down(), [0, 100], XYZ).mean["z"][-1] == pytest.approx(
        -np.cos(2), abs=1e-4
    )


def test_a_pulse_on_a_decaying_atom_with_parameters_and_a_given_step():
    centre = sp.Symbol("t_0")
    model = kt.Model(H=300 * sp.exp(-(((t - centre) / 0.002) ** 2)) * sx(), jumps=[sminus()])
    drive = [300 * SIGMAS[1], lambda t: np.exp(-(((t - 1.6) / 0.002) ** 2))]
    expected = bloch_curves([drive], [qutip.sigmam()], (0, 0, -1), TIMES, max_step=5e-4)
    for dt in (None, 0.25):
        result = kt.simulate(
            model, kt.states.down(), TIMES, XYZ, params={centre: 1.6}, dt=dt, trajectories=50_000
        )
        assert_close(result, "z", expected["z"])


def test_a_complex_sampled_drive_in_the_laboratory_frame():
    knots = np.linspace(0, 2, 400)
    drive = kt.sampled(knots, 1.5 * np.exp(-1j * knots)) * sp.exp(-30 * sp.I * t) * splus()
    model = kt.Model(H=15 * sz() + drive + drive.dag(), jumps=[sminus()])
    result = kt.simulate(model, kt.states.down(), TIMES, XYZ, trajectories=50_000)
    rotating = bloch_curves(1.5 * SIGMAS[1] - 0.5 * SIGMAS[3], [qutip.sigmam()], (0, 0, -1), TIMES)
    assert_close(result, "z", rotating["z"])


def test_exact_matches_qutip_and_has_no_errors():
    result = kt.exact(ATOM, kt.states.down(), TIMES, XYZ | {"lowering": sminus()}, params=PARAMS)
    curves = atom_curves()
    np.testing.assert_allclose(result.mean["z"], curves["z"], atol=1e-7)
    np.testing.assert_allclose(
        result.mean["lowering"], (curves["x"] - 1j * curves["y"]) / 2, atol=1e-7
    )
    assert not np.iscomplexobj(result.mean["z"]) and not result.stderr["z"].any()
