"""Runs over a grid of parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import jax
import numpy as np
import sympy as sp

from keldyshtwa.numerics.inputs.parameters import name_of
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.results.result import Result, shared_moments, with_shortfall


def points(params: Mapping[Any, Any] | None, sweep: Mapping[str, np.ndarray]) -> Iterator[Any]:
    for point in product(*sweep.values()):
        kept = {key: value for key, value in (params or {}).items() if name_of(key) not in sweep}
        yield kept | dict(zip(sweep, point, strict=True)) if sweep else params


def read_sweep(
    sweep: Mapping[Any, Any] | None, params: Mapping[Any, Any] | None
) -> dict[str, np.ndarray]:
    if any(map(is_traced, jax.tree.leaves(list((sweep or {}).values())))):
        raise ValueError("sweep: cannot be traced by JAX. Use jax.vmap over params instead.")
    read = {name_of(key): np.array(values) for key, values in (sweep or {}).items()}
    keys = {*(sweep or ()), *(params if isinstance(params, Mapping) else ())}
    symbols = [name_of(key) for key in keys if isinstance(key, sp.Symbol)]
    for name, values in read.items():
        if symbols.count(name) > 1:
            raise ValueError(f"sweep: two symbols are called {name}. Rename the one to be swept.")
        if not values.ndim or not len(values) or values.dtype.kind not in "iufc":
            raise ValueError(f"sweep: {name} needs a list of numbers or of arrays, got {values!r}.")
    return read


def stacked(results: list[Result], sweep: dict[str, np.ndarray]) -> Result:
    shape = tuple(map(len, sweep.values()))

    def stack(*parts: Any) -> np.ndarray:
        if len({np.shape(part) for part in parts}) > 1:
            raise ValueError(
                "sweep: the results differ in shape, so they cannot be stacked. Loop instead."
            )
        return np.stack(parts).reshape(shape + np.shape(parts[0]))

    names = (
        "mean",
        "stderr",
        "trajectories",
        "dt",
        "clipped",
        "samples",
        "bias",
        "bias_stderr",
    )
    arrays = {
        name: jax.tree.map(stack, *(getattr(each, name) for each in results)) for name in names
    }
    arrays["_moments"] = jax.tree.map(stack, *shared_moments(results))
    params = {name: value for name, value in results[0].params.items() if name not in sweep}
    dropped = tuple(dict.fromkeys(reason for each in results for reason in each.dropped))
    whole = replace(results[0], **arrays, params=params, sweep=sweep, dropped=dropped)
    return with_shortfall(whole, results)
