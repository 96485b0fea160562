"""An action in finitely many real fields, in the normal form that the later stages work with."""

from __future__ import annotations

from math import prod

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.functionals.jets import Letter, holds, letters_in, with_jets
from keldyshtwa.functionals.sitesums import in_user_symbols
from keldyshtwa.functionals.taylor import as_products
from keldyshtwa.functionals.theory import Theory
from keldyshtwa.functionals.undefined import as_derivatives
from keldyshtwa.functionals.variation import NoPolynomial, monomials_in, partial_by
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.own import companion
from keldyshtwa.stochastic.record import READ_AS, Record

from .core import ActionCore


def is_plain(letters: tuple[Letter, ...]) -> bool:
    """Whether all are real symbols."""
    return all(each.is_real and each.typed.is_Symbol for each in letters)


def plain_symbol(each: Letter) -> sp.Symbol:
    return companion(each.typed, "dot") if each.order else each.typed


def in_symbols(expr: sp.Expr) -> sp.Expr:
    return as_derivatives(with_jets(expr, lambda jet: plain_symbol(jet.letter)))


def _weight(lagrangian: sp.Expr, space: Space, responses: tuple[Letter, ...]) -> Polynomial:
    """The step weight i·L of a polynomial in the responses, with q = i∂."""
    slots = dict(zip(responses, space.slots, strict=False))
    return Polynomial.sum(
        prod(
            (Polynomial.variable(*slots[jet.letter].variable) * sp.I for jet in jets),
            start=Polynomial.constant(sp.I * in_symbols(coefficient)),
        )
        for _, coefficient, jets in monomials_in(lagrangian, responses)
    )


def _kinetic(theory: Theory) -> sp.ImmutableMatrix:
    """With a row for each velocity, which says that it is the rate of its field."""
    dynamics = theory.dynamics
    fields, typed = dynamics.fields, len(theory.fields)
    matrix = sp.zeros(len(fields))
    for (row, column), entry in dynamics.kinetic.todok().items():
        matrix[row, fields.index(dynamics.moving[column])] = in_symbols(entry)
    for row, velocity in enumerate(fields[typed:], start=typed):
        matrix[row, fields.index(velocity.with_order(0))] = 1
    return matrix.as_immutable()


def _record(theory: Theory, weight: Polynomial, space: Space) -> Record:
    velocities = (each.typed for each in theory.dynamics.moving if each.order)
    notes = [
        f"The velocity of {x} is made a field, so that the system is of first order."
        for x in velocities
    ]
    second, inverse = as_products(theory.second), theory.dynamics.inverse
    noisy = [k for k, q in enumerate(theory.responses) if partial_by(second, q.jet) != 0]
    if holds(sp.Tuple(second, *inverse[:, noisy]), theory.dynamics.fields):
        notes.append(READ_AS[theory.convention])
    conditions = (c for c in conditions_of(weight) if not c.has(*space.own_fields))
    return theory.record | Record(notes=tuple(notes), conditions=frozenset(conditions))


def plain_core(theory: Theory) -> ActionCore:
    """By the prepoint rule, whatever the convention of the theory."""
    dynamics, typed = theory.dynamics, len(theory.fields)
    fields = tuple(map(plain_symbol, dynamics.fields))
    responses = (
        *map(plain_symbol, theory.responses),
        *(companion(v, "_q") for v in fields[typed:]),
    )
    space = Space(own_fields=fields, own_responses=responses)
    forces = (q.jet * force for q, force in zip(theory.responses, dynamics.force, strict=True))
    lagrangian = sp.Add(*forces, as_products(theory.second), theory.ordering)
    weight, remainder = _weight(lagrangian, space, theory.responses), theory.remainder
    for slot, velocity in zip(space.slots[typed:], fields[typed:], strict=True):
        weight += Polynomial.variable(*slot.variable) * velocity
    try:
        if not any(each.order for each in letters_in(remainder)):
            weight, remainder = weight + _weight(remainder, space, theory.responses), sp.S.Zero
    except NoPolynomial:
        pass
    return ActionCore(
        space,
        dissipative=weight,
        kinetic=((space.families[0], _kinetic(theory)),),
        record=_record(theory, weight, space),
        remainder=in_user_symbols(remainder),
    )
