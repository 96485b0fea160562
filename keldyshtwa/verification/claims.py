"""What a derivation says, as plain SymPy expressions, and its value at a point."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import prod
from typing import NamedTuple

import sympy as sp

from keldyshtwa.algebra.symbols import Field, Index, index
from keldyshtwa.operators.recipe import Recipe

from .digits import HALF, ONE, I, Precise
from .expressions import Bindings, InstanceEvaluator
from .instance import Instance, label_of
from .point import Coordinate, DeltaExpansion, RandomPoint, derivative
from .words import collected, lengths_in

_Terms = list[tuple[tuple[Coordinate, ...], Precise]]


class InMatrices(NamedTuple):
    """The family that the equations have for a typed one, and the matrices whose symbols are its
    fields."""

    family: str
    generators: tuple[sp.ImmutableMatrix, ...]


@dataclass(frozen=True)
class Claims:
    """The model as typed, and the equations as shown.

    `rules` are those that the derivation took for H and then for each channel: "phi", "theta",
    "covariant", "collective", "split" for a rate matrix with a local part, or "unordered" for the
    ordinary product without its ordering term. A step weight made by hand has none.
    `ordering` is that of the modes' symbols: 0 for Weyl, 1 for normal and −1 for antinormal.
    `finite` has the families that are in matrix form.
    """

    hamiltonian: Recipe
    channels: tuple[Recipe, ...]
    rules: tuple[str, ...]
    imaginary: bool
    fields: tuple[sp.Expr, ...]
    weight: sp.Expr
    drift: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    dropped: tuple[sp.Expr, ...]
    ordering: int = 0
    finite: Mapping[str, InMatrices] = dataclasses.field(default_factory=dict)

    @cached_property
    def lengths(self) -> dict[str, sp.Expr]:
        """Of the large spins, by family."""
        found = lengths_in((self.hamiltonian, *self.channels))
        return {family: length for family, length in found.items() if family not in self.finite}


@lru_cache(maxsize=1 << 16)
def _has_responses(node: sp.Basic) -> bool:
    return any(symbol.tag[2] == "response" for symbol in node.atoms(Field))


class ClaimedEquations(InstanceEvaluator):
    """Evaluates the claims, with the fields at a point."""

    def __init__(self, instance: Instance, point: RandomPoint) -> None:
        super().__init__(instance, typed=False)
        self.point = point

    def _leaf(self, node: sp.Expr, bindings: Bindings) -> Precise:
        if not isinstance(label_of(node), Field):
            return super()._leaf(node, bindings)
        site, slot = self._coordinate(node, bindings)
        return self.point.fields(site)[slot]

    def _coordinate(self, node: sp.Expr, bindings: Bindings) -> Coordinate:
        family, slot, _, number = label_of(node).tag
        return (family, self.whole(node.indices[0], bindings) if node.is_Indexed else number), slot

    def _sites(self, field: sp.Expr, name: str) -> Iterator[tuple[Coordinate, Bindings]]:
        """An indexed field stands for every site: as n in a row, and as m in a column."""
        if not field.is_Indexed:
            yield self._coordinate(field, {}), {}
            return
        [label] = field.indices
        for k in range(self.whole(label.size, {})):
            yield self._coordinate(field, {label: k}), {index(name, label.size): k}

    def drift(self, claims: Claims, now: Bindings) -> dict[Coordinate, Precise]:
        rows = zip(claims.fields, claims.drift, strict=True)
        return {a: self(x, {**now, **n}) for field, x in rows for a, n in self._sites(field, "n")}

    def kept(self, claims: Claims, now: Bindings) -> DeltaExpansion:
        """weight + A·∂ + ½ D ∂∂."""
        terms = [(derivative(), self(claims.weight, now))]
        terms += [(derivative(a), x) for a, x in self.drift(claims, now).items()]
        for (row, column), entry in claims.diffusion.todok().items():
            terms += [
                (derivative(a, b), HALF * self(entry, {**now, **n, **m}))
                for a, n in self._sites(claims.fields[row], "n")
                for b, m in self._sites(claims.fields[column], "m")
            ]
        return collected(terms)

    def dropped(self, claims: Claims, now: Bindings) -> DeltaExpansion:
        """The dropped terms of ℓ, with i∂ in place of each response."""
        terms = (term for expr in claims.dropped for term in self._terms(expr, now))
        return collected((derivative(*by), x) for by, x in terms)

    def _terms(self, node: sp.Expr, bindings: Bindings) -> _Terms:
        if not _has_responses(node):
            value = self(node, bindings)
            return [((), value)] if value.size or value.doubt else []
        if node.is_Add:
            return [term for part in node.args for term in self._terms(part, bindings)]
        if isinstance(node, sp.Sum):
            inside = self.over(node.limits, bindings)
            return [term for each in inside for term in self._terms(node.function, each)]
        if node.is_Mul or node.is_Pow:
            plain, factors = _factors(node)
            value = self._product(plain, bindings) if plain else ONE
            parts = (self._terms(factor, bindings) for factor in factors)
            return reduce(_multiplied, parts, [((), value)]) if value.size or value.doubt else []
        return [((self._coordinate(node, bindings),), I)]

    def work(self, claims: Claims) -> int:
        """About how many operations one evaluation takes."""

        def count(node: sp.Basic) -> int:
            if isinstance(node, sp.Sum):
                return sites(*node.variables) * count(node.function)
            return 1 + (0 if node.is_Indexed else sum(map(count, node.args)))

        def sites(*labels: sp.Basic) -> int:
            return prod(self.whole(each.size, {}) for each in labels if isinstance(each, Index))

        rows = [sites(*getattr(field, "indices", ())) for field in claims.fields]
        drift = sum(n * count(entry) for n, entry in zip(rows, claims.drift, strict=True))
        diffusion = (rows[a] * rows[b] * count(x) for (a, b), x in claims.diffusion.todok().items())
        return drift + sum(diffusion) + sum(map(count, (claims.weight, *claims.dropped)))


@lru_cache(maxsize=1 << 16)
def _factors(node: sp.Expr) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """Those without responses and those with them, a power counting as repeated factors."""
    factors = (node.base,) * int(node.exp) if node.is_Pow else node.args
    plain = tuple(factor for factor in factors if not _has_responses(factor))
    return plain, tuple(filter(_has_responses, factors))


def _multiplied(first: _Terms, second: _Terms) -> _Terms:
    return [(a + b, x * y) for a, x in first for b, y in second]
