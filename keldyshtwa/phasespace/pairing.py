"""Joins the terms of a sum for display: into cosines, moduli, "+ c.c." and brackets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import cached, conjugate
from keldyshtwa.printing.brackets import bracketed, constant_and_rest, opened, reading_order
from keldyshtwa.printing.marks import MinusConjugate, PlusConjugate, with_moduli

from .spelling import harmonics, shortest

_SIMPLIFIED_OPERATIONS = 150


class Shape(NamedTuple):
    """responses · coupling · fields · e^{i·angle}: a term without its number."""

    responses: sp.Expr
    coupling: sp.Expr
    fields: sp.Expr
    angle: sp.Expr

    @property
    def mirrored(self) -> Shape:
        first, second, third = map(conjugate, self[:3])
        return Shape(first, second, third, -self.angle)


Amplitudes = dict[Shape, sp.Expr]
"""A sum, as the number in front of each shape."""


@cached
def unbarred(expr: sp.Expr) -> sp.Expr:
    return expr.replace(sp.conjugate, lambda inner: inner)


def degree(product: sp.Expr) -> int:
    powers = product.as_powers_dict().items()
    return sum(int(n) for base, n in powers if not base.is_number and sp.sympify(n).is_Integer)


def bars(product: sp.Expr) -> int:
    return degree(sp.Mul(*(f for f in sp.Mul.make_args(product) if f.has(sp.conjugate))))


def _preference(shape: Shape) -> tuple[object, ...]:
    """Least for the one of two conjugate terms that is written out: ᾱ_q α, and not α_q ᾱ."""
    responses, coupling, fields, angle = shape
    first = -bars(responses), reading_order(responses)
    return *first, bars(coupling), bars(fields), angle.could_extract_minus_sign(), str(shape)


def _highest_first(term: sp.Expr) -> tuple[int, list[str]]:
    rest = constant_and_rest(term)[1]
    return -degree(rest), reading_order(rest)


def _by_coupling(amplitudes: Amplitudes, real: bool) -> Iterator[sp.Expr]:
    """Terms with the same responses, less those. Couplings that multiply one function are added."""
    groups: dict = defaultdict(lambda: defaultdict(dict))
    for (_, coupling, fields, angle), constant in amplitudes.items():
        groups[coupling][fields][angle] = constant
    shared: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
    for coupling in sorted(groups, key=reading_order):
        pieces = (
            with_moduli(fields) * piece
            for fields, angles in groups[coupling].items()
            for piece in _expanded(harmonics(angles, real))
        )
        terms = sorted(sp.Add.make_args(shortest(sp.Add(*pieces))), key=_highest_first)
        for term in terms if coupling == 1 else [bracketed(terms)]:
            constant, function = constant_and_rest(term)
            shared[function].append(constant * with_moduli(coupling))
    for function in sorted(shared, key=sp.count_ops):
        terms = [bracketed(shared[function]) * function]
        yield from (each for each in (shared[function] if function == 1 else terms) if each != 0)


def _expanded(total: sp.Expr) -> list[sp.Expr]:
    return [] if total == 0 else list(sp.Add.make_args(total))


def _by_responses(amplitudes: Amplitudes, real: bool) -> list[tuple[int, sp.Expr]]:
    """Each term with its order in the responses."""
    groups: dict[sp.Expr, Amplitudes] = defaultdict(dict)
    for shape, constant in amplitudes.items():
        groups[shape.responses][shape] = constant
    found = []
    for responses in sorted(groups, key=lambda each: (degree(each), reading_order(each))):
        terms = list(_by_coupling(groups[responses], real))
        if responses != 1 and terms:
            terms = [with_moduli(responses) * bracketed(terms)]
        found += [(degree(responses), term) for term in terms]
    return found


def real_and_rest(product: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The factors that are real, and the others."""
    factors = sp.Mul.make_args(product)
    real = [f for f in factors if not f.has(MinusConjugate) and conjugate(f) == f]
    return sp.Mul(*real), sp.Mul(*(f for f in factors if f not in real))


def _with_conjugate(half: Amplitudes, sign: int) -> list[tuple[int, sp.Expr]]:
    """half ± c.c., with what is real in front. i z − c.c. becomes i (z + c.c.)."""
    if not (terms := _by_responses(half, real=False)):
        return []
    outer, inside = real_and_rest(bracketed(term for _, term in terms))
    if sign < 0 and constant_and_rest(inside)[0] == sp.I:
        outer, sign, inside = outer * sp.I, 1, inside / sp.I
    return [(terms[0][0], outer * (PlusConjugate if sign > 0 else MinusConjugate)(*opened(inside)))]


def joined(amplitudes: Amplitudes) -> list[sp.Expr]:
    """The terms of the sum, by rising order in the responses."""
    amplitudes = {shape: sp.expand(c) for shape, c in amplitudes.items() if c != 0}
    real: Amplitudes = {}
    single: Amplitudes = {}
    halves: dict[tuple[int, int], Amplitudes] = defaultdict(dict)
    for shape, constant in amplitudes.items():
        mirrored = shape.mirrored
        partner = sp.conjugate(amplitudes.get(mirrored, sp.S.Zero))
        if mirrored[:3] == shape[:3]:
            real[shape] = constant
        elif mirrored.mirrored != shape or constant not in (partner, -partner):
            single[shape] = constant
        elif _preference(shape) < _preference(mirrored):
            halves[degree(shape.responses), 1 if constant == partner else -1][shape] = constant
    if any(shape.responses == 1 for shape in single):
        # A drift or a symbol that is complex: a pair in it is an accident.
        single = {shape: c for shape, c in amplitudes.items() if shape not in real}
        halves.clear()
    found = _by_responses(real, real=True) + _by_responses(single, real=False)
    found += [item for key in sorted(halves) for item in _with_conjugate(halves[key], key[1])]
    return [term for _, term in sorted(found, key=lambda item: item[0])]


def _without_square(term: sp.Expr) -> sp.Expr:
    squares = {p.base.func for p in term.atoms(sp.Pow) if p.exp.is_Integer and abs(p.exp) > 1}
    if not {sp.sin, sp.cos} <= squares or sp.count_ops(term) > _SIMPLIFIED_OPERATIONS:
        return term
    ways = [term]
    for old, new in ((sp.cos, sp.sin), (sp.sin, sp.cos)):
        even = (p for p in term.atoms(sp.Pow) if p.base.func is old and p.exp.is_Integer)
        other = {
            p: (1 - new(*p.base.args) ** 2) ** (p.exp // 2) * p.base ** (p.exp % 2)
            for p in even
            if p.exp > 1
        }
        ways.append(term.xreplace(other).replace(lambda node: node.is_Add, sp.expand))
    return min(ways, key=sp.count_ops)


def without_squares(terms: list[sp.Expr]) -> list[sp.Expr]:
    """Terms in a user's own fields, which have no normal form, with 1 for sin² + cos²."""
    terms = [with_moduli(_without_square(term)) for term in terms]
    total = sp.Add(*terms)
    if (short := _without_square(total)) != total:
        terms = short.as_ordered_terms()
    return [term for term in terms if term != 0]
