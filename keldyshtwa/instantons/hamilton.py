"""Hamilton's equations of an action that is quadratic in its responses.

With x̃ = ip, the weight exp(i∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃]) is exp(−∫dt [p·ẋ − H]), where
H = p·A + ½ p·Dp.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.core.alphabets import greeks

from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.gaussian.motion import Motion
from keldyshtwa.phasespace.space import Dot
from keldyshtwa.printing.document import Block, Equation, Equations, Heading


class Conjugate(Tagged):
    """The momentum of a field. It equals no symbol of the user's."""


def _terms(expr: sp.Expr, momenta: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    """By their order in the momenta."""
    terms = sp.expand_mul(expr).as_ordered_terms() if expr else []
    return sorted(terms, key=lambda x: sum(x.as_powers_dict().get(p, 0) for p in momenta))


@dataclass(frozen=True)
class Hamilton:
    motion: Motion

    @cached_property
    def momenta(self) -> tuple[sp.Symbol, ...]:
        """Named after the fields if those are single letters, and else numbered."""
        names = [str(x) for x in self.motion.fields]
        if not all(len(name) == 1 or name in greeks for name in names):
            names = list(map(str, range(len(names))))
        return tuple(Conjugate(f"p_{name}", real=True) for name in names)

    @cached_property
    def hamiltonian(self) -> sp.Expr:
        p = sp.Matrix(self.momenta)
        return sp.expand_mul(p.dot(self.motion.drift + self.motion.diffusion * p / 2))

    @cached_property
    def equations(self) -> Equations:
        H, pairs = self.hamiltonian, list(zip(self.motion.fields, self.momenta, strict=True))
        real = {x: sp.Dummy(real=True) for x in self.motion.fields}
        in_reals, back = H.xreplace(real), {new: x for x, new in real.items()}
        sides = {Dot(x): H.diff(p) for x, p in pairs}
        sides |= {Dot(p): -in_reals.diff(real[x]).xreplace(back) for x, p in pairs}
        blocks: list[Block] = [
            Heading("Hamilton's equations"),
            "The momenta are in the order of the fields. The response of a field is i times its "
            "momentum, and the action is ∫(p·dx − H dt).",
            Equation(sp.Symbol("H"), _terms(H, self.momenta)),
            *(Equation(left, _terms(right, self.momenta)) for left, right in sides.items()),
        ]
        return Equations(blocks, sides)
