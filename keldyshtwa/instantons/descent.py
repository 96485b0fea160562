"""Newton's method for the action of a path of fixed duration.

The action is S = max_p ∫dt (p·ż − H). Its first variation is ∫dt (p·δż − δz·∂H/∂z), and its second
∫dt (G·D⁻¹G − δz·∂²H/∂z² δz), with G = δż − ∂²H/∂p∂z δz. Neighbouring pieces share one knot, so
the Hessian is banded.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from .pieces import DEGREE, SLOPES, VALUES, Pieces

_MOST_STEPS, _NUDGE = 40, 1e-3
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e12


def _gradient(path: Pieces) -> np.ndarray:
    """By all knots but the two ends of the path."""
    p, weights = path.momenta, path.weights[..., None]
    # H is quadratic in p and has no term without it.
    force = np.einsum("kga,kgab->kgb", p, path.landscape.mixed(path.places, p / 2))
    found = SLOPES.T @ (weights * p) / path.steps[:, None, None] - VALUES.T @ (weights * force)
    found[1:, 0] += found[:-1, -1]
    return found[:, :-1].reshape(-1, p.shape[-1])[1:].ravel()


def _hessian(path: Pieces) -> np.ndarray:
    """Its lower bands."""
    count, _, size = path.knots.shape
    z, p, stride = path.places, path.momenta, DEGREE * size
    weights, steps = path.weights[..., None, None], path.steps[:, None, None, None]
    values, slopes = (np.kron(each[:, None, :], np.eye(size)) for each in (VALUES, SLOPES))
    change = slopes / steps - path.landscape.mixed(z, p) @ values
    white = (np.sqrt(weights) * path.whitening @ change).reshape(count, stride, -1)
    bent = (weights * path.landscape.curvature(z, p) @ values).reshape(count, stride, -1)
    blocks = white.mT @ white - values.reshape(stride, -1).T @ bent

    width, total = stride + size, count * stride + size
    rows, columns = np.tril_indices(width)
    cells = (rows - columns) * total + columns + stride * np.arange(count)[:, None]
    bands = np.bincount(cells.ravel(), blocks[:, rows, columns].ravel(), width * total)
    return bands.reshape(width, total)[:, size:-size]


def _factor(bands: np.ndarray, shift: float) -> np.ndarray | None:
    """Cholesky's, if the Hessian is positive with that shift."""
    shifted = bands.copy()
    shifted[0] += shift
    try:
        return cholesky_banded(shifted, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None


def _solve(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return cho_solve_banded((factor, True), vector, check_finite=False)


def _moved(path: Pieces, step: np.ndarray) -> Pieces:
    count, _, size = path.knots.shape
    whole = np.zeros((count * DEGREE + 1, size))
    whole[1:-1] = step.reshape(-1, size)
    slots = DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)
    return replace(path, knots=path.knots + whole[slots])


def _stepped(path: Pieces, step: np.ndarray, factor: np.ndarray) -> tuple[Pieces, float]:
    """The longest of a few shares of the step that lowers the action, or none of it. A shift in
    time runs along a curved valley, so a second step may lead back to its floor."""
    for share in (1, 1 / 2, 1 / 4, 1 / 8):
        trial = _moved(path, share * step)
        if path.action <= trial.action < np.inf:
            trial = _moved(trial, -_solve(factor, _gradient(trial)))
        if trial.action < path.action:
            return trial, share
    return path, 0


def _off_the_saddle(path: Pieces, factor: np.ndarray) -> Pieces:
    """Along the lowest mode. On a symmetric path, the gradient has no part in it."""
    mode = np.random.default_rng(0).normal(size=(factor.shape[1],))
    for _ in range(12):
        mode = _solve(factor, mode)
        mode /= np.abs(mode).max()
    trials = (_moved(path, length * mode) for length in (0, 0.2, -0.2, 0.03, -0.03, 0.003))
    return min(trials, key=lambda each: each.action)


def _gain_after(path: Pieces, step: np.ndarray) -> float:
    """To first order in the step. At weak noise, H feels the least miss of the minimum."""
    if not np.isfinite((nudged := _moved(path, _NUDGE * step)).action):
        return path.gain
    return path.gain + (nudged.gain - path.gain) / _NUDGE


def descend(path: Pieces, tolerance: float) -> tuple[Pieces, bool, float]:
    """A lower path, whether it is a minimum, and its `gain`. At a minimum the Hessian is positive,
    and Newton's step saves less than `tolerance` of the action."""
    damping = _LEAST_DAMPING
    for _ in range(_MOST_STEPS):
        gradient, bands, curved_down = _gradient(path), _hessian(path), False
        if not np.isfinite(gradient.sum() + bands.sum()):
            break
        while (factor := _factor(bands, damping * path.unit / len(gradient))) is None:
            damping, curved_down = 4 * damping, True
            if damping > _MOST_DAMPING:
                return path, False, path.gain
        step = -_solve(factor, gradient)
        stalled = -gradient @ step / 2 < tolerance * path.unit
        before, (path, share) = path, _stepped(path, step, factor)
        if stalled and damping == _LEAST_DAMPING:
            return path, True, _gain_after(before, step)
        if stalled and curved_down:
            path = _off_the_saddle(path, factor)
        change = 1 / 16 if share == 1 or stalled else 2 if share else 30
        damping = min(max(damping * change, _LEAST_DAMPING), _MOST_DAMPING)
    return path, False, path.gain
