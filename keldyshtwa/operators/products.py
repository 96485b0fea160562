"""The operator product.

An operator is held as a commutative polynomial in symmetrically ordered variables: x, y, z
for the Pauli operators of a spin, and re, im for (a + a†)/2 and (a − a†)/2i of a mode.
"""

from __future__ import annotations

from functools import cache
from math import comb, factorial

import sympy as sp

from keldyshtwa.algebra.monomials import Local, Variable
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites, paired, unpaired

SPIN = "spin"
PAULI = {
    "x": sp.ImmutableMatrix([[0, 1], [1, 0]]),
    "y": sp.ImmutableMatrix([[0, -sp.I], [sp.I, 0]]),
    "z": sp.ImmutableMatrix([[1, 0], [0, -1]]),
}


def mode_family(name: str) -> str:
    return f"mode {name}"


def is_mode(family: str) -> bool:
    return family.startswith("mode ")


def mode_name(family: str) -> str:
    return family.removeprefix("mode ")


def pauli_matrix(local: Local) -> sp.Matrix:
    matrix = sp.eye(2)
    for name, power in local:
        matrix = matrix * PAULI[name] ** power
    return matrix


def pauli_polynomial(matrix: sp.Matrix) -> Polynomial:
    """A 2×2 matrix of numbers in the basis 1, σx, σy, σz."""
    return Polynomial.constant(matrix.trace() / 2) + Polynomial.sum(
        Polynomial.variable(SPIN, 0, name) * ((pauli * matrix).trace() / 2)
        for name, pauli in PAULI.items()
    )


def _moyal(family: str, first: Polynomial, second: Polynomial) -> Polynomial:
    """The product of symmetrically ordered operators, for [re, im] = i/2."""

    def derivative(polynomial: Polynomial, by_re: int, by_im: int) -> Polynomial:
        for name in ["re"] * by_re + ["im"] * by_im:
            polynomial = polynomial.derivative(Variable(family, 0, name))
        return polynomial

    degree = max(sum(power for _, power in term.monomial) for term in first.terms)
    return Polynomial.sum(
        derivative(first, n - k, k)
        * derivative(second, k, n - k)
        * ((sp.I / 4) ** n * (-1) ** k * comb(n, k) / factorial(n))
        for n in range(degree + 1)
        for k in range(n + 1)
    )


@cache
def _local_product(family: str, local: Local) -> Polynomial:
    first, second = unpaired(local)
    if family == SPIN:
        return pauli_polynomial(pauli_matrix(first) * pauli_matrix(second))
    return _moyal(family, at_origin(family, first), at_origin(family, second))


def operator_product(first: Polynomial, second: Polynomial) -> Polynomial:
    if not first.sites or not second.sites:
        return first * second
    return map_sites(paired(first, second), _local_product)


def commutator(first: Polynomial, second: Polynomial) -> Polynomial:
    return operator_product(first, second) - operator_product(second, first)
