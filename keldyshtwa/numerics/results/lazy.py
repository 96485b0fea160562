"""A value that is worked out when it is first needed, as the text of a large model is."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from keldyshtwa.stochastic.record import record_of
from keldyshtwa.stochastic.sde import SDE


class Lazy:
    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @staticmethod
    def of(value: Any) -> Lazy:
        return Lazy(lambda: value)

    @cached_property
    def value(self) -> Any:
        return self._make()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lazy.of, (self.value,)


def describe(sde: SDE) -> Lazy:
    """An SDE as text, after the model that it comes from."""
    origin = record_of(sde).origin
    return Lazy(lambda: f"{origin[0]!r}\n\n{sde!r}" if origin else repr(sde))
