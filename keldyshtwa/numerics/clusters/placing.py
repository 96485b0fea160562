"""Places the terms of an operator in the clusters, with numbers for their coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import Number, cached, indices_in
from keldyshtwa.algebra.monomials import Site, Term, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.algebra.tables import Table
from keldyshtwa.numerics.inputs.patterns import pattern
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.sites.levels import has_levels

from .layout import ClusterLayout, ClusterWord, Placement

ClusterTerms = tuple[tuple[ClusterWord, sp.Expr, complex], ...]
"""An operator of one cluster: Σ word · signal · number. A signal depends on time alone."""
Home = tuple[int, int]
"""A batch, and a cluster of it."""


def sites_of(term: Term) -> dict[Site, str] | None:
    """The generator on each site, if all have levels. None also for a term with a square of a
    symbol: it only cancels what another has where two of its indices coincide."""
    found = by_site(term.monomial)
    plain = all(has_levels(f) and len(x) == 1 == x[0][1] for (f, _), x in found.items())
    return {site: local[0][0] for site, local in found.items()} if plain else None


def word_at(positions: Iterable[int], names: Iterable[str]) -> ClusterWord:
    return tuple(sorted(zip(positions, names, strict=True)))


def placed(term: Term, layout: ClusterLayout, values: Values) -> list[Placement]:
    sites = list(sites_of(term) or ())
    sizes = {label: values.size(label) for _, label in sites if isinstance(label, Index)}
    return list(layout.placements(sites, sizes)) if sites else []


def indicator(name: str, axes: Mapping[Index, np.ndarray], values: Values) -> sp.Expr:
    """An array that is 1 at the given places."""
    places = zip(*(each.tolist() for each in axes.values()), strict=True)
    table = Table(tuple(map(values.size, axes)), {at: {sp.S.One: 1} for at in places}, False)
    return table.base(name)[tuple(axes)]


def where_inside(placements: Sequence[Placement], values: Values) -> sp.Expr:
    """1 for the values of a term's indices at which it lies inside a cluster."""
    labels = placements[0].grid if placements else ()
    axes = {each: np.concatenate([x.grid[each] for x in placements]) for each in labels}
    return indicator("inside", axes, values) if axes else sp.Integer(bool(placements))


@cached
def _apart(atom: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The steady factor and the signal."""
    steady, signal = atom.as_independent(t, as_Add=False) if atom.has(t) else (atom, sp.S.One)
    # Apart, the two may leave the range of floats.
    return (
        (sp.S.One, atom)
        if signal != 1 and steady.has(sp.exp, sp.cosh, sp.sinh)
        else (steady, signal)
    )


def coefficients(
    number: Number, atom: sp.Expr, grid: dict[Index, np.ndarray], count: int, values: Values
) -> Iterator[tuple[int, sp.Expr, complex]]:
    """(place in the grid, signal, number) where that is not zero. Other indices are summed."""
    steady, signal = _apart(atom)
    others, places = sorted(indices_in(atom) - set(grid), key=str), np.arange(count)
    if len(others) == 1 == len(grid) and not signal.has(*others):
        [(row, rows)] = grid.items()
        weights = (values.matrix(steady, row, *others) @ np.ones(values.size(*others)))[rows]
    else:
        places, *rest = np.indices((count, *map(values.size, others))).reshape(len(others) + 1, -1)
        grid = {x: at[places] for x, at in grid.items()} | dict(zip(others, rest, strict=True))
        weights = np.broadcast_to(values.finite(steady, grid), places.shape)
    for k in np.flatnonzero(weights):
        own = {each: sp.Integer(grid[each][k]) for each in indices_in(signal)}
        yield int(places[k]), signal.xreplace(own), float(number) * complex(weights[k])


def collected(terms: Iterable[tuple[ClusterWord, sp.Expr, complex]]) -> ClusterTerms:
    found: dict[tuple[ClusterWord, sp.Expr], complex] = {}
    for word, signal, number in terms:
        found[word, signal] = found.get((word, signal), 0) + number
    return tuple((*key, number) for key, number in found.items() if number)


class PlacedJump(NamedTuple):
    """One jump of a channel, which lies in one cluster. A number has no `home`."""

    home: Home | None
    terms: ClusterTerms


class _Spread(NamedTuple):
    """One term of a jump, wherever it is not zero: the member of the channel, the `places` of the
    layout for each of its sites, and the values of its indices."""

    members: np.ndarray
    places: np.ndarray
    grid: dict[Index, np.ndarray]

    def only(self, chosen: np.ndarray) -> _Spread:
        grid = {each: at[chosen] for each, at in self.grid.items()}
        return _Spread(self.members[chosen], self.places[:, chosen], grid)


def _spread(term: Term, axes: Sequence[Index], layout: ClusterLayout, values: Values) -> _Spread:
    """A site without levels has the place −1."""
    indices, steady = [*axes, *term.bound], _apart(term.atom)[0]
    if len(indices) == 2 and (sparse := pattern(values, steady, indices)):
        grid, count = sparse[0], len(sparse[0][indices[0]])
        filled = np.broadcast_to(sparse[1] * values.finite(sparse[2], grid), count) != 0
        grid = {each: at[filled] for each, at in grid.items()}
        count = int(filled.sum())
    else:
        shape = [*map(values.size, indices)] or [1]
        where = np.nonzero(np.broadcast_to(values.finite(steady, values.grid(indices)), shape))
        grid, count = dict(zip(indices, where, strict=False)), len(where[0])
    members = np.zeros(count, int)
    for each in axes:
        members = members * values.size(each) + grid[each]
    sites = by_site(term.monomial)
    places = np.full((len(sites), count, 3), -1)
    for row, (family, label) in zip(places, sites, strict=True):
        if has_levels(family):
            row[:] = layout.places[family][grid[label] if isinstance(label, Index) else label]
    apart = np.ones(count, bool)
    for one, other in combinations(places, 2):
        apart &= (one != other).any(axis=-1) | (one[:, 0] < 0)
    return _Spread(members, places, grid).only(apart)


def members_of(
    jump: Polynomial, axes: Sequence[Index], layout: ClusterLayout, values: Values
) -> list[PlacedJump | None]:
    """For each value of the free indices `axes`; None for a jump that reaches beyond a cluster."""
    count = prod(map(values.size, axes))
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    spreads = {
        term: _spread(term, axes, layout, values)
        for term in jump.terms
        if sites_of(term) is not None or not all(has_levels(f) for f, _ in by_site(term.monomial))
    }
    for members, places, _ in spreads.values():
        for batch, cluster, _ in places.transpose(0, 2, 1):
            home = batch * layout.clusters + cluster
            np.minimum.at(lowest, members, np.where(batch < 0, -np.inf, home))
            np.maximum.at(highest, members, np.where(batch < 0, np.inf, home))
    inside = lowest >= highest
    terms: dict[int, list] = {k: [] for k in np.flatnonzero(inside).tolist()}
    for term, spread in spreads.items():
        members, places, grid = spread.only(inside[spread.members])
        for k, *weight in coefficients(jump.terms[term], term.atom, grid, len(members), values):
            word = word_at(places[:, k, 2].tolist(), (sites_of(term) or {}).values())
            terms[int(members[k])].append((word, *weight))
    homes = [divmod(int(x), layout.clusters) if np.isfinite(x) else None for x in lowest]
    return [PlacedJump(x, collected(terms[k])) if k in terms else None for k, x in enumerate(homes)]
