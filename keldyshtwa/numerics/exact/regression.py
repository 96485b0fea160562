"""`exact_correlate`: the quantum regression theorem with explicit matrices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keldyshtwa.numerics.inputs.correlators import (
    Correlator,
    Schedule,
    axes_of,
    mean_fields,
    read_correlations,
)
from keldyshtwa.numerics.inputs.initial import State
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.results.correlation import MEAN_FIELDS, Correlation, grouped_name
from keldyshtwa.numerics.results.lazy import Lazy
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import ResultCore, axis_names
from keldyshtwa.operators.arguments import Cutoff, Params
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import OperatorLike

from .density import Density
from .master import MasterEquation
from .meter import Meter


def _without_error(values: np.ndarray) -> Moments:
    return Moments(np.array(np.inf), values[..., None], np.zeros((*values.shape, 1, 1)))


def _aligned(values: Any, own: tuple[Any, ...], axes: tuple[Any, ...]) -> np.ndarray:
    """From (times, *own) to (times, *axes), with a length of 1 for the axes it lacks."""
    return np.expand_dims(values, [k + 1 for k, axis in enumerate(axes) if axis not in own])


def _regression(
    equation: MasterEquation, each: Correlator, rho: Density, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at each time, and ⟨AC⟩ at the first, where the state is `rho`."""
    space, early, late = equation.space, axes_of(each.left, each.right), axes_of(each.measured)
    shape = tuple(map(space.values.size, each.axes))
    value, trace = np.zeros((len(times), *shape), complex), np.zeros(shape, complex)
    equation.watch.note(rho.occupations(True), (each.left, each.right.conjugate()))
    later = tuple(axis for axis in late if axis not in early)
    for where in np.ndindex(*map(space.values.size, early)):
        place = dict(zip(early, where, strict=True))
        left, right = (space.at(p.relabel(place), times[0]) for p in (each.left, each.right))
        start, measured = rho.between(left, right), each.measured.relabel(place)
        meter = Meter(space, {"B": Observable(None, (measured,))}, rho.pure)
        series = meter.components(map(meter, equation.evolve(start, times)), times)["B"][..., 0]
        entry = tuple(place.get(axis, slice(None)) for axis in each.axes)
        value[:, *entry] = _aligned(series, axes_of(measured), later)
        trace[entry] = start.diagonal().sum()
    return value, trace


def exact_correlate(
    model: Model,
    state: State,
    taus: ArrayLike,
    correlations: Mapping[str, Sequence[OperatorLike]],
    *,
    t: float = 0.0,
    params: Params | None = None,
    cutoff: Cutoff | None = None,
) -> Correlation:
    """Two-time correlations from the master equation, within the limits of `exact`.

    This is the quantum regression theorem, the paper's `eq:EOM-X` and `eq:two-time`.

    Args:
        model: the open system.
        state: the state at time 0, from `kt.states`.
        taus: increasing delays τ ≥ 0.
        correlations: by name, (A, B) for ⟨A(t+τ) B(t)⟩, or (A, B, C) for ⟨A(t) B(t+τ) C(t)⟩.
        t: the wait between the initial state and the earlier operators.
        params: the values of the symbols, by symbol or by name, as for `simulate`.
        cutoff: the number of Fock states of every mode, or a dict of such numbers by name.

    Returns:
        A `Correlation` whose standard errors are zero.

    Example:
        >>> decay, wanted = kt.Model(jumps=[kt.sminus()]), {"g1": (kt.splus(), kt.sminus())}
        >>> result = kt.exact_correlate(decay, kt.states.up(), [0, 2], wanted)
        >>> result.mean["g1"].real.round(4)  # exp(−τ/2)
        array([1.    , 0.3679])
    """
    schedule, read = Schedule.read(taus, t), read_correlations(correlations)
    polynomials = [polynomial for each in read.values() for polynomial in each.polynomials]
    equation = MasterEquation.of(model, state, schedule.times, polynomials, params, cutoff)
    sites = equation.space.sites
    watched = mean_fields({family: [k for f, k in sites if f == family] for family, _ in sites})
    observables = {name: Observable(None, (each.measured,)) for name, each in read.items()}
    meter = Meter(equation.space, observables | {MEAN_FIELDS: watched}, equation.start.pure)
    states, readings = equation.evolve(equation.start, schedule.times), []
    for rho, time in zip(states, schedule.times, strict=True):
        readings.append(meter(rho))
        if time == schedule.wait:
            waited = rho
    rows = slice(-len(schedule.taus), None)
    plain = meter.components(readings[rows], schedule.times[rows])
    mean, moments = {}, {MEAN_FIELDS: _without_error(plain[MEAN_FIELDS].real)}
    for name, each in read.items():
        value, trace = _regression(equation, each, waited, schedule.times[schedule.start :])
        value, measured = value[rows], plain[name][..., 0]
        mean[name] = value if each.kind == "complex" else value.real
        parts = value, _aligned(measured, axes_of(each.measured), each.axes), trace
        quantities = np.broadcast_arrays(*(x for z in parts for x in (z.real, z.imag)), 1.0)
        moments[grouped_name(name)] = _without_error(np.stack(quantities, axis=1)[..., None])
    equation.watch.warn()
    return Correlation(
        times=schedule.taus,
        t=schedule.wait,
        mean=mean,
        stderr={name: np.zeros(values.shape) for name, values in mean.items()},
        method="master equation",
        params=equation.space.values.given,
        core=ResultCore(model=Lazy(lambda: repr(model)), solved=moments, axes=axis_names(read)),
    )
