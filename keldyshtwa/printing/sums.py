"""A polynomial as a list of SymPy terms, with its sums written as a reader would write them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations

import sympy as sp

from keldyshtwa.algebra.coefficients import cached, leaves
from keldyshtwa.algebra.monomials import Label, Term, by_site, coincide, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index

Pairs = tuple[tuple[Label, Label], ...]
_NAMES = "ijklpqrsuvw"


def _pairs(term: Term) -> Pairs:
    """The pairs of labels of one family, at least one of them summed."""
    return tuple(
        (first, second)
        for (family, first), (other, second) in combinations(by_site(term.monomial), 2)
        if family == other and (first in term.bound or second in term.bound)
    )


@cached
def _couplings(atom: sp.Expr) -> frozenset[sp.Expr]:
    return frozenset(leaf.base for leaf in leaves(atom) if leaf.is_Indexed)


def _restricted(polynomial: Polynomial, always: bool) -> Iterator[tuple[Polynomial, bool]]:
    """Split off sums over distinct sites, wherever that leaves fewer terms behind."""
    for level in range(max((len(_pairs(term)) for term in polynomial.terms), default=0), 0, -1):
        kinds: dict[frozenset[sp.Expr], list] = {}
        for number, term in polynomial:
            if len(_pairs(term)) == level:
                kinds.setdefault(_couplings(term.atom), []).append((number, term))
        for terms in kinds.values():
            apart = []
            for number, term in terms:
                body = Polynomial([(number, term._replace(bound=()))])
                for pair in _pairs(term):
                    body = body * (1 - coincide(*pair))
                apart.append(body.summed(term.bound))
            rest = polynomial - Polynomial.sum(apart)
            if always or len(rest) < len(polynomial) - len(terms):
                polynomial = rest
                yield Polynomial(terms, ready=True), True
    yield polynomial, False


def written(
    polynomial: Polynomial, spell: Callable[[Polynomial], list[sp.Expr]], *, apart: bool = False
) -> list[sp.Expr]:
    """The terms of a polynomial; `spell` writes the ones that hold no sum.

    With `apart`, every sum runs over distinct sites, so that the order of factors is free.
    """
    taken = {each.name for each in polynomial.free}
    taken |= {leaf.name for atom in polynomial.atoms for leaf in leaves(atom) if leaf.is_Symbol}
    names = [name for name in _NAMES if name not in taken]
    groups: dict[tuple[tuple[Index, ...], Pairs], list] = {}
    for part, distinct in _restricted(polynomial, apart):
        for number, term in part:
            groups.setdefault((term.bound, _pairs(term) if distinct else ()), []).append(
                (number, term)
            )
    found = []
    for (bound, pairs), terms in sorted(groups.items(), key=lambda item: len(item[0][0])):
        shown: dict = {old: index(name, old.size) for old, name in zip(bound, names, strict=False)}
        body = Polynomial((a * b, new) for a, t in terms for b, new in renamed(t, shown, ()))
        guards = [1 - sp.KroneckerDelta(*(shown.get(x, x) for x in pair)) for pair in pairs]
        limits = [(each, 0, each.size - 1) for each in shown.values()]
        found += [sp.Sum(sp.Mul(term, *guards), *limits) if bound else term for term in spell(body)]
    return found
