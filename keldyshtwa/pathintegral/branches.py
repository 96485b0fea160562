"""The action on the two branches: in coherent states for modes, or by the ordinary product."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import ONE, paired, substitute, unpaired
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.notation import normally_ordered
from keldyshtwa.operators.products import operator_product
from keldyshtwa.phasespace.readable import Notation
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.space import Dot, Space, over_sites
from keldyshtwa.phasespace.spelling import in_complex_form
from keldyshtwa.phasespace.weyl import weyl
from keldyshtwa.printing.brackets import bracketed
from keldyshtwa.printing.document import Block, Equation, Group, Remark
from keldyshtwa.printing.marks import spelled, unmarked
from keldyshtwa.stochastic.noises import coordinates
from keldyshtwa.stochastic.record import Record

from .ordinary import berry_phase, on_branch
from .terms import INTEGRAL

FORWARD, BACKWARD = spelled("H⁺", "H^{+}"), spelled("H⁻", "H^{-}")
EITHER, JUMPS = spelled("H^±", r"H^{\pm}"), spelled("D", r"\mathcal{D}")


class BranchNotation(Notation):
    """Plain variables are on the forward branch, and those that `paired` marks on the backward."""

    def site(self, family: str, label: Label, local: Local) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        factor, angle = sp.S.One, sp.S.Zero
        for part, branch in zip(unpaired(local), ("forward", "backward"), strict=True):
            _, fields, phase = super().site(family, label, part)
            factor, angle = factor * on_branch(fields, branch), angle + on_branch(phase, branch)
        return sp.S.One, factor, angle


def has_coherent_states(space: Space) -> bool:
    return space.has_amplitudes and all(kind.has_amplitude for kind in space.kinds.values())


@cache
def _amplitude(family: str, name: str) -> Polynomial:
    return Polynomial.variable(family, 0, {"+": "alpha*", "-": "alpha"}[name])


def _normal_symbol(operator: Polynomial) -> Polynomial:
    """⟨α|X|α⟩."""
    return substitute(normally_ordered(operator), _amplitude)


def _weyl_symbol(operator: Polynomial) -> Polynomial:
    return in_complex_form(weyl(operator))


def _jumps(model: Model, coherent: bool) -> list[Polynomial]:
    """L₊L̄₋ − ½(L†L)₊ − ½(L†L)₋ of each channel. In coherent states L†L is an operator product."""
    symbol = _normal_symbol if coherent else _weyl_symbol
    found = []
    for channel in model.core.dissipators:
        jump, adjoint = symbol(channel.jump), symbol(channel.adjoint)
        loss = (
            symbol(operator_product(channel.adjoint, channel.jump)) if coherent else adjoint * jump
        )
        found.append(channel.total(paired(jump, adjoint) - (loss + paired(ONE, loss)) / 2))
    return found


def _kinetic(space: Space) -> list[sp.Expr]:
    """iᾱα̇ for a mode, and the Berry phase of any other site, forward minus backward."""
    found = []
    for each in (each for each in coordinates(space) if each.slot.number == 0):
        field = each.symbol(space)
        phase = sp.I * sp.conjugate(field) * Dot(field)
        phase = phase if each.complex else berry_phase(space, each.slot)
        both = bracketed([on_branch(phase, "forward"), -on_branch(phase, "backward")])
        found.append(over_sites(both, each.slot))
    return found


def coherent_lagrangian(model: Model) -> sp.Expr:
    """i ᾱ₊α̇₊ − i ᾱ₋α̇₋ − H₊ + H₋ − i Σ [L₊L̄₋ − ½(L†L)₊ − ½(L†L)₋], for a model of modes alone.

    Every symbol is normally ordered. A ring is taken to be longer than any of its bonds.
    """
    space = Space.of(model.core.polynomials)
    if not has_coherent_states(space):
        raise ValueError("model: the action in coherent states is that of bosonic modes alone.")
    energy = _normal_symbol(model.H.core.polynomial)
    rest = paired(ONE, energy) - energy - Polynomial.sum(_jumps(model, True)) * sp.I
    return unmarked(sp.Add(*_kinetic(space), *BranchNotation(space).terms_in_amplitudes(rest)))


def _on_either(term: sp.Expr) -> sp.Expr:
    def renamed(field: Field) -> Field:
        return Field(field.name.replace("^+", "^±"), field.tag, **field._assumptions_orig)

    return term.xreplace({field: renamed(field) for field in term.atoms(Field)})


def branch_blocks(model: Model, space: Space, record: Record, coherent: bool) -> list[Block]:
    """With normally ordered symbols if `coherent`, and else with Weyl symbols."""
    notation = BranchNotation(space, hermitian=record.notation(space).hermitian)
    symbol = _normal_symbol if coherent else _weyl_symbol
    energy = notation.terms_in_amplitudes(symbol(model.H.core.polynomial))
    jumps = [
        term for each in _jumps(model, coherent) for term in notation.terms_in_amplitudes(each)
    ]
    terms = _kinetic(space) + [-FORWARD, BACKWARD] * bool(energy) + [-sp.I * JUMPS] * bool(jumps)
    blocks: list[Block] = [Equation(sp.Symbol("S"), Group(terms, INTEGRAL))]
    blocks += [Equation(EITHER, [_on_either(term) for term in energy])] if energy else []
    blocks += [Equation(JUMPS, jumps)] if jumps else []
    if coherent:
        later = "; all other stages use Weyl symbols" * (record.representation == WIGNER)
        sentence = f"These symbols are normally ordered{later}."
        blocks.append(Remark("normal order", sentence))
    return [*blocks, *notation.remarks()]
