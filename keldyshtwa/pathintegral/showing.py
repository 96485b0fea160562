"""How the stages of the path integral are printed."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.pairing import real_and_rest, without_squares
from keldyshtwa.phasespace.readable import Notation
from keldyshtwa.phasespace.space import Slot, Space, over_sites
from keldyshtwa.printing.brackets import bracketed, opened
from keldyshtwa.printing.document import Block, Equation, Group, Remark
from keldyshtwa.printing.marks import PlusConjugate, labelled, spelled
from keldyshtwa.sites.kind import derivative
from keldyshtwa.stochastic.equations import OTHERS_VANISH
from keldyshtwa.stochastic.kernel import Kernel
from keldyshtwa.stochastic.noises import PRINTED_FIELDS, Covariance, Noises, coordinates

from .branches import branch_blocks
from .core import ActionCore
from .terms import INTEGRAL, LABELS, kinetic_of, lagrangian_terms

ACTION, WEIGHT = sp.Symbol("S"), spelled("ℓ", r"\ell")
LINEAR = spelled("S₁", "S_1")
WEIGHTS = {
    "hamiltonian": spelled("ℓ_H", r"\ell_H"),
    "dissipative": spelled("ℓ_L", r"\ell_L"),
    "ordering": spelled("ℓ_ordering", r"\ell_{\mathrm{ordering}}"),
}
_WHITE = spelled("δ(t − t′)", r"\delta(t - t')")


def _notation(core: ActionCore) -> Notation:
    return core.record.notation(core.space, core.role)


def amplitude_remarks(space: Space) -> list[Block]:
    """How the printed fields of a mode are related to the real ones that a stage holds."""
    parts = spelled("α = x + ⅈy", r"\alpha = x + \mathrm{i}y"), spelled("α̃", r"\tilde\alpha")
    sentence = "A mode has the field #, and likewise the response #."
    return [Remark("amplitudes", sentence, parts)] if space.has_amplitudes else []


def weight_blocks(core: ActionCore) -> list[Block]:
    """That of a model is split into its parts. Those of a one-sided symbol mean little."""
    notation = _notation(core)
    parts = {name: part for name in WEIGHTS if (part := getattr(core, name))}
    if len(parts) < 2 or not (core.record.origin or core.ordering):
        blocks: list[Block] = [Equation(WEIGHT, notation.terms(core.total))]
    else:
        blocks = [Equation(WEIGHT, [WEIGHTS[name] for name in parts])]
        blocks += [Equation(WEIGHTS[name], notation.terms(part)) for name, part in parts.items()]
    return [*blocks, *amplitude_remarks(core.space), *notation.remarks()]


def _kinetic(core: ActionCore) -> list[sp.Expr]:
    space, found = core.space, []
    for family, label in space.sites:
        total = kinetic_of(core, (family, label), complex_modes=True)
        terms = total.as_ordered_terms()
        if not space.has_operators:
            return without_squares(terms)
        slot = space.slots_of((family, label))[0]
        if space.kinds[family].has_amplitude:
            barred = sp.conjugate(space.kinds[family].symbol("alpha", label, core.role))
            real, rest = real_and_rest(bracketed(term for term in terms if term.has(barred)))
            terms = [real * PlusConjugate(rest)]
        found += opened(over_sites(bracketed(terms), slot))
    return found


def _parts(core: ActionCore, notation: Notation) -> dict[str, list[sp.Expr]]:
    terms = {name: notation.terms(getattr(core, name) * -sp.I) for name in WEIGHTS}
    terms["dissipative"] += [core.remainder] if core.remainder != 0 else []
    return {name: part for name, part in {"kinetic": _kinetic(core), **terms}.items() if part}


def action_blocks(core: ActionCore) -> list[Block]:
    notation = _notation(core)
    if core.written and core.record.origin:
        blocks = branch_blocks(core.record.origin[0], core.space, core.record, coherent=False)
        ordering = Group(notation.terms(core.ordering * -sp.I), INTEGRAL)
        return blocks + [Equation(LABELS["ordering"], ordering)] * bool(core.ordering)
    terms = lagrangian_terms(core) if core.written else _parts(core, notation)
    if not core.space.has_operators:
        return [Equation(ACTION, Group(sum(terms.values(), []), INTEGRAL))]
    parts = [Equation(LABELS[name], Group(part, INTEGRAL)) for name, part in terms.items() if part]
    return [Equation(ACTION, [each.left for each in parts]), *parts, *notation.remarks()]


def short_action_blocks(core: ActionCore) -> list[Block]:
    """For a page that has ℓ on it."""
    return [Equation(ACTION, Group([*_kinetic(core), -sp.I * WEIGHT], INTEGRAL))]


def rotation_blocks(core: ActionCore) -> list[Block]:
    """For the first site of each family."""
    space, notation = core.space, Notation(core.space)
    firsts = {(x.slot.family, x.slot.number): x for x in reversed(coordinates(space))}
    found: list[Block] = []
    for each in (each for each in coordinates(space) if each in firsts.values()):
        family, label, number = each.slot
        quantum = derivative(family, number, label) * sp.I
        quantum -= derivative(family, 1, label) if each.complex else Polynomial()
        terms = notation.terms(to_responses(quantum, core.kinetic))
        found.append(Equation(each.symbol(space, "quantum"), terms))
    return found


def _noise_terms(core: ActionCore, noises: Noises) -> list[sp.Expr]:
    """−q·ξ, site by site."""
    space, real, own = core.space, noises.real_noises(), noises.own_noises()
    sites: dict[Slot, list[sp.Expr]] = {}
    for each in coordinates(space):
        slot, response = each.slot, each.symbol(space, core.role)
        terms = [noise * mode.direction[slot] for noise, mode in real if slot in mode.direction]
        terms += noises.channel_terms(each.component, each.complex)
        if terms := terms + ([own[slot]] if slot in own else []):
            total = bracketed(terms)
            term = (
                PlusConjugate(sp.conjugate(response) * total) / 2
                if each.complex
                else response * total
            )
            sites.setdefault(slot._replace(number=0), []).append(-term)
    return [x for slot, terms in sites.items() for x in opened(over_sites(bracketed(terms), slot))]


def decoupled_blocks(core: ActionCore, whole: bool = True) -> list[Block]:
    """Unless `whole`, the terms that the rotated action has too are only named."""
    notation = _notation(core)
    kernel = Kernel(core.space, core.total.of_order(2), core.sources)
    noises = Noises(kernel, notation, ("xi", "eta"))
    terms = _noise_terms(core, noises)
    blocks: list[Block] = []
    if whole:
        linear = _parts(core.mapped(lambda part: part.of_order(0, 1)), notation)
        blocks.append(Equation(ACTION, Group(sum(linear.values(), []) + terms, INTEGRAL)))
    else:
        blocks.append(Equation(ACTION, [LINEAR], Group(terms, INTEGRAL)))
    real = [Covariance(x, x, opened(mode.variance)) for x, mode in noises.real_noises()]
    covariances = noises.covariances()
    for first, second, value in real[:PRINTED_FIELDS] + covariances:
        left = labelled("⟨#(t) #(t′)⟩", r"\langle #(t)\, #(t') \rangle", first, second)
        blocks.append(Equation(left, Group(value, after=_WHITE)))
    if not whole:
        sentence = "# is the rotated action to first order in the quantum fields."
        blocks.append(Remark("first order", sentence, (LINEAR,)))
    if max(len(real), len(noises.own)) > PRINTED_FIELDS:
        blocks.append("The covariances of the other auxiliary fields are in .kernel.")
    elif covariances:
        blocks.append(OTHERS_VANISH)
    elif len(real) > 1 or any(each.first.is_Indexed for each in real):
        blocks.append(Remark("independence", "Different noises are independent."))
    return [*blocks, *notation.remarks()]
