"""The one-sided symbols, from which a step weight is assembled."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.operators.operator import OperatorLike, as_operator
from keldyshtwa.operators.products import operator_product
from keldyshtwa.phasespace.differential import compose
from keldyshtwa.phasespace.onesided import flow, one_sided, two_sided
from keldyshtwa.phasespace.rules import RULES, beyond_semiclassics, check_choice
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import semiclassical
from keldyshtwa.stochastic.kernel import Source
from keldyshtwa.stochastic.record import Record

from .core import ActionCore
from .stepweight import StepWeight, weight_of


def chain(factors: list[Polynomial], side: str, rules: str) -> Polynomial:
    """The one-sided symbol of a product. Under the collective rules each factor acts in turn."""
    if rules != "collective":
        return one_sided(reduce(operator_product, factors), side, rules)
    symbols = [one_sided(factor, side, rules) for factor in factors]
    return reduce(compose, symbols[::-1] if side == "left" else symbols)


def _read(
    operators: tuple[OperatorLike, ...], rules: str
) -> tuple[list[Polynomial], str, ActionCore]:
    check_choice(rules, "rules", RULES)
    factors = [as_operator(each, "operator").core.polynomial for each in operators]
    core = ActionCore(Space.of(factors), record=Record(conditions=conditions_of(*factors)))
    if any(map(semiclassical, factors)):
        record = core.record.naming([beyond_semiclassics("a one-sided symbol")], core.space)
        return factors, "collective", replace(core, record=record)
    return factors, "phi" if rules == "auto" else rules, core


_COLLECTIVE = "what the collective rules leave out of a one-sided symbol"


def _one_side(operators: tuple[OperatorLike, ...], side: str, rules: str) -> StepWeight:
    factors, rules, core = _read(operators, rules)
    own, other = (
        chain(factors, side, rules),
        chain(factors, "right" if side == "left" else "left", rules),
    )
    record = core.record
    if rules == "collective" and not record.dropped:
        record = record.dropping(_COLLECTIVE, core.space, chain(factors, side, "phi") - own)
    # The commutator belongs to S_H and the anticommutator to S_L, however ℓ is put together.
    odd, even = (own - other) / 2, (own + other) / 2
    return weight_of(replace(core, hamiltonian=odd, dissipative=even, record=record))


def left(operator: OperatorLike, *more: OperatorLike, rules: str = "phi") -> StepWeight:
    """X₊, the symbol of XΔ: the first half of the paper's `eq:onesided`.

    Args:
        operator: X.
        *more: further factors of X, in order. The collective rules act factor by factor, so write
            `left(L.dag(), L, rules="collective")`.
        rules: "phi", "theta", "covariant" or "collective", as for `step_weight`.

    Returns:
        A `StepWeight`. Without its responses it is the Weyl symbol of X.

    Example:
        >>> plus = kt.left(kt.sz())
        >>> plus.expr.subs(dict.fromkeys(plus.responses, 0)) == kt.symbol(kt.sz())
        True
    """
    return _one_side((operator, *more), "left", rules)


def right(operator: OperatorLike, *more: OperatorLike, rules: str = "phi") -> StepWeight:
    """X₋, the symbol of ΔX: the second half of the paper's `eq:onesided`.

    Args:
        operator: X.
        *more: further factors of X, in order. The collective rules act factor by factor.
        rules: "phi", "theta", "covariant" or "collective", as for `step_weight`.

    Returns:
        A `StepWeight`. Without its responses it is the Weyl symbol of X.

    Example:
        >>> kt.right(kt.splus(), kt.sminus()) == kt.right(kt.splus() * kt.sminus())
        True
    """
    return _one_side((operator, *more), "right", rules)


def source_of(channel: Dissipator) -> Source:
    return Source(flow(channel.jump), flow(channel.adjoint), channel)


def sandwich(first: OperatorLike, second: OperatorLike, *, rules: str = "phi") -> StepWeight:
    """(X·Y)₊₋, the symbol of XΔY: the jump term of the paper's `eq:kernel-lindblad`.

    Args:
        first: X, on the left of Δ.
        second: Y, on its right.
        rules: "phi", "theta", "covariant" or "collective", as for `step_weight`.

    Returns:
        A `StepWeight`, the composition of two differential operators, and not the product of
        `left(X)` and `right(Y)`.

    Example:
        >>> L = kt.sminus()
        >>> loss = (kt.left(L.dag() * L) + kt.right(L.dag() * L)) / 2
        >>> kt.sandwich(L, L.dag()) - loss == kt.step_weight(kt.Model(jumps=[L]))
        True
    """
    (jump, adjoint), rules, core = _read((first, second), rules)
    symbol, record = two_sided(jump, adjoint, rules), core.record
    channel = Dissipator(jump, adjoint, sp.S.One, ())
    noisy = (rules == "collective" or channel.spreads_linearly) and adjoint == jump.conjugate()
    if rules == "collective" and not record.dropped:
        record = record.dropping(_COLLECTIVE, core.space, two_sided(jump, adjoint, "phi") - symbol)
    sources = (source_of(channel),) if noisy else ()
    return weight_of(replace(core, dissipative=symbol, sources=sources, record=record))
