"""Sums of terms, with commutative arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import sympy as sp

from . import coefficients
from .coefficients import Number, OffDiagonal, as_read, indices_in, split, sympy_number, times
from .monomials import (
    Label,
    Site,
    Term,
    Variable,
    by_site,
    canonical,
    coincide,
    multiply,
    renamed,
    shifted,
)
from .symbols import Index
from .zero import cancels

MAX_TERMS = 2_000_000
DERIVATIVE = "∂"
_BY_VALUE = sp.Indexed, sp.KroneckerDelta, Index


def check_size(count: int) -> None:
    if count > MAX_TERMS:
        raise ValueError(
            f"This expansion has {count:,} terms or more; the limit is {MAX_TERMS:,}. Keep the "
            "model in indexed form (kt.indices, kt.Sum), where the work does not grow with N."
        )


def order(term: Term) -> int:
    """How many derivatives, or response fields, a term holds."""
    return sum(power for variable, power in term.monomial if variable.name[0] == DERIVATIVE)


def _standard(number: Number, term: Term) -> Iterable[tuple[Number, Term]]:
    if not term.bound:
        return ((number, term),)
    return [(number * factor, final) for factor, final in canonical(term)]


class Polynomial:
    """An immutable sum of canonical terms. Equal functions of the sites have equal terms."""

    def __init__(self, terms: Iterable[tuple[Number, Term]] = (), *, ready: bool = False) -> None:
        self.terms: dict[Term, Number] = {}
        total = self.terms
        if not ready:
            terms = (item for number, term in terms for item in _standard(number, term))
        for number, term in terms:
            if not number:
                continue
            if term not in total:
                total[term] = number
                continue
            if value := total[term] + number:
                total[term] = value
            else:
                del total[term]

    @staticmethod
    def constant(value: object) -> Polynomial:
        parts = split(as_read(sp.sympify(value)))
        return Polynomial(((n, Term((), frozenset(), atom)) for n, atom in parts), ready=True)

    @staticmethod
    def variable(family: str, label: Label, name: str, power: int = 1) -> Polynomial:
        made = multiply([(Variable(family, label, name), power)])
        return Polynomial(((n, Term((), monomial, sp.S.One)) for n, monomial in made), ready=True)

    @staticmethod
    def sum(parts: Iterable[Polynomial]) -> Polynomial:
        return Polynomial((item for part in parts for item in part), ready=True)

    def __iter__(self) -> Iterator[tuple[Number, Term]]:
        return ((number, term) for term, number in self.terms.items())

    def __len__(self) -> int:
        return len(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __repr__(self) -> str:
        return f"Polynomial({self.terms})"

    def __add__(self, other: object) -> Polynomial:
        return Polynomial.sum((self, _coerce(other)))

    __radd__ = __add__

    def __neg__(self) -> Polynomial:
        return Polynomial(((-number, term) for number, term in self), ready=True)

    def __sub__(self, other: object) -> Polynomial:
        return self + -_coerce(other)

    def __rsub__(self, other: object) -> Polynomial:
        return -self + other

    def __mul__(self, other: object) -> Polynomial:
        other = _coerce(other)
        check_size(len(self) * len(other))
        return Polynomial(
            (a * b * c * d, Term(left.bound + right.bound, monomial, atom))
            for a, left in self
            for b, right in other._after(len(left.bound))
            for c, monomial in multiply((*left.monomial, *right.monomial))
            for d, atom in times(left.atom, right.atom)
        )

    def _after(self, offset: int) -> Iterable[tuple[Number, Term]]:
        """The terms, with summed indices that leave room for `offset` others."""
        if not offset:
            return self
        return ((a * b, new) for a, term in self for b, new in shifted(term, offset))

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> Polynomial:
        return self * (1 / sp.sympify(other))

    def __pow__(self, exponent: int) -> Polynomial:
        """A power. A negative one needs a single term, as sin θ or e^{iφ} is."""
        if exponent < 0:
            [(number, term)] = self
            inverse = frozenset((variable, -power) for variable, power in term.monomial)
            scale = 1 / (sympy_number(number) * term.atom)
            return (Polynomial([(1, Term((), inverse, sp.S.One))]) * scale) ** -exponent
        result = Polynomial.constant(1)
        for _ in range(exponent):
            result = result * self
        return result

    def select(self, keep: Callable[[Term], bool]) -> Polynomial:
        return Polynomial(((number, term) for number, term in self if keep(term)), ready=True)

    def of_order(self, *orders: int) -> Polynomial:
        return self.select(lambda term: order(term) in orders)

    def map_atoms(self, change: Callable[[sp.Expr], sp.Expr]) -> Polynomial:
        changed = {atom: split(change(atom)) for atom in self.atoms}
        return Polynomial(
            (a * b, term._replace(atom=atom)) for a, term in self for b, atom in changed[term.atom]
        )

    def conjugate(self) -> Polynomial:
        """The complex conjugate. Every variable is real, except the phase e^{iφ}."""

        def mirrored(term: Term) -> Term:
            powers = ((v, -power if v.name == "phase" else power) for v, power in term.monomial)
            return term._replace(monomial=frozenset(powers))

        flipped = Polynomial(((number, mirrored(term)) for number, term in self), ready=True)
        return flipped.map_atoms(coefficients.conjugate)

    def relabel(self, mapping: Mapping[Index, Label]) -> Polynomial:
        """Replace free indices."""
        return Polynomial(
            (a * b, new) for a, term in self for b, new in renamed(term, mapping, term.bound)
        )

    def summed(self, over: Iterable[Index], *, distinct: bool = False) -> Polynomial:
        """The sum over free indices; with `distinct`, only where no two of them are equal."""
        over = tuple(over)
        summand = self
        for first, second in combinations(over, 2) if distinct else ():
            summand = summand.without_coincidence(first, second)
        return Polynomial((n, term._replace(bound=term.bound + over)) for n, term in summand)

    def without_coincidence(self, first: Index, second: Index) -> Polynomial:
        def guarded(factor: sp.Expr) -> sp.Expr:
            plain = isinstance(factor, sp.Indexed | sp.conjugate | sp.KroneckerDelta)
            both = {first, second} <= indices_in(factor)
            return OffDiagonal(factor, first, second) if both and not plain else factor

        safe = self.map_atoms(lambda atom: sp.Mul(*map(guarded, sp.Mul.make_args(atom))))
        return safe * (1 - coincide(first, second))

    def derivative(self, wanted: Variable) -> Polynomial:
        """The partial derivative by one variable, whose label may be a free index."""
        return Polynomial(
            (number * power * a * b, Term(term.bound, monomial, atom))
            for number, term in self
            for variable, power in term.monomial
            if variable.name == wanted.name and variable.family == wanted.family
            for a, atom in times(term.atom, coincide(variable.label, wanted.label))
            for b, monomial in multiply((*term.monomial, (variable, -1)))
        )

    @cached_property
    def atoms(self) -> frozenset[sp.Expr]:
        return frozenset(term.atom for term in self.terms)

    @cached_property
    def sites(self) -> frozenset[Site]:
        return frozenset(site for term in self.terms for site in by_site(term.monomial))

    @cached_property
    def indices(self) -> frozenset[Index]:
        """Every index that appears, summed or free."""
        labels = {label for _, label in self.sites if isinstance(label, Index)}
        return frozenset(labels.union(*map(indices_in, self.atoms)))

    @cached_property
    def free(self) -> tuple[Index, ...]:
        """The indices that are not summed, in alphabetical order."""
        bound = {each for term in self.terms for each in term.bound}
        return tuple(sorted(self.indices - bound, key=lambda each: each.name))

    def _alike(self) -> dict[tuple[Any, ...], list[tuple[Number, sp.Expr]]]:
        groups: dict[tuple[Any, ...], list[tuple[Number, sp.Expr]]] = {}
        for number, term in self:
            groups.setdefault(term[:2], []).append((number, term.atom))
        return groups

    def simplified(self) -> Polynomial:
        """Without the terms that are proved to cancel by identities among their coefficients."""
        zero = {key for key, parts in self._alike().items() if cancels(parts)}
        return self.select(lambda term: term[:2] not in zero) if zero else self

    def vanishes(self) -> bool:
        """Whether nothing is left of `simplified`. It stops at the first term that is."""
        return all(map(cancels, sorted(self._alike().values(), key=len)))

    def unreal(self) -> Polynomial:
        """P − P̄, less the terms in which couplings may still cancel once they have values."""
        defect = self - self.conjugate()
        undecided = {term.monomial for term in defect.terms if term.atom.has(*_BY_VALUE)}
        return defect.select(lambda term: term.monomial not in undecided).simplified()


def _coerce(value: object) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial.constant(value)
