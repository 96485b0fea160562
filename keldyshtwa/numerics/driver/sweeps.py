"""Runs over a grid of parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import jax
import numpy as np
import sympy as sp

from keldyshtwa.numerics.inputs.parameters import name_of
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.operators.arguments import Params, Sweep


def points(params: Params | None, sweep: Mapping[str, np.ndarray]) -> Iterator[Any]:
    for point in product(*sweep.values()):
        kept = {key: value for key, value in (params or {}).items() if name_of(key) not in sweep}
        yield kept | dict(zip(sweep, point, strict=True)) if sweep else params


def read_sweep(sweep: Sweep | None, params: Params | None) -> dict[str, np.ndarray]:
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
