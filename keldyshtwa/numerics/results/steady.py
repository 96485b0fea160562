"""The result of `steady_state`, which has no time axis."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SteadyState(Result):
    """What `steady_state` returns: a `Result` with empty `times`, and no axis for them.

    Attributes:
        settled: whether the observables had settled. A sweep has this and the next two for each
            point.
        wait: the time that passed before the average began.
        window: the time over which it was taken.
    """

    settled: bool | np.ndarray = True
    wait: float | np.ndarray = 0.0
    window: float | np.ndarray = 0.0

    _kind: ClassVar[str] = "steady state"

    @classmethod
    def _columns(cls, results: Sequence[Any]) -> dict[str, list[Any]]:
        own = {name: [getattr(x, name) for x in results] for name in ("settled", "wait", "window")}
        return super()._columns(results) | own

    def _merged(self, runs: Sequence[Any]) -> dict[str, Any]:
        shortest = {k: np.min([getattr(x, k) for x in runs], axis=0) for k in ("wait", "window")}
        return shortest | {"settled": np.all([each.settled for each in runs], axis=0)}

    def _before_plotting(self) -> None:
        warn_if_unsettled(self)

    @property
    def _span(self) -> str:
        return f"after a wait of {'up to ' * bool(self.sweep)}{np.max(self.wait):.3g}"


def warn_if_unsettled(result: object) -> None:
    """For what uses a result, and would not show that."""
    if isinstance(result, SteadyState) and not np.all(result.settled):
        where = f" at {np.count_nonzero(~np.asarray(result.settled))} points" * bool(result.sweep)
        warnings.warn(f"The steady state has not settled{where}; see its cautions.", stacklevel=3)
