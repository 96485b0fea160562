import pickle
import runpy
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz, t
from keldyshtwa.verification.instance import read_params
from keldyshtwa.verification.report import claims_of
from keldyshtwa.verification.residuals import examine
from tests.oracles import MODEL_FILES

ROUTES = [
    *({"rules": rules} for rules in ("auto", "phi", "theta", "covariant", "collective")),
    {"product": "ordinary"},
    {"product": "ordinary", "ordering": "ito"},
]
N, g, w = sp.symbols("N g w", positive=True)
u, z = sp.Symbol("u"), sp.Symbol("z", complex=True)
i, j = kt.indices("i j", N)
k, l = kt.indices("k l", 3)
J, c, x = sp.IndexedBase("J"), sp.IndexedBase("c"), sp.IndexedBase("x", real=True)
a, b = kt.boson("a"), kt.boson("b", i)
S = kt.Sum(sminus(i), i)
RATES = np.array([[1, 0.3j, 0.1], [-0.3j, np.sqrt(2), 0], [0.1, 0, 1.5]])
ring = kt.Sum(splus(i) * sminus((i + 1) % N), i)


def named(options):
    return "-".join(options.values())


@pytest.mark.parametrize("options", ROUTES, ids=named)
@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.stem)
def test_every_example_holds_on_every_route(path, options):
    names = runpy.run_path(str(path))
    params = names["params"] if options == ROUTES[0] else None
    report = kt.verify(kt.derive(names["model"], **options), params=params)
    assert report.holds and report.residual < 1e-11, report


MODELS = {
    "nothing": lambda: kt.Model(),
    "ring": lambda: kt.Model(H=ring + ring.dag() + sx(3)),
    "complex symbol": lambda: kt.Model(
        H=z * splus() + (z * splus()).dag(), jumps=[z * sy() + sp.sqrt(u + sp.I)]
    ),
    "nonlinear jumps": lambda: kt.Model(jumps=[a.dag() * sminus(0), sminus(0) * sz(1)]),
    "two modes": lambda: kt.Model(
        H=(a + a.dag()) ** 3 * sz(), jumps=[a * kt.boson("b").dag() + 0.3j * a.dag() ** 2]
    ),
    "formula": lambda: kt.Model(
        H=kt.Sum(sz(i) * sz(j) / abs(x[i] - x[j]) ** u, i, j, distinct=True),
        jumps=[kt.Channel(sminus(i), rate=g * sp.exp(-abs(i - j) + sp.I * (x[i] - x[j])))],
    ),
    "rate per site": lambda: kt.Model(
        jumps=[kt.Channel(sminus(i), rate=c[i]), sp.sqrt(J[i, j]) * sz(i) * sz(j)]
    ),
    "rates in numbers": lambda: kt.Model(
        jumps=[
            kt.Channel(sminus(k), rate=RATES),
            kt.Channel(splus(k), rate=scipy.sparse.csr_array(RATES.real)),
            kt.Channel(sz(k), rate=[0.1, g, 0]),
            kt.Channel(sx(k), rate=kt.couplings.waveguide([0, 0.3, 0.7])[0]),
        ]
    ),
    "listed jumps": lambda: kt.Model(
        jumps=[
            kt.Channel([sminus(0), sz(1)], rate=sp.Matrix([[g, z], [z.conjugate(), w]])),
            kt.Channel([sminus(0), splus(0), sz(0)], rate=RATES),
        ]
    ),
    "indexed modes": lambda: kt.Model(
        H=kt.Sum(b.dag() * b * sx(i), i), jumps=[kt.Channel(b, rate=J[j, i] * (1 + sp.cos(t)))]
    ),
    "written out": lambda: kt.Model(
        H=(S.dag() * S) / N, jumps=[kt.Channel(sminus(i), rate=J[i, j]), c[i] * sz(i)]
    ).expand(N=2),
    "roots": lambda: kt.Model(
        H=sp.log(u) * sx() + sp.Piecewise((sp.sqrt(1 - t), t < 1), (0, True)) * sy(),
        jumps=[sp.sqrt(g - 3 * w) * sminus(), sp.sqrt(1 - u) * splus()],
    ),
    "functions": lambda: kt.Model(
        H=sp.besselj(0, 2 * t) * sx() + sp.Function("f")(t) * sz() + sp.floor(t / 0.3) * sy(),
        jumps=[kt.Channel(sminus(), rate=kt.sampled([5, 6, 7], [0, 1, 0]))],
    ),
    "long floats": lambda: kt.Model(
        H=2 * np.pi * 5e9 * sz(0) + np.e * sx(0) * sx(1) + np.sqrt(0.3) * sy(0) * sz(1),
        jumps=[np.sqrt(0.07) * (sminus(0) + np.exp(0.4j) * sminus(1)), np.sqrt(1e-3) * sz(1)],
    ),
    "tables": lambda: kt.Model(
        H=sum(np.sin(m + n) * sz(m) * sz(n) for m in range(14) for n in range(m))
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow if x == "tables" else ()) for x in MODELS]
)
@pytest.mark.parametrize(
    "options",
    [ROUTES[0], *(pytest.param(x, marks=pytest.mark.slow) for x in ROUTES[1:])],
    ids=named,
)
def test_every_way_to_type_a_model_holds(name, options):
    report = kt.verify(kt.derive(MODELS[name](), **options))
    assert report.holds, report


