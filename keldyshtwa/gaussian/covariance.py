"""Where dC/dt = JC + CJᵀ + D comes to rest, in numbers."""

from __future__ import annotations

from decimal import localcontext

import numpy as np
import scipy.linalg

from .eigenvalues import Eigenvalues
from .uncertainty import CLEAR, Uncertain, as_decimals

# Each doubling of the time doubles the rounding error; beyond this many, floats are too short.
_FLOAT_DOUBLINGS, _AT_REST = 22, 1e-6


def is_negative(diffusion: Uncertain) -> bool:
    """Whether some direction has a negative variance, beyond the rounding of its own entries."""
    values, errors = diffusion
    variances = values.diagonal() + 8 * len(values) * errors.diagonal()
    silent = variances == 0
    if (variances < 0).any() or (abs(values) > errors)[silent].any():
        return True
    units = np.sqrt(np.where(silent, 1, variances))
    correlations = values / np.outer(units, units)
    np.fill_diagonal(correlations, 1)
    return bool(np.linalg.eigvalsh(correlations)[0] < 0)


def _evolved(
    jacobian: np.ndarray, diffusion: np.ndarray, start: np.ndarray, duration: float
) -> list[np.ndarray]:
    """C after `duration` and after twice that: a short step by Taylor's series, then doubled."""
    doublings = int(np.log2(1 + 8 * duration * np.linalg.norm(jacobian, 1))) + 1
    step, orders = duration / 2**doublings, 14
    arrays = [jacobian, diffusion, start, np.eye(len(start)), np.array([step])]
    if doublings > _FLOAT_DOUBLINGS:
        arrays, orders = [as_decimals(each) for each in arrays], 14 + doublings // 4
    jacobian, diffusion, start, unit, short = arrays
    with localcontext(prec=20 + doublings // 3):
        flow, noise = power, term = unit, diffusion * short
        for order in range(1, orders):
            power, half = jacobian @ power * short / order, jacobian @ term * short / (order + 1)
            term = half + half.T
            flow, noise = flow + power, noise + term
        for _ in range(doublings):
            flow, noise = flow @ flow, noise + flow @ noise @ flow.T
        first = flow @ start @ flow.T + noise
        return [first.astype(float), (flow @ first @ flow.T + noise).astype(float)]


def stationary_covariance(
    jacobian: np.ndarray, diffusion: np.ndarray, rates: Eigenvalues, start: np.ndarray | None
) -> np.ndarray:
    """The limit of C. Undamped deviations remember `start`, in units in which it is of order one.

    Without a `start`, every deviation has to decay.
    """
    if rates.grow or (start is None and not rates.decay):
        raise ValueError(
            "The point is not stable, so there is no stationary covariance: the eigenvalue "
            f"{rates.values[0]:.4g} has no negative real part."
        )
    # Fields in very different units, as x and ẋ in SI, would cost all the digits.
    balanced, (scales, _) = scipy.linalg.matrix_balance(jacobian, permute=False, separate=True)
    units, fastest = np.outer(scales, scales), abs(balanced).max()
    damping = -rates.values.real[rates.values.real < 0]
    if rates.decay and damping.min() > CLEAR * fastest:
        found = scipy.linalg.solve_continuous_lyapunov(balanced, -diffusion / units)
        return (found + found.T) / 2 * units
    slow = damping if damping.size else abs(np.append(rates.values, diffusion))
    duration = (40 + 2 * len(scales)) / min(slow[slow > 0], default=fastest or 1)
    begin = np.zeros_like(units) if start is None else start / units
    first, second = (
        each * units for each in _evolved(balanced, diffusion / units, begin, duration)
    )
    if not rates.decay:
        widths = np.sqrt(1 + abs(first.diagonal()))
        change, size = jacobian @ first, np.outer(abs(jacobian) @ widths, widths)
        if not (
            (abs(second - first) <= _AT_REST * np.outer(widths, widths)).all()
            and (abs(change + change.T + diffusion) <= _AT_REST * (size + size.T)).all()
        ):
            raise ValueError(
                "The point is not stable, and there is no stationary covariance: undamped "
                "deviations, such as a free phase, spread or oscillate without end."
            )
    return (first + first.T) / 2
