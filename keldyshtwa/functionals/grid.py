"""Continuum fields on a periodic grid, by centred differences of second order.

Each derivative is the difference over one cell. One of odd order therefore stands between two
sites, and so does a flux. What is needed elsewhere than it stands is averaged.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import comb, prod
from typing import Any, NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.symbols import Index

from .declared import Letters
from .fluxes import Slope, with_divergences
from .jets import Jet, Letter, jets_in, letter
from .sitesums import moved_by, site_names, sum_over
from .translation import Translation

Position = tuple[sp.Rational, ...]
"""From a site, in cells: whole or half numbers."""


class Axis(NamedTuple):
    coordinate: sp.Symbol
    start: sp.Expr
    end: sp.Expr
    site: Index

    @property
    def spacing(self) -> sp.Expr:
        return (self.end - self.start) / self.site.size


def read_axes(ranges: Any, coordinates: tuple[sp.Symbol, ...], taken: set[str]) -> tuple[Axis, ...]:
    example = f"as {{{coordinates[0]}: (0, 10, 64)}}"
    given = {str(key): v for key, v in ranges.items()} if isinstance(ranges, Mapping) else {}
    if set(given) != set(map(str, coordinates)):
        raise ValueError(
            f"grid: expected (start, end, points) for each of {coordinates}, {example}; got "
            f"{ranges!r}."
        )
    read = []
    for x in coordinates:
        value = given[str(x)]
        parts: list[Any] = (
            [as_scalar(each) for each in value] if isinstance(value, tuple | list) else []
        )
        start, end, points = parts if len(parts) == 3 and None not in parts else (sp.nan,) * 3
        whole = points.is_Symbol or (points.is_Integer and points > 0)
        if not whole or (end - start).is_number and not ((end - start).is_positive and end.is_real):
            raise ValueError(
                f"grid: {x} needs (start, end, points), with start < end and a whole number of "
                f"points, {example}; got {value!r}."
            )
        read.append((x, start, end, points))
    sites = site_names([points for *_, points in read], taken | set(given))
    return tuple(Axis(*each[:3], site) for each, site in zip(read, sites, strict=True))


def _weights(order: int, position: sp.Rational) -> list[tuple[int, sp.Rational]]:
    """The sites and the weights of a difference along one axis."""
    middles = (
        [position]
        if (2 * position + order) % 2 == 0
        else [position - sp.S.Half, position + sp.S.Half]
    )
    return [
        (
            int(middle + sp.Rational(order, 2) - k),
            sp.Rational((-1) ** k * comb(order, k), len(middles)),
        )
        for middle in middles
        for k in range(order + 1)
    ]


@dataclass(frozen=True)
class PeriodicGrid:
    """`fields` are those in the continuum, in which states and observables may be written."""

    axes: tuple[Axis, ...]
    fields: Letters

    @cached_property
    def sites(self) -> tuple[Index, ...]:
        return tuple(axis.site for axis in self.axes)

    @property
    def coordinates(self) -> tuple[sp.Symbol, ...]:
        return tuple(axis.coordinate for axis in self.axes)

    @property
    def cell(self) -> sp.Expr:
        return prod(axis.spacing for axis in self.axes)

    @property
    def origin(self) -> Position:
        return (sp.S.Zero,) * len(self.axes)

    def letter(self, field: Letter) -> Letter:
        """The lattice field that stands for one in the continuum."""
        real = bool(field.is_real)
        base = sp.IndexedBase(field.stem, **{"real" if real else "complex": True})
        return letter(base[self.sites], real, field.barred, field.order)

    def _difference(self, jet: Jet, position: Position) -> sp.Expr:
        scale = prod(axis.spacing**-n for axis, n in zip(self.axes, jet.place, strict=True))
        total = sp.S.Zero
        for points in product(*map(_weights, map(int, jet.place), position)):
            pairs = zip(self.sites, points, strict=True)
            place = (moved_by(site, shift, site.size) for site, (shift, _) in pairs)
            total += prod(weight for _, weight in points) * Jet(self.letter(jet.letter), *place)
        return scale * total

    def _power(self, jet: Jet, power: int, position: Position) -> sp.Expr:
        """Between two values, a power is averaged along the line that joins them. For (∂h)² that
        keeps the stationary state of the KPZ equation, and for u² the energy of Burgers'."""
        between = [k for k, n in enumerate(jet.place) if (2 * position[k] + n) % 2]
        if len(between) != 1:
            return self._difference(jet, position) ** power
        a, b = (self._difference(jet, _beside(position, between[0], s)) for s in (-1, 1))
        return sp.Add(*(a**k * b ** (power - k) for k in range(power + 1))) / (power + 1)

    def sampled(self, expr: sp.Expr, position: Position) -> sp.Expr:
        """An expression in the continuum, at some distance from a site."""
        if isinstance(expr, Jet):
            return self._difference(expr, position)
        if isinstance(expr, Slope):
            flux, along = expr.args[0], int(expr.args[1])
            behind, ahead = (self.sampled(flux, _beside(position, along, s)) for s in (-1, 1))
            return (ahead - behind) / self.axes[along].spacing
        if expr.is_Pow and isinstance(expr.base, Jet) and expr.exp.is_Integer and expr.exp > 1:
            return self._power(expr.base, int(expr.exp), position)
        if expr in self.coordinates:
            axis, offset = next(
                pair for pair in zip(self.axes, position, strict=True) if expr in pair[0]
            )
            cells = moved_by(axis.site, int(sp.floor(offset)), axis.site.size) + offset % 1
            return axis.start + cells * axis.spacing
        if isinstance(expr, sp.DiracDelta) and expr.args[0] == 0:
            if len(expr.args) > 1:
                raise ValueError(
                    "grid: the equations hold a derivative of δ(0), which depends on how space is "
                    "cut off. Write the action on a lattice."
                )
            return self.cell ** sp.Rational(-1, len(self.axes))
        if not (jets_in(expr) or expr.has(sp.DiracDelta, *self.coordinates)):
            return expr
        return expr.func(*(self.sampled(each, position) for each in expr.args))

    def conserving(self, expr: sp.Expr) -> sp.Expr:
        """At a site, with each divergence as a difference of fluxes."""
        return self.sampled(with_divergences(expr, self.coordinates), self.origin)

    def read(self, expr: sp.Expr, argument: str, more: Letters = ()) -> sp.Expr:
        """What a user has typed in the continuum fields. An integral runs over the whole grid."""
        integrals = {each: sp.Dummy() for each in expr.atoms(sp.Integral)}
        plain = Translation((*self.fields, *more), argument)(expr.xreplace(integrals))
        used = {
            d: self._integral(each, argument, more) for each, d in integrals.items() if plain.has(d)
        }
        return self._measured(plain).xreplace(used)

    def _measured(self, expr: sp.Expr) -> sp.Expr:
        """A term with gradients is the mean of its values between the sites. Then ∫(∂h)² equals
        −∫h ∂²h, and is the energy that the equations have."""
        varying = [each for each in expr.args if jets_in(each)]
        if expr.is_Add or (expr.is_Mul and len(varying) == 1 and not expr.has(*self.coordinates)):
            return expr.func(*map(self._measured, expr.args))
        odd = [any(jet.place[k] % 2 for jet in jets_in(expr)) for k in range(len(self.axes))]
        corners = list(product(*((-sp.S.Half, sp.S.Half) if n else (sp.S.Zero,) for n in odd)))
        return sp.Add(*(self.sampled(expr, corner) for corner in corners)) / len(corners)

    def _integral(self, integral: sp.Integral, argument: str, more: Letters) -> sp.Expr:
        total = self.read(integral.function, argument, more)
        for x, *ends in integral.limits:
            axis = next((axis for axis in self.axes if axis.coordinate == x), None)
            if axis is None or ends and (ends[0] - axis.start, ends[-1] - axis.end) != (0, 0):
                raise ValueError(
                    f"{argument}: {integral} must run over the whole range of a coordinate. For a "
                    "part of it, multiply by sp.Heaviside."
                )
            total = sum_over(total, axis.site) * axis.spacing
        return total


def _beside(position: Position, axis: int, side: int) -> Position:
    return tuple(p + sp.Rational(side * (k == axis), 2) for k, p in enumerate(position))
