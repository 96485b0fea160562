"""The operator product.

An operator is held as a commutative polynomial in the symmetrically ordered generators of its
sites. Their kinds multiply two monomials of one site.
"""

from __future__ import annotations

from functools import cache

from keldyshtwa.algebra.monomials import Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import map_sites, paired, unpaired
from keldyshtwa.sites.kind import kind_of


@cache
def _local_product(family: str, local: Local) -> Polynomial:
    return kind_of(family).product(*unpaired(local))


def operator_product(first: Polynomial, second: Polynomial) -> Polynomial:
    if not first.sites or not second.sites:
        return first * second
    return map_sites(paired(first, second), _local_product)


def commutator(first: Polynomial, second: Polynomial) -> Polynomial:
    return operator_product(first, second) - operator_product(second, first)
