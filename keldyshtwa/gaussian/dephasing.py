"""The dephasing of a large spin.

Its drift is of higher order in 1/S. But its noise vanishes on the axis, so the spin may be narrow
however strong it is, and then it sets the response and the width of the lines. It shortens the mean
spin, while the total spin is conserved. So it is kept in two parts: a pull on the direction, which
moves the point, and a damping of the deviations. The slope of the pull is no such damping: away
from the axis it has the opposite sign.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse.linalg
import sympy as sp

_UNFELT, _SOLVED = 1e-7, 1e-7


def pull_and_damping(
    spin: sp.Matrix, real: sp.Matrix, imaginary: sp.Matrix
) -> tuple[sp.Matrix, sp.Matrix]:
    """For a spin along n whose jumps have C_ab = Σ_L (∂L†/∂σ_a)(∂L/∂σ_b), given by its two parts.

    C does not depend on how the jumps are written. Its imaginary part is a vector w: decay along w,
    which by itself has the real part |w| (1 − ŵ ŵᵀ). The rest M of the real part is dephasing. It
    pulls by 2Ms and damps at the rate 2 n·Mn, both across n.
    """
    decay = sp.Matrix([imaginary[1, 2], imaginary[2, 0], imaginary[0, 1]]).expand()
    if sp.expand(real.trace() ** 2 - 4 * decay.dot(decay)) == 0:
        return sp.zeros(3, 1), sp.zeros(3)
    if any(decay):
        # The rate cancels from the axis, and so may later be given the value zero.
        axis = (decay / next(filter(None, decay))).applyfunc(sp.cancel)
        real = real - sp.sqrt(decay.dot(decay)) * (sp.eye(3) - axis @ axis.T / axis.dot(axis))
    square = spin.dot(spin)
    across, rate = sp.eye(3) - spin @ spin.T / square, 2 * spin.dot(real @ spin) / square
    # In a squeezed bath, M has a negative direction.
    return 2 * across @ real @ spin, (sp.Max(0, rate) if any(decay) else rate) * across


def random_turns(
    groups: Iterable[Sequence[int]], point: np.ndarray, damping: np.ndarray
) -> list[np.ndarray]:
    """For each large spin that is dephased, the matrix R of its noise dx = R δx dW. A group has
    the positions of the spins that make it up."""
    found = []
    for group in groups:
        turn = np.zeros_like(damping)
        for own in (slice(k, k + 3) for k in group):
            if (rate := np.trace(damping[own, own])) > 0:
                turn[own, own] = (
                    np.cross(np.eye(3), point[own]) * (rate / (point[own] @ point[own])) ** 0.5
                )
        found += [turn] * bool(turn.any())
    return found


def with_turns(
    noise: np.ndarray,
    turns: list[np.ndarray],
    coherent: np.ndarray,
    at_rest: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """D + Σ R (C − C₀) Rᵀ. D has the share of the `coherent` covariance C₀ already, and C is the
    covariance `at_rest` under the whole."""

    def turned(covariance: np.ndarray) -> np.ndarray:
        return sum(each @ covariance @ each.T for each in turns).ravel()  # type: ignore[union-attr]

    first = at_rest(noise)
    source = turned(first - coherent)
    if (size := np.abs(source).max()) <= _UNFELT * np.abs(noise).max():
        return noise

    def unexplained(extra: np.ndarray) -> np.ndarray:
        return extra - turned(at_rest(noise + size * extra.reshape(noise.shape)) - first) / size

    equations = scipy.sparse.linalg.LinearOperator((noise.size,) * 2, unexplained, dtype=float)
    extra, failed = scipy.sparse.linalg.gmres(equations, source / size, rtol=_SOLVED, maxiter=5)
    if failed:
        raise ValueError(
            "The dephasing spreads the deviations without end, so they have no covariance."
        )
    return noise + size * extra.reshape(noise.shape)
