"""A basis of operators for each kind of site, and the coefficients of a matrix in it.

Every basis has real matrices, so that the real and the imaginary part of a matrix never mix. A
matrix is a vector here, with its entry (row, column) at row · size + column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial
from math import perm
from typing import NamedTuple

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.operators.families import Levels, Spin
from keldyshtwa.operators.letters import sx, sy, sz
from keldyshtwa.operators.operator import Operator, as_operator

from .tensorfactors import TensorFactor

MAX_DEGREE = 8


class SiteBasis(NamedTuple):
    """`reading` takes a matrix to its coefficients, and `operator` gives the one of a number."""

    reading: scipy.sparse.coo_array
    operator: Callable[[int], Operator]


class LadderBasis(NamedTuple):
    """The polynomials up to some degree. A word (shift, power) fills one diagonal, that of
    row − column = shift. `writing` takes the coefficients back to a matrix, and `hidden` to the
    sizes of the terms that may have cancelled in its entries."""

    words: list[tuple[int, int]]
    reading: scipy.sparse.coo_array
    writing: scipy.sparse.coo_array
    hidden: scipy.sparse.coo_array


def _one() -> Operator:
    return as_operator(1, "")


def pauli_basis(factor: TensorFactor) -> SiteBasis:
    """1, σx, iσy and σz. The first level is up."""
    owner, site = factor.owner, factor.site
    if isinstance(owner, Spin):
        x, y, z = (2 * axis(site) for axis in (owner.x, owner.y, owner.z))
    else:
        x, y, z = sx(site), sy(site), sz(site)
    reading = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1]]) / 2
    return SiteBasis(scipy.sparse.coo_array(reading), [_one(), x, sp.I * y, z].__getitem__)


def level_basis(family: Levels, site: int) -> SiteBasis:
    """The transitions and projectors, with the identity in place of the first projector."""
    size = len(family.levels)
    reading = np.eye(size**2)
    reading[size + 1 :: size + 1, 0] = -1

    def operator(number: int) -> Operator:
        row, column = (family.levels[k] for k in divmod(number, size))
        return family.sigma(row, column, site) if number else _one()

    return SiteBasis(scipy.sparse.coo_array(reading), operator)


@cache
def _inverse(rows: tuple[tuple[Fraction | int, ...], ...]) -> np.ndarray:
    """Worked out in fractions, so that it adds no error of its own."""
    return np.array(sp.Matrix(rows).inv(), dtype=float)


def _ladder_basis(
    size: int,
    highest: dict[int, int],
    steps: np.ndarray,
    function: Callable[[int, int], Fraction | int],
    nodes: Callable[[int, int], Sequence[int]],
    cancelled: float = 0,
) -> LadderBasis:
    """On the diagonal of each shift, the entry that joins the levels j and j + |shift| is the
    product of the `steps` between them, times `function(j, power)`. The coefficients up to the
    `highest` power are read at the levels `nodes(length of the diagonal, how many)`. Terms
    of `cancelled` times the largest entry of a word may have cancelled in any of its entries."""
    words: list[tuple[int, int]] = []
    reading, writing, hidden = [], [], []
    for shift, top in highest.items():
        if (length := size - abs(shift)) < 1:
            continue
        powers, levels = range(min(top + 1, length)), np.arange(length)
        places = (levels + max(shift, 0)) * size + levels + max(-shift, 0)
        ladder = np.prod([np.ones(length), *(steps[levels + k] for k in range(abs(shift)))], axis=0)
        chosen = list(nodes(length, len(powers)))
        inverse = _inverse(tuple(tuple(function(j, n) for n in powers) for j in chosen))
        for n in powers:
            values = ladder * [float(function(j, n)) for j in range(length)]
            reading.append(_row(inverse[n] / ladder[chosen], places[chosen], size))
            writing.append(_row(values, places, size))
            hidden.append(_row(np.full(length, cancelled * abs(values).max()), places, size))
            words.append((shift, n))
    stacked = (
        scipy.sparse.vstack(reading),
        scipy.sparse.vstack(writing).T,
        scipy.sparse.vstack(hidden).T,
    )
    return LadderBasis(words, *map(scipy.sparse.coo_array, stacked))


def _row(values: np.ndarray, places: np.ndarray, size: int) -> scipy.sparse.coo_array:
    return scipy.sparse.coo_array((values, (0 * places, places)), shape=(1, size**2))


def mode_basis(size: int, degree: int) -> LadderBasis:
    """a†^(shift + n) a^n and their conjugates, read off the lowest Fock states."""
    highest = {k: (degree - abs(k)) // 2 for k in range(-degree, degree + 1)}
    steps = np.sqrt(np.arange(1, size))
    return _ladder_basis(size, highest, steps, perm, lambda _, count: range(count))


def mode_word(a: Operator, shift: int, power: int) -> Operator:
    return a.dag() ** (power + max(shift, 0)) * a ** (power + max(-shift, 0))


def _spread(length: int, count: int) -> list[int]:
    return [round(j) for j in np.linspace(0, length - 1, count)]


def _power_of_m(size: int, level: int, power: int) -> Fraction | int:
    return Fraction(size - 1 - 2 * level, 2) ** power


def spin_basis(size: int, degree: int) -> LadderBasis:
    """(S⁻)^shift Sz^n and their conjugates. The first level has m = S.

    The diagonal of Sx Sy is a difference of terms that are about S times as large.
    """
    highest = {k: degree - abs(k) for k in range(-degree, degree + 1)}
    steps = np.sqrt(np.arange(1, size) * np.arange(size - 1, 0, -1))
    return _ladder_basis(size, highest, steps, partial(_power_of_m, size), _spread, size / 16)


def spin_word(family: Spin, site: int, shift: int, power: int) -> Operator:
    z = family.z(site) ** power
    return family.minus(site) ** shift * z if shift >= 0 else z * family.plus(site) ** -shift
