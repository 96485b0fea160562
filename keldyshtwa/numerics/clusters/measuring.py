"""Observables on clusters. A product of sites inside one has a symbol of its own, tr(word Δ).

Under a sum the sites of a term may fall into clusters in any way. So its symbol is written in
cumulants, which vanish unless their sites are different ones of one cluster.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from math import factorial, prod
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy as sp
from sympy.utilities.iterables import multiset_partitions

from keldyshtwa.algebra.coefficients import sympy_number
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Term, Variable, by_site, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.numerics.inputs.estimators import COUNTING
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import Components
from keldyshtwa.numerics.lowering.blueprint import Counts
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout, written_out
from keldyshtwa.phasespace.clusters import MAX_OPEN
from keldyshtwa.sites.kind import Kind
from keldyshtwa.sites.levels import has_levels

from .counter import Counter
from .layout import ClusterLayout, ClusterWord, Placement
from .matrixstep import moves_of
from .moves import Moves
from .placing import indicator, word_at

_TRACE, _MAX_WORDS, _MAX_FACTORS = "trace", 4000, 6


class WordKind(Kind):
    """The symbols of the words of a batch enter formulas as if they were sites, with no fields."""

    word = "words"


def _family(batch: int) -> str:
    return f"{WordKind.word} {batch}"


def _partitions(items: Sequence[Any]) -> Iterator[list[list[Any]]]:
    for blocks in multiset_partitions(len(items)):
        yield [[items[k] for k in block] for block in blocks]


class WordSymbol(NamedTuple):
    """The symbol of a word, or if `connected`, its cumulant."""

    letters: ClusterWord
    connected: bool

    @property
    def products(self) -> list[tuple[int, list[ClusterWord]]]:
        """Its terms: a number, and the words whose symbols it multiplies."""
        ways = _partitions(self.letters) if self.connected else [[self.letters]]
        return [((-1) ** (len(x) - 1) * factorial(len(x) - 1), [*map(tuple, x)]) for x in ways]


def _values(moves: Moves, state: Components, words: Sequence[WordSymbol]) -> Array:
    """Of shape (words, clusters, trajectories)."""
    terms = [(k, number, parts) for k, x in enumerate(words) for number, parts in x.products]
    rows = {
        word: k for k, word in enumerate(dict.fromkeys(x for *_, parts in terms for x in parts))
    }
    traces = moves.traces(state, list(rows))
    found = jnp.zeros((len(words), *traces.shape[1:]))
    for length in sorted({len(parts) for *_, parts in terms}):
        own, numbers, parts = zip(*(each for each in terms if len(each[2]) == length), strict=True)
        places = np.array([[rows[word] for word in each] for each in parts])
        products = reduce(operator.mul, (traces[each] for each in places.T))
        found = found.at[np.array(own)].add(np.array(numbers)[:, None, None] * products)
    return found


@dataclass(frozen=True)
class ClusterReadout(Readout):
    """The last entry of its data has the tables of the `counters`, by name."""

    layout: ClusterLayout
    words: tuple[tuple[WordSymbol, ...], ...]
    counters: tuple[tuple[str, Counter], ...]

    def factors(
        self,
        name: str,
        projectors: Array,
        data: list[FactorData],
        xp: ModuleType,
        state: PhasePoints,
    ) -> list[Array]:
        counter, moves = dict(self.counters)[name], moves_of(self.layout)
        found = super().factors(name, projectors[np.array(counter.alone, int)], data, xp, state)
        for each, tables in zip(counter.together, data[-1][name], strict=True):
            found += each(moves[each.batch], state[moves[each.batch].name], tables)
        return found

    def __call__(
        self, data: list[FactorData], xp: ModuleType, time: Array, state: PhasePoints, batch: int
    ) -> dict[str, Array]:
        state = dict(state)
        for number, (moves, words) in enumerate(
            zip(moves_of(self.layout), self.words, strict=True)
        ):
            if words:
                values = _values(moves, state[moves.name], words)
                state[_family(number)] = {_TRACE: values.reshape(-1, batch)}
        return super().__call__(data, xp, time, state, batch)


def _too_long() -> ValueError:
    return ValueError(
        "observables: a product under sums has too many ways to fall into these clusters. Take "
        "shorter products or smaller clusters, or write the sums out with .expand(N=...)."
    )


@dataclass
class _Words:
    """Numbers the words of each batch, as they are met."""

    layout: ClusterLayout
    values: Values
    found: dict[int, dict[WordSymbol, int]] = field(default_factory=dict)
    cumulants: dict[tuple[Variable, ...], Polynomial] = field(default_factory=dict)

    def _row(self, batch: int, word: WordSymbol, cluster: Array) -> Array:
        known = self.found.setdefault(batch, {})
        if len(known) > _MAX_WORDS:
            raise _too_long()
        return known.setdefault(word, len(known)) * self.layout.batches[batch].count + cluster

    def _numbered(self, term: Term) -> Term:
        """With one factor for each cluster."""
        blocks: dict[tuple[int, int], list[tuple[Variable, int]]] = {}
        for variable in (v for v, _ in term.monomial if has_levels(v.family)):
            batch, cluster, position = self.layout.places[variable.family][variable.label].tolist()
            blocks.setdefault((batch, cluster), []).append((variable, position))
        monomial = set(term.monomial)
        for (batch, cluster), block in (each for each in blocks.items() if len(each[1]) > 1):
            word = WordSymbol(word_at((k for _, k in block), (v.name for v, _ in block)), False)
            monomial -= {(variable, 1) for variable, _ in block}
            monomial.add((Variable(_family(batch), self._row(batch, word, cluster), _TRACE), 1))
        return term._replace(monomial=frozenset(monomial))

    def _cumulant(self, block: tuple[Variable, ...]) -> Polynomial:
        """With the indices of its sites free."""
        sites = [variable[:2] for variable in block]
        if len(block) == 1 or len(set(sites)) < len(sites):
            return Polynomial.variable(*block[0]) * int(len(block) == 1)
        if block not in self.cumulants:
            sizes = {
                label: self.values.size(label) for _, label in sites if isinstance(label, Index)
            }
            placements = list(self.layout.placements(sites, sizes))
            self.cumulants[block] = Polynomial.sum(
                self._on_batch(block, [each for each in placements if each.batch == batch])
                for batch in sorted({each.batch for each in placements})
            )
        return self.cumulants[block]

    def _on_batch(self, block: tuple[Variable, ...], placements: list[Placement]) -> Polynomial:
        batch, names = placements[0].batch, [variable.name for variable in block]
        rows = np.concatenate(
            [
                self._row(batch, WordSymbol(word_at(x.positions, names), True), x.clusters)
                for x in placements
            ]
        )
        axes = {k: np.concatenate([x.grid[k] for x in placements]) for k in placements[0].grid}
        if not axes:
            return Polynomial.variable(_family(batch), int(rows[0]), _TRACE)
        row = index("_word", sp.Integer(max(rows.max() + 1, 2)))
        chosen = indicator("word", axes | {row: rows}, self.values)
        return (Polynomial.variable(_family(batch), row, _TRACE) * chosen).summed([row])

    def _indexed(self, term: Term) -> Polynomial:
        # Its summed indices get names that the sums over words do not take.
        free = {each: index(f"_site{k}", each.size) for k, each in enumerate(term.bound)}
        parts = []
        for number, own in renamed(term, free, ()):
            finite = sorted(
                (v for v, n in own.monomial for _ in range(n) if has_levels(v.family)), key=str
            )
            if len(finite) > _MAX_FACTORS:
                raise _too_long()
            others = frozenset(each for each in own.monomial if each[0] not in finite)
            rest = Polynomial([(number, own._replace(monomial=others))])
            for blocks in _partitions(finite):
                parts.append(prod((self._cumulant(tuple(x)) for x in blocks), start=rest))
        return Polynomial.sum(parts).summed(free.values())

    def symbol(self, whole: Polynomial) -> Polynomial:
        parts = []
        for number, term in whole:
            finite = {x: own for x, own in by_site(term.monomial).items() if has_levels(x[0])}
            plain = all(
                isinstance(k, int) and sum(dict(x).values()) == 1 for (_, k), x in finite.items()
            )
            if len(finite) < 2 or plain:
                parts.append(Polynomial([(number, self._numbered(term) if plain else term)]))
            else:
                parts.append(self._indexed(term) * sympy_number(number))
        return Polynomial.sum(parts)


def _needs_words(observable: Observable, layout: ClusterLayout) -> bool:
    """The second moments of the sites' symbols are those of their operators already. So a large
    closed cluster, whose words are costly, does without them in a covariance of single sites."""
    if all(len(batch.families) == 1 for batch in layout.batches):
        return False
    small = all(batch.dimension <= MAX_OPEN for batch in layout.batches)
    factors = observable.fluctuation.factors if observable.fluctuation else ()
    degrees = (len(by_site(term.monomial)) for each in factors for term in each.terms)
    return observable.linear and (small or max(degrees, default=2) > 1)


def bind_readout(
    layout: ClusterLayout, observables: Mapping[str, Observable], counts: Counts, values: Values
) -> tuple[Readout, list[FactorData]]:
    words, observables = _Words(layout, values), written_out(observables, values)
    read = {
        name: replace(each, components=tuple(map(words.symbol, each.components)))
        for name, each in observables.items()
        if _needs_words(each, layout)
    }
    plain, data = Readout.bind({**observables, **read}, counts, values, (), observables)
    listed = tuple(tuple(words.found.get(k, ())) for k in range(len(layout.batches)))
    counters, tables = {}, {}
    for name, each in observables.items():
        if each.kind == COUNTING:
            counters[name], tables[name] = Counter.bind(layout, each.components, values)
    readout = ClusterReadout(plain.registry, plain.items, layout, listed, tuple(counters.items()))
    return readout, [*data, tables]
