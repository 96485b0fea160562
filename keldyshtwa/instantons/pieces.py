"""A path as polynomials in time, one after the other, and its action by Gauss's rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .landscape import Landscape

DEGREE = 4
_CHECKED_POINTS = 12
_RETIMED = 2.0
"""The largest factor by which a piece is made longer or shorter at once."""
_WAITING = 1e-3
"""Of the longest move of a piece."""
_AT_REST = 1e-6
"""Of the extent of a path, between two samples."""
_NEGLIGIBLE = 1e-8
"""Of the action that the same path would have without a drift."""


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def basis(knots: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
    """From a polynomial's values at the knots to its values, or a derivative, at the points."""
    inverse = np.linalg.inv(np.vander(knots, increasing=True))
    coefficients = np.polynomial.polynomial.polyder(inverse, order)
    return np.moveaxis(np.polynomial.polynomial.polyval(points, coefficients), 0, -1)


KNOTS = (chebyshev.chebpts2(DEGREE + 1) + 1) / 2
# With no more points than the degree, a field without noise can obey its equation at all of them.
POINTS, WEIGHTS = _gauss(DEGREE)
VALUES, SLOPES = basis(KNOTS, POINTS), basis(KNOTS, POINTS, 1)
_BETWEEN, _SHARES = _gauss(_CHECKED_POINTS)
_FINE = basis(KNOTS, _BETWEEN), basis(KNOTS, _BETWEEN, 1), basis(POINTS, _BETWEEN)


