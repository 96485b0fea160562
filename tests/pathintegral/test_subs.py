"""`subs` against the same thing typed with those values, against `params`, and against matrices."""

import pickle

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sz

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, M, g, h = sp.symbols("N M g h")
z = sp.Symbol("z", complex=True)
i, j = kt.indices("i j", N)
J, K = sp.IndexedBase("J", real=True), sp.IndexedBase("K", real=True)
G, c = sp.IndexedBase("G"), sp.IndexedBase("c")
x, q, y, p = sp.symbols("x q y p", real=True)
STAGES = "step_weight", "action", "keldysh", "decoupled", "sde"


def chain(N=N, g=g, h=h, z=z, J=lambda i, j: J[i, j]):
    i, j = kt.indices("i j", N)
    H = kt.Sum(J(i, j) * sz(i) * sz(j), i, j, distinct=True)
    H += kt.Sum(h * sx(i) * sx((i + 1) % N) + z * splus(i) + sp.conjugate(z) * sminus(i), i)
    return kt.Model(H=H, jumps=[sp.sqrt(g) * sminus(i)])


def pair(g=g, h=h):
    decay = kt.Channel([sminus(0), sminus(1)], rate=[[1, g], [g, 1]])
    return kt.Model(H=h * sz(0) * sz(1) + sx(0), jumps=[decay])


def by_hand(model, **options):
    """A derivation that does not know its model."""
    return kt.derive(1 * kt.step_weight(model, **options))


def same_curves(first, second, params):
    def mean(subject, params):
        state, observables = kt.states.up(), {"y": kt.sy(0), "z": sz(1)}
        found = kt.simulate(subject, state, [0, 0.2], observables, params=params, trajectories=16)
        return list(found.mean.values())

    return np.allclose(mean(first, {}), mean(second, params))


