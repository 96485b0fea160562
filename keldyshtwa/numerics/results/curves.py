"""Draws means as curves, points or bars, with two standard errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .labelling import Averages, TimeAxis
from .scales import scale_of
from .views import FEW_ENTRIES, View, in_decibels, in_time

DECIBELS = " (dB)"
_TIME = TimeAxis("time", "$t$")
_DEEPEST = 0.01  # In dB, an error that reaches zero ends at this share of the mean.


def axes_or_new(ax: Axes | None, **options: Any) -> Any:
    return plt.figure(layout="constrained").add_subplot(**options) if ax is None else ax


def _with_bounds(view: View, mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The mean, and the two ends of its error."""
    low, high = mean - 2 * error, mean + 2 * error
    if view.decibels:
        return in_decibels(np.array([mean, np.maximum(low, _DEEPEST * mean), high]))
    return np.array([mean, low, high])


def _in_time(ax: Any, x: np.ndarray, bounds: np.ndarray, style: dict[str, Any]) -> None:
    mean, low, high = bounds
    [line] = ax.plot(x, mean, **style)
    if (high > low).any():
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def _error_bars(ax: Any, x: Any, bounds: np.ndarray, color: Any) -> None:
    mean, low, high = bounds
    if (high > low).any():
        ax.errorbar(x, mean, [mean - low, high - mean], fmt="none", ecolor=color, elinewidth=1)


def _points(ax: Any, x: Any, bounds: np.ndarray, style: dict[str, Any]) -> None:
    [line] = ax.plot(x, bounds[0], **({"marker": "o", "markersize": 4} | style))
    _error_bars(ax, x, bounds, line.get_color())


def _bars(ax: Any, x: np.ndarray, bounds: np.ndarray, style: dict[str, Any]) -> None:
    ax.bar(x, bounds[0], **({"color": "0.7"} | style))
    _error_bars(ax, x, bounds, "k")


def _side_by_side(
    ax: Any, views: Sequence[View], label: str | None, style: Mapping[str, Any]
) -> None:
    """Single numbers, each above its name."""
    entries = [(view, *each) for view in views for each in view.slices()]
    names = [text + DECIBELS * view.decibels for view, text, _, _ in entries]
    bounds = np.array([_with_bounds(view, mean, error) for view, _, mean, error in entries])
    _points(ax, names, bounds.T, {"linestyle": "none", "label": label, **style})
    ax.margins(x=0.5 / len(names))


def _along_an_axis(
    ax: Any, views: Sequence[View], label: str | None, style: Mapping[str, Any]
) -> None:
    groups = [list(view.slices()) for view in views]
    alone = sum(map(len, groups)) == 1
    bars = alone and not ax.has_data() and set(style) <= {"color", "alpha"}
    for view, group in zip(views, groups, strict=True):
        axis, many = view.axes[view.along[0]], len(group) > FEW_ENTRIES
        scale = scale_of(axis)
        draw = {"time": _in_time, "count": _bars if bars else _points}.get(axis.role, _points)
        for k, (text, mean, error) in enumerate(group):
            text = f"{view.name} ({len(group)} curves)" * (k == 0) if many else text
            text = text if label is None or not text else label if alone else f"{text}, {label}"
            if text and view.decibels != ax.get_ylabel().endswith(DECIBELS):
                text += DECIBELS if view.decibels else " (linear)"
            own: dict[str, Any] = {"label": text or None}
            if many:
                own |= {"color": plt.colormaps["viridis"](k / len(group)), "linewidth": 0.8}
            if axis.role == "component":
                own |= {"linestyle": "none"}
            bounds = _with_bounds(view, mean, error)[:, scale.order]
            draw(ax, scale.positions, bounds, own | dict(style))
        scale.mark(ax, "x")


def draw_curves(
    ax: Any,
    views: Sequence[View],
    label: str | None,
    style: Mapping[str, Any],
    quantity: str | None = None,
) -> None:
    """Views that share their horizontal axis, or have none. `quantity` labels the other."""
    shown = views[0].name if len(views) == 1 else "expectation value"
    unit = DECIBELS * all(view.decibels for view in views)
    ax.set_ylabel(quantity or ax.get_ylabel() or shown + unit)
    (_along_an_axis if views[0].along else _side_by_side)(ax, views, label, style)
    if views[0].title and views[0].title not in ax.get_title().split("; "):
        ax.set_title("; ".join(filter(None, [ax.get_title(), views[0].title])))
    if views[0].along or label:
        ax.legend()


def real_curves(result: Averages, name: str) -> Iterable[tuple[str, np.ndarray, np.ndarray]]:
    """(label, mean, error) of every real curve of one observable."""
    return in_time(result, name, _TIME).slices()


def curves(result: Averages, name: str, ax: Axes, label: str) -> None:
    """One observable against time, whatever its shape, and on a linear scale."""
    draw_curves(ax, [in_time(result, name, _TIME)], label, {})
