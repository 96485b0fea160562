"""Where the value or the error bar of a statistic cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .estimators import COUNTING, RENYI, estimate
from .userformula import is_function, poles

_FEW_TRAJECTORIES, _ROUNDING = 10, 1e-12
_POLE_ERRORS = 4
_ROUGH_PURITY, _UNPHYSICAL_ERRORS, _UNPHYSICAL_SLACK = 0.25, 5, 1e-3


def carriers(means: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(Σ p²)²/Σ p⁴ for each probability of a count: how many trajectories its variance rests on."""
    half = means.shape[-1] // 2
    squares, spread = means[..., half:], np.einsum("...aa->...a", covariance)[..., half:]
    with np.errstate(all="ignore"):
        return np.where(squares > _ROUNDING**2, squares**2 / spread, np.inf)


def _of_counting(name: str, means: np.ndarray, covariance: np.ndarray) -> Iterator[str]:
    few = carriers(means, covariance) < _FEW_TRAJECTORIES
    if few.any():
        value, error = estimate(COUNTING, means, covariance)
        counts = np.flatnonzero(few.reshape(-1, few.shape[-1]).any(axis=0)).tolist()
        yield (
            f"The error bars of {name} may be too small where a count is rare. At some times, "
            f"those of k = {counts} rest on fewer than {_FEW_TRAJECTORIES} trajectories; these "
            f"probabilities are up to {np.abs(value[few]).max():.2g}, with errors up to "
            f"{error[few].max():.2g}. Use more trajectories, or count fewer sites."
        )


def _of_renyi(name: str, value: np.ndarray, error: np.ndarray) -> Iterator[str]:
    if not (error <= _ROUGH_PURITY).all() or not np.isfinite(value).all():
        yield (
            f"{name} is unreliable where the error of tr ρ² is above {_ROUGH_PURITY:.0%}, and NaN "
            "where its estimate is not positive. Use more trajectories, or fewer sites."
        )
    if (value < -_UNPHYSICAL_ERRORS * error - _UNPHYSICAL_SLACK).any():
        yield (
            f"{name} is negative beyond its errors, so the equations have left the physical "
            f"states. It falls to {np.nanmin(value):.2g}. Compare with kt.exact at a small size."
        )


def undefined(name: str, kind: str | None, *numbers: np.ndarray) -> tuple[str, ...]:
    """Of a user's function, from its values and their errors."""
    if not is_function(kind) or all(np.isfinite(each).all() for each in numbers):
        return ()
    return (
        f"{name} or its error is not defined at some points, and is NaN or infinite there. Look "
        "for a denominator that is zero, or for a root or a logarithm of a mean that is not "
        "positive within its error.",
    )


def _of_function(name: str, kind: str, means: np.ndarray, covariance: np.ndarray) -> Iterator[str]:
    parts = (estimate(each, means, covariance) for each in poles(kind))
    if any((np.abs(value) < _POLE_ERRORS * error).any() for value, error in parts):
        yield (
            f"{name} and its error are unreliable at some points, where a denominator, or what "
            f"stands in a logarithm or a phase, is within {_POLE_ERRORS} standard errors of zero. "
            "Use more trajectories."
        )


def doubts(name: str, kind: str, means: np.ndarray, covariance: np.ndarray) -> tuple[str, ...]:
    """The warnings about a statistic, from the arguments of `estimate`."""
    if kind == COUNTING:
        return tuple(_of_counting(name, means, covariance))
    if kind == RENYI:
        return tuple(_of_renyi(name, *estimate(kind, means, covariance)))
    if is_function(kind):
        found = undefined(name, kind, *estimate(kind, means, covariance))
        return (*found, *_of_function(name, kind, means, covariance))
    return ()


def is_judged(kind: str) -> bool:
    """Whether `doubts` speaks for a kind, also where its value is not defined."""
    return kind in (COUNTING, RENYI) or is_function(kind)
