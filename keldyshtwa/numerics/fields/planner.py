"""Turns expressions in jets into plans, for given values of the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.envelopes import gate_of
from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import Field, Index, t
from keldyshtwa.functionals.jets import Jet, Letter, jets_in, letters_in, ordered
from keldyshtwa.functionals.sitesums import Over, free_indices, multiplied_out, neighbour
from keldyshtwa.numerics.inputs.patterns import pattern
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.sites.own import own_tag

from .plan import (
    Arranged,
    Given,
    MatrixProduct,
    Operation,
    OverEdges,
    Shifted,
    Tabulated,
    Taken,
    Total,
)

MAX_PAIRS = 20_000_000
_SEPARATED_TERMS = 16


def name_of_array(letter: Letter) -> str:
    return letter.plain.name


@dataclass(frozen=True)
class Scope:
    """The values of the free indices: on a grid with these `axes`, or along a list of edges."""

    places: Mapping[Index, np.ndarray]
    shape: tuple[int, ...]
    axes: tuple[Index, ...] = ()


def _is_fixed(expr: sp.Basic) -> bool:
    return not (jets_in(expr) or expr.has(t, Over))


class ArrayPlanner:
    """Gathers the `data` and the `halos` of all that it has planned."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self.data: list[Any] = []
        self.halos: dict[str, tuple[int, ...]] = {}
        self._sums: dict[Over, Operation] = {}

    def store(self, value: Any) -> int:
        self.data.append(value)
        return len(self.data) - 1

    def shape(self, indices: tuple[Index, ...]) -> tuple[int, ...]:
        return tuple(map(self.values.size, indices))

    def table(self, expr: sp.Expr, axes: tuple[Index, ...], real: bool = False) -> Tabulated:
        """On all combinations of these indices. If it is `real`, only that part is kept."""
        shape = self.shape(axes)
        if np.prod(shape, dtype=float) > MAX_PAIRS:
            raise ValueError(
                f"A term needs a value for each of {' × '.join(map(str, shape))} sites; the limit "
                f"is {MAX_PAIRS:,}. Write its coupling as a sparse matrix, or as a matrix times a "
                "function of one site."
            )
        places = dict(zip(axes, np.ix_(*map(np.arange, shape)), strict=True))
        return self._tabulated(expr, Scope(places, shape, axes), real)

    def _tabulated(self, expr: sp.Expr, scope: Scope, real: bool = False) -> Tabulated:
        leaves: dict[sp.Basic, tuple[sp.Symbol, Operation]] = {}

        def leaf(node: sp.Expr, make: Any) -> sp.Symbol:
            if node not in leaves:
                facts: dict[str, Any] = {"real" if conjugate(node) == node else "complex": True}
                symbol = Field(f"_{len(leaves)}", own_tag("leaf", None), **facts)
                leaves[node] = symbol, make(node, scope)
            return leaves[node][0]

        def walk(node: sp.Basic, gated: bool) -> sp.Basic:
            if isinstance(node, Sampled):
                pulse = self.values.with_samples(node)
                return Sampled(pulse.args[0], walk(node.args[1], gated))
            if isinstance(node, Jet | Over):
                return leaf(node, self._jet if isinstance(node, Jet) else self._placed_sum)
            constant = not (node.args or node.is_Symbol) or getattr(node, "is_number", False)
            if constant or node == t:
                return node
            whole = node.is_Symbol or node.is_Indexed or (isinstance(node, sp.Expr) and not gated)
            if whole and _is_fixed(node):
                return leaf(node, self._given)
            if node.is_Mul or node.is_Add:
                gated = gated or any(not _is_fixed(f) and gate_of(f) is not None for f in node.args)
                fixed = [] if gated else [each for each in node.args if _is_fixed(each)]
                rest = (walk(each, gated) for each in node.args if each not in fixed)
                return node.func(walk(node.func(*fixed), gated), *rest)
            gated = gated or isinstance(node, sp.Piecewise)
            return node.func(*(argument(each, gated) for each in node.args))

        def argument(node: sp.Basic, gated: bool) -> sp.Basic:
            """What is real although its fields are complex, as |ψ|² is, gets a real array."""
            mixed = isinstance(node, sp.Expr) and any(not x.is_real for x in letters_in(node))
            if mixed and conjugate(node) == node:
                return leaf(node, lambda own, within: self._tabulated(own, within, True))
            return walk(node, gated)

        found = walk(sp.sympify(expr), False)
        return Tabulated(found, tuple(leaves.values()), scope.shape, real)

    def _given(self, expr: sp.Expr, scope: Scope) -> Operation:
        value = np.asarray(self.values.finite(expr, scope.places)) * 1.0
        return Given(
            self.store(value.reshape((1,) * (len(scope.shape) - value.ndim) + (*value.shape, 1)))
        )

    def _at(
        self, source: Operation, shape: tuple[int, ...], place: tuple[sp.Expr, ...], scope: Scope
    ) -> Operation:
        """A value on a grid, read at some place."""
        if all(each in scope.axes for each in place) and len(set(place)) == len(place):
            positions = tuple(map(scope.axes.index, place))
            same = positions == tuple(range(len(scope.shape)))
            return source if same else Arranged(source, positions, len(scope.shape))
        where = [np.rint(self.values.finite(each, scope.places)).astype(int) for each in place]
        if any(((k < 0) | (k >= n)).any() for k, n in zip(where, shape, strict=True)):
            raise ValueError(f"params: the site {list(place)} lies outside the lattice, {shape}.")
        flat = np.asarray(np.ravel_multi_index(np.broadcast_arrays(*where), shape), np.int32)
        flat = flat.reshape((1,) * (len(scope.shape) - flat.ndim) + flat.shape)
        return Taken(source, shape, self.store(flat))

    def _jet(self, jet: Jet, scope: Scope) -> Operation:
        name, shape = name_of_array(jet.letter), self.shape(jet.letter.sites)
        steps = [neighbour(each) or (each, 0) for each in jet.place]
        shifts = tuple((s + n // 2) % n - n // 2 for (_, s), n in zip(steps, shape, strict=True))
        if any(shifts):
            widths = self.halos.get(name, (0,) * len(shape))
            self.halos[name] = tuple(max(w, abs(s)) for w, s in zip(widths, shifts, strict=True))
        source = Shifted(name, shifts, jet.letter.barred)
        return self._at(source, shape, tuple(site for site, _ in steps), scope)

    def _placed_sum(self, total: Over, scope: Scope) -> Operation:
        axes = tuple(ordered(free_indices(total)))
        if total not in self._sums:
            self._sums[total] = self._sum(total, axes)
        return self._at(self._sums[total], self.shape(axes), axes, scope)

    def _sum(self, total: Over, axes: tuple[Index, ...]) -> Operation:
        """A matrix product where the summand allows, and else a sum over the edges of a sparse
        coupling, or over all pairs."""
        summand, inner = total.opened()
        if len(axes) == 1:
            if (found := self._products([summand], axes[0], inner)) is not None:
                return found
            if (found := self._over_edges(summand, axes[0], inner)) is not None:
                return found
            terms = sp.Add.make_args(multiplied_out(_separated(summand)))
            if len(terms) <= _SEPARATED_TERMS and (found := self._products(terms, axes[0], inner)):
                return found
        return Total(self.table(summand, (*axes, inner)))

    def _products(self, terms: Any, row: Index, column: Index) -> Operation | None:
        parts = [list(_by_sites(term, row, column)) for term in terms]
        if not all(_is_fixed(both) for *_, both in parts):
            return None
        leaves: list[tuple[sp.Symbol, Operation]] = []
        total = sp.S.Zero
        for number, (left, right, both) in enumerate(parts):
            vector, found = self.table(right, (column,)), Total(self.table(right, (column,)))
            product: Operation = Arranged(found, (), 1)
            if both != 1:
                core = self.values.matrix(both, row, column).core
                product = MatrixProduct(self.store((core.real, core.imaginary)), vector)
            names = [Field(f"_{k}{number}", own_tag("leaf", None), complex=True) for k in "lr"]
            leaves += zip(names, (self.table(left, (row,)), product), strict=True)
            total += sp.Mul(*names)
        return Tabulated(total, tuple(leaves), self.shape((row,)))

    def _over_edges(self, summand: sp.Expr, row: Index, column: Index) -> Operation | None:
        coupling = sp.Mul(*filter(_is_fixed, sp.Mul.make_args(summand)))
        if (found := pattern(self.values, coupling, (row, column))) is None:
            return None
        places, entries, rest = found
        scope = Scope(places, (len(places[row]),))
        weights = Given(self.store(np.reshape(entries * np.ones(scope.shape), (-1, 1))))
        names = [Field(f"_{k}", own_tag("leaf", None), complex=True) for k in "wv"]
        moving = sp.Mul(*(f for f in sp.Mul.make_args(summand) if not _is_fixed(f)))
        leaves = zip(names, (weights, self._tabulated(rest * moving, scope)), strict=True)
        terms = Tabulated(sp.Mul(*names), tuple(leaves), scope.shape)
        return OverEdges(self.store(places[row].astype(np.int32)), terms, self.values.size(row))


def _by_sites(term: sp.Expr, row: Index, column: Index) -> Iterator[sp.Expr]:
    """The factors without the column, those without the row, and those that hold both."""
    factors = [(f, free_indices(f)) for f in sp.Mul.make_args(term)]
    yield sp.Mul(*(f for f, own in factors if column not in own))
    yield sp.Mul(*(f for f, own in factors if column in own and row not in own))
    yield sp.Mul(*(f for f, own in factors if {row, column} <= own))


def _separated(summand: sp.Expr) -> sp.Expr:
    """With waves of a sum of fields written as products."""

    def is_wave(node: sp.Basic) -> bool:
        return isinstance(node, sp.sin | sp.cos) and node.args[0].is_Add and bool(jets_in(node))

    def by_addition(node: sp.Expr) -> sp.Expr:
        a, b = node.args[0].as_two_terms()
        if isinstance(node, sp.sin):
            return _separated(sp.sin(a) * sp.cos(b) + sp.cos(a) * sp.sin(b))
        return _separated(sp.cos(a) * sp.cos(b) - sp.sin(a) * sp.sin(b))

    return summand.replace(is_wave, by_addition)