@pytest.mark.parametrize("rules", ["phi", "theta", "covariant"])
def test_imaginary_time_holds(rules):
    model = kt.Model(H=kt.Sum(g * sx(i) + sz(i) * sz((i + 1) % N), i))
    assert kt.verify(kt.derive(model, rules=rules, time="imaginary")).holds


def mistaken(model, other):
    """The report on the equations of one model, said to be those of another."""
    return kt.verify(replace(kt.derive(model), model=other))


@pytest.mark.parametrize(
    "build",
    [
        lambda e: kt.Model(H=1e15 * sz(), jumps=[kt.Channel(sz(), rate=1e-6 * e)]),
        lambda e: kt.Model(H=1e15 * sz() + 1e-6 * e * sz()),
        lambda e: kt.Model(H=np.pi * (3.84e14 + 300 * e) * sz() - np.pi * 3.84e14 * sz()),
        lambda e: kt.Model(H=(10**15 + e * u) * sz()),
        lambda e: kt.Model(H=2 * np.pi * 3.84e14 * sz(), jumps=[np.sqrt(e * 1e-3) * sminus()]),
        lambda e: kt.Model(H=1e12 * a.dag() * a + 1e-9 * e * a.dag() ** 2 * a**2),
        lambda e: kt.Model(H=(1 + sp.Rational(e, 10**8)) * sx()),
    ],
)
def test_a_small_wrong_term_does_not_hide_beside_a_large_right_one(build):
    assert kt.verify(build(1)).holds and not mistaken(build(1), build(2)).holds


@pytest.mark.parametrize(
    "gate",
    [
        (1 + sp.tanh((t - 1000) / 0.5)) / 2,
        sp.Heaviside(t - 1e6) * sp.Heaviside(1e6 + 1 - t),
        sp.Piecewise((1, (t > 3e-9) & (t < 4e-9)), (0, True)),
        sp.exp(-(((t - 50 * w) / 1e-4) ** 2)),
        sp.exp(1e6 * (sp.cos(t - 3) - 1)),
        sp.Heaviside(sp.sin(1e-3 * t) - 0.9),
        kt.sampled([70, 71, 72], [0, 1, 0]),
    ],
    ids=str,
)
def test_a_late_or_gated_term_is_seen(gate):
    right, wrong = (kt.Model(H=e * gate * sx() + sz()) for e in (1, 2))
    assert kt.verify(right).holds and mistaken(right, wrong).residual > 0.01


