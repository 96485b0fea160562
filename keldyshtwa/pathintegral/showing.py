"""How the stages of the path integral are printed."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.spelling import terms_of
from keldyshtwa.printing.document import Block, Equation, Group
from keldyshtwa.printing.formulas import labelled, spelled
from keldyshtwa.sites.kind import derivative

from .core import ActionCore
from .terms import INTEGRAL, LABELS, lagrangian_terms


def weight_blocks(core: ActionCore) -> list[Block]:
    terms = terms_of(core.hamiltonian + core.dissipative, core.space)
    if not core.ordering:
        return [Equation(spelled("ℓ", r"\ell"), terms)]
    ordering = spelled("ℓ_ordering", r"\ell_{\mathrm{ordering}}")
    return [
        Equation(spelled("ℓ", r"\ell"), [*terms, ordering]),
        Equation(ordering, terms_of(core.ordering, core.space)),
    ]


def action_blocks(core: ActionCore) -> list[Block]:
    terms = {name: part for name, part in lagrangian_terms(core, whole=False).items() if part}
    if not core.space.has_operators:
        return [Equation(sp.Symbol("S"), Group(sum(terms.values(), []), INTEGRAL))]
    total = Equation(sp.Symbol("S"), [LABELS[name] for name in terms])
    return [total, *(Equation(LABELS[name], Group(terms[name], INTEGRAL)) for name in terms)]


def rotation_blocks(core: ActionCore) -> list[Block]:
    firsts = {(slot.family, slot.number): slot for slot in reversed(core.space.slots)}
    found: list[Block] = []
    for slot in reversed(firsts.values()):
        quantum = derivative(slot.family, slot.number, slot.label) * sp.I
        terms = terms_of(to_responses(quantum, core.kinetic), core.space)
        found.append(Equation(core.space.symbol(slot, "quantum"), terms))
    return found


def decoupled_blocks(
    terms: Sequence[sp.Expr], auxiliary: Sequence[sp.Expr], variances: Sequence[sp.Expr]
) -> list[Block]:
    blocks: list[Block] = [Equation(sp.Symbol("S"), Group(terms, INTEGRAL))]
    white = spelled("δ(t − t′)", r"\delta(t - t')")
    for noise, variance in list(zip(auxiliary, variances, strict=True))[:24]:
        left = labelled("⟨#(t) #(t′)⟩", r"\langle #(t)\, #(t') \rangle", noise, noise)
        blocks.append(Equation(left, Group(sp.Add.make_args(variance), after=white)))
    return blocks
