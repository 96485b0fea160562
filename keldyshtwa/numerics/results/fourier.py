"""The Fourier transform of a correlation, and the checks on whether it is a spectrum."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.inputs.request import read_times
from keldyshtwa.printing.encoding import Legible

from .dataset import dataset
from .labelling import TimeAxis
from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


# A deviation counts if it exceeds this many standard errors plus a share of the quantity's size.
_ERRORS, _TAIL, _DRIFT, _JUMP = 4.0, 0.02, 0.005, 0.75
_UNMOVED = 1e-7
_MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Legible):
    """S(ω) = 2 Re ∫₀^∞ [G(τ) − G(∞)] e^{−iωτ} dτ, with the sign of `qutip.spectrum`.

    Attributes:
        name: that of the correlation G.
        omegas: the frequencies.
        mean: S(ω), of shape (omegas, …).
        stderr: its standard error.
        elastic: the real part of G(∞), the product of the two means. It adds the line 2π · elastic
            · δ(ω).
        elastic_stderr: its standard error.
        sweep: the values of each swept parameter. Their axes stand in front of all others.
    """

    name: str
    omegas: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    elastic: float | np.ndarray
    elastic_stderr: float | np.ndarray
    sweep: dict[str, np.ndarray] = field(default_factory=dict)
    # The correlation without its numbers: how it was made, and the names of its indices.
    core: Result = field(
        default_factory=lambda: Result(times=np.zeros(0), mean={}, stderr={}, method="")
    )

    def _as_result(self) -> Result:
        mean, stderr = {self.name: self.mean}, {self.name: self.stderr}
        return replace(self.core, times=self.omegas, mean=mean, stderr=stderr, sweep=self.sweep)

    def plot(
        self,
        *,
        ax: Axes | None = None,
        label: str | None = None,
        form: Literal["curves", "map"] | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the inelastic part with a band of two standard errors, or many spectra as a map.

        Args:
            ax: the Matplotlib axes to draw on. By default, those of a new figure.
            label: a text for the legend.
            form: "curves" or "map", in place of the choice that `Result.plot` describes.
            **style: keywords of Matplotlib's `plot`, such as `color`; for a map, of `pcolormesh`.

        Returns:
            The axes.
        """
        from .panels import draw  # Matplotlib takes long to import.

        clock = TimeAxis(
            "omega", r"$\omega$", settles=False, quantity=r"$S(\omega)$, inelastic part"
        )
        return draw(self._as_result(), clock, None, ax, label, style, form)

    def to_xarray(self) -> Dataset:
        """The spectrum with named axes, as `Result.to_xarray` gives them. It needs xarray.

        Returns:
            A dataset along `omega`. Beside `name` and `name_stderr`, it holds `name_elastic` and
            `name_elastic_stderr`.
        """
        elastic = {"elastic": self.elastic, "elastic_stderr": self.elastic_stderr}
        return dataset(self._as_result(), "omega", {self.name: elastic})

    def __repr__(self) -> str:
        span = f"{len(self.omegas)} frequencies from {self.omegas[0]:g} to {self.omegas[-1]:g}"
        elastic = f"shape {np.shape(self.elastic)}"
        if not np.ndim(self.elastic):
            elastic = f"{self.elastic:.4g} ± {self.elastic_stderr:.2g}"
        return (
            f"Spectrum of {self.name} at {span}\n  inelastic: shape {self.mean.shape}, largest "
            f"standard error {self.stderr.max():.2g}\n  elastic: {elastic}"
        )


