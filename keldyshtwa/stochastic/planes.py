"""An SDE that was typed in the fields of modes, read as one of those modes."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import mul

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import derivative, identify
from keldyshtwa.sites.parsing import NotPolynomial, parse

from .core import SDECore


def _factor(factor: sp.Expr) -> Polynomial:
    """What is no polynomial keeps the fields in its coefficient."""
    try:
        return parse(factor)
    except NotPolynomial:
        return Polynomial.constant(factor)


def on_planes(sde: SDECore) -> SDECore:
    """The SDE itself, unless its fields are whole pairs from `kt.fields(mode=...)`."""
    found = [each for each in map(identify, sde.fields) if each and each[2] == "field"]
    space = Space(frozenset((family, label) for family, *_, label in found))
    if sde.space.has_operators or not space.flat or set(space.symbols()) != set(sde.fields):
        return sde
    by = {
        slot.variable: derivative(family, number, label)
        for slot, (family, number, _, label) in zip(sde.space.slots, found, strict=True)
    }

    def moved(polynomial: Polynomial) -> Polynomial:
        return Polynomial.sum(
            reduce(
                mul,
                [
                    *map(_factor, sp.Mul.make_args(term.atom)),
                    *(by[v] ** n for v, n in term.monomial),
                ],
                Polynomial([(number, term._replace(monomial=frozenset(), atom=sp.S.One))]),
            )
            for number, term in polynomial
        )

    record = replace(sde.record.mapped(moved, space), origin=sde.record.origin)
    return SDECore(space, moved(sde.generator), (), record)
