"""The drift of equations in matrix form, from explicit matrices at a random product of Δ.

A flow gives each site with levels the change −i[h, Δ], where h is the operator with all other sites
replaced by their traces with their Δ. One flow changes along another by a central difference.
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from .claims import InMatrices
from .digits import HALF, ONE, ZERO, I, Precise, least_eigenvalue, total
from .lindbladian import kept_of_channel, kept_of_hamiltonian
from .point import Coordinate, RandomPoint, coordinates_of
from .words import Jumps, NumberedSite, Words, adjoint, collected, levels_of

Changes = dict[Any, Any]
"""The change of each site's Δ, and that of each coordinate of the other sites."""
_STEP = Precise.of(Decimal("1e-15"))


def _precise(matrix: sp.Matrix) -> np.ndarray:
    return np.array([[Precise.from_sympy(x) for x in row] for row in matrix.tolist()])


def _letter(letter: str, size: int, paulis: bool) -> sp.Matrix:
    """Those of a spin are built from S⁺, with the highest level first."""
    if pair := levels_of(letter):
        return sp.SparseMatrix(size, size, {pair: 1})
    up = sp.Matrix(size, size, lambda a, b: sp.sqrt(b * (size - b)) * int(b == a + 1))
    half = sp.S.One if paulis else sp.S.Half
    x, y, z = (up + up.T) * half, sp.I * (up.T - up) * half, (up * up.T - up.T * up) * half
    return {"x": x, "y": y, "z": z, "+": up, "-": up.T}[letter]


@dataclass
class MatrixPoint(RandomPoint):
    """`finite` says which families, as they were typed, are in matrix form."""

    finite: Mapping[str, InMatrices] = field(default_factory=dict)
    deltas: dict[NumberedSite, np.ndarray] = field(default_factory=dict)
    matrices: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def delta(self, site: NumberedSite) -> np.ndarray:
        if site not in self.deltas:
            size, draw = self.finite[site[0]].generators[0].rows, random.Random(self.draw.random())
            rows = np.array(
                [
                    [Precise.of(draw.uniform(-1, 1), draw.uniform(-1, 1)) for _ in range(size)]
                    for _ in range(size)
                ]
            )
            rows = rows + _dagger(rows)
            rows[0, 0] = ONE - total(rows.diagonal()[1:])
            self.deltas[site] = rows
        return self.deltas[site]

    def matrix(self, family: str, letters: str) -> np.ndarray:
        if (key := (family, letters)) not in self.matrices:
            size = self.finite[family].generators[0].rows
            factors = (_letter(letter, size, size == 2) for letter in letters)
            self.matrices[key] = _precise(reduce(sp.Matrix.multiply, factors, sp.eye(size)))
        return self.matrices[key]

    def fields(self, site: NumberedSite) -> tuple[Precise, ...]:
        typed = next((f for f, each in self.finite.items() if each.family == site[0]), None)
        if typed is None:
            return super().fields(site)
        return self.symbols(typed, self.delta((typed, site[1])))

    def symbols(self, family: str, delta: np.ndarray) -> tuple[Precise, ...]:
        return tuple(_trace(_precise(each), delta) for each in self.finite[family].generators)

    def moved(self, motion: Changes, step: Precise) -> MatrixPoint:
        places = {
            site: tuple(x + step * motion.get((site, k), ZERO) for k, x in enumerate(place))
            for site, place in self.places.items()
        }
        deltas = {s: x + motion[s] * step if s in motion else x for s, x in self.deltas.items()}
        same = self.draw, self.ordering, self.lengths
        return MatrixPoint(*same, places, finite=self.finite, deltas=deltas, matrices=self.matrices)


def _dagger(matrix: np.ndarray) -> np.ndarray:
    return np.array([[x.conjugate() for x in row] for row in matrix.T])


def _trace(first: np.ndarray, second: np.ndarray) -> Precise:
    return total(x * y for x, y in zip(first.flat, second.T.flat, strict=True) if x.size)


def _symbol(point: MatrixPoint, site: NumberedSite, letters: str) -> Precise:
    if site[0] in point.finite:
        return _trace(point.matrix(site[0], letters), point.delta(site))
    return point.local(site, letters, (0, 0), "").get((0, 0), ZERO)


def _value(words: Words, point: MatrixPoint) -> Precise:
    terms = (reduce(Precise.__mul__, (_symbol(point, *x) for x in w), c) for w, c in words.items())
    return total(terms)


