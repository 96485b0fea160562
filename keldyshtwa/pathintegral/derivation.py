"""Every stage from a model to its SDE, as one readable derivation."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

from keldyshtwa.operators.arguments import Replaced, Scalar
from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.clusters import Clusters
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.printing.document import Block, Equations, Layout
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.matchedsde import check_matched, matched
from keldyshtwa.stochastic.matrixsde import MatrixSDE
from keldyshtwa.stochastic.record import Record, Recorded, record_of
from keldyshtwa.stochastic.sde import SDE

from .action import Action, enforced
from .chapters import STAGES, chapters
from .decoupled import DecoupledAction
from .lindblad import step_weight
from .matrixroute import (
    MatrixRoute,
    action_blocks,
    check_matrix_options,
    matrix_chapters,
    needs_matrices,
)
from .stepweight import StepWeight


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Recorded[SDECore]):
    """The stages from a model to its SDE, as `derive` returns them. Print it to read them all.

    In the matrix form of levels and clusters there is no step weight, and the three actions are
    equations for reading.

    Attributes:
        model: the open system; None if the derivation began at a later stage.
        step_weight: ℓ; None if the derivation began with an action.
        action: S, before the rotation.
        keldysh: S in classical and quantum fields, not yet truncated.
        decoupled: the truncated action, with auxiliary fields for its noise.
        sde: the stochastic equations.
        options: the product, rules, ordering and time with which the model was derived.
        clusters: as they were given to `derive`.

    Example:
        >>> derivation = kt.derive(kt.Model(H=kt.sx(), jumps=[kt.sminus()]))
        >>> derivation.sde.fields == kt.fields(), derivation.options["product"]
        (True, 'star')
    """

    model: Model | None
    step_weight: StepWeight | None
    action: Action
    keldysh: Action
    decoupled: DecoupledAction
    sde: SDE
    options: Mapping[str, str] = field(default_factory=dict)
    clusters: Clusters | None = None

    @property
    def core(self) -> SDECore:  # type: ignore[override]
        return self.sde.core

    @property
    def _record(self) -> Record:
        return record_of(self.sde)

    def subs(self, old: Replaced, new: Scalar | None = None) -> Derivation:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The derivation with those values, by the same options.
        """
        start = self.model if self.model and self.options else self.step_weight
        changed = (start or self.action).subs(old, new)
        return derive(changed, **self.options, clip=self._record.clip, clusters=self.clusters)

    def show(self, *stages: str) -> Equations:
        """Some of the stages, to print or to turn into LaTeX.

        Args:
            *stages: any of "model", "branches", "step_weight", "action", "keldysh", "truncation",
                "decoupled" and "sde". Whatever was dropped is named, whichever you choose.

        Returns:
            `Equations` that print as those parts of the derivation do.
        """
        for stage in stages:
            check_choice(stage, "stages", STAGES)
        return Equations(self._chapters(stages or STAGES), {})

    def latex(self, *, document: bool = True) -> str:
        """The whole derivation in LaTeX.

        Args:
            document: whether to write a whole file for pdflatex, or only its body.

        Returns:
            LaTeX source that needs only amsmath.
        """
        return Layout(self._blocks()).latex(document)

    def _blocks(self) -> list[Block]:
        return self._chapters(STAGES)

    def _chapters(self, chosen: Collection[str]) -> list[Block]:
        if self.model and isinstance(self.sde, MatrixSDE):
            return matrix_chapters(self.model, self.sde, chosen)
        return chapters(self, chosen)


Subject: TypeAlias = Model | StepWeight | Derivation | Action | DecoupledAction | SDE
"""A model, a derivation or any of its stages."""


def _in_matrix_form(
    model: Model, options: dict[str, str], clusters: Clusters | None, clip: bool
) -> Derivation:
    check_matrix_options(options)
    if isinstance(clusters, Iterable) and not isinstance(clusters, str):
        clusters = [list(each) if isinstance(each, Iterable) else each for each in clusters]
    sde = MatrixRoute(clusters)(model, clip)
    assert sde.core.matrices is not None
    action: Any = Equations(action_blocks(sde.core.matrices), {})
    return Derivation(
        model, None, action, action, action, sde, options | {"rules": "matched"}, clusters
    )


def derive(
    model: Model | StepWeight | Action,
    *,
    product: str = "star",
    rules: str = "auto",
    ordering: str = "stratonovich",
    time: str = "real",
    clip: bool = False,
    representation: str = "wigner",
    clusters: Clusters | None = None,
) -> Derivation:
    """From a model through its Keldysh action to its SDE: the paper's section `sec:Keldysh`.

    Args:
        model: the open system, or a step weight or an action of your own. Those have fixed
            all but `clip` already.
        product: "star" or "ordinary", as for `step_weight`.
        rules: "auto", "phi", "theta", "covariant" or "collective", as for `step_weight`. Or
            "matched": those of "auto", and then the gauge that keeps the second moments of spins.
        ordering: for the ordinary product, whether its noise is read as "stratonovich" or "ito".
        time: "real", or "imaginary" for exp(−τH).
        clip: whether to set the noise kernel to zero where it is negative. Otherwise such a kernel
            is reported in `notes`.
        representation: for a model of modes: "wigner", "P", "Q" or "positive-P". Operators are
            then measured through the symbols of the matching order.
        clusters: groups of sites inside which all is exact: a number of consecutive sites, or lists
            of sites, each a number or a pair (family, number). This implies matched noise, as
            sites from `levels` do.

    Returns:
        A `Derivation`, which holds every stage and can be passed to `simulate`.

    Example:
        >>> kt.derive(kt.Model(H=kt.sx(), jumps=[kt.sminus()])).exact
        True
        >>> kt.derive(kt.Model(H=kt.sz(0) * kt.sz(1))).exact
        False
    """
    options = {"product": product, "rules": rules, "ordering": ordering, "time": time}
    options |= {} if representation == WIGNER else {"representation": representation}
    if isinstance(model, Model) and needs_matrices(model, rules, clusters):
        return _in_matrix_form(model, options, clusters, clip)
    on_sphere = {"rules": "auto"} if rules == "matched" else {}
    source, ell = None, model if isinstance(model, StepWeight) else None
    if not isinstance(model, StepWeight | Action):
        if rules == "matched":
            check_matched(product, time)
        source, ell = model, step_weight(model, **options | on_sphere)
    elif (
        tuple(options.values()) != ("star", "auto", "stratonovich", "real") or clusters is not None
    ):
        raise ValueError(
            "product, rules, ordering, time, representation, clusters: a step weight or an action "
            "has fixed these already."
        )
    action = model if isinstance(model, Action) else cast(StepWeight, ell).action()
    keldysh = action.rotate()
    decoupled = enforced(keldysh, clip)
    sde = matched(decoupled.sde()) if on_sphere else decoupled.sde()
    return Derivation(source, ell, action, keldysh, decoupled, sde, options if source else {})
