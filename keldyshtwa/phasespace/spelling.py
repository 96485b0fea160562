"""From the polynomial normal form to compact SymPy expressions in the fields."""

from __future__ import annotations

from collections import defaultdict
from functools import cache, partial

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, sympy_number
from keldyshtwa.algebra.evaluation import unabbreviated
from keldyshtwa.algebra.monomials import Label, Local, by_site
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import substitute
from keldyshtwa.algebra.tables import expand
from keldyshtwa.printing.sums import written
from keldyshtwa.sites.kind import kind_of

from .space import Slot, Space

_TIDY_UP_TO = 300


def site_factors(
    space: Space, role: str, family: str, label: Label, local: Local
) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """One site's responses, its other factors, and its angle in e^{i·angle}."""
    plain = {name: power for name, power in local if name[0] != DERIVATIVE}
    rest, responses, angle = kind_of(family).spelled(plain, label, role)
    for name, power in local:
        if name not in plain:
            responses *= space.symbol(Slot(family, label, int(name[1:])), role) ** power
            rest *= (-sp.I) ** power
    return responses, rest, angle


def harmonics(amplitudes: dict[sp.Expr, sp.Expr], real: bool) -> sp.Expr:
    """Σ c·e^{i·angle}, with opposite angles joined into a cosine and a sine."""
    total = []
    for angle, c in amplitudes.items():
        if angle == 0 or not real or -angle not in amplitudes:
            total.append(c * sp.exp(sp.I * angle))
        elif not angle.could_extract_minus_sign():
            d = amplitudes[-angle]
            total += [sp.expand(c + d) * sp.cos(angle), sp.expand(sp.I * (c - d)) * sp.sin(angle)]
    joined = sp.Add(*total)
    if len(amplitudes) > 2 and joined.is_Add and all(angle.is_Add for angle in amplitudes):
        apart = sp.expand(sp.expand_trig(joined))
        return apart if len(sp.Add.make_args(apart)) < len(joined.args) else joined
    return joined


def shortest(expr: sp.Expr) -> sp.Expr:
    """With cos² for sin², or cot² for csc², where that saves terms or minus signs."""

    def cost(candidate: sp.Expr) -> tuple[int, int]:
        signs = [term.could_extract_minus_sign() for term in sp.Add.make_args(candidate)]
        return len(signs), min(sum(signs), len(signs) - sum(signs))

    for square in sorted(expr.atoms(sp.Pow), key=str) if expr.is_Add else ():
        if square.exp == 2 and isinstance(square.base, sp.sin | sp.csc):
            angle = square.base.args[0]
            other = 1 - sp.cos(angle) ** 2 if square.base.func is sp.sin else 1 + sp.cot(angle) ** 2
            expr = min(expr, sp.expand_mul(expr.xreplace({square: other})), key=cost)
    return expr


def _factored(expr: sp.Expr) -> sp.Expr:
    terms = sp.Add.make_args(expr)
    if len(terms) == 1:
        return expr
    sign = -1 if all(term.could_extract_minus_sign() for term in terms) else 1
    content, rest = (sign * expr).as_content_primitive(clear=False)
    factors = (sign * content, *sp.Mul.make_args(sp.factor_terms(rest, clear=False)))
    return sp.Mul(*(factor for factor in factors if factor != 1), evaluate=False)


def _tidy(expr: sp.Expr) -> sp.Expr:
    """For a user's own fields, which have no normal form. `cancel` would alter floats."""
    if sp.count_ops(expr) > _TIDY_UP_TO or expr.is_polynomial() or expr.has(sp.Float):
        return expr
    return min(expr, sp.cancel(expr), key=sp.count_ops)


def _spell(space: Space, role: str, polynomial: Polynomial) -> list[sp.Expr]:
    groups: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(int)))
    for number, term in polynomial:
        sites = [
            site_factors(space, role, *site, local)
            for site, local in by_site(term.monomial).items()
        ]
        whole = sp.Mul(sympy_number(number), term.atom, *(rest for _, rest, _ in sites))
        constant = sp.Mul(*(f for f in sp.Mul.make_args(whole) if f.is_number))
        coupling = sp.Mul(*(f for f in sp.Mul.make_args(term.atom) if not f.is_number))
        shape = sp.Mul(*(f for _, r, _ in sites for f in sp.Mul.make_args(r) if not f.is_number))
        key = sp.Mul(*(responses for responses, _, _ in sites)), coupling
        groups[key][shape][sp.Add(*(angle for *_, angle in sites))] += constant
    shared: dict = defaultdict(int)
    for (responses, coupling), shapes in groups.items():
        pieces = (
            shape * piece
            for shape, amplitudes in shapes.items()
            for piece in sp.Add.make_args(harmonics(amplitudes, conjugate(coupling) == coupling))
        )
        body = sp.Mul.make_args(_factored(shortest(sp.Add(*pieces))))
        shape = sp.Mul(*(factor for factor in body if not factor.is_number))
        shared[responses, shape] += sp.Mul(*(f for f in body if f.is_number), coupling)
    found = [
        (responses, sp.Mul(*sp.Mul.make_args(_factored(coupling)), shape, responses))
        for (responses, shape), whole in shared.items()
        for coupling in (sp.Add.make_args(whole) if shape == responses == 1 else [whole])
    ]
    if not space.has_operators:
        joined: dict = defaultdict(int)
        for responses, term in found:
            joined[responses] += term / responses
        found = [
            (r, part * r) for r, term in joined.items() for part in sp.Add.make_args(_tidy(term))
        ]
    found.sort(key=lambda item: (sp.total_degree(item[0]) if item[0] != 1 else 0, str(item)))
    return [term for _, term in found if term != 0]


def terms_of(polynomial: Polynomial, space: Space, role: str = "response") -> list[sp.Expr]:
    """The terms for display. `role` says whether ∂ is shown as a response or a quantum field."""
    return written(polynomial, partial(_spell, space, role))


def explicit(polynomial: Polynomial, space: Space) -> Polynomial:
    """A model written site by site is shown so, even if its terms were grouped into tables."""
    grouped = not space.ranges and any(term.bound for term in polynomial.terms)
    known = all(each.size.is_Integer for each in polynomial.indices) if grouped else False
    return expand(polynomial) if known else polynomial


def abbreviated(polynomial: Polynomial, space: Space, role: str = "response") -> sp.Expr:
    """For the package's own use: `parse` gives the same polynomial back."""
    return sp.Add(*terms_of(explicit(polynomial, space), space, role))


def expression(polynomial: Polynomial, space: Space, role: str = "response") -> sp.Expr:
    return unabbreviated(abbreviated(polynomial, space, role))


@cache
def _complex_chart(family: str, name: str) -> Polynomial | None:
    return kind_of(family).in_amplitudes(name)


def in_complex_form(polynomial: Polynomial) -> Polynomial:
    """With α and ᾱ in place of each mode's real pair, and likewise for its responses."""
    return substitute(polynomial, _complex_chart)