def test_a_gate_that_never_opened_is_named():
    model = kt.Model(H=sp.Heaviside(sp.sin(t) - 2 - sp.cos(t)) * sx())
    assert "is not checked" in " ".join(str(kt.verify(model)).split())


def test_an_error_that_the_dropped_terms_make_up_for_is_found():
    claims = claims_of(kt.derive(kt.Model(jumps=[sminus(0) + sminus(1)])))
    response = kt.step_weight(kt.Model(H=sx())).responses[0]
    shifted = replace(
        claims,
        drift=claims.drift + sp.Matrix([sp.Rational(1, 100), 0, 0, 0]),
        dropped=(*claims.dropped, sp.I * response / 100),
    )
    findings = examine(shifted, read_params(None))
    assert findings.whole.residual < 1e-20 and findings.kept.residual > 1e-3


def test_another_gauge_than_the_one_asked_for_is_found():
    model = kt.Model(jumps=[sminus()])
    report = kt.verify(replace(kt.derive(model), sde=kt.derive(model, rules="theta").sde))
    assert not report.holds and "do not equal what the rules define" in str(report)


def test_the_given_values_are_checked_too():
    right, wrong = (kt.Model(H=sx() + e * sp.Heaviside(g - 1e6) * sz()) for e in (1, 2))
    derivation = replace(kt.derive(right), model=wrong)
    assert kt.verify(derivation).holds and not kt.verify(derivation, params={"g": 1e7}).holds


def test_a_long_sum_is_remembered_without_recursion():
    H = sum(sx() / 1000 for _ in range(5000))
    for _ in range(600):
        H = -(H + sz())
    model = pickle.loads(pickle.dumps(kt.Model(H=H)))
    assert kt.verify(model).holds


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kt.verify(kt.derive(kt.Model(H=sx())).sde), "subject: expected a kt.Model"),
        (lambda: kt.verify(kt.derive(kt.step_weight(kt.Model(H=sx())))), "no model to compare"),
        (lambda: kt.verify(kt.Model(H=g * sx()), params=[1]), "params: expected a dict"),
        (lambda: kt.verify(kt.Model(H=g * sx()), params={g: np.nan}), "params: g must be finite"),
        (lambda: kt.verify(kt.Model(H=g * sx()), params={g: "a"}), "params: g must be a number"),
        (lambda: kt.verify(kt.Model(H=g * sx()), params={g: [1, 2]}), "not a single number"),
        (lambda: kt.verify(kt.Model(H=u * sx()), params={u: 1j}), "read as real"),
        (lambda: kt.verify(kt.Model(jumps=[S]), params={N: 2.5}), "number of sites"),
        (lambda: kt.verify(kt.Model(jumps=[sp.sqrt(u) * sx()]), params={u: -1}), "is a root"),
        (lambda: bool(kt.verify(kt.Model())), "Ask for .holds"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_model_without_a_small_instance_is_refused():
    site = kt.indices("site", 1000)
    with pytest.raises(ValueError, match="too large to verify"):
        kt.verify(kt.Model(jumps=[kt.Sum(sminus(site), site)]))


def test_a_rate_matrix_that_is_hermitian_up_to_rounding_is_taken():
    computed = RATES + 3e-17 * np.array([[1j, 0, 0], [0, 0, 1], [0, -2j, 0]])
    jumps = [sminus(site) for site in range(3)]
    for rate in (computed, g * computed):
        assert kt.verify(kt.Model(jumps=[kt.Channel(jumps, rate=rate)])).holds
    indexed = kt.Model(jumps=[kt.Channel(sminus(i), rate=J[i, j])])
    assert kt.verify(indexed, params={N: 3, J: computed}).holds
    with pytest.raises(ValueError, match="not Hermitian"):
        kt.derive(kt.Model(jumps=[kt.Channel(jumps, rate=RATES + 1e-5j * np.eye(3))]))
