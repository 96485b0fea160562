"""How actions and equations in a user's own fields are printed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.functionals.declared import Letters
from keldyshtwa.functionals.jets import Letter, jets_in
from keldyshtwa.functionals.langevin import Langevin, NoiseField
from keldyshtwa.functionals.sitesums import (
    Over,
    in_user_symbols,
    is_nil,
    multiplied_out,
    put,
    site_names,
    with_sums,
)
from keldyshtwa.functionals.taylor import as_products
from keldyshtwa.functionals.theory import Theory
from keldyshtwa.functionals.tidying import tidy
from keldyshtwa.printing.document import Block, Equation, Group, Remark
from keldyshtwa.printing.formulas import labelled, spelled, text, with_moduli
from keldyshtwa.printing.marks import PlusConjugate

from .spatial import bare, density_terms, isotropic, spatial_terms

LAGRANGIAN = spelled("L", r"\mathcal{L}")
_PRINTED_FIELDS, _PRINTED_OPERATIONS = 24, 200


def _collected(expr: sp.Expr) -> list[sp.Expr]:
    """One term for each product of fields."""
    parts: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(expr):
        factor, rest = term.as_independent(*jets_in(term), Over, as_Add=False)
        if isinstance(rest, Over) and rest.args[0].could_extract_minus_sign():
            factor, rest = -factor, Over(-rest.args[0], rest.args[1])
        parts[rest] = parts.get(rest, 0) + factor
    order = sorted(parts, key=lambda rest: (sp.count_ops(rest), str(rest)))
    return [sp.factor_terms(parts[rest]) * rest for rest in order if parts[rest] != 0]


class Page:
    """Shows expressions in some fields."""

    def __init__(self, fields: Letters) -> None:
        self.coordinates = fields[0].coordinates
        self.sites = {site for each in fields for site in each.sites}

    def name(self, field: Letter) -> sp.Expr:
        return bare(field) if self.coordinates else field.jet.shown

    def _lattice(self, terms: Iterable[sp.Expr], free: bool) -> list[sp.Expr]:
        return [with_moduli(in_user_symbols(each, self.sites if free else ())) for each in terms]

    def row(self, expr: sp.Expr, noise: bool = False) -> list[sp.Expr]:
        """The terms of an equation, at the place of its field."""
        if self.coordinates:
            return list(map(with_moduli, spatial_terms(expr, self.coordinates, noise)))
        shortest = min(_collected(multiplied_out(expr)), _collected(expr), key=sp.count_ops)
        return self._lattice(shortest, True)

    def typed(self, expr: sp.Expr) -> list[sp.Expr]:
        """The terms of a Lagrangian, as they stand."""
        if self.coordinates:
            terms = isotropic(list(sp.Add.make_args(expr)), self.coordinates)
            return list(map(with_moduli, terms))
        return self._lattice(sp.Add.make_args(expr), False)

    def density(self, expr: sp.Expr) -> list[Group]:
        """The terms of a Lagrangian, with "+ c.c." for those that come with their conjugates."""
        flat = multiplied_out(expr)
        shortest = min(flat, with_sums(expr, multiplied_out), expr, key=sp.count_ops)
        shortest = min(shortest, tidy(flat), key=sp.count_ops)
        single, paired = _collected(shortest), []
        for term in list(single):
            mirrors = (each for each in single if each != term and is_nil(conjugate(term), -each))
            if term in single and (mirror := next(mirrors, None)) is not None:
                single = [each for each in single if each not in (term, mirror)]
                paired.append(max(term, mirror, key=_bars))
        groups = [Group([PlusConjugate(*self._density(paired))])] if paired else []
        return [Group(self._density(single)), *groups]

    def _density(self, terms: list[sp.Expr]) -> list[sp.Expr]:
        if self.coordinates:
            return list(map(with_moduli, isotropic(terms, self.coordinates)))
        return self._lattice(terms, False)

    def times(self, response: Letter, terms: list[sp.Expr], factor: sp.Expr = sp.S.One) -> Group:
        """Σ response · [terms], with its conjugate if it is complex."""
        head = factor * self.name(response)
        if response.sites:
            sites = sp.Symbol(",".join(map(str, response.sites)))
            head = labelled("Σ_{#} #", r"\sum_{#} #", sites, head)
        return Group(terms, head, None if response.is_real else spelled("+ c.c.", r"+ \text{c.c.}"))

    def ring(self, *exprs: sp.Expr, least: int = 1) -> list[Block]:
        sentence = "Indices are taken modulo the length of their axis"
        sentence += f", which must be {least} or more." if least > 1 else "."
        return [Remark(f"rings {least}", sentence)] if sp.Tuple(*exprs).has(sp.Mod) else []

    def weight(self, sign: str = "ⅈ") -> Block:
        space = "".join(f" d{text(x)}" for x in self.coordinates)
        return Remark(f"weight {sign}", f"The weight is exp({sign}S), with S = ∫dt{space} L.")


def _bars(term: sp.Expr) -> int:
    return sum(jet.letter.barred for jet in jets_in(term))


def linear_groups(theory: Theory, responses: Letters | None = None) -> list[Group]:
    """Each response times its equation of motion. Other `responses` may stand in for them."""
    page, dynamics, found = Page(theory.fields), theory.dynamics, []
    names = dict(zip(theory.responses, responses or theory.responses, strict=True))
    for k, q in enumerate(dynamics.responses):
        if q.barred or q.is_real:
            rates = zip(dynamics.kinetic.row(k), dynamics.moving, strict=True)
            inertia = page.row(sp.Add(*(entry * x.dot.jet for entry, x in rates)))
            found.append(page.times(names[q.plain].bar, inertia + page.row(dynamics.force[k])))
    return found


def action_blocks(theory: Theory) -> list[Block]:
    page = Page(theory.fields)
    if theory.branches:
        typed = theory.branches.lagrangian
        return [Equation(LAGRANGIAN, page.typed(typed)), page.weight(), *page.ring(typed)]
    higher = page.density(as_products(theory.second))
    if sp.count_ops(theory.remainder) > _PRINTED_OPERATIONS:
        higher.append(Group([spelled("higher orders", r"\text{higher orders}")]))
    else:
        higher += page.density(theory.remainder)
    blocks: list[Block] = [Equation(LAGRANGIAN, *linear_groups(theory), *higher), page.weight()]
    blocks += page.ring(theory.lagrangian, least=theory.least)
    if theory.convention == "stratonovich":
        jacobian = spelled("L_Jacobian", r"\mathcal{L}_{\mathrm{Jacobian}}")
        blocks += ["By the midpoint rule, the Jacobian adds:"]
        blocks += [Equation(jacobian, *page.density(theory.jacobian))]
    return blocks


def _white(noise: NoiseField, a: int, b: int, page: Page) -> Equation:
    first, second = noise.letters[a], noise.letters[b]
    others = site_names([each.size for each in first.sites], [*first.sites, *page.sites])
    others = (noise.partner,) if noise.partner else others
    later = put(page.name(second), zip(second.sites, others, strict=True))
    deltas = [] if noise.partner else [f"{n},{m}" for n, m in zip(first.sites, others, strict=True)]
    plain, tex = [f"δ[{each}]" for each in deltas], [rf"\delta_{{{each}}}" for each in deltas]
    here, there, bold = "t", "t'", r"\mathbf{x}"
    if page.coordinates:
        x = text(page.coordinates[0]) if len(page.coordinates) == 1 else "𝐫"
        bold = sp.latex(page.coordinates[0]) if len(page.coordinates) == 1 else r"\mathbf{r}"
        plain, tex = [f"δ({x} − {x}′)"], [rf"\delta({bold} - {bold}')"]
        left = f"⟨#({x}, t) #({x}′, t′)⟩", rf"\langle #({bold}, t)\, #({bold}', t') \rangle"
    else:
        left = "⟨#(t) #(t′)⟩", rf"\langle #({here})\, #({there}) \rangle"
    white = spelled(" ".join([*plain, "δ(t − t′)"]), r"\,".join([*tex, r"\delta(t - t')"]))
    entry = noise.covariance[a, b]
    terms = density_terms(entry, page.coordinates) if page.coordinates else page.row(entry)
    return Equation(labelled(*left, page.name(first), later), Group(terms, after=white))


def noise_blocks(noises: Sequence[NoiseField], fields: Letters) -> list[Block]:
    """The correlations that do not follow from others by conjugation."""
    page = Page(fields)
    return [
        _white(noise, a, b, page)
        for noise in noises[:_PRINTED_FIELDS]
        for a, b in sorted(noise.covariance.todok())
        if a <= b and not noise.letters[a].barred
    ]


def decoupled_blocks(theory: Theory) -> list[Block]:
    (noises, coupling), page = theory.decoupling, Page(theory.fields)
    groups = *linear_groups(theory), *page.density(coupling)
    return [Equation(LAGRANGIAN, *groups), *noise_blocks(noises, theory.fields)]


def equation_blocks(equations: Langevin) -> list[Block]:
    page = Page(equations.fields)
    rows = list(zip(equations.fields, equations.drift, equations.kicks, strict=True))
    blocks: list[Block] = [
        Equation(page.name(x.dot), page.row(drift), page.row(kick, noise=True))
        for x, drift, kick in rows[:_PRINTED_FIELDS]
        if x.dot not in equations.fields
    ]
    if len(rows) > _PRINTED_FIELDS:
        blocks.append(f"{len(rows) - _PRINTED_FIELDS} more equations are in .drift and .noise.")
    blocks += noise_blocks(equations.noises, equations.fields)
    return blocks + page.ring(*equations.expressions, least=equations.least)
