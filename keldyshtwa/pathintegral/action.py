"""The action, its rotation to classical and quantum fields, and its truncation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import sympy as sp

from keldyshtwa.algebra.coefficients import as_read
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.operators.arguments import Symbols
from keldyshtwa.phasespace.differential import on_single_sites
from keldyshtwa.phasespace.keldysh import kinetic_matrix, to_quantum, to_responses
from keldyshtwa.phasespace.spelling import in_complex_form, terms_of
from keldyshtwa.printing.document import Block, Equations
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.reading import check_local_in_time, read_symbols
from keldyshtwa.stochastic.record import BETWEEN_SITES, Recorded
from keldyshtwa.stochastic.sde import SDE

from .core import ActionCore, Written
from .decoupled import DecoupledAction, decouple
from .lagrangian import branch_names, read_lagrangian
from .showing import action_blocks
from .terms import LABELS, kinetic_terms, lagrangian_terms


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Action(Recorded[ActionCore]):
    """S = ∫dt lagrangian, with the weight e^{iS} and the prepoint (Itô) rule.

    That of a model is the paper's `eq:Stotal`. Write your own in real fields, either in response
    form, with `fields` and `responses`, or on two branches, with `forward` and `backward`.

    Args:
        lagrangian: a SymPy expression, with `dot` for time derivatives. Terms linear in the
            responses q are real, and noise is +(i/2) q·Dq.
        fields: the symbols that propagate. On two branches, optional names for their means x.
        responses: one symbol for each field. On two branches, optional names for the x_q.
        forward: the fields on the forward branch. `rotate` puts x₊ = x + x_q/2.
        backward: those on the backward branch, x₋ = x − x_q/2.

    Example:
        >>> x, xq = sp.symbols("x x_q", real=True)
        >>> action = kt.Action(xq * (kt.dot(x) + x) + sp.I * xq**2, fields=[x], responses=[xq])
        >>> sde = action.decouple().sde()
        >>> sde.drift, sde.diffusion
        (Matrix([[-x]]), Matrix([[2]]))
    """

    def __init__(
        self,
        lagrangian: sp.Expr,
        *,
        fields: Symbols | None = None,
        responses: Symbols | None = None,
        forward: Symbols | None = None,
        backward: Symbols | None = None,
    ) -> None:
        if not isinstance(lagrangian, sp.Expr):
            raise TypeError(f"lagrangian: expected a SymPy expression, got {lagrangian!r}.")
        plus: tuple[sp.Symbol, ...] = ()
        minus = plus
        if forward is not None or backward is not None:
            plus, minus = read_symbols(forward, "forward"), read_symbols(backward, "backward")
            if len(plus) != len(minus):
                raise ValueError("forward, backward: each field needs one symbol on each branch.")
            default = branch_names(plus, minus)
            fields = default[0] if fields is None else fields
            responses = default[1] if responses is None else responses
            if clash := {str(s) for s in lagrangian.free_symbols} & {
                str(s) for s in (*fields, *responses)
            }:
                raise ValueError(
                    f"fields: the name {clash.pop()} is taken in the Lagrangian. Name the "
                    "classical and quantum fields with fields= and responses=."
                )
        own, quantum = read_symbols(fields, "fields"), read_symbols(responses, "responses")
        if len(own) != len(quantum) or set(own) & set(quantum) or len(plus) not in (0, len(own)):
            raise ValueError(
                f"fields, responses: each field needs one response of its own; got {own} and "
                f"{quantum}."
            )
        check_local_in_time(lagrangian, (*own, *quantum, *plus, *minus), "lagrangian")
        rotated = as_read(lagrangian)
        for sign, branch in ((1, plus), (-1, minus)):
            rotated = rotated.xreplace(
                {b: x + sign * q / 2 for b, x, q in zip(branch, own, quantum, strict=False)}
            )
        written = Written({"whole": lagrangian}, plus, minus)
        core = read_lagrangian(rotated, own, quantum)
        vars(self)["core"] = replace(core, written=partial(replace, written) if plus else None)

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
        return {name: sp.Add(*terms.get(name, ())) for name in LABELS}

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
        """The Stratonovich ordering term of the ordinary-product route; otherwise zero."""
        return self._parts["ordering"]

    @property
    def lagrangian(self) -> sp.Expr:
        """The sum of the parts. On two branches it is without the ordering term."""
        return sp.Add(*self._parts.values()) - (self.ordering if self.core.as_written else 0)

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
        for reason, terms in (
            (
                "the second order of the Hamiltonian, which is indefinite",
                core.hamiltonian.of_order(2),
            ),
            ("orders above two in the quantum fields", high),
        ):
            record = record.dropping(reason, space, to_responses(terms, core.kinetic))
        if core.remainder != 0:
            reason = "orders above two in the quantum fields"
            record = record.dropping(reason, space, sp.I * core.remainder)
        kept = core.mapped(lambda part: part.of_order(0, 1, 2))
        hamiltonian = kept.hamiltonian.of_order(0, 1)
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
        return decouple(self.truncate().core, clip, strict=True)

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
    action = object.__new__(Action)
    vars(action)["core"] = core
    return action


def enforced_sde(action: Action) -> SDE:
    """Its equations of motion. A negative kernel is noted in their record, and not refused."""
    return decouple(action.truncate().core, clip=False, strict=False).sde()


def msrjd(sde: SDECore) -> Action:
    """S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃]."""
    sources = sde.sources if sde.space.has_operators else ()
    space = replace(sde.space, own_responses=())
    return action_of(
        ActionCore(space, dissipative=sde.generator, sources=sources, record=sde.record)
    )
