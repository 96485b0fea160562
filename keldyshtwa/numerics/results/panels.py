"""`Result.plot`: shares the observables out among the panels of a figure, and has them drawn."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from .curves import draw_curves
from .images import MAP_STYLE, draw_contours, draw_map, mesh_of
from .labelling import Averages, TimeAxis
from .views import AGAINST, MOST_PANELS, View, nearest_time, view_of

_EITHER_STYLE = {"alpha", "zorder", "rasterized"}


class Panel(NamedTuple):
    """The curves of some views, or one map: the `text` and the `mean` of a slice of one view."""

    views: list[View]
    text: str = ""
    mean: np.ndarray | None = None
    modulus: bool = False


def _panels(views: Sequence[View], modulus: bool, units_apart: bool) -> dict[str, Panel]:
    """By what they show, which is how a later plot finds the panels of an earlier one."""
    found: dict[str, Panel] = {}
    for view in views:
        if view.is_map:
            for number, (text, mean, _) in enumerate(view.slices(modulus)):
                found[f"{text} ({number}) {view.against}"] = Panel([view], text, mean, modulus)
        else:
            key = "dB " * (view.decibels and units_apart) + view.against
            found.setdefault(key, Panel([])).views.append(view)
    return found


def _new_figure(keys: Sequence[str]) -> list[Any]:
    columns = 2 if len(keys) == 4 else min(len(keys), 3) if len(keys) % 4 else 4
    rows = -(-len(keys) // columns)
    size = (4.6 * columns, 3.6 * rows) if len(keys) > 1 else None
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1, label=key) for k, key in enumerate(keys)]


def _earlier(ax: Any, keys: Iterable[str]) -> list[Any]:
    """The panels of these keys in the figure that an earlier plot made, if it has them all."""
    held = {each.get_label(): each for each in ax.figure.axes} if ax.get_label() else {}
    found = [held.get(key) for key in keys]
    return found if all(found) else []


def _read(result: Averages, names: str | Iterable[str] | None, form: object) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names or result.mean)
    if unknown := [name for name in chosen if name not in result.mean]:
        raise ValueError(
            f"names: there is no observable {unknown[0]!r}; the result has {list(result.mean)}."
        )
    if form not in (None, "curves", "map"):
        raise ValueError(f"form: expected 'curves', 'map' or None, got {form!r}.")
    return chosen


def _check_style(of_maps: Mapping[str, Any], panels: Iterable[Panel]) -> None:
    if of_maps and all(panel.mean is None for panel in panels):
        raise ValueError(
            f"{', '.join(of_maps)}: only a map takes this, and these are curves. Pass form='map', "
            "or leave it out."
        )


def _on_given_axes(
    ax: Any, viewed: Callable[[str | None, int], list[View]], form: str | None, maps: bool
) -> list[tuple[Any, Panel]]:
    """Into the panels of an earlier plot, or else all on `ax`, in a form that fits there."""
    over_maps = form == "map" or any(map(mesh_of, ax.figure.axes))
    panels = _panels(viewed(form, MOST_PANELS * over_maps), False, True)
    if places := _earlier(ax, panels):
        return list(zip(places, panels.values(), strict=True))
    room = form == "map" or bool(mesh_of(ax)) or (maps and not ax.has_data())
    for attempt in [(form, int(room))] + [(None, 0), ("curves", 0)] * (form is None):
        if len(panels := _panels(viewed(*attempt), True, False)) == 1:
            [panel] = panels.values()
            return [(_beside(ax, panel.views[0]), panel)]
    raise ValueError(
        f"ax: these observables need {len(panels)} panels. Leave out ax, or give one name."
    )


def _beside(ax: Any, view: View) -> Any:
    """The axes to draw on. Curves over a map get a vertical axis of their own."""
    if mesh := mesh_of(ax):
        if mesh.get_gid() == view.against:
            return ax
        if len(view.along) == 1 and view.axes[view.along[0]].name == ax.get_xlabel():
            twin = ax.twinx()
            twin.set_prop_cycle(color=["k", "tab:orange", "tab:green", "tab:pink"])
            return twin
        raise ValueError(
            f"ax: it holds a map {mesh.get_gid()}, and {view.name} is drawn {view.against}. Use "
            "other axes, or pass form='curves' to both plots."
        )
    held = ax.get_label().removeprefix("dB ")
    if ax.has_data() and held.startswith(AGAINST) and held != view.against:
        warnings.warn(
            f"ax: it holds a plot {held}, and {view.name} is drawn {view.against}. Pass the same "
            "form and time to both plots.",
            stacklevel=5,
        )
    return ax


def draw(
    result: Averages,
    clock: TimeAxis,
    names: str | Iterable[str] | None,
    ax: Axes | None,
    label: str | None,
    style: Mapping[str, Any],
    form: str | None = None,
    time: float | None = None,
    decibels: bool = True,
) -> Axes:
    chosen = _read(result, names, form)
    number = None if time is None else nearest_time(np.asarray(result.times), time)
    of_maps = {key: value for key, value in style.items() if key in MAP_STYLE}
    of_lines = normalize_kwargs({key: style[key] for key in style if key not in MAP_STYLE}, Line2D)
    maps = form == "map" or set(of_lines) <= _EITHER_STYLE  # Keywords of lines ask for lines.
    if ax is not None and ax.get_xlabel() == clock.label and not any(map(mesh_of, ax.figure.axes)):
        form = form or ("curves" if len(ax.figure.axes) == 1 or not ax.get_label() else None)

    def viewed(form: str | None, room: int) -> list[View]:
        return [view_of(result, name, clock, form, number, decibels, room) for name in chosen]

    if ax is None:
        panels = _panels(viewed(form, MOST_PANELS * maps), False, True)
        _check_style(of_maps, panels.values())
        placed = list(zip(_new_figure(list(panels)), panels.values(), strict=True))
    else:
        placed = _on_given_axes(ax, viewed, form, maps)
        _check_style(of_maps, [panel for _, panel in placed])
    for place, (views, text, mean, modulus) in placed:
        if mean is None:
            draw_curves(place, views, label, of_lines, clock.quantity)
            continue
        text = text if clock.quantity is None else f"{clock.quantity}: {text}"
        if mesh_of(place):
            draw_contours(place, views[0], text, mean, label, of_lines)
        else:
            draw_map(place, views[0], text, mean, label, of_maps | of_lines, modulus)
    return placed[0][0] if ax is None else ax
