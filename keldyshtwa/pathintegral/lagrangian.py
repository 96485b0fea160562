"""Reads a user's Lagrangian: finds its kinetic matrix and expands it in the quantum fields."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import factorial, prod

import sympy as sp

from keldyshtwa.algebra.coefficients import real_diff
from keldyshtwa.algebra.determinants import is_singular
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.phasespace.space import Dot, Space
from keldyshtwa.printing.formulas import text
from keldyshtwa.sites.own import companion
from keldyshtwa.stochastic.record import Record

from .core import ActionCore

FieldSymbols = Sequence[sp.Symbol]


def branch_names(
    forward: FieldSymbols, backward: FieldSymbols
) -> tuple[list[sp.Symbol], list[sp.Symbol]]:
    """x and x_q for branches named like x_p and x_m."""
    pairs = list(zip(forward, backward, strict=True))
    stems = [os.path.commonprefix([a.name, b.name]).rstrip("_^{") for a, b in pairs]
    if not all(stems) or len(set(stems)) < len(stems):
        stems = [f"x{k}" for k in range(len(pairs))]
    return [sp.Symbol(s, real=True) for s in stems], [sp.Symbol(f"{s}_q", real=True) for s in stems]


class _Jets:
    """Plain symbols for time derivatives, so that SymPy can differentiate by them."""

    def __init__(self, symbols: FieldSymbols) -> None:
        self.next: dict[sp.Symbol, sp.Symbol] = {}
        self.spelled: dict[sp.Symbol, sp.Expr] = {}
        for symbol in symbols:
            for _ in range(4):
                self.next[symbol] = new = sp.Dummy(real=True)
                self.spelled[new] = Dot(self.spelled.get(symbol, symbol))
                symbol = new

    def rate(self, expr: sp.Expr) -> sp.Expr:
        chain = (real_diff(expr, x) * rate for x, rate in self.next.items() if expr.has(x))
        return sp.Add(sp.diff(expr, t), *chain)

    def read(self, expr: sp.Expr) -> sp.Expr:
        def replaced(inner: sp.Expr) -> sp.Expr:
            if not inner.has(t, *self.next):
                raise ValueError(f"lagrangian: dot({inner}) is the derivative of no listed field.")
            return self.rate(inner)

        return expr.replace(Dot, replaced)

    def shown(self, expr: sp.Expr) -> str:
        return text(expr.xreplace(self.spelled))[:200]


def _taylor(
    expr: sp.Expr, variables: FieldSymbols, order: int
) -> dict[tuple[sp.Symbol, ...], sp.Expr]:
    zero = dict.fromkeys(variables, sp.S.Zero)
    found = {}
    for chosen in combinations_with_replacement([v for v in variables if expr.has(v)], order):
        repeats = prod(factorial(chosen.count(v)) for v in set(chosen))
        value = real_diff(expr, *chosen).subs(zero) / repeats
        if value.has(sp.nan, sp.zoo):
            raise ValueError(f"lagrangian: it has no Taylor series in {chosen[0]} about zero.")
        if value != 0:
            found[chosen] = value
    return found


def _polynomial(terms: dict[tuple[sp.Symbol, ...], sp.Expr], space: Space) -> Polynomial:
    """The step weight i·L of Lagrangian terms, with q = i∂."""
    quantum = {
        space.symbol(s, "quantum"): Polynomial.variable(*s.variable) * sp.I for s in space.slots
    }
    return Polynomial.sum(
        prod((quantum[q] for q in chosen), start=Polynomial.constant(sp.I * value))
        for chosen, value in terms.items()
    )


def read_lagrangian(
    lagrangian: sp.Expr, fields: FieldSymbols, responses: FieldSymbols
) -> ActionCore:
    fields, responses = list(fields), list(responses)
    jets = _Jets([*fields, *responses])
    expr = jets.read(lagrangian)
    quantum = [
        *responses,
        *(jets.next[q] for q in responses),
        *(jets.next[jets.next[q]] for q in responses),
    ]
    if not vanishes(constant := expr.subs(dict.fromkeys(quantum, 0))):
        raise ValueError(
            "lagrangian: it must vanish when the quantum fields do, or probability is not "
            f"conserved; here it is {jets.shown(constant)}. Check the lists of fields."
        )
    linear, quadratic = _taylor(expr, quantum, 1), _taylor(expr, quantum, 2)
    remainder = expr - sp.Add(*(sp.Mul(*qs) * value for qs, value in (linear | quadratic).items()))
    quadratic = {qs: value for qs, value in quadratic.items() if not vanishes(value)}
    if any(sp.Mul(*qs, value).has(*jets.spelled) for qs, value in quadratic.items()):
        raise ValueError(
            "lagrangian: a term quadratic in the quantum fields holds a time derivative, which "
            "would be coloured noise. Give that noise a field of its own."
        )
    # Integration by parts moves every time derivative off the quantum fields.
    equations = []
    for q in responses:
        of_q, of_rate, of_second = (
            linear.get((v,), sp.S.Zero) for v in (q, jets.next[q], jets.next[jets.next[q]])
        )
        equations.append(sp.expand_mul(of_q - jets.rate(of_rate) + jets.rate(jets.rate(of_second))))
    rates, notes, renamed = [jets.next[x] for x in fields], [], {}
    for position, x in enumerate(list(fields)):
        first = jets.next[x]
        if any(not vanishes(sp.diff(each, jets.next[first])) for each in equations):
            velocity = renamed[first] = companion(x, "dot")
            rates[position] = new = sp.Dummy(real=True)
            fields.append(velocity)
            responses.append(companion(velocity, "_q"))
            rates.append(jets.next[first])
            equations.append(new - velocity)
            notes.append(
                f"The velocity of {x} is made a field, so that the system is of first order."
            )
    column = sp.Matrix(equations).xreplace(renamed)
    kinetic = column.jacobian(rates).applyfunc(lambda entry: 0 if vanishes(entry) else entry)
    force = column.subs(dict.fromkeys(rates, 0))
    if kinetic.has(*rates, *jets.spelled) or force.has(*jets.spelled):
        raise ValueError(
            "lagrangian: the equations of motion must be linear in the highest time derivative "
            "of each field, which may be the first or the second."
        )
    if is_singular([[Polynomial.constant(entry) for entry in row] for row in kinetic.tolist()]):
        raise ValueError(
            f"lagrangian: the kinetic matrix {kinetic.tolist()} is singular, so the equations do "
            "not fix the rate of every field. Each field needs a term such as x_q*kt.dot(x)."
        )
    terms = {(q,): value for q, value in zip(responses, force, strict=True)} | quadratic
    remainder = sp.expand(remainder) if remainder.is_polynomial(*quantum) else remainder
    remainder = sp.S.Zero if vanishes(remainder) else remainder
    if remainder.is_polynomial(*responses) and not remainder.has(*jets.spelled) and remainder != 0:
        for powers, value in sp.Poly(remainder, *responses).terms():
            if sum(powers) > 2:
                terms[sum(((q,) * p for q, p in zip(responses, powers, strict=True)), ())] = value
        remainder = sp.S.Zero
    space = Space(own_fields=tuple(fields), own_responses=tuple(responses))
    weight = _polynomial(terms, space)
    conditions = (c for c in conditions_of(weight) if not c.has(*fields))
    return ActionCore(
        space,
        dissipative=weight,
        kinetic=((space.families[0], sp.ImmutableMatrix(kinetic)),),
        record=Record(notes=tuple(notes), conditions=frozenset(conditions)),
        remainder=remainder.xreplace(jets.spelled),
    )
