"""The Keldysh rotation of one site: from responses to quantum fields and back."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import VariableMap, substitute
from keldyshtwa.sites.kind import derivative, kind_of
from keldyshtwa.sites.parsing import parse

from .onesided import flow
from .space import Slot, Space
from .spelling import abbreviated


@cache
def kinetic_matrix(family: str) -> sp.ImmutableMatrix:
    """M in S₀ = ∫dt q·Mẋ, for the quantum fields q that make X₊ − X₋ = q·∂X.

    With ∂ = −i x̃ the flow of X is −q·∂X. Projecting the flows of the coordinates on each
    tangent vector, which are orthogonal, gives q in terms of x̃; then x̃ = Mᵀq.

    On the sphere these are the paper's `eq:S0-clq` and `eq:clq-def`.
    """
    space, own = Space(frozenset({(family, 0)})), kind_of(family)
    rows = []
    for slot in range(own.dimension):
        tangent = {name: own.differentiate(x, slot) for name, x in own.coordinates.items()}
        projected = Polynomial.sum(flow(own.variable(name)) * v for name, v in tangent.items())
        quantum = projected * Polynomial.sum(v * v for v in tangent.values()) ** -1
        parts = (quantum.derivative(Slot(family, 0, k).variable) for k in range(own.dimension))
        rows.append([abbreviated(part, space) for part in parts])
    inverse = sp.Matrix(rows).inv().T
    return sp.ImmutableMatrix(inverse.applyfunc(lambda entry: abbreviated(parse(entry), space)))


@cache
def _linear_map(matrices: tuple[tuple[str, sp.ImmutableMatrix], ...]) -> VariableMap:
    by_family = dict(matrices)

    @cache
    def replace(family: str, name: str) -> Polynomial | None:
        if name[0] != DERIVATIVE:
            return None
        row = by_family[family].row(int(name[1:]))
        return Polynomial.sum(parse(entry) * derivative(family, k) for k, entry in enumerate(row))

    return replace


Kinetic = tuple[tuple[str, sp.ImmutableMatrix], ...]


def to_quantum(polynomial: Polynomial, kinetic: Kinetic) -> Polynomial:
    """Substitute x̃ = Mᵀq."""
    return substitute(polynomial, _linear_map(tuple((f, m.T) for f, m in kinetic)))


@cache
def _inverse(matrix: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(matrix.T.inv())


def to_responses(polynomial: Polynomial, kinetic: Kinetic) -> Polynomial:
    """Substitute q = (Mᵀ)⁻¹x̃."""
    if not kinetic:
        return polynomial
    return substitute(polynomial, _linear_map(tuple((f, _inverse(m)) for f, m in kinetic)))
