"""Complex arrays as pairs of real ones, since XLA vectorises only those.

The last two axes are those of the clusters and of the trajectories.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.stepping.fusion import stored

_UNROLLED = 12
# A Taylor series to the ninth power is exact to 3·10⁻¹⁰ for a matrix of this norm.
_TAYLOR_NORM = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    re: Array
    im: Array

    def each(self, change: Callable[[Array], Array]) -> Complex:
        return Complex(change(self.re), change(self.im))

    def __getitem__(self, where: Any) -> Complex:
        return self.each(lambda part: part[where])

    def reshape(self, *shape: int) -> Complex:
        """All but the last two axes."""
        return self.each(lambda part: part.reshape(*shape, *part.shape[-2:]))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Complex | Array) -> Complex:
        if not isinstance(other, Complex):
            return self.each(lambda part: part * other)
        a, b, c, d = self.re, self.im, other.re, other.im
        return Complex(a * c - b * d, a * d + b * c)

    def conj(self) -> Complex:
        return Complex(self.re, -self.im)

    def dag(self) -> Complex:
        return self.conj().each(lambda part: part.swapaxes(0, 1))


def total(array: Array) -> Array:
    """The sum over the first axis. A short one, written out, fuses with the code around it."""
    return sum(array[1:], array[0]) if len(array) <= _UNROLLED else array.sum(axis=0)


def contracted(first: Complex, second: Complex) -> Complex:
    """The product, summed over the first axis."""
    if len(first.re) > _UNROLLED:
        return (first * second).each(total)
    terms = [first[k] * second[k] for k in range(len(first.re))]
    return sum(terms[1:], terms[0])


def times(first: Complex, second: Complex) -> Complex:
    """The product of two matrices along the first two axes."""
    columns = first.each(lambda part: part.swapaxes(0, 1))
    return stored(contracted(columns[:, :, None], second[:, None]))


def on_axis(matrix: Complex, array: Complex, before: int) -> Complex:
    """A site's matrix, applied to the rows of an array in which `before` states precede its own."""
    size, shape = len(matrix.re), array.re.shape[:-2]
    parts = array.reshape(before, size, -1).each(lambda part: part.swapaxes(0, 1))
    columns = matrix.each(lambda part: part.swapaxes(0, 1))
    found = contracted(columns[:, None, :, None], parts[:, :, None])
    return stored(found.reshape(*shape))


def by_table(matrices: Array, array: Array) -> Array:
    """Real matrices along the last two axes, one for each cluster or one for all."""
    if len(matrices) == 1:
        return jnp.tensordot(matrices[0], array, 1)
    return jnp.einsum("cmn,n...cb->m...cb", matrices, array)


def by_complex_table(parts: Array, array: Complex) -> Complex:
    """`parts` has the shape (clusters or 1, 2, rows, columns)."""
    real, imaginary = parts[:, 0], parts[:, 1]
    first = Complex(by_table(real, array.re), by_table(real, array.im))
    return first + Complex(-by_table(imaginary, array.im), by_table(imaginary, array.re))


def exponential(matrix: Complex) -> Complex:
    """Of a small anti-Hermitian matrix."""
    square = total(total(matrix.re**2 + matrix.im**2)).max()
    halvings = jnp.ceil(jnp.log2(jnp.clip(square / _TAYLOR_NORM**2, 1, 1e30)) / 2).astype(jnp.int32)
    first = stored(matrix * 2.0**-halvings)
    second = times(first, first)
    third = times(second, first)
    unit = jnp.eye(len(matrix.re))[..., None, None]

    def from_power(n: int) -> Complex:
        """The terms n, n + 1 and n + 2 of the series, over the first of them."""
        found = first * (1 / (n + 1)) + second * (1 / ((n + 1) * (n + 2)))
        return Complex(found.re + unit, found.im)

    series = from_power(6) + third * (1 / 504)
    series = from_power(3) + times(third, stored(series)) * (1 / 120)
    series = from_power(0) + times(third, stored(series)) * (1 / 6)
    return jax.lax.fori_loop(0, halvings, lambda _, each: times(each, each), series)
