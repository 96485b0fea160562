from collections import Counter
from itertools import permutations
from math import factorial, prod

import matplotlib.pyplot as plt
import pytest
import sympy as sp

import keldyshtwa as kt

x, a = sp.Symbol("x", real=True), kt.boson("a")
KERR = kt.Model(H=a.dag() ** 2 * a**2 / 40 + 2 * (a + a.dag()), jumps=[a])


def contractions(legs):
    """Wick's theorem, leg by leg. Each leg is its node, and whether it is a response."""
    if not legs:
        yield []
    for k, other in enumerate(legs[1:], 1):
        if not (legs[0][1] and other[1]):
            rest = contractions(legs[1:k] + legs[k + 1 :])
            yield from ([(legs[0], other), *more] for more in rest)


def counts(lines, nodes):
    """Whether it is connected, and has an order in time in which every response comes first."""
    found = {0}
    for _ in range(nodes):
        found |= {n for (p, _), (q, _) in lines if found & {p, q} for n in (p, q)}
    causal = [(p, q) if first else (q, p) for (p, first), (q, second) in lines if first or second]
    orders = permutations(range(nodes))
    return len(found) == nodes and any(all(x[p] < x[q] for p, q in causal) for x in orders)


@pytest.mark.slow
@pytest.mark.parametrize("of, ends", [("mean", 1), ("covariance", 2)])
def test_the_symmetry_factors_count_wicks_contractions(of, ends):
    sde = kt.Model(H=a.dag() ** 2 * a**2 / 40 + 2 * (a + a.dag()), jumps=[a, a**2 / 9])
    weights = Counter()
    for each in kt.fluctuations(sde, guess={a: -2j}).loops(2).diagrams:
        if each.of == of and sum(map(sum, each.vertices)) + ends <= 10:
            weights[each.vertices] += each.symmetry_factor
    assert len(weights) > 7
    for vertices, weight in weights.items():
        legs = [(k, False) for k in range(ends)]
        legs += [(k, j < n) for k, (n, m) in enumerate(vertices, ends) for j in range(n + m)]
        total = sum(counts(each, ends + len(vertices)) for each in contractions(legs))
        alike = [*Counter(vertices).values(), *sum(vertices, ())]
        assert weight == sp.Rational(total, prod(map(factorial, alike)))


def test_twa_drops_exactly_the_diagrams_with_a_quantum_vertex():
    whole, truncated = (
        kt.fluctuations(each, guess={a: -2j}).loops(2) for each in (KERR, kt.derive(KERR).sde)
    )
    assert {each for each in whole.diagrams if not each.quantum} == set(truncated.diagrams)
    assert len(whole.diagrams) > len(truncated.diagrams)
    assert [len(each.dropped) for each in (whole, truncated)] == [1, 2]


def test_a_plot_has_a_panel_for_each_diagram_and_marks_its_quantum_vertices():
    loops = kt.fluctuations(KERR, guess={a: -2j}).loops(1)
    panels = loops.plot(loops.diagrams).figure.axes
    for diagram, ax in zip(loops.diagrams, panels, strict=False):
        markers = [line.get_marker() for line in ax.lines if line.get_marker() != "None"]
        assert len(markers) == len(diagram.vertices) and ("s" in markers) == diagram.quantum
        assert ax.get_title().endswith(str(diagram.symmetry_factor))
    plt.close("all")
    with pytest.raises(ValueError, match="diagrams: expected"):
        loops.plot([])
