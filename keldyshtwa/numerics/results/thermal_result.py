"""Thermal averages against the inverse temperature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .result import MEASURED, Result


def _span(values: Any, style: str) -> str:
    """One number, or the range of a sweep's."""
    return " to ".join(dict.fromkeys(format(end(values), style) for end in (np.nanmin, np.nanmax)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThermalResult(Result):
    """What `thermal` and `exact_thermal` return: a `Result` with one entry for each of `betas`.

    `clipped` is the weighted share of the spins' steps, from 0 to β, in which a negative diffusion
    was set to zero. The standard errors cover sampling, and never a truncation.

    Attributes:
        log_z: log tr exp(−βH), over the spins that H mentions.
        log_z_stderr: its standard error.
        effective_samples: (Σw)²/Σw² of the weights as they stand at β; infinite for an exact
            result. Resampling restores this number without restoring what was lost; see `spread`.
        spread: the standard deviation of log Z between the independent populations.
        reliable: False where the run warned that its sampling is not to be trusted.
        stopped: as `clipped`, for the steps in which the drift was stopped at a pole.
        populations: the number of independent populations.
        best_configuration: for an H that is diagonal in σz, the lowest configuration met, as ±1 by
            site.
        best_energy: its energy.

    A sweep puts its axes in front of all these. `best_energy` is NaN at a point whose H is not
    diagonal, and `best_configuration` 0 there and on the sites that a point does not have.
    """

    log_z: np.ndarray
    log_z_stderr: np.ndarray
    effective_samples: np.ndarray
    spread: np.ndarray
    reliable: np.ndarray
    stopped: np.ndarray
    populations: int | np.ndarray = 0
    best_configuration: np.ndarray | None = None
    best_energy: float | np.ndarray | None = None

    _MEASURED: ClassVar[tuple[str, ...]] = (
        *MEASURED,
        *("log_z", "log_z_stderr", "effective_samples", "spread", "reliable", "stopped"),
        *("best_configuration", "best_energy"),
    )
    _kind: ClassVar[str] = "thermal"
    _axis: ClassVar[str] = r"inverse temperature $\beta$"

    @property
    def betas(self) -> np.ndarray:
        """The inverse temperatures. `times` is the same array."""
        return self.times

    @classmethod
    def _columns(cls, results: Sequence[Any]) -> dict[str, list[Any]]:
        columns = super()._columns(results)
        columns["populations"] = [each.populations for each in results]
        energies, best = columns.pop("best_energy"), columns.pop("best_configuration")
        if all(each is None for each in best):
            return columns
        rows = [np.zeros(0, int) if each is None else each for each in best]
        sites = max(map(len, rows))
        return columns | {
            "best_energy": [np.nan if each is None else each for each in energies],
            "best_configuration": [np.pad(row, (0, sites - len(row))) for row in rows],
        }

    def _remarks(self) -> list[str]:
        last = f"at β = {self.betas[-1]:g}"
        log_z, error = self.log_z[..., -1], self.log_z_stderr[..., -1]
        remarks = [f"log Z {last}: {_span(log_z, '.6g')} ± {error.max():.2g}"]
        if np.any(self.populations):
            remarks.append(
                f"{_span(self.populations, 'd')} populations; at least "
                f"{self.effective_samples.min():,.0f} effective samples; "
                f"spread of log Z at most {self.spread.max():.2g}"
            )
        if self.best_energy is not None:
            remarks.append(f"energy of the best configuration: {_span(self.best_energy, '.6g')}")
        remarks += [f"approximation: {reason}" for reason in self.dropped]
        for what, share in (
            ("the diffusion was clipped", self.clipped),
            ("the drift was stopped at a pole", self.stopped),
        ):
            if np.any(share):
                remarks.append(f"{what} in up to {100 * np.max(share):.3g} % of the spins' steps")
        return remarks + [f"warning: {caution}" for caution in self.cautions]
