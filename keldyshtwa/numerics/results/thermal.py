"""Thermal averages against the inverse temperature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .result import Result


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
    """

    log_z: np.ndarray
    log_z_stderr: np.ndarray
    effective_samples: np.ndarray
    spread: np.ndarray
    reliable: np.ndarray
    stopped: np.ndarray
    populations: int = 0
    best_configuration: np.ndarray | None = None
    best_energy: float | None = None

    _kind: ClassVar[str] = "thermal"
    _axis: ClassVar[str] = r"inverse temperature $\beta$"

    @property
    def betas(self) -> np.ndarray:
        """The inverse temperatures. `times` is the same array."""
        return self.times

    def _remarks(self) -> list[str]:
        last = f"at β = {self.betas[-1]:g}"
        remarks = [f"log Z {last}: {self.log_z[-1]:.6g} ± {self.log_z_stderr[-1]:.2g}"]
        if self.populations:
            remarks.append(
                f"{self.populations} populations; at least {self.effective_samples.min():,.0f} "
                f"effective samples; spread of log Z at most {self.spread.max():.2g}"
            )
        if self.best_energy is not None:
            remarks.append(f"energy of the best configuration: {self.best_energy:.6g}")
        remarks += [f"approximation: {reason}" for reason in self.dropped]
        for what, share in (
            ("the diffusion was clipped", self.clipped),
            ("the drift was stopped at a pole", self.stopped),
        ):
            if np.any(share):
                remarks.append(f"{what} in up to {100 * np.max(share):.3g} % of the spins' steps")
        return remarks + [f"warning: {caution}" for caution in self.cautions]
