import pickle

import numpy as np
import pytest
import sympy as sp

import keldyshtwa as kt

N, g = sp.symbols("N g")
i, j, k = kt.indices("i j k", N)
f, J = sp.IndexedBase("f", real=True), sp.IndexedBase("J", real=True)


def over(expr, *indices):
    return sp.Sum(expr, *((each, 0, each.size - 1) for each in indices))


def test_sympy_sees_the_sum_as_it_was_typed():
    field, typed = kt.Sum(J[i, j] * f[j], j), over(J[i, j] * f[j], j)
    assert sp.sympify(f[i] * (kt.dot(f[i]) + field)) == f[i] * (kt.dot(f[i]) + typed)
    assert sp.sympify(1 - field / g - sp.Rational(1, 2) * field**2) == 1 - typed / g - typed**2 / 2
    for function in (sp.tanh, sp.sqrt, sp.conjugate, abs, lambda x: 1 / x, lambda x: 2**x):
        assert function(field) == function(typed)
    assert field / field**2 == 1 / typed and field**-0.5 == typed**-0.5
    assert field * sp.eye(2) == sp.eye(2) * field == typed * sp.eye(2)
    assert sp.latex(field) == sp.latex(typed)
    assert (field > 0) == (typed > 0)
    assert kt.Sum(sp.tanh(field), i) == over(sp.tanh(typed), i)
    assert field + sp.tanh(field) == typed + sp.tanh(typed)
    assert field.has(J) and field.free_symbols == typed.free_symbols
    assert field.diff(f[k]) == typed.diff(f[k])


def test_nothing_is_carried_out_or_dropped():
    n = kt.indices("n", 5000)
    for summand in (sp.conjugate(g) * f[n], g * f[n], sp.Derivative(f[(n + 1) % 5000], kt.t)):
        assert sp.sympify(kt.Sum(summand, n)) == over(summand, n)
        assert sp.tanh(kt.Sum(summand, n)) == sp.tanh(over(summand, n))


def test_distinct_leaves_out_a_singular_diagonal():
    m, n = kt.indices("m n", 3)
    total = kt.Sum((f[m] - f[n]) ** 2 + f[m] / (m - n) ** 2, m, n, distinct=True)
    pairs = [(a, b) for a in range(3) for b in range(3) if a != b]
    expected = sum((f[a] - f[b]) ** 2 + f[a] / sp.Integer(a - b) ** 2 for a, b in pairs)
    assert sp.expand(sp.sympify(total).doit() - expected) == 0
    assert total.expand() == expected
    regular = kt.Sum(sp.sin(f[i] - f[j]), i, j, distinct=True)
    assert sp.sympify(regular) == over(sp.sin(f[i] - f[j]) * (1 - sp.KroneckerDelta(i, j)), i, j)


def test_it_is_still_a_multiple_of_the_identity():
    c = sp.IndexedBase("c")
    total = g * kt.Sum(c[i], i) + 1
    assert isinstance(total, kt.Operator) and kt.Sum(1, i) == N
    assert total.dag().expand(N=2) == g * sp.conjugate(c[0] + c[1]) + 1
    assert pickle.loads(pickle.dumps(total)) == total == g * kt.Sum(c[j], j) + 1
    assert kt.Sum(f[i] * kt.Sum(f[j], j), i) == kt.Sum(f[i], i) ** 2
    for mixed in (total * kt.sx(), kt.sx() * total, kt.sx() - total, total - kt.sx()):
        assert type(mixed) is kt.Operator
    assert (kt.sx() - total) + (total - kt.sx()) == 0
    model = kt.Model(H=kt.Sum(f[i], i) * kt.sx() + kt.Sum(f[i], i))
    assert kt.verify(model).holds
    observables, params = {"z": kt.sz(), "sum": kt.Sum(f[i], i)}, {"f": [0.1, 0.4], "N": 2}
    mean = kt.exact(model, kt.states.up(), [0, 1], observables, params=params).mean
    assert np.allclose([mean["z"][1], mean["sum"][1]], [np.cos(1), 0.5])


def test_a_sum_is_refused_where_its_index_would_be_taken_for_free():
    with pytest.raises(ValueError, match="rate: .* sums over sites"):
        kt.Channel(kt.sminus(), rate=kt.Sum(f[i], i))
    with pytest.raises(ValueError, match="sums over sites"):
        kt.sx() * sp.tanh(kt.Sum(f[i], i))
    with pytest.raises(TypeError, match="summand"):
        kt.Sum("f", i)
