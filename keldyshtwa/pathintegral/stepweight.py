"""The step weight ℓ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, radicands
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import expand, read_sizes
from keldyshtwa.operators.arguments import Replaced, Scalar, Sizes, Symbols
from keldyshtwa.operators.operator import Operator
from keldyshtwa.operators.summation import summed
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.document import Block
from keldyshtwa.stochastic.record import Recorded

from .action import Action, action_of
from .core import ActionCore
from .revalued import substituted_weight
from .showing import weight_blocks
from .typedweight import check_same_fields, read_factor, read_weight


@dataclass(frozen=True, eq=False, repr=False, init=False)
class StepWeight(Recorded[ActionCore]):
    """ℓ(Ω; x̃): a superoperator acting on Δ, with each derivative ∂ replaced by −i x̃.

    It weights one step of the path integral, in the paper's `eq:stepweight`. `step_weight` makes
    that of a model, and `left`, `right` and `sandwich` its parts. Step weights add, take scalar
    factors and go under `Sum`. Two are equal if their expressions are.

    To type your own, write ℓ = −i A·x̃ − ½ x̃ᵀD x̃ + higher orders, for the drift A and the
    diffusion D. It does not say which part is Hamiltonian, so all of its second order is kept.

    Args:
        expr: ℓ, a polynomial in the responses.
        fields: those of `kt.fields`, or real symbols of your own. A field with an index stands for
            all sites of its kind.
        responses: one for each field, from `kt.responses` or your own.

    Example:
        >>> fields, (_, phi_tilde) = kt.fields(), kt.responses()
        >>> ell = kt.StepWeight(-2 * sp.I * phi_tilde, fields=fields, responses=kt.responses())
        >>> ell == kt.step_weight(kt.Model(H=kt.sz()))
        True
        >>> H = kt.sx()
        >>> -sp.I * (kt.left(H) - kt.right(H)) == kt.step_weight(kt.Model(H=H))
        True
    """

    _op_priority = 100.0
    __array_ufunc__ = None

    def __init__(self, expr: Scalar, *, fields: Symbols, responses: Symbols) -> None:
        vars(self)["core"] = read_weight(expr, fields, responses)

    @cached_property
    def expr(self) -> sp.Expr:
        """ℓ as a polynomial in the responses."""
        return expression(self.core.total, self.core.space)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """(θ0, φ0, θ1, φ1, …) for spins, then (Re α, Im α) for each mode."""
        return self.core.space.symbols()

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The response of each field."""
        return self.core.space.symbols("response")

    def action(self) -> Action:
        """The action of the path integral, the paper's `eq:Stotal`.

        Returns:
            S = ∫dt (x̃·ẋ − iℓ).
        """
        return action_of(self.core)

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> StepWeight:
        """Write the sums out, site by site.

        Args:
            sizes: the number of sites for each symbolic size, by symbol or by name: `{N: 3}`.
            **named: the same as keywords: `N=3`.

        Returns:
            The same ℓ on numbered sites.
        """
        old = self.core
        labels = {slot.label for slot in old.space.slots if isinstance(slot.label, Index)}
        values = read_sizes(old.total.indices | labels, sizes, named)
        new = old.mapped(lambda part: expand(part, values))
        space = old.space.written_out(values)
        sources = tuple(each for source in old.sources for each in source.written_out(values))
        record = old.record.written_out(values, space)
        return weight_of(replace(new, space=space, sources=sources, record=record))

    def subs(self, old: Replaced, new: Scalar | None = None) -> StepWeight:
        """Put in values for parameters, as `Model.subs` does.

        Args:
            old: a dict of values by symbol or by name, or one such key.
            new: the value of that one key.

        Returns:
            ℓ with those values.
        """
        return weight_of(substituted_weight(self.core, old, new))

    def __add__(self, other: object) -> StepWeight:
        if (scalar := read_factor(other, self.core.space)) is not None:
            other = weight_of(ActionCore(Space(), dissipative=Polynomial.constant(scalar)))
        if not isinstance(other, StepWeight):
            return NotImplemented
        a, b = self.core, other.core
        check_same_fields(a, b)
        parts = (
            a.hamiltonian + b.hamiltonian,
            a.dissipative + b.dissipative,
            a.ordering + b.ordering,
        )
        return weight_of(
            ActionCore(a.space | b.space, *parts, a.sources + b.sources, a.record | b.record)
        )

    __radd__ = __add__

    def __mul__(self, other: object) -> StepWeight:
        factor = read_factor(other, self.core.space)
        if factor is None and isinstance(other, StepWeight | Operator):
            raise TypeError(
                "One-sided symbols compose as differential operators and cannot be multiplied. "
                "Use kt.left(X * Y) for XYΔ, or kt.sandwich(X, Y) for XΔY."
            )
        if factor is None:
            return NotImplemented

        def scaled(part: Polynomial) -> Polynomial:
            return part * factor

        old, sources = self.core, []
        is_rate = not factor.could_extract_minus_sign() and conjugate(factor) == factor
        for each in old.sources if is_rate else ():
            channel = each.channel
            channel = replace(channel, rate=channel.rate * factor, scale=channel.scale * factor)
            sources.append(replace(each, channel=channel))
        record = old.record.mapped(scaled, old.space)
        roots = {each for each in radicands(factor) if not each.has(*old.space.own_fields)}
        record = replace(record, conditions=record.conditions | roots)
        return weight_of(replace(old.mapped(scaled), sources=tuple(sources), record=record))

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> StepWeight:
        scalar = read_factor(other, self.core.space)
        return NotImplemented if scalar is None else self * (1 / scalar)

    def __neg__(self) -> StepWeight:
        return self * -1

    def __sub__(self, other: StepWeight | Scalar) -> StepWeight:
        return self + -other

    def __rsub__(self, other: object) -> StepWeight:
        return -self + other

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StepWeight):
            return NotImplemented
        a, b = self.core, other.core
        differ = a.space.own_fields != b.space.own_fields and a.total.sites and b.total.sites
        return not differ and (a.total - b.total).vanishes()

    def __hash__(self) -> int:
        return hash(frozenset(term.monomial for term in self.core.total.simplified().terms))

    def _equations(self) -> list[Block]:
        return weight_blocks(self.core)


def weight_of(core: ActionCore) -> StepWeight:
    """A step weight that the package has derived, and no user has typed."""
    weight = object.__new__(StepWeight)
    vars(weight)["core"] = core
    return weight


@summed.register(StepWeight)
def _summed_weight(weight: StepWeight, over: tuple[Index, ...], distinct: bool) -> StepWeight:
    def under_sum(part: Polynomial) -> Polynomial:
        return part.summed(over, distinct=distinct)

    old = weight.core
    sources = tuple(
        replace(each, channel=replace(each.channel, indices=each.channel.indices + over))
        for each in (() if distinct else old.sources)
        if each.channel.matrix is None
    )
    record = old.record.mapped(under_sum, old.space)
    return weight_of(replace(old.mapped(under_sum), sources=sources, record=record))
