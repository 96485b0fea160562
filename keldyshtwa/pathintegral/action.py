"""The action, its rotation to classical and quantum fields, and its truncation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import sympy as sp

from keldyshtwa.algebra.evaluation import unabbreviated
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.functionals.theory import Theory
from keldyshtwa.functionals.typed import read_action
from keldyshtwa.operators.arguments import Replaced, Scalar, Symbols
from keldyshtwa.phasespace.differential import on_single_sites
from keldyshtwa.phasespace.keldysh import kinetic_matrix, to_quantum, to_responses
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.spelling import in_complex_form, terms_of
from keldyshtwa.printing.document import Block, Equations
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.record import BETWEEN_SITES, ORDERS_ABOVE_TWO, Recorded, blank
from keldyshtwa.stochastic.sde import SDE

from .core import ActionCore, Written
from .decoupled import DecoupledAction, decouple
from .lagrangian import is_plain, plain_core
from .revalued import substituted_action
from .showing import action_blocks
from .terms import LABELS, kinetic_terms, lagrangian_terms

_PLAIN = "ito", "keldysh"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Action(Recorded[ActionCore]):
    """S = ∫dt lagrangian, with the weight e^{iS} and the prepoint (Itô) rule.

    That of a model is the paper's `eq:Stotal`. Write your own either in response form, with
    `fields` and `responses`, or on two branches, with `forward` and `backward`. A field is a
    symbol, a lattice field such as `f[i]`, or a function of one to three coordinates such as
    `h(x)`. It is complex if it is declared so, and is then the mode of its name.

    Args:
        lagrangian: a SymPy expression, with `dot` for time derivatives. Terms linear in the
            responses q are real, and noise is +(i/2) q·Dq. A free index is summed, and
            coordinates are integrated over.
        fields: the fields that propagate. On two branches, optional names for their means x.
        responses: one for each field. On two branches, optional names for the x_q.
        forward: the fields on the forward branch. `rotate` puts x₊ = x + x_q/2.
        backward: those on the backward branch, x₋ = x − x_q/2.
        symbols: "weyl", or "normal" for the symbols of a coherent-state path integral.
        convention: "ito", or "stratonovich" for the midpoint rule. Its Jacobian may be left out.
        form: "keldysh" for the weight e^{iS}. "janssen" and "onsager-machlup" have the weight
            e^{−S}, and the latter no responses.
        jacobian: how much of the midpoint rule's Jacobian the Lagrangian holds: "omitted", that of
            the "drift" alone, or the "whole". "auto" tells by the term without responses.

    Example:
        >>> x, xq = sp.symbols("x x_q", real=True)
        >>> action = kt.Action(xq * (kt.dot(x) + x) + sp.I * xq**2, fields=[x], responses=[xq])
        >>> sde = action.decouple().sde()
        >>> sde.drift, sde.diffusion
        (Matrix([[-x]]), Matrix([[2]]))
    """

    def __new__(
        cls,
        lagrangian: sp.Expr,
        *,
        fields: Symbols | None = None,
        responses: Symbols | None = None,
        forward: Symbols | None = None,
        backward: Symbols | None = None,
        symbols: str = "weyl",
        convention: str = "ito",
        form: str = "keldysh",
        jacobian: str = "auto",
    ) -> Action:
        lists = fields, responses, forward, backward
        theory = read_action(lagrangian, *lists, symbols, convention, form, jacobian)
        if not is_plain((*theory.fields, *theory.responses)) or (convention, form) != _PLAIN:
            from keldyshtwa.fieldtheory.fieldaction import field_action

            return field_action(theory)
        core = plain_core(theory)
        if branches := theory.branches:
            sides = (tuple(x.typed for x in side) for side in (branches.forward, branches.backward))
            core = replace(
                core, written=partial(Written, {"whole": sp.sympify(lagrangian)}, *sides)
            )
        return blank(cls, core=core, theory=theory)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields that propagate. On two branches, their mean."""
        return self.core.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The response of each field; after `rotate`, its quantum field."""
        return self.core.space.symbols(self.core.role)

    @property
    def branches(self) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]] | None:
        """(forward fields, backward fields) if `lagrangian` is written in them, else None."""
        return (
            (self.core.as_written.forward, self.core.as_written.backward)
            if self.core.as_written
            else None
        )

    @cached_property
    def _parts(self) -> dict[str, sp.Expr]:
        terms = lagrangian_terms(self.core)
        return {name: unabbreviated(sp.Add(*terms.get(name, ()))) for name in LABELS}

    @property
    def kinetic(self) -> sp.Expr:
        """The Lagrangian of S₀."""
        return self._parts["kinetic"]

    @property
    def hamiltonian(self) -> sp.Expr:
        """The Lagrangian of S_H."""
        return self._parts["hamiltonian"]

    @property
    def dissipative(self) -> sp.Expr:
        """The Lagrangian of S_L. For an action of your own, all that is not in `kinetic`."""
        return self._parts["dissipative"]

    @property
    def ordering(self) -> sp.Expr:
        """What reading the noise as Stratonovich adds under the prepoint rule; otherwise zero."""
        return self._parts["ordering"]

    @property
    def jacobian(self) -> sp.Expr:
        """What the midpoint rule adds to `lagrangian`. Under the prepoint rule it is zero."""
        return sp.S.Zero

    @property
    def lagrangian(self) -> sp.Expr:
        """The sum of the parts. As typed, or on two branches, it has no ordering term."""
        return sp.Add(*self._parts.values()) - (self.ordering if self.core.as_written else 0)

    def subs(self, old: Replaced, new: Scalar | None = None) -> Action:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The action with those values.
        """
        return action_of(substituted_action(self.core, old, new))

    def rotate(self) -> Action:
        """The Keldysh rotation; on the sphere, the paper's `eq:clq-def`.

        Returns:
            The action in classical and quantum fields, chosen so that X₊ − X₋ = q·∂X on one site.
        """
        core = replace(self.core, written=None)
        if core.kinetic or not core.space.has_operators:
            return action_of(core)
        kinetic = tuple((family, kinetic_matrix(family)) for family in core.space.families)

        def rotated(part: Polynomial) -> Polynomial:
            return to_quantum(part, kinetic)

        sources = tuple(source.mapped(rotated) for source in core.sources)
        return action_of(replace(core.mapped(rotated), sources=sources, kinetic=kinetic))

    def truncate(self) -> Action:
        """Keep what a diffusion can represent, and record the rest in `dropped`.

        That drops orders above two, and the second order of S_H, which is indefinite. In
        imaginary time S_H has a second order on single sites too, and that is kept.

        Returns:
            An action of second order in its responses, as the paper's `eq:S-canonical` is.
        """
        core = self.rotate().core if self.core.written else self.core
        if core.record.imaginary:
            local = core.mapped(on_single_sites)
            lost = to_responses(core.total - local.total, core.kinetic)
            record = core.record.dropping(BETWEEN_SITES, core.space, lost)
            return action_of(replace(local, record=record))
        high = core.total.select(lambda term: order(term) > 2)
        record, space = core.record, core.space
        # In P and Q the noise of channels can make up for that of H, and in positive-P any will do.
        indefinite = core.hamiltonian.of_order(2) * int(record.representation == WIGNER)
        for reason, terms in (
            ("the second order of the Hamiltonian, which is indefinite", indefinite),
            (ORDERS_ABOVE_TWO, high),
        ):
            record = record.dropping(reason, space, to_responses(terms, core.kinetic))
        if core.remainder != 0:
            record = record.dropping(ORDERS_ABOVE_TWO, space, sp.I * core.remainder)
        kept = core.mapped(lambda part: part.of_order(0, 1, 2))
        hamiltonian = kept.hamiltonian - indefinite
        return action_of(replace(kept, hamiltonian=hamiltonian, record=record, remainder=sp.S.Zero))

    def decouple(self, *, clip: bool = False) -> DecoupledAction:
        """Trade the quadratic term for auxiliary fields (Hubbard–Stratonovich), truncating first.

        Args:
            clip: whether to set negative eigenvalues of the kernel to zero. A simulation then
                reports how often that happened.

        Returns:
            A `DecoupledAction`, whose `sde()` gives the equations of motion.

        Raises:
            NegativeDiffusionError: without `clip`, if the kernel is negative somewhere whatever the
                parameters.
        """
        return self._decoupled(clip, strict=True)

    def _decoupled(self, clip: bool, strict: bool) -> DecoupledAction:
        return decouple(self.truncate().core, clip, strict)

    def _theory(self) -> Theory:
        """As if it were typed in plain fields."""
        if "theory" in vars(self):
            return vars(self)["theory"].with_record(self._record)
        if self._record.imaginary:
            raise ValueError("This action is in imaginary time, and has no such form.")
        action = self.rotate() if self.branches else self
        theory = read_action(action.lagrangian, action.fields, action.responses)
        return theory.with_record(self._record)

    def janssen(self) -> Equations:
        """The real form of Janssen and De Dominicis, with the weight e^{−S} and x̃ = −i q.

        Returns:
            `Equations` to print. `.sides["S"]` is the Lagrangian x̃·(ẋ − A) − ½ x̃·Dx̃, with any
            Jacobian, and `.sides["responses"]` holds the x̃.
        """
        from keldyshtwa.fieldtheory.classical import janssen_form

        return janssen_form(self._theory())

    def onsager_machlup(self) -> Equations:
        """The truncated action with its responses integrated out, and the weight e^{−S}.

        Returns:
            `Equations` to print. `.sides["S"]` is the Lagrangian ½ (ẋ − A)·D⁻¹(ẋ − A), with the
            terms of the Jacobian under the Stratonovich convention.
        """
        from keldyshtwa.fieldtheory.classical import onsager_form

        return onsager_form(self._theory())

    def complex_form(self) -> Equations:
        """The rotated action with α, ᾱ, α_q and ᾱ_q for each mode.

        Returns:
            `Equations` to print, whose `.sides["S"]` is the Lagrangian.
        """
        core = self.rotate().core
        if not core.space.has_amplitudes:
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        terms = kinetic_terms(core, complex_modes=True)
        terms += terms_of(in_complex_form(core.total) * -sp.I, core.space, "quantum")
        return Equations(action_blocks(core), {"S": sp.Add(*terms)})

    def _equations(self) -> list[Block]:
        return action_blocks(self.core)


def action_of(core: ActionCore) -> Action:
    """An action that the package has derived, and no user has typed."""
    return blank(Action, core=core)


def enforced(action: Action, clip: bool = False) -> DecoupledAction:
    """Decoupled, with a negative kernel noted in the record, and not refused."""
    return action._decoupled(clip, strict=False)


def enforced_sde(action: Action) -> SDE:
    return enforced(action).sde()


def msrjd(sde: SDECore) -> Action:
    """S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃]."""
    sources = sde.sources if sde.space.has_operators else ()
    space = replace(sde.space, own_responses=())
    return action_of(
        ActionCore(space, dissipative=sde.generator, sources=sources, record=sde.record)
    )
