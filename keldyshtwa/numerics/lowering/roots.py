"""Square roots and exponentials of many small matrices, whose two indices come first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Array = Any


def safe_sqrt(value: Array, xp: Any) -> Array:
    """Zero where the argument is not positive, with a finite derivative there."""
    positive = value > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, value, 1)), 0)


def root_times(matrix: Array, vector: Array, xp: Any) -> tuple[Array, Array]:
    """√D ξ with negative eigenvalues set to zero, and where there was one beyond rounding."""
    floor = -1e4 * np.finfo(matrix.dtype).eps * xp.abs(matrix).max()
    if len(matrix) == 1:
        return safe_sqrt(matrix[0], xp) * vector, matrix[0, 0] < floor
    if len(matrix) == 2:
        mean, half = (matrix[0, 0] + matrix[1, 1]) / 2, (matrix[0, 0] - matrix[1, 1]) / 2
        radius = safe_sqrt(half * half + matrix[0, 1] ** 2, xp)
        high, low = safe_sqrt(mean + radius, xp), safe_sqrt(mean - radius, xp)
        slope = (high - low) / xp.where(radius > 0, 2 * radius, 1)
        turned = [
            half * vector[0] + matrix[0, 1] * vector[1],
            matrix[0, 1] * vector[0] - half * vector[1],
        ]
        return (high + low) / 2 * vector + slope * xp.stack(turned), mean - radius < floor
    values, axes = xp.linalg.eigh(xp.moveaxis(matrix, (0, 1), (-2, -1)))
    root = (axes * safe_sqrt(values, xp)[..., None, :]) @ xp.swapaxes(axes, -1, -2)
    return (xp.moveaxis(root, (-2, -1), (0, 1)) * vector).sum(axis=1), values[..., 0] < floor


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
