"""A polynomial as a plan of array operations, in which a double sum costs one matrix product.

The indices of a term and the couplings between them form a graph. Where that is a tree, it
is contracted from the leaves. Complex coefficients are split into real arrays beforehand, so
that only the wanted part is ever computed. Equal subtrees are evaluated once.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import cached, indices_in
from keldyshtwa.algebra.monomials import Term, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index

from .factors import Factor, Traits, is_moving, standard

Node = tuple[tuple[Any, ...], ...]
"""A product. Its items are ("array", factor, part), ("variable", family, name, power, where),
("sum", size, node), ("apply", factor, part, transposed, size, node) and
("tensor", factor, part, axes, nodes)."""

UNIT = "one"
"""A variable equal to 1. It keeps a site in a term that does not otherwise depend on it."""

Use = tuple[Factor, tuple[Index, ...], bool]


@cached
def _uses(
    atom: sp.Expr, free: frozenset[Index], own_fields: tuple[sp.Symbol, ...]
) -> tuple[complex, tuple[Use, ...]]:
    """An atom as a constant and factors, such that the couplings between indices form a forest."""
    constant, groups = 1 + 0j, {}  # type: ignore[var-annotated]
    for factor in sp.Mul.make_args(atom):
        if factor.is_number:
            constant *= complex(factor)
        else:
            labels = indices_in(factor)
            key = labels, is_moving(factor, own_fields) if len(labels) < 2 else None
            groups[key] = groups.get(key, sp.S.One) * factor
    components: list[tuple[frozenset[Index], list[frozenset[Index]]]] = []
    for labels in (labels for labels, _ in groups if len(labels) > 1):
        touching = [each for each in components if each[0] & labels]
        merged = (
            labels.union(*(each[0] for each in touching)),
            [labels, *(e for each in touching for e in each[1])],
        )
        components = [each for each in components if each not in touching] + [merged]
    uses = [
        standard(expr, tuple(labels), "plain", moving)
        for (labels, moving), expr in groups.items()
        if len(labels) < 2
    ]
    for members, edges in components:
        whole = sp.Mul(*(groups[edge, None] for edge in edges))
        tree = sum(len(edge) - 1 for edge in edges) < len(members)
        if tree and len(members & free) < 2 and not is_moving(whole, own_fields):
            for edge in edges:
                kind = "matrix" if len(edge) == 2 else "tensor"
                uses.append(standard(groups[edge, None], tuple(sorted(edge, key=str)), kind, False))
        else:
            uses.append(
                standard(
                    whole, tuple(sorted(members, key=str)), "tensor", is_moving(whole, own_fields)
                )
            )
    return constant, tuple(uses)


@dataclass(frozen=True)
class Output:
    """A polynomial whose free indices, matched by name, are the axes of the result."""

    polynomial: Polynomial
    axes: tuple[str, ...] = ()
    own_fields: tuple[sp.Symbol, ...] = ()

    def uses(self, term: Term) -> tuple[complex, tuple[Use, ...]]:
        return _uses(term.atom, indices_in(term.atom) - set(term.bound), self.own_fields)

    @cached_property
    def factors(self) -> frozenset[Factor]:
        return frozenset(use[0] for term in self.polynomial.terms for use in self.uses(term)[1])


@dataclass(frozen=True)
class Formula:
    """Σ over `terms` of (Σ number · scalar node) · (a node for each axis) · joint tensors."""

    terms: tuple[Any, ...]

    def __bool__(self) -> bool:
        return bool(self.terms)


class Planner:
    """Turns outputs into formulas, for given sizes and traits. Factors are known by number."""

    def __init__(self, traits: Mapping[Factor, Traits], sizes: Mapping[sp.Expr, int]) -> None:
        self.traits, self.sizes = traits, sizes
        self.numbers = {factor: number for number, factor in enumerate(traits)}

    def plan(self, output: Output, *, imaginary: bool = False) -> Formula:
        """The real or the imaginary part. Weights add up exactly, so none is lost by another."""
        found: dict[Any, dict[Node, Fraction]] = {}
        for number, term in output.polynomial:
            constant, uses = output.uses(term)
            for parts in product(*(self._parts(use) for use in uses)):
                weight = constant * (-1j if imaginary else 1)
                for unit, _ in parts:
                    weight *= unit
                if weight.real:
                    chosen = [(*use[:2], part) for use, (_, part) in zip(uses, parts, strict=True)]
                    sign, key, scalar = _Tree(self, term, chosen).contract(output.axes)
                    scalars = found.setdefault(key, {})
                    share = sign * Fraction(number) * Fraction(weight.real)
                    scalars[scalar] = scalars.get(scalar, 0) + share
        terms = (
            (*key, tuple((float(n), node) for node, n in sorted(scalars.items(), key=repr) if n))
            for key, scalars in sorted(found.items(), key=repr)
        )
        return Formula(tuple(term for term in terms if term[2]))

    def _parts(self, use: Use) -> Iterator[tuple[complex, int]]:
        factor, _, conjugated = use
        real, imaginary = self.traits[factor]
        if real is not None:
            yield 1, 0
        if imaginary is not None:
            yield (-1j if conjugated else 1j), 1


def _node(items: list[tuple[Any, ...]]) -> Node:
    return tuple(sorted(items, key=repr))


class _Tree:
    """The contraction of one term whose factors are real."""

    def __init__(
        self, planner: Planner, term: Term, uses: list[tuple[Factor, tuple[Index, ...], int]]
    ) -> None:
        self.planner, self.term, self.sign = planner, term, 1
        self.edges = [use for use in uses if len(use[1]) > 1]
        self.items: dict[Index | None, list[tuple[Any, ...]]] = {None: []}
        self.items |= {each: [] for each in (*term.bound, *indices_in(term.atom))}
        for factor, labels, part in uses:
            if len(labels) < 2:
                self.items[labels[0] if labels else None].append(
                    ("array", planner.numbers[factor], part)
                )
        for (family, label), local in by_site(term.monomial).items():
            where = (label, label + 1) if isinstance(label, int) else (0, self.size(label))
            home = self.items.setdefault(None if isinstance(label, int) else label, [])
            home += [
                ("variable", family, name, power, where) for name, power in local if name != UNIT
            ]

    def size(self, label: Index) -> int:
        return self.planner.sizes[label.size]

    def gather(self, label: Index) -> Node:
        """Everything that hangs on a label, as a vector over that label."""
        items = self.items.pop(label)
        while edge := next((edge for edge in self.edges if label in edge[1]), None):
            self.edges.remove(edge)
            factor, labels, part = edge
            number = self.planner.numbers[factor]
            if factor.kind == "tensor":
                nodes = tuple(() if each == label else self.gather(each) for each in labels)
                items.append(
                    ("tensor", number, part, (labels.index(label),), (self.size(label),), nodes)
                )
                continue
            transposed, parity = labels[1] == label, self.planner.traits[factor][part]
            if transposed and parity:
                transposed, self.sign = False, self.sign * parity
            other = labels[0] if labels[1] == label else labels[1]
            items.append(("apply", number, part, transposed, self.size(other), self.gather(other)))
        return _node(items)

    def contract(self, axes: tuple[str, ...]) -> tuple[int, Any, Node]:
        free = {x.name: x for x in self.items if x is not None and x not in self.term.bound}
        joint = []
        for edge in [edge for edge in self.edges if len(set(edge[1]) & set(free.values())) > 1]:
            self.edges.remove(edge)
            factor, labels, part = edge
            nodes = tuple(() if each in free.values() else self.gather(each) for each in labels)
            kept = [free[name] if free.get(name) in labels else None for name in axes]
            where = tuple(None if each is None else labels.index(each) for each in kept)
            sizes = tuple(1 if each is None else self.size(each) for each in kept)
            joint.append(("tensor", self.planner.numbers[factor], part, where, sizes, nodes))
        along = tuple(
            (self.size(free[name]), self.gather(free[name])) if name in free else (None, ())
            for name in axes
        )
        scalar = self.items.pop(None)
        while self.items:
            label: Any = min(self.items, key=str)
            scalar.append(("sum", self.size(label), self.gather(label)))
        return self.sign, (along, _node(joint)), _node(scalar)
