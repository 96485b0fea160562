"""From the normal-ordered symbols of a coherent-state path integral to Weyl symbols.

On an observable, a on the forward branch acts as α − ½∂/∂ᾱ, and likewise for the other three. In
the prepoint rule every derivative stands to the right, and moving it there contracts pairs of
letters. With ψ± = ψ ± q/2, all contractions together are exp(C), with

    C = −¼ ∂_ψ ∂_ψ̄ − ∂_q ∂_q̄ + ½ ∂_ψ ∂_q̄ − ½ ∂_ψ̄ ∂_q,   summed over modes.
"""

from __future__ import annotations

from itertools import count

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate

from .declared import Letters
from .jets import Jet, holds, jets_in, with_conjugates, with_jets
from .sitesums import in_user_symbols, is_nil, multiplied_out, without_self_contact
from .variation import NoPolynomial, monomials_in, second_variation, vary

COMPLETED = (
    "The term L†L was typed as the product of two symbols, as is usual with a shift in time "
    "between them. What normal order adds to it is fixed by the trace, and has been added."
)


def _contracted(expr: sp.Expr, fields: Letters, responses: Letters) -> sp.Expr:
    pairs = [
        pair
        for x, q in zip(fields, responses, strict=True)
        if not x.is_real
        for pair in ((-4, x, x.bar), (-1, q, q.bar), (2, x, q.bar), (-2, x.bar, q))
    ]
    return sp.Add(*(second_variation(expr, a, b) / divisor for divisor, a, b in pairs))


def _is_constant(expr: sp.Expr, fields: Letters) -> bool:
    return all(is_nil(vary(expr, each)) for each in with_conjugates(fields))


def _check_polynomial(lagrangian: sp.Expr, letters: Letters) -> None:
    try:
        list(monomials_in(lagrangian, [each for each in letters if not each.is_real]))
    except NoPolynomial:
        raise ValueError(
            "symbols: normal order is turned into Weyl order for polynomials in the complex fields "
            "only. Give the Weyl symbols, with symbols='weyl'."
        ) from None


def in_weyl_order(
    lagrangian: sp.Expr, fields: Letters, responses: Letters
) -> tuple[sp.Expr, bool, int]:
    """The rotated Lagrangian in Weyl symbols; whether L†L had to be completed; and the least
    length of a ring for which it holds."""
    quantum = {q.with_order(n) for q in with_conjugates(responses) for n in range(3)}

    def classical(expr: sp.Expr) -> sp.Expr:
        return with_jets(expr, lambda jet: sp.S.Zero if jet.letter in quantum else jet)

    _check_polynomial(lagrangian, with_conjugates((*fields, *responses)))
    total, term, least = lagrangian, lagrangian, 1
    for order in count(1):
        term, needed = without_self_contact(_contracted(term, fields, responses) / order)
        term, least = multiplied_out(term), max(least, needed)
        if not jets_in(term):
            break
        total += term
    left = multiplied_out(classical(total))
    if _is_constant(left, fields):
        return total - left, False, least
    if not _is_constant(classical(lagrangian), fields) or not is_nil(left, conjugate(left)):
        raise ValueError(
            "lagrangian: in normal order it does not conserve the trace; at zero quantum field its "
            f"Weyl form is {str(in_user_symbols(left))[:200]}. Each jump needs its term "
            "−½(L†L)₊ − ½(L†L)₋."
        )
    # −½(N₊ + N₋) for the Hermitian N that is missing, whose Weyl symbol is known from `left`.
    partner = dict(zip(with_conjugates(fields), with_conjugates(responses), strict=True))

    def on_branch(sign: int) -> sp.Expr:
        def shifted(jet: Jet) -> sp.Expr:
            return jet + sign * jet.of(partner[jet.letter]) / 2 if holds(jet, partner) else jet

        return with_jets(left, shifted)

    return total - (on_branch(1) + on_branch(-1)) / 2, True, least
