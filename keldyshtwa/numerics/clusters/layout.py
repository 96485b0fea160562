"""Where each site lies among the clusters. Clusters of the same kinds of site form a batch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from itertools import permutations
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from keldyshtwa.algebra.monomials import Site
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.phasespace.clusters import Grouping
from keldyshtwa.sites.levels import has_levels, level_kind

ClusterWord = tuple[tuple[int, str], ...]
"""A product of generators: the position of each in its cluster, and its name."""


@dataclass(frozen=True)
class Batch:
    """`members` has for each cluster the numbers of its sites, which are of the given `families`.
    An `open` cluster is held as the matrix Δ, and any other as two vectors."""

    families: tuple[str, ...]
    members: tuple[tuple[int, ...], ...]
    open: bool = False

    @cached_property
    def sites(self) -> np.ndarray:
        """Of shape (clusters, positions)."""
        return np.array(self.members)

    @property
    def count(self) -> int:
        return len(self.members)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(level_kind(family).size for family in self.families)

    @property
    def dimension(self) -> int:
        return prod(self.sizes)

    def matrix(self, word: ClusterWord) -> scipy.sparse.csr_array:
        return _matrix(self.families, word)


@lru_cache(maxsize=4096)
def _matrix(families: tuple[str, ...], word: ClusterWord) -> scipy.sparse.csr_array:
    kinds, names = map(level_kind, families), dict(word)
    factors = (
        scipy.sparse.csr_array(kind.arrays[names[k]] if k in names else np.eye(kind.size))
        for k, kind in enumerate(kinds)
    )
    return reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors)


class Placement(NamedTuple):
    """Some sites at the given `positions` of some `clusters` of a batch, with the values that their
    indices have there."""

    batch: int
    positions: tuple[int, ...]
    clusters: np.ndarray
    grid: dict[Index, np.ndarray]


@dataclass(frozen=True)
class ClusterLayout:
    batches: tuple[Batch, ...]

    @staticmethod
    def of(grouping: Grouping, counts: Mapping[str, int]) -> ClusterLayout:
        found: dict[tuple[str, ...], list[tuple[int, ...]]] = {}
        for members in grouping.members({f: n for f, n in counts.items() if has_levels(f)}):
            families, sites = zip(*members, strict=True)
            found.setdefault(families, []).append(sites)
        return ClusterLayout(
            tuple(Batch(families, tuple(sites)) for families, sites in found.items())
        )

    def opened(self, which: Sequence[bool]) -> ClusterLayout:
        pairs = zip(self.batches, which, strict=True)
        return ClusterLayout(tuple(replace(batch, open=is_open) for batch, is_open in pairs))

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """By family, the batch, the cluster and the position of each site: of shape (sites, 3)."""
        rows: dict[str, dict[int, tuple[int, int, int]]] = {}
        for number, batch in enumerate(self.batches):
            for cluster, sites in enumerate(batch.members):
                for position, (family, site) in enumerate(zip(batch.families, sites, strict=True)):
                    rows.setdefault(family, {})[site] = number, cluster, position
        return {f: np.array([own[k] for k in range(len(own))]) for f, own in rows.items()}

    @property
    def clusters(self) -> int:
        return sum(batch.count for batch in self.batches)

    def placements(self, sites: Sequence[Site], sizes: Mapping[Index, int]) -> Iterator[Placement]:
        """All the ways in which these are different sites of one cluster."""
        fixed = {site: self.places[site[0]][site[1]] for site in sites if isinstance(site[1], int)}
        if len(homes := {(int(batch), int(cluster)) for batch, cluster, _ in fixed.values()}) > 1:
            return
        loose = [site for site in sites if site not in fixed]
        every = [(k, np.arange(batch.count)) for k, batch in enumerate(self.batches)]
        for number, clusters in [(k, np.array([c])) for k, c in homes] or every:
            batch, taken = self.batches[number], {x: int(place[2]) for x, place in fixed.items()}
            free = [k for k in range(len(batch.families)) if k not in taken.values()]
            for chosen in permutations(free, len(loose)):
                positions = taken | dict(zip(loose, chosen, strict=True))
                grid, fits = {}, np.ones(len(clusters), bool)  # type: ignore[var-annotated]
                for (family, label), position in zip(loose, chosen, strict=True):
                    own = batch.sites[clusters, position]
                    fits &= (grid.setdefault(label, own) == own) & (own < sizes[label])  # type: ignore[index]
                    fits &= batch.families[position] == family
                if fits.any():
                    grid = {label: values[fits] for label, values in grid.items()}
                    yield Placement(number, tuple(map(positions.get, sites)), clusters[fits], grid)  # type: ignore[arg-type]