def _sum(parts: Iterator[tuple[Changes, Precise]]) -> Changes:
    return collected((key, x * factor) for motion, factor in parts for key, x in motion.items())


def _flow(words: Words, point: MatrixPoint) -> Changes:
    outside, felt = [], []
    for word, number in words.items():
        finite = [each for each in word if each[0][0] in point.finite]
        rest = tuple(each for each in word if each not in finite)
        outside.append((rest, _value({tuple(finite): number}, point)))
        for site, letters in finite:
            others = tuple(each for each in word if each[0] != site)
            felt.append((site, point.matrix(site[0], letters) * _value({others: number}, point)))
    flow = kept_of_hamiltonian(collected(outside), "phi", False, point)
    found: Changes = {coordinates_of(by)[0]: x for by, x in flow.items()}
    for site, h in collected(felt).items():
        found[site] = (point.delta(site) @ h - h @ point.delta(site)) * I
    return found


def _collective(jumps: Jumps, point: MatrixPoint) -> Changes:
    """(i/2)(L̄v − Lw) + ¼(v∘w + w∘v), for the flows v of L and w of L†."""

    def along(first: Words, second: Words) -> Iterator[tuple[Changes, Precise]]:
        for step in (_STEP, -_STEP):
            yield _flow(second, point.moved(_flow(first, point), step)), HALF**3 / step

    def parts() -> Iterator[tuple[Changes, Precise]]:
        for n, jump in enumerate(jumps.members):
            rows = ((adjoint(jumps.members[m]), x) for (m, k), x in jumps.rates.items() if k == n)
            dual = collected((word, x * rate) for words, rate in rows for word, x in words.items())
            yield _flow(jump, point), I * HALF * _value(dual, point)
            yield _flow(dual, point), -I * HALF * _value(jump, point)
            yield from (*along(jump, dual), *along(dual, jump))

    return _sum(parts())


def _local(jumps: Jumps, point: MatrixPoint) -> Changes:
    """The master equation of the one site that each pair of jumps acts on."""

    def parts() -> Iterator[tuple[Changes, Precise]]:
        for (m, n), rate in jumps.rates.items():
            sides = jumps.members[n], adjoint(jumps.members[m])
            for site in {site for words in sides for word in words for site, _ in word}:
                jump, dual = (
                    reduce(
                        np.add,
                        (
                            point.matrix(site[0], dict(w).get(site, "")) * x
                            for w, x in words.items()
                        ),
                        point.matrix(site[0], "") * ZERO,
                    )
                    for words in sides
                )
                delta, loss = point.delta(site), dual @ jump
                yield {site: jump @ delta @ dual - (loss @ delta + delta @ loss) * HALF}, rate

    return _sum(parts())


def _of_channel(jumps: Jumps, rules: str, point: MatrixPoint) -> Changes:
    sites = {site for words in jumps.members for word in words for site, _ in word}
    if not any(family in point.finite for family, _ in sites):
        kept = kept_of_channel(jumps, rules, point).items()
        return {at[0]: x for by, x in kept if len(at := coordinates_of(by)) == 1}
    if rules != "split":
        return (_collective if rules == "collective" else _local)(jumps, point)
    members = range(len(jumps.members))
    least = least_eigenvalue([[jumps.rates[m, n] for n in members] for m in members])
    own = {(n, n): least for n in members}
    rest = {pair: rate - own.get(pair, ZERO) for pair, rate in jumps.rates.items()}
    parts = _local(replace(jumps, rates=own), point), _collective(replace(jumps, rates=rest), point)
    return _sum((each, ONE) for each in parts)


def expected_drift(
    hamiltonian: Words, channels: list[tuple[Jumps, str]], point: MatrixPoint
) -> dict[Coordinate, Precise]:
    """By the coordinates of the equations. It has no doubt of its own, which the differences would
    blow up: that of the claims has to do."""
    parts = [_flow(hamiltonian, point), *(_of_channel(*each, point) for each in channels)]
    found = {}
    for key, change in _sum((each, ONE) for each in parts).items():
        if isinstance(change, Precise):
            found[key] = change
            continue
        site = point.finite[key[0]].family, key[1]
        found |= {(site, k): x for k, x in enumerate(point.symbols(key[0], change))}
    return {key: replace(x, doubt=Decimal(0)) for key, x in found.items()}
