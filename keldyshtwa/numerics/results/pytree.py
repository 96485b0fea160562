"""Makes a result a JAX pytree, whose leaves are all the numbers that a run has measured."""

from __future__ import annotations

import sys
import threading
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.numerics.inputs.values import is_traced

from .lazy import Lazy

_REGISTERED: set[type] = set()
_LOCK = threading.Lock()


def same(first: Any, second: Any) -> bool:
    """Whether two results, or parts of them, hold equal values."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return [*first] == [*second] and all(same(first[key], second[key]) for key in first)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, Lazy):
        return bool(first.value == second.value)
    if isinstance(first, Coupling):
        return first.fingerprint == second.fingerprint
    if is_dataclass(first):
        names = (each.name for each in fields(first))
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    return bool(np.array_equal(first, second))


@dataclass(frozen=True, eq=False)
class _Record:
    """A result without its numbers. JAX compares these to tell whether two trees match."""

    bare: Any

    def __hash__(self) -> int:
        return hash((self.bare.method, self.bare.seeds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Record) and same(self.bare, other.bare)


def register(kind: type, measured: tuple[str, ...]) -> None:
    """Registers a class of results, once. A program without JAX is not made to import it."""
    if kind in _REGISTERED or "jax" not in sys.modules:
        return
    import jax

    def flatten(result: Any) -> tuple[list[Any], _Record]:
        params = {name: value for name, value in result.params.items() if not is_traced(value)}
        core = replace(result.core, moments={})
        bare = replace(result, **dict.fromkeys(measured), params=params, core=core)
        return [result.core.moments, *(getattr(result, name) for name in measured)], _Record(bare)

    def unflatten(record: _Record, parts: Any) -> Any:
        moments, *others = parts
        core = replace(record.bare.core, moments=moments)
        return replace(record.bare, **dict(zip(measured, others, strict=True)), core=core)

    with _LOCK:
        if kind not in _REGISTERED:
            jax.tree_util.register_pytree_node(kind, flatten, unflatten)
            _REGISTERED.add(kind)
