"""The action after the Hubbard–Stratonovich step, and the SDE that it enforces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.operators.arguments import Replaced, Scalar
from keldyshtwa.phasespace.keldysh import to_responses
from keldyshtwa.phasespace.space import over_sites
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.document import Block
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.checks import check_real, checked
from keldyshtwa.stochastic.core import SDECore, drift_column
from keldyshtwa.stochastic.kernel import Kernel
from keldyshtwa.stochastic.modes import NoiseMode, modes_of
from keldyshtwa.stochastic.record import Recorded
from keldyshtwa.stochastic.sde import SDE, recognised, sde_of

from .core import ActionCore
from .revalued import to_decouple
from .showing import decoupled_blocks
from .terms import lagrangian_terms


@dataclass(frozen=True, eq=False, repr=False)
class DecoupledAction(Recorded[ActionCore]):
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

    core: ActionCore
    _kernel: Kernel

    @cached_property
    def _modes(self) -> tuple[NoiseMode, ...]:
        return modes_of(self._kernel)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields that propagate."""
        return self.core.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The fields whose integral enforces the equations of motion."""
        return self.core.space.symbols(self.core.role)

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

    def _terms(self) -> list[sp.Expr]:
        core = self.core
        linear = core.mapped(lambda part: part.of_order(0, 1))
        terms = sum(lagrangian_terms(linear).values(), [])
        for noise, mode in zip(self.auxiliary, self._modes, strict=True):
            limits = [(each, 0, each.size - 1) for each in mode.indices if not mode.per_site]
            for slot, weight in mode.direction.items():
                term = -noise * weight * core.space.symbol(slot, core.role)
                terms.append(over_sites(sp.Sum(term, *limits) if limits else term, slot))
        return terms

    @cached_property
    def lagrangian(self) -> sp.Expr:
        """Linear in the responses; the Gaussian weight of the auxiliary fields is not in it."""
        return sp.Add(*self._terms())

    def subs(self, old: Replaced, new: Scalar | None = None) -> DecoupledAction:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            The action with those values, decoupled again.
        """
        return decouple(*to_decouple(self.core, old, new))

    def sde(self) -> SDE:
        """Integrate out the responses, and solve the equations they enforce for ẋ.

        Returns:
            The Itô SDE. For a driven atom it is the paper's `eq:eom-keldysh`.
        """
        core = self.core

        def solved(part: Polynomial) -> Polynomial:
            return to_responses(part, core.kinetic)

        sources = tuple(source.mapped(solved) for source in core.sources)
        space = replace(core.space, own_responses=())
        pushed = tuple(
            (q, drift_column(solved(Polynomial.variable(*slot.variable)), space))
            for q, slot in zip(core.space.own_responses, space.slots, strict=False)
        )
        found = SDECore(space, solved(core.total), sources, core.record, responses=pushed)
        return recognised(sde_of(found))

    def _equations(self) -> list[Block]:
        return decoupled_blocks(self.core)


def decouple(core: ActionCore, clip: bool, strict: bool) -> DecoupledAction:
    space, total = core.space, core.total
    if free := total.free:
        raise ValueError(f"The index {free[0]} is not summed. Write kt.Sum(..., {free[0]}).")
    if (constant := total.of_order(0).simplified()) and not core.record.imaginary:
        raise ValueError(
            "The action does not vanish at zero quantum field, so the trace is not conserved: "
            f"ℓ has the term {text(expression(constant, space))[:200]}. Each sandwich(L, L.dag()) "
            "needs −(left(L.dag(), L) + right(L.dag(), L))/2 beside it."
        )
    core = core if constant else core.mapped(lambda part: part.of_order(1, 2))
    check_real(space, to_responses(core.total, core.kinetic))
    kernel = Kernel(space, core.total.of_order(2), core.sources)
    record = checked(kernel, core.record, core.role, clip, strict)
    return DecoupledAction(replace(core, record=record), kernel)
