"""Divides time into cells on each of which a coefficient is proved to hold no surprise.

No number of samples can show that a function is quiet between them. So the formula is enclosed on
each cell, and the cell is divided until the enclosure is a narrow band about a straight line.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import indices_in, leaves
from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import Index, t

from .bands import Array
from .enclosure import Enclosure
from .values import Values, not_finite

MAX_CELLS = 2_000_000
AREA_TOLERANCE = 1e-4
"""Of the error of a step's quadrature, as a share of the pulse that the step belongs to."""
NEGLIGIBLE = 1e-15
"""The rounding of ∫|f| dt, as a share of it."""

_FIRST_CELLS, _SITES_AT_ONCE, _VALUES_AT_ONCE = 256, 64, 1 << 16
_GAUSS_2, _GAUSS_4 = (np.polynomial.legendre.leggauss(order) for order in (2, 4))


@dataclass(frozen=True)
class Signal:
    """A function of time on some sites. `given` has a row for each, or one for all."""

    expr: sp.Expr
    given: dict[sp.Basic, Array]
    rows: int

    @staticmethod
    def on_all_sites(expr: sp.Expr, values: Values) -> Iterator[Signal]:
        """A few sites at a time. Those with equal parameters count once."""
        expr = values.with_samples(expr)
        grid = values.grid(sorted(indices_in(expr), key=str))
        inputs = sorted(leaves(expr) - {t, *(f.args[0] for f in expr.atoms(Sampled))}, key=str)
        given = {leaf: np.asarray(values.at(leaf, grid)) for leaf in inputs}
        varying = [leaf for leaf in inputs if given[leaf].ndim]
        if not varying:
            yield Signal(expr, given, 1)
            return
        columns = [each.ravel() for each in np.broadcast_arrays(*(given[x] for x in varying))]
        _, distinct = np.unique(np.stack(columns, axis=1), axis=0, return_index=True)
        for rows in np.array_split(distinct, -(-len(distinct) // _SITES_AT_ONCE)):
            some = {leaf: each[rows, None] for leaf, each in zip(varying, columns, strict=True)}
            yield Signal(expr, given | some, len(rows))

    def at(self, node: sp.Basic, times: Array | float) -> Array:
        return np.asarray(evaluate(node, lambda x: times if x == t else self.given[x], np))

    def fixed(self, node: sp.Basic) -> Array:
        if node not in self.given:
            self.given[node] = self.at(node, 0.0)
        return self.given[node]

    def samples(self, starts: Array, ends: Array, nodes: Array) -> Array:
        """Of shape (nodes, rows, cells), for nodes between −1 and 1."""
        times = (starts + ends) / 2 + nodes[:, None, None] * (ends - starts) / 2
        return np.broadcast_to(self.at(self.expr, times), (len(nodes), self.rows, len(starts)))

    def rough_mean(self, starts: Array, ends: Array) -> Array:
        """The mean over each step as the integrator takes it, from two points."""
        return self.samples(starts, ends, _GAUSS_2[0]).mean(axis=0)

    def noise(self, times: Array) -> Array:
        """The rounding of its values, which is large where terms cancel, as in 1 + tanh(−15)."""
        with np.errstate(all="ignore"):
            parts = (enclosure := Enclosure(times, times, self.fixed, 2e-16))(self.expr)
        errors = np.nan_to_num(reduce(np.add, (part.error for part in parts)), posinf=0)
        # A jump within the rounding of a time is no noise, and must not pass for it.
        return np.broadcast_to(np.where(enclosure.breaks, 0, errors), (self.rows, len(times)))

    def knots(self, start: float, end: float) -> Array:
        """Those of sampled data whose argument is linear in time, and the same on all sites."""
        found = [np.empty(0)]
        for node in self.expr.atoms(Sampled):
            argument, knots = node.args[1], node.data.times
            if argument == t:
                found.append(knots)
            elif argument.is_polynomial(t) and not argument.diff(t).has(t, Index):
                first, last = (self.at(argument, x).real.flat[0] for x in (start, end))
                if first != last and not argument.has(Index):
                    found.append(start + (knots - first) / (last - first) * (end - start))
        every = np.concatenate(found)
        return every[(start < every) & (every < end)]


class Cells(NamedTuple):
    """The last axis runs over cells, and the one before it over sites.

    `left` and `right` are the ends of the straight line that the signal follows within `error`.
    `broken` cells hold a jump or a kink, and are too narrow to matter.
    """

    starts: Array
    ends: Array
    broken: Array
    means: Array
    left: Array
    right: Array
    error: Array


def _joined(pieces: list[Cells]) -> Cells:
    return Cells(*(np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True)))


def resolution(starts: Array, ends: Array) -> Array:
    """The width below which a cell is not divided, since the time itself is rounded."""
    return 8 * np.spacing(np.maximum(np.abs(starts), np.abs(ends)))


def _examine(
    signal: Signal, starts: Array, ends: Array, guessed: set[sp.Basic]
) -> tuple[Cells, Array, Array]:
    """The cells, and for each site and cell whether it is straight, and whether it looks smooth."""
    enclosure, shape = Enclosure(starts, ends, signal.fixed), (signal.rows, len(starts))
    parts = enclosure(signal.expr)
    guessed |= enclosure.guessed
    value, slope, error = parts[0].value, parts[0].slope, parts[0].error
    for part in parts[1:]:
        value, slope, error = value + 1j * part.value, slope + 1j * part.slope, error + part.error
    value, slope, error = (np.broadcast_to(each, shape) for each in (value, slope, error))
    samples = signal.samples(starts, ends, np.concatenate([_GAUSS_4[0], _GAUSS_2[0]]))
    outer, inner = (samples[0] + samples[3]) / 2, (samples[1] + samples[2]) / 2
    means = inner + _GAUSS_4[1][0] * (outer - inner)
    size, change, bend = np.abs(value), np.abs(slope), np.abs(outer - inner)
    # At a turning point the band is as wide as the curve bends, which the samples must confirm.
    turning = np.minimum(16 * bend, 0.02 * size)
    straight = error <= np.maximum(np.maximum(change / 4, turning), 1e-6 * size)
    jitter = 100 * NEGLIGIBLE * size + change * resolution(starts, ends) / (ends - starts)
    missed = np.abs(means - (samples[4] + samples[5]) / 2)
    smooth = missed <= AREA_TOLERANCE * (change + np.minimum(error, 16 * bend)) + jitter
    broken = (np.broadcast_to(enclosure.breaks, shape) & (error > 0)).any(axis=0)
    return Cells(starts, ends, broken, means, value - slope, value + slope, error), straight, smooth


def _divided(starts: Array, ends: Array, pieces: Array | int) -> tuple[Array, Array]:
    counts = np.broadcast_to(pieces, len(starts))
    cell = np.repeat(np.arange(len(starts)), counts)
    place = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    left = starts[cell] + (ends - starts)[cell] * (place / counts[cell])
    right = np.where(place + 1 == counts[cell], ends[cell], np.roll(left, -1))
    return left[left < right], right[left < right]


def too_many(signal: Signal) -> ValueError:
    return ValueError(
        f"times: resolving {signal.expr} over this span takes more than the limit of "
        f"{MAX_CELLS:,} steps. Check the units, or go to a rotating frame."
    )


def survey(signal: Signal, edges: Array, *, strict: bool = True) -> Cells:
    """Cells that fill the span of `edges`, in order. `strict`: the signal must be finite."""
    grid = np.union1d(edges, signal.knots(edges[0], edges[-1]))
    shares = np.diff(grid) / np.ptp(grid) * _FIRST_CELLS / signal.rows**0.5
    pieces = 2 ** np.log2(np.maximum(shares, 1)).astype(int)
    starts, ends = _divided(grid[:-1], grid[1:], pieces)
    # Near t = 0 the floats never run out.
    finest = 1e-30 * np.ptp(edges)
    done: list[Cells] = []
    guessed: set[sp.Basic] = set()
    area, unknown = np.zeros((signal.rows, 1)), np.zeros((signal.rows, 1))
    with np.errstate(all="ignore"):
        while len(starts):
            batch = max(_VALUES_AT_ONCE // signal.rows, 1)
            some = [
                _examine(signal, starts[k : k + batch], ends[k : k + batch], guessed)
                for k in range(0, len(starts), batch)
            ]
            cells, widths = _joined([each[0] for each in some]), ends - starts
            straight, smooth = (np.hstack([each[k] for each in some]) for k in (1, 2))
            narrow, finite = widths <= resolution(starts, ends) + finest, np.isfinite(cells.means)
            if strict and not finite[:, widths > 1e3 * resolution(starts, ends) + finest].all():
                raise not_finite(signal.expr)
            unknown[np.isinf(cells.means).any(axis=1)] = np.inf
            # What is left is 0/0 at a single time, as in sin(t)/t.
            cells.means[~finite], cells.broken[~finite.all(axis=0)] = 0, True
            sizes, doubt = np.abs(cells.means) * widths, cells.error * widths
            known = area + (sizes * (straight & smooth)).sum(axis=1, keepdims=True)
            settled = (straight & smooth) | (doubt <= NEGLIGIBLE * known) | ~finite
            located = ~cells.broken | (doubt <= 1e-17 * known).all(axis=0)
            closed = settled.all(axis=0) & located | narrow
            area += (sizes * closed).sum(axis=1, keepdims=True)
            lost = np.where(cells.broken | (doubt == np.inf), sizes, doubt)
            unknown += np.where(narrow & ~settled, lost, 0).sum(axis=1, keepdims=True)
            crowded = max(len(starts), sum(len(c.starts) for c in done) / 4) > MAX_CELLS / 2 or (
                np.count_nonzero(~closed) * signal.rows > 4 * MAX_CELLS
            )
            if crowded:
                if not (smooth | settled)[:, ~closed].all() or cells.broken[~closed].any():
                    raise too_many(signal)
                guessed |= set() if closed.all() else {signal.expr}
                closed[:] = True
            done.append(Cells(*(each[..., closed] for each in cells)))
            # A round costs more than a thousand cells do.
            count = np.count_nonzero(~closed) * signal.rows
            pieces = 64 if count <= 16 else 8 if count <= 512 else 2
            starts, ends = starts[~closed], ends[~closed]
            most = np.ceil((ends - starts) / resolution(starts, ends)).clip(2, 64).astype(int)
            starts, ends = _divided(starts, ends, np.minimum(pieces, most))
    if strict and (unknown > 10 * AREA_TOLERANCE * area).any():
        raise ValueError(
            f"times: {signal.expr} diverges, or changes within the rounding of the time itself. "
            "Look for a zero divisor, or count the time from near the pulse."
        )
    if strict and guessed:
        warnings.warn(
            f"{min(map(str, guessed))} cannot be bounded between the times at which it was "
            "sampled, so a short feature of it could be missed. Check with a smaller dt, or give "
            "its data with kt.sampled(times, values).",
            stacklevel=2,
        )
    cells = _joined(done)
    order = np.argsort(cells.starts)
    return Cells(*(each[..., order] for each in cells))
