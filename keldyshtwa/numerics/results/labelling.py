"""What the axes of a result's arrays are. Plots and datasets both take their names from here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np


class Averages(Protocol):
    """What is read of a result. If `times` is empty, its arrays have no axis for them."""

    @property
    def times(self) -> np.ndarray: ...
    @property
    def mean(self) -> Mapping[str, np.ndarray]: ...
    @property
    def stderr(self) -> Mapping[str, np.ndarray]: ...
    @property
    def sweep(self) -> Mapping[str, np.ndarray]: ...
    @property
    def core(self) -> Any: ...


class TimeAxis(NamedTuple):
    """What the `times` of a result are. `settles`: the values at the last one are of interest by
    themselves. `quantity` replaces the name of the observable on a plot."""

    name: str
    label: str
    settles: bool = True
    quantity: str | None = None


class Dimension(NamedTuple):
    """One axis of an array. The `values` of a sweep may be arrays themselves."""

    role: Literal["sweep", "time", "index", "count", "component"]
    name: str
    values: np.ndarray

    @property
    def size(self) -> int:
        return len(self.values)


def time_axis(kind: str, label: str) -> TimeAxis:
    """By the kind of a result, as it is saved."""
    name = {"correlation": "tau", "thermal": "beta"}.get(kind, "time")
    return TimeAxis(name, label, settles=kind != "correlation")


def kind_names(observables: Mapping[str, Any], mean: Mapping[str, np.ndarray]) -> dict[str, str]:
    """For `ResultCore.kinds`. An operator is real or complex, as its mean has turned out."""
    return {
        name: each.kind or ("complex" if np.iscomplexobj(mean[name]) else "real")
        for name, each in observables.items()
    }


def leading(result: Averages, time: str) -> list[Dimension]:
    """The axes that all observables share."""
    swept = [Dimension("sweep", name, np.asarray(each)) for name, each in result.sweep.items()]
    return swept + [Dimension("time", time, np.asarray(result.times))] * bool(len(result.times))


def _within(kind: str | None, shape: tuple[int, ...]) -> list[Dimension]:
    """The last axes, which a statistic adds to those of its free indices."""
    if kind == "vector" and shape[-1:] == (3,):
        return [Dimension("component", "component", np.array(["x", "y", "z"]))]
    if kind == "density" and shape[-2:] in ((2, 2), (4, 4)):
        basis = np.array(["↑", "↓"] if shape[-1] == 2 else ["↑↑", "↑↓", "↓↑", "↓↓"])
        return [Dimension("component", name, basis) for name in ("row", "column")]
    if kind == "counting" and shape:
        return [Dimension("count", "k", np.arange(shape[-1]))]
    return []


def trailing(result: Averages, name: str) -> list[Dimension]:
    """The axes of one observable, after the leading ones. Those without a name are numbered."""
    shape = np.shape(result.mean[name])[len(leading(result, "")) :]
    within = _within(result.core.kinds.get(name), shape)
    named = result.core.axes.get(name, ())
    free = [
        Dimension("index", named[k] if k < len(named) else f"{name}_axis{k}", np.arange(size))
        for k, size in enumerate(shape[: len(shape) - len(within)])
    ]
    return free + within
