"""How Gaussian fluctuations are shown."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp

from keldyshtwa.printing.document import Block, Equation, Heading
from keldyshtwa.printing.formulas import labelled, text
from keldyshtwa.printing.marks import with_moduli

from .core import FluctuationsCore
from .poles import Denominators, factored

# Printing must be instant, and an inverse of more fields than this fills pages.
_PRINTED_FIELDS, _INVERTED_FIELDS, _INVERTED_OPERATIONS = 6, 2, 120


def entries(
    name: str,
    matrix: sp.Matrix,
    rows: Sequence[sp.Expr],
    columns: Sequence[sp.Expr],
    spell: Callable[[sp.Expr], sp.Expr] = with_moduli,
) -> list[Block]:
    return [
        Equation(
            labelled(f"{name}[#, #]", name + r"[#,\,#]", rows[a], columns[b]),
            spell(entry).as_ordered_terms(),
        )
        for (a, b), entry in sorted(matrix.todok().items())
    ]


def green_blocks(
    inverse: sp.Matrix,
    propagators: Callable[[], Sequence[sp.Matrix]],
    frequency: sp.Symbol,
    fields: Sequence[sp.Expr],
    sources: Sequence[sp.Expr],
) -> list[Block]:
    """G^R and G^K, if the `inverse` of G^R is small."""
    largest = max(map(len, inverse.connected_components()))
    if largest > _INVERTED_FIELDS or sp.count_ops(inverse) > _INVERTED_OPERATIONS:
        return ["They are not written out; see .retarded, .advanced and .keldysh."]
    below, (retarded, _, keldysh) = Denominators(frequency), propagators()
    return [
        *entries("G^R", retarded, fields, sources, below.fraction),
        *entries("G^K", keldysh, fields, fields, below.fraction),
        *below.definitions(),
    ]


def _stability(core: FluctuationsCore) -> list[Block]:
    jacobian = core.linear[1]
    if (numbers := core.fixed) is not None:
        rates = numbers.rates
        if len(rates.undamped) and not rates.grow:
            count = len(rates.undamped)
            return [f"The point is not stable: no deviation grows, but {count} are undamped."]
        verdict, rate = "stable" if rates.decay else "not stable", rates.values[0].real
        return [f"The point is {verdict}: the largest real part of an eigenvalue is {rate:.4g}."]
    if jacobian.rows > _INVERTED_FIELDS or sp.count_ops(jacobian) > _INVERTED_OPERATIONS:
        return ["The condition for stability is .stability."]
    if (condition := core.stability) in (sp.true, sp.false):
        return [f"The point is {'stable' if condition else 'not stable'} for all parameters."]
    return [f"The point is stable if {' and '.join(map(text, sp.And.make_args(condition)))}."]


def display(core: FluctuationsCore) -> list[Block]:
    fields, responses, point = core.fields, core.symbols("quantum"), list(core.point.items())
    blocks: list[Block] = [Heading("Stationary point")]
    blocks += [Equation(x, value.as_ordered_terms()) for x, value in point[: 2 * _PRINTED_FIELDS]]
    if len(point) > 2 * _PRINTED_FIELDS:
        blocks.append(f"{len(point) - 2 * _PRINTED_FIELDS} more values are in .point.")
    blocks += [*_stability(core), Heading("Inverse propagator")]
    if len(fields) > _PRINTED_FIELDS:
        blocks.append(f"With {len(fields)} fields it is not written out; see .inverse_propagator.")
    else:
        retarded, _, noise = core.inverse_blocks
        blocks.append(
            f"At the frequency {text(core.frequency)}. The advanced block is the adjoint of the "
            "retarded one, and entries that are not listed are zero."
        )
        blocks += entries("P^R", retarded, responses, fields)
        blocks += entries("P^K", noise, responses, responses, factored)
        blocks.append(Heading("Green's functions"))
        if core.motion.spins:
            blocks.append("On a Bloch vector, G^R is the inverse of P^R times the commutators.")
        sources = fields if core.motion.spins else responses
        blocks += green_blocks(retarded, lambda: core.propagators, core.frequency, fields, sources)
    blocks += [Heading("Approximations"), *core.record.blocks()]
    if not core.record.dropped:
        blocks.append("Nothing is dropped: the action is quadratic.")
    return blocks
