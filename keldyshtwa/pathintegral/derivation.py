"""Every stage from a model to its SDE, as one readable derivation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import sympy as sp

from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.spelling import terms_of
from keldyshtwa.printing.document import Block, Equation, Heading, Layout, blocks_of
from keldyshtwa.sites.kind import derivative
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.record import Recorded, equations_of
from keldyshtwa.stochastic.sde import SDE

from .action import Action
from .decoupled import DecoupledAction, decouple
from .lindblad import step_weight
from .stepweight import StepWeight


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Recorded[SDECore]):
    """The stages from a model to its SDE, as `derive` returns them. Print it to read them all.

    Attributes:
        model: the open system; None if the derivation began with a step weight.
        step_weight: ℓ.
        action: S, before the rotation.
        keldysh: S in classical and quantum fields, not yet truncated.
        decoupled: the truncated action, with auxiliary fields for its noise.
        sde: the stochastic equations.
        options: the product, rules, ordering and time with which the model was derived.

    Example:
        >>> derivation = kt.derive(kt.Model(H=kt.sx(), jumps=[kt.sminus()]))
        >>> derivation.sde.fields == kt.fields(), derivation.options["product"]
        (True, 'star')
    """

    model: Model | None
    step_weight: StepWeight
    action: Action
    keldysh: Action
    decoupled: DecoupledAction
    sde: SDE
    options: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self)["core"] = self.sde.core

    def latex(self, *, document: bool = True) -> str:
        """The whole derivation in LaTeX.

        Args:
            document: whether to write a whole file for pdflatex, or only its body.

        Returns:
            LaTeX source that needs only amsmath.
        """
        return Layout(self._blocks()).latex(document)

    def _rotation(self) -> list[Block]:
        core = self.keldysh.core
        firsts = {(slot.family, slot.number): slot for slot in reversed(core.space.slots)}
        found: list[Block] = []
        for slot in reversed(firsts.values()):
            quantum = derivative(slot.family, slot.number, slot.label) * sp.I
            terms = terms_of(to_responses(quantum, core.kinetic), core.space)
            found.append(Equation(core.space.symbol(slot, "quantum"), terms))
        return found

    def _blocks(self) -> list[Block]:
        ell, modes = self.step_weight, self.sde.core.space.has_amplitudes
        blocks: list[Block] = [Heading("Model"), *blocks_of(self.model)] if self.model else []
        weight = [Heading("Step weight"), *equations_of(ell), *ell.core.record.blocks()]
        if self.action.branches:
            blocks += [Heading("Action on the two branches"), *equations_of(self.action), *weight]
        else:
            blocks += [*weight, Heading("Action"), *equations_of(self.action)]
        blocks += [Heading("Classical and quantum fields"), *self._rotation()]
        blocks += equations_of(self.keldysh)
        if modes:
            blocks += ["In complex form:", *blocks_of(self.keldysh.complex_form())]
        blocks += [Heading("Truncation"), *self.core.record.blocks(since=ell.core.record)]
        if self.exact:
            blocks.append("Nothing is dropped: the stochastic equations are exact.")
        elif len(self.dropped) == len(ell.dropped):
            blocks.append("Nothing more is dropped.")
        blocks += [Heading("Auxiliary fields"), *equations_of(self.decoupled)]
        blocks += [Heading("Stochastic equations (Ito)"), *equations_of(self.sde)]
        if modes and self.sde.core.kernel.readable:
            blocks += ["The modes in complex form:", *blocks_of(self.sde.complex_form())]
        return blocks


Subject: TypeAlias = Model | StepWeight | Derivation | Action | DecoupledAction | SDE
"""A model, a derivation or any of its stages."""


def derive(
    model: Model | StepWeight,
    *,
    product: str = "star",
    rules: str = "auto",
    ordering: str = "stratonovich",
    time: str = "real",
    clip: bool = False,
) -> Derivation:
    """From a model through its Keldysh action to its SDE: the paper's section `sec:Keldysh`.

    Args:
        model: the open system, or a step weight assembled by hand. That has fixed the next four
            arguments already.
        product: "star" or "ordinary", as for `step_weight`.
        rules: "auto", "phi", "theta", "covariant" or "collective", as for `step_weight`.
        ordering: for the ordinary product, whether its noise is read as "stratonovich" or "ito".
        time: "real", or "imaginary" for exp(−τH).
        clip: whether to set the noise kernel to zero where it is negative. Otherwise such a kernel
            is reported in `notes`.

    Returns:
        A `Derivation`, which holds every stage and can be passed to `simulate`.

    Example:
        >>> kt.derive(kt.Model(H=kt.sx(), jumps=[kt.sminus()])).exact
        True
        >>> kt.derive(kt.Model(H=kt.sz(0) * kt.sz(1))).exact
        False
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
    decoupled = decouple(keldysh.truncate().core, clip, strict=False)
    options = {"product": product, "rules": rules, "ordering": ordering, "time": time}
    sde = decoupled.sde()
    return Derivation(source, ell, action, keldysh, decoupled, sde, options if source else {})
