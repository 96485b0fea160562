"""The equations of motion that the first order of a Lagrangian enforces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.determinants import is_singular
from keldyshtwa.algebra.polynomial import Polynomial

from .declared import Letters
from .jets import Letter, jets_in, with_conjugates, with_jets
from .sitesums import as_symbols, in_user_symbols, is_nil, multiplied_out
from .tidying import tidy
from .variation import partial_by, vary


@dataclass(frozen=True)
class Dynamics:
    """kinetic · (highest time derivatives) + force = 0, with one row for each response and its
    conjugate. `moving` are the letters whose rates those derivatives are: a field, or its
    velocity."""

    responses: Letters
    moving: Letters
    kinetic: sp.ImmutableMatrix
    force: tuple[sp.Expr, ...]

    @cached_property
    def inverse(self) -> sp.ImmutableMatrix:
        plain, back = as_symbols(sp.Tuple(*self.kinetic))
        matrix = sp.Matrix(*self.kinetic.shape, list(plain))
        found = sp.zeros(matrix.rows)
        for block in matrix.connected_components():
            part = matrix.extract(block, block)
            small = len(block) <= 3
            inverse = part.adjugate() / tidy(part.det()) if small else part.inv()
            for (a, b), entry in inverse.todok().items():
                found[block[a], block[b]] = tidy(entry.xreplace(back))
        return found.as_immutable()

    @property
    def fields(self) -> Letters:
        """Of the system of first order: those that were typed, and then the velocities."""
        own = [each for each in self.moving if not each.barred]
        return (*(each.with_order(0) for each in own), *(each for each in own if each.order))

    def solved(self, column: Sequence[sp.Expr], drift: bool = False) -> tuple[sp.Expr, ...]:
        """The rate of each of the `fields` that a term in the equations causes. As the `drift`, a
        field with a velocity moves at that."""
        rates = {}
        for k, each in enumerate(self.moving):
            terms = (-entry * term for entry, term in zip(self.inverse.row(k), column, strict=True))
            rates[each] = sp.Add(*(_distributed(term) for term in terms))
        mixed = len(self.inverse.todok()) > len(self.moving)
        return tuple(
            (tidy(rates[x]) if mixed else rates[x]) if x in rates else x.dot.jet * int(drift)
            for x in self.fields
        )


def _distributed(term: sp.Expr) -> sp.Expr:
    """With a factor of numbers and parameters taken into the one bracket beside it."""
    brackets = [each for each in sp.Mul.make_args(term) if jets_in(each)]
    if len(brackets) != 1 or not brackets[0].is_Add:
        return term
    scale = sp.Mul(*(each for each in sp.Mul.make_args(term) if each != brackets[0]))
    return sp.Add(*(_distributed(scale * each) for each in brackets[0].args))


def _linear_part(equation: sp.Expr, rates: Sequence[Letter], row: Letter) -> list[sp.Expr]:
    entries = (
        partial_by(equation, each.jet) if each.place == row.place else sp.S.Zero for each in rates
    )
    return [sp.S.Zero if is_nil(entry) else entry for entry in entries]


def _without(expr: sp.Expr, letters: set[Letter]) -> sp.Expr:
    return with_jets(expr, lambda jet: sp.S.Zero if jet.letter in letters else jet)


def _highest(equations: Sequence[sp.Expr], field: Letter) -> int:
    """The order of the highest time derivative of a field that does not cancel."""
    jets = jets_in(sp.Tuple(*equations))
    own = (jet for jet in jets if jet.letter.plain.with_order(0) == field and jet.letter.order > 1)
    felt = (jet for jet in own if not all(is_nil(partial_by(e, jet)) for e in equations))
    return max((jet.letter.order for jet in felt), default=1)


def dynamics_of(first: sp.Expr, fields: Letters, responses: Letters) -> Dynamics:
    """From the terms that are linear in the responses."""
    rows = with_conjugates(each.bar for each in responses)
    equations = [vary(first, each) for each in rows]
    orders = [min(_highest(equations, each), 2) for each in fields]
    moving = with_conjugates(x.with_order(n - 1) for x, n in zip(fields, orders, strict=True))
    rates = [each.dot for each in moving]
    beyond = {x.with_order(n) for x in moving for n in range(x.order + 1, 6)}
    kinetic = [_linear_part(e, rates, row) for e, row in zip(equations, rows, strict=True)]
    force = [_without(each, beyond) for each in equations]
    for entries, equation, rest in zip(kinetic, equations, force, strict=True):
        inertia = [-entry * each.jet for entry, each in zip(entries, rates, strict=True)]
        nonlinear = any(not is_nil(e, -_without(e, beyond)) for e in entries)
        if nonlinear or not is_nil(*map(multiplied_out, (equation, -rest, *inertia))):
            raise ValueError(
                "lagrangian: the equations of motion must be linear in the highest time derivative "
                "of each field, which may be the first or the second, and must hold it at one "
                "place only: with no neighbour, sum or derivative in space."
            )
    matrix = sp.ImmutableMatrix([[tidy(_without(e, beyond)) for e in row] for row in kinetic])
    plain = as_symbols(sp.Tuple(*map(sp.Tuple, *matrix.T.tolist())))[0]
    if is_singular([[Polynomial.constant(entry) for entry in row] for row in plain]):
        shown = matrix.applyfunc(in_user_symbols).tolist()
        raise ValueError(
            f"lagrangian: the kinetic matrix {shown} is singular, so the equations do not fix the "
            "rate of every field. Each field needs a term such as x_q*kt.dot(x); eliminate a "
            "constraint or a Lagrange multiplier by hand."
        )
    return Dynamics(rows, moving, matrix, tuple(map(_without_identities, force)))


def _without_identities(expr: sp.Expr) -> sp.Expr:
    return tidy(expr) if expr.has(sp.sin) and expr.has(sp.cos) else expr
