"""Bands of the functions that interpolate data."""

from __future__ import annotations

import numpy as np

from .bands import Array, Band

_EXTREMES = np.minimum, np.maximum


def broken_line(band: Band, knots: Array, heights: Array, outside: float) -> Band:
    """Linear interpolation of a band, with the value `outside` beyond the knots."""
    slopes = np.concatenate([[0], np.diff(heights) / np.diff(knots), [0]])
    borders = np.concatenate([[-np.inf], knots, [np.inf]])
    value, low, high = np.broadcast_arrays(band.value, *band.inside)
    piece = np.searchsorted(knots, value)
    spill = np.maximum(np.maximum(borders[piece] - low, high - borders[piece + 1]), 0)
    leaves = (low < knots[0]) & (knots[0] <= high) | (low <= knots[-1]) & (knots[-1] < high)
    ends = [np.interp(each, knots, heights, outside, outside) for each in (low, high)]
    least, most = np.minimum(*ends), np.maximum(*ends)
    first, last = np.searchsorted(knots, low), np.searchsorted(knots, high, "right")
    if (some := first < last).any():
        spans, padded = np.stack([first[some], last[some]], -1).ravel(), np.append(heights, 0)
        least[some] = np.minimum(least[some], np.minimum.reduceat(padded, spans)[::2])
        most[some] = np.maximum(most[some], np.maximum.reduceat(padded, spans)[::2])
    error = np.abs(slopes[piece]) * band.error + 2 * np.abs(slopes).max() * spill
    return Band.tightest(
        np.interp(value, knots, heights, outside, outside),
        slopes[piece] * band.slope,
        np.where(leaves, np.inf, error),
        least,
        most,
    )


def staircase(band: Band, knots: Array, heights: Array, outside: float) -> Band:
    """Each height holds until the next knot."""
    levels = np.concatenate([[outside], heights[: len(knots) - 1], [outside] * 2])
    low, high = np.broadcast_arrays(*band.inside)
    first = np.searchsorted(knots, low, "right")
    last = np.maximum(np.searchsorted(knots, high), first)
    spans = np.stack([first, last + 1], -1).ravel()
    ends = (each.reduceat(levels, spans)[::2].reshape(low.shape) for each in _EXTREMES)
    return Band.between(*ends)


def spline(band: Band, knots: Array, heights: Array, outside: float) -> Band:
    """By Taylor's formula. The second derivative of a cubic spline is a broken line."""
    from scipy.interpolate import CubicSpline

    curve, reach = CubicSpline(knots, heights), np.abs(band.slope) + band.error
    bends, slope = curve(knots, 2), curve(band.value, 1)
    bend = broken_line(band, knots, bends, 0.0)
    error = np.abs(slope) * band.error + np.maximum(-bend.low, bend.high) * reach**2 / 2
    most = max(
        np.abs(heights).max() + np.abs(bends).max() * np.diff(knots).max() ** 2, abs(outside)
    )
    low, high = band.inside
    error = np.where((low < knots[0]) | (high > knots[-1]), np.inf, error)
    inside = Band.tightest(curve(band.value), slope * band.slope, error, -most, most)
    return Band.constant(outside).where((high < knots[0]) | (low > knots[-1]), inside)
