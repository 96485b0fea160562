"""The arrays of a model that have to be Hermitian, so that a printed formula may rely on it."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from itertools import permutations

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, indices_in, sympy_number
from keldyshtwa.algebra.monomials import Monomial
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.printing.sums import summands

from .notation import laddered
from .rates import RateMatrix


def of_rates(conditions: Iterable[object]) -> frozenset[sp.IndexedBase]:
    """The rate matrices that are one array."""
    matrices = (each for each in conditions if isinstance(each, RateMatrix))
    return frozenset(
        each.element.base
        for each in matrices
        if each.element.is_Indexed and set(each.element.indices) == {each.row, each.column}
    )


def _forced(coefficient: sp.Expr) -> sp.IndexedBase | None:
    """J, if the coefficient is J[i,j] − conj J[j,i] times a factor without indices."""
    for element in coefficient.atoms(sp.Indexed):
        if len(element.indices) == len(indices_in(element) & set(element.indices)) == 2:
            mirrored = conjugate(element.base[element.indices[::-1]])
            factor = coefficient.coeff(element)
            if (
                not indices_in(factor)
                and sp.expand(coefficient - factor * (element - mirrored)) == 0
            ):
                return element.base
    return None


@lru_cache(maxsize=16)
def of_hamiltonian(hamiltonian: Polynomial) -> frozenset[sp.IndexedBase]:
    """Those without whose Hermiticity H is not Hermitian.

    An Ising coupling is not among them: only J[i,j] + J[j,i] matters there.
    """
    pairs = hamiltonian.select(lambda term: len(term.bound) == 2)
    if not any(atom.has(sp.Indexed) for atom in pairs.atoms):
        return frozenset()
    coefficients: dict[Monomial, sp.Expr] = {}
    for indices, _, body in summands(laddered(pairs - pairs.conjugate())):
        if len(indices) == 2 and indices[0].size == indices[1].size:
            for order in permutations(indices):
                for number, term in body.relabel(dict(zip(indices, order, strict=True))):
                    value = sympy_number(number) * term.atom
                    coefficients[term.monomial] = coefficients.get(term.monomial, 0) + value
    return frozenset(base for base in map(_forced, coefficients.values()) if base is not None)
