"""The step weight of a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import Model
from keldyshtwa.phasespace.onesided import one_sided, two_sided
from keldyshtwa.phasespace.representations import NOTES, WIGNER, check_representation, reordered
from keldyshtwa.phasespace.rules import Assignment, assign, check_choice
from keldyshtwa.sites.kind import semiclassical
from keldyshtwa.stochastic.record import Record
from keldyshtwa.stochastic.sde import SDE

from . import ordinary
from .core import ActionCore
from .decoupled import decouple
from .sides import chain, source_of
from .stepweight import StepWeight, weight_of


def _coherent(hamiltonian: Polynomial, rules: str) -> Polynomial:
    """−i(H₊ − H₋)."""
    return (one_sided(hamiltonian, "left", rules) - one_sided(hamiltonian, "right", rules)) * -sp.I


def _dissipative(channel: Dissipator, rules: str) -> Polynomial:
    """(L·L†)₊₋ − ½(L†L)₊ − ½(L†L)₋."""
    loss = [channel.adjoint, channel.jump]
    drain = (chain(loss, "left", rules) + chain(loss, "right", rules)) / 2
    return channel.total(two_sided(channel.jump, channel.adjoint, rules) - drain)


def _star(parts: Assignment, record: Record) -> ActionCore:
    space, hamiltonian = parts.space, _coherent(parts.hamiltonian, parts.hamiltonian_rules)
    if parts.hamiltonian_rules == "collective":
        missing = _coherent(parts.hamiltonian, "phi") - hamiltonian
        record = record.dropping("what the collective rules leave out of H", space, missing)
    terms, sources = [], []
    for piece in parts.pieces:
        channel = piece.dissipator
        terms.append(_dissipative(channel, piece.rules))
        if piece.rules == "collective" or channel.spreads_linearly or channel.dephases_modes:
            sources.append(source_of(channel))
        if piece.rules == "collective" and not semiclassical(channel.jump):
            reason = f"what the collective rules leave out of {piece.name}"
            record = record.dropping(reason, space, _dissipative(channel, "phi") - terms[-1])
    return ActionCore(
        space, hamiltonian, Polynomial.sum(terms), sources=tuple(sources), record=record
    )


def _represented(core: ActionCore, representation: str) -> ActionCore:
    """In P and Q a linear channel has no noise or twice that of Wigner, by its direction."""
    sources = []
    for source in core.sources:
        channel = source.channel
        noise = reordered(_dissipative(channel, "phi"), representation).of_order(2)
        for factor in (each for each in (1, 2) if noise == source.covariance * each):
            scaled = replace(channel, rate=channel.rate * factor, scale=channel.scale * factor)
            sources.append(replace(source, channel=scaled))
    record = replace(core.record.noting(NOTES[representation]), representation=representation)
    found = core.mapped(partial(reordered, representation=representation))
    return replace(found, sources=tuple(sources), record=record)


def _ordinary(parts: Assignment, record: Record, ordering: str) -> ActionCore:
    space, hamiltonian = parts.space, ordinary.coherent(parts.hamiltonian, parts.space)
    record = record.noting(
        "The branch symbols are multiplied as numbers and expanded to second order in the "
        "quantum fields. The noise is one complex field coupled to each jump's symbol, read "
        + (
            "as Stratonovich; in Ito form that adds the ordering term."
            if ordering == "stratonovich"
            else "literally as Ito, without an ordering term."
        )
    )
    reason = "the exact step weight of {}, less its ordinary-product expansion"
    missing = _coherent(parts.hamiltonian, "phi") - hamiltonian
    record = record.dropping(reason.format("H"), space, missing)
    terms, orderings, sources = [], [], []
    for piece in parts.pieces:
        sources.append(source_of(piece.dissipator))
        terms.append(ordinary.dissipative(piece.dissipator, space))
        orderings.append(sources[-1].ordering if ordering == "stratonovich" else Polynomial())
        best = "collective" if semiclassical(piece.dissipator.jump) else "phi"
        missing = _dissipative(piece.dissipator, best) - terms[-1] - orderings[-1]
        record = record.dropping(reason.format(piece.name), space, missing)
    sums = Polynomial.sum(terms), Polynomial.sum(orderings)
    written = partial(ordinary.branch_action, parts)
    return ActionCore(space, hamiltonian, *sums, tuple(sources), record, written=written)


def _thermal(parts: Assignment, record: Record) -> ActionCore:
    """−½(H₊ + H₋), from the anticommutator in the paper's `eq:iTWA-EOM`."""
    sides = (
        one_sided(parts.hamiltonian, side, parts.hamiltonian_rules) for side in ("left", "right")
    )
    return ActionCore(
        parts.space, Polynomial.sum(sides) / -2, record=replace(record, imaginary=True)
    )


@dataclass(frozen=True)
class Route:
    """The options of `step_weight`, by which another model can be derived in the same way."""

    options: tuple[tuple[str, str], ...]

    def weight(self, model: Model) -> StepWeight:
        return step_weight(model, **dict(self.options))

    def __call__(self, model: Model, clip: bool = False) -> SDE:
        keldysh = self.weight(model).action().rotate()
        return decouple(keldysh.truncate().core, clip, strict=False).sde()


def step_weight(
    model: Model,
    *,
    product: str = "star",
    rules: str = "auto",
    ordering: str = "stratonovich",
    time: str = "real",
    representation: str = "wigner",
) -> StepWeight:
    """ℓ = −i(H₊ − H₋) + Σ [(L·L†)₊₋ − ½(L†L)₊ − ½(L†L)₋]: the paper's `eq:ell`.

    Args:
        model: the open system.
        product: "star" builds ℓ from one-sided symbols. "ordinary" multiplies the Weyl symbols of
            the two branches as numbers and expands to second order.
        rules: for the star product. "phi", "theta" and "covariant" are exact and differ by gauge.
            "collective" approximates each operator by its symbol plus half its commutator. "auto"
            takes "phi" for H, single-site jumps and the local part of a rate matrix, and
            "collective" for the other jumps that involve spins.
        ordering: for the ordinary product, whether its noise is read as "stratonovich" or "ito".
        time: "real", or "imaginary" for ℓ = −½(H₊ + H₋), the step weight of exp(−τH), by the star
            product.
        representation: for a model of modes: "wigner", "P", "Q" or "positive-P".

    Returns:
        The `StepWeight`, before any truncation of its order.

    Example:
        >>> ell = kt.step_weight(kt.Model(H=kt.sz()))
        >>> ell.expr == -2 * sp.I * ell.responses[1]  # φ grows at the rate 2
        True
    """
    check_choice(product, "product", ("star", "ordinary"))
    check_choice(ordering, "ordering", ("stratonovich", "ito"))
    if product == "star" and ordering == "ito":
        raise ValueError("ordering: the star product fixes it. Pass product='ordinary' as well.")
    parts = assign(model, rules, time)
    if time == "imaginary" and product != "star":
        raise ValueError("product: imaginary time is derived with the star product only.")
    if product == "ordinary":
        parts = assign(model, "collective")
    options = {"product": product, "rules": rules, "ordering": ordering, "time": time}
    check_representation(representation, parts.space, product)
    origin = model, Route((*options.items(), ("representation", representation)))
    record = Record(notes=parts.notes, conditions=model.core.conditions, origin=origin)
    record = record.naming(parts.expanded, parts.space)
    if time == "imaginary":
        return weight_of(_thermal(parts, record))
    if product == "ordinary":
        return weight_of(_ordinary(parts, record, ordering))
    core = _star(parts, record)
    return weight_of(core if representation == WIGNER else _represented(core, representation))
