"""Solves dy/dt = G(t) y: by the exponential of a constant G, or by Taylor series cell by cell."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from math import ceil, log2
from operator import mul

import numpy as np
from scipy.linalg.blas import dznrm2

from keldyshtwa.numerics.inputs.values import Values

from .cells import MAX_RADIANS, TOLERANCE, PolynomialCells, cells_of
from .generator import Generator

_MOST_TERMS, _LARGEST_EXPONENTIAL = 80, 512
_BATCH_WORK, _BATCH_CELLS = 2000, 256
_EPSILON = np.finfo(float).eps


def _length(state: np.ndarray) -> float:
    return float(dznrm2(state.ravel()))


def _series(generator: Generator, powers: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The terms y_k of y = Σ y_k x^k, from (k + 1) y_{k+1} = Σ_sj powers[s, j] G_s y_{k−j}.

    With a third axis, `powers` differs from column to column of `start`.
    """
    degree = powers.shape[1] - 1
    sizes = generator.norms @ np.abs(powers).reshape(*powers.shape[:2], -1).max(axis=-1)
    # What a term that is i places back can still add to later ones.
    pending = np.cumsum(sizes[::-1]).tolist()
    terms = np.empty((degree + _MOST_TERMS, *start.shape), complex)
    terms[:degree], terms[degree] = 0, start
    flat, backwards = terms.reshape(len(terms), -1), np.ascontiguousarray(powers[:, ::-1])
    norms = [0.0] * degree + [_length(start)]
    for k in range(1, _MOST_TERMS):
        recent = slice(k - 1, k + degree)
        if sum(map(mul, pending, norms[recent])) <= (0.1 * TOLERANCE * k * norms[degree]):
            return terms[degree : degree + k]
        if powers.ndim == 2:
            mixed = np.dot(backwards, flat[recent]).reshape(-1, *start.shape)
        else:
            mixed = np.einsum("sjc,jnc->snc", backwards, terms[recent])
        np.multiply(generator(mixed), 1 / k, out=terms[degree + k])
        norms.append(_length(terms[degree + k]))
    raise ArithmeticError("The master equation could not be integrated: its series diverges.")


def _by_series(
    generator: Generator, cells: PolynomialCells, state: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """A cell's series also gives the state at the times within it."""
    reached, batch = np.searchsorted(times, cells.edges, "right"), 1 + 2**20 // state.size
    for cell, powers in enumerate(cells.powers):
        terms = _series(generator, powers, state)
        (start, end), flat = cells.edges[cell : cell + 2], terms.reshape(len(terms), -1)
        shares = (times[reached[cell] : reached[cell + 1]] - start) / (end - start)
        for first in range(0, len(shares), batch):
            weights = np.vander(shares[first : first + batch], len(terms), increasing=True)
            yield from (weights @ flat.view(float)).view(complex).reshape(-1, *state.shape)
        state = terms.sum(axis=0)


def _by_propagators(
    generator: Generator, cells: PolynomialCells, state: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """For a small system, the series of many cells at once, each from the unit matrix."""
    size, wanted = generator.size, np.isin(cells.edges[1:], times)
    for first in range(0, len(wanted), _BATCH_CELLS):
        batch = slice(first, first + _BATCH_CELLS)
        powers = np.repeat(cells.powers[batch].transpose(1, 2, 0), size, axis=-1)
        units = np.tile(np.eye(size, dtype=complex), len(wanted[batch]))
        propagators = _series(generator, powers, units).sum(axis=0).reshape(size, -1, size)
        for propagator, output in zip(propagators.swapaxes(0, 1), wanted[batch], strict=True):
            state = propagator @ state
            if output:
                yield state


def _exponential_less_one(matrix: np.ndarray, norm: float) -> np.ndarray:
    """exp(A) − 1 by scaling and squaring.

    With the 1 added, as in SciPy's expm, a slow decay would be rounded away beside a fast phase.
    """
    squarings = max(ceil(log2(8 * norm)), 0) if norm else 0
    small = matrix / 2.0**squarings
    found = small / 10
    for k in range(9, 0, -1):
        found = (small + small @ found) / k
    for _ in range(squarings):
        found = 2 * found + found @ found
    return found


def _distinct_steps(times: np.ndarray) -> list[float]:
    """A step is repeated for as long as it meets the times to their own rounding."""
    steps, origin, count, length = [], times[0], 0, 0.0
    rounding = 2 * np.spacing(np.abs(times).max())
    even = (times[-1] - times[0]) / (len(times) - 1)
    for before, time in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
        if not count or abs(origin + (count + 1) * length - time) > rounding:
            origin, count = before, 0
            length = even if abs(time - before - even) <= rounding else time - before
        steps.append(length)
        count += 1
    return steps


def _by_exponential(
    generator: Generator, steps: list[float], state: np.ndarray
) -> Iterator[np.ndarray]:
    matrix, [norm] = generator(np.eye(generator.size)[None]), generator.norms
    if (rounding := _EPSILON * norm * sum(steps)) > 1e-3:
        warnings.warn(
            f"times: the span times the largest rate is {norm * sum(steps):.2g}, so rounding can "
            f"move the result by {min(rounding, 1):.1g}. Go to a rotating frame.",
            stacklevel=2,
        )
    known = None
    for length in steps:
        if length != known:
            known, change = length, _exponential_less_one(matrix * length, norm * length)
        yield (state := state + change @ state)


def _exponential_pays(generator: Generator, steps: list[float]) -> bool:
    """The costs are rough, in nanoseconds. They choose between two ways to the same numbers."""
    radians = float(generator.norms[0] * sum(steps))
    products = (1 + np.count_nonzero(np.diff(steps))) * (12 + log2(1 + radians / len(steps)))
    dense = products * (3e3 + 0.3 * generator.size**3) + len(steps) * generator.size**2
    sparse = 3e5 + 5 * radians * (1e4 + 2 * generator.entries)
    return bool(dense < sparse or radians > MAX_RADIANS)


class Propagation:
    """From the first of the `times` to the others. Between two `edges` no pulse may hide."""

    def __init__(
        self, generator: Generator, values: Values, times: np.ndarray, edges: np.ndarray
    ) -> None:
        self._generator, self._times = generator, times
        self._steps: list[float] = []
        self._cells: PolynomialCells | None = None
        if len(times) < 2:
            return
        if len(generator.signals) == 1 and generator.size <= _LARGEST_EXPONENTIAL:
            steps = _distinct_steps(times)
            if _exponential_pays(generator, steps):
                self._steps = steps
                return
        edges = np.union1d(edges.clip(times[0], times[-1]), times[[0, -1]])
        self._cells = cells_of(generator, values, edges)
        many = len(self._cells.powers) > 8
        self._batched = many and generator.size**2 * self._cells.powers[0].size <= _BATCH_WORK
        if self._batched and not np.isin(times, self._cells.edges).all():
            self._cells = cells_of(generator, values, np.union1d(self._cells.edges, times))

    def __call__(self, state: np.ndarray) -> Iterator[np.ndarray]:
        """The state at each time, beginning with the one given."""
        yield state
        if self._steps:
            yield from _by_exponential(self._generator, self._steps, state)
        elif self._cells is not None:
            method = _by_propagators if self._batched else _by_series
            yield from method(self._generator, self._cells, state, self._times)
