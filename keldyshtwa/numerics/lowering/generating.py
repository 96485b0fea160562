"""The symbols of counting statistics: the coefficients of z^k in a product over sites."""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType

from keldyshtwa.algebra.functions import Array


def of_sites(projectors: Array, xp: ModuleType) -> list[Array]:
    """The coefficients of 1 − n + z n, for each row n."""
    return [xp.stack([1 - each, each]) for each in projectors]


def quantities(factors: Iterable[Array], xp: ModuleType) -> Array:
    """The coefficients of the product of some polynomials, and then their squares, which tell how
    heavy the tails are. Each array has the shape (powers of z, trajectories)."""
    total, *others = factors
    for factor in others:
        degree = len(factor) - 1
        total = sum(xp.pad(total * factor[k], ((k, degree - k), (0, 0))) for k in range(degree + 1))
    return xp.concatenate([total, total * total])
