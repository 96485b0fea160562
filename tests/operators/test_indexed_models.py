"""An indexed model, written out, is the model written site by site."""

from itertools import permutations, product

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, splus, sx, sy, sz

N = sp.Symbol("N")
J, h = sp.IndexedBase("J", real=True), sp.IndexedBase("h", real=True)
c, G = sp.IndexedBase("c"), sp.IndexedBase("G")
LETTERS = (sx, sy, sz, splus, sminus)


def indexed(body, arity, distinct=False):
    """Every sum takes its indices from the same names."""
    over = kt.indices("i j k", N)[:arity]
    return kt.Sum(body(*over), *over, distinct=distinct)


def by_site(size):
    def total(body, arity, distinct=False):
        tuples = (
            permutations(range(size), arity) if distinct else product(range(size), repeat=arity)
        )
        return sum((body(*sites) for sites in tuples), 0 * sx())

    return total


def random_operator(draw, total, count):
    A, B, C = (LETTERS[k] for k in draw.integers(5, size=3))
    distinct = bool(draw.integers(2))
    kinds = [
        lambda: total(lambda m: h[m] * A(m), 1),
        lambda: total(lambda m, n: J[m, n] * A(m) * B(n), 2, distinct),
        lambda: total(lambda m, n: J[n, m] * A(m), 2, distinct),
        lambda: total(lambda m, n: A(m) * B(m), 2, distinct) / count,
        lambda: total(lambda m: c[m] * A(m), 1) * total(B, 1),
        lambda: total(A, 1) ** 2,
        lambda: C(1) * total(lambda m: h[m] * A(m), 1),
        lambda: total(lambda k, m, n: J[k, m] * sz(k) * sz(m) * A(n), 3, distinct),
    ]
    return kinds[draw.integers(len(kinds))]()


def random_model(seed, size=None):
    draw, i, j = np.random.default_rng(seed), *kt.indices("i j", N)
    total, sites = (indexed, [i]) if size is None else (by_site(size), range(size))
    half = random_operator(draw, total, size or N) + random_operator(draw, total, size or N)
    A, B = (LETTERS[k] for k in draw.integers(5, size=2))
    if size is None:
        matrix = kt.Channel(B(i), rate=G[i, j])
    else:
        matrix = kt.Channel([B(n) for n in sites], rate=[[G[m, n] for n in sites] for m in sites])
    shared = [total(lambda m: c[m] * B(m), 1), matrix][seed % 2]
    jumps = [*(kt.Channel(A(n) + B(n) / 2, rate=h[n] ** 2) for n in sites), shared]
    return kt.Model(H=half + half.dag(), jumps=jumps), random_operator(draw, total, size or N)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, pytest.param(4, marks=pytest.mark.slow), 5, 6, 7])
def test_indexed_equals_site_by_site(seed):
    model, observable = random_model(seed)
    rules = ("auto", "auto", "auto", "auto", "collective", "theta", "phi", "collective")[seed]
    derivation = kt.derive(model, rules=rules)
    assert kt.compare(derivation.sde, kt.correspondence_sde(model, rules=rules)).agree
    for size in (2, 3, 4):
        written, plain = random_model(seed, size)
        expected = kt.derive(written, rules=rules)
        assert derivation.step_weight.expand(N=size) == expected.step_weight
        assert kt.compare(derivation.sde.expand(N=size), expected.sde).agree
        assert observable.expand(N=size) == plain
        assert model.expand(N=size).H == written.H


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_indexed_and_written_models_simulate_alike(seed):
    draw, size = np.random.default_rng(seed), 2 + seed % 3
    root = draw.normal(size=(size, size)) + 1j * draw.normal(size=(size, size))
    params = {J: draw.normal(size=(size, size)) / 4, h: draw.normal(size=size) / 2}
    params |= {c: root[0] / 3, G: root @ root.conj().T / 20, N: size}
    state, results = kt.states.bloch(draw.uniform(-0.5, 0.5, (size, 3))), []
    for model, observable in (random_model(seed), random_model(seed, size)):
        observables = {"own": observable, "x": sx(1)}
        with pytest.warns(UserWarning, match="spare"):
            results.append(
                kt.simulate(
                    model, state, [0, 0.3], observables, params=params | {"spare": 1}, dt=0.03
                )
            )
    for name in ("own", "x"):
        assert results[0].mean[name][0] == pytest.approx(results[1].mean[name][0], abs=1e-10)
        assert (
            abs(results[0].mean[name][1] - results[1].mean[name][1])
            < 4 * results[0].stderr[name][1]
        )


@pytest.mark.parametrize("seed", range(16))
def test_observables_match_explicit_matrices(seed):
    """Product states are sampled exactly, so at the first time only noise is left."""
    draw, size = np.random.default_rng(seed), 3
    params = {
        N: size,
        J: draw.normal(size=(3, 3)),
        h: draw.normal(size=3),
        c: draw.normal(size=3) + 1j,
    }
    operators = [
        random_operator(np.random.default_rng(seed), *how)
        for how in ((indexed, N), (by_site(size), size))
    ]
    state = kt.states.bloch(draw.uniform(-0.57, 0.57, (size, 3)))
    with pytest.warns(UserWarning, match="spare"):
        params |= {"spare": 0}
        found = kt.simulate(
            kt.Model(H=sz(2)), state, [0], {"o": operators[0]}, params=params, trajectories=100_000
        )
        expected = kt.exact(kt.Model(H=sz(2)), state, [0], {"o": operators[1]}, params=params)
    assert abs(found.mean["o"][0] - expected.mean["o"][0]) < 4 * found.stderr["o"][0] + 1e-12


def test_many_terms_of_one_kind_are_derived_once():
    bonds = np.triu(np.random.default_rng(0).normal(size=(14, 14)), 1)
    terms = [bonds[m, n] * sz(m) * sx(n) for m in range(14) for n in range(m + 1, 14)]
    model = kt.Model(H=sum(terms), jumps=[sum(sminus(n) / (n + 1) for n in range(14))])
    derivation = kt.derive(model)
    assert "tables" in derivation.notes[0]
    assert kt.compare(derivation.sde, kt.correspondence_sde(model)).agree
    by_hand = sum(-sp.I * (kt.left(term) - kt.right(term)) for term in terms)
    assert kt.compare(kt.derive(kt.Model(H=sum(terms))).sde, kt.derive(by_hand).sde).agree
    assert len(derivation.sde.fields) == 28
