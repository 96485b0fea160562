"""Draws diagrams as Kamenev does: a classical leg is solid, and a quantum leg dashed."""

from __future__ import annotations

import warnings
from collections import Counter
from itertools import combinations, permutations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .diagrams import COVARIANCE, KELDYSH, MEAN, RETARDED, Diagram

MOST_DRAWN, _COLUMNS = 60, 6
_TITLES = {
    RETARDED: r"\Sigma^R",
    KELDYSH: r"\Sigma^K",
    MEAN: r"\langle x\rangle",
    COVARIANCE: r"\langle xx\rangle",
}
_PLACES = [complex(x, y) for y in (0, 1, -1, 2) for x in (0, -1, 1, -0.5, 0.5) if y or x % 1 == 0]
_ALONG = np.linspace(0, 1, 41)


def _clutter(places: list[complex], pairs: list[tuple[int, int]]) -> float:
    """Long lines, and above all those that cross each other or pass a vertex."""

    def side(a: int, b: int, c: int) -> float:
        return ((places[b] - places[a]).conjugate() * (places[c] - places[a])).imag

    cost = sum(abs(abs(places[a] - places[b]) - 1.1) for a, b in pairs)
    cost += sum(abs(a - b) < 0.9 for a, b in combinations(places, 2))
    for a, b in pairs:
        for c in set(range(len(places))) - {a, b}:
            detour = sum(abs(places[x] - places[c]) for x in (a, b)) - abs(places[a] - places[b])
            cost += 20 * (detour < 0.15)
    for (a, b), (c, d) in combinations(pairs, 2):
        cost += 5 * (side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0)
    return cost


def _layout(diagram: Diagram) -> list[complex]:
    """The later end is on the left."""
    pairs = sorted({(min(x), max(x)) for x in diagram.retarded + diagram.keldysh if x[0] != x[1]})
    ends = [-1.9 + 0j, 1.9 + 0j][: diagram.ends]
    first = {b: a for a, b in pairs if a < diagram.ends}
    fixed = {b: 0j if len(first) < diagram.ends else -1 + 2 * a + 0j for b, a in first.items()}
    free = [k for k in range(diagram.ends, diagram.ends + len(diagram.vertices)) if k not in fixed]
    choices = permutations([x for x in _PLACES if x not in fixed.values()], len(free))
    placed = (fixed | dict(zip(free, each, strict=True)) for each in choices)
    layouts = ([*ends, *(each[k] for k in sorted(each))] for each in placed)
    return min(layouts, key=lambda each: _clutter(each, pairs))


def _curves(diagram: Diagram, places: list[complex]) -> list[np.ndarray]:
    """Parallel lines bow apart, and a closed one goes where there is most room."""
    lines = diagram.retarded + diagram.keldysh
    counts, seen = Counter(map(frozenset, lines)), Counter[frozenset[int]]()
    found: dict[int, np.ndarray] = {}
    for k, (a, b) in sorted(enumerate(lines), key=lambda each: each[1][0] == each[1][1]):
        if a != b:
            pair = frozenset((a, b))
            bow = (seen[pair] - (counts[pair] - 1) / 2) * (1 if a < b else -1) / counts[pair] ** 0.5
            seen[pair] += 1
            path = _ALONG + 0.4j * bow * np.sqrt(4 * _ALONG * (1 - _ALONG)) ** 1.5
            found[k] = places[a] + (places[b] - places[a]) * path
        else:
            drawn, ways = (
                np.concatenate([*found.values()]),
                1j * np.exp(0.25j * np.pi * np.arange(8)),
            )
            way = max(ways, key=lambda x: np.abs(drawn - places[a] - 0.6 * x).min().round(2))
            found[k] = places[a] + 0.35 * way * (1 - np.exp(2j * np.pi * _ALONG))
    return [found[k] for k in range(len(lines))]


def _draw_one(ax: Any, diagram: Diagram) -> None:
    places, amputated = _layout(diagram), diagram.of in (RETARDED, KELDYSH)
    curves, half = _curves(diagram, places), len(_ALONG) // 2
    for curve in curves[len(diagram.retarded) :]:
        ax.plot(curve.real, curve.imag, "k-", lw=1.2)
    for (source, target), curve in zip(diagram.retarded, curves, strict=False):
        # Of an outer line of the self-energy, only the leg at the vertex belongs to it.
        outer = amputated and min(source, target) < diagram.ends
        split = (0 if source < diagram.ends else len(curve) - 1) if outer else half
        for part, dashes in ((curve[: split + 1], (0, (2, 1.3))), (curve[split:], "-")):
            ax.plot(part.real, part.imag, color="k", lw=1.2, linestyle=dashes)
        if not outer:
            tail, head = ((x.real, x.imag) for x in curve[[half, half + 3]])
            arrow = {"arrowstyle": "-|>", "color": "k", "shrinkA": 0, "shrinkB": 0, "lw": 0}
            ax.annotate("", head, tail, arrowprops=arrow)
    for place, (responses, _) in zip(places[diagram.ends :], diagram.vertices, strict=True):
        style = (
            {"marker": "s", "color": "tab:red"} if responses > 2 else {"marker": "o", "color": "k"}
        )
        ax.plot(place.real, place.imag, markersize=6, **style)
    heights = np.concatenate(curves).imag
    middle, title = (heights.min() + heights.max()) / 2, _TITLES[diagram.of]
    ax.set(xlim=(-2.1, 2.1), ylim=(middle - 1.6, middle + 1.6), aspect="equal")
    colour = "tab:red" if diagram.quantum else "k"
    ax.set_title(f"${title}$: {diagram.symmetry_factor}", fontsize=10, pad=0, color=colour)


def draw(diagrams: list[Diagram], by_default: bool) -> Any:
    if not diagrams or not all(isinstance(each, Diagram) for each in diagrams):
        raise ValueError(
            "diagrams: the self-energy has none at this order. Pass others from .diagrams."
            if by_default
            else "diagrams: expected one or more entries of .diagrams, in a list."
        )
    if len(diagrams) > MOST_DRAWN:
        warnings.warn(
            f"Only the first {MOST_DRAWN} of {len(diagrams)} diagrams are drawn. Pass a part of "
            ".diagrams to see others.",
            stacklevel=3,
        )
    count = min(len(diagrams), MOST_DRAWN)
    rows = -(-count // _COLUMNS)
    columns = -(-count // rows)
    size = 1.7 * columns, 1.5 * rows
    _, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, each in zip(axes.flat, diagrams[:count], strict=False):
        _draw_one(ax, each)
    return axes[0, 0]
