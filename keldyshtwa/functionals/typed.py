"""Reads the arguments of `kt.Action` and `kt.SDE` into a `Theory`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.record import CONVENTIONS, Record

from .declared import Letters, branch_names, matched, named_after, names_in, read_fields
from .jacobians import JACOBIANS, without_jacobian
from .jets import Jet, Letter, dual, letter, letters_in, with_conjugates, with_jets
from .normalorder import COMPLETED, in_weyl_order
from .onsager import response_form
from .sitesums import is_nil
from .theory import Branches, Theory
from .translation import Translation, summed_up
from .variation import total_over

FORMS = ("keldysh", "janssen", "onsager-machlup")
_HALVES = (
    "The branches are taken to be ψ ± ψ_q/2. For an action in (ψ₊ ± ψ₋)/√2, first put √2 ψ for its "
    "classical field and ψ_q/√2 for its quantum field."
)


def _on_common_sites(*lists: Letters) -> list[Letters]:
    """Fields on lattices of one shape are all written with the indices of the first."""
    sites: dict[tuple[sp.Expr, ...], tuple[sp.Expr, ...]] = {}

    def moved(each: Letter) -> Letter:
        own = sites.setdefault(tuple(index.size for index in each.sites), each.sites)
        return letter(each.typed.base[own], bool(each.is_real)) if own else each

    return [tuple(map(moved, each)) for each in lists]


def _linear(expr: sp.Expr, images: dict[Letter, list[tuple[sp.Expr, Letter]]]) -> sp.Expr:
    """Each letter replaced by a combination of others, also in its conjugate and derivatives."""

    def value(jet: Jet) -> sp.Expr:
        own = jet.letter
        if (parts := images.get(own.plain.with_order(0))) is None:
            return jet
        letters = ((c, (x.bar if own.barred else x).with_order(own.order)) for c, x in parts)
        return sp.Add(*(c * jet.of(x) for c, x in letters))

    return with_jets(expr, value)


def _check_free(names: Letters, lagrangian: sp.Expr) -> None:
    if clash := names_in(lagrangian) & {each.stem for each in names}:
        raise ValueError(
            f"fields: the name {clash.pop()} is taken in the Lagrangian. Name the classical and "
            "quantum fields with fields= and responses=."
        )


def _paired(fields: Letters, responses: Letters) -> list[Letters]:
    if len(fields) != len(responses) or {x.stem for x in fields} & {q.stem for q in responses}:
        raise ValueError(
            "fields, responses: each field needs one response of its own; got "
            f"{tuple(x.typed for x in fields)} and {tuple(q.typed for q in responses)}."
        )
    return _on_common_sites(*matched(fields, responses, "fields, responses"))


def _read(expr: sp.Expr, *lists: Letters) -> sp.Expr:
    return summed_up(Translation(sum(lists, ()), "lagrangian")(expr), "lagrangian")


def _from_branches(
    expr: sp.Expr, forward: Any, backward: Any, fields: Any, responses: Any
) -> Theory:
    plus, minus = read_fields(forward, "forward", expr), read_fields(backward, "backward", expr)
    if len(plus) != len(minus) or {x.stem for x in plus} & {x.stem for x in minus}:
        raise ValueError("forward, backward: each field needs one symbol on each branch.")
    plus, minus = _on_common_sites(*matched(plus, minus, "forward, backward"))
    own, quantum = branch_names(plus, minus)
    own = own if fields is None else read_fields(fields, "fields")
    quantum = quantum if responses is None else read_fields(responses, "responses")
    _check_free((*own, *quantum), expr)
    if len(own) != len(plus):
        raise ValueError("fields, forward: each field needs one symbol on each branch.")
    own, quantum = _paired(matched(own, plus, "fields, forward")[0], quantum)
    written = _read(expr, plus, minus)
    images = {
        branch: [(sp.S.One, x), (sp.Rational(sign, 2), q)]
        for sign, side in ((1, plus), (-1, minus))
        for branch, x, q in zip(side, own, quantum, strict=True)
    }
    return Theory(own, quantum, _linear(written, images), branches=Branches(written, plus, minus))


def _from_janssen(expr: sp.Expr, fields: Letters, tildes: Letters) -> Theory:
    """e^{−S} is e^{iS} with x̃ = −i x_q."""
    fields, tildes = _paired(fields, tildes)
    quantum = named_after(fields, [f"{each.stem}_q" for each in fields])
    if {each.stem for each in quantum} & names_in(expr):
        quantum = named_after(fields, [f"{each.stem}_Q" for each in fields])
    images = {tilde: [(-sp.I, q)] for tilde, q in zip(tildes, quantum, strict=True)}
    pairs = zip(with_conjugates(tildes), with_conjugates(quantum), strict=True)
    said = ", ".join(f"{text(a.typed)} = −ⅈ {text(q.typed)}" for a, [(_, q)] in images.items())
    return Theory(
        fields,
        quantum,
        sp.I * _linear(_read(expr, fields, tildes), images),
        record=Record(notes=(f"The weight exp(−S) is written as exp(ⅈS), with {said}.",)),
        aliases=tuple((tilde, -sp.I * q.jet) for tilde, q in pairs),
    )


def _from_onsager(expr: sp.Expr, fields: Letters, responses: Any) -> Theory:
    quantum = named_after(fields, [f"{each.stem}_q" for each in fields])
    quantum = quantum if responses is None else read_fields(responses, "responses")
    _check_free(quantum, expr)
    fields, quantum = _paired(fields, quantum)
    note = "The Onsager–Machlup action is written with responses, and the weight exp(ⅈS)."
    lagrangian = response_form(_read(expr, fields), fields, quantum)
    return Theory(fields, quantum, lagrangian, record=Record(notes=(note,)))


def _in_normal_order(theory: Theory) -> Theory:
    modes = [each for each in theory.fields if not each.is_real]
    if not modes or theory.convention != "ito":
        raise ValueError(
            "symbols: 'normal' is for complex fields, declared with complex=True, and fixes the "
            "convention itself."
        )
    lagrangian, completed, least = in_weyl_order(theory.lagrangian, theory.fields, theory.responses)
    if completed and not theory.branches:
        raise ValueError(
            f"lagrangian: in normal order it does not conserve the trace. {_HALVES} If each L†L is "
            "a product of two symbols, write the action on two branches."
        )
    found = replace(theory, lagrangian=lagrangian, least=least)
    dynamics, size = found.dynamics, len(found.dynamics.moving)
    for k, each in enumerate(dynamics.moving):
        wanted = sp.eye(size).col(k) * (-sp.I if each.barred else sp.I)
        if not each.is_real and (
            each.order or not all(map(is_nil, dynamics.kinetic.col(k) - wanted))
        ):
            raise ValueError(
                "symbols: normal order needs the kinetic term of coherent states, "
                f"sp.I*sp.conjugate(p)*kt.dot(p) less the same on the backward branch; that of "
                f"{each.typed} is another."
            )
    note = "The normal-ordered symbols are turned into Weyl symbols."
    note += "" if theory.branches else f" {_HALVES}"
    notes = [note, *[COMPLETED] * completed]
    return found.with_record(found.record.noting(*notes))


def read_action(
    lagrangian: Any,
    fields: Any,
    responses: Any,
    forward: Any = None,
    backward: Any = None,
    symbols: str = "weyl",
    convention: str = "ito",
    form: str = "keldysh",
    jacobian: str = "auto",
) -> Theory:
    check_choice(jacobian, "jacobian", JACOBIANS)
    check_choice(symbols, "symbols", ("weyl", "normal"))
    check_choice(convention, "convention", CONVENTIONS)
    check_choice(form, "form", FORMS)
    expr = sp.sympify(lagrangian) if hasattr(lagrangian, "_sympy_") else lagrangian
    if not isinstance(expr, sp.Expr) or expr.is_Matrix:
        raise TypeError(f"lagrangian: expected a SymPy expression, got {lagrangian!r}.")
    if not expr.is_commutative:
        raise ValueError(
            "lagrangian: its symbols must commute. There are no Grassmann fields here."
        )
    two_branches = forward is not None or backward is not None
    if form != "keldysh" and (two_branches or symbols == "normal"):
        raise ValueError(f"form: {form!r} is a classical action, with no branches and no ordering.")
    if two_branches:
        theory = _from_branches(expr, forward, backward, fields, responses)
    elif form == "onsager-machlup":
        theory = _from_onsager(expr, read_fields(fields, "fields", expr), responses)
    else:
        lists = read_fields(fields, "fields", expr), read_fields(responses, "responses", expr)
        if form == "janssen":
            theory = _from_janssen(expr, *lists)
        else:
            own, quantum = _paired(*lists)
            theory = Theory(own, quantum, _read(expr, own, quantum))
    theory = replace(theory, convention=convention)
    theory = without_jacobian(_in_normal_order(theory) if symbols == "normal" else theory, jacobian)
    _ = theory.second, theory.dynamics
    return theory


def read_equations(
    fields: Any, drift: sp.Matrix, noise: sp.Matrix, diffusion: sp.Matrix | None, convention: str
) -> Theory:
    """The action of an SDE. Each column of `noise` has a real white noise at every place."""
    [own] = _on_common_sites(read_fields(fields, "fields", sp.Tuple(drift, noise, diffusion)))
    typed = read_fields(fields, "fields")
    quantum = tuple(dual(each).bar for each in own)

    def read(entry: sp.Expr, row: int, argument: str) -> sp.Expr:
        found = Translation(own, argument)(entry)
        if any(each.order for each in letters_in(found)):
            raise ValueError(f"{argument}: kt.dot has no place in an SDE. Write a kt.Action.")
        found = summed_up(found, argument, typed[row].sites)
        return found.xreplace(dict(zip(typed[row].sites, own[row].sites, strict=True)))

    def real(term: sp.Expr, field: Letter) -> sp.Expr:
        return term if field.is_real else term + conjugate(term)

    total = sp.S.Zero
    for row, x in enumerate(own):
        total += total_over(real(dual(x).jet * (x.dot.jet - read(drift[row], row, "drift")), x), x)
    for column in range(noise.cols):
        rows = [row for row in range(len(own)) if noise[row, column] != 0]
        if len({own[row].sites for row in rows}) > 1:
            raise ValueError(
                "noise: one column joins fields on different sites. Write a kt.Action."
            )
        parts = (real(dual(own[k]).jet * read(noise[k, column], k, "noise"), own[k]) for k in rows)
        total += total_over(sp.I / 2 * sp.Add(*parts) ** 2, own[rows[0]]) if rows else 0
    for (a, b), entry in diffusion.todok().items() if diffusion is not None else ():
        if own[a].sites != own[b].sites or own[a].is_real != own[b].is_real:
            raise ValueError("diffusion: it joins fields of different kinds. Give noise instead.")
        term = dual(own[a]).jet * read(entry, a, "diffusion") * dual(own[b]).bar.jet
        total += total_over(sp.I * term / (2 if own[a].is_real else 1), own[a])
    return Theory(own, quantum, total, convention)
