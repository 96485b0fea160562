"""An instanton in numbers, and the record of what it leaves out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from keldyshtwa.gaussian.motion import Motion
from keldyshtwa.stochastic.record import Record

from .hamilton import Hamilton
from .landscape import compiled, landscape_between
from .leastaction import least_action
from .systems import RealSystem

_LEAST_SAMPLES, _LEAST_PER_PIECE = 400, 8

_WEAK_NOISE = (
    "the fluctuations about the path, which give the prefactor of exp(−action). The exponent "
    "decides only at weak noise, where the action is large"
)
_ALSO_IN_THE_EXPONENT = (
    "The path is that of the truncated action. Its momenta are not small, so dropped orders in "
    "the quantum fields can change the exponent itself, however weak the noise."
)
_ITO = (
    "The noise is multiplicative, and the drift is Ito's. Another reading of the noise changes "
    "the action by as much as a prefactor does."
)
_LOCAL = (
    "The action is a local minimum over paths and their durations, the lowest that the search "
    "met. Try other routes with via=."
)
_AT_REST = (
    "A path takes infinitely long to leave or reach a stationary point. It is cut off there, so "
    "the time that it waits has no meaning."
)


@dataclass(frozen=True)
class Optimum:
    """`fields` and `momenta` have a row for each time. `others` are higher minima of the action.
    `units` has a natural length for each field."""

    action: float
    error: float
    times: np.ndarray
    fields: np.ndarray
    momenta: np.ndarray
    others: tuple[float, ...]
    units: np.ndarray


@dataclass(frozen=True, eq=False)
class InstantonCore:
    """Without an `optimum`, `lacking` says what the call must add."""

    system: RealSystem
    hamilton: Hamilton
    record: Record
    optimum: Optimum | None
    lacking: str = ""


def _numbers(values: list[sp.Expr], argument: str) -> list[float]:
    numbers = [complex(each) if each.is_number and each.is_finite else np.nan for each in values]
    if not np.isfinite(numbers).all() or np.iscomplex(numbers).any():
        raise ValueError(f"{argument}: real fields need finite real values, got {values}.")
    return [each.real for each in numbers]


def optimum_of(motion: Motion, points: list[tuple[str, list[sp.Expr]]]) -> Optimum:
    """From the first of the points to the last. Each comes with the name of its argument."""
    corners = np.array([_numbers(values, argument) for argument, values in points])
    if (corners[0] == corners[-1]).all():
        raise ValueError("end: it is the same point as start, and staying costs nothing. Move it.")
    functions = compiled(motion.fields, motion.drift, motion.diffusion)
    with np.errstate(all="ignore"):
        landscape = landscape_between(functions, corners)
        best, others = least_action(landscape, corners)
    if best.trouble:
        raise RuntimeError(
            f"The search for the instanton did not converge: {best.trouble}. A route through "
            "other points, given with via=, may help."
        )
    count = max(_LEAST_PER_PIECE, _LEAST_SAMPLES // len(best.path.steps))
    times, z, p = best.path.sampled(count)
    fields, unit = landscape.fields(z), landscape.action
    fields[[0, -1]] = corners[[0, -1]]
    return Optimum(
        float(unit * best.action) if best.action > best.error else 0.0,
        float(unit * best.error),
        landscape.time * times,
        fields,
        landscape.momenta(p),
        tuple(unit * each.action for each in others),
        landscape.lengths,
    )


def recorded(motion: Motion, optimum: Optimum | None) -> Record:
    notes = [_ALSO_IN_THE_EXPONENT] if motion.record.dropped_terms else []
    if motion.diffusion.has(*motion.fields):
        notes.append(_ITO)
    if optimum:
        notes += [_LOCAL, _AT_REST]
        if optimum.others:
            listed = ", ".join(f"{each:.4g}" for each in optimum.others)
            notes.append(f"The search also ended on paths with more action: {listed}.")
        if not optimum.action:
            notes.append("The path follows the drift and needs no noise: the event is not rare.")
    return motion.record.noting(*notes).dropping(_WEAK_NOISE, motion.space, None)
