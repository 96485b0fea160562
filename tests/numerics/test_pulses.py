"""The steps resolve whatever a coefficient does, and its enclosure holds all of its values."""

import jax
import numpy as np
import pytest
import sympy as sp
from scipy.special import ive, sici

import keldyshtwa as kt
from keldyshtwa import sx, sz, t
from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.numerics.inputs.bands import SMOOTH
from keldyshtwa.numerics.inputs.enclosure import Enclosure
from keldyshtwa.numerics.inputs.pulses import resolving_edges
from keldyshtwa.numerics.inputs.values import Values

ROOT_PI, DOWN = np.sqrt(np.pi), kt.states.down()
KNOTS = np.linspace(0, 10, 201)
RECORD = np.random.default_rng(0).normal(size=201)


def bell(centre, width):
    return sp.exp(-(((t - centre) / width) ** 2))


def box(condition):
    return sp.Piecewise((1, condition), (0, True))


def at(expr, times):
    return np.asarray(evaluate(expr, lambda _: times, np))


def edges_of(expr, end):
    return resolving_edges({expr}, Values({}), np.linspace(0, end, 11))


INTEGRALS = {
    "a fast carrier": (sp.cos(300 * t), 100, np.sin(30_000) / 300),
    "a complex carrier": (sp.exp(-3 * sp.I * t), 10, (np.exp(-30j) - 1) / -3j),
    "a late pulse": (bell(777.7, 1e-5), 1000, 1e-5 * ROOT_PI),
    "peaks": (sp.exp(1e6 * (sp.cos(t - 3) - 1)), 200, 64 * np.pi * ive(0, 1e6)),
    "a high power": (sp.sin(t) ** 2000, 10 * np.pi, 10 * np.pi * sp.binomial(2000, 1000) / 2**2000),
    "a square multiplied out": (
        sp.exp(-10_000 * t**2 + 140_000 * t - 490_000),
        10,
        ROOT_PI / 100,
    ),
    "a gate that barely opens": (box(sp.cos(t - 3) > 1 - 1e-8), 200, 64 * np.arccos(1 - 1e-8)),
    "a train": (box(sp.Mod(t, 1) < 1e-4), 50, 50e-4),
    "a triangle": (sp.Max(0, 1 - 1e4 * abs(t - 5.5)), 10, 1e-4),
    "a weak pulse on a strong level": (sp.sqrt(1 + 1e-3 * bell(5.2, 1e-3)), 10, None),
    "a burst": (bell(50.5, 0.1) * sp.cos(30 * (t - 50.5)), 100, 0.1 * ROOT_PI * np.exp(-2.25)),
    "a root in its branch": (sp.Piecewise((sp.sqrt(1 - t), t < 1), (0, True)), 2, 2 / 3),
    "a root behind a gate": (sp.sqrt(1 - t) * sp.Heaviside(1 - t), 2, 2 / 3),
    "an overflow behind a gate": (sp.exp(100.0 * (t - 10)) * sp.Heaviside(10 - t), 90, 0.01),
    "a Fermi edge": (1 / (1 + sp.exp(-1000.0 * (t - 5.3))), 10, 4.7),
    "zero over zero": (sp.sin(t - 5) / (t - 5), 10, 2 * sici(5)[0]),
    "a Bessel function": (sp.besselj(1, 2 * t), 10, (1 - sp.besselj(0, 20)) / 2),
    "a noisy record": (kt.sampled(KNOTS, RECORD), 10, np.trapezoid(RECORD, KNOTS)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", INTEGRALS)
def test_two_gauss_points_in_each_step_give_the_integral(name):
    expr, end, expected = INTEGRALS[name]
    edges = edges_of(expr, end)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    found = sum((at(expr, middles + x * halves) * halves).sum() for x in (-(3**-0.5), 3**-0.5))
    if expected is None:
        found, expected = found - end, 0.5e-6 * ROOT_PI
    assert found == pytest.approx(complex(expected), rel=5e-4)


@pytest.mark.parametrize(
    ("expr", "most"),
    [
        (t, 11),
        (sp.cos(3 * t), 100),
        (bell(5, 1), 30),
        (sp.sqrt((1 + sp.tanh((t - 10) / 0.5)) / 2), 30),
        (kt.sampled(KNOTS, np.exp(-((KNOTS - 5) ** 2))), 30),
        (kt.sampled(KNOTS, RECORD), 210),
    ],
)
def test_an_ordinary_drive_needs_few_steps(expr, most):
    assert len(edges_of(expr, 15)) <= most


INNER = sp.sin(3 * t) * t / 3 + t / 5
FORMULAS = [
    *(getattr(sp, name)(INNER) for name in SMOOTH),
    *(f(INNER) for f in (sp.Abs, sp.floor, sp.sign, sp.frac, sp.sinc, sp.sec, sp.coth, sp.sqrt)),
    *(INNER**power for power in (-2, -1, 2, 3, 1.7)),
    sp.Mod(INNER, 0.3),
    sp.Min(INNER, sp.cos(t)),
    sp.besselj(2, 5 * INNER),
    (2 + sp.cos(t)) ** INNER,
    sp.exp((sp.I - 1) * INNER) / (1 + sp.I * t),
    sp.Piecewise((t, (INNER > 0.2) & (t < 2) | (t < -1)), (sp.cos(t), True)),
    kt.sampled(KNOTS / 5, RECORD, outside=2).subs(t, INNER),
]


@pytest.mark.parametrize("expr", FORMULAS, ids=str)
def test_no_value_lies_outside_the_enclosure(expr):
    draw = np.random.default_rng(0)
    middles, halves = draw.uniform(-3, 3, 2000), 10 ** draw.uniform(-4, 0.5, 2000)
    x = draw.uniform(-1, 1, (40, 1))
    enclosure = Enclosure(middles - halves, middles + halves, lambda node: at(node, 0.0))
    with np.errstate(all="ignore"):
        values = at(expr, middles + x * halves)
        for band, part in zip(enclosure(expr), (values.real, values.imag), strict=False):
            slack = 1e-9 * (1 + np.abs(part))
            assert not ((part < band.low - slack) | (part > band.high + slack)).any()
            assert not (np.abs(part - band.value - band.slope * x) > band.error + slack).any()
            assert np.mean(band.error < 1e-3) > 0.1
    assert not enclosure.guessed


def turned(model, end, **options):
    """The angle by which the first trajectory turns about x, on each site."""
    observables = {"y": kt.sy(options.get("site", 0)), "z": sz(options.pop("site", 0))}
    found = kt.simulate(model, DOWN, [0, end], observables, keep=True, trajectories=4, **options)
    first, last = (found.samples["y"] + 1j * found.samples["z"])[:, 0]
    return np.angle(last / first)


@pytest.mark.parametrize("sharpness", [1e6, 10**6])
def test_32_narrow_peaks_add_up(sharpness):
    height = 1 / (64 * np.pi * ive(0, 1e6))
    model = kt.Model(H=height * sp.exp(sharpness * (sp.cos(t - 3) - 1)) * sx())
    assert turned(model, 200) == pytest.approx(2, abs=1e-3)
    exact = kt.exact(model, DOWN, [0, 200], {"z": sz()})
    assert exact.mean["z"][-1] == pytest.approx(-np.cos(2), abs=1e-4)


def test_a_pulse_on_one_site_of_many_is_found():
    i, centres = kt.indices("i", 700), sp.IndexedBase("c", real=True)
    model = kt.Model(H=kt.Sum(bell(centres[i], 1e-4) / (1e-4 * ROOT_PI) * sx(i), i))
    params = {centres: np.where(np.arange(700) == 1, 3.21, 7.7)}
    assert turned(model, 10, site=1, params=params) == pytest.approx(2, abs=1e-3)


def test_a_pulse_whose_height_is_traced_is_found():
    height = sp.Symbol("A")
    model = kt.Model(H=height * bell(7.7, 1e-4) / (1e-4 * ROOT_PI) * sx())

    def inversion(value):
        options = {"params": {height: value}, "dt": 1.0, "trajectories": 4000}
        return kt.simulate(model, DOWN, [0, 10], {"z": sz()}, **options).mean["z"][-1]

    assert jax.jit(inversion)(np.pi / 2) == pytest.approx(1, abs=0.02)


def test_what_cannot_be_bounded_or_diverges_says_so():
    with pytest.warns(UserWarning, match="gamma.* cannot be bounded"):
        edges_of(sp.gamma(t + 1), 3)
    with pytest.raises(ValueError, match="diverges"):
        edges_of(1 / (t - 3.3), 10)
