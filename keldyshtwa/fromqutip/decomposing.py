"""Writes a matrix as a sum of products of the operators of its sites, one site after the other."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.operators.families import Levels, Spin
from keldyshtwa.operators.operator import Operator, as_operator

from .sitebases import (
    MAX_DEGREE,
    LadderBasis,
    SiteBasis,
    level_basis,
    mode_basis,
    mode_word,
    pauli_basis,
    spin_basis,
    spin_word,
)
from .tensorfactors import TensorFactor

# In units of ε times the sizes of its own summands: a coefficient is zero; a polynomial fits.
_CANCELLED, _FITS = 2, 16
_EPSILON = np.finfo(float).eps
_SHORT_DIGITS, _MAX_TERMS = 6, 20_000


class Coefficients(NamedTuple):
    """Sparse numbers with one digit of their `keys` for each site: at first the place in its
    matrix, later the number of its basis operator. `values` has the real and the imaginary part
    as its columns, and `sizes` what these would be if nothing had cancelled."""

    keys: np.ndarray
    values: np.ndarray
    sizes: np.ndarray

    def summed(self) -> Coefficients:
        keys, where = np.unique(self.keys, return_inverse=True)
        values, sizes = (
            np.stack([np.bincount(where, column, len(keys)) for column in part.T], axis=1)
            for part in (self.values, self.sizes)
        )
        return Coefficients(keys, values, sizes)

    def mapped(self, matrix: scipy.sparse.coo_array, stride: int, base: int) -> Coefficients:
        """With a real matrix applied to one digit."""
        digits = self.keys // stride % base
        filled, columns = np.unique(matrix.col, return_inverse=True)
        packed = scipy.sparse.csc_array((matrix.data, (matrix.row, columns)), (base, len(filled)))
        read = np.flatnonzero(np.isin(digits, filled))
        weights = packed[:, np.searchsorted(filled, digits[read])].tocoo()
        source, factors = read[weights.col], weights.data[:, None]
        keys = self.keys[source] + (weights.row - digits[source]) * stride
        return Coefficients(
            keys, factors * self.values[source], abs(factors) * self.sizes[source]
        ).summed()

    def minus(self, other: Coefficients) -> Coefficients:
        negative = other._replace(values=-other.values)
        return Coefficients(*map(np.concatenate, zip(self, negative, strict=True))).summed()

    def beyond(self, roundings: float) -> np.ndarray:
        """The keys of the numbers that are more than rounding."""
        limit = roundings * _EPSILON * np.hypot(*self.sizes.T)
        return self.keys[np.hypot(*self.values.T) > limit]


def _entries(matrix: scipy.sparse.coo_array, dims: Sequence[int]) -> Coefficients:
    keys, below = np.zeros(matrix.nnz, np.int64), prod(dims)
    for size in dims:
        below //= size
        keys = (keys * size + matrix.row // below % size) * size + matrix.col // below % size
    values = np.stack([matrix.data.real, matrix.data.imag], axis=1)
    return Coefficients(keys, values, abs(values))


def _fit(
    numbers: Coefficients, basis: LadderBasis, stride: int, size: int
) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The words that occur, and row + column of each entry that the polynomial misses."""
    coefficients = numbers.mapped(basis.reading, stride, size**2)
    bounds = coefficients._replace(values=0 * coefficients.values)
    rest = coefficients.mapped(basis.writing, stride, size**2).minus(numbers)
    missed = rest.minus(bounds.mapped(basis.hidden, stride, size**2)).beyond(_FITS)
    used = np.unique(coefficients.beyond(_FITS) // stride % size**2)
    return [basis.words[k] for k in used], np.add(*divmod(missed // stride % size**2, size))


def _of_mode(numbers: Coefficients, factor: TensorFactor, a: Operator, stride: int) -> SiteBasis:
    """The polynomial of least degree that is the matrix, as far as the cutoff lets it be.

    A product of p truncated matrices is wrong where p steps lead from the column to the row by way
    of the first missing level. A term has to be confirmed by an entry beyond that it is read from.
    """
    size = factor.size
    for degree in range(MAX_DEGREE + 1):
        basis = mode_basis(size, degree)
        words, missed = _fit(numbers, basis, stride, size)
        found = max((abs(shift) + 2 * n for shift, n in words), default=0)
        if missed.size:
            trusted = missed.min() >= 2 * size - found > found + 2
        else:
            trusted = found < 2 or all(abs(shift) + n + 1 < size for shift, n in words)
        if trusted:
            break
    else:
        raise ValueError(
            f"qobj: on {factor} it is no polynomial in a and a† of degree up to {MAX_DEGREE}, or "
            f"{size} Fock states are too few to tell. Raise the cutoff, or write it with kt.boson. "
            "Projectors and functions such as exp(a) have no such form."
        )
    if missed.size:
        warnings.warn(
            f"qobj: at the cutoff of {factor} it differs from its polynomial, as a product of "
            "truncated matrices such as a * a.dag() does. The polynomial is returned. If the "
            "difference is meant, raise the cutoff; in normal order there is none.",
            stacklevel=5,
        )
    return SiteBasis(basis.reading, lambda k: mode_word(a, *basis.words[k]))


def _of_large_spin(
    numbers: Coefficients, factor: TensorFactor, spin: Spin, stride: int
) -> SiteBasis:
    for degree in range(MAX_DEGREE + 1):
        basis = spin_basis(factor.size, degree)
        if not _fit(numbers, basis, stride, factor.size)[1].size:
            break
    else:
        raise ValueError(
            f"qobj: on {factor} it is no polynomial in Sx, Sy and Sz of degree up to {MAX_DEGREE}. "
            "Write it with kt.spin, or take a family from kt.levels for up to ten levels."
        )
    return SiteBasis(basis.reading, lambda k: spin_word(spin, factor.site, *basis.words[k]))


def _basis(numbers: Coefficients, factor: TensorFactor, stride: int) -> SiteBasis:
    if isinstance(factor.owner, Operator):
        return _of_mode(numbers, factor, factor.owner, stride)
    if isinstance(factor.owner, Levels):
        return level_basis(factor.owner, factor.site)
    if factor.owner is not None and factor.size > 2:
        return _of_large_spin(numbers, factor, factor.owner, stride)
    return pauli_basis(factor)


def _number(value: float, rounding: float) -> sp.Expr:
    """The shortest decimal that a value is within its rounding, if there is one."""
    if abs(value) <= rounding:
        return sp.S.Zero
    for digits in range(1, _SHORT_DIGITS + 1):
        if abs(float(short := f"{value:.{digits}g}") - value) <= rounding:
            return sp.Rational(short)
    return sp.Float(value)


def _is_hermitian(matrix: scipy.sparse.csr_array) -> bool:
    """To the rounding of each entry."""
    return (abs(matrix - matrix.conj().T) - _FITS * _EPSILON * abs(matrix)).max() <= 0


def operator_of(matrix: scipy.sparse.csr_array, factors: Sequence[TensorFactor]) -> Operator:
    dims, bases = [factor.size for factor in factors], []
    numbers = _entries(matrix.tocoo(), dims)
    for number, factor in enumerate(factors):
        stride = prod(dims[number + 1 :]) ** 2
        basis = _basis(numbers, factor, stride)
        numbers = numbers.mapped(basis.reading, stride, factor.size**2)
        bases.append((cache(basis.operator), stride, factor.size**2))
    roundings = _CANCELLED * _EPSILON * numbers.sizes
    kept = np.flatnonzero((abs(numbers.values) > roundings).any(axis=1))
    if len(kept) > _MAX_TERMS:
        raise ValueError(
            f"qobj: it is a sum of {len(kept):,} products, and the limit is {_MAX_TERMS:,}. "
            "Convert the operators of single sites, and multiply those."
        )
    total = as_operator(0, "")
    for k in kept:
        real, imaginary = map(_number, numbers.values[k], roundings[k])
        letters = (word(int(numbers.keys[k] // stride % base)) for word, stride, base in bases)
        term = prod((x for x in letters if x.core.polynomial.sites), start=as_operator(1, ""))
        total += (real + sp.I * imaginary) * term
    # Conjugate terms are read apart, and may differ in their last digits.
    if _is_hermitian(matrix) and total.core.polynomial.unreal():
        return (total + total.dag()) / 2
    return total
