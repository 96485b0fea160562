"""Writes a polynomial velocity on one sphere as an affine part plus a rotation ω × s.

This is linear algebra on the coefficients, done in exact fractions, so a slow decay beside a fast
precession is kept whatever their ratio.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement
from typing import TypeVar

from keldyshtwa.algebra.coefficients import Number
from keldyshtwa.algebra.monomials import Local

AXES = "xyz"
_MAX_DEGREE = 4

Powers = tuple[int, ...]
"""The exponents of x, y and z."""
Velocity = dict[tuple[int, Powers], Number]
"""A vector of polynomials: the coefficient of each monomial in each component."""
Weights = dict[tuple[str, int, Powers], Number]
"""The same for the "affine" part and for the vector ω of the "rotation"."""
Key = TypeVar("Key", bound=Hashable)


def _combined(parts: Iterable[tuple[Number, Mapping[Key, Number]]]) -> dict[Key, Number]:
    total: dict[Key, Number] = {}
    for factor, part in parts:
        for key, value in part.items():
            total[key] = total.get(key, 0) + factor * value
    return {key: value for key, value in total.items() if value}


@cache
def _on_sphere(axis: int, powers: Powers) -> Velocity:
    """One monomial in one component, made unique by y² = 3 − x² − z²."""
    x, y, z = powers
    if y < 2:
        return {(axis, powers): 1}
    terms = [(3, (x, y - 2, z)), (-1, (x + 2, y - 2, z)), (-1, (x, y - 2, z + 2))]
    return _combined((factor, _on_sphere(axis, each)) for factor, each in terms)


def _turning(axis: int, powers: Powers) -> Velocity:
    """ω × s, for ω a monomial along one axis."""

    def times(other: int) -> Powers:
        return tuple(power + (k == other) for k, power in enumerate(powers))

    second, third = (axis + 1) % 3, (axis + 2) % 3
    return _combined(
        [(1, _on_sphere(third, times(second))), (-1, _on_sphere(second, times(third)))]
    )


Row = tuple[tuple[int, Powers], Velocity, Weights]


def _eliminated(velocity: Velocity, rows: Iterable[Row]) -> tuple[Weights, Velocity]:
    """The weights of what the rows span of a velocity, and the remainder."""
    weights: Weights = {}
    for pivot, row, meaning in rows:
        if pivot in velocity:
            share = Fraction(velocity[pivot]) / row[pivot]
            velocity = _combined([(1, velocity), (-share, row)])
            weights = _combined([(1, weights), (share, meaning)])
    return weights, velocity


@cache
def _basis(degree: int, own: bool) -> list[Row]:
    """In echelon form: affine velocities if the term is the site's own, then rotations."""
    monomials = [
        tuple(word.count(name) for name in AXES)
        for power in range(degree + 1)
        for word in combinations_with_replacement(AXES[::-1], power)
    ]
    candidates = [("affine", a, m) for m in monomials[:4] for a in range(3) if own]
    candidates += [("rotation", a, m) for m in monomials for a in (2, 1, 0)]
    rows: list[Row] = []
    for kind, axis, powers in candidates:
        velocity = (_on_sphere if kind == "affine" else _turning)(axis, powers)
        weights, rest = _eliminated(velocity, rows)
        if rest:
            itself: Weights = {(kind, axis, powers): Fraction(1)}
            rows.append((min(rest), rest, _combined([(1, itself), (-1, weights)])))
    return rows


@cache
def _of_monomial(axis: int, powers: Powers, degree: int, own: bool) -> tuple[Weights, Velocity]:
    return _eliminated(_on_sphere(axis, powers), _basis(degree, own))


def _shortest(weights: Weights) -> Weights:
    """Adding a multiple of s to ω changes nothing; take the one that leaves fewest terms."""
    spin: Weights = {("rotation", a, tuple(int(k == a) for k in range(3))): 1 for a in range(3)}
    median = sorted(weights.get(key, 0) for key in spin)[1]
    return _combined([(1, weights), (-median, spin)])


def decompose(
    velocity: Mapping[tuple[int, Local], Number], own: bool
) -> list[tuple[str, int, Local, Number]] | None:
    """The terms (kind, axis, monomial, weight) of velocity = "affine" + "rotation" × s.

    Only a site's `own` velocity has an affine part. None if no polynomial ω will do.
    """
    if any(name not in AXES for _, local in velocity for name, _ in local):
        return None
    terms = [
        (number, axis, tuple(dict(local).get(name, 0) for name in AXES))
        for (axis, local), number in velocity.items()
    ]
    for degree in range(1, _MAX_DEGREE + 1):
        parts = [(n, _of_monomial(axis, powers, degree, own)) for n, axis, powers in terms]
        if not _combined((number, rest) for number, (_, rest) in parts):
            weights = _shortest(_combined((number, found) for number, (found, _) in parts))
            return [
                (kind, axis, tuple((n, p) for n, p in zip(AXES, powers, strict=True) if p), weight)
                for (kind, axis, powers), weight in weights.items()
            ]
    return None
