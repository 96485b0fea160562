"""Neighbours on a ring: a sum over j with δ(j, i + 1 mod N) is carried out."""

from __future__ import annotations

import re
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.monomials import Label, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index, index, ring_step

from .sums import SiteSum


class RingSite(NamedTuple):
    """The site `offset` steps round the ring from that of an index."""

    anchor: Index
    offset: int

    def moved(self, steps: int) -> RingSite:
        """On a ring of known size, by the shorter way."""
        size, offset = self.anchor.size, self.offset + steps
        if size.is_Integer:
            offset = min(offset % int(size), offset % int(size) - int(size), key=abs)
        return RingSite(self.anchor, offset)

    @property
    def label(self) -> Index:
        """An index that stands in for it in a polynomial. `with_mods` reads it back."""
        anchor, offset = self
        return index(f"{anchor.name}{offset:+d}", anchor.size) if offset else anchor


def place_of(site: sp.Basic) -> RingSite | None:
    """Of i, or of (i + s) mod N where N is the size of i."""
    if isinstance(site, Index):
        return RingSite(site, 0)
    step = ring_step(site)
    return step and RingSite(step[0], 0).moved(step[1])


def with_mods(expr: sp.Expr) -> sp.Expr:
    """With (i + s) mod N for each index that stands in for it."""
    found = {}
    for each in expr.atoms(Index):
        if match := re.fullmatch(r"(.+)([+-]\d+)", each.name):
            found[each] = sp.Mod(index(match[1], each.size) + int(match[2]), each.size)
    return expr.xreplace(found)


def link(factor: sp.Expr) -> tuple[RingSite, RingSite] | None:
    """The two places that a Kronecker delta on a ring makes equal."""
    if not (isinstance(factor, sp.KroneckerDelta) and factor.has(sp.Mod)):
        return None
    first, second = map(place_of, factor.args)
    return (first, second) if first and second and first[0].size == second[0].size else None


class Rings:
    """Carries out such sums. `beyond` holds the number that each size was taken to exceed.

    A term that needs i + s = i is left out, which is right on a ring of more than s sites.
    """

    def __init__(self, forward: bool = False) -> None:
        self.forward = forward  # Whether to count from whichever site makes an offset positive.
        self.beyond: dict[sp.Expr, int] = {}

    def _coincide(self, first: RingSite, second: RingSite) -> bool:
        """For two places with one anchor."""
        size, distance = first.anchor.size, abs(first.moved(-second.offset).offset)
        self.beyond[size] = max(self.beyond.get(size, 0), 0 if size.is_Integer else distance)
        return distance == 0

    def _solved(
        self, atom: sp.Expr, summed: tuple[Index, ...]
    ) -> tuple[dict[Label, RingSite], sp.Expr] | None:
        """Where each summed index stands, and the other factors. None if the term vanishes."""
        where: dict[Label, RingSite] = {each: RingSite(each, 0) for each in summed}
        kept = []
        for factor in sp.Mul.make_args(atom):
            ends = [
                where.get(p.anchor, RingSite(p.anchor, 0)).moved(p[1]) for p in link(factor) or ()
            ]
            if ends and ends[0].anchor == ends[1].anchor:
                if not self._coincide(*ends):
                    return None
            elif any(end.anchor in summed for end in ends):
                stays, goes = sorted(
                    ends, key=lambda p: (p.anchor in summed, -p[1] * self.forward, p.anchor.name)
                )
                target = stays.moved(-goes.offset)
                self.beyond.setdefault(target.anchor.size, 0)
                where |= {k: target.moved(p[1]) for k, p in where.items() if p[0] == goes.anchor}
            else:
                kept.append(factor)
        return where, sp.Mul(*kept)

    def _guards(
        self, summand: SiteSum, where: dict[Label, RingSite]
    ) -> frozenset[frozenset[Label]] | None:
        """The pairs that still have to be kept apart. None if one of them coincides."""
        found = set()
        for pair in summand.apart:
            places = {x: where.get(x, RingSite(x, 0)) for x in pair if isinstance(x, Index)}
            if len(places) == 2 and len({place.anchor for place in places.values()}) == 1:
                if self._coincide(*places.values()):
                    return None
            else:
                found.add(frozenset(places[x].label if x in places else x for x in pair))
        return frozenset(found)

    def resolved(self, summands: list[SiteSum]) -> list[SiteSum]:
        """The same sums, with each neighbour under the `label` of its place."""
        groups: dict[tuple[tuple[Index, ...], frozenset], list] = {}
        for summand in summands:
            for number, term in summand.body:
                if not term.atom.has(sp.Mod):
                    groups.setdefault(summand[:2], []).append((number, term))
                    continue
                if (solved := self._solved(term.atom, summand.indices)) is None:
                    continue
                where, atom = solved
                left = [each for each in summand.indices if where[each].anchor == each]
                names = zip(left, summand.indices, strict=False)
                new = {old: index(name.name, old.size) for old, name in names}
                where = {
                    k: RingSite(new.get(p.anchor, p.anchor), p.offset) for k, p in where.items()
                }
                if (guards := self._guards(summand, where)) is not None:
                    labels: dict = {old: place.label for old, place in where.items()}
                    moved = renamed(term._replace(atom=atom), labels, ())
                    terms = groups.setdefault((tuple(new.values()), guards), [])
                    terms += [(number * factor, each) for factor, each in moved]
        ordered = sorted(groups.items(), key=lambda item: len(item[0][0]))
        return [SiteSum(*key, body) for key, terms in ordered if (body := Polynomial(terms))]
