"""The action, its rotation to classical and quantum fields, and its truncation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import sympy as sp

from keldyshtwa.algebra.coefficients import as_read
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.operators.arguments import Symbols
from keldyshtwa.phasespace.differential import on_single_sites
from keldyshtwa.phasespace.keldysh import kinetic_matrix, to_quantum, to_responses
from keldyshtwa.phasespace.space import Dot, over_sites
from keldyshtwa.phasespace.spelling import explicit, in_complex_form, terms_of
from keldyshtwa.printing.document import Block, Equation, Equations, Group, Printable
from keldyshtwa.printing.formulas import spelled
from keldyshtwa.sites.kind import field_symbol
from keldyshtwa.stochastic.reading import check_local_in_time, read_symbols
from keldyshtwa.stochastic.record import BETWEEN_SITES, Record, Recorded
from keldyshtwa.stochastic.sde import SDE

from .content import Content, Written
from .lagrangian import branch_names, read_lagrangian

if TYPE_CHECKING:
    from .decoupled import DecoupledAction

INTEGRAL = spelled("∫dt", r"\int\! dt")
_LABELS = {
    "kinetic": spelled("S₀", "S_0"),
    "hamiltonian": spelled("S_H", "S_H"),
    "dissipative": spelled("S_L", "S_L"),
    "ordering": spelled("S_ordering", r"S_{\mathrm{ordering}}"),
}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Action(Printable, Recorded):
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

    _content: Content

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
        content = read_lagrangian(rotated, own, quantum)
        vars(self)["_content"] = replace(
            content, written=partial(replace, written) if plus else None
        )

    @classmethod
    def _of(cls, content: Content) -> Action:
        action = object.__new__(cls)
        vars(action)["_content"] = content
        return action

    @property
    def _record(self) -> Record:  # type: ignore[override]
        return self._content.record

    @cached_property
    def _written(self) -> Written | None:
        return self._content.written() if self._content.written else None

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields that propagate. On two branches, their mean."""
        return self._content.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The response of each field; after `rotate`, its quantum field."""
        return self._content.space.symbols(self._content.role)

    @property
    def branches(self) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]] | None:
        """(forward fields, backward fields) if `lagrangian` is written in them, else None."""
        return (self._written.forward, self._written.backward) if self._written else None

    def _terms(self, whole: bool) -> dict[str, list[sp.Expr]]:
        content, space = self._content, self._content.space

        def lagrangian(part: Polynomial) -> list[sp.Expr]:
            return terms_of((explicit(part, space) if whole else part) * -sp.I, space, content.role)

        terms = {name: lagrangian(getattr(content, name)) for name in list(_LABELS)[1:]}
        terms["dissipative"] += [content.remainder] if content.remainder != 0 else []
        terms = {"kinetic": _kinetic_terms(content), **terms}
        if self._written and "whole" in self._written.parts:
            return {"dissipative": self._written.parts["whole"].as_ordered_terms()}
        for name, part in self._written.parts.items() if self._written else ():
            terms[name] = part.as_ordered_terms() if part != 0 else []
        return terms

    @cached_property
    def _parts(self) -> dict[str, sp.Expr]:
        terms = self._terms(whole=True)
        return {name: sp.Add(*terms.get(name, ())) for name in _LABELS}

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
        return sp.Add(*self._parts.values()) - (self.ordering if self._written else 0)

    def rotate(self) -> Action:
        """The Keldysh rotation; on the sphere, the paper's `eq:clq-def`.

        Returns:
            The action in classical and quantum fields, chosen so that X₊ − X₋ = q·∂X on one site.
        """
        content = replace(self._content, written=None)
        if content.kinetic or not content.space.has_operators:
            return Action._of(content)
        kinetic = tuple((family, kinetic_matrix(family)) for family in content.space.families)

        def rotated(part: Polynomial) -> Polynomial:
            return to_quantum(part, kinetic)

        sources = tuple(source.mapped(rotated) for source in content.sources)
        return Action._of(replace(content.mapped(rotated), sources=sources, kinetic=kinetic))

    def truncate(self) -> Action:
        """Keep what a diffusion can represent, and record the rest in `dropped`.

        That drops orders above two, and the second order of S_H, which is indefinite. In
        imaginary time S_H has a second order on single sites too, and that is kept.

        Returns:
            An action of second order in its responses, as the paper's `eq:S-canonical` is.
        """
        content = self.rotate()._content if self._content.written else self._content
        if content.record.imaginary:
            local = content.mapped(on_single_sites)
            lost = to_responses(content.total - local.total, content.kinetic)
            record = content.record.dropping(BETWEEN_SITES, content.space, lost)
            return Action._of(replace(local, record=record))
        high = content.total.select(lambda term: order(term) > 2)
        record, space = content.record, content.space
        for reason, terms in (
            (
                "the second order of the Hamiltonian, which is indefinite",
                content.hamiltonian.of_order(2),
            ),
            ("orders above two in the quantum fields", high),
        ):
            record = record.dropping(reason, space, to_responses(terms, content.kinetic))
        if content.remainder != 0:
            reason = "orders above two in the quantum fields"
            record = record.dropping(reason, space, sp.I * content.remainder)
        kept = content.mapped(lambda part: part.of_order(0, 1, 2))
        hamiltonian = kept.hamiltonian.of_order(0, 1)
        return Action._of(
            replace(kept, hamiltonian=hamiltonian, record=record, remainder=sp.S.Zero)
        )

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
        return self._decoupled(clip=clip, strict=True)

    def _decoupled(self, *, clip: bool, strict: bool) -> DecoupledAction:
        from .decoupled import decouple

        return decouple(self.truncate()._content, clip, strict)

    def complex_form(self) -> Equations:
        """The rotated action with α, ᾱ, α_q and ᾱ_q for each mode.

        Returns:
            `Equations` to print, whose `.sides["S"]` is the Lagrangian.
        """
        content = self.rotate()._content
        if not content.space.has_amplitudes:
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        terms = _kinetic_terms(content, complex_modes=True)
        terms += terms_of(in_complex_form(content.total) * -sp.I, content.space, "quantum")
        return Equations([Equation(sp.Symbol("S"), Group(terms, INTEGRAL))], {"S": sp.Add(*terms)})

    def _equations(self) -> list[Block]:
        terms = {name: part for name, part in self._terms(whole=False).items() if part}
        if not self._content.space.has_operators:
            return [Equation(sp.Symbol("S"), Group(sum(terms.values(), []), INTEGRAL))]
        total = Equation(sp.Symbol("S"), [_LABELS[name] for name in terms])
        return [total, *(Equation(_LABELS[name], Group(terms[name], INTEGRAL)) for name in terms)]

    def _blocks(self) -> list[Block]:
        return [*self._equations(), *self._record.blocks()]


def _kinetic_terms(content: Content, complex_modes: bool = False) -> list[sp.Expr]:
    """q·Mẋ, site by site."""
    space, matrices, found = content.space, dict(content.kinetic), []
    for family, label in space.sites:
        kind, slots = space.kinds[family], space.slots_of((family, label))
        matrix = matrices.get(family, sp.eye(len(slots)))
        fields = [space.symbol(slot) for slot in slots]
        responses = sp.Matrix([space.symbol(slot, content.role) for slot in slots])
        rates = sp.Matrix([Dot(field) for field in fields])
        matrix = matrix.xreplace({kind.symbol(k, 0): field for k, field in enumerate(fields)})
        if complex_modes and kind.has_amplitude:
            alpha, quantum = (field_symbol(family, "alpha", label, r) for r in ("field", "quantum"))
            basis = sp.Matrix([[1, 1], [-sp.I, sp.I]]) / 2
            responses = basis * sp.Matrix([quantum, sp.conjugate(quantum)])
            rates = basis * sp.Matrix([Dot(alpha), Dot(sp.conjugate(alpha))])
        total = sp.expand_mul((responses.T * matrix * rates)[0])
        found += [over_sites(term, slots[0]) for term in total.as_ordered_terms()]
    return found


def msrjd(sde: SDE) -> Action:
    """S = ∫dt [x̃·(ẋ − A) + (i/2) x̃·Dx̃]."""
    sources = sde._sources if sde._space.has_operators else ()
    space = replace(sde._space, own_responses=())
    return Action._of(
        Content(space, dissipative=sde._generator, sources=sources, record=sde._record)
    )
