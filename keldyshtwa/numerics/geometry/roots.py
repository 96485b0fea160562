"""Square roots and exponentials of many small matrices, whose two indices come first."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.lapack import one_by_one


def safe_sqrt(value: Array, xp: ModuleType) -> Array:
    """Zero where the argument is not positive, with a finite derivative there."""
    positive = value > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, value, 1)), 0)


def _two_by_two(matrix: Array, xp: ModuleType) -> tuple[Array, Array]:
    (a, b), (_, d) = matrix
    mean, half = (a + d) / 2, (a - d) / 2
    radius = safe_sqrt(half * half + b * b, xp)
    # A positive matrix has the root (D + √det) / √(tr D + 2√det), which is smooth where its
    # eigenvalues meet. Of any other, the projector on the larger eigenvalue is left.
    determinant, unit = a * d - b * b, np.eye(2)[..., None, None]
    positive, high = (determinant > 0) & (mean > 0), mean + radius
    shift = xp.where(positive, safe_sqrt(determinant, xp), radius - mean)
    norm = xp.where(positive, 2 * (mean + shift), 4 * radius * radius / xp.where(high > 0, high, 1))
    factor = xp.where(high > 0, 1 / xp.sqrt(xp.where((high > 0) & (norm > 0), norm, 1)), 0)
    return factor * (matrix + shift * unit), mean - radius


def _by_eigenvalues(matrix: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
    values, axes = one_by_one(xp.linalg.eigh, matrix, 2, xp)
    return (axes * safe_sqrt(values, xp)[..., None, :]) @ xp.swapaxes(axes, -1, -2), values, axes


@jax.custom_jvp
def _large(matrix: Array) -> tuple[Array, Array]:
    root, values, _ = _by_eigenvalues(matrix, jnp)
    return root, values[..., 0]


@_large.defjvp
def _large_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """R δR + δR R = δD. Unlike that of the eigenvectors, it is finite where eigenvalues meet."""
    root, values, axes = _by_eigenvalues(jax.lax.stop_gradient(primals[0]), jnp)
    roots, back = safe_sqrt(values, jnp), jnp.swapaxes(axes, -1, -2)
    sums = roots[..., :, None] + roots[..., None, :]
    kept = jnp.maximum(values, 0)
    spread = jnp.abs(values[..., :, None]) + jnp.abs(values[..., None, :])
    share = (kept[..., :, None] + kept[..., None, :]) / jnp.where(sums > 0, spread * sums, 1)
    slope = axes @ (back @ tangents[0] @ axes * share) @ back
    return (root, values[..., 0]), (slope, jnp.zeros_like(values[..., 0]))


def _root(matrix: Array, xp: ModuleType) -> tuple[Array, Array]:
    """√D with negative eigenvalues set to zero, and the lowest eigenvalue."""
    if len(matrix) == 1:
        return safe_sqrt(matrix, xp), matrix[0, 0]
    if len(matrix) == 2:
        return _two_by_two(matrix, xp)
    matrix = xp.moveaxis(matrix, (0, 1), (-2, -1))
    if xp is np:
        root, values, _ = _by_eigenvalues(np.nan_to_num(matrix), np)
        return np.moveaxis(root, (-2, -1), (0, 1)), values[..., 0]
    root, lowest = _large(matrix)
    return xp.moveaxis(root, (-2, -1), (0, 1)), lowest


def root_times(
    matrix: Array, vector: Array, xp: ModuleType, own_units: bool
) -> tuple[Array, Array]:
    """Bξ for BBᵀ = D, with negative eigenvalues set to zero, and where there was one beyond the
    rounding of that site's entries. D has the shape (n, n, sites, trajectories).

    Fields with their `own_units` may have variances that lie further apart than floats resolve,
    so the root is then taken of their correlation matrix.
    """
    rounding = 1e4 * np.finfo(matrix.dtype).eps
    size = xp.abs(matrix).max(axis=(0, 1, 3))[:, None]
    root, lowest = _root(matrix, xp)
    negative = lowest < -rounding * size
    if own_units and len(matrix) > 1:
        variances = xp.stack([matrix[k, k] for k in range(len(matrix))])
        largest = xp.abs(variances).max(axis=-1, keepdims=True)
        widths = xp.sqrt(xp.where(variances == 0, 1, xp.abs(variances)))
        scaled, lowest = _root(matrix / widths[:, None] / widths, xp)
        root = xp.where(lowest > -rounding, widths[:, None] * scaled, root)
        least = xp.where(variances == 0, 1, xp.abs(variances) / xp.where(largest > 0, largest, 1))
        negative = negative | (lowest * least.min(axis=0) < -rounding)
    return (root * vector).sum(axis=1), negative


def product(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second).sum(axis=1)


def _repeated(count: int, body: Callable[[Array], Array], value: Array) -> Array:
    for _ in range(count):
        value = body(value)
    return value


def expm1(matrix: Array, squarings: int, loop: Callable[..., Array] = _repeated) -> Array:
    """exp(A) − 1. In this form any number of squarings keeps full precision."""
    small = matrix / 2.0**squarings
    result = small / 8
    for order in range(7, 0, -1):
        result = (small + product(small, result)) / order
    return loop(squarings, lambda each: 2 * each + product(each, each), result)
