"""Stationary points in numbers: the search for one, and the test of one.

An equation holds if it vanishes to the rounding of its own terms. It is never compared with
another equation, nor a field with another field, so their scales may differ by any factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import sympy as sp

from .motion import Motion, Point, number
from .uncertainty import EPS, Evaluation, pseudo_inverse

TYPED = 1e-7
"""How far, relative to its size, a value that the user gives may be from the true one."""
_NEWTON_STEPS = 40


@dataclass(frozen=True)
class StationaryEquations:
    """`sides` = 0, with their `slopes` by the fields. `numbers` are the parameters' values."""

    fields: tuple[sp.Expr, ...]
    sides: sp.ImmutableMatrix
    slopes: sp.ImmutableMatrix
    numbers: Point

    @staticmethod
    def of(
        motion: Motion, pure: list[int], numbers: Point | None = None, aligned: bool = False
    ) -> StationaryEquations:
        """No drift, and the full length for the Bloch vectors at the positions `pure`.

        If `aligned`, those that make up one large spin are parallel, so that it is longest.
        """
        fields, slopes = motion.fields, motion.slopes
        extra = [sp.Add(*(x**2 for x in fields[k : k + 3]), -(motion.length(k) ** 2)) for k in pure]
        for pool in motion.pools if aligned else ():
            pairs = pairwise(k for k in pool if k in pure)
            extra += [fields[a + n] - fields[b + n] for a, b in pairs for n in range(3)]
        for side in extra:
            row = [side.diff(x) if side.has(x) else 0 for x in fields]
            slopes = slopes.col_join(sp.ImmutableMatrix([row]))
        return StationaryEquations(
            fields, sp.ImmutableMatrix([*motion.drift, *extra]), slopes, numbers or {}
        )

    def at(self, values: np.ndarray) -> Evaluation:
        return Evaluation(self.numbers | dict(zip(self.fields, map(number, values), strict=True)))

    def failing(self, values: np.ndarray) -> int | None:
        """The position of an equation that does not hold."""
        if not np.isfinite(values).all():
            return int(np.argmin(np.isfinite(values)))
        found = enumerate(map(self.at(values), self.sides))
        return next((k for k, (v, error) in found if not abs(v) <= 8 * error < np.inf), None)

    def _newton(self, start: np.ndarray, free: list[int], weak: bool) -> tuple[np.ndarray, int]:
        """Where Newton's method ends, and the rank of its last matrix."""
        values, rank, matrices = start.copy(), 0, (self.sides, self.slopes[:, free])
        for _ in range(_NEWTON_STEPS):
            sides, slopes = map(self.at(values).array, matrices)
            if not all(np.isfinite(each).all() for each in (*sides, *slopes)):
                break
            inverse, rank = pseudo_inverse(slopes.cleaned(), weak=weak)
            step, noise = -(inverse @ sides.values).ravel(), (abs(inverse) @ sides.errors).ravel()
            values[free] += step
            size, trial = abs(values[free]), values.copy()
            done = abs(step) <= 1e-12 * size
            # A field that tends to zero never gets there, so zero is tried for it.
            small = size <= np.maximum(3 * abs(step), np.minimum(noise, EPS * abs(values).max()))
            trial[free] = np.where(small, 0, values[free])
            if (small | done).all() and self.failing(trial) is None:
                return trial, rank
            if done.all():
                break
        return values, rank

    def polished(self, start: np.ndarray, free: list[int]) -> np.ndarray | None:
        """The solution that Newton's method finds from nearby, to the last digit.

        The weak directions come last: only on a continuum of solutions is its own exactly free.
        """
        if not np.isfinite(start).all():
            return None
        values, rank = self._newton(start, free, weak=False)
        if rank < len(free):
            values, _ = self._newton(values, free, weak=True)
        return next((each for each in (values, start) if self.failing(each) is None), None)

    def only(self, rows: Sequence[int]) -> StationaryEquations:
        return replace(self, sides=self.sides[rows, :], slopes=self.slopes[rows, :])

    def descended(self, start: np.ndarray, free: list[int], weighted: bool) -> np.ndarray:
        """The least sum of squares near `start`; `weighted` takes out each equation's unit."""
        from scipy.optimize import root  # Slow to import, and rarely needed.

        # Renamed here in one pass: lambdify would go through the matrix once for each field.
        plain = {x: sp.Symbol(f"x{k}", real=True) for k, x in enumerate(self.fields)}
        names = list(plain.values())
        sides, slopes = (
            sp.lambdify([names], matrix.xreplace(plain), ["scipy", "numpy"], docstring_limit=0)
            for matrix in (self.sides, self.slopes[:, free])
        )

        def whole(part: np.ndarray) -> np.ndarray:
            values = start.copy()
            values[free] = part
            return values

        with np.errstate(all="ignore"):
            if not np.isfinite(sides(start)).all():
                raise ValueError(
                    "guess: the drift is not finite there. Fields left out start at 0."
                )
            sizes = abs(np.nan_to_num(slopes(start) * 1.0)).max(axis=1, keepdims=True)
            weights = 1 / np.where(sizes * weighted > 0, sizes, 1)
            found = root(
                lambda part: (np.real(sides(whole(part))) * weights).ravel(),
                start[free],
                jac=lambda part: np.real(slopes(whole(part))) * weights,
                method="lm",
                options={"xtol": 1e-14, "ftol": 1e-14},
            )
        return whole(found.x)


def full_length(motion: Motion, position: int, numbers: Point) -> float:
    return float(abs(Evaluation(numbers)(motion.length(position)).value))


def lengths(motion: Motion, values: np.ndarray, numbers: Point) -> dict[int, float]:
    """As shares of those of pure spins."""
    found = {k: float(np.linalg.norm(values[k : k + 3])) for k in motion.spins}
    return {k: length / full_length(motion, k, numbers) for k, length in found.items()}


def pure_spins(motion: Motion, values: np.ndarray, numbers: Point) -> list[int]:
    """The positions of the spins whose length is conserved, and is full."""
    own = lengths(motion, values, numbers)
    return [k for k in motion.rigid if abs(own[k] - 1) <= TYPED]


def settled(motion: Motion, values: np.ndarray, numbers: Point) -> np.ndarray | None:
    """The stationary point that the values are a rounded form of, if there is one."""
    equations = StationaryEquations.of(motion, pure_spins(motion, values, numbers), numbers)
    if not any(side.value for side in map(equations.at(values), equations.sides)):
        return values if np.isfinite(values).all() else None
    if (found := equations.polished(values, list(range(len(values))))) is None:
        return None
    sizes = abs(values)
    for k in motion.spins:
        sizes[k : k + 3] = full_length(motion, k, numbers)
    for k in motion.modes:
        sizes[k : k + 2] = np.hypot(*values[k : k + 2])
    # At a bifurcation the point itself is fixed only to a root of the rounding.
    allowed = (1e-4 if equations.failing(values) is None else TYPED) * sizes
    allowed[found == 0] += 4 * EPS * abs(values).max()
    return found if (abs(found - values) <= allowed).all() else None
