"""The search for the path of least action, over all shapes and all durations.

It is a minimum action method in time, on an adaptive mesh. A path counts as found when it is a
minimum and three errors are small: of the mesh, of the duration (H = 0) and of the added noise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .descent import descend
from .duration import Duration
from .landscape import Landscape, probes
from .pieces import DEGREE, Pieces
from .trialpaths import FEWEST_PIECES, bent, polygon, turning, waiting, weak_ends

_ROUGH, _FINE = 3e-3, 3e-5
"""The relative errors at which the starts are compared, and at which the search ends."""
_SINGULAR = 1e-6
"""Noise whose weakest direction is below this counts as degenerate."""
_MISLED = 0.3
"""A descent is undone if it ends with defects above this share of the action."""
_SHORTEST, _DURATIONS = 0.5, 2 * 1.5 ** np.arange(10)
"""Of the starts, in units of the fastest rate."""
_SLOWEST_TURN, _MOST_TURNS = 0.05, 30
_MOST_KNOT_VALUES = 30_000
_MOST_ROUNDS, _MOST_FAILURES, _MOST_WAITS, _MOST_FINISHED = 80, 10, 8, 4


@dataclass(frozen=True)
class Attempt:
    """A path, with the estimated error of its action. If it is not found, `trouble` says why."""

    path: Pieces
    error: float = np.inf
    trouble: str = ""

    @property
    def action(self) -> float:
        """Without the added noise."""
        return self.path.action + self.path.saved if np.isfinite(self.path.action) else np.inf

    def beats(self, other: Attempt, tolerance: float) -> bool:
        return self.action < other.action - 3 * tolerance * other.path.unit


_NO_MINIMUM = "no minimum was reached. The equations may not be smooth, or the event not rare"
_UNRESOLVED = "the path could not be resolved. It may wind too often, or the drift may jump"
_UNREACHED = "the noise does not seem to lead from start to end. Add noise to the other fields"
_UNENDING = "the action still falls as the path takes longer. The event may not be rare"
_UNDEFINED = "the path ran into a place where the diffusion is negative or the drift has no value"


def _counts(defects: np.ndarray, allowed: float) -> np.ndarray:
    """How many pieces each should become, so that all share the allowed defect equally."""
    density = np.minimum(defects / allowed, 1e30) ** (1 / (2 * DEGREE + 1))
    counts = np.clip(density * density.sum() ** (1 / (2 * DEGREE)), 0.6, 4)
    return counts * max(1, FEWEST_PIECES / counts.sum())


def _admissible(path: Pieces) -> Pieces:
    """Next to a place where the noise vanishes, a new mesh may overshoot to negative diffusion."""
    trials = (replace(path, added=path.added * 10**k) if k else path for k in range(7))
    return next((each for each in trials if np.isfinite(each.action)), path)


def _settled(path: Pieces, tolerance: float, most_added: float) -> Attempt:
    """Descends, and adjusts the mesh, the duration and the added noise, until all errors are
    small."""
    failures, trouble = 0, _NO_MINIMUM
    duration = Duration(angle := 0 if weak_ends(path) else turning(path) * path.edges[-1])
    for _ in range(_MOST_ROUNDS):
        if failures > _MOST_FAILURES or path.knots.size > _MOST_KNOT_VALUES:
            break
        if not np.isfinite((path := _admissible(path)).action):
            return Attempt(path, trouble=_UNDEFINED)
        lower, is_minimum, gain = descend(path, _FINE / 10)
        defects = lower.defects(np.sqrt(path.added * most_added))
        allowed, failures = tolerance * lower.unit, failures + (not is_minimum)
        counts = _counts(defects, allowed / 30)
        if defects.sum() > _MISLED * min(path.unit, lower.unit + path.defects(most_added).sum()):
            # The descent has found a way to pass between the points of the rule.
            path, trouble = path.recut(np.maximum(counts, 1)), _UNRESOLVED
            continue
        factor = duration.factor(lower.action + lower.saved, gain, defects.sum(), allowed)
        errors = {
            _UNREACHED: lower.saved,
            _UNRESOLVED: defects.sum(),
            _UNENDING: duration.remaining,
        }
        # A fine mesh pins a fast part of the path in time, and H may then differ on its two sides.
        (factors, savings), done = lower.retiming, is_minimum and max(errors.values()) < allowed
        uneven = (
            savings.sum() if done else min(savings[factors > 1].sum(), savings[factors < 1].sum())
        )
        if uneven > allowed + 3 * defects.sum():
            retimed, trouble = replace(lower, steps=lower.steps * factors), _NO_MINIMUM
            path, duration = retimed.recut(counts * np.sqrt(factors)), Duration(angle)
            continue
        if done:
            return Attempt(lower, sum(errors.values()) + savings.sum() + allowed)
        trouble = next((words for words, x in errors.items() if x >= allowed), _NO_MINIMUM)
        path = lower.stretched(factor)
        # Newton's steps are longer with more noise, so it is weakened no sooner than need be.
        wanted = max(allowed, min(duration.remaining, lower.unit / 10)) / 3
        added = path.added * np.clip(wanted / (lower.saved or wanted), 0.1, 1)
        path = replace(path.recut(counts * np.sqrt(path.steps / lower.steps)), added=added)
    return Attempt(path, trouble=trouble)


def _finished(path: Pieces, most_added: float) -> Attempt:
    """As a function of the duration, the action of a spiral has steps with H = 0. So a path
    stands only if a longer one does no better."""
    best = _settled(path, _FINE, most_added)
    for _ in range(_MOST_WAITS):
        if best.trouble:
            return best
        longer = _settled(waiting(best.path), _FINE, most_added)
        if longer.trouble:
            return replace(best, trouble=longer.trouble)
        if not longer.beats(best, _FINE):
            return best
        best = longer
    return replace(best, trouble=_UNENDING)


def _other_turns(best: Attempt, from_polygon: Callable[[float], Attempt]) -> Iterator[Attempt]:
    """Paths that are longer or shorter by one turn of the drift, for as long as they improve."""
    if best.trouble:
        return
    frequency = turning(best.path)
    for side in (1, -1) if frequency > _SLOWEST_TURN else ():
        for _ in range(_MOST_TURNS):
            if (duration := best.path.edges[-1] + side * 2 * np.pi / frequency) <= 0:
                break
            yield (other := from_polygon(duration))
            if other.trouble or not other.action < (1 - _FINE) * best.action:
                break
            best = other


def _rough(landscape: Landscape, corners: np.ndarray, added: float) -> list[Attempt]:
    """From the polygon through the corners, and, if that is a line, from other starts too."""

    def from_polygon(duration: float) -> Attempt:
        return _settled(polygon(landscape, corners, duration, added), _ROUGH, added)

    if len(corners) > 2:
        return [from_polygon(_DURATIONS[0] * 4 * len(corners))]
    found = [from_polygon(_SHORTEST)]
    if corners.shape[1] == 1:
        return found
    if found[0].trouble or not weak_ends(found[0].path):
        # A path that can wait at neither end has a best duration for each number of turns.
        found += map(from_polygon, _DURATIONS[:: 4 if found[0].trouble else 1])
        found += _other_turns(min(found, key=_rank), from_polygon)
    best = min(found, key=_rank)
    line = polygon(landscape, corners, 4 * _DURATIONS[0], added) if best.trouble else best.path
    return found + [_settled(each, _ROUGH, added) for each in bent(replace(line, added=added))]


def _rank(attempt: Attempt) -> tuple[bool, float]:
    return bool(attempt.trouble), attempt.action


def _distinct(attempts: list[Attempt]) -> list[Attempt]:
    """The first for each action."""
    found: list[Attempt] = []
    for each in attempts:
        if all(each.beats(other, _ROUGH) or other.beats(each, _ROUGH) for other in found):
            found.append(each)
    return found


def least_action(landscape: Landscape, corners: np.ndarray) -> tuple[Attempt, list[Attempt]]:
    """The best path from all starts, and the other minima. If a search fails below the best
    minimum, that cannot be the least, and the failure is the result."""
    corners = (corners - landscape.origin) / landscape.lengths
    weakest = np.linalg.eigvalsh(landscape.diffusion(probes(corners))).min()
    added = 0.01 if weakest < _SINGULAR else _SINGULAR * weakest
    rough = sorted(_rough(landscape, corners, added), key=_rank)
    if rough[0].trouble:
        return rough[0], []
    finished: list[Attempt] = []
    for each in _distinct(rough)[:_MOST_FINISHED]:
        if not each.trouble or finished[0].trouble or each.beats(finished[0], _ROUGH):
            finished.append(_finished(each.path, added))
    best, *others = _distinct(sorted(finished, key=_rank))
    if failed := [each for each in others if each.trouble and each.beats(best, _ROUGH)]:
        return failed[0], []
    return best, [each for each in others if not each.trouble]
