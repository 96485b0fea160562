"""Green's functions for display: factored, over denominators that show their poles."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.printing.brackets import bracketed
from keldyshtwa.printing.document import Block, Equation
from keldyshtwa.printing.marks import Bracket, with_moduli

from .matrices import exactly, in_floats

_FACTORED_OPERATIONS = 400


def factored(expr: sp.Expr) -> sp.Expr:
    """With i as one more symbol, which is quick. SymPy's factors would alter floats."""
    if expr.has(sp.Float) or sp.count_ops(expr) > _FACTORED_OPERATIONS:
        return with_moduli(expr)
    unit = sp.Dummy()
    product = sp.factor(expr.xreplace({sp.I: unit}))
    factors = (with_moduli(f.xreplace({unit: sp.I})) for f in sp.Mul.make_args(product))
    return sp.Mul(*(bracketed(f.as_ordered_terms()) if f.is_Add else f for f in factors))


def _root(square: sp.Expr) -> sp.Expr | None:
    """One of its two square roots, if that is no longer to write than the square."""
    number, rest = sp.factor(square).as_coeff_Mul()
    powers = {} if rest == 1 else rest.as_powers_dict()
    if not sp.sqrt(abs(number)).is_Rational or any(n % 2 != 0 for n in powers.values()):
        return None
    return sp.sqrt(number) * sp.Mul(*(base ** (n // 2) for base, n in powers.items()))


class Denominators:
    """Makes those of the entries monic in the frequency, and names the ones of second degree."""

    def __init__(self, frequency: sp.Symbol) -> None:
        self.frequency = frequency
        self.shown: dict[sp.Expr, sp.Expr] = {}
        self.named: list[tuple[sp.Expr, sp.Expr]] = []

    def _shifted(self, shift: sp.Expr) -> sp.Expr:
        terms = sp.expand(shift).as_ordered_terms() if shift != 0 else []
        return Bracket(self.frequency, *terms) if terms else self.frequency

    def _written(self, coefficients: list[sp.Expr], source: sp.Expr) -> sp.Expr:
        """ω + b, or ω² + bω + c as a product or with its square completed."""
        if len(coefficients) == 2:
            return self._shifted(in_floats(coefficients[1], source))
        centre = coefficients[1] / 2
        square = sp.expand(centre**2 - coefficients[2])
        if (root := _root(square)) is not None:
            first, second = (in_floats(centre + x, source) for x in (-root, root))
            return self._shifted(first) * self._shifted(second)
        rest = factored(in_floats(-square, source))
        return Bracket(self._shifted(in_floats(centre, source)) ** 2, rest)

    def _monic(self, polynomial: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Its leading coefficient, and how the rest is shown."""
        found = exactly(polynomial).as_poly(self.frequency)
        if found is None or found.degree() not in (1, 2):
            return sp.S.One, polynomial
        leading = found.LC()
        coefficients = [sp.expand(c / leading) for c in found.all_coeffs()]
        key = sp.Tuple(*coefficients)
        if key not in self.shown:
            mirrored = sp.Tuple(*(sp.expand(conjugate(c)) for c in coefficients))
            if mirrored in self.shown:
                self.shown[key] = sp.conjugate(self.shown[mirrored], evaluate=False)
            elif found.degree() == 1:
                self.shown[key] = self._written(coefficients, polynomial)
            else:
                name = f"d_{len(self.named) + 1}" if self.named else "d"
                self.shown[key] = sp.Function(name, complex=True)(self.frequency)
                self.named.append((self.shown[key], self._written(coefficients, polynomial)))
        return in_floats(leading, polynomial), self.shown[key]

    def fraction(self, entry: sp.Expr) -> sp.Expr:
        if entry.is_Add:
            return sp.Add(*map(self.fraction, entry.args))
        above, below = sp.S.One, sp.S.One
        for factor in sp.Mul.make_args(entry):
            base, power = factor.as_base_exp()
            if base.has(self.frequency) and power.is_Integer and power < 0:
                leading, shown = self._monic(base)
                above, below = above * leading**power, below * shown**-power
            else:
                above *= factor
        return factored(above) / with_moduli(below)

    def definitions(self) -> list[Block]:
        return [Equation(name, [value]) for name, value in self.named]
