"""Proves that a matrix of polynomials is singular."""

from __future__ import annotations

from collections.abc import Sequence

from .polynomial import Polynomial

_MOST_PRODUCTS = 200_000


def is_singular(rows: Sequence[Sequence[Polynomial]]) -> bool:
    """Whether the determinant is proved to be zero. One that is too long to write out is not.

    Laplace's expansion, row by row, with one minor for each set of columns. It has no division,
    so it needs no pivot that might be zero.
    """
    minors, budget = {frozenset[int](): Polynomial.constant(1)}, _MOST_PRODUCTS
    for row in rows:
        larger: dict[frozenset[int], list[Polynomial]] = {}
        for used, minor in minors.items():
            for column, entry in enumerate(row):
                if column in used or not entry:
                    continue
                if (budget := budget - len(minor) * len(entry)) < 0:
                    return False
                odd = sum(other > column for other in used) % 2
                larger.setdefault(used | {column}, []).append(minor * (-entry if odd else entry))
        minors = {used: Polynomial.sum(parts) for used, parts in larger.items()}
    return all(minor.vanishes() for minor in minors.values())
