"""Whether a real matrix is zero, symmetric or antisymmetric, from every one of its entries."""

from __future__ import annotations

import numpy as np

from .formats import Dense, Diagonal, LowRank, Ordered, Sparse, Stored

_ROUNDING, _ROWS_AT_ONCE = 1e-15, 256


def is_zero(kernel: Stored) -> bool:
    if isinstance(kernel, LowRank | Ordered):
        return not (kernel.left.any(axis=1) & kernel.right.any(axis=1)).any()
    if isinstance(kernel, Sparse):
        return not (kernel.weights.any() or kernel.values.any())
    return not kernel[0].any()


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    """Each entry to its own rounding."""
    return bool((np.abs(first - second) <= _ROUNDING * np.abs(first)).all())


def _mirrored(left: np.ndarray, right: np.ndarray, sign: int) -> bool:
    """Whether each term of Σ_r left[r, m] right[r, n] is `sign` times the transpose of itself, or
    of its partner in the other half of the sum, as in a real or an imaginary part.

    A matrix of rank one is fixed by the row and the column through its largest entry.
    """

    def through(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        terms = np.arange(len(left))[:, None]
        row, column = (np.abs(each).argmax(axis=1)[:, None] for each in (left, right))
        return np.hstack([u[terms, row] * v, u * v[terms, column]])

    own = through(left, right)
    return any(
        _equal(own, sign * through(np.roll(right, shift, 0), np.roll(left, shift, 0)))
        for shift in {0, len(left) // 2}
    )


def _has_parity(kernel: Stored, sign: int) -> bool:
    if isinstance(kernel, Dense):
        blocks = (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(kernel.matrix), _ROWS_AT_ONCE))
        return all(_equal(kernel.matrix[rows], sign * kernel.matrix.T[rows]) for rows in blocks)
    if isinstance(kernel, Sparse):
        matrix = kernel.to_scipy()
        return not (abs(matrix - sign * matrix.T) > _ROUNDING * abs(matrix)).nnz
    if isinstance(kernel, Diagonal):
        return sign == 1
    return _mirrored(kernel.left, kernel.right, -sign if isinstance(kernel, Ordered) else sign)


def parity(kernels: tuple[Stored, ...]) -> int:
    """Of a square sum: 1 if each term is symmetric, −1 if each is antisymmetric, and else 0."""
    terms = [kernel for kernel in kernels if not is_zero(kernel)]
    return next((sign for sign in (1, -1) if all(_has_parity(k, sign) for k in terms)), 0)
