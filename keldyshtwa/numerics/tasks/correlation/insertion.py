"""Operators on both sides of a phase-point operator: CΔ(s)A = P(s, ∂)Δ(s).

P is a sum of products of one-site images cΔa. Each image enters it as a variable of its own,
whose values are worked out site by site. So P is hardly longer than the product CA, and the
formula evaluator sums it in O(N).

This is the action of the earlier operators in the paper's `eq:two-time-solution`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, lru_cache, partial
from itertools import product
from math import prod
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Local, by_site
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import ONE, at_origin, map_sites, paired, unpaired
from keldyshtwa.algebra.tables import group
from keldyshtwa.numerics.lowering.units import in_units
from keldyshtwa.operators.products import operator_product
from keldyshtwa.phasespace.differential import in_xyz, lift
from keldyshtwa.phasespace.onesided import two_sided
from keldyshtwa.phasespace.representations import WIGNER, reordered
from keldyshtwa.sites.enveloping import monomials
from keldyshtwa.sites.kind import derivative, kind_of
from keldyshtwa.sites.levels import has_levels

MAX_TERMS, MAX_SUMS = 2_000, 4
DISPLACEMENT = 0.1
"""How far a copy of a site in matrix form is moved."""
_UNGROUPED_TERMS, _ITSELF = 16, "itself"


class Displacement(NamedTuple):
    """The Hermitian part of left · Δ · right, or if `turned`, of that over i. Each side is the name
    of a generator, or "" for the identity."""

    left: str
    right: str
    turned: bool

    @property
    def variable(self) -> str:
        return f"{DERIVATIVE}{self.left}|{self.right}|{int(self.turned)}"

    @staticmethod
    def of(variable: str) -> Displacement:
        left, right, turned = variable[1:].split("|")
        return Displacement(left, right, turned == "1")


def _displacements(family: str, left: Polynomial, right: Polynomial) -> Polynomial:
    """cΔa less its share along Δ, for a site in matrix form. aΔc is its adjoint."""
    parts = []
    for (first, c), (second, a) in product(*(monomials(family, x) for x in (left, right))):
        names = [each[0][0] if each else "" for each in (c, a)]
        sign = int(names[0] < names[1]) - int(names[0] > names[1])
        for turned, factor in ((False, int(any(names))), (True, sign * sp.I)):
            direction = Displacement(min(names), max(names), turned)
            parts.append(
                Polynomial.variable(family, 0, direction.variable) * first * second * factor
            )
    return Polynomial.sum(parts)


def directions_in(family: str, polynomial: Polynomial) -> tuple[Displacement, ...]:
    """Those along which P differentiates a family in matrix form."""
    own = {v.name for term in polynomial.terms for v, _ in term.monomial if v.family == family}
    images = (image(family, _read(name)[2]) for name in own if has_levels(family))
    names = {v.name for each in images for term in each.terms for v, _ in term.monomial}
    return tuple(sorted(Displacement.of(name) for name in names if name[0] == DERIVATIVE))


def _read(variable: str) -> tuple[str, str, Local]:
    part, representation, *words = variable.split()
    powers = (word.split("^") for word in words)
    return part, representation, tuple((name, int(power)) for name, power in powers)


@cache
def image(family: str, local: Local, representation: str = WIGNER) -> Polynomial:
    """cΔa on one site, for a monomial of `paired(c, a)`.

    For a spin, this is `lift(two_sided(c, a))` in the form that also holds off the sphere,
    where a general solver leaves its points: cΔa has the trace ⟨ac⟩ and the moments ⟨aσc⟩.
    """
    left, right = (at_origin(family, part) for part in unpaired(local))
    if (kind := kind_of(family)).semiclassical:
        return in_units(in_xyz(lift(two_sided(left, right, "collective"))))
    if not kind.linear:
        return reordered(two_sided(left, right, "phi"), representation)

    def between(middle: Polynomial) -> Polynomial:
        return operator_product(operator_product(right, middle), left)

    spin = {name: kind.variable(name) for name in kind.generators}
    trace = between(ONE)
    if has_levels(family):
        return trace + _displacements(family, *map(kind.standard, unpaired(local)))
    return trace + Polynomial.sum(
        (between(each) - each * trace) * derivative(family, name) for name, each in spin.items()
    )


def _spelled(local: Local) -> str:
    return " ".join(f"{name}^{power}" for name, power in local)


def _as_monomial(family: str, local: Local) -> Polynomial:
    return Polynomial.variable(family, 0, f"real {_ITSELF} {_spelled(local)}") if local else ONE


def _as_variables(representation: str, family: str, local: Local) -> Polynomial:
    if not local:
        return ONE
    if kind_of(family).semiclassical:  # Its coefficients hold S, so they stay in P.
        return map_sites(image(family, local, representation), _as_monomial)
    spelling = _spelled(local)
    real, imaginary = (
        Polynomial.variable(family, 0, f"{part} {representation} {spelling}")
        for part in ("real", "imag")
    )
    found = image(family, local, representation)
    return real if found == found.conjugate() else real + imaginary * sp.I


def _grouped(operator: Polynomial, counts: Mapping[str, int]) -> Polynomial:
    """A long product on a few sites has many terms too, but is no sum over sites."""
    longest = max((len(by_site(term.monomial)) for term in operator.terms), default=0)
    if len(operator) <= _UNGROUPED_TERMS or len(operator.sites) <= 4 or longest > 2:
        return operator
    return group(operator, {family: count for family, count in counts.items() if count > 1})


def both_sides(
    name: str, left: Polynomial, right: Polynomial, counts: Mapping[str, int]
) -> Polynomial:
    """`paired(left, right)`, with sums written site by site collected into indexed ones."""
    if not (left.indices or right.indices):
        left, right = _grouped(left, counts), _grouped(right, counts)
    sums = sum(max((len(term.bound) for term in each.terms), default=0) for each in (left, right))
    if len(left) * len(right) > MAX_TERMS or sums > MAX_SUMS:
        raise ValueError(
            f"correlations: the operators of {name} at the time t multiply to "
            f"{len(left) * len(right):,} terms in up to {sums} nested sums; the limits are "
            f"{MAX_TERMS:,} and {MAX_SUMS}. Use shorter products, and write sums with kt.Sum."
        )
    return paired(left, right)


@lru_cache(maxsize=256)
def insertion(pair: Polynomial, representation: str = WIGNER) -> Polynomial:
    """P, in the variables that `image_values` evaluates."""
    return map_sites(pair, partial(_as_variables, representation))


def image_values(
    family: str, variable: str, fields: Mapping[str, Array], derivatives: Mapping[Local, Array]
) -> Array:
    """One variable of P on every site, with numbers in place of each product of derivatives."""
    part, representation, local = _read(variable)
    total, itself = 0.0, representation == _ITSELF
    for number, term in (
        at_origin(family, local) if itself else image(family, local, representation)
    ):
        if factor := getattr(complex(term.atom), part) * float(number):
            powers = sorted((each.name, power) for each, power in term.monomial)
            taken = tuple(item for item in powers if item[0][0] == DERIVATIVE)
            value = prod(fields[name] ** power for name, power in powers if name in fields)
            total = total + factor * value * (derivatives[taken] if taken else 1)
    return total
