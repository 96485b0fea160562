"""Draws the means of a result, with their error bands."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

_LABELLED_CURVES = 12


class Curves(Protocol):
    """What is drawn of a result."""

    @property
    def times(self) -> np.ndarray: ...
    @property
    def mean(self) -> Mapping[str, np.ndarray]: ...
    @property
    def stderr(self) -> Mapping[str, np.ndarray]: ...
    @property
    def sweep(self) -> Mapping[str, np.ndarray]: ...


def axes_or_new(ax: Axes | None, **options: Any) -> Any:
    return plt.figure(layout="constrained").add_subplot(**options) if ax is None else ax


def real_curves(result: Curves, name: str) -> Iterable[tuple[str, np.ndarray, np.ndarray]]:
    """(label, mean, error) of every real curve of one observable."""
    swept = len(result.sweep)
    mean, error = (
        np.moveaxis(np.asarray(part[name]), swept, -1) for part in (result.mean, result.stderr)
    )
    for where in np.ndindex(mean.shape[:-1]):
        label = name + (str(list(where[swept:])) if where[swept:] else "")
        for (key, values), k in zip(result.sweep.items(), where, strict=False):
            label += f", {key} = {values[k]:.3g}" if values.ndim == 1 else f", {key} no. {k}"
        if np.iscomplexobj(mean):
            yield f"Re {label}", mean[where].real, error[where]
            yield f"Im {label}", mean[where].imag, error[where]
        else:
            yield label, mean[where], error[where]


def curves(
    result: Curves,
    names: str | Iterable[str] | None,
    ax: Axes | None,
    label: str | None,
    style: Mapping[str, Any],
    axis: str = "$t$",
) -> Axes:
    chosen = [names] if isinstance(names, str) else list(names or result.mean)
    if unknown := [name for name in chosen if name not in result.mean]:
        raise ValueError(
            f"names: there is no observable {unknown[0]!r}; the result has {list(result.mean)}."
        )
    ax, entries = axes_or_new(ax), [list(real_curves(result, name)) for name in chosen]
    alone = sum(map(len, entries)) == 1
    for name, group in zip(chosen, entries, strict=True):
        many = len(group) > _LABELLED_CURVES
        for k, (text, mean, error) in enumerate(group):
            text = f"{name} ({len(group)} curves)" * (k == 0) if many else text
            text = text if label is None or not text else label if alone else f"{text}, {label}"
            shade = (
                {"color": plt.colormaps["viridis"](k / len(group)), "linewidth": 0.8}
                if many
                else {}
            )
            [line] = ax.plot(result.times, mean, label=text or None, **(shade | dict(style)))
            if error.any():
                ax.fill_between(
                    result.times,
                    mean - 2 * error,
                    mean + 2 * error,
                    color=line.get_color(),
                    alpha=0.25,
                    linewidth=0,
                )
    ax.set_xlabel(axis)
    ax.set_ylabel(ax.get_ylabel() or (chosen[0] if len(chosen) == 1 else "expectation value"))
    ax.legend()
    return ax
