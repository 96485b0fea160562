"""The second order of a step weight: the part that channels account for, and the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import sympy as sp

from keldyshtwa.algebra.coefficients import look_up
from keldyshtwa.algebra.monomials import Site, Term
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.symbols import index
from keldyshtwa.algebra.tables import expand, size_of, with_sizes
from keldyshtwa.operators.channel import Channel
from keldyshtwa.operators.dissipator import Dissipator
from keldyshtwa.phasespace.differential import compose
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.phasespace.spelling import explicit, expression

# Elimination on more fields than this gives formulas too long to read.
MAX_ELIMINATED = 6


@dataclass(frozen=True)
class Source:
    """Noise dx = Re(flow · dZ), with E[dZ_m* dZ_n] = 2 Γ_mn dt for the channel's rate Γ.

    `dual` is the conjugate flow, at the row index if the rate is a matrix.
    """

    flow: Polynomial
    dual: Polynomial
    channel: Dissipator

    @cached_property
    def covariance(self) -> Polynomial:
        return self.channel.total(self.flow * self.dual) / 2

    @cached_property
    def ordering(self) -> Polynomial:
        """The drift that reading this noise as Stratonovich adds to the Itô equation."""
        both = compose(self.flow, self.dual) + compose(self.dual, self.flow)
        return self.channel.total(both.of_order(1)) / 4

    def mapped(self, change: Callable[[Polynomial], Polynomial]) -> Source:
        return Source(change(self.flow), change(self.dual), self.channel)

    def written_out(self, sizes: dict[sp.Symbol, sp.Expr]) -> Iterator[Source]:
        channel = self.channel
        ranges = [range(size_of(each, sizes)) for each in channel.indices]
        if channel.matrix is None:
            for values in product(*ranges):
                where = dict(zip(channel.indices, values, strict=True))
                rate = look_up(channel.rate.xreplace({i: sp.Integer(v) for i, v in where.items()}))
                single = replace(channel, rate=with_sizes(rate, sizes), indices=())
                flow = expand(self.flow.relabel(where), sizes)
                yield Source(flow, flow.conjugate(), single)
            return
        matrix = channel.matrix.resized(sizes)
        row, column = pair = matrix.row, matrix.column
        rate = with_sizes(channel.rate, sizes).xreplace(
            dict(zip(channel.indices, pair, strict=True))
        )
        flow = Polynomial.sum(
            expand(self.flow.relabel({channel.indices[1]: k}), sizes) * sp.KroneckerDelta(k, column)
            for k in ranges[1]
        )
        scale = with_sizes(channel.scale, sizes)
        resized = replace(channel, rate=rate, indices=pair, matrix=matrix, scale=scale)
        yield Source(flow, flow.relabel({column: row}).conjugate(), resized)


def plain_source(flow: Polynomial) -> Source:
    return Source(flow, flow.conjugate(), Channel(0).core.dissipator)


def differentiated(term: Term) -> frozenset[Site]:
    return frozenset(v[:2] for v, _ in term.monomial if v.name[0] == DERIVATIVE)


@dataclass(frozen=True)
class KernelBlock:
    """Fields whose noise is correlated, and their covariance matrix."""

    slots: tuple[Slot, ...]
    entries: tuple[tuple[Polynomial, ...], ...]


@dataclass(frozen=True)
class Kernel:
    """A quadratic form ½ Σ K_ab ∂_a ∂_b, and channels whose covariance is part of it."""

    space: Space
    form: Polynomial
    offered: tuple[Source, ...] = ()

    @cached_property
    def _split(self) -> tuple[tuple[Source, ...], Polynomial]:
        rest = (self.form - Polynomial.sum(s.covariance for s in self.offered)).simplified()
        if self.offered and any(len(differentiated(term)) > 1 for term in rest.terms):
            return (), self.form
        return self.offered, rest

    @property
    def sources(self) -> tuple[Source, ...]:
        return self._split[0]

    @property
    def rest(self) -> Polynomial:
        """What the sources leave. With sources, it joins no two sites."""
        return self._split[1]

    @property
    def local(self) -> bool:
        return all(len(differentiated(term)) == 1 for term in self.rest.terms)

    @property
    def readable(self) -> bool:
        """Whether its factors can be written out."""
        few = not self.space.ranges and len(self.space.slots) <= MAX_ELIMINATED
        return self.local or few

    def matrix(self) -> sp.ImmutableMatrix:
        """K. For indexed fields, rows belong to site n and columns to site m."""
        form, slots = explicit(self.form, self.space), self.space.slots
        rows = (form.derivative(slot.variable) for slot in slots)
        cells = [row.derivative(slot.renamed("m").variable) for row in rows for slot in slots]
        entries = [expression(cell, self.space) if cell else 0 for cell in cells]
        return sp.ImmutableMatrix(len(slots), len(slots), entries)

    @cached_property
    def blocks(self) -> tuple[KernelBlock, ...]:
        """The rest, in independent blocks. For indexed fields this needs a local rest."""
        form = explicit(self.rest, self.space)
        if self.space.ranges:
            groups = [(self.space.slots_of(site), form) for site in self.space.sites]
        else:
            groups = list(_connected(form, self.space))
        found = []
        for slots, terms in groups:
            rows = [terms.derivative(slot.variable) for slot in slots]
            used = [(slot, row) for slot, row in zip(slots, rows, strict=True) if row]
            entries = tuple(tuple(row.derivative(s.variable) for s, _ in used) for _, row in used)
            found += [KernelBlock(tuple(slot for slot, _ in used), entries)] if used else []
        return tuple(found)


def _connected(form: Polynomial, space: Space) -> Iterator[tuple[list[Slot], Polynomial]]:
    leader = {slot.variable: slot for slot in space.slots}

    def root(slot: Slot) -> Slot:
        while leader[slot.variable] != slot:
            slot = leader[slot.variable]
        return slot

    def slots_of(term: Term) -> list[Slot]:
        return [root(leader[v]) for v, _ in term.monomial if v.name[0] == DERIVATIVE]

    for term in form.terms:
        first, *others = slots_of(term)
        leader.update({other.variable: first for other in others})
    members: dict[Slot, list[Slot]] = {}
    for slot in space.slots:
        members.setdefault(root(slot), []).append(slot)
    terms: dict[Slot, list] = {}
    for number, term in form:
        terms.setdefault(slots_of(term)[0], []).append((number, term))
    for key, slots in members.items():
        if key in terms:
            yield slots, Polynomial(terms[key], ready=True)


def channel_index(size: sp.Expr, number: int = 0) -> sp.Symbol:
    """The index that numbers a family of auxiliary fields."""
    return index("kl"[number] if number < 2 else f"k{number}", size)
