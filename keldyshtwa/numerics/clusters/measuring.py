"""Observables on clusters. A product of sites inside one has a symbol of its own, tr(word Δ)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType

import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Term, Variable, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import index
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.blueprint import Counts
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.phasespace.clusters import MAX_OPEN
from keldyshtwa.sites.kind import Kind
from keldyshtwa.sites.levels import has_levels

from .layout import ClusterLayout, ClusterWord
from .matrixstep import moves_of
from .placing import indicator, placed, sites_of, where_inside, word_at

_TRACE = "trace"


class WordSymbols(Kind):
    """The symbols of the words of a batch enter formulas as if they were sites, with no fields."""

    word = "words"


def _family(batch: int) -> str:
    return f"{WordSymbols.word} {batch}"


@dataclass(frozen=True)
class ClusterReadout(Readout):
    layout: ClusterLayout
    words: tuple[tuple[ClusterWord, ...], ...]

    def __call__(
        self, data: list[FactorData], xp: ModuleType, time: Array, state: PhasePoints, batch: int
    ) -> dict[str, Array]:
        state = dict(state)
        for number, (moves, words) in enumerate(
            zip(moves_of(self.layout), self.words, strict=True)
        ):
            if words:
                traces = moves.traces(state[moves.name], words)
                state[_family(number)] = {_TRACE: traces.reshape(-1, batch)}
        return super().__call__(data, xp, time, state, batch)


@dataclass
class _Words:
    """Numbers the words of each batch, as they are met."""

    layout: ClusterLayout
    values: Values
    found: dict[int, dict[ClusterWord, int]] = field(default_factory=dict)

    def _row(self, batch: int, word: ClusterWord, cluster: Array) -> Array:
        known = self.found.setdefault(batch, {})
        return known.setdefault(word, len(known)) * self.layout.batches[batch].count + cluster

    def _numbered(self, term: Term) -> Term:
        """With one factor for each cluster."""
        blocks: dict[tuple[int, int], list[tuple[Variable, int]]] = {}
        for variable in (v for v, _ in term.monomial if has_levels(v.family)):
            batch, cluster, position = self.layout.places[variable.family][variable.label].tolist()
            blocks.setdefault((batch, cluster), []).append((variable, position))
        monomial = set(term.monomial)
        for (batch, cluster), block in (each for each in blocks.items() if len(each[1]) > 1):
            word = word_at((k for _, k in block), (variable.name for variable, _ in block))
            monomial -= {(variable, 1) for variable, _ in block}
            monomial.add((Variable(_family(batch), self._row(batch, word, cluster), _TRACE), 1))
        return term._replace(monomial=frozenset(monomial))

    def _indexed(self, term: Term) -> list[tuple[int, Term]]:
        """With the word in place of the product, wherever all its sites lie in one cluster."""
        if not (placements := placed(term, self.layout, self.values)):
            return [(1, term)]
        names, inside = (sites_of(term) or {}).values(), where_inside(placements, self.values)
        found = [(1, term), (-1, term._replace(atom=term.atom * inside))]
        for batch in sorted({each.batch for each in placements}):
            own = [each for each in placements if each.batch == batch]
            rows = np.concatenate(
                [self._row(batch, word_at(x.positions, names), x.clusters) for x in own]
            )
            row = index("_word", sp.Integer(max(rows.max() + 1, 2)))
            axes = {label: np.concatenate([x.grid[label] for x in own]) for label in own[0].grid}
            atom = term.atom * indicator("word", axes | {row: rows}, self.values)
            monomial = frozenset({(Variable(_family(batch), row, _TRACE), 1)})
            found.append((1, Term((*term.bound, row), monomial, atom)))
        return found

    def symbol(self, operator: Polynomial) -> Polynomial:
        terms = []
        for number, term in operator:
            finite = {x: own for x, own in by_site(term.monomial).items() if has_levels(x[0])}
            if len(finite) < 2 or any(sum(n for _, n in own) > 1 for own in finite.values()):
                terms.append((number, term))
            elif all(isinstance(label, int) for _, label in finite):
                terms.append((number, self._numbered(term)))
            else:
                terms += [(sign * number, each) for sign, each in self._indexed(term)]
        return Polynomial(terms)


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
    words = _Words(layout, values)
    read = {
        name: replace(each, components=tuple(map(words.symbol, each.components)))
        for name, each in observables.items()
        if _needs_words(each, layout)
    }
    plain, data = Readout.bind({**observables, **read}, counts, values, (), observables)
    listed = tuple(tuple(words.found.get(k, ())) for k in range(len(layout.batches)))
    return ClusterReadout(plain.registry, plain.items, layout, listed), data
