"""Counting inside clusters: tr(Π_k Δ), where Π_k projects on k of a cluster's sites being met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import Components
from keldyshtwa.sites.levels import has_levels, level_kind

from .layout import Batch, ClusterLayout
from .moves import Moves
from .pairs import Complex, by_table, on_axis


def _matrix(projector: Polynomial, values: Values) -> np.ndarray:
    [(family, _)] = projector.sites
    kind = level_kind(family)
    found = np.zeros((kind.size, kind.size), complex)
    for number, term in projector:
        local = next(iter(by_site(term.monomial).values()), ())
        weight = float(number) * complex(values.finite(term.atom))
        found += weight * np.array(kind.matrix(local), complex)
    return found


@dataclass(frozen=True)
class CountedClusters:
    """Some `clusters` of a batch, in each of which the sites at the same `positions` count."""

    batch: int
    clusters: tuple[int, ...]
    positions: tuple[int, ...]

    def tables(self, batch: Batch, projectors: Sequence[dict[int, np.ndarray]]) -> Any:
        """From the matrices of each cluster's projectors, by position. In the eigenbases of those
        Π_k is diagonal, so a closed cluster gets bases and diagonals. An open one gets Π_k."""
        bases, diagonals = [], []
        for own in projectors:
            matrices = (own.get(k, np.zeros((n, n))) for k, n in enumerate(batch.sizes))
            met, vectors = zip(*map(np.linalg.eigh, matrices), strict=True)
            counts = reduce(np.add.outer, met).ravel().round()
            bases.append(vectors)
            diagonals.append(1.0 * (counts == np.arange(len(own) + 1)[:, None]))
        if batch.open:
            whole = np.array([reduce(np.kron, each) for each in bases])
            wanted = np.einsum("cma,cka,cna->ckmn", whole, np.array(diagonals), whole.conj())
            return (wanted.real + wanted.imag).reshape(*wanted.shape[:2], -1)
        turns = (np.stack([x[k].conj().T for x in bases], -1)[..., None] for k in self.positions)
        return [Complex(each.real, each.imag) for each in turns], np.array(diagonals)

    def __call__(self, moves: Moves, state: Components, tables: Any) -> list[Array]:
        """For each cluster, an array of shape (counts, trajectories)."""
        chosen = np.array(self.clusters)
        if moves.batch.open:
            matrix = moves.matrix(state)[:, :, chosen]
            found = by_table(tables, matrix.reshape(-1, *matrix.shape[2:]))
        else:
            (turns, diagonals), vectors = tables, moves.vectors(state)[:, :, chosen]
            for position, turn in zip(self.positions, turns, strict=True):
                vectors = on_axis(turn, vectors, prod(moves.batch.sizes[:position]))
            squares = vectors.re**2 + vectors.im**2
            found = by_table(diagonals, squares[:, 0] - squares[:, 1])  # Δ = φφ† − χχ†.
        return [found[:, k] for k in range(len(chosen))]


@dataclass(frozen=True)
class Counter:
    """The projectors with the numbers `alone` share their cluster with no other of them."""

    alone: tuple[int, ...]
    together: tuple[CountedClusters, ...]

    @staticmethod
    def bind(
        layout: ClusterLayout, projectors: Sequence[Polynomial], values: Values
    ) -> tuple[Counter, list[Any]]:
        homes: dict[tuple[int, int], dict[int, int]] = {}
        for number, projector in enumerate(projectors):
            [(family, site)] = projector.sites
            if has_levels(family):
                batch, cluster, position = layout.places[family][site].tolist()
                homes.setdefault((batch, cluster), {})[position] = number
        homes = {home: own for home, own in homes.items() if len(own) > 1}
        alike: dict[tuple[int, tuple[int, ...]], list[int]] = {}
        for (batch, cluster), own in homes.items():
            alike.setdefault((batch, tuple(sorted(own))), []).append(cluster)
        together = tuple(CountedClusters(b, tuple(x), at) for (b, at), x in alike.items())
        matrices = {
            home: {position: _matrix(projectors[k], values) for position, k in own.items()}
            for home, own in homes.items()
        }
        tables = [
            each.tables(
                layout.batches[each.batch], [matrices[each.batch, k] for k in each.clusters]
            )
            for each in together
        ]
        shared = {number for own in homes.values() for number in own.values()}
        return Counter(
            tuple(k for k in range(len(projectors)) if k not in shared), together
        ), tables