@dataclass(frozen=True)
class Pieces:
    """`knots` has the shape (pieces, DEGREE + 1, fields), and `steps` holds their durations.

    A noise of the strength `added` acts on every field beside its own, so that D has an inverse.
    """

    landscape: Landscape
    knots: np.ndarray
    steps: np.ndarray
    added: float

    @cached_property
    def edges(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.steps)])

    @cached_property
    def places(self) -> np.ndarray:
        return VALUES @ self.knots

    @cached_property
    def velocities(self) -> np.ndarray:
        return SLOPES @ (self.knots - self.knots[:, :1]) / self.steps[:, None, None]

    @cached_property
    def weights(self) -> np.ndarray:
        return self.steps[:, None] * WEIGHTS

    def diffusion(self, z: np.ndarray, added: float) -> np.ndarray:
        return self.landscape.diffusion(z) + added * np.eye(z.shape[-1])

    @cached_property
    def whitening(self) -> np.ndarray:
        """W, with WᵀW = D⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self.diffusion(self.places, self.added)))

    @cached_property
    def noise(self) -> np.ndarray:
        """W(ż − A)."""
        pushed = self.velocities - self.landscape.drift(self.places)
        return np.einsum("kgab,kgb->kga", self.whitening, pushed)

    @cached_property
    def momenta(self) -> np.ndarray:
        """p = D⁻¹(ż − A)."""
        return np.einsum("kgab,kga->kgb", self.whitening, self.noise)

    def _half_square(self, vectors: np.ndarray) -> float:
        return float((self.weights * (vectors**2).sum(-1)).sum() / 2)

    @cached_property
    def action(self) -> float:
        """Infinite where the diffusion is negative, or the equations have no value."""
        try:
            found = self._half_square(self.noise)
        except np.linalg.LinAlgError:
            return np.inf
        return found if np.isfinite(found) else np.inf

    @cached_property
    def gain(self) -> float:
        """∫H dt, which is minus the slope of the action by the log of the duration."""
        energy = (self.momenta * self.velocities - self.noise**2 / 2).sum(-1)
        return float((self.weights * energy).sum())

    @cached_property
    def retiming(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the factor of its duration at which H = 0 on it, and what that saves.
        Its action is a/h + bh − c, for the duration h and the same shape."""
        moving = np.einsum("kgab,kgb->kga", self.whitening, self.velocities)
        a, b = ((self.weights * (x**2).sum(-1)).sum(1) / 2 for x in (moving, moving - self.noise))
        factors = np.nan_to_num(np.sqrt(a / b), nan=1.0).clip(1 / _RETIMED, _RETIMED)
        return factors, a * (1 - 1 / factors) + b * (1 - factors)

    @property
    def saved(self) -> float:
        """By how much the added noise lowers the action, to first order."""
        return self.added * self._half_square(self.momenta)

    @cached_property
    def unit(self) -> float:
        """What errors are measured against. It is not zero for a path that follows the drift."""
        return self.action + _NEGLIGIBLE * self._half_square(self.velocities)

    def defects(self, added: float) -> np.ndarray:
        """For each piece, the action of the noise that it needs between the points of the rule,
        beyond the interpolated one. A barrier that those points miss shows here."""
        values, slopes, momenta = _FINE
        z, p = values @ self.knots, momenta @ self.momenta
        velocities = slopes @ (self.knots - self.knots[:, :1]) / self.steps[:, None, None]
        pushed = np.einsum("kgab,kgb->kga", self.diffusion(z, self.added), p)
        defect = velocities - self.landscape.drift(z) - pushed
        cost = defect * np.linalg.solve(self.diffusion(z, added), defect[..., None])[..., 0]
        return np.nan_to_num(self.steps * (np.abs(cost.sum(-1)) @ _SHARES) / 2, nan=np.inf)

    def at(self, times: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.edges[1:-1], times)
        shares = np.clip((times - self.edges[piece]) / self.steps[piece], 0, 1)
        return np.einsum("...j,...ja->...a", basis(KNOTS, shares), self.knots[piece])

    def recut(self, counts: np.ndarray) -> Pieces:
        """The same path with about `counts` new pieces for each old one."""
        marks = np.concatenate([[0], np.cumsum(counts)])
        even = np.linspace(0, marks[-1], int(np.ceil(marks[-1])) + 1)
        edges = np.interp(even, marks, self.edges)
        ends = self.knots[0, 0], self.knots[-1, -1]
        return cut(self.landscape, self.at, edges, ends, self.added)

    def stretched(self, factor: float) -> Pieces:
        """Longer by that factor. The time is added where the path is slow, but neither counts nor
        lengthens a wait, which would swallow it."""
        if factor <= 1:
            return replace(self, steps=factor * self.steps)
        speeds = (self.velocities**2).sum(-1) @ WEIGHTS
        moves = speeds * self.steps**2
        active = self.steps * moves / (moves + _WAITING**2 * moves.max())
        shares = active / (speeds + np.average(speeds, weights=active) / 10)
        extra = (factor - 1) * active.sum() * shares / shares.sum()
        return replace(self, steps=self.steps + extra)

    def sampled(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, fields and momenta, `count` to a piece. Stretches of rest are cut out."""
        shares = np.linspace(0, 1, count + 1)
        times = self.edges[:-1, None] + self.steps[:, None] * shares
        z, p = basis(KNOTS, shares) @ self.knots, basis(POINTS, shares) @ self.momenta
        times, z, p = (np.concatenate([*each[:, :-1], each[-1, -1:]]) for each in (times, z, p))
        moves = np.abs(np.diff(z, axis=0))
        kept = (moves > _AT_REST * np.ptp(z, axis=0).max()).any(axis=1)
        kept |= (moves * np.abs(p[1:])).sum(axis=1) > _AT_REST**2 * self.unit
        rows = np.concatenate([[True], kept])
        return np.concatenate([[0], np.cumsum(np.diff(times)[kept])]), z[rows], p[rows]


def cut(
    landscape: Landscape,
    path: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    added: float,
) -> Pieces:
    """The pieces of a function of time."""
    steps = np.diff(edges)
    knots = path(edges[:-1, None] + steps[:, None] * KNOTS)
    knots[:-1, -1] = knots[1:, 0]
    knots[0, 0], knots[-1, -1] = ends
    return Pieces(landscape, knots, steps, added)
