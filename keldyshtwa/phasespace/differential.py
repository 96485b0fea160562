"""Differential operators on many sites: composition, action on a symbol, gauge freedom."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites, paired, unpaired
from keldyshtwa.sites.kind import kind_of


def _act(family: str, local: Local, composed: bool) -> Polynomial:
    operator, target = (at_origin(family, part) for part in unpaired(local))
    return kind_of(family).apply(operator, target, compose=composed)


def _compose(family: str, local: Local) -> Polynomial:
    return _act(family, local, True)


def _apply(family: str, local: Local) -> Polynomial:
    return _act(family, local, False)


def compose(outer: Polynomial, inner: Polynomial) -> Polynomial:
    """outer ∘ inner: the outer derivatives also act on the inner coefficients."""
    return map_sites(paired(outer, inner), _compose)


def apply(operator: Polynomial, function: Polynomial) -> Polynomial:
    return map_sites(paired(operator, function), _apply)


@cache
def _lift(family: str, local: Local) -> Polynomial:
    return kind_of(family).lift(local)


def lift(operator: Polynomial) -> Polynomial:
    """The same action on every Weyl symbol, written with at most one ∂x, ∂y or ∂z per spin.

    A symbol is linear in each spin, so this form is unique: it is free of gauge. Its first
    order is the Itô drift of the Cartesian coordinates.
    """
    return map_sites(operator, _lift)


def is_gauge(operator: Polynomial) -> bool:
    """Whether the operator gives zero on the symbol of every operator."""
    return lift(operator).vanishes()


def _cartesian(family: str, local: Local) -> Polynomial:
    return kind_of(family).cartesian(local)


def cartesian(polynomial: Polynomial) -> Polynomial:
    """The same function on the sphere, written in x, y, z."""
    return map_sites(polynomial, _cartesian)


def in_xyz(polynomial: Polynomial) -> Polynomial:
    """As `cartesian`, factor by factor: equal on the sphere, and cheaper under sums."""
    return map_sites(polynomial, _cartesian, multiplicative=True)


_COUNTER = sp.Dummy("sites")


def _counted(family: str, local: Local) -> Polynomial:
    differentiated = any(name[0] == DERIVATIVE for name, _ in local)
    return at_origin(family, local) * (_COUNTER if differentiated else 1)


def on_single_sites(operator: Polynomial) -> Polynomial:
    """Without the terms that differentiate by two or more different sites."""
    counted = map_sites(operator, _counted)
    return counted.map_atoms(
        lambda atom: (
            atom.xreplace({_COUNTER: sp.S.One}) * int(bool(atom.as_powers_dict()[_COUNTER] < 2))
        )
    )
