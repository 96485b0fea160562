"""Checks that floats can resolve the times and the phases of a run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data

_OF_FLUCTUATIONS = 2e-4


def _spacing(times: np.ndarray) -> np.ndarray:
    return np.finfo(np.float32).eps * np.abs(times)


def _refusal(time: float, what: str) -> ValueError:
    spacing = _spacing(np.array(time))
    return ValueError(
        f"precision: float32 tells times near {time:g} apart only to {spacing:.1g}, "
        f"which is too coarse for {what}. Use float64 (under a JAX transformation, with "
        "jax.enable_x64), or move the origin of time there."
    )


def check_edges(edges: np.ndarray, rates: Array) -> None:
    """In float32, for the `edges` that resolve the coefficients and the `rates` between them."""
    spacing = np.maximum(_spacing(edges[:-1]), _spacing(edges[1:]))
    # One short piece may only mean that a kink lies near an output time.
    short = np.diff(edges) < 30 * spacing
    blurred = rates * spacing > 0.01
    blurred[1:-1] |= short[:-2] & short[1:-1] & short[2:]
    if blurred.any():
        raise _refusal(edges[blurred.argmax()], "this model's dependence on time")


def check_output_times(times: np.ndarray) -> None:
    """In float32, for observables that depend on time."""
    if len(times) > 1 and _spacing(times).max() > 1e-4 * np.ptp(times):
        raise _refusal(times[-1], "an observable that depends on time")


def check_values(
    drift: Callable[[Data], PhasePoints], data: Data, states: PhasePoints, span: float
) -> None:
    """In float32, for the `drift` of some states as a function of the system's data. Terms that
    nearly cancel, as two frequencies do in a detuning, lose their difference in it."""

    def rounded(x: Any) -> Any:
        return np.float32(x).astype(float) if np.asarray(x).dtype.kind == "f" else x

    both = drift(data), drift(jax.tree.map(rounded, data))
    for exact, coarse, field in zip(*map(jax.tree.leaves, (*both, states)), strict=True):
        if (error := np.abs(exact - coarse).max() * span) > 0.02 * np.abs(field).max():
            raise ValueError(
                "precision: rounding this model's coefficients to float32 would move a field by "
                f"up to {error:.1g} over the run. Use float64, or give small differences directly."
            )


def _warn_of(kind: np.dtype, radians: Array) -> None:
    if (error := np.finfo(kind).eps * np.max(radians)) > 0.02:
        warnings.warn(
            f"times: a site precesses by {np.max(radians):.2g} radians, which {kind} knows only to "
            f"within {error:.1g}. Whatever depends on that phase is wrong. Go to a rotating frame"
            + (", or use jax.enable_x64." if kind == np.float32 else "."),
            stacklevel=2,
        )


def check_phase(generators: Iterable[Array], span: float, xp: ModuleType) -> None:
    """Warns if the affine motion turns further than its frequency's rounding lets one follow."""
    linear = (each[:-1, :-1] for each in generators)
    radians = span * xp.stack([xp.abs(m - xp.swapaxes(m, 0, 1)).max() / 2 for m in linear]).max()
    if xp is np:
        _warn_of(radians.dtype, radians)
    elif radians.dtype == np.float32:
        jax.debug.callback(partial(_warn_of, radians.dtype), jax.lax.stop_gradient(radians))


def check_length(spin: float, single: bool) -> None:
    """Warns if the rounding of a spin's direction and length rivals its quantum fluctuations."""
    if spin * np.finfo(np.float32 if single else np.float64).eps > _OF_FLUCTUATIONS:
        warnings.warn(
            f"precision: float{32 if single else 64} does not resolve the fluctuations of a spin "
            f"with S = {spin:.3g}. Its means hold, but variances and squeezing do not."
            + " Use float64."
            * single,
            stacklevel=2,
        )
