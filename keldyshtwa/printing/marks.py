"""Expressions that exist only to be printed: labels, moduli, "+ c.c." and the names of noises."""

from __future__ import annotations

from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.symbols import Tagged


class Spelled(Tagged):
    """A label for display; the tag is its LaTeX."""


class NoiseName(Tagged):
    """The name of a noise, which is printed last in a product."""


class Mark(sp.Function):
    """A function that SymPy leaves as it is, also where its arguments are floats."""

    @classmethod
    def _should_evalf(cls, arg: Any) -> int:
        return -1


class Labelled(Mark):
    """See `labelled`."""


class PlusConjugate(Mark):
    """The sum of its arguments, plus the complex conjugate of that sum."""


class MinusConjugate(Mark):
    """The sum of its arguments, minus the complex conjugate of that sum."""


class Bracket(Mark):
    """The sum of its arguments, in their order. A factor is never multiplied into it."""


class RealPart(Mark):
    """Re z, not worked out."""


class ImaginaryPart(Mark):
    """Im z, not worked out."""


def spelled(plain: str, tex: str) -> Spelled:
    return Spelled(plain, tex)


def labelled(plain: str, tex: str, *parts: sp.Expr) -> sp.Expr:
    """A label around other expressions, which take the places of the `#` signs."""
    return Labelled(spelled(plain, tex), *parts)


def unmarked(expr: sp.Expr) -> sp.Expr:
    """The value of a printed expression, in plain SymPy. Labels stay as they are."""

    def value(node: Mark) -> sp.Expr:
        total = sp.Add(*node.args)
        if isinstance(node, Bracket):
            return total
        sign = 1 if isinstance(node, PlusConjugate | RealPart) else -1
        scale = {RealPart: 2, ImaginaryPart: 2 * sp.I}.get(type(node), 1)
        return (total + sign * conjugate(total)) / scale

    return expr.replace(lambda x: isinstance(x, Mark) and not isinstance(x, Labelled), value)


def _paired(product: sp.Mul) -> sp.Expr:
    powers = product.as_powers_dict()
    for barred in [base for base in powers if isinstance(base, sp.conjugate)]:
        plain = barred.args[0]
        both = powers[barred], powers.get(plain, sp.S.Zero)
        if all(sp.sympify(power).is_Integer for power in both) and both[0] * both[1] > 0:
            shared = min(both, key=abs)
            modulus = sp.Abs(plain, evaluate=False) ** (2 * shared)
            product = product * plain**-shared * barred**-shared * modulus
    return product


def with_moduli(expr: sp.Expr) -> sp.Expr:
    """The same expression with |z|² for z·conj(z), in every product."""
    return expr.replace(lambda node: node.is_Mul and node.has(sp.conjugate), _paired)
