"""What the text and the LaTeX of a formula share: the order of factors, sums and indices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from keldyshtwa.algebra.coefficients import OffDiagonal
from keldyshtwa.algebra.symbols import Defined, Field

from .marks import Bracket, MinusConjugate, NoiseName, PlusConjugate
from .names import stem_of
from .neighbours import place_of

SUMS = sp.Add, Bracket, PlusConjugate, MinusConjugate

Names = Mapping[sp.Symbol, str]


def filled(template: str, parts: list[str]) -> str:
    pieces = template.split("#")
    return "".join(a + b for a, b in zip(pieces, [*parts, ""], strict=True))


def restriction(total: sp.Sum) -> tuple[sp.Expr, list[sp.Expr], list[tuple[sp.Expr, ...]]]:
    """The summand, the indices, and the pairs that a factor 1 − δ keeps apart."""
    kept, apart = [], []
    for factor in sp.Mul.make_args(total.function):
        if factor.is_Add and isinstance(1 - factor, sp.KroneckerDelta):
            apart.append(tuple(sorted((1 - factor).args, key=lambda i: i not in total.variables)))
        else:
            kept.append(factor)
    alone = [each for each in total.variables if not any(each in pair for pair in apart)]
    summand = sp.Mul(*kept)
    shown = (f for f in summand.atoms(OffDiagonal) if set(f.args[1:]) in map(set, apart))
    return summand.xreplace({factor: factor.args[0] for factor in shown}), alone, apart


def position(factor: sp.Expr) -> float:
    """Numbers come first, then couplings, responses, fields, functions, brackets and noises."""
    base = factor.as_base_exp()[0] if factor.is_Pow else factor
    if factor.is_number:
        return int(factor is sp.I)
    if not factor.is_commutative or base.has(NoiseName):
        return 8 if isinstance(base, SUMS) else 9
    if not (fields := base.atoms(Field)):
        return 2.5 if isinstance(base, Bracket) else 2
    if isinstance(base, (*SUMS, sp.Sum)):
        return 7
    if isinstance(base, sp.exp | TrigonometricFunction):
        return 6 + base.args[0].is_Add / 2
    response = all(field.tag[2] in ("response", "quantum") for field in fields)
    within = {"conjugate": 0, "Abs": 0.4, "Dot": 0.6}.get(type(base).__name__, 0.2)
    return (3 if response else 4) + within


def as_sum(terms: Sequence[str]) -> str:
    """Printed terms as a sum."""
    rest = (f"- {term[1:].lstrip()}" if term[0] == "-" else f"+ {term}" for term in terms[1:])
    return " ".join([terms[0], *rest])


def name_of(symbol: sp.Symbol, names: Names) -> str:
    return names.get(symbol, stem_of(symbol) if isinstance(symbol, Defined) else symbol.name)


def is_letter(expr: sp.Expr) -> bool:
    """Whether it is printed as a name, which can take an accent."""
    if isinstance(expr, sp.conjugate) or type(expr).__name__ == "Dot":
        return is_letter(expr.args[0])
    return isinstance(expr, sp.Symbol | sp.Indexed | AppliedUndef)


def site_label(printer: Any, site: sp.Expr) -> str:
    """An index. On a ring, it is read modulo the number of sites."""
    if (place := place_of(site)) is None:
        return printer.doprint(site)
    return printer.doprint(place.anchor) + (f"{place.offset:+d}" if place.offset else "")


def under_sum(printer: Any, total: sp.Sum, unequal: str) -> tuple[sp.Expr, str]:
    """The summand, and what stands under the sign of the sum."""
    summand, alone, apart = restriction(total)
    pairs = (unequal.join(site_label(printer, each) for each in pair) for pair in apart)
    return summand, ",".join([*map(printer.doprint, alone), *pairs])


def fraction(expr: sp.Mul) -> tuple[bool, list[sp.Expr], list[sp.Expr]]:
    """Whether a product is negative, and its numerator and denominator in reading order."""
    number, rest = expr.as_coeff_Mul()
    above, below = [], []
    top, bottom = (abs(number.p), number.q) if number.is_Rational else (abs(number), 1)
    for factor in sorted(rest.as_ordered_factors(), key=position):
        base, power = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
        if base == 3 and power is sp.S.Half and bottom % 3 == 0:
            bottom //= 3
            below.append(factor)
        elif power.is_Rational and power < 0:
            below.append(base**-power)
        elif factor != 1:
            above.append(factor)
    above, below = (
        [sp.sympify(n)] * (n != 1) + part for n, part in ((top, above), (bottom, below))
    )
    return bool(number < 0), above, below


def ordered(total: sp.Expr) -> Sequence[sp.Expr]:
    """The terms of a sum. A difference of two fields begins with the positive one."""
    if not total.is_Add:
        return total.args
    terms = total.as_ordered_terms()
    signs = [term.could_extract_minus_sign() for term in terms]
    return terms[::-1] if signs == [True, False] and total.has(Field) else terms
