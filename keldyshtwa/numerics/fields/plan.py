"""Expressions in jets as plans of array operations.

The value of an expression has an axis for each of its free indices, and then one for the
trajectories. A plan holds shapes and no numbers. Those come as `data`, so that new parameters need
no new compilation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import t
from keldyshtwa.couplings.formats import apply_all, scatter
from keldyshtwa.numerics.stepping.fusion import stored

Arrays = Mapping[str, Array]
"""Fields and noises by name, each of shape (…its lattice, trajectories)."""


class Frame:
    """One time and one state. `halos` says how far each array is read beyond a site."""

    def __init__(
        self,
        data: Sequence[Any],
        halos: Mapping[str, tuple[int, ...]],
        xp: ModuleType,
        time: Array,
        arrays: Arrays,
    ) -> None:
        self.data, self.halos, self.xp, self.time, self.arrays = data, halos, xp, time, arrays
        self._known: dict[Any, Array] = {}

    def __call__(self, operation: Operation) -> Array:
        if operation not in self._known:
            self._known[operation] = operation.value(self)
        return self._known[operation]

    def whole(self, table: Tabulated) -> Array:
        """With every axis of its sites at full length."""
        value = self(table)
        return self.xp.broadcast_to(value, (*table.shape, value.shape[-1]))

    def wrapped(self, name: str) -> Array:
        """An array with its periodic continuation around it."""
        if name not in self._known:
            array = stored(self.arrays[name])
            for axis, width in enumerate(self.halos[name]):
                before = (slice(None),) * axis
                ends = array[*before, slice(-width, None)], array[*before, slice(width)]
                array = self.xp.concatenate([ends[0], array, ends[1]], axis) if width else array
            self._known[name] = stored(array)
        return self._known[name]


@dataclass(frozen=True)
class Operation:
    def value(self, frame: Frame) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Given(Operation):
    number: int

    def value(self, frame: Frame) -> Array:
        return frame.data[self.number]


@dataclass(frozen=True)
class Shifted(Operation):
    """A field or a noise at the neighbours of all its sites."""

    name: str
    shifts: tuple[int, ...]
    barred: bool

    def value(self, frame: Frame) -> Array:
        array = frame.arrays[self.name]
        if any(widths := frame.halos.get(self.name, ())):
            places = zip(widths, self.shifts, array.shape, strict=False)
            array = frame.wrapped(self.name)[tuple(slice(w + s, w + s + n) for w, s, n in places)]
        return array.conj() if self.barred else array


@dataclass(frozen=True)
class Arranged(Operation):
    """The axes of a value, moved to their `positions` among `rank` axes."""

    source: Operation
    positions: tuple[int, ...]
    rank: int

    def value(self, frame: Frame) -> Array:
        order = (*np.argsort(self.positions), len(self.positions))
        missing = tuple(k for k in range(self.rank) if k not in self.positions)
        return frame.xp.expand_dims(frame(self.source).transpose(order), missing)


@dataclass(frozen=True)
class Taken(Operation):
    """The entries of a value at the flat places that the data list."""

    source: Operation
    shape: tuple[int, ...]
    places: int

    def value(self, frame: Frame) -> Array:
        value = frame(self.source)
        whole = frame.xp.broadcast_to(value, (*self.shape, value.shape[-1]))
        return stored(whole.reshape(-1, value.shape[-1]))[frame.data[self.places]]


@dataclass(frozen=True)
class Tabulated(Operation):
    """An expression whose symbols stand for operations. Its value broadcasts to `shape`."""

    expr: sp.Expr
    leaves: tuple[tuple[sp.Symbol, Operation], ...]
    shape: tuple[int, ...]
    real: bool = False

    def value(self, frame: Frame) -> Array:
        leaves = dict(self.leaves)
        found = evaluate(self.expr, lambda x: frame.time if x == t else frame(leaves[x]), frame.xp)
        found = frame.xp.asarray(found) * 1.0
        found = found.reshape((1,) * (len(self.shape) + 1 - found.ndim) + found.shape)
        return found.real if self.real else found


@dataclass(frozen=True)
class Total(Operation):
    """The sum over the last axis of sites."""

    summand: Tabulated

    def value(self, frame: Frame) -> Array:
        return frame.whole(self.summand).sum(axis=-2)


@dataclass(frozen=True)
class MatrixProduct(Operation):
    """The data hold the real and the imaginary part of a coupling, in their storage."""

    matrix: int
    vector: Tabulated

    def value(self, frame: Frame) -> Array:
        return times_coupling(frame.data[self.matrix], frame.whole(self.vector), frame.xp)


def times_coupling(parts: Any, vector: Array, xp: ModuleType) -> Array:
    real, imaginary = parts
    found = apply_all(real, vector, xp) + xp.zeros((1, 1), vector.dtype)
    return found + 1j * apply_all(imaginary, vector, xp) if imaginary else found


@dataclass(frozen=True)
class OverEdges(Operation):
    """For each of `size` sites, the sum over the edges of a graph that begin there."""

    rows: int
    summand: Tabulated
    size: int

    def value(self, frame: Frame) -> Array:
        terms = frame.whole(self.summand)
        target = frame.xp.zeros((self.size, terms.shape[-1]), terms.dtype)
        return scatter(target, frame.data[self.rows], terms, frame.xp)
