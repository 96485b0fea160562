"""Places steps so that they resolve every coefficient that depends on time.

Sampling alone would miss a short pulse. But a pulse sits where some part of its formula
changes sign, as t − t₀ does, so those roots are found first and the grid is refined there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from keldyshtwa.algebra.coefficients import indices_in
from keldyshtwa.algebra.evaluation import Sampled
from keldyshtwa.algebra.symbols import Field, t

from .values import Values, is_traced, label_of, parameters_in

MAX_CELLS = 2_000_000
_SITES, _BASE_CELLS = 256, 512
_AREA_TOLERANCE, _CHANGE_PER_STEP = 1e-4, 0.3
_RULES = {order: np.polynomial.legendre.leggauss(order) for order in (2, 5)}


def signals_in(expr: sp.Basic, own_fields: tuple[sp.Symbol, ...] = ()) -> set[sp.Expr]:
    """The largest parts of an expression that depend on time and on no field."""
    if not expr.has(t):
        return set()
    if not expr.has(Field, *own_fields):
        return {expr if isinstance(expr, sp.Expr) else sp.Piecewise((1, expr), (0, True))}
    return set().union(*(signals_in(each, own_fields) for each in expr.args))


def _landmarks(node: sp.Basic, sharp: bool = False) -> Iterator[tuple[sp.Expr, bool]]:
    """(expression, whether the signal may jump at its roots), innermost first."""
    if not node.has(t) or node == t and not sharp:
        return
    wave = isinstance(node, TrigonometricFunction) or (
        isinstance(node, sp.exp)
        and (node.args[0] / sp.I).is_real is not False
        and node.args[0].has(sp.I)
        and not node.args[0].is_Add
    )
    mild = node.is_Add or node.is_Mul or wave or (node.is_Pow and node.exp in (2, 3, 4))
    for each in node.args:
        yield from _landmarks(
            each, sharp or not (mild or isinstance(node, sp.Piecewise | sp.Tuple))
        )
    if isinstance(node, sp.Rel | sp.Min | sp.Max):
        yield node.args[0] - node.args[1], True
    elif isinstance(node, sp.Heaviside | sp.sign):
        yield node.args[0], True
    elif isinstance(node, sp.Mod | sp.floor | sp.ceiling | sp.frac):
        yield sp.sin(sp.pi * node.args[0] / (*node.args, 1)[1]), True
    elif (
        sharp
        and isinstance(node, sp.Expr)
        and not node.has(sp.I)
        and (node.is_Add or wave or node == t)
    ):
        yield node, False
        if node.is_polynomial(t) and sp.degree(node, t) > 1:
            yield sp.diff(node, t), False


@dataclass
class _Signal:
    """A function of time, at up to _SITES of its index values."""

    expr: sp.Expr
    values: Values

    def __post_init__(self) -> None:
        indices = sorted(indices_in(self.expr), key=str)
        each = round(_SITES ** (1 / max(len(indices), 1)))
        chosen = [
            np.unique(np.linspace(0, self.values.size(i) - 1, each).astype(int)) for i in indices
        ]
        self.grid = {i: k.ravel() for i, k in zip(indices, np.meshgrid(*chosen), strict=True)}
        self.count = int(np.prod([len(k) for k in chosen]))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        grid = {i: k[:, None] for i, k in self.grid.items()}
        return np.broadcast_to(self.values.finite(self.expr, grid, times), (self.count, len(times)))

    def roots(self, expr: sp.Expr, times: np.ndarray) -> np.ndarray:
        def above(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
            grid = {i: k[rows] for i, k in self.grid.items()}
            return np.sign(np.real(self.values.at(expr, grid, at)) + 0 * rows)

        signs = above(np.arange(self.count)[:, None], times)
        rows, cells = np.nonzero(signs[:, :-1] * signs[:, 1:] < 0)
        low, high = times[cells], times[cells + 1]
        for _ in range(60 if len(rows) else 0):
            middle = (low + high) / 2
            same = above(rows, middle) == signs[rows, cells]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        touching = (signs == 0) & (np.roll(signs, 1, 1) != 0) | (signs == 0) & (
            np.roll(signs, -1, 1) != 0
        )
        return np.union1d(high, times[touching.any(axis=0)])

    def integral(self, starts: np.ndarray, ends: np.ndarray, order: int) -> np.ndarray:
        nodes, weights = _RULES[order]
        middle, half = (starts + ends) / 2, (ends - starts) / 2
        return sum(w * self(middle + x * half) for x, w in zip(nodes, weights, strict=True)) * half


def _bisected(
    edges: np.ndarray, too_coarse: Callable[[np.ndarray], np.ndarray], signal: _Signal
) -> np.ndarray:
    shortest = 1e-12 * np.abs(edges).max()
    while (split := too_coarse(edges) & (np.diff(edges) > shortest)).any():
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[split] / 2)
        _check_cells(len(edges), signal)
    return edges


def _check_cells(count: int, signal: _Signal) -> None:
    if count * signal.count > MAX_CELLS * 8 or count > MAX_CELLS:
        raise ValueError(
            f"times: resolving {signal.expr} over this span takes more than the limit of "
            f"{MAX_CELLS:,} steps. Check the units, or go to a rotating frame."
        )


def _survey(signal: _Signal, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid on which the signal is smooth from point to point, and the times of its jumps."""
    span = end - start
    # An uneven base grid cannot keep step with a periodic signal.
    grid = start + span * np.union1d([0, 1], (np.arange(4 * _BASE_CELLS) * 0.6180339887498949) % 1)
    jumps = np.empty(0)
    for node in signal.expr.atoms(Sampled):
        knots, found = node.args[0].tag.times, [grid]
        for argument in np.atleast_2d(
            signal.values.at(node.args[1], {i: k[:, None] for i, k in signal.grid.items()}, grid)
        ):
            order = np.argsort(argument)
            places = np.interp(knots, argument[order], grid[order])
            found.append(places)
            jumps = np.union1d(jumps, places[[0, -1]])
        _check_cells(len(grid := np.unique(np.concatenate(found))), signal)
    for expr, jumping in dict.fromkeys(_landmarks(signal.expr)):
        roots = signal.roots(expr, grid)
        if jumping:
            jumps, around = np.union1d(jumps, roots), span * np.array([1e-13])
        else:
            around = span * 0.5 ** np.arange(8, 44, 1.0)
        _check_cells(len(grid) + 2 * len(roots) * len(around), signal)
        grid = np.union1d(
            grid, np.clip(roots[:, None] + np.concatenate([[0], around, -around]), start, end)
        )
    size = np.abs(signal((grid[:-1] + grid[1:]) / 2)).max()

    def rough(edges: np.ndarray) -> np.ndarray:
        low, high = (signal.integral(edges[:-1], edges[1:], order) for order in _RULES)
        return (np.abs(low - high) > 1e-4 * size * np.diff(edges)).any(axis=0)

    return _bisected(grid, rough, signal), jumps


