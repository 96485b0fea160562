"""Which sites form a cluster."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from keldyshtwa.sites.kind import kind_of
from keldyshtwa.sites.levels import has_levels

from .space import Space

Clusters: TypeAlias = int | Sequence[Sequence[Any]]
"""A number of consecutive sites, or lists of sites: numbers, or pairs (family, number)."""
Member: TypeAlias = tuple[str, int]

MAX_CLOSED, MAX_OPEN = 1024, 27
_EXPECTED = "expected a size, or lists of sites such as [[0, 3], [1, 2]] or [[(atom, 0), (J, 0)]]"


def check_dimension(dimension: int, is_open: bool) -> None:
    if dimension > (MAX_OPEN if is_open else MAX_CLOSED):
        raise ValueError(
            f"clusters: one has {dimension:.4g} states. The limit is {MAX_CLOSED} (ten spins-1/2) "
            f"for a closed cluster, and {MAX_OPEN} (four spins-1/2) for one with jumps or in "
            "kt.correlate. Take smaller clusters."
        )


def _is_site(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _member(entry: Any, families: Mapping[str, str]) -> Member:
    """`families` has their keys by name."""
    if _is_site(entry):
        if "" not in families and len(families) > 1:
            raise ValueError(
                f"clusters: the site {entry} may be of {' or '.join(families)}. Write it as "
                f"({next(iter(families))}, {entry})."
            )
        return families.get("") or next(iter(families.values())), int(entry)
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and _is_site(entry[1])):
        raise ValueError(f"clusters: {_EXPECTED}; got the site {entry!r}.")
    if (name := str(entry[0])) not in families:
        raise ValueError(f"clusters: the model has no family {name!r} with finitely many levels.")
    return families[name], int(entry[1])


@dataclass(frozen=True)
class Grouping:
    """Consecutive sites of one family, `size` at a time; or those `listed`, and the rest alone."""

    size: int = 1
    listed: tuple[tuple[Member, ...], ...] = ()

    @staticmethod
    def read(clusters: Clusters | None, space: Space) -> Grouping:
        if clusters is None:
            return Grouping()
        families = {kind_of(f).name: f for f in space.families if has_levels(f)}
        if not families:
            raise ValueError(
                "clusters: the model has no spins-1/2, no sites with levels, and no spins whose "
                "length is a number below 5. Leave it out."
            )
        if isinstance(clusters, numbers.Integral) and _is_site(clusters) and clusters:
            return Grouping(int(clusters))
        lists = list(clusters) if isinstance(clusters, Iterable) else [clusters]
        if isinstance(clusters, str) or not all(isinstance(each, Iterable) for each in lists):
            raise ValueError(f"clusters: {_EXPECTED}; got {clusters!r}.")
        listed = [[_member(entry, families) for entry in each] for each in lists]  # type: ignore[union-attr]
        members = [member for each in listed for member in each]
        if len(set(members)) < len(members):
            family, site = next(each for each in members if members.count(each) > 1)
            raise ValueError(f"clusters: {kind_of(family).describe(site)} is named twice.")
        return Grouping(1, tuple(tuple(sorted(each)) for each in listed if each))

    @property
    def single(self) -> bool:
        """Whether every site is by itself."""
        return self.size == 1 and all(len(each) == 1 for each in self.listed)

    @cached_property
    def _numbers(self) -> dict[Member, int]:
        return {member: k for k, each in enumerate(self.listed) for member in each}

    def cluster_of(self, family: str, site: int) -> Hashable:
        return self._numbers.get((family, site), (family, site // self.size))

    def covers(self, counts: Mapping[str, int]) -> bool:
        """Whether these many sites of each family are all in one cluster."""
        total = sum(counts.values())
        if total > max([self.size, *map(len, self.listed)]):
            return False
        return len({self.cluster_of(f, k) for f, n in counts.items() for k in range(n)}) <= 1

    def check(self, counts: Mapping[str, int]) -> None:
        for family, site in self._numbers:
            if site >= counts.get(family, site + 1):
                raise ValueError(
                    f"clusters: they name {kind_of(family).describe(site)}, and the model has "
                    f"{counts[family]} such sites."
                )

    def members(self, counts: Mapping[str, int]) -> list[tuple[Member, ...]]:
        self.check(counts)
        found: dict[Hashable, list[Member]] = {}
        for family in sorted(counts):
            for site in range(counts[family]):
                found.setdefault(self.cluster_of(family, site), []).append((family, site))
        return list(map(tuple, found.values()))
