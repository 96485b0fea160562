"""The integral over the momentum of a loop: as a formula, and by quadrature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.gaussian.motion import parameters_of
from keldyshtwa.numerics.inputs.parameters import by_name, read_value
from keldyshtwa.operators.arguments import Params

from .bases import undamped
from .diagrams import KELDYSH, RETARDED
from .diagramsums import DiagramSums
from .onmomenta import OnMomenta

# The share of ∫|f| to which it is worked out, and the most points that may take.
_TOLERANCE, _MOST_POINTS, _AT_ONCE = 1e-6, 8_000_000, 20_000
_COARSE, _FINE = (np.polynomial.legendre.leggauss(order) for order in (4, 7))
# An error does not count below this share of the largest entry of its block.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class MomentumIntegral:
    """∫dᵈp/(2π)ᵈ over the Brillouin zone, or in the continuum over |pᵢ| < Λ."""

    sums: DiagramSums

    @cached_property
    def cutoff(self) -> sp.Symbol:
        taken = {*map(str, parameters_of(self.sums.needed, ()))}
        return Tagged("Lambda_c" if taken & {"Lambda", "Λ"} else "Lambda", positive=True)

    @cached_property
    def limits(self) -> list[sp.Expr]:
        gaussian: Any = self.sums.gaussian
        equations = gaussian.waves.equations
        if equations.grid:
            return list(gaussian.known(sp.Matrix([sp.pi / x.spacing for x in equations.grid.axes])))
        return [self.cutoff if equations.coordinates else sp.pi] * len(self.sums.loop)

    def formula(self, integrand: sp.Expr) -> sp.Expr:
        ranges = [(p, -end, end) for p, end in zip(self.sums.loop, self.limits, strict=True)]
        return integrand and sp.Integral(integrand, *ranges) / (2 * sp.pi) ** len(ranges)

    def _values(self, params: Params | None) -> dict[sp.Expr, complex]:
        given, found, vertices = by_name(params), {}, self.sums.vertices
        if self.cutoff in self.limits:
            cutoff = read_value("cutoff", given.pop("cutoff", -1))
            if np.ndim(cutoff) or np.iscomplexobj(cutoff) or cutoff <= 0:
                raise ValueError(
                    "params: a loop in the continuum needs a positive 'cutoff', the largest value "
                    "of each component of its momentum."
                )
            found[self.cutoff] = complex(cutoff)
        held = parameters_of([*self.sums.needed, *self.limits], [self.cutoff])
        if "cutoff" in map(str, held):
            given = by_name(params)
        needed = [*{x for x in held if not isinstance(x, sp.Dummy)} | {*vertices.momentum}]
        measure = vertices.numbers(needed, given)
        return found | {each: complex(measure(each).value) for each in needed}

    def numbers(self, frequencies: np.ndarray, params: Params | None) -> list[np.ndarray]:
        """Σ^R and Σ^K, each of shape (frequencies, entries)."""
        sums, values = self.sums, self._values(params)
        rules = OnMomenta(sums.vertices, sums.loop, values)

        def integrand(momenta: np.ndarray) -> np.ndarray:
            rules.move(momenta.repeat(len(frequencies), 1), np.tile(frequencies, momenta.shape[1]))
            parts = (
                sums.self_energy(of, sums.diagrams(of, 1), rules, rules.frequencies)
                for of in (RETARDED, KELDYSH)
            )
            return np.stack([*parts], 1).reshape(momenta.shape[1], len(frequencies), -1)

        ends = np.array([complex(sp.sympify(x).xreplace(values)).real for x in self.limits])
        outer = np.array([values[k].real for k in sums.vertices.momentum])
        some = ends[:, None] * np.array([0.013, 0.31, -0.77])
        first, rules.mass = integrand(some), 2.0
        if not np.allclose(integrand(some), first, rtol=1e-9, atol=_ROUNDING * abs(first).max()):
            raise undamped()
        least = np.zeros(2)
        if self.cutoff not in self.limits:  # Terms in cos k and sin k cancel only to rounding.
            rules.values = values | {
                k: values[k] + 0.7 * x for k, x in zip(sums.vertices.momentum, ends, strict=True)
            }
            least = (
                abs(integrand(some)).reshape(3 * len(frequencies), 2, -1).max(axis=2).min(axis=0)
            )
            rules.values, least = values, least * np.prod(2 * ends)
        total = _integrated(integrand, ends, outer, len(frequencies), least)
        total = total / (2 * np.pi) ** len(ends)
        return np.split(total, 2, axis=-1)


def _rule(
    function: Callable[[np.ndarray], np.ndarray],
    boxes: np.ndarray,
    rule: tuple[np.ndarray, ...],
    width: int,
) -> np.ndarray:
    """On each of the boxes, of shape (boxes, 2, dimensions), for `width` frequencies."""
    nodes, weights = (np.array([*product(x, repeat=boxes.shape[-1])]) for x in rule)
    parts = []
    for some in np.array_split(
        boxes, min(-(-len(boxes) * len(nodes) * width // _AT_ONCE), len(boxes))
    ):
        middle, half = some.mean(axis=1), np.diff(some, axis=1) / 2
        values = function((middle[:, None] + half * nodes).reshape(-1, nodes.shape[1]).T)
        values = values.reshape(len(some), len(nodes), *values.shape[1:])
        parts.append(np.einsum("bn...,n,b->b...", values, weights.prod(1), half[:, 0].prod(1)))
    return np.concatenate(parts)


def _halved(boxes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each across its longest side."""
    sides = np.diff(boxes, axis=1)[:, 0]
    shift = sides / 2 * np.eye(len(ends))[(sides / ends).argmax(axis=1)]
    lower, upper = boxes.copy(), boxes.copy()
    lower[:, 1] -= shift
    upper[:, 0] += shift
    return np.concatenate([lower, upper])


