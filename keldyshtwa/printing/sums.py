"""A polynomial as a list of SymPy terms, with its sums written as a reader would write them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import OffDiagonal, cached, leaves
from keldyshtwa.algebra.monomials import Label, Term, by_site, coincide, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index

Pairs = tuple[tuple[Label, Label], ...]
_NAMES = "ijklpqrsuvw"


def _pairs(term: Term, free: tuple[Index, ...]) -> Pairs:
    """The pairs of labels that may fall on one site, at least one of them summed."""
    sites = by_site(term.monomial)
    labels = {label for _, label in sites}
    inner = tuple(
        (first, second)
        for (family, first), (other, second) in combinations(sites, 2)
        if family == other and (first in term.bound or second in term.bound)
    )
    outer = product((each for each in term.bound if each in labels), free)
    return inner + tuple((a, b) for a, b in outer if b not in labels and a.size == b.size)


@cached
def _couplings(atom: sp.Expr) -> frozenset[sp.Expr]:
    return frozenset(leaf.base for leaf in leaves(atom) if leaf.is_Indexed)


def _restricted(polynomial: Polynomial, always: bool) -> Iterator[tuple[Polynomial, bool]]:
    """Split off sums over distinct sites, wherever that leaves fewer terms behind."""
    free = polynomial.free
    for level in range(
        max((len(_pairs(term, free)) for term in polynomial.terms), default=0), 0, -1
    ):
        kinds: dict[frozenset[sp.Expr], list] = {}
        for number, term in polynomial:
            if len(_pairs(term, free)) == level:
                kinds.setdefault(_couplings(term.atom), []).append((number, term))
        for terms in kinds.values():
            apart = []
            for number, term in terms:
                body = Polynomial([(number, term._replace(bound=()))])
                for pair in _pairs(term, free):
                    body = body * (1 - coincide(*pair))
                apart.append(body.summed(term.bound))
            rest = polynomial - Polynomial.sum(apart)
            if always or len(rest) < len(polynomial) - len(terms):
                polynomial = rest
                yield Polynomial(terms, ready=True), True
    yield polynomial, False


class SiteSum(NamedTuple):
    """A `body` that holds no sum, to be summed over `indices` with some pairs kept `apart`."""

    indices: tuple[Index, ...]
    apart: frozenset[frozenset[Label]]
    body: Polynomial

    def summed(self, term: sp.Expr) -> sp.Expr:
        guarded = sp.Mul(term, *(1 - sp.KroneckerDelta(*pair) for pair in self.apart))
        limits = [(each, 0, each.size - 1) for each in self.indices]
        return sp.Sum(guarded, *limits) if limits else guarded if self.apart else term


def summands(polynomial: Polynomial, *, apart: bool = False) -> list[SiteSum]:
    """With `apart`, every sum runs over distinct sites, so that the order of factors is free."""
    free = polynomial.free
    taken = {each.name for each in free}
    taken |= {leaf.name for atom in polynomial.atoms for leaf in leaves(atom) if leaf.is_Symbol}
    names = [name for name in _NAMES if name not in taken]
    groups: dict[tuple[tuple[Index, ...], frozenset], list] = {}
    for part, distinct in _restricted(polynomial, apart):
        for number, term in part:
            pairs = {*map(frozenset, _pairs(term, free) if distinct else ())}
            pairs |= {frozenset(each.args[1:]) for each in term.atom.atoms(OffDiagonal)}
            summed = frozenset(pair for pair in pairs if pair & set(term.bound))
            groups.setdefault((term.bound, summed), []).append((number, term))
    found = []
    for (bound, summed), terms in sorted(groups.items(), key=lambda item: len(item[0][0])):
        shown: dict = {old: index(name, old.size) for old, name in zip(bound, names, strict=False)}
        body = Polynomial((a * b, new) for a, t in terms for b, new in renamed(t, shown, ()))
        guards = frozenset(frozenset(shown.get(x, x) for x in pair) for pair in summed)
        found.append(SiteSum(tuple(shown.values()), guards, body))
    return found


def written(polynomial: Polynomial, spell: Callable[[Polynomial], list[sp.Expr]]) -> list[sp.Expr]:
    """The terms of a polynomial; `spell` writes the ones that hold no sum."""
    return [each.summed(term) for each in summands(polynomial) for term in spell(each.body)]
