"""A polynomial as a textbook would print it. `spelling` gives the values that users compute with.

Modes are written in α, terms that are each other's conjugates are joined, the summed indices of
all terms are named alike, and what terms share stands in front of a bracket.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import permutations

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, indices_in, sympy_number
from keldyshtwa.algebra.monomials import Label, Local, Term, by_site, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Defined, Index, Tagged
from keldyshtwa.operators.notation import ring_remarks
from keldyshtwa.printing.brackets import bracketed, constant_and_rest, reading_order
from keldyshtwa.printing.document import Remark
from keldyshtwa.printing.names import stem_of
from keldyshtwa.printing.neighbours import Rings, link, with_mods
from keldyshtwa.printing.sums import SiteSum, summands

from .pairing import Amplitudes, Shape, bars, degree, joined, unbarred, without_squares
from .space import Space
from .spelling import in_complex_form, site_factors, terms_of

# Beyond these numbers of terms and of summed indices, a shorter spelling takes too long.
_RESPELLED_TERMS, _PERMUTED_INDICES = 1500, 3

Chart = Callable[[Polynomial], Polynomial]


TABLES = Remark(
    "tables",
    "A table T holds the coefficients of one kind of term of the model, site by site. It is zero "
    "where two indices name one site.",
)


def tables_in(polynomial: Polynomial) -> bool:
    """Whether it has tables into which the terms of many numbered sites were collected."""
    return any(stem_of(x) == "T" for atom in polynomial.atoms for x in atom.atoms(Defined))


def _diagonal(base: sp.IndexedBase) -> sp.IndexedBase:
    """Stands in for a Hermitian array on its diagonal, where it is real."""
    return sp.IndexedBase(Tagged(base.name, base.label, real=True))


class Notation:
    """Spells the polynomials of one stage, and keeps the `remarks` that this makes necessary.

    `role` says whether ∂ is shown as a response or as a quantum field. The `hermitian` arrays are
    known to have J[j,i] = conj J[i,j]. `chart` gives a polynomial in the fields to be printed.
    """

    def __init__(
        self,
        space: Space,
        role: str = "response",
        hermitian: frozenset[sp.IndexedBase] = frozenset(),
        chart: Chart = in_complex_form,
    ) -> None:
        self.chart = chart
        self.space, self.role, self.hermitian = space, role, hermitian
        self.rings, self.tabled = Rings(), False
        self.relied_on: set[sp.IndexedBase] = set()

    def terms(self, polynomial: Polynomial) -> list[sp.Expr]:
        self.tabled |= tables_in(polynomial)
        if not self.space.has_operators:
            return without_squares(terms_of(polynomial, self.space, self.role))
        if len(polynomial) > _RESPELLED_TERMS:
            return terms_of(polynomial, self.space, self.role)
        return self.terms_in_amplitudes(self.chart(polynomial))

    def product(self, polynomial: Polynomial) -> sp.Expr:
        """All its terms as one factor."""
        return bracketed(self.terms(polynomial))

    def terms_in_amplitudes(self, polynomial: Polynomial) -> list[sp.Expr]:
        """Of a polynomial whose modes are in complex form already."""
        sums = [each._replace(body=self._aligned(each)) for each in summands(polynomial)]
        found = []
        for summand in self.rings.resolved(sums):
            body = self._oriented(summand.body, summand.indices)
            for part in self._parts(body, bool(summand.indices)):
                terms = [self._without_bars(term) for term in joined(part)]
                if summand.indices and terms:
                    terms = [bracketed(terms)]
                found += [with_mods(summand.summed(term)) for term in terms]
        return found

    def remarks(self) -> list[Remark]:
        found = ring_remarks(self.rings) + [TABLES] * self.tabled
        if arrays := sorted(self.relied_on, key=str):
            labels = tuple(each.label for each in sorted(self.hermitian, key=str))
            word = "symmetric" if all(each.is_real for each in self.hermitian) else "Hermitian"
            verb = "is" if len(labels) == 1 else "are"
            sentence = f"{' and '.join('#' * len(labels))} {verb} {word}, as the model requires."
            found.append(Remark("Hermitian arrays", sentence, labels, len(arrays)))
        return found

    def site(self, family: str, label: Label, local: Local) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """One site's responses, its other factors, and its angle in e^{i·angle}."""
        return site_factors(self.space, self.role, family, label, local)

    def _oriented(self, body: Polynomial, summed: tuple[Index, ...]) -> Polynomial:
        """With one order for the indices of a Hermitian array: those that are summed go last."""

        def oriented(atom: sp.Expr) -> sp.Expr:
            found = {}
            for element in (x for x in atom.atoms(sp.Indexed) if x.base in self.hermitian):
                self.relied_on.add(element.base)
                first, second = ((x in summed, reading_order(x)) for x in element.indices)
                if first > second:
                    found[element] = conjugate(element.base[element.indices[::-1]])
                elif first == second:
                    found[element] = _diagonal(element.base)[element.indices]
            return atom.xreplace(found)

        return body.map_atoms(oriented) if self.hermitian else body

    def _without_bars(self, term: sp.Expr) -> sp.Expr:
        """With J[j,i] for conj J[i,j], and the diagonal under its own name again."""
        diagonals = {_diagonal(base): base for base in self.hermitian}
        found = {}
        for element in term.atoms(sp.Indexed):
            if element.base in diagonals:
                found[element] = diagonals[element.base][element.indices]
            elif element.base in self.hermitian and not element.is_real:
                found[sp.conjugate(element)] = element.base[element.indices[::-1]]
        return term.xreplace(found) if found else term

    def _rank(self, term: Term, indices: tuple[Index, ...]) -> tuple[object, ...]:
        """Least if the responses have the first indices. Then ᾱ_i α_j comes before α_i ᾱ_j."""
        responses = dict.fromkeys(indices, sp.S.One)
        others, barred = responses.copy(), dict.fromkeys(indices, 0)
        for (family, label), local in by_site(term.monomial).items():
            if isinstance(label, Index) and label in responses:
                first, second, _ = self.site(family, 0, local)
                responses[label] *= unbarred(first)
                others[label] *= unbarred(constant_and_rest(second)[1])
                barred[label] -= bars(first * second)
        sites = [(-degree(x), str(x)) for x in (*responses.values(), *others.values())]
        factors = [f for f in sp.Mul.make_args(term.atom) if indices_in(f) and not f.has(sp.I)]
        links = (sorted(ends, key=lambda p: p.anchor.name) for ends in map(link, factors) if ends)
        backwards = sum(first.offset < second.offset for first, second in links)
        return (
            sites,
            backwards,
            sorted(str(unbarred(factor)) for factor in factors),
            [*barred.values()],
        )

    def _aligned(self, summand: SiteSum) -> Polynomial:
        """The body with its summed indices exchanged, so that terms of one kind come together.

        Where several ways rank alike their mean is taken: the real part of a real sum stays.
        """
        indices, apart, body = summand
        orders = permutations(indices) if len(indices) <= _PERMUTED_INDICES else [indices]
        exchanges: list[dict] = [dict(zip(indices, order, strict=True)) for order in orders]
        exchanges = [
            each
            for each in exchanges
            if all(old.size == new.size for old, new in each.items())
            and {frozenset(each.get(x, x) for x in pair) for pair in apart} == apart
        ]
        if len(exchanges) == 1:
            return body
        found = []
        for number, term in body:
            ways = [self._oriented(Polynomial(renamed(term, x, ())), indices) for x in exchanges]
            ranks = [[self._rank(each, indices) for each in way.terms] for way in ways]
            best = [way for way, rank in zip(ways, ranks, strict=True) if rank == min(ranks)]
            share = number * Fraction(1, len(best))
            found += [(share * factor, each) for way in best for factor, each in way]
        return Polynomial(found)

    def _shapes(self, body: Polynomial) -> Iterator[tuple[Shape, sp.Expr]]:
        for number, term in body:
            sites = [self.site(*site, local) for site, local in by_site(term.monomial).items()]
            responses, fields = (sp.Mul(*(site[k] for site in sites)) for k in (0, 1))
            angle = sp.Add(*(site[2] for site in sites))
            (first, fields), (second, coupling) = map(constant_and_rest, (fields, term.atom))
            for factor in sp.Mul.make_args(coupling):
                phase = sp.expand_mul(factor.args[0] / sp.I) if factor.func is sp.exp else sp.I
                if conjugate(phase) == phase:
                    coupling, angle = coupling / factor, angle + phase
            yield Shape(responses, coupling, fields, angle), sympy_number(number) * first * second

    def _parts(self, body: Polynomial, summed: bool) -> list[Amplitudes]:
        """Under a sum, each order in the responses gets a sum of its own."""
        parts: dict[int, Amplitudes] = defaultdict(lambda: defaultdict(lambda: sp.S.Zero))
        for shape, constant in self._shapes(body):
            parts[degree(shape.responses) * summed][shape] += constant
        return [parts[order] for order in sorted(parts)]
