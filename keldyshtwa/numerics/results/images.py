"""Draws means as coloured maps, or as contour lines over the map of another result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from .curves import DECIBELS
from .scales import Scale, scale_of
from .views import AGAINST, View, in_decibels

MAP_STYLE = {"cmap", "norm", "vmin", "vmax"}
"""The keywords that only a map takes."""
# A sign counts beyond so many errors; always above one share of the largest value, never below one.
_ERRORS, _SIGNED, _UNSEEN = 5, 0.05, 0.001


def mesh_of(ax: Any) -> Any:
    """The map that `draw_map` has put on these axes, or None."""
    return next((x for x in ax.collections if (x.get_gid() or "").startswith(AGAINST)), None)


def _colours(view: View, modulus: bool) -> dict[str, Any]:
    """The same for all maps of an observable. If it takes both signs, zero is white."""
    _, values, errors = map(np.array, zip(*view.slices(modulus), strict=True))
    if view.decibels:
        values, errors = in_decibels(values), np.full(values.shape, np.inf)
    if not (finite := np.isfinite(values)).any():
        return {}
    values, errors = values[finite], errors[finite]
    reach = abs(values).max()
    clear = values[abs(values) > np.clip(_ERRORS * errors, _UNSEEN * reach, _SIGNED * reach)]
    if (np.iscomplexobj(view.mean) and not modulus) or ((clear < 0).any() and (clear > 0).any()):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": values.min(), "vmax": values.max()}


def _cells(view: View, mean: np.ndarray) -> tuple[Scale, Scale, np.ndarray]:
    x, y = (scale_of(view.axes[k], cells=True) for k in view.along)
    values = in_decibels(mean) if view.decibels else mean
    return x, y, np.ma.masked_invalid(values[np.ix_(x.order, y.order)].T)


def draw_map(
    ax: Any,
    view: View,
    text: str,
    mean: np.ndarray,
    label: str | None,
    style: Mapping[str, Any],
    modulus: bool,
) -> None:
    """One slice of a view. `text` labels the colour bar."""
    x, y, values = _cells(view, mean)
    colours = _colours(view, modulus)
    if "norm" in style:
        colours = {"cmap": "viridis"}
    elif colours and (limits := colours | dict(style))["vmin"] != -limits["vmax"]:
        colours["cmap"] = "viridis"  # White would no longer be zero.
    mesh = ax.pcolormesh(x.edges, y.edges, values, **({"rasterized": True} | colours | dict(style)))
    mesh.set_gid(view.against)
    ax.figure.colorbar(mesh, ax=ax, label=text + DECIBELS * view.decibels)
    x.mark(ax, "x")
    y.mark(ax, "y")
    across, down = (view.axes[k] for k in view.along)
    if across.role == down.role != "sweep":  # a matrix
        ax.yaxis.set_inverted(True)
        ax.set_aspect("equal" if across.size == down.size else "auto")
    if title := ", ".join(filter(None, [label, view.title])):
        ax.set_title(title)


def draw_contours(
    ax: Any, view: View, text: str, mean: np.ndarray, label: str | None, style: Mapping[str, Any]
) -> None:
    """A second map would hide the first."""
    x, y, values = _cells(view, mean)
    mesh, text = mesh_of(ax), text + DECIBELS * view.decibels
    same = text == mesh.colorbar.ax.get_ylabel()
    label = label if same else ", ".join(filter(None, [text, label]))
    [line] = ax.plot([], [], label=label, **({"color": "k"} | dict(style)))
    lines = ax.contour(
        x.positions,
        y.positions,
        values,
        levels=MaxNLocator(5).tick_values(*mesh.get_clim()) if same else 5,
        colors=[line.get_color()],
        linestyles="-" if line.get_linestyle() == "None" else line.get_linestyle(),
        linewidths=line.get_linewidth() / 2,
    )
    ax.clabel(lines, fontsize="x-small")
    if view.title not in ax.get_title():
        ax.set_title(f"{ax.get_title()}; lines: {view.title}")
    if label:
        ax.legend()