def jackknife(replicas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A value and its standard error. Along the last axis lie the estimate from all
    trajectories, and then those that leave out one group each."""
    value, partial = replicas[..., 0], replicas[..., 1:]
    if not partial.shape[-1]:
        return value, np.zeros(value.shape)
    return value, np.sqrt((partial.shape[-1] - 1) * partial.var(axis=-1))


def read_omegas(omegas: ArrayLike | None, taus: np.ndarray) -> np.ndarray:
    if taus[0] != 0 or len(taus) < 3:
        raise ValueError(
            f"taus: a spectrum needs at least three delays that begin at 0, got {len(taus)} from "
            f"{taus[0]:g}. Run again with taus such as np.linspace(0, 10, 201)."
        )
    highest = np.pi / np.diff(taus).max()
    if omegas is None:
        return np.linspace(-highest, highest, 4 * len(taus) - 3)
    read = read_times(omegas, "omegas")
    if (reach := np.abs(read).max()) > highest * (1 + 1e-9):
        raise ValueError(
            f"omegas: these taus resolve frequencies up to {highest:.4g}, got {reach:.4g}. Space "
            "the taus more finely, or go to a rotating frame."
        )
    return read


def transform(taus: np.ndarray, omegas: np.ndarray, replicas: np.ndarray) -> tuple[Array, Array]:
    """2 Re ∫ e^{−iωτ} dτ along the first axis, by the trapezoidal rule, with its error."""
    if (held := len(omegas) * replicas[0, ..., 0].size) > _MAX_VALUES:
        raise ValueError(
            f"omegas: this spectrum would hold {held:.3g} numbers; the limit is {_MAX_VALUES:,}. "
            "Ask for fewer frequencies."
        )
    widths = np.convolve(np.diff(taus), [1, 1])
    pieces = []
    for some in np.array_split(omegas, 1 + len(omegas) * (len(taus) + replicas[0].size) // 10**6):
        kernel = widths * np.exp(-1j * np.outer(some, taus))
        pieces.append(jackknife(np.tensordot(kernel, replicas, 1).real))
    mean, stderr = map(np.concatenate, zip(*pieces, strict=True))
    return mean, stderr


def _beyond_noise(replicas: np.ndarray) -> np.ndarray:
    value, error = jackknife(replicas)
    return np.abs(value) - _ERRORS * error


def check_shape(name: str, taus: np.ndarray, connected: np.ndarray, floor: float) -> None:
    """Warns if an entry of the connected correlation is cut off or poorly resolved, each for its
    own size. `floor` is rounding."""
    size = np.abs(connected[..., 0]).max(axis=0)
    size = np.where(size > floor, size, np.inf)
    late = connected[taus >= 0.9 * taus[-1]]
    # Thousands of noisy points would pass any threshold, so a few stand for the tail.
    late = late[np.linspace(0, len(late) - 1, 8).astype(int)]
    if (lasting := _beyond_noise(late) > _TAIL * size).any():
        share = (np.abs(late[..., 0]) / size)[lasting].max()
        warnings.warn(
            f"{name} has not decayed: near tau = {taus[-1]:g} its inelastic part is still "
            f"{100 * share:.0f} % of its largest value, so the "
            "spectrum is broadened and rings. Extend the taus. With disorder, the scatter of the "
            "realisations' own means never decays.",
            stacklevel=3,
        )
    if (_beyond_noise(np.diff(connected, axis=0)) > _JUMP * size).any():
        warnings.warn(
            f"{name} changes too much from one tau to the next, so its lines may be distorted or "
            "appear at wrong frequencies. Space the taus more finely.",
            stacklevel=3,
        )


def check_stationary(
    wait: float, measured: np.ndarray, fields: np.ndarray, errors: np.ndarray, floor: float
) -> None:
    """Warns if the mean of the later operator, or a mean field, changes after the wait.

    Each is measured by its own size. The share `floor` of the largest is rounding.
    """
    drift = np.abs(fields - fields[0]) - (_ERRORS + 1) * np.hypot(errors, errors[0])
    moved = _beyond_noise(measured - measured[:1]) - jackknife(measured)[1]
    size, reach = np.abs(measured[..., 0]).max(axis=0), np.abs(fields).max(axis=0)
    drifts = drift > _DRIFT * np.maximum(reach, 1) + floor * reach.max()
    if drifts.any() or (moved > _TAIL * size + floor * size.max() + _UNMOVED).any():
        warnings.warn(
            f"The state at t = {wait:g} is not stationary: its mean values still change over the "
            "taus, so this transform depends on t. For a steady-state spectrum, raise t.",
            stacklevel=3,
        )
