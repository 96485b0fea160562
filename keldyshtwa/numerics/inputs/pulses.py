"""Places steps so that they resolve every coefficient that depends on time.

A survey finds all that the coefficient does. The steps are then as few of its cells' edges as
give each rise and fall its due, however weak it is beside the others.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator

import numpy as np
import sympy as sp

from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import Field, t

from .bands import Array
from .enclosure import depends_on_time
from .survey import (
    AREA_TOLERANCE,
    MAX_CELLS,
    NEGLIGIBLE,
    Cells,
    Signal,
    resolution,
    survey,
    too_many,
)
from .values import Values, is_traced, parameters_in

_CHANGE_PER_STEP = 0.3


def signals_in(expr: sp.Basic, own_fields: tuple[sp.Symbol, ...] = ()) -> set[sp.Expr]:
    """The largest parts of an expression that depend on time and on no field."""
    if not expr.has(t):
        return set()
    if not expr.has(Field, *own_fields):
        return {expr if isinstance(expr, sp.Expr) else sp.Piecewise((1, expr), (0, True))}
    return set().union(*(signals_in(each, own_fields) for each in expr.args))


def _is_known(expr: sp.Basic, values: Values) -> bool:
    return all(map(values.has, parameters_in(expr)))


def _shapes(expr: sp.Expr, values: Values) -> Iterator[sp.Expr]:
    """The terms of a signal, without the amplitudes whose values are not known. A shape that
    needs such a value itself is given as it is."""
    if not depends_on_time(expr):
        return
    if expr.is_Add:
        for term in expr.args:
            yield from _shapes(term, values)
    elif _is_known(expr, values):
        yield expr
    elif isinstance(expr, Sampled) and not _is_known(expr.args[-1], values) and expr.array:
        # Any samples may come, so the steps follow some that change at every knot.
        yield expr.with_numbers(1 + np.arange(expr.data.count) % 2)
    elif expr.is_Mul:
        known = sp.Mul(*(each for each in expr.args if _is_known(each, values)))
        yield from _shapes(known, values)
        for factor in (each for each in expr.args if not _is_known(each, values)):
            yield from (known * shape for shape in _shapes(factor, values))
    elif isinstance(expr, sp.conjugate | sp.re | sp.im) or (
        expr.is_Pow and expr.exp.is_Integer and expr.exp > 0
    ):
        yield from _shapes(expr.args[0], values)
    elif isinstance(expr, sp.Piecewise) and all(_is_known(c, values) for _, c in expr.args):
        for case, (value, _) in enumerate(expr.args):
            for shape in (1, *_shapes(value, values)):
                cases = ((shape if k == case else 0, c) for k, (_, c) in enumerate(expr.args))
                yield sp.Piecewise(*cases)
    else:
        yield expr
        for each in expr.args if not isinstance(expr, sp.Piecewise) else ():
            if _is_known(each, values) or each.is_Add or each.is_Mul:
                inner = (s for s in _shapes(each, values) if _is_known(s, values))
                yield from (s for s in inner if not s.is_polynomial(t))


def _breaks(cells: Cells, noise: Array, edges: Array) -> tuple[Array, Array]:
    """The times of jumps and kinks that are no edges yet, and the borders of cells beside one."""
    sizes = np.abs(cells.left[:, 1:]) + np.abs(cells.right[:, :-1])
    slopes = np.abs(cells.right - cells.left) / (cells.ends - cells.starts)
    margin = cells.error + noise + slopes * resolution(cells.starts, cells.ends)
    gaps = np.abs(cells.left[:, 1:] - cells.right[:, :-1])
    apart = (gaps > 2 * (margin[:, 1:] + margin[:, :-1]) + 1e-9 * sizes).any(axis=0)
    beside = apart | cells.broken[1:] | cells.broken[:-1]
    # Borders that only broken cells separate belong to one break, which needs one edge.
    borders = cells.starts[1:]
    first = borders[beside & ~cells.broken[:-1]]
    last = borders[beside & ~cells.broken[1:]]
    first = np.concatenate([edges[:1][cells.broken[:1]], first])
    last = np.concatenate([last, edges[-1:][cells.broken[-1:]]])
    slack = resolution(first, last)
    lacking = np.searchsorted(edges, first - slack) == np.searchsorted(edges, last + slack, "right")
    return last[lacking], beside


def _flanks(changes: Array, widths: Array) -> tuple[Array, Array, Array]:
    """For each cell, the height, duration and area of the rise or fall that it belongs to.

    `changes` are those from the cell before. The area lies between the flank and the nearer of
    the two levels that it joins.
    """
    signs = np.sign(changes)
    latest = np.maximum.accumulate(np.where(signs != 0, np.arange(len(widths)), 0), axis=1)
    signs = np.take_along_axis(signs, latest, axis=1)
    begins = np.ones(signs.shape, bool)
    begins[:, 1:] = signs[:, 1:] * signs[:, :-1] < 0
    flank = np.cumsum(begins).reshape(signs.shape) - 1

    def total(each: Array) -> Array:
        return np.bincount(flank.ravel(), np.broadcast_to(each, flank.shape).ravel())[flank]

    heights, climbed = total(np.abs(changes)), np.cumsum(np.abs(changes), axis=1)
    climbed = climbed - (climbed - np.abs(changes))[begins][flank]
    return heights, total(widths), total(np.minimum(climbed, heights - climbed).clip(0) * widths)


def _running(each: Array) -> Array:
    return np.concatenate([np.zeros((len(each), 1)), np.cumsum(each, axis=1)], axis=1)


def _resolve(signal: Signal, edges: Array) -> Array:
    cells = survey(signal, edges)
    grid, widths = np.append(cells.starts, edges[-1]), cells.ends - cells.starts
    noise = np.where(cells.broken, 0, signal.noise(cells.starts + widths / 2))
    with np.errstate(all="ignore"):
        jumps, beside = _breaks(cells, noise, edges)
    unreal = np.iscomplexobj(cells.means)

    def rows(each: Array) -> Array:
        return np.concatenate([each.real, each.imag]) if unreal else each.real

    means, sizes = rows(cells.means), np.tile(np.abs(cells.means), (1 + unreal, 1))
    whole = (sizes * widths).sum(axis=1, keepdims=True)
    changes = np.diff(means, prepend=means[:, :1]) * np.append(False, ~beside)
    noise = np.tile(noise, (1 + unreal, 1)) + 1e-15 * sizes
    changes[np.abs(changes) <= 2 * noise] = 0
    heights, durations, areas = _flanks(changes, widths)
    reach = np.tile(np.abs(cells.means - cells.means[:, :1]).max(axis=1), 1 + unreal)[:, None]
    counts = heights * durations > NEGLIGIBLE * whole
    scale = np.where(counts, np.minimum(heights, reach), np.inf)
    areas = np.where(counts, areas, np.inf)
    progress, integral = _running(np.abs(changes) / scale), _running(means * widths)
    allowed = _running(np.where(counts, AREA_TOLERANCE * scale, heights) * widths)
    # A break is placed only to within its cell, and any other change to within the time's rounding.
    blur = np.where(cells.broken, widths, 0) + resolution(cells.starts, cells.ends)
    around = np.pad(np.abs(np.diff(means)), ((0, 0), (1, 1)))
    jitter = _running((around[:, 1:] + around[:, :-1]) * blur + noise * widths)

    chosen = [np.searchsorted(grid, np.union1d(edges, jumps))]
    first, last = chosen[0][:-1], chosen[0][1:]
    while len(first := first[(wide := last - first > 1)]):
        last = last[wide]
        starts, ends = grid[first], grid[last]
        rough = rows(signal.rough_mean(starts, ends)) * (ends - starts)
        missed = np.abs(integral[:, last] - integral[:, first] - rough)
        tolerance = np.minimum(
            allowed[:, last] - allowed[:, first],
            AREA_TOLERANCE * np.minimum(areas[:, first], areas[:, last - 1]),
        )
        rounding = NEGLIGIBLE * whole + jitter[:, last] - jitter[:, first]
        fine = (missed <= tolerance + rounding) & (
            progress[:, last] - progress[:, first + 1] <= _CHANGE_PER_STEP
        )
        first, last = first[~fine.all(axis=0)], last[~fine.all(axis=0)]
        middle = (grid[first] + grid[last]) / 2
        near = np.searchsorted(grid, middle).clip(1)
        near = (near - (middle - grid[near - 1] < grid[near] - middle)).clip(first + 1, last - 1)
        chosen.append(near)
        first, last = np.concatenate([first, near]), np.concatenate([near, last])
    if sum(map(len, chosen)) > MAX_CELLS:
        raise too_many(signal)
    return grid[np.sort(np.concatenate(chosen))]


def resolving_edges(signals: Collection[sp.Expr], values: Values, times: np.ndarray) -> np.ndarray:
    """The output times, and between them as many more as the signals need.

    From one edge to the next no signal jumps, and two Gauss points give its integral.
    """
    if len(times) < 2:
        return times
    edges, known = times, values.known()
    # A pulse that is switched off by a traced value of zero still has a gradient, and so has each
    # traced sample of a flat one.
    zeros = {k for k, v in known.given.items() if is_traced(values.given[k]) and not np.all(v)}
    arrays = (pulse.array for expr in signals for pulse in expr.atoms(Sampled) if pulse.array)
    zeros |= {values.name(each) for each in arrays if is_traced(values.array(each))}
    others = Values({name: value for name, value in known.given.items() if name not in zeros})
    shapes = {shape for expr in signals for shape in _shapes(expr, known)}
    shapes |= {shape for expr in signals if zeros for shape in _shapes(expr, others)}
    for shape in sorted(shapes, key=str) if len(shapes) > 1 else shapes:
        if not _is_known(shape, known):
            warnings.warn(
                f"params: under jax.jit or jax.vmap the shape of {shape} is not known, so the "
                "steps cannot follow it. Make sure that dt resolves it.",
                stacklevel=2,
            )
            continue
        for signal in Signal.on_all_sites(shape, known):
            edges = _resolve(signal, edges)
    return edges
