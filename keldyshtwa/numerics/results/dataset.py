"""A result as an xarray dataset: its arrays with named axes, and its record in the attributes."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.numerics.inputs.estimators import LINEAR

from .labelling import Dimension, leading, trailing

# The fields of a result that are axes, hold an array for each observable, or are written as text.
_PLACED = {"times", "sweep", "mean", "stderr", "samples", "bias", "bias_stderr", "core"}
_AS_JSON = ("params", "seeds", "versions", "estimators")
_LISTED_ENTRIES = 1000


class DatasetNames:
    """Gives out the names of one dataset, in which axes and variables may not share any."""

    def __init__(self, observables: Iterable[str]) -> None:
        self._taken = set(observables)
        self._axes: dict[tuple[str, str, int, int], str] = {}
        self.coordinates: dict[str, Any] = {}

    def new(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def of(self, axes: Sequence[Dimension]) -> tuple[str, ...]:
        """Observables share an axis that has one meaning, name and length."""
        keys = [(axis.role, axis.name, axis.size) for axis in axes]
        return tuple(self._axis(axis, keys[:k].count(keys[k])) for k, axis in enumerate(axes))

    def _axis(self, axis: Dimension, repeat: int) -> str:
        if (key := (axis.role, axis.name, axis.size, repeat)) not in self._axes:
            other_length = any(each[:2] == key[:2] and each[2] != axis.size for each in self._axes)
            name = self.new(f"{axis.name}_{axis.size}" if other_length else axis.name)
            self._axes[key], values = name, np.array(axis.values)
            self.coordinates[name] = values if values.ndim == 1 else np.arange(axis.size)
            if values.ndim > 1:
                inner = (self.new(f"{axis.name}_axis{k}") for k in range(values.ndim - 1))
                self.coordinates[self.new(f"{axis.name}_values")] = (name, *inner), values
        return self._axes[key]


def _numbered(name: str, size: int) -> Dimension:
    return Dimension("component", name, np.arange(size))


def _sample_axes(result: Any, name: str, front: int) -> list[Dimension]:
    """After the leading ones. A nonlinear statistic keeps the quantities of whose means it is."""
    count, *shape = np.shape(result.samples[name])[front:]
    axes = trailing(result, name)
    if result.core.kinds.get(name, "real") not in LINEAR or shape != [x.size for x in axes]:
        free = [axis for axis in axes if axis.role == "index"][: len(shape) - 1]
        axes = free + [_numbered(f"{name}_quantity", size) for size in shape[len(free) :]]
    return [_numbered("trajectory", count), *axes]


def _for_json(value: Any) -> Any:
    """What JSON has no type for. Large arrays are only described."""
    if isinstance(value, complex):
        return str(value)
    if isinstance(value, Coupling):
        return f"{value!r}, digest {value.fingerprint}"
    if not hasattr(value, "tolist"):
        return str(value)
    return value.tolist() if value.size <= _LISTED_ENTRIES else f"array of shape {value.shape}"


def _attribute(value: Any) -> str | int | float:
    """In a type that every netCDF format has."""
    if isinstance(value, tuple):
        return "\n".join(map(str, value))
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, int):
        return int(value) if abs(value) < 2**31 else float(value)
    return value if isinstance(value, float) else str(value)


def _record(result: Any) -> Iterator[tuple[str, Any]]:
    """The fields that say how a result was made, and those that a subclass adds."""
    yield from {"model": result.model, "exact": result.exact}.items()
    for name in (each.name for each in fields(result) if each.name not in _PLACED):
        value = getattr(result, name)
        if name in _AS_JSON or isinstance(value, Mapping):
            yield name, json.dumps(value, default=_for_json, ensure_ascii=False)
        elif value is not None:
            yield name, value


def _record_axes(name: str, shape: tuple[int, ...], front: list[Dimension]) -> list[Dimension]:
    """A field has a value for each point of a sweep, and perhaps for each time."""
    if name == "best_configuration":
        return [*(axis for axis in front if axis.role == "sweep"), _numbered("site", shape[-1])]
    if shape == tuple(axis.size for axis in front[: len(shape)]):
        return front[: len(shape)]
    return [_numbered(f"{name}_axis{k}", size) for k, size in enumerate(shape)]


def dataset(result: Any, time: str, timeless: Mapping[str, Mapping[str, Any]] | None = None) -> Any:
    """`time` names the axis of the times. `timeless` holds, by observable, further arrays that
    lack this axis."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: pip install xarray.") from error
    names, front = DatasetNames(result.mean), leading(result, time)
    shared, swept = names.of(front), len(result.sweep)
    own = {name: names.of(trailing(result, name)) for name in result.mean}
    variables, attributes = {}, {}
    for name, mean in result.mean.items():
        variables[name] = shared + own[name], mean
        for part in ("stderr", "bias", "bias_stderr"):
            if name in (arrays := getattr(result, part)):
                variables[names.new(f"{name}_{part}")] = shared + own[name], arrays[name]
        if name in result.samples:
            axes = names.of(_sample_axes(result, name, len(front)))
            variables[names.new(f"{name}_samples")] = shared + axes, result.samples[name]
        for part, values in (timeless or {}).get(name, {}).items():
            variables[names.new(f"{name}_{part}")] = shared[:swept] + own[name], values
    for name, value in _record(result):
        if shape := getattr(value, "shape", ()):
            variables[names.new(name)] = names.of(_record_axes(name, shape, front)), value
        else:
            attributes[name] = _attribute(value)
    copies = {name: (axes, np.array(values)) for name, (axes, values) in variables.items()}
    return xarray.Dataset(copies, names.coordinates, attributes)
