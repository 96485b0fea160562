"""What stays out is named, with the way round it."""

import pytest
import sympy as sp

import keldyshtwa as kt
from tests.fieldtheory.theories import (
    I,
    N,
    T,
    c,
    dot,
    edwards_wilkinson,
    f,
    fq,
    h,
    hq,
    i,
    laplacian,
    model_a,
    on_line,
    on_ring,
    r,
    sde_of,
    u,
    x,
    y,
)

psi, q = sp.symbols("psi psi_q", complex=True)
MODE = {"fields": [psi], "responses": [q]}
FREE = c(q) * I * dot(psi) - q * I * dot(c(psi))
RING = {N: 4, r: 1, u: 1, T: 1}


def run(system, state, **options):
    return kt.simulate(system, state, [0, 1], {"f": f[i]}, **options)


CASES = {
    "exponential memory a field of its own": lambda: on_line(sp.Integral(h.subs(x, y), (y, 0, 1))),
    "nonlocal kernel": lambda: on_line(h.subs(x, x + 1)),
    "coloured noise": lambda: on_line(0, I * dot(hq) ** 2),
    "no Grassmann fields": lambda: on_line(sp.Symbol("eta", commutative=False)),
    "neighbour on a ring": lambda: on_ring(f[i + 1]),
    "at one place only": lambda: on_ring(laplacian(lambda n: dot(f[n]))),
    "conjugate of each term": lambda: sde_of(kt.Action(FREE + c(q) * psi, **MODE)),
    "for polynomials in the complex": lambda: kt.Action(
        FREE + (q + c(q)) * sp.exp(psi * c(psi)), **MODE, symbols="normal"
    ),
    "'normal' is for complex fields": lambda: on_ring(0, symbols="normal"),
    "no meaning without a cutoff": lambda: sde_of(
        on_line(0, I * h**2 * hq.diff(x) ** 2, convention="stratonovich")
    ),
    r"Use \.janssen": lambda: on_line(0, I * hq.diff(x) ** 2).onsager_machlup(),
    "the limit is 3": lambda: kt.Action(
        x, fields=[sp.Function("g")(*sp.symbols("a b c d"))], responses=[y]
    ),
    "need a grid": lambda: kt.simulate(edwards_wilkinson(), {h: 0}, [0, 1], {"h": h}),
    "start < end": lambda: edwards_wilkinson().discretize({x: (1, 0, 8)}),
    "no bosonic mode": lambda: run(model_a(), kt.states.vacuum(), params=RING),
    r"of shape \(4,\)": lambda: run(model_a(), {f[i]: [1, 2]}, params=RING),
    "use kt.correlate": lambda: kt.simulate(model_a(), {f[i]: 0}, [0, 1], {"q": fq[i]}),
    "Wigner representation only": lambda: kt.derive(kt.Model(H=kt.sx()), representation="P"),
}


@pytest.mark.parametrize("words", CASES)
def test_a_refusal_names_its_cause(words):
    with pytest.raises(ValueError, match=words):
        CASES[words]()