def _resolve(signal: _Signal, edges: np.ndarray) -> np.ndarray:
    grid, jumps = _survey(signal, edges[0], edges[-1])
    apart = np.abs(
        jumps - edges[np.searchsorted(edges, jumps - 1e-12 * np.ptp(edges)).clip(0, len(edges) - 1)]
    ) > 1e-12 * np.ptp(edges)
    edges = np.union1d(edges, jumps[apart])
    widths, cells = np.diff(grid), signal.integral(grid[:-1], grid[1:], 5)
    heights = cells / widths
    reach = np.abs(heights - heights[:, :1]).max()
    if reach <= 1e-13 * np.abs(heights).max():
        return edges
    level = np.median(signal(np.linspace(grid[0], grid[-1], 101)[1:-1]).real, axis=1, keepdims=True)
    area = np.abs(cells - level * widths).sum(axis=1).max()
    running = np.pad(np.cumsum(cells - level * widths, axis=1), ((0, 0), (1, 0)))
    smooth = ~np.isin(grid[1:-1], jumps)
    changes = np.pad(np.cumsum(np.abs(np.diff(heights)) * smooth, axis=1), ((0, 0), (1, 1)), "edge")

    def too_coarse(edges: np.ndarray) -> np.ndarray:
        cell = (np.searchsorted(grid, edges, "right") - 1).clip(0, len(widths) - 1)
        steps = np.diff(edges)
        partial = signal.integral(grid[cell], edges, 5) - level * (edges - grid[cell])
        missed = (
            np.diff(running[:, cell] + partial)
            + level * steps
            - signal.integral(edges[:-1], edges[1:], 2)
        )
        changed = np.diff(changes[:, cell]) > _CHANGE_PER_STEP * reach
        wrong = np.abs(missed) > _AREA_TOLERANCE * np.minimum(reach * steps, area)
        return wrong.any(axis=0) & (np.diff(cell) > 0) | changed.any(axis=0) & (np.diff(cell) > 1)

    return _bisected(edges, too_coarse, signal)


def resolving_edges(signals: Iterable[sp.Expr], values: Values, times: np.ndarray) -> np.ndarray:
    """The output times, and between them as many more as the signals need."""
    edges = times
    known = Values({name: v for name, v in values.given.items() if not is_traced(v)})
    for expr in sorted(signals, key=str) if len(times) > 1 else ():
        if all(label_of(leaf).name in known.given for leaf in parameters_in(expr)):
            edges = _resolve(_Signal(expr, known), edges)
    return edges
