"""The action after the Hubbard–Stratonovich step, and the SDE that it enforces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.space import over_sites
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.document import Block, Equation, Group, Printable
from keldyshtwa.printing.formulas import labelled, spelled, text
from keldyshtwa.stochastic.kernel import Kernel
from keldyshtwa.stochastic.modes import Mode, modes_of
from keldyshtwa.stochastic.record import Record, Recorded
from keldyshtwa.stochastic.sde import SDE, check_real, checked, recognised

from .action import INTEGRAL, Action
from .content import Content


@dataclass(frozen=True, eq=False, repr=False)
class DecoupledAction(Printable, Recorded):
    """An action that is linear in its responses q, with auxiliary fields ξ.

    Each ξ is white noise of the given variance. Averaging over them restores the term
    (i/2) q·Kq of the truncated action, where K is the `kernel`.

    Example:
        >>> x, xq = sp.symbols("x x_q", real=True)
        >>> action = kt.Action(xq * kt.dot(x) + sp.I * xq**2, fields=[x], responses=[xq])
        >>> decoupled = action.decouple()
        >>> decoupled.auxiliary, decoupled.kernel
        ((xi,), Matrix([[2]]))
    """

    _content: Content
    _kernel: Kernel

    @property
    def _record(self) -> Record:  # type: ignore[override]
        return self._content.record

    @cached_property
    def _modes(self) -> tuple[Mode, ...]:
        return modes_of(self._kernel)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields that propagate."""
        return self._content.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The fields whose integral enforces the equations of motion."""
        return self._content.space.symbols(self._content.role)

    @cached_property
    def kernel(self) -> sp.ImmutableMatrix:
        """K, in the order of `responses`."""
        return self._kernel.matrix()

    @property
    def auxiliary(self) -> tuple[sp.Expr, ...]:
        """The auxiliary fields. One with an index stands for a field at each value of it."""
        found = []
        for number, mode in enumerate(self._modes, start=1):
            name = Tagged("xi" if len(self._modes) == 1 else f"xi_{number}", real=True)
            found.append(sp.IndexedBase(name)[mode.indices] if mode.indices else name)
        return tuple(found)

    @property
    def variances(self) -> tuple[sp.Expr, ...]:
        """⟨ξ(t) ξ(t′)⟩ = variance · δ(t − t′), for each auxiliary field."""
        return tuple(mode.variance for mode in self._modes)

    def _terms(self, whole: bool) -> list[sp.Expr]:
        content = self._content
        linear = Action._of(content.mapped(lambda part: part.of_order(0, 1)))
        terms = sum(linear._terms(whole).values(), [])
        for noise, mode in zip(self.auxiliary, self._modes, strict=True):
            limits = [(each, 0, each.size - 1) for each in mode.indices if not mode.per_site]
            for slot, weight in mode.direction.items():
                term = -noise * weight * content.space.symbol(slot, content.role)
                terms.append(over_sites(sp.Sum(term, *limits) if limits else term, slot))
        return terms

    @cached_property
    def lagrangian(self) -> sp.Expr:
        """Linear in the responses; the Gaussian weight of the auxiliary fields is not in it."""
        return sp.Add(*self._terms(whole=True))

    def sde(self) -> SDE:
        """Integrate out the responses, and solve the equations they enforce for ẋ.

        Returns:
            The Itô SDE. For a driven atom it is the paper's `eq:eom-keldysh`.
        """
        content = self._content

        def solved(part: Polynomial) -> Polynomial:
            return to_responses(part, content.kinetic)

        sources = tuple(source.mapped(solved) for source in content.sources)
        space = replace(content.space, own_responses=())
        return recognised(SDE._of(space, solved(content.total), sources, content.record))

    def _equations(self) -> list[Block]:
        if not self._kernel.readable:
            return ["The kernel joins several sites, and is not factored here; see .kernel."]
        blocks: list[Block] = [Equation(sp.Symbol("S"), Group(self._terms(whole=False), INTEGRAL))]
        white = spelled("δ(t − t′)", r"\delta(t - t')")
        for noise, variance in list(zip(self.auxiliary, self.variances, strict=True))[:24]:
            left = labelled("⟨#(t) #(t′)⟩", r"\langle #(t)\, #(t') \rangle", noise, noise)
            blocks.append(Equation(left, Group(sp.Add.make_args(variance), after=white)))
        return blocks

    def _blocks(self) -> list[Block]:
        return [*self._equations(), *self._record.blocks()]


def decouple(content: Content, clip: bool, strict: bool) -> DecoupledAction:
    space, total = content.space, content.total
    if free := total.free:
        raise ValueError(f"The index {free[0]} is not summed. Write kt.Sum(..., {free[0]}).")
    if (constant := total.of_order(0).simplified()) and not content.record.imaginary:
        raise ValueError(
            "The action does not vanish at zero quantum field, so the trace is not conserved: "
            f"ℓ has the term {text(expression(constant, space))[:200]}. Each sandwich(L, L.dag()) "
            "needs −(left(L.dag(), L) + right(L.dag(), L))/2 beside it."
        )
    content = content if constant else content.mapped(lambda part: part.of_order(1, 2))
    check_real(space, to_responses(content.total, content.kinetic))
    kernel = Kernel(space, content.total.of_order(2), content.sources)
    record = checked(kernel, content.record, content.role, clip, strict)
    return DecoupledAction(replace(content, record=record), kernel)
