"""From the symbols of a site's generators to the components in which its state is held."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.coefficients import leaves
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import substitute
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.phasespace.differential import in_xyz, lift
from keldyshtwa.sites.kind import identify, kind_of


@cache
def _variable(family: str, name: str) -> Polynomial | None:
    if name.removeprefix(DERIVATIVE) not in kind_of(family).generators:
        return None
    power = -1 if name[0] == DERIVATIVE else 1
    return Polynomial.variable(family, 0, name) * numerical(family).unit ** power


def _in_atom(atom: sp.Expr) -> sp.Expr:
    fields = {leaf: found for leaf in leaves(atom) if (found := identify(leaf))}
    cartesian = {x: f for x, (f, slot, _, _) in fields.items() if slot in kind_of(f).generators}
    return atom.xreplace({x: x * numerical(family).unit for x, family in cartesian.items()})


def in_units(polynomial: Polynomial) -> Polynomial:
    """Only a large spin has a unit other than 1."""
    if any(atom.has(Field) for atom in polynomial.atoms):
        polynomial = polynomial.map_atoms(_in_atom)
    if any(numerical(family).unit != 1 for family in {f for f, _ in polynomial.sites}):
        return substitute(polynomial, _variable)
    return polynomial


def velocity_of(generator: Polynomial) -> Polynomial:
    """The Itô drift of the components of the state."""
    return in_units(in_xyz(lift(generator).of_order(1)))
