"""Draws an optimal path."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from keldyshtwa.gaussian.motion import Motion

from .core import Optimum
from .landscape import on_arrays

_MOST_NAMED = 8


def _drift_lines(ax: Axes, motion: Motion, path: np.ndarray, units: np.ndarray) -> None:
    low, high = path.min(axis=0), path.max(axis=0)
    spans = (high - low) / units
    # A field that stays constant has no extent of its own.
    margins = units * np.where(spans > 1e-3 * spans.max(), spans / 4, spans.max() / 2)
    x, y = np.linspace(low - margins, high + margins, 40).T
    with np.errstate(all="ignore"):
        drift = on_arrays(motion.drift, motion.fields)(np.stack(np.meshgrid(x, y), axis=-1))
    flow = np.ma.masked_invalid(drift[..., 0])
    ax.streamplot(x, y, flow[..., 0], flow[..., 1], color="0.8", linewidth=0.7, density=0.8)


def draw(
    motion: Motion,
    optimum: Optimum,
    names: list[str],
    ax: Axes | None,
    label: str | None,
    style: dict[str, Any],
) -> Axes:
    ax, path = ax or plt.subplots(layout="constrained")[1], optimum.fields
    if len(names) == 2:
        if not ax.has_data():
            _drift_lines(ax, motion, path, optimum.units)
        [line] = ax.plot(*path.T, label=label, **{"zorder": 3, **style})
        ax.plot(*path[0], "o", color=line.get_color(), zorder=4)
        ax.plot(*path[-1], "o", color=line.get_color(), markerfacecolor="white", zorder=4)
        ax.set(xlabel=names[0], ylabel=names[1])
    else:
        for k, (name, values) in enumerate(zip(names, path.T, strict=True)):
            named = 1 < len(names) <= _MOST_NAMED
            words = ", ".join(filter(None, [name * named, label if named or not k else None]))
            ax.plot(optimum.times, values, label=words or None, **style)
        ax.set(xlabel="$t$", ylabel=names[0] if len(names) == 1 else "fields")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
