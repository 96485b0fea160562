"""The term that one channel adds to the master equation, in normal form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import sympy as sp

from keldyshtwa.algebra.calculus import has_site_sum
from keldyshtwa.algebra.coefficients import conjugate, indices_in, look_up, sympy_number
from keldyshtwa.algebra.monomials import Site, Term, by_site, coincide
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.substitution import Substitution
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.sites.kind import kind_of

from .rates import RateMatrix


class Amplitude(sp.Function):
    """(A sum in a jump, the rate). The derivation multiplies out its square, so its terms must
    not cancel to within the root of their rounding."""


@dataclass(frozen=True)
class Dissipator:
    """Σ rate · (L ρ L† − ½{L†L, ρ}), summed over `indices`.

    For a rate matrix, `adjoint` stands at the row index and `jump` at the column index.
    """

    jump: Polynomial
    adjoint: Polynomial
    rate: sp.Expr
    indices: tuple[Index, ...]
    matrix: RateMatrix | None = None
    scale: sp.Expr = sp.S.One
    excess: bool = False

    def total(self, summand: Polynomial) -> Polynomial:
        return (summand * self.rate).summed(self.indices)

    def substituted(self, values: Substitution) -> Dissipator:
        scale = values.nonnegative(self.scale)
        return replace(
            self,
            jump=values.polynomial(self.jump),
            adjoint=values.polynomial(self.adjoint),
            rate=values.coefficient(self.rate) if self.matrix else values.nonnegative(self.rate),
            indices=tuple(map(values, self.indices)),
            matrix=self.matrix and self.matrix.substituted(values),
            scale=scale,
        )

    def local_part(self) -> Dissipator:
        """The multiple γ of the unit matrix, with γ the smallest eigenvalue."""
        assert self.matrix is not None
        rate = self.scale * self.matrix.least
        return Dissipator(self.jump, self.jump.conjugate(), rate, (self.matrix.column,))

    def collective_part(self) -> Dissipator:
        assert self.matrix is not None
        rate = self.rate - self.local_part().rate * coincide(*self.indices)
        return Dissipator(
            self.jump, self.adjoint, rate, self.indices, self.matrix, self.scale, True
        )

    @property
    def amplitudes(self) -> set[Amplitude]:
        """The real and imaginary parts of the jump's coefficients that are sums."""
        parts: dict[tuple[object, ...], list[sp.Expr]] = {}
        for number, term in self.jump:
            if len(indices_in(term.atom)) < 2:
                unit = -sp.I if sp.I in sp.Mul.make_args(term.atom) else 1
                terms = parts.setdefault((term.monomial, unit, _selector(term)), [])
                terms.append(sympy_number(number) * term.atom * unit)
        found = (sp.Add(*terms) for terms in parts.values() if len(terms) > 1)
        sums = (-each if each.could_extract_minus_sign() else each for each in found)
        rate = self.rate if self.matrix is None else self.scale
        return {Amplitude(each, rate) for each in sums if not each.is_number}

    @property
    def on_flat_charts(self) -> bool:
        """Whether the commutators of all its sites are numbers, as those of modes are."""
        return all(kind_of(family).flat for family, _ in self.jump.sites)

    @property
    def only_turns(self) -> bool:
        """Whether the jump is a Hermitian sum of generators. The channel is then a random turn."""
        linear = all(sum(power for _, power in term.monomial) <= 1 for term in self.jump.terms)
        return linear and self.matrix is None and self.jump == self.jump.conjugate()

    @property
    def spreads_linearly(self) -> bool:
        """Whether the channel is linear in modes and joins several: its noise is then exact."""
        linear = all(sum(power for _, power in term.monomial) <= 1 for term in self.jump.terms)
        return linear and self.on_flat_charts and (self.matrix is not None or not self.single_site)

    @property
    def dephases_modes(self) -> bool:
        """Whether the jump is Hermitian and quadratic in modes, as a†a is. The channel is then a
        Hamiltonian with a white noise for its coefficient."""
        degrees = (sum(power for _, power in term.monomial) for term in self.jump.terms)
        quadratic = max(degrees, default=0) == 2 and self.on_flat_charts
        return quadratic and self.jump == self.jump.conjugate()

    @property
    def single_site(self) -> bool:
        """Whether the jump acts on one site, for each value of its free indices."""
        chosen: dict[frozenset[sp.Expr], set[Site]] = {}
        for term in self.jump.terms:
            sites = by_site(term.monomial)
            if any(label in term.bound for _, label in sites):
                return False
            chosen.setdefault(_selector(term), set()).update(sites)
        always = chosen.get(frozenset(), set())
        return all(len(sites | always) <= 1 for sites in chosen.values())


def _selector(term: Term) -> frozenset[sp.Expr]:
    factors = sp.Mul.make_args(term.atom)
    return frozenset(
        f for f in factors if isinstance(f, sp.KroneckerDelta) and f.args[0].is_Integer
    )


def dissipator_of(jump: Polynomial, free: tuple[Index, ...], rate: sp.Expr) -> Dissipator:
    if rate.is_number and not (rate.is_real and rate >= 0) or rate.is_negative:
        raise ValueError(f"rate: expected a non-negative rate, got {rate}. Check its sign.")
    if has_site_sum(rate):
        raise ValueError(f"rate: {rate} sums over sites. Give the sum's value as a parameter.")
    extra = indices_in(rate) - set(free)
    if not extra or not jump:
        return Dissipator(jump, jump.conjugate(), rate, (*free, *extra))
    pair = sorted(indices_in(rate) | set(free), key=lambda each: each.name)
    if len(free) != 1 or len(pair) != 2 or pair[0].size != pair[1].size:
        raise ValueError(
            f"rate: {rate} has indices that the jump lacks. A rate matrix takes two indices of "
            "one range and a jump with one free index, as in Channel(sminus(i), rate=G[i, j])."
        )
    orders = {each.indices for each in rate.atoms(sp.Indexed) if set(each.indices) == set(pair)}
    row, column = orders.pop() if len(orders) == 1 else pair
    if row.size == 1:
        first = {row: sp.S.Zero, column: sp.S.Zero}
        return dissipator_of(jump.relabel({free[0]: 0}), (), look_up(rate.xreplace(first)))
    factors = sp.Mul.make_args(rate)
    scale = sp.Mul(*(f for f in factors if not indices_in(f) and conjugate(f) == f))
    scale = -scale if scale.could_extract_minus_sign() else scale
    # SymPy does not cancel a Piecewise against its inverse.
    gates = {f: sp.S.One for f in sp.Mul.make_args(scale) if f.has(sp.Piecewise)}
    element = sp.Mul(*(f for f in factors if f not in gates)) / scale.xreplace(gates)
    if element.has(t):
        raise ValueError("rate: time may enter a rate matrix only as a factor, as f(t)*G[i, j].")
    jump = jump.relabel({free[0]: column})
    adjoint = jump.relabel({column: row}).conjugate()
    return Dissipator(jump, adjoint, rate, (row, column), RateMatrix(element, row, column), scale)