def _integrated(
    function: Callable[[np.ndarray], np.ndarray],
    ends: np.ndarray,
    outer: np.ndarray,
    width: int,
    least: np.ndarray,
) -> np.ndarray:
    """Adaptively. The first boxes meet where a line has no momentum, as its peak lies there.
    `least` is a size of Σ^R and one of Σ^K, beside which their rounding is judged."""
    cuts = (
        np.unique(np.clip([-end, 0, k, end], -end, end)) for end, k in zip(ends, outer, strict=True)
    )
    sides = [list(zip(each[:-1], each[1:], strict=True)) for each in cuts]
    new, points, size = np.array([*product(*sides)]).swapaxes(1, 2), 0, len(ends)
    kept: list[np.ndarray] = []
    while points < _MOST_POINTS and (np.diff(new, axis=1) / ends).max(axis=2).min() > 1e-14:
        coarse, fine = (_rule(function, new, each, width) for each in (_COARSE, _FINE))
        # The finer rule has nearly twice the order, so it gains on the other as they converge.
        gap = np.abs(fine - coarse)
        share = gap / np.maximum(np.abs(fine) + gap, 1e-300)
        parts = new, fine, gap * np.minimum(10 * share**0.5, 1)
        boxes, values, errors = (
            map(np.concatenate, zip(kept, parts, strict=True)) if kept else parts
        )
        # Each entry is judged by its largest value on the grid of frequencies.
        blocks = np.abs(values).sum(axis=0).max(axis=0).reshape(2, -1)
        floor = _ROUNDING / _TOLERANCE * np.maximum(blocks.max(axis=1), least) + 1e-300
        scale = np.maximum(blocks, floor[:, None]).ravel()
        shares = (errors / scale).max(axis=(1, 2))
        if shares.sum() < _TOLERANCE:
            return values.sum(axis=0)
        if not np.isfinite(shares).all():
            break
        rough = shares > max(shares.max() / 30, _TOLERANCE / len(shares) / 2)
        kept = [each[~rough] for each in (boxes, values, errors)]
        new = _halved(boxes[rough], ends)
        points += prod([len(new), len(_FINE[0]) ** size])
    raise ValueError(
        "params: the integral over the momentum does not converge. Long waves that hardly decay "
        "can make it infinite, or its peak too sharp: give them a mass, or take a finite frequency "
        "and momentum, or a lower cutoff."
    )
