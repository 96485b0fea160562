"""The operator product.

An operator is held as a commutative polynomial in the symmetrically ordered generators of its
sites. Their kinds multiply two monomials of one site.
"""

from __future__ import annotations

from functools import cache

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites, paired, unpaired
from keldyshtwa.sites.kind import kind_of, semiclassical


@cache
def _local_product(family: str, local: Local) -> Polynomial:
    return kind_of(family).product(*unpaired(local))


def operator_product(first: Polynomial, second: Polynomial) -> Polynomial:
    if not first.sites or not second.sites:
        return first * second
    return map_sites(paired(first, second), _local_product)


@cache
def _standard(family: str, local: Local) -> Polynomial:
    kind = kind_of(family)
    return kind.standard(local) if kind.semiclassical else at_origin(family, local)


def standard(operator: Polynomial) -> Polynomial:
    """The form in which equal operators have equal terms. Products of a large spin are otherwise
    kept as they were typed, although Sx² + Sy² + Sz² is a number."""
    return map_sites(operator, _standard) if semiclassical(operator) else operator


def commutator(first: Polynomial, second: Polynomial) -> Polynomial:
    return operator_product(first, second) - operator_product(second, first)
