"""How an SDE is printed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.readable import Chart, Notation
from keldyshtwa.phasespace.space import Slot
from keldyshtwa.phasespace.spelling import explicit, in_complex_form
from keldyshtwa.printing.brackets import opened
from keldyshtwa.printing.document import Block, Equation, Group, Remark
from keldyshtwa.printing.marks import NoiseName, labelled, spelled
from keldyshtwa.sites.kind import Kind

from .core import SDECore
from .modes import NoiseMode
from .noises import PRINTED_FIELDS, Noises, PrintedField, coordinates, respelled

DT = spelled("dt", "dt")
OTHERS_VANISH = Remark(
    "covariances", "These noises have no other covariances, but for the conjugate ones."
)


def differential(field: sp.Expr) -> sp.Expr:
    return labelled("d#", "d#", field)


class EquationRow(NamedTuple):
    """A printed field with its drift, and how to take its component: of a flow, of a real noise,
    and of what is added to some fields of the chart."""

    field: sp.Expr
    drift: Polynomial
    component: Callable[[Polynomial], Polynomial]
    amplitude: Callable[[NoiseMode], sp.Expr]
    from_chart: Callable[[Mapping[Slot, sp.Expr]], list[sp.Expr]]
    complex: bool = False


def rows_of(sde: SDECore, wanted: Callable[[Kind], bool] = lambda kind: True) -> list[EquationRow]:
    """Those of the chart, with α for a mode. One more than is printed tells that there are more."""
    space, first = sde.space, sde.generator.of_order(1)

    def row(each: PrintedField) -> EquationRow:
        return EquationRow(
            each.symbol(space),
            each.component(first),
            each.component,
            lambda mode: mode.amplitude(each.slot),
            lambda parts: [parts[each.slot]] if each.slot in parts else [],
            each.complex,
        )

    chosen = [each for each in coordinates(space) if wanted(space.kinds[each.slot.family])]
    return [row(each) for each in chosen[: PRINTED_FIELDS + 1]]


def _times(amplitude: sp.Expr, step: sp.Expr, sign: sp.Expr | None = None) -> list[Group]:
    terms = [part for term in sp.Add.make_args(amplitude) for part in opened(term)]
    return [Group(terms, sign, step)] if amplitude != 0 else []


def sde_blocks(
    sde: SDECore, rows: Sequence[EquationRow], chart: Chart = in_complex_form
) -> list[Block]:
    space, notation = sde.space, sde.record.notation(sde.space)
    notation.chart = chart
    noises = Noises(sde.kernel, notation, ("W", "Z"), differential)
    real, own = noises.real_noises(), noises.own_noises()
    equations = []
    for row in rows[:PRINTED_FIELDS]:
        drift = Group(notation.terms(explicit(row.drift, space)), after=DT)
        groups = [group for step, mode in real for group in _times(row.amplitude(mode), step)]
        terms = noises.channel_terms(row.component, row.complex) + row.from_chart(own)
        equations.append(Equation(differential(row.field), drift, *groups, terms))
    if growth := notation.terms(sde.generator.of_order(0)):
        equations.append(Equation(spelled("d log w", r"d\log w"), Group(growth, after=DT)))
    used = {x for each in equations for expr in each.expressions() for x in expr.atoms(NoiseName)}
    covariances = [
        Equation(labelled("E[# #]", r"\mathrm{E}[#\,#]", first, second), Group(terms, after=DT))
        for first, second, terms in noises.covariances()
        if first.atoms(NoiseName) | second.atoms(NoiseName) <= used
    ]
    blocks: list[Block] = [*equations, *covariances]
    if len(rows) > PRINTED_FIELDS:
        blocks.append("More equations are in .drift and .noise.")
    elif covariances:
        blocks.append(OTHERS_VANISH)
    return [*blocks, *notation.remarks()]


def factored_equations(
    sde: SDECore, drift: sp.Matrix, modes: Sequence[NoiseMode], mark: str = ""
) -> list[Block]:
    """In the real fields, with given factors of the noise. `mark` stands before each dW."""
    names = [NoiseName("W" if len(modes) == 1 else f"W_{k + 1}") for k in range(len(modes))]
    steps = [labelled(f"{mark}d#", r"\circ d#" if mark else "d#", name) for name in names]
    plain = Notation(sde.space, chart=lambda polynomial: polynomial)
    blocks: list[Block] = []
    for slot, entry in zip(sde.space.slots, drift, strict=True):
        terms = [part for x in respelled(entry, plain).as_ordered_terms() for part in opened(x)]
        groups = [Group(terms if entry != 0 else [], after=DT)]
        for step, mode in zip(steps, modes, strict=True):
            groups += _times(respelled(mode.amplitude(slot), plain), step)
        blocks.append(Equation(differential(sde.space.symbol(slot)), *groups))
    if any(source.channel.matrix and not source.channel.matrix.spectrum for source in sde.sources):
        blocks.append(
            "U is a factor of the rate matrix, less its local part if that was split off: "
            "U times its adjoint gives that matrix."
        )
    return blocks


def ito_equations(sde: SDECore) -> list[Block]:
    """A noise matrix that a user has typed is printed as it was typed."""
    if sde.typed is not None:
        return factored_equations(sde, sde.drift, sde.typed)
    return sde_blocks(sde, rows_of(sde))
