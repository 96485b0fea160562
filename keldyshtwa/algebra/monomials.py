"""Single terms: a product of site variables and an atom, summed over some indices.

Sums are unrestricted, so a sum over i ≠ j is two terms. In this form products are plain
products, and a double sum evaluates as a matrix–vector product.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import groupby, permutations, product
from math import comb
from typing import NamedTuple

import sympy as sp

from .coefficients import Number, cached, indices_in, relabel, times
from .symbols import Index, index

Label = int | Index
Site = tuple[str, Label]
Local = tuple[tuple[str, int], ...]


class Variable(NamedTuple):
    """One variable of one site. The family is the spins, or the modes of one name."""

    family: str
    label: Label
    name: str


Monomial = frozenset[tuple[Variable, int]]


class Term(NamedTuple):
    bound: tuple[Index, ...]
    monomial: Monomial
    atom: sp.Expr


Terms = tuple[tuple[Number, Term], ...]


def label_order(label: Label) -> tuple[int, int, str]:
    return (0, label, "") if isinstance(label, int) else (1, 0, label.name)


@cached
def by_site(monomial: Monomial) -> dict[Site, Local]:
    sites: dict[Site, list[tuple[str, int]]] = {}
    for (family, label, name), power in monomial:
        sites.setdefault((family, label), []).append((name, power))
    order = sorted(sites, key=lambda site: (site[0], label_order(site[1])))
    return {site: tuple(sorted(sites[site])) for site in order}


def multiply(factors: Iterable[tuple[Variable, int]]) -> list[tuple[int, Monomial]]:
    """Collect powers. cos² = 1 − sin² is applied, which makes the form of an angle unique."""
    powers: dict[Variable, int] = {}
    for variable, power in factors:
        powers[variable] = powers.get(variable, 0) + power
    for variable, power in powers.items():
        if power > 1 and variable.name == "cos":
            pairs, powers[variable] = divmod(power, 2)
            sine = variable._replace(name="sin")
            return [
                ((-1) ** k * comb(pairs, k) * sign, monomial)
                for k in range(pairs + 1)
                for sign, monomial in multiply([*powers.items(), (sine, 2 * k)])
            ]
    return [(1, frozenset(item for item in powers.items() if item[1]))]


def renamed(term: Term, mapping: Mapping[Index, Label], bound: tuple[Index, ...]) -> Terms:
    """The term with labels replaced and `bound` as its summed indices, not yet canonical."""
    moved = multiply(
        (Variable(family, mapping.get(label, label), name), power)  # type: ignore[arg-type]
        for (family, label, name), power in term.monomial
    )
    return tuple(
        (sign * number, Term(bound, monomial, atom))
        for number, atom in relabel(term.atom, tuple(mapping.items()))
        for sign, monomial in moved
    )


@cached
def coincide(first: Label, second: Label) -> sp.Expr:
    """The Kronecker delta of two labels."""
    first, second = sorted((first, second), key=label_order)
    if isinstance(second, int):
        return sp.Integer(first == second)
    if isinstance(first, int):
        if second.size.is_Integer and first >= second.size:
            return sp.S.Zero
    elif first.size != second.size:
        raise ValueError(
            f"Indices with different ranges ({first.size} and {second.size}) label the same kind "
            "of site. Use one range, and select sites with a coefficient array."
        )
    return sp.KroneckerDelta(first, second)


def _pinned(term: Term) -> tuple[Index, Label | None] | None:
    """A summed index that a Kronecker delta or a range of one fixes, and its value."""
    for factor in sp.Mul.make_args(term.atom):
        if isinstance(factor, sp.KroneckerDelta):
            for one, other in (factor.args, factor.args[::-1]):
                if one in term.bound and isinstance(other, Index):
                    return one, other
                if one in term.bound and other.is_Integer:
                    inside = other >= 0 and coincide(int(other), one) != 0
                    return one, int(other) if inside else None
    return next(((each, 0) for each in term.bound if each.size == 1), None)


def _then_canonical(terms: Iterable[tuple[Number, Term]]) -> Terms:
    return tuple((a * b, final) for a, term in terms for b, final in canonical(term))


@cached
def canonical(term: Term) -> Terms:
    """Carry out the sums that can be done, and give the other indices standard names."""
    if not term.bound:
        return ((1, term),)
    if pinned := _pinned(term):
        old, new = pinned
        rest = tuple(each for each in term.bound if each != old)
        return () if new is None else _then_canonical(renamed(term, {old: new}, rest))
    roles: dict[Label, list[tuple[str, Local]]] = {each: [] for each in term.bound}
    for (family, label), local in by_site(term.monomial).items():
        if label in roles:
            roles[label].append((family, local))
    for each in term.bound:
        if not roles[each] and each not in indices_in(term.atom):
            rest = tuple(other for other in term.bound if other != each)
            counted = times(term.atom, each.size)
            return _then_canonical((n, Term(rest, term.monomial, atom)) for n, atom in counted)

    def role(each: Index) -> tuple[str, list[tuple[str, Local]]]:
        return each.key, roles[each]

    order = sorted(term.bound, key=role)
    names = tuple(index(f"_{k}", each.size) for k, each in enumerate(order))
    ties = [list(group) for _, group in groupby(order, key=role)]
    candidates = [
        renamed(term, dict(zip(sum(choice, ()), names, strict=True)), names)
        for choice in product(*map(permutations, ties))
    ]
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda terms: [_spelling(each.atom) for _, each in terms])


@cached
def _spelling(atom: sp.Expr) -> str:
    return str(atom)


@cached
def shifted(term: Term, offset: int) -> Terms:
    """The term with its summed indices renumbered from `offset`, to keep two sums apart."""
    names = tuple(index(f"_{offset + k}", each.size) for k, each in enumerate(term.bound))
    return renamed(term, dict(zip(term.bound, names, strict=True)), names)
