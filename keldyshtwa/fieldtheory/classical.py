"""The real forms of an action, with the weight e^{−S}: Janssen's, and Onsager and Machlup's."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.functionals.jets import Jet, dual, with_conjugates, with_jets
from keldyshtwa.functionals.onsager import onsager_machlup
from keldyshtwa.functionals.sitesums import in_user_symbols
from keldyshtwa.functionals.taylor import as_products
from keldyshtwa.functionals.theory import Theory
from keldyshtwa.printing.document import Block, Equation, Equations

from .pages import LAGRANGIAN, Page, linear_groups


def janssen_form(theory: Theory) -> Equations:
    """With x̃ = −i q, iL becomes −x̃·(ẋ − A) + ½ x̃·Dx̃."""
    page, typed = Page(theory.fields), [x for x, _ in theory.aliases if not x.barred]
    tildes = tuple(typed) or tuple(dual(each).bar for each in theory.fields)
    names = dict(zip(with_conjugates(theory.responses), with_conjugates(tildes), strict=True))

    def real(lagrangian: sp.Expr) -> sp.Expr:
        def value(jet: Jet) -> sp.Expr:
            own = names.get(jet.letter.with_order(0))
            return jet if own is None else sp.I * jet.of(own.with_order(jet.letter.order))

        return with_jets(-sp.I * lagrangian, value)

    rest = [real(each) for each in (as_products(theory.second), theory.remainder, theory.jacobian)]
    groups = [group for each in rest for group in page.density(sp.expand_mul(each))]
    blocks: list[Block] = [
        Equation(LAGRANGIAN, *linear_groups(theory, tildes), *groups),
        page.weight("−"),
        "The responses are integrated along the imaginary axis.",
    ]
    whole = sp.expand_mul(real(theory.orders.first) + sp.Add(*rest))
    sides = {"S": in_user_symbols(whole), "responses": tuple(each.typed for each in tildes)}
    return Equations([*blocks, *theory.record.blocks()], sides)


def onsager_form(theory: Theory) -> Equations:
    theory = theory.truncated()
    page, lagrangian = Page(theory.fields), onsager_machlup(theory)
    rule = "prepoint (Ito)" if theory.convention == "ito" else "midpoint (Stratonovich)"
    measure = f"It holds by the {rule} rule"
    if theory.as_read.multiplicative:
        measure += ", with a factor 1/√det D in the measure at each time"
    blocks: list[Block] = [
        Equation(LAGRANGIAN, page.typed(lagrangian)),
        page.weight("−"),
        measure + ".",
    ]
    return Equations([*blocks, *theory.record.blocks()], {"S": in_user_symbols(lagrangian)})
