"""P and Q functions of modes, from the Wigner function.

The symbols of the three differ by T = exp(s ∇²/8), with s = 1 for normal order and P, and s = −1
for antinormal order and Q. A generator G becomes T G T⁻¹, in which each x is x + (s/4) ∂_x.
"""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import LocalMap, at_origin, map_sites
from keldyshtwa.sites.kind import derivative, kind_of

from .rules import check_choice
from .space import Space

WIGNER, DOUBLED = "wigner", "positive-P"
ORDERS = {WIGNER: 0, "P": 1, "Q": -1, DOUBLED: 1}
NOTES = {
    "P": "The modes follow the P function, so symbols and averages are in normal order.",
    "Q": "The modes follow the Q function, so symbols and averages are in antinormal order.",
    DOUBLED: "The modes follow the positive-P function: symbols are in normal order, and in the "
    "equations β takes the place of the conjugate of α, as a variable of its own. That is exact "
    "only while no trajectory runs away.",
}


def check_representation(representation: str, space: Space, product: str = "star") -> None:
    check_choice(representation, "representation", tuple(ORDERS))
    if representation == WIGNER:
        return
    if not all(kind.has_amplitude for kind in space.kinds.values()):
        raise ValueError(
            f"representation: {representation!r} is for models of bosonic modes alone. Spins have "
            "the Wigner representation only."
        )
    if product != "star":
        raise ValueError("representation, product: ordinary products are those of Weyl symbols.")


@cache
def _conjugated(order: int) -> LocalMap:
    def local_map(family: str, local: Local) -> Polynomial:
        kind = kind_of(family)
        found = at_origin(family, tuple(each for each in local if each[0] not in kind.generators))
        for name, power in (each for each in local if each[0] in kind.generators):
            shift = derivative(family, kind.generators.index(name)) * sp.Rational(order, 4)
            for _ in range(power):
                found = kind.apply(kind.variable(name) + shift, found, compose=True)
        return found

    return local_map


def reordered(generator: Polynomial, representation: str) -> Polynomial:
    """A differential operator on Weyl symbols, as one on the symbols of a representation."""
    order = ORDERS[representation]
    return map_sites(generator, _conjugated(order)) if order else generator


def ordered_symbol(weyl: Polynomial, representation: str) -> Polynomial:
    """The symbol of an operator, from its Weyl symbol."""
    if representation == WIGNER:
        return weyl
    check_representation(representation, Space.of([weyl]))
    return reordered(weyl, representation).of_order(0)
