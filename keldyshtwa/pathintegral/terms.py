"""The terms of a Lagrangian, as SymPy expressions in its fields."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.monomials import Site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.space import Dot, over_sites
from keldyshtwa.phasespace.spelling import explicit, terms_of
from keldyshtwa.printing.formulas import spelled
from keldyshtwa.sites.kind import field_symbol

from .core import ActionCore

INTEGRAL = spelled("∫dt", r"\int\! dt")
LABELS = {
    "kinetic": spelled("S₀", "S_0"),
    "hamiltonian": spelled("S_H", "S_H"),
    "dissipative": spelled("S_L", "S_L"),
    "ordering": spelled("S_ordering", r"S_{\mathrm{ordering}}"),
}


def kinetic_of(core: ActionCore, site: Site, complex_modes: bool) -> sp.Expr:
    """q·Mẋ of one site."""
    space, (family, label) = core.space, site
    kind, slots = space.kinds[family], space.slots_of(site)
    matrix = dict(core.kinetic).get(family, sp.eye(len(slots)))
    fields = [space.symbol(slot) for slot in slots]
    responses = sp.Matrix([space.symbol(slot, core.role) for slot in slots])
    rates = sp.Matrix([Dot(field) for field in fields])
    matrix = matrix.xreplace({kind.symbol(k, 0): field for k, field in enumerate(fields)})
    if complex_modes and kind.has_amplitude:
        alpha, response = (field_symbol(family, "alpha", label, r) for r in ("field", core.role))
        basis = sp.Matrix([[1, 1], [-sp.I, sp.I]]) / 2
        responses = basis * sp.Matrix([response, sp.conjugate(response)])
        rates = basis * sp.Matrix([Dot(alpha), Dot(sp.conjugate(alpha))])
    return sp.expand_mul((responses.T * matrix * rates)[0])


def kinetic_terms(core: ActionCore, complex_modes: bool = False) -> list[sp.Expr]:
    """q·Mẋ, site by site."""
    return [
        over_sites(term, core.space.slots_of(site)[0])
        for site in core.space.sites
        for term in kinetic_of(core, site, complex_modes).as_ordered_terms()
    ]


def lagrangian_terms(core: ActionCore) -> dict[str, list[sp.Expr]]:
    """By part of the action."""
    space = core.space

    def lagrangian(part: Polynomial) -> list[sp.Expr]:
        return terms_of(explicit(part, space) * -sp.I, space, core.role)

    terms = {name: lagrangian(getattr(core, name)) for name in list(LABELS)[1:]}
    terms["dissipative"] += [core.remainder] if core.remainder != 0 else []
    terms = {"kinetic": kinetic_terms(core), **terms}
    if core.as_written and "whole" in core.as_written.parts:
        return {"dissipative": core.as_written.parts["whole"].as_ordered_terms()}
    for name, part in core.as_written.parts.items() if core.as_written else ():
        terms[name] = part.as_ordered_terms() if part != 0 else []
    return terms
