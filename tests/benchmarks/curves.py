"""Curves with error bars, and the one measure of error that every benchmark uses."""

from dataclasses import dataclass

import numpy as np

TOLERANCE = 0.01


@dataclass(frozen=True)
class Curve:
    mean: np.ndarray
    stderr: np.ndarray | float = 0.0
    allowance: int = 2  # standard errors that are forgiven when this curve is the reference

    @classmethod
    def of_samples(cls, samples):
        """Average an array of shape (trajectories, times)."""
        return cls(samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def curves_of(result):
    """The curves in a result of `keldyshtwa.simulate`, by name."""
    return {
        name: Curve(np.real(result.mean[name]), np.real(result.stderr[name]))
        for name in result.mean
    }


def error(curves, reference):
    """The largest deviation beyond the allowance; an intensity is taken over its peak.

    The allowance, which includes the noise of the reference, keeps sampling noise from choosing
    the step. A NaN anywhere gives NaN, which meets no tolerance.
    """
    excesses = [0.0]
    for name, expected in reference.items():
        noise = np.hypot(curves[name].stderr, expected.stderr)
        excess = np.abs(curves[name].mean - expected.mean) - expected.allowance * noise
        excesses.append(excess.max() / (expected.mean.max() if name == "intensity" else 1.0))
    return float(np.max(excesses))