@pytest.mark.parametrize(
    ("values", "typed"),
    [
        ({N: 3, "g": 0.25}, {"N": 3, "g": 0.25}),
        ({N: 1}, {"N": 1}),
        ({N: M, g: h**2, h: g}, {"N": M, "g": h**2, "h": g}),
        ({z: h + 2 * sp.I, h: sp.cos(kt.t)}, {"z": h + 2 * sp.I, "h": sp.cos(kt.t)}),
        ({J[j, i]: j / (i - j) ** 2}, {"J": lambda i, j: i / (i - j) ** 2}),
        ({J: K}, {"J": lambda i, j: K[i, j]}),
        ({"J": 1 / N, N: 3}, {"J": lambda i, j: sp.Rational(1, 3), "N": 3}),
    ],
)
def test_a_model_is_as_if_typed_with_the_values(values, typed):
    new, expected = chain().subs(values), chain(**typed)
    assert new.H == expected.H and new.jumps == expected.jumps
    assert kt.verify(new).holds


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"product": "ordinary"},
        pytest.param({"rules": "theta", "clip": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_stage_is_that_of_the_model_with_the_values(options):
    old, expected = kt.derive(pair(), **options), kt.derive(pair(0.5, 0), **options)
    values = {g: 0.5, h: 0}
    assert str(old.subs(values)) == str(expected)
    for name in STAGES:
        assert str(getattr(old, name).subs(values)) == str(getattr(expected, name)), name
    assert str(old.keldysh.truncate().subs(g, 0.5)) == str(
        kt.derive(pair(0.5), **options).keldysh.truncate()
    )
    assert old.sde.action().subs(values).lagrangian == expected.sde.action().lagrangian


def test_the_other_routes_are_taken_again():
    thermal = kt.derive(kt.Model(H=h * sz(0) * sz(1)), time="imaginary")
    expected = kt.derive(kt.Model(H=2 * sz(0) * sz(1)), time="imaginary")
    for name in STAGES:
        assert str(getattr(thermal, name).subs(h, 2)) == str(getattr(expected, name))
    assert str(kt.correspondence_sde(pair()).subs(g, 0)) == str(kt.correspondence_sde(pair(0)))


def test_a_stage_without_a_model_is_changed_term_by_term():
    values = {N: 3, g: 2, z: sp.I, J[i, j]: i + j}
    old, expected = by_hand(chain()), kt.derive(chain(3, 2, h, sp.I, lambda i, j: i + j))
    assert old.step_weight.subs(values) == expected.step_weight
    for sde in (old.sde.subs(values), old.decoupled.subs(values).sde(), old.subs(values).sde):
        assert kt.compare(sde, expected.sde).agree and sde.fields == expected.sde.fields
    single = kt.derive(kt.Model(H=chain(1).H, jumps=[sp.sqrt(g) * sminus()])).sde
    assert old.sde.subs(N, 1).drift == single.drift and old.sde.subs(N, 1).exact
    assert not old.sde.exact and old.sde.subs({J: 0, h: 0}).exact


def test_rate_matrices_and_tables_take_the_values():
    sde, values = by_hand(pair()).sde, {g: 0.5, h: 1}
    assert kt.compare(sde.subs(values), kt.derive(pair(0.5, 1)).sde).agree
    for subject in (sde, pair()):
        with pytest.raises(ValueError, match="semidefinite"):
            subject.subs(g, 2)

    def grouped(h):
        pairs = [(m, n) for m in range(10) for n in range(m)]
        return kt.Model(H=sum((h + n) * sz(m) * sz(n) for m, n in pairs))

    assert by_hand(grouped(h)).sde.subs(h, 1).drift == kt.derive(grouped(1)).sde.drift


@pytest.mark.parametrize(
    ("key", "value", "matrix"),
    [
        (G[i, j], sp.I ** (i - j) + sp.KroneckerDelta(i, j), [[2, -1j], [1j, 2]]),
        (G, 2, [[2, 2], [2, 2]]),
    ],
)
@pytest.mark.parametrize("rate", [G[i, j], G[j, i]])
def test_a_rate_matrix_keeps_its_meaning(rate, key, value, matrix):
    model = kt.Model(H=sx(0), jumps=[kt.Channel(sminus(i), rate=rate)])
    new, xy = model.subs({key: value, N: 2}), {"xy": sx(0) * kt.sy(1), "z": sz(1)}
    found = kt.exact(new, kt.states.up(), [0, 1], xy).mean
    expected = kt.exact(model, kt.states.up(), [0, 1], xy, params={G: matrix, N: 2}).mean
    assert all(np.allclose(found[name], expected[name]) for name in xy)
    assert kt.verify(new).holds


@pytest.mark.slow
def test_the_curves_are_those_of_params():
    waveguide = kt.Model(H=chain().H, jumps=[kt.Channel(sminus(i), rate=g * G[i, j])])
    values = {g: 0.5, h: 1, z: 1j, N: 3}
    formulas = {J[i, j]: i * j, G[i, j]: 1 / (1 + (i - j) ** 2)}
    sites = np.arange(3)
    arrays = {J: np.outer(sites, sites), G: 1 / (1 + np.subtract.outer(sites, sites) ** 2)}
    for derived in (kt.derive, by_hand):
        sde = derived(pair()).sde
        assert same_curves(sde.subs({g: 0.5, h: 1}), sde, {g: 0.5, h: 1})
        sde = derived(waveguide).sde
        assert same_curves(sde.subs(values | formulas), sde, values | arrays)


def test_a_parameter_may_be_named_as_a_field_is():
    theta = sp.Symbol("theta")
    assert kt.Sum(kt.left(theta * sx(i)), i).subs("theta", 2) == kt.Sum(kt.left(2 * sx(i)), i)


def test_a_jump_that_loses_its_index_is_still_counted():
    new = kt.Model(jumps=[sminus(0) + g * sz(i)]).subs(g, 0)
    assert kt.step_weight(new) == N * kt.step_weight(kt.Model(jumps=[sminus(0)]))
    assert kt.verify(new).holds


def test_what_was_written_out_keeps_its_size():
    model = kt.Model(
        H=kt.Sum(h / N * J[i, j] * sz(i) * sx(j), i, j, distinct=True),
        jumps=[kt.Channel(sminus(i), rate=G[i, j]), kt.Channel(sz(i), rate=g * c[i])],
    )
    values = {h: N, J[0, 1]: 4, J[1, 0]: 0, G[i, j]: 1 / (1 + (i - j) ** 2), c[i]: i}
    new = model.expand(N=2).subs(values)
    assert 2 * N * sz(0) * sx(1) == new.H and [each.rate for each in new.jumps[1:]] == [0, g]
    assert kt.verify(new).holds


def test_operators_channels_and_sums_of_scalars():
    f, pulse = sp.Function("f"), kt.sampled([0, 1], [0, 1])
    assert (z * splus()).dag().subs("z", sp.I * g) == -sp.I * g * sminus()
    assert (f(kt.t - 1) * sx()).subs(f(x), x**2) == (kt.t - 1) ** 2 * sx()
    assert pickle.loads(pickle.dumps(g * sx())).subs([(g, pulse)]) == pulse * sx()
    assert sum(g * sx(k) for k in range(1500)).subs(g, 0) == 0
    assert kt.Channel(sminus(), rate=g).subs(g, pulse).rate == pulse
    total = kt.Sum(J[i, j], i, j, distinct=True).subs({J[i, j]: 1 / (i - j) ** 2, N: 2})
    assert total.expand() == 2 == sp.sympify(total).doit()


def test_a_typed_sde_keeps_its_noise_and_checks_its_kernel_again():
    sde = kt.SDE(fields=[x, y], drift=[-g * x, y], noise=[[sp.sqrt(h), g], [0, x]])
    new = sde.subs({g: 0, h: 4})
    assert new.noise == sp.Matrix([[2, 0], [0, x]]) and list(new.drift) == [0, y]
    with pytest.raises(ValueError, match="must not be negative"):
        sde.subs(h, -1)
    risky = kt.SDE(fields=[x], drift=[0], diffusion=[[1 + g * x]])
    assert risky.notes and not risky.subs(g, 0).notes
    clipped = kt.SDE(fields=[x], drift=[0], diffusion=[[1 + g * x]], clip=True)
    assert clipped.subs(g, 0).exact and not clipped.subs(g, 1).exact
    assert clipped.action().subs(g, 0).exact
    with pytest.raises(kt.NegativeDiffusionError):
        kt.SDE(fields=[x], drift=[0], diffusion=[[g]]).subs(g, -1)


def test_a_typed_action():
    def action(g=g, h=h):
        lagrangian = q * (g * kt.dot(x, 2) + x) + sp.I * q**2 + h * (sp.sin(q) - q)
        return kt.Action(lagrangian, fields=[x], responses=[q])

    assert str(action().subs({g: 2, h: 3})) == str(action(2, 3))
    assert str(action().decouple().subs({g: 2, h: 0})) == str(action(2, 0).decouple())
    assert action().decouple().sde().subs(h, 0).exact
    with pytest.raises(ValueError, match="singular"):
        action().subs(g, 0)
    with pytest.raises(ValueError, match="dependence on time"):
        action().subs(g, 1 + kt.t)
    for key in (x, "q"):
        with pytest.raises(ValueError, match="is a field"):
            action().subs(key, 1)
    with pytest.raises(ValueError, match="holds a field"):
        action().subs(h, x)


def test_two_branches_stay_two_branches():
    def action(g):
        lagrangian = (kt.dot(y) ** 2 - kt.dot(p) ** 2) / 2 - g * (y**4 - p**4)
        return kt.Action(lagrangian, forward=[y], backward=[p])

    new, expected = action(g).subs(g, 2), action(2)
    assert new.branches == expected.branches and new.lagrangian == expected.lagrangian
    assert new.rotate().lagrangian == expected.rotate().lagrangian


def test_a_typed_step_weight_keeps_its_responses():
    ell = kt.StepWeight(sp.I * g * x * q + h * q**3, fields=[x], responses=[q])
    assert ell.subs(g, 1).expr == sp.I * x * q + h * q**3
    assert kt.derive(ell).sde.subs(h, 2).dropped[0].expr == 2 * q**3


@pytest.mark.parametrize(
    ("subject", "values", "message"),
    [
        (g * sx(), {g: 1j}, "read as real"),
        (g * sx(), {g: z}, "read as real"),
        (J[i] * sx(i), {J: c}, "read as real"),
        (sp.log(g) * sx(), {g: -1}, "read as real"),
        ((sp.sqrt(g) * sx()) ** 2, {g: -1}, "must not be negative"),
        (kt.Channel(sx(), rate=g), {g: -1}, "must not be negative"),
        (1 * kt.step_weight(kt.Model(jumps=[kt.Channel(sx(), rate=g)])), {g: -1}, "negative"),
        (sp.Symbol("w", positive=True) * sx(), {"w": -1}, "declared nonnegative"),
        (kt.Channel([sx(0), sx(1)], rate=[1, g]), {g: -1}, "must not be negative"),
        (kt.Channel(sx(i), rate=g * G[i, j]), {g: -1}, "must not be negative"),
        (sx() / g, {g: 0}, "not finite"),
        (kt.Sum(J[i, j] * sz(i) * sz(j), i, j), {J[i, j]: 1 / (i - j)}, "distinct=True"),
        (sx(i), {N: 2.5}, "number of sites"),
        (J[i] * sx(i), {J: np.ones(3)}, "in params"),
        (J[i] * sx(i), {J[i, j]: 1}, "as many arguments"),
        (g * sx(i), {g: J[i]}, "holds the index"),
        (g * sx(), {kt.fields()[0]: 1}, "is a field"),
        (kt.t * sx(), {kt.t: 1}, "the time"),
        (g * sx(), {g: 1, "g": 2}, "given twice"),
        (g * sx(), {g: sz()}, "must be a number"),
        (g * sx(), {g**2: 1}, "a key is"),
        (g * sx(), g, "expected a dict"),
    ],
)
def test_bad_values_are_refused(subject, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        subject.subs(values)


def test_an_unused_key_is_reported():
    with pytest.warns(UserWarning, match="gamma is not used.*'Gamma'"):
        (sp.Symbol("Gamma") * sx()).subs("gamma", 1)
