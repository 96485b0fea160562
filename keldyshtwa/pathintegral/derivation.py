"""Every stage from a model to its SDE, as one readable derivation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from keldyshtwa.operators.model import Model
from keldyshtwa.operators.products import is_mode
from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.space import derivative
from keldyshtwa.phasespace.spelling import terms_of
from keldyshtwa.printing.document import Block, Equation, Heading, Layout, Printable
from keldyshtwa.stochastic.record import Record, Recorded
from keldyshtwa.stochastic.sde import SDE

from .action import Action
from .decoupled import DecoupledAction
from .lindblad import step_weight
from .stepweight import StepWeight


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Printable, Recorded):
    """The stages in order. `keldysh` is rotated and not yet truncated.

    `options` holds the product, rules, ordering and time with which the model was derived.
    """

    model: Model | None
    step_weight: StepWeight
    action: Action
    keldysh: Action
    decoupled: DecoupledAction
    sde: SDE
    options: Mapping[str, str] = field(default_factory=dict)

    @property
    def _record(self) -> Record:  # type: ignore[override]
        return self.sde._record

    def latex(self, *, document: bool = True) -> str:
        """A whole file for pdflatex; with `document=False`, only its body."""
        return Layout(self._blocks()).latex(document)

    def _rotation(self) -> list[Block]:
        content = self.keldysh._content
        firsts = {(slot.family, slot.number): slot for slot in reversed(content.space.slots)}
        found: list[Block] = []
        for slot in reversed(firsts.values()):
            quantum = derivative(slot.family, slot.number, slot.label) * sp.I
            terms = terms_of(to_responses(quantum, content.kinetic), content.space)
            found.append(Equation(content.space.symbol(slot, "quantum"), terms))
        return found

    def _blocks(self) -> list[Block]:
        ell, modes = self.step_weight, any(map(is_mode, self.sde._space.families))
        blocks: list[Block] = [Heading("Model"), *self.model._blocks()] if self.model else []
        weight = [Heading("Step weight"), *ell._equations(), *ell._record.blocks()]
        if self.action.branches:
            blocks += [Heading("Action on the two branches"), *self.action._equations(), *weight]
        else:
            blocks += [*weight, Heading("Action"), *self.action._equations()]
        blocks += [Heading("Classical and quantum fields"), *self._rotation()]
        blocks += self.keldysh._equations()
        if modes:
            blocks += ["In complex form:", *self.keldysh.complex_form()._blocks()]
        blocks += [Heading("Truncation"), *self._record.blocks(since=ell._record)]
        if self.exact:
            blocks.append("Nothing is dropped: the stochastic equations are exact.")
        elif len(self.dropped) == len(ell.dropped):
            blocks.append("Nothing more is dropped.")
        blocks += [Heading("Auxiliary fields"), *self.decoupled._equations()]
        blocks += [Heading("Stochastic equations (Ito)"), *self.sde._equations()]
        if modes and self.sde._kernel.readable:
            blocks += ["The modes in complex form:", *self.sde.complex_form()._blocks()]
        return blocks


def derive(
    model: Model | StepWeight,
    *,
    product: str = "star",
    rules: str = "auto",
    ordering: str = "stratonovich",
    time: str = "real",
    clip: bool = False,
) -> Derivation:
    """From a model, or from a step weight assembled by hand, to the SDE.

    `product`, `rules`, `ordering` and `time` are those of `step_weight`. A noise kernel that is
    not positive is reported in `notes`; with `clip`, it is set to zero where it is negative.
    """
    if isinstance(model, StepWeight):
        if (product, rules, ordering, time) != ("star", "auto", "stratonovich", "real"):
            raise ValueError(
                "product, rules, ordering, time: a step weight has fixed these already."
            )
        ell, source = model, None
    else:
        ell, source = (
            step_weight(model, product=product, rules=rules, ordering=ordering, time=time),
            model,
        )
    action = ell.action()
    keldysh = action.rotate()
    decoupled = keldysh._decoupled(clip=clip, strict=False)
    options = {"product": product, "rules": rules, "ordering": ordering, "time": time}
    sde = decoupled.sde()
    return Derivation(source, ell, action, keldysh, decoupled, sde, options if source else {})
