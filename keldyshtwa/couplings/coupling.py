"""A matrix of couplings between sites, dense, sparse or structured."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from keldyshtwa.algebra.symbols import digest

from .formats import Dense, Sparse, Stored, apply_all

MAX_DENSE_SITES = 10_000
_DENSE_FILL = 0.1


def check_dense(shape: tuple[int, ...], what: str) -> None:
    if np.prod(shape, dtype=float) > MAX_DENSE_SITES**2:
        raise ValueError(
            f"{what} would need a dense array of shape {shape}; the limit is "
            f"{MAX_DENSE_SITES:,}² entries. Use a sparse matrix or a form from kt.couplings."
        )


class CouplingCore(NamedTuple):
    """The real and the imaginary part of a matrix, each as a sum of stored matrices."""

    real: tuple[Stored, ...]
    imaginary: tuple[Stored, ...]

    @property
    def summands(self) -> tuple[Stored, ...]:
        return self.real + self.imaginary

    @property
    def arrays(self) -> list[np.ndarray]:
        return [part for each in self.summands for part in each if part is not None]


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """A matrix kept in a form whose product with a vector is cheap.

    `uniform`, `low_rank` and `waveguide` make one. Pass it in `params`, or as the rate of a
    `Channel`, like an array. It supports `+`, `-`, scalar factors, `@` and indexing.

    Attributes:
        shape: the numbers of rows and columns.

    Example:
        >>> J = 2 * kt.couplings.uniform(3, diagonal=0)
        >>> J @ [1, 0, 0]
        array([0., 2., 2.])
    """

    shape: tuple[int, int]
    _real: tuple[Stored, ...] = ()
    _imaginary: tuple[Stored, ...] = ()

    __array_priority__ = 100.0

    @property
    def core(self) -> CouplingCore:
        return CouplingCore(self._real, self._imaginary)

    def __matmul__(self, vectors: Any) -> np.ndarray:
        x = np.asarray(vectors) * 1.0
        if x.shape[:1] != self.shape[1:]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {x.shape}.")
        columns = x.reshape(len(x), -1)
        total = apply_all(self._real, columns, np) + np.zeros((self.shape[0], columns.shape[1]))
        if self._imaginary:
            total = total + 1j * apply_all(self._imaginary, columns, np)
        return total.reshape(self.shape[:1] + x.shape[1:])

    def __add__(self, other: Any) -> Coupling:
        if isinstance(other, numbers.Number) and other == 0:
            return self
        other = as_coupling(other, "the other term")
        if other.shape != self.shape:
            raise ValueError(f"Cannot add couplings of shapes {self.shape} and {other.shape}.")
        return Coupling(self.shape, self._real + other._real, self._imaginary + other._imaginary)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Coupling:
        if np.ndim(factor) != 0 or isinstance(factor, Coupling):
            return NotImplemented

        def scaled(kernels: tuple[Stored, ...], by: float) -> tuple[Stored, ...]:
            return tuple(kernel.scaled(by) for kernel in kernels)

        a, b = complex(factor).real, complex(factor).imag
        real, imaginary = scaled(self._real, a), scaled(self._imaginary, a)
        if b and not a:
            real, imaginary = (), ()
        if b:
            real, imaginary = real + scaled(self._imaginary, -b), imaginary + scaled(self._real, b)
        return Coupling(self.shape, real, imaginary)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Coupling:
        return self * (1 / divisor)

    def __neg__(self) -> Coupling:
        return self * -1

    def __sub__(self, other: Any) -> Coupling:
        return self + -as_coupling(other, "the other term")

    def __rsub__(self, other: Any) -> Coupling:
        return -self + other

    @cached_property
    def T(self) -> Coupling:
        """The transpose."""
        parts = (tuple(k.transposed() for k in part) for part in (self._real, self._imaginary))
        return Coupling(self.shape[::-1], *parts)

    def conj(self) -> Coupling:
        """The complex conjugate.

        Returns:
            A coupling in the same storage.
        """
        return Coupling(self.shape, self._real, tuple(k.scaled(-1) for k in self._imaginary))

    def diagonal(self) -> np.ndarray:
        """The entries on the diagonal, found without the dense matrix.

        Returns:
            An array of shape (sites,).
        """
        total = sum(k.diagonal() for k in self._real) + np.zeros(min(self.shape))
        return total + 1j * sum(k.diagonal() for k in self._imaginary) if self._imaginary else total

    @cached_property
    def _dense(self) -> np.ndarray:
        check_dense(self.shape, "This coupling")
        return self @ np.eye(self.shape[1])

    def toarray(self) -> np.ndarray:
        """The matrix written out, for up to 10,000 sites.

        Returns:
            A new dense array.
        """
        return self._dense.copy()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, where: Any) -> Any:
        return self._dense[where].copy()

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the stored numbers, as saved with results."""
        kinds = [[type(k).__name__ for k in part] for part in (self._real, self._imaginary)]
        return digest(self.shape, kinds, self.core.arrays)

    def __repr__(self) -> str:
        kinds = sorted({type(kernel).__name__ for kernel in self._real + self._imaginary})
        return f"Coupling(shape={self.shape}, stored as {' + '.join(kinds) or 'zero'})"


def _kernel(matrix: Any) -> Stored:
    rows, columns = matrix.shape
    sparse = scipy.sparse.issparse(matrix)
    filled = matrix.nnz if sparse else np.count_nonzero(matrix)
    if rows == columns and 0 < filled < _DENSE_FILL * rows * columns:
        return Sparse.of(matrix)
    return Dense(matrix.toarray() if sparse else np.array(matrix))


def as_coupling(value: Any, argument: str) -> Coupling:
    if isinstance(value, Coupling):
        return value
    matrix: Any = (
        scipy.sparse.csr_array(value) if scipy.sparse.issparse(value) else np.asarray(value)
    )
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise ValueError(f"{argument}: expected a matrix of numbers, got shape {matrix.shape}.")
    if scipy.sparse.issparse(matrix) and not matrix.nnz:
        return Coupling(matrix.shape)
    imaginary = (_kernel(matrix.imag.astype(float)),) if matrix.dtype.kind == "c" else ()
    return Coupling(matrix.shape, (_kernel(matrix.real.astype(float)),), imaginary)
