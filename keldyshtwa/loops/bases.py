"""Feynman rules as arrays, and the wait between two vertices in a basis that makes J triangular."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, reduce
from math import prod
from operator import add
from typing import NamedTuple

import numpy as np
import sympy as sp

from .timeorder import Flow, opposite
from .vertices import Nonzero, Vertices, WaveVector

MOST_ENTRIES = 20_000_000


class Triangular(NamedTuple):
    """J = forth · (diag(rates) + above) · back."""

    forth: np.ndarray
    back: np.ndarray
    rates: np.ndarray
    above: np.ndarray


def on_axis(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


class Basis(ABC):
    """`FeynmanRules`. `loop` are the components of the momentum of a loop."""

    dtype: type

    def __init__(self, vertices: Vertices, loop: WaveVector = ()) -> None:
        self.vertices, self.loop, self.has_momentum = vertices, loop, bool(vertices.momentum)
        self.vertex, self.covariance = cache(self._vertex), cache(self._covariance)

    @abstractmethod
    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray: ...

    @abstractmethod
    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray: ...

    @abstractmethod
    def _entry(self, expr: sp.Expr) -> object: ...

    def tidied(self, values: np.ndarray) -> np.ndarray:
        return values

    def wave(self, flow: Flow) -> WaveVector:
        pairs = zip(self.vertices.momentum, self.loop, strict=True)
        return tuple(flow[0] * k + flow[1] * p for k, p in pairs)

    def array(self, entries: Nonzero, shape: tuple[int, ...]) -> np.ndarray:
        if prod(shape) > MOST_ENTRIES:
            raise too_large(self.vertices.size)
        found: np.ndarray = np.zeros(shape, self.dtype)
        for place, expr in entries.items():
            found[place] = self._entry(expr)
        return found

    def _covariance(self, flow: Flow) -> np.ndarray:
        noise = self.vertex((flow, opposite(flow)), ())
        return self.waited(noise, {1: flow, 2: opposite(flow)}, 0)

    def forth(self, flow: Flow) -> np.ndarray:
        """From the basis of this momentum to the variables."""
        return np.eye(self.vertices.size)

    def back(self, flow: Flow) -> np.ndarray:
        return np.eye(self.vertices.size)


class TriangularBasis(Basis):
    """The time between two vertices then costs no inverse of a matrix."""

    def __init__(self, vertices: Vertices, loop: WaveVector = ()) -> None:
        super().__init__(vertices, loop)
        self.triangular = cache(self._triangular)

    @abstractmethod
    def _triangular(self, flow: Flow) -> Triangular: ...

    @abstractmethod
    def _inverse(self, rates: np.ndarray, sign: int) -> np.ndarray:
        """−1/(rate + i·sign·ω), with the frequencies along the first axis."""

    def plain(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        """A vertex in the variables themselves."""
        entries = self.vertices([*map(self.wave, outgoing)], [*map(self.wave, incoming)])
        return self.array(entries, (self.vertices.size,) * len(outgoing + incoming))

    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        if not (values := self.tidied(values)).any():
            return values
        parts, axes = {axis: self.triangular(x) for axis, x in moving.items()}, range(values.ndim)
        rates = sum(x.rates.reshape([-1 if k == a else 1 for k in axes]) for a, x in parts.items())
        inverse = self._inverse(np.asarray(rates), sign)
        found = term = inverse * values
        # What lies above the diagonals is nilpotent, so this series ends.
        while (term := reduce(add, (on_axis(x.above, term, a) for a, x in parts.items()))).any():
            found = found + (term := self.tidied(inverse * term))
        return self.tidied(found)


def undamped() -> ValueError:
    return ValueError(
        "point: a deviation from it is undamped, so the loops have no value. Give it a mass."
    )


def too_large(size: int) -> ValueError:
    return ValueError(
        f"order: {size} real fields are too many for these diagrams. Ask for fewer loops, or for a "
        "uniform lattice use its self-energy in momentum."
    )
