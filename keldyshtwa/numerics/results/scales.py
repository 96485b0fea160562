"""Lays an axis of a result along an axis of a picture."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from .labelling import Dimension

_LOGARITHMIC_SPAN = 20


class Scale(NamedTuple):
    """The entries `order` of an axis lie at the increasing `positions`."""

    label: str
    positions: np.ndarray
    order: np.ndarray
    logarithmic: bool = False
    ticks: tuple[str, ...] = ()

    @property
    def edges(self) -> np.ndarray:
        """Of cells that reach halfway to their neighbours."""
        x = np.log(self.positions) if self.logarithmic else self.positions
        middle = (x[1:] + x[:-1]) / 2
        edges = np.array([2 * x[0] - middle[0], *middle, 2 * x[-1] - middle[-1]])
        return np.exp(edges) if self.logarithmic else edges

    def mark(self, ax: Any, side: str) -> None:
        """On the side "x" or "y"."""
        axis = getattr(ax, f"{side}axis")
        axis.set_label_text(self.label)
        if self.logarithmic:
            ax.set(**{f"{side}scale": "log"})
        elif self.ticks:
            axis.set_ticks(self.positions, self.ticks)
        elif self.positions.dtype.kind in "iu" and axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether they span a wide range, and are spaced more evenly in their logarithm."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LOGARITHMIC_SPAN * values[0]:
        return False
    plain, logs = np.diff(values), np.diff(np.log(values))
    return bool(logs.std() / logs.mean() < plain.std() / plain.mean() / 2)


def scale_of(axis: Dimension, cells: bool = False) -> Scale:
    """`cells`: for a map, on which two entries cannot share a place."""
    values, numbers = axis.values, np.arange(axis.size)
    if axis.role == "component":
        return Scale(axis.name, numbers, numbers, ticks=tuple(values))
    if axis.role == "time" and not cells:
        return Scale(axis.name, values, numbers)
    if values.ndim > 1 or np.imag(values).any() or (cells and len(set(values)) < axis.size):
        return Scale(f"{axis.name}, number in the sweep", numbers, numbers)
    order = np.argsort(values.real, kind="stable")
    return Scale(axis.name, values.real[order], order, _is_logarithmic(values.real[order]))
