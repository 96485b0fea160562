"""Real matrices in the storage that makes their product with a vector cheap.

Each acts on an array of shape (sites, trajectories). `xp` is NumPy or jax.numpy: they
are named tuples of arrays, so they pass through `jax.jit` without this module importing JAX.
`weighted` multiplies each entry by one factor for its row and one for its column.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from keldyshtwa.algebra.functions import Array

_SMALL = 4
_BLOCK, _DIRECT_BLOCKS = 16, 128


def _rows(x: Array, rows: Array, xp: ModuleType) -> Array:
    if xp is np:
        return x[rows]
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _signs(size: int) -> np.ndarray:
    return np.sign(np.subtract.outer(np.arange(size), np.arange(size))).astype(np.float32)


class Dense(NamedTuple):
    matrix: Array

    def apply(self, x: Array, xp: ModuleType) -> Array:
        if self.matrix.shape[1] <= _SMALL:
            return sum(self.matrix[:, k, None] * x[k] for k in range(self.matrix.shape[1]))
        return self.matrix @ x

    def transposed(self) -> Dense:
        return Dense(self.matrix.T)

    def scaled(self, factor: Array) -> Dense:
        return Dense(self.matrix * factor)

    def weighted(self, rows: Array, columns: Array) -> Dense:
        return Dense(rows[:, None] * self.matrix * columns)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()


class Sparse(NamedTuple):
    """Each row's neighbours, padded to a common number, and the overflow of longer rows."""

    neighbours: Array  # (width, rows)
    weights: Array  # (width, rows)
    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: Any) -> Sparse:
        entries = scipy.sparse.csr_array(matrix)
        entries.sum_duplicates()
        count, lengths = entries.shape[0], np.diff(entries.indptr)
        width = int(min(lengths.max(), np.ceil(2 * lengths.mean()), 32))
        rows = np.repeat(np.arange(count, dtype=np.int32), lengths)
        place = np.arange(entries.nnz) - entries.indptr[rows]
        neighbours, weights = np.zeros((width, count), np.int32), np.zeros((width, count))
        fits, columns = place < width, entries.indices.astype(np.int32)
        neighbours[place[fits], rows[fits]] = columns[fits]
        weights[place[fits], rows[fits]] = entries.data[fits]
        return Sparse(neighbours, weights, rows[~fits], columns[~fits], entries.data[~fits])

    def apply(self, x: Array, xp: ModuleType) -> Array:
        total = xp.zeros((self.weights.shape[1], x.shape[1]), x.dtype)
        for neighbour, weight in zip(self.neighbours, self.weights, strict=True):
            total = total + weight[:, None] * _rows(x, neighbour, xp)
        if len(self.rows):
            total = scatter(total, self.rows, self.values[:, None] * _rows(x, self.columns, xp), xp)
        return total

    def to_scipy(self) -> scipy.sparse.csr_array:
        width, count = self.neighbours.shape
        rows = np.concatenate([np.tile(np.arange(count), width), self.rows])
        columns = np.concatenate([self.neighbours.ravel(), self.columns])
        values = np.concatenate([self.weights.ravel(), self.values])
        kept = values != 0
        return scipy.sparse.csr_array((values[kept], (rows[kept], columns[kept])), (count, count))

    def transposed(self) -> Sparse:
        return Sparse.of(self.to_scipy().T)

    def scaled(self, factor: Array) -> Sparse:
        return self._replace(weights=self.weights * factor, values=self.values * factor)

    def weighted(self, rows: Array, columns: Array) -> Sparse:
        return self._replace(
            weights=rows * self.weights * columns[self.neighbours],
            values=rows[self.rows] * self.values * columns[self.columns],
        )

    def diagonal(self) -> Array:
        return self.to_scipy().diagonal()


class Diagonal(NamedTuple):
    entries: Array

    def apply(self, x: Array, xp: ModuleType) -> Array:
        return self.entries[:, None] * x

    def transposed(self) -> Diagonal:
        return self

    def scaled(self, factor: Array) -> Diagonal:
        return Diagonal(self.entries * factor)

    def weighted(self, rows: Array, columns: Array) -> Diagonal:
        return Diagonal(rows * self.entries * columns)

    def diagonal(self) -> Array:
        return self.entries


class LowRank(NamedTuple):
    """Σ_r left[r, m] right[r, n]."""

    left: Array
    right: Array

    def apply(self, x: Array, xp: ModuleType) -> Array:
        amplitudes = self.right @ x
        if len(self.left) <= _SMALL:
            return sum(u[:, None] * a for u, a in zip(self.left, amplitudes, strict=True))
        return self.left.T @ amplitudes

    def transposed(self) -> LowRank:
        return LowRank(self.right, self.left)

    def scaled(self, factor: Array) -> LowRank:
        return LowRank(self.left * factor, self.right)

    def weighted(self, rows: Array, columns: Array) -> LowRank:
        return LowRank(self.left * rows, self.right * columns)

    def diagonal(self) -> Array:
        return (self.left * self.right).sum(0)


class Ordered(NamedTuple):
    """sign(m − n) Σ_r left[r, m] right[r, n], where m and n are places along a line.

    `order` lists the sites along the line and `place` is its inverse; both are None if the
    sites are in order already. `left` and `right` are stored in the order of the line.
    """

    left: Array
    right: Array
    order: Array | None
    place: Array | None

    def apply(self, x: Array, xp: ModuleType) -> Array:
        """Within a block of sites the product is a small dense one; between blocks,
        a running sum."""
        count, batch = x.shape
        blocks = -(-count // _BLOCK)
        padding = (0, blocks * _BLOCK - count)
        left, right = (
            xp.moveaxis(xp.pad(u, ((0, 0), padding)).reshape(-1, blocks, _BLOCK), 0, 1)
            for u in (self.left, self.right)
        )
        if self.order is None:
            x = xp.pad(x, (padding, (0, 0))).reshape(blocks, _BLOCK, batch)
        else:
            x = _rows(x, xp.pad(self.order, padding), xp).reshape(blocks, _BLOCK, batch)
        totals = right @ x
        if blocks <= _DIRECT_BLOCKS:
            between = (_signs(blocks) @ totals.reshape(blocks, -1)).reshape(totals.shape)
        else:
            running = xp.cumsum(totals, axis=0)
            between = 2 * running - totals - running[-1:]
        left = xp.swapaxes(left, 1, 2)
        matrix = xp.concatenate([left @ right * _signs(_BLOCK), left], axis=2)
        total = (matrix @ xp.concatenate([x, between], axis=1)).reshape(-1, batch)
        return total[:count] if self.place is None else _rows(total, self.place, xp)

    def transposed(self) -> Ordered:
        return self._replace(left=-self.right, right=self.left)

    def scaled(self, factor: Array) -> Ordered:
        return self._replace(left=self.left * factor)

    def weighted(self, rows: Array, columns: Array) -> Ordered:
        line = slice(None) if self.order is None else self.order
        return self._replace(left=self.left * rows[line], right=self.right * columns[line])

    def diagonal(self) -> Array:
        return np.zeros(self.left.shape[1])


Stored = Dense | Sparse | Diagonal | LowRank | Ordered


def scatter(target: Array, where: Array, values: Array, xp: ModuleType) -> Array:
    """target[where] += values, with repeated places added up."""
    if xp is not np:
        return target.at[where].add(values)
    target = np.array(target)
    np.add.at(target, where, values)
    return target


def apply_all(kernels: tuple[Stored, ...], x: Array, xp: ModuleType) -> Array:
    return sum(kernel.apply(x, xp) for kernel in kernels)
