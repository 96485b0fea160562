"""Feynman rules in numbers, for many momenta of one loop at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.linalg
import sympy as sp

from keldyshtwa.stochastic.positivity import NegativeDiffusionError

from .bases import Basis, undamped
from .timeorder import REST, Flow
from .vertices import Vertices, WaveVector


class OnMomenta(Basis):
    """In the variables themselves. The first axis runs over pairs of a momentum and a frequency."""

    dtype = complex

    def __init__(
        self, vertices: Vertices, loop: WaveVector, values: dict[sp.Expr, complex]
    ) -> None:
        super().__init__(vertices, loop)
        self.values, self._compiled = values, cache(self._compile)
        self.mass = 1.0

    @cached_property
    def gapless(self) -> np.ndarray:
        """The projector on the uniform deviations that do not relax, times a rate. A `mass` of so
        many times that lets a tadpole be worked out, which must then not depend on it."""
        jacobian = self.vertex((REST,), (REST,))[0]
        right, left = (scipy.linalg.null_space(x, 1e-14) for x in (jacobian, jacobian.T))
        return right @ np.linalg.pinv(left.T @ right) @ left.T * (np.abs(jacobian).max() or 1)

    def move(self, momenta: np.ndarray, frequencies: np.ndarray) -> None:
        """`momenta` has the shape (dimensions, pairs)."""
        self.momenta, self.frequencies = momenta, frequencies
        self.vertex.cache_clear()
        self.covariance.cache_clear()
        rates = np.linalg.eigvals(self.vertex(((0, 1),), ((0, 1),)))
        if (rates.real > 1e-14 * np.abs(rates).max(axis=-1, keepdims=True)).any():
            raise ValueError(
                "params: some waves do not decay, so a loop over them has no value. Expand about "
                "a stable point."
            )
        noise = self.vertex(((0, 1), (0, -1)), ()) @ self.vertices.partners
        if ((spread := np.linalg.eigvalsh(noise)) < -1e-12 * np.abs(spread).max()).any():
            raise NegativeDiffusionError("The diffusion is negative at the point, for some waves.")

    def _entry(self, expr: sp.Expr) -> complex:
        return complex(expr.xreplace(self.values))

    def _compile(
        self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]
    ) -> tuple[list[tuple[int, ...]], Callable[..., list[np.ndarray]]]:
        entries = self.vertices([*map(self.wave, outgoing)], [*map(self.wave, incoming)])
        arguments = [*self.values], self.loop
        return [*entries], sp.lambdify(arguments, [*entries.values()], cse=True, dummify=True)

    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        places, function = self._compiled(outgoing, incoming)
        shape = len(self.frequencies), *[self.vertices.size] * len(outgoing + incoming)
        found = np.zeros(shape, complex)
        with np.errstate(all="ignore"):
            entries = function(np.array([*self.values.values()]), self.momenta)
        for place, value in zip(places, entries, strict=True):
            np.moveaxis(found, 0, -1)[place] = value
        if not np.isfinite(found).all():
            raise ValueError("params: a vertex is not finite for these values.")
        return found

    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        """One loop has one or two lines under way."""
        if not values.any():
            return values
        size, (first, *second) = (
            self.vertices.size,
            (self.vertex((x,), (x,)) for x in moving.values()),
        )
        unit = np.eye(size)[None]
        matrix = np.kron(first, unit) + np.kron(unit, second[0]) if second else first
        matrix = matrix + 1j * sign * self.frequencies[:, None, None] * np.eye(matrix.shape[-1])
        if [*moving.values()] == [REST]:
            matrix = matrix - self.mass * self.gapless
        front = range(1, len(moving) + 1)
        ordered = np.moveaxis(values, [*moving], front)
        try:
            found = np.linalg.solve(-matrix, ordered.reshape(*matrix.shape[:2], -1))
        except np.linalg.LinAlgError:
            raise undamped() from None
        return np.moveaxis(found.reshape(ordered.shape), front, [*moving])
