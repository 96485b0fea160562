"""Chooses how an observable is drawn: which of its axes run along the picture, and at what time."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from .labelling import Averages, Dimension, TimeAxis, leading, trailing

FEW_ENTRIES, _FEW_POINTS, MOST_PANELS = 12, 8, 12
"""So many sites, or points of a sweep, are still curves; so many maps still fit into a figure."""
AGAINST = "against "


@dataclass(frozen=True)
class View:
    """The numbers of one observable, to be drawn along the axes whose places are in `along`:
    none for points, (x,) for curves, and (x, y) for maps. `title` names the time, if it is one."""

    name: str
    axes: tuple[Dimension, ...]
    mean: np.ndarray
    error: np.ndarray
    along: tuple[int, ...] = ()
    title: str = ""
    decibels: bool = False

    def places(self, *roles: str) -> list[int]:
        """Of the axes in these roles that have more than one entry."""
        return [k for k, axis in enumerate(self.axes) if axis.role in roles and axis.size > 1]

    def count(self, places: Sequence[int]) -> int:
        return prod(self.axes[k].size for k in places)

    @property
    def others(self) -> list[int]:
        return [k for k in range(len(self.axes)) if k not in self.along]

    @property
    def is_map(self) -> bool:
        return len(self.along) == 2

    @property
    def against(self) -> str:
        """The axes of the picture, in words."""
        return AGAINST + (" and ".join(self.axes[k].name for k in self.along) or "names")

    def at(self, number: int, clock: TimeAxis) -> View:
        """At one of the times."""
        [place] = [k for k, axis in enumerate(self.axes) if axis.role == "time"]
        return replace(
            self,
            axes=self.axes[:place] + self.axes[place + 1 :],
            mean=self.mean.take(number, place),
            error=self.error.take(number, place),
            title=f"{clock.label} = {self.axes[place].values[number]:.6g}",
        )

    def slices(self, modulus: bool = False) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """(label, mean, error) of each real curve or map, with its axes in the order of `along`."""
        order, others = [*self.others, *self.along], [self.axes[k] for k in self.others]
        means, errors = self.mean.transpose(order), self.error.transpose(order)
        for where in np.ndindex(*(axis.size for axis in others)):
            label, mean, error = _label(self.name, others, where), means[where], errors[where]
            if not np.iscomplexobj(mean):
                yield label, mean, error
            elif modulus:
                yield f"|{label}|", np.abs(mean), error
            else:
                yield f"Re {label}", mean.real, error
                yield f"Im {label}", mean.imag, error


def _digits(values: np.ndarray) -> int:
    """Three, or as many as tell the values apart."""
    return next(n for n in range(3, 18) if len({f"{x:.{n}g}" for x in values}) >= len({*values}))


def _label(name: str, axes: Sequence[Dimension], where: Sequence[int]) -> str:
    pairs = list(zip(axes, where, strict=True))
    entry = [k for axis, k in pairs if axis.role != "sweep"]
    swept = (
        f", {axis.name} = {axis.values[k]:.{_digits(axis.values)}g}"
        if axis.values.ndim == 1
        else f", {axis.name} no. {k}"
        for axis, k in pairs
        if axis.role == "sweep"
    )
    return name + (str(entry) if entry else "") + "".join(swept)


def in_time(result: Averages, name: str, clock: TimeAxis) -> View:
    """As curves against the time, if there is one."""
    axes = (*leading(result, clock.label), *trailing(result, name))
    along = tuple(k for k, axis in enumerate(axes) if axis.role == "time")
    return View(name, axes, np.asarray(result.mean[name]), np.asarray(result.stderr[name]), along)


def in_decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.where(ratio > 0, ratio, np.nan))


def nearest_time(times: np.ndarray, time: object) -> int:
    if not len(times):
        raise ValueError("time: this result has no axis of times. Leave it out.")
    if not isinstance(time, numbers.Real):
        raise TypeError(f"time: expected one number, got {time!r}.")
    number = int(np.abs(times - float(time)).argmin())
    if not (times[0] <= float(time) <= times[-1] or f"{time:.6g}" == f"{times[number]:.6g}"):
        raise ValueError(
            f"time: {float(time):g} lies outside the result, which runs from {times[0]:g} to "
            f"{times[-1]:g}. Give a value in that range, not the number of an entry."
        )
    return number


def _long(view: View) -> list[int]:
    """The axes of an observable that are too long to give a curve for each entry."""
    indices = view.places("index")
    return indices * (view.count(indices) > FEW_ENTRIES) + view.places("count")


def _curves_without_time(view: View) -> View:
    swept, long = view.places("sweep"), _long(view)
    if swept and (not long or view.count(swept) > _FEW_POINTS):
        return replace(view, along=(max(swept, key=lambda k: view.axes[k].size),))
    return replace(
        view, along=tuple((view.places("index", "count") or view.places("component"))[-1:])
    )


def _map_without_time(view: View, forced: bool) -> View | None:
    swept, inner = view.places("sweep"), view.places("index", "count")
    components, long = view.places("component"), _long(view)
    if len(swept) > 1 and not (long and view.count(swept) <= _FEW_POINTS):
        longest = sorted(swept, key=lambda k: -view.axes[k].size)[:2]
        return replace(view, along=tuple(sorted(longest)))
    if view.count(swept) > _FEW_POINTS and len(inner) == 1 and long:
        return replace(view, along=(swept[0], inner[0]))
    # A matrix has its first index along y.
    for pair in (inner[-2:], components):
        if len(pair) == 2 and (not swept or long or forced):
            return replace(view, along=(pair[1], pair[0]))
    if forced and len(every := swept + inner + components) > 1:
        return replace(view, along=tuple(every[:2]))
    return None


def _candidates(view: View, clock: TimeAxis, forced: bool) -> Iterator[View | None]:
    """The best first. The last one is no map."""
    if not view.along:
        yield _map_without_time(view, forced)
        yield _curves_without_time(view)
        return
    [time], swept, long = view.along, view.places("sweep"), _long(view)
    many = view.count(swept) > _FEW_POINTS
    if clock.settles and (many or len(long) > 1):
        if forced and len(swept) == 1 and not view.places("index", "count"):
            yield replace(view, along=(time, swept[0]))
        *maps, curves = _candidates(replace(view, along=()).at(-1, clock), clock, forced)
        yield from maps
        yield curves if many else view
        return
    across = swept if many else long[-1:]
    if forced and not across:
        across = (view.places("index") or swept or view.places("component"))[-1:]
    if len(across) == 1:
        yield replace(view, along=(time, across[0]))
    if len(long) > 1:
        yield _map_without_time(replace(view, along=()).at(0, clock), forced)
    yield view


def view_of(
    result: Averages,
    name: str,
    clock: TimeAxis,
    form: str | None,
    number: int | None,
    decibels: bool,
    panels: int,
) -> View:
    """`number` is that of a chosen time, and `panels` how many maps there is room for."""
    view = in_time(result, name, clock)
    if decibels and result.core.kinds.get(name) == "squeezing":
        view = replace(view, decibels=True)
        if (view.mean <= 0).any():
            warnings.warn(
                f"{name} is not positive everywhere, and is left out there on a scale of dB. Pass "
                "decibels=False to see all of it.",
                stacklevel=5,
            )
    if number is not None or (len(result.times) == 1 and form != "curves"):
        view = replace(view, along=()).at(number or 0, clock)
    if form == "curves":
        return view if view.along else _curves_without_time(view)
    *maps, curves = (each for each in _candidates(view, clock, form == "map") if each)
    if fitting := [each for each in maps if each.count(each.others) <= panels]:
        return fitting[0]
    if form != "map":
        return curves
    if not maps:
        raise ValueError(
            f"form: a map needs two axes, such as time and a free index or two swept parameters; "
            f"{name} has the shape {view.mean.shape}. Leave form out, or choose other names."
        )
    raise ValueError(
        f"form: {name} would need {maps[0].count(maps[0].others)} maps, and there is room for "
        f"{panels}. Leave out ax, choose a time, or select from to_xarray()."
    )
