"""Cuts a span of time into cells, on each of which every signal is a polynomial."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev, polynomial

from keldyshtwa.algebra.samples import DEGREES, Sampled
from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.inputs.pulses import resolving_edges
from keldyshtwa.numerics.inputs.values import Values

from .generator import Generator
from .varying import signal_values

MAX_RADIANS, MAX_CELLS = 1e6, 1_000_000
RADIANS_PER_CELL = 6.0
TOLERANCE = 1e-12
"""Of the state, for what one cell leaves out."""

_DEGREE, _EPSILON, _BRIEF = 11, np.finfo(float).eps, 1e-3
_ORDERS = np.arange(_DEGREE + 1)
# The nodes include both ends, so that a kink cannot hide beyond the outermost.
_NODES = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE)).T
_TO_POWERS = np.array(
    [
        np.pad(basis.convert(kind=polynomial.Polynomial).coef, (0, _DEGREE - k))
        for k, basis in enumerate(chebyshev.Chebyshev.basis(k, [0, 1]) for k in _ORDERS)
    ]
)


@dataclass(frozen=True)
class PolynomialCells:
    """On cell c, at the share x of its width, width · signal s is Σ_j powers[c, s, j] x^j."""

    edges: np.ndarray
    powers: np.ndarray


def _degree(expr: sp.Expr) -> float:
    """As a polynomial in the time, between the knots of its data."""
    if not expr.has(t):
        return 0
    if expr == t:
        return 1
    if isinstance(expr, Sampled) and expr.args[1] == t:
        return DEGREES[expr.data.interpolation]
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_degree, expr.args))
    whole = expr.is_Pow and expr.exp.is_Integer and expr.exp > 0
    return int(expr.exp) * _degree(expr.base) if whole else np.inf


def telling_edges(signals: list[sp.Expr], values: Values, start: float, end: float) -> np.ndarray:
    """Edges between which no pulse can hide. A polynomial of low degree has none to hide."""
    surveyed = [signal for signal in signals if _degree(signal) > _DEGREE]
    edges = resolving_edges(surveyed, values, np.array([start, end]))
    data = (node for signal in signals for node in signal.atoms(Sampled) if node.args[1] == t)
    knots = [node.data.times.clip(start, end) for node in data]
    return np.unique(np.concatenate([edges, *knots]))


def _fitted(
    generator: Generator, values: Values, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The powers on each cell, and how far the state may be off for what they leave out."""
    widths, inset = ends - starts, 32 * np.spacing(np.maximum(abs(starts), abs(ends)))
    times = starts[:, None] + widths[:, None] * _NODES
    # A signal may jump at an edge, so the ends are taken from just inside.
    inset = np.minimum(np.maximum(inset, 1e-15 * widths), widths / 2)
    times[:, 0], times[:, -1] = starts + inset, ends - inset
    samples = signal_values(generator.signals, values, times).swapaxes(0, 1)
    series = (samples - samples[..., :1]) @ _TO_CHEBYSHEV
    series[..., 0] += samples[..., 0]
    # The samples are known no better than their own rounding and that of their times.
    slope = np.abs(series[..., 1:2]) * (inset / widths)[:, None, None]
    noise = 4 * _EPSILON * np.abs(samples).max(axis=-1, keepdims=True) + 2 * slope
    tail = np.maximum(np.abs(series[..., -2:]) - noise, 0).sum(axis=-1)
    series[..., 2:] *= np.abs(series[..., 2:]) > noise
    return widths[:, None, None] * (series @ _TO_POWERS), widths * (tail @ generator.norms)


def _divided(
    starts: np.ndarray, ends: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    cell = np.repeat(np.arange(len(starts)), pieces)
    place = np.arange(len(cell)) - (np.cumsum(pieces) - pieces)[cell]
    new = starts[cell] + (ends - starts)[cell] * place / pieces[cell]
    return new, np.where(place + 1 == pieces[cell], ends[cell], np.roll(new, -1))


def _too_long(amount: str) -> ValueError:
    return ValueError(f"times: {amount}. Check that times and rates share their units.")


def cells_of(generator: Generator, values: Values, edges: np.ndarray) -> PolynomialCells:
    """Divides the given cells until the fit is good and the series of the solution is short."""
    starts, ends = edges[:-1], edges[1:]
    done: list[tuple[np.ndarray, np.ndarray]] = []
    while len(starts):
        powers, error = _fitted(generator, values, starts, ends)
        radians = np.abs(powers @ (1 / (_ORDERS + 1))) @ generator.norms
        # The generator of a density matrix acts from both sides.
        if (total := radians.sum() / (1 if generator.pure else 2)) > MAX_RADIANS:
            raise _too_long(
                f"the span times the largest rate is {total:.3g}, and the limit for an exact "
                f"solution is {MAX_RADIANS:g}"
            )
        # The solution grows by at most exp(2 · reach) out to twice the width, which bounds the
        # k-th term of its series by that over 2^k.
        reach = (np.abs(powers) @ (2.0**_ORDERS / (_ORDERS + 1))) @ generator.norms
        needed = np.minimum(reach, 2 * radians + RADIANS_PER_CELL * 2) / RADIANS_PER_CELL
        pieces = np.maximum(np.ceil(needed), 1 + (error > TOLERANCE)).astype(int)
        shortest = ends - starts <= 16 * pieces * np.spacing(np.maximum(abs(starts), abs(ends)))
        # A jump within the rounding of the time is taken by its mean, if that turns little.
        brief = shortest & (radians < _BRIEF) & (error < _BRIEF)
        powers[brief] = (powers[brief] @ (1 / (_ORDERS + 1)))[..., None] * (_ORDERS == 0)
        if (shortest & ~brief & (np.maximum(error * 1e6, reach / RADIANS_PER_CELL) > 1)).any():
            raise ValueError(
                f"times: near t = {starts[shortest][0]:g} the model changes faster than floats can "
                "tell times apart. Count the time from there, or remove the singularity."
            )
        final = shortest | (pieces == 1)
        done.append((starts[final], powers[final]))
        if sum(len(each) for each, _ in done) + pieces[~final].sum() > MAX_CELLS:
            raise _too_long(f"an exact solution would take more than {MAX_CELLS:,} steps")
        starts, ends = _divided(starts[~final], ends[~final], pieces[~final])
    starts, powers = (np.concatenate(each) for each in zip(*done, strict=True))
    order, degree = np.argsort(starts), np.flatnonzero(powers.any(axis=(0, 1))).max()
    return PolynomialCells(np.append(starts[order], edges[-1]), powers[order, :, : degree + 1])
