"""The Stratonovich–Weyl operator Δ of a large spin, as an explicit matrix."""

from __future__ import annotations

from functools import cache
from itertools import product

import sympy as sp

from .delta import Order, SiteExpansion
from .digits import Precise

MAX_LENGTH = 100
_THETA, _PHI = sp.symbols("theta phi", real=True)
_VECTORS = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1), "+": (1, sp.I, 0), "-": (1, -sp.I, 0)}


@cache
def _at_pole(length: sp.Rational, highest: int) -> dict[sp.Rational, sp.Expr]:
    """The diagonal of Δ, less the tensors above the `highest` rank, which have no share in the
    trace with a shorter word."""
    from sympy.physics.wigner import clebsch_gordan

    def entry(m: sp.Rational) -> sp.Expr:
        ranks = range(min(highest, 2 * length) + 1)
        return sum((2 * k + 1) * clebsch_gordan(length, k, length, m, 0, m) for k in ranks)

    return {length - k: entry(length - k) / (2 * length + 1) for k in range(2 * length + 1)}


def _diagonal(length: sp.Rational, steps: tuple[int, ...], m: sp.Rational) -> sp.Expr:
    """⟨m|word|m⟩, for the steps 1, −1 and 0 of S⁺, S⁻ and Sz."""
    found = sp.S.One
    for step in reversed(steps):
        found *= sp.sqrt(length * (length + 1) - m * (m + step)) if step else m
        m += step
    return found


@cache
def _trace(length: sp.Rational, letters: str) -> sp.Expr:
    """tr(word Δ(θ, φ)). The word is turned back, so that Δ stays at the pole."""
    frame = sp.rot_axis3(-_PHI) * sp.rot_axis2(-_THETA)
    turned = (sp.Matrix([_VECTORS[letter]]) * frame for letter in letters)
    shares = [{1: (x - sp.I * y) / 2, -1: (x + sp.I * y) / 2, 0: z} for x, y, z in turned]
    delta = _at_pole(length, len(letters))
    return sp.Add(
        *(
            sp.Mul(*(share[step] for share, step in zip(shares, steps, strict=True)))
            * sp.Add(*(_diagonal(length, steps, m) * entry for m, entry in delta.items()))
            for steps in product((1, -1, 0), repeat=len(letters))
            if sum(steps) == 0
        )
    )


class LargeDelta:
    """`bracket` is {θ, φ} in the flow that a symbol generates, and `slope` its derivative by θ."""

    def __init__(self, theta: Precise, phi: Precise, length: sp.Rational) -> None:
        self._length, self._place = length, {_THETA: theta.to_sympy(), _PHI: phi.to_sympy()}
        bracket = 1 / (sp.sqrt(length * (length + 1)) * sp.sin(_THETA))
        self.bracket, self.slope = self._value(bracket), self._value(bracket.diff(_THETA))

    def _value(self, function: sp.Expr) -> Precise:
        return Precise.from_sympy(function.xreplace(self._place))

    def resolve(self, left: str, order: Order, right: str, rules: str) -> SiteExpansion:
        """Only the trace of left · ∂Δ · right. Its other parts have no end."""
        trace = _trace(self._length, right + left).diff((_THETA, order[0]), (_PHI, order[1]))
        size = Precise.from_sympy(self._length ** len(left + right))
        return {(0, 0): self._value(trace) + size - size}  # With the rounding of its terms.
