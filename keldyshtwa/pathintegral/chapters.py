"""A whole derivation as it is printed: one chapter for each stage."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import sympy as sp

from keldyshtwa.operators.model import Model
from keldyshtwa.operators.notation import operator_terms
from keldyshtwa.phasespace.readable import TABLES, tables_in
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.printing.document import Block, Equation, Heading, blocks_of
from keldyshtwa.stochastic.record import Record, Recorded, equations_of, record_of
from keldyshtwa.stochastic.sde import SDE

from .action import Action
from .branches import branch_blocks, has_coherent_states
from .decoupled import DecoupledAction
from .showing import action_blocks, decoupled_blocks, rotation_blocks, short_action_blocks
from .stepweight import StepWeight


class DerivedStages(Protocol):
    """What a `Derivation` holds."""

    @property
    def model(self) -> Model | None: ...
    @property
    def step_weight(self) -> StepWeight | None: ...
    @property
    def action(self) -> Action: ...
    @property
    def keldysh(self) -> Action: ...
    @property
    def decoupled(self) -> DecoupledAction: ...
    @property
    def sde(self) -> SDE: ...


Chosen = Collection[str]


def _model(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    if not (model := stages.model):
        return []
    parts = assign(model, "auto")
    jumps = {sp.Symbol(f"L_{x.name.split()[-1]}"): x.dissipator.jump for x in parts.pieces}
    tabled = [
        Equation(name, operator_terms(operator))
        for name, operator in {sp.Symbol("H"): parts.hamiltonian, **jumps}.items()
        if operator not in model.core.polynomials and tables_in(operator)
    ]
    return [*blocks_of(model), TABLES, *tabled] if tabled else blocks_of(model)


def _branches(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    core, ordinary = stages.action.core, stages.action.core.written is not None
    if ordinary and not core.record.origin:
        return equations_of(stages.action)
    if core.record.origin and (ordinary or has_coherent_states(core.space)):
        return branch_blocks(core.record.origin[0], core.space, core.record, not ordinary)
    if len(chosen) < len(CHAPTERS):
        return ["By the star product, only a model of modes alone has such an action."]
    return []


def _step_weight(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    return blocks_of(stages.step_weight) if stages.step_weight else []


def _shown_so_far(stages: DerivedStages, chosen: Chosen) -> Record:
    ell = stages.step_weight
    return ell.core.record if ell and "step_weight" in chosen else Record()


def _action(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    core = replace(stages.action.core, written=None)
    return short_action_blocks(core) if "step_weight" in chosen else action_blocks(core)


def _keldysh(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    return [*rotation_blocks(stages.keldysh.core), *equations_of(stages.keldysh)]


def _truncation(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    earlier = _shown_so_far(stages, chosen)
    blocks = record_of(stages.sde).blocks(since=earlier)
    if stages.sde.exact:
        blocks.append("Nothing is dropped: the stochastic equations are exact.")
    elif len(stages.sde.dropped) == len(earlier.dropped):
        blocks.append("Nothing more is dropped.")
    return blocks


def _decoupled(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    core = stages.decoupled.core
    # In imaginary time the truncation may change the first order too.
    return decoupled_blocks(core, whole="keldysh" not in chosen or core.record.imaginary)


def _sde(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    return equations_of(stages.sde)


CHAPTERS: dict[str, tuple[str, Callable[[DerivedStages, Chosen], list[Block]]]] = {
    "model": ("Model", _model),
    "branches": ("Action on the two branches", _branches),
    "step_weight": ("Step weight", _step_weight),
    "action": ("Action", _action),
    "keldysh": ("Classical and quantum fields", _keldysh),
    "truncation": ("Truncation", _truncation),
    "decoupled": ("Auxiliary fields", _decoupled),
    "sde": ("Stochastic equations (Ito)", _sde),
}
STAGES = tuple(CHAPTERS)


def _as_typed(name: str, stages: DerivedStages, chosen: Chosen) -> list[Block]:
    """A chapter of a derivation that begins with a user's action."""
    two_branches = stages.action.branches is not None
    shown: dict[str, Recorded[Any] | None] = {
        "branches": stages.action if two_branches else None,
        "action": None if two_branches and "branches" in chosen else stages.action,
        "keldysh": stages.keldysh if two_branches or "action" not in chosen else None,
        "decoupled": stages.decoupled,
    }
    if name not in shown:
        return CHAPTERS[name][1](stages, chosen)
    return equations_of(stage) if (stage := shown[name]) else []


def _not_shown(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    """Names the approximations and repeats the notes of the chapters that were not chosen."""
    if "truncation" in chosen:
        return []
    shown = _shown_so_far(stages, chosen)
    blocks: list[Block] = [note for note in stages.sde.notes if note not in shown.notes]
    blocks += [f"Dropped: {each.reason}." for each in stages.sde.dropped[len(shown.dropped) :]]
    return [Heading("Approximations"), *blocks] if blocks else []


def chapters(stages: DerivedStages, chosen: Chosen) -> list[Block]:
    """The chosen ones, in the order of the derivation. Each refers only to those that are shown."""
    blocks: list[Block] = []
    for name, (title, chapter) in CHAPTERS.items():
        write = chapter if stages.step_weight else partial(_as_typed, name)
        if name in chosen and (content := write(stages, set(chosen))):
            blocks += [Heading(title), *content]
    return blocks + _not_shown(stages, chosen)
