"""The paths from which the search starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from .landscape import Landscape, along, probes
from .pieces import DEGREE, Pieces, cut

FEWEST_PIECES = 12
_BEND = 0.6
"""In units of the distance between the ends."""
_WEAK = 0.01
"""Of the strongest drift along a path."""


def polygon(landscape: Landscape, corners: np.ndarray, duration: float, added: float) -> Pieces:
    count = max(FEWEST_PIECES, int(duration / 2)) * (len(corners) - 1)
    edges, ends = np.linspace(0, duration, count + 1), (corners[0], corners[-1])
    return cut(landscape, lambda times: along(corners, times / duration), edges, ends, added)


def bent(path: Pieces) -> list[Pieces]:
    """The path pushed to either side of the line between its ends, where the drift pulls back
    least. Its duration stays, since a short path would straighten at once."""
    ends = np.array([path.knots[0, 0], path.knots[-1, -1]])
    z, across = probes(ends), null_space(np.diff(ends, axis=0))
    slopes = across.T @ path.landscape.mixed(z, 0 * z).mean(axis=0) @ across
    softest = across @ np.linalg.eigh(slopes + slopes.T)[1][:, -1]
    line = ends[1] - ends[0]
    progress = np.clip((path.knots - ends[0]) @ line / (line @ line), 0, 1)[..., None]
    bend = 4 * progress * (1 - progress) * _BEND * softest / np.abs(softest).max()
    return [replace(path, knots=path.knots + side * bend) for side in (1, -1)]


def turning(path: Pieces) -> float:
    """The angular frequency of the drift along the path."""
    slopes = np.nan_to_num(path.landscape.mixed(path.places, 0 * path.places))
    return np.linalg.eigvals(slopes).imag.max(axis=-1).mean()


def _joints(path: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """Where the pieces meet, and the strength of the drift there."""
    places = np.concatenate([path.knots[:, 0], path.knots[-1:, -1]])
    return places, np.abs(path.landscape.drift(places)).max(axis=1)


def weak_ends(path: Pieces) -> list[int]:
    """The first and the last joint, if the path can almost rest there."""
    drift = _joints(path)[1]
    return [k for k in (0, len(drift) - 1) if drift[k] < _WEAK * np.nanmax(drift)]


def waiting(path: Pieces) -> Pieces:
    """The path with long halts: where the drift is weakest, and at its `weak_ends`."""
    places, drift = _joints(path)
    where = np.repeat(sorted({int(np.nanargmin(drift)), *weak_ends(path)}), len(path.steps) // 4)
    halts = np.repeat(places[where, None], DEGREE + 1, axis=1)
    steps = np.insert(path.steps, where, np.median(path.steps))
    return replace(path, knots=np.insert(path.knots, where, halts, axis=0), steps=steps)
