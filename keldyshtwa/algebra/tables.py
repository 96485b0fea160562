"""Between terms written site by site and indexed sums: `group` and `expand`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, permutations, product
from math import prod
from typing import Any

import sympy as sp

from .coefficients import Number, cached, indices_in, is_complex, leaves, sympy_number
from .monomials import Term, Variable, by_site, renamed
from .polynomial import Polynomial, check_size
from .symbols import Defined, Index, digest, index, t

TableEntries = dict[tuple[int, ...], dict[sp.Expr, Number]]


@dataclass(frozen=True, eq=False)
class Table:
    """A sparse array of symbolic entries. `hollow`: zero wherever two indices coincide."""

    shape: tuple[int, ...]
    entries: TableEntries
    hollow: bool

    def entry(self, where: Sequence[sp.Expr]) -> sp.Expr | None:
        if all(each.is_Integer for each in where):
            parts = self.entries.get(tuple(map(int, where)), {})
            return sp.Add(*(sympy_number(number) * atom for atom, number in parts.items()))
        return sp.S.Zero if self.hollow and len(set(where)) < len(where) else None

    @property
    def atoms(self) -> set[sp.Expr]:
        return {atom for parts in self.entries.values() for atom in parts}

    def base(self, name: str) -> sp.IndexedBase:
        spelling = {atom: digest(atom) for atom in self.atoms}
        content = sorted(
            (where, sorted((spelling[atom], str(number)) for atom, number in parts.items()))
            for where, parts in self.entries.items()
        )
        key = digest(self.shape, repr(content))
        real = not any(a.has(sp.I) or any(map(is_complex, leaves(a))) for a in spelling)
        facts = {"real": True} if real else {}
        return sp.IndexedBase(Defined(f"{name}^{key[:3]}", self, key, **facts))


@cached
def _separated(atom: sp.Expr, moving: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, sp.Expr]:
    """(factors that stay in the term, factors that go into the table)."""
    factors = sp.Mul.make_args(atom)
    stay = [f for f in factors if f.is_number or indices_in(f) or f.has(t, *moving)]
    return sp.Mul(*stay), sp.Mul(*(f for f in factors if f not in stay))


def group(
    polynomial: Polynomial, counts: Mapping[str, int], moving: tuple[sp.Symbol, ...] = ()
) -> Polynomial:
    """Collect terms that differ only in their numbered sites into one sum over a table.

    `counts` gives the number of sites of each family that is to be grouped. Factors that
    depend on time or on a symbol in `moving` stay outside the tables.
    """
    kinds: dict[tuple[Any, ...], TableEntries] = {}
    result = []
    for number, term in polynomial:
        sites = sorted(
            (family, local, label)
            for (family, label), local in by_site(term.monomial).items()
            if isinstance(label, int) and family in counts
        )
        if not sites:
            result.append((number, term))
            continue
        rest = frozenset(
            (v, p) for v, p in term.monomial if isinstance(v.label, Index) or v.family not in counts
        )
        outside, inside = _separated(term.atom, moving)
        entries = kinds.setdefault((tuple(s[:2] for s in sites), term.bound, rest, outside), {})
        # Sites that play the same role fill the table symmetrically.
        ties = [[s[2] for s in same] for _, same in groupby(sites, key=lambda s: s[:2])]
        orders = list(product(*map(permutations, ties)))
        for choice in orders:
            parts = entries.setdefault(sum(choice, ()), {})
            parts[inside] = parts.get(inside, 0) + number * Fraction(1, len(orders))
    for (roles, bound, rest, outside), entries in kinds.items():
        shape = tuple(counts[family] for family, _ in roles)
        labels = tuple(index(f"_group{k}", sp.Integer(size)) for k, size in enumerate(shape))
        table = Table(shape, entries, hollow=len({family for family, _ in roles}) == 1)
        monomial = rest | {
            (Variable(family, label, name), power)
            for (family, local), label in zip(roles, labels, strict=True)
            for name, power in local
        }
        result.append((1, Term(bound + labels, monomial, outside * table.base("T")[labels])))
    return Polynomial(result)


def _assignments(term: Term, ranges: Mapping[Index, int]) -> Iterator[dict[Index, int]]:
    """The values of the summed indices for which a term can be non-zero."""
    choices: list[list[dict[Index, int]]] = []
    left = list(term.bound)
    for factor in sp.Mul.make_args(term.atom):
        table = getattr(factor.base.label, "tag", None) if factor.is_Indexed else None
        where = factor.indices if isinstance(table, Table) else ()
        if where and len(set(where)) == len(where) and set(where) <= set(left):
            choices.append([dict(zip(where, key, strict=True)) for key in table.entries])  # type: ignore[union-attr]
            left = [each for each in left if each not in where]
    check_size(prod(map(len, choices)) * prod(ranges[each] for each in left))
    choices += [[{each: k} for k in range(ranges[each])] for each in left]
    for choice in product(*choices):
        yield {each: value for part in choice for each, value in part.items()}


def size_of(each: Index, sizes: Mapping[sp.Symbol, sp.Expr]) -> int:
    size = each.size.xreplace(sizes)
    if not (size.is_Integer and size > 0):
        raise ValueError(
            f"sizes: {each.size} must be a positive integer to write the sums out, got {size}. "
            f"Pass it by name, as in expand({each.size}=3)."
        )
    return int(size)


def with_sizes(expr: sp.Expr, sizes: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Put in the numbers of sites, also inside quantities that the model defines."""
    if not sizes:
        return expr
    defined = {s: s.tag.resized(sizes) for s in expr.atoms(Defined) if hasattr(s.tag, "resized")}
    return expr.xreplace({**sizes, **defined})


def expand(polynomial: Polynomial, sizes: Mapping[sp.Symbol, sp.Expr] | None = None) -> Polynomial:
    """Write every sum out, site by site."""
    sizes = sizes or {}
    ranges = {each: size_of(each, sizes) for term in polynomial.terms for each in term.bound}
    check_size(
        sum(
            prod(ranges[each] for each in term.bound)
            for term in polynomial.terms
            if not term.atom.has(Defined)
        )
    )
    written = Polynomial(
        (a * b, new)
        for a, term in polynomial
        for values in _assignments(term, ranges)
        for b, new in renamed(term, values, ())
    )
    return written.map_atoms(lambda atom: with_sizes(atom, sizes)) if sizes else written


def read_sizes(
    known: frozenset[Index], sizes: Mapping[Any, int] | None, named: Mapping[str, int]
) -> dict[sp.Symbol, sp.Expr]:
    """Sizes given by symbol or by name, keyed by the symbols that the indices use."""
    symbols = {symbol.name: symbol for each in known for symbol in each.size.free_symbols}
    given = {str(key): value for key, value in {**(sizes or {}), **named}.items()}
    if known and (unknown := sorted(set(given) - set(symbols))):
        raise ValueError(f"sizes: no index runs up to {unknown[0]}; the sizes are {list(symbols)}.")
    return {symbols[name]: sp.sympify(value) for name, value in given.items() if name in symbols}
