"""A whole derivation as it is printed: one chapter for each stage."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from keldyshtwa.operators.model import Model
from keldyshtwa.printing.document import Block, Heading, blocks_of
from keldyshtwa.stochastic.record import equations_of
from keldyshtwa.stochastic.sde import SDE

from .action import Action
from .decoupled import DecoupledAction
from .showing import rotation_blocks
from .stepweight import StepWeight

STAGES = ("model", "branches", "step_weight", "action", "keldysh", "truncation", "decoupled", "sde")


class Stages(Protocol):
    """What a `Derivation` holds."""

    @property
    def model(self) -> Model | None: ...
    @property
    def step_weight(self) -> StepWeight: ...
    @property
    def action(self) -> Action: ...
    @property
    def keldysh(self) -> Action: ...
    @property
    def decoupled(self) -> DecoupledAction: ...
    @property
    def sde(self) -> SDE: ...


def chapters(stages: Stages, chosen: Collection[str]) -> list[Block]:
    ell, modes = stages.step_weight, stages.sde.core.space.has_amplitudes
    blocks: list[Block] = [Heading("Model"), *blocks_of(stages.model)] if stages.model else []
    weight = [Heading("Step weight"), *equations_of(ell), *ell.core.record.blocks()]
    if stages.action.branches:
        blocks += [Heading("Action on the two branches"), *equations_of(stages.action), *weight]
    else:
        blocks += [*weight, Heading("Action"), *equations_of(stages.action)]
    blocks += [Heading("Classical and quantum fields"), *rotation_blocks(stages.keldysh.core)]
    blocks += equations_of(stages.keldysh)
    if modes:
        blocks += ["In complex form:", *blocks_of(stages.keldysh.complex_form())]
    blocks += [Heading("Truncation"), *stages.sde.core.record.blocks(since=ell.core.record)]
    if stages.sde.exact:
        blocks.append("Nothing is dropped: the stochastic equations are exact.")
    elif len(stages.sde.dropped) == len(ell.dropped):
        blocks.append("Nothing more is dropped.")
    blocks += [Heading("Auxiliary fields"), *equations_of(stages.decoupled)]
    blocks += [Heading("Stochastic equations (Ito)"), *equations_of(stages.sde)]
    if modes and stages.sde.core.kernel.readable:
        blocks += ["The modes in complex form:", *blocks_of(stages.sde.complex_form())]
    return blocks
