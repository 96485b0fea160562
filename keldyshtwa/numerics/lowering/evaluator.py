"""Evaluates formulas on a batch of trajectories, with NumPy or with jax.numpy.

Every field is an array of shape (sites, trajectories).
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.couplings.formats import apply_all, scatter
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.numerics.kinds.own import own_value
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.sites.kind import identify

from .factors import Factor, Traits, bind, raw_name
from .formula import Formula, Node, Output, Planner

PhasePoints = dict[str, dict[str, Array]]


@dataclass(frozen=True)
class Registry:
    """What compiled code knows of the coefficients. Their values come apart, as `data`."""

    factors: tuple[Factor, ...]
    traits: tuple[Traits, ...]
    sizes: tuple[tuple[sp.Expr, int], ...]
    own_fields: tuple[sp.Symbol, ...]

    @staticmethod
    def bind(
        outputs: Iterable[Output], values: Values, own_fields: tuple[sp.Symbol, ...] = ()
    ) -> tuple[Registry, list[FactorData]]:
        outputs = list(outputs)
        factors = tuple(sorted({f for output in outputs for f in output.factors}, key=_order))
        ranges = {each.size for output in outputs for each in output.polynomial.indices}
        sizes = tuple(sorted(((size, values.size(size)) for size in ranges), key=str))
        bound = [bind(factor, values, own_fields) for factor in factors]
        registry = Registry(factors, tuple(traits for traits, _ in bound), sizes, own_fields)
        return registry, [data for _, data in bound]

    @cached_property
    def planner(self) -> Planner:
        return Planner(dict(zip(self.factors, self.traits, strict=True)), dict(self.sizes))


_ORDER: dict[Factor, str] = {}


def _order(factor: Factor) -> str:
    if factor not in _ORDER:
        _ORDER[factor] = f"{factor.kind} {factor.expr} {[each.size for each in factor.indices]}"
    return _ORDER[factor]


class _Raw(Values):
    def array(self, label: sp.Symbol) -> Any:
        return self.given[raw_name(label)]


class Evaluator:
    """Formulas at one time and one state. `fixed` overrides moving factors, by number."""

    def __init__(
        self,
        registry: Registry,
        data: Sequence[FactorData],
        xp: ModuleType,
        time: Array,
        state: PhasePoints,
        fixed: Mapping[int, Array] | None = None,
    ) -> None:
        self.registry, self.data, self.xp = registry, data, xp
        self.time, self.state, self.fixed = time, state, fixed or {}
        self._known: dict[Any, Array] = {}

    def __call__(self, formula: Formula, shape: tuple[int, ...] = ()) -> Array:
        """An array that broadcasts to (*shape, trajectories)."""
        total = None
        for along, joint, scalars in formula.terms:
            parts = [
                number * self.node(node) if number != 1 else self.node(node)
                for number, node in scalars
            ]
            value = self.xp.reshape(reduce(operator.add, parts), (1,) * len(shape) + (-1,))
            for axis, (size, node) in enumerate(along):
                if node or size not in (None, shape[axis]):
                    vector = self._padded(self.node(node), size, shape[axis])
                    others = tuple(k for k in range(len(shape)) if k != axis)
                    value = value * self.xp.expand_dims(vector, others)
            for item in joint:
                value = value * self._item(item)
            total = value if total is None else total + value
        return self.xp.zeros((1,) * (len(shape) + 1)) if total is None else total

    def _padded(self, vector: Array, size: int, length: int) -> Array:
        if size == length:
            return vector
        return self.xp.pad(self._full(vector, size), ((0, length - size), (0, 0)))

    def _full(self, vector: Array, size: int) -> Array:
        return self.xp.broadcast_to(vector, (size, vector.shape[-1]))

    def node(self, node: Node) -> Array:
        """A product, of shape (sites or 1, trajectories or 1)."""
        if not node:
            return self.xp.ones((1, 1))
        items = sorted(map(self._item, node), key=lambda array: array.size)
        return self.xp.atleast_2d(reduce(operator.mul, items))

    def _item(self, item: tuple[Any, ...]) -> Array:
        if item not in self._known:
            self._known[item] = getattr(self, "_" + item[0])(*item[1:])
        return self._known[item]

    def _variable(self, family: str, name: str, power: int, where: tuple[int, int]) -> Array:
        value = numerical(family).variable(self.state[family], name, self.xp)
        return value[slice(*where)] ** power if power != 1 else value[slice(*where)]

    def _field(self, leaf: sp.Expr, grid: Mapping[Index, Array]) -> Array | None:
        if leaf == t:
            return self.time
        if leaf in self.registry.own_fields:
            return own_value(self.state, self.registry.own_fields.index(leaf))
        if not (found := identify(leaf)):
            return None
        family, slot, _, label = found
        value = numerical(family).field(self.state[family], slot, self.xp)
        return value[label : label + 1] if isinstance(label, int) else value[grid[label][:, 0]]

    def moving(self, number: int) -> tuple[Array, list[np.ndarray]]:
        """The value of a moving factor, one row for each entry, and the places of the entries."""
        factor, sizes = self.registry.factors[number], dict(self.registry.sizes)
        shape = [sizes[each.size] for each in factor.indices]
        places = list(np.indices(shape).reshape(len(shape), -1)) if shape else []
        if number in self.fixed:
            return self.xp.atleast_2d(self.fixed[number]), places
        grid = {each: place[:, None] for each, place in zip(factor.indices, places, strict=True)}
        raw = _Raw(
            {name: self.xp.asarray(array) for name, array in self.data[number].items()}, self.xp
        )
        lookup = raw.lookup(grid, lambda leaf: self._field(leaf, grid))
        return self.xp.atleast_2d(evaluate(factor.expr, lookup, self.xp)), places

    def _array(self, number: int, part: int) -> Array:
        if not self.registry.factors[number].moving:
            return self.data[number][part]
        value, _ = self.moving(number)
        return value.imag if part else value.real

    def _sum(self, size: int, node: Node) -> Array:
        values = self._full(self.node(node), size)
        if self.xp is np:
            return values.sum(axis=0, keepdims=True)
        # XLA's matrix product is up to twice as fast as its sum over rows.
        return self.xp.ones((1, size), values.dtype) @ values

    def _apply(self, number: int, part: int, transposed: bool, size: int, node: Node) -> Array:
        kernels = self.data[number][part][transposed]
        return apply_all(kernels, self._full(self.node(node), size), self.xp)

    def _tensor(
        self,
        number: int,
        part: int,
        axes: tuple[int | None, ...],
        sizes: tuple[int, ...],
        nodes: tuple[Node, ...],
    ) -> Array:
        if self.registry.factors[number].moving:
            places, value = self.moving(number)[1], self._array(number, part)
        else:
            places, parts = self.data[number]
            value = parts[part][:, None]
        for place, node in zip(places, nodes, strict=True):
            vector = self.node(node)
            value = value * (vector[place] if len(vector) > 1 else vector)
        where = tuple(np.zeros(len(places[0]), int) if k is None else places[k] for k in axes)
        target = self.xp.zeros((*sizes, value.shape[-1]), value.dtype)
        return scatter(target, where, self._full(value, len(places[0])), self.xp)
