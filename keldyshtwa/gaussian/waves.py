"""Complex, lattice and continuum fields to first order about a uniform point, wave by wave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, indices_in
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.fieldtheory.bridges import as_expression, field_key
from keldyshtwa.functionals.coarser import written_out
from keldyshtwa.functionals.jets import (
    Jet,
    Letter,
    dual,
    jets_in,
    ordered,
    with_conjugates,
    with_jets,
)
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import Over, neighbour
from keldyshtwa.functionals.variation import partial_by, vary
from keldyshtwa.stochastic.sde import SDE

from .points import real_and_imaginary

Uniform = dict[Letter, sp.Expr]
"""The value of each field."""


class Momentum(Tagged):
    """A component of the wave vector."""


def is_uniform(equations: Langevin) -> bool:
    """Whether the equations are the same at every place."""

    def varies(expr: sp.Basic) -> bool:
        if isinstance(expr, Jet):
            steps = [each and each[0] for each in map(neighbour, expr.place)]
            return bool(expr.letter.sites) and steps != list(expr.letter.sites)
        return any(map(varies, expr.args)) if jets_in(expr) else bool(indices_in(expr))

    parts = sp.Tuple(*equations.expressions)
    one_lattice = len({each.sites for each in (*equations.fields, *equations.noise_letters)}) == 1
    apart = parts.has(Over, *equations.coordinates) or any(n.partner for n in equations.noises)
    return one_lattice and not apart and not varies(parts)


def site_by_site(
    equations: Langevin, given: Mapping[str, Any], points: list[Any]
) -> tuple[Langevin, list[Any], set[str]]:
    """For a lattice that is not uniform: its single fields, the points in those, and the names of
    the sizes."""
    sites = frozenset(site for each in equations.fields for site in each.sites)
    names = {str(symbol) for site in sites for symbol in site.size.free_symbols}
    if equations.coordinates or names - set(given):
        raise ValueError(
            "subject: it is not the same at every place, so its fluctuations are no waves. Put it "
            "on a lattice of a few sites, and give their number in params."
        )
    found = written_out(equations, read_sizes(sites, {name: given[name] for name in names}, {}))

    def spread(point: Any) -> Any:
        if not isinstance(point, Mapping):
            return point
        values = {}
        for key, value in point.items():
            (stem, order), lattices = field_key(key), {x.stem for x in equations.fields if x.sites}
            own = [x for x in found.fields if x.stem.startswith(f"{stem}_") and x.order == order]
            own = [x for x in own if x.stem[len(stem) :].replace("_", "").isdigit()]
            if stem not in lattices or np.size(value) not in (1, len(own)):
                values[key] = value
                continue
            each = np.broadcast_to(np.array(value, object).ravel(), len(own))
            values |= {x.jet.shown: entry for x, entry in zip(own, each, strict=True)}
        return values

    return found, list(map(spread, points)), names


@dataclass(frozen=True)
class Level:
    """The motion of fields that are the same everywhere, in real symbols."""

    equations: Langevin

    @cached_property
    def parts(self) -> dict[Letter, tuple[sp.Symbol, ...]]:
        def names(x: Letter) -> list[str]:
            name = x.stem + "dot" * x.order
            return [name] if x.is_real else [f"Re {name}", f"Im {name}"]

        return {
            x: tuple(Tagged(name, real=True) for name in names(x)) for x in self.equations.fields
        }

    def joined(self, values: Mapping[sp.Expr, sp.Expr]) -> Uniform:
        return {
            x: sp.Add(*(values[p] * sp.I**k for k, p in enumerate(own)))
            for x, own in self.parts.items()
        }

    @cached_property
    def sde(self) -> SDE:
        symbols = sum(self.parts.values(), ())
        point = self.joined({each: each for each in symbols})
        drift = []
        for x, rate in zip(self.equations.fields, self.equations.drift, strict=True):
            value = sp.expand(at_level(rate, point), power_exp=False, power_base=False, log=False)
            drift += (
                [value]
                if x.is_real
                else [
                    sp.expand_mul((value + s * conjugate(value)) / d)
                    for s, d in ((1, 2), (-1, 2 * sp.I))
                ]
            )
        return SDE(fields=symbols, drift=drift)

    def read(self, point: Any, argument: str) -> dict[sp.Expr, sp.Expr] | None:
        if point is None:
            return None
        if not isinstance(point, Mapping):
            raise TypeError(f"{argument}: expected a dict from fields to values, got {point!r}.")
        fields = {(x.stem, x.order): x for x in self.equations.fields}
        found: dict[sp.Expr, sp.Expr] = {}
        for key, given in point.items():
            field, value = fields.get(field_key(key)), as_expression(given)
            if field is None or value is None or indices_in(value) or value.has(*field.coordinates):
                raise ValueError(
                    f"{argument}: expected one value, the same at every place, for each of "
                    f"{[x.jet.shown for x in self.parts]}; got {str(given)[:80]} for {key}."
                )
            values = [value] if field.is_real else real_and_imaginary(value)
            found |= dict(zip(self.parts[field], values, strict=True))
        return found


def at_level(expr: sp.Expr, point: Uniform) -> sp.Expr:
    def value(jet: Jet) -> sp.Expr:
        if jet.letter.plain not in point:
            return jet
        own = sp.S.Zero if jet.letter.coordinates and any(jet.place) else point[jet.letter.plain]
        return conjugate(own) if jet.letter.barred else own

    return with_jets(expr, value)


@dataclass(frozen=True)
class Waves:
    """Deviations ∝ e^{ik·x} from a uniform `point`. Matrices have a row for each variable: the
    fields, each complex one followed by its conjugate."""

    equations: Langevin
    point: Uniform
    taken: frozenset[str]

    @cached_property
    def momentum(self) -> tuple[sp.Symbol, ...]:
        first, grid = self.equations.fields[0], self.equations.grid
        axes = grid.coordinates if grid else first.coordinates or first.sites
        for stem in "kpq":
            names = [stem] if len(axes) == 1 else [f"{stem}_{each}" for each in axes]
            if not self.taken & set(names):
                break
        return tuple(Momentum(name, real=True) for name in names)

    def _wave(self, jet: Jet) -> sp.Expr:
        pairs, grid = zip(self.momentum, jet.place, strict=True), self.equations.grid
        if jet.letter.coordinates:
            return sp.Mul(*((sp.I * k) ** order for k, order in pairs))
        spacings = [axis.spacing for axis in grid.axes] if grid else [1] * len(jet.place)
        steps = (
            k * (neighbour(site) or (0, 0))[1] * d
            for (k, site), d in zip(pairs, spacings, strict=True)
        )
        return sp.cos(angle := sp.Add(*steps)) + sp.I * sp.sin(angle)

    def _matrix(self, rows: list[sp.Expr], columns: list[Letter]) -> sp.ImmutableMatrix:
        def entry(a: int, b: int) -> sp.Expr:
            jets = (jet for jet in ordered(jets_in(rows[a])) if jet.letter == columns[b])
            slopes = (
                at_level(partial_by(rows[a], jet), self.point) * self._wave(jet) for jet in jets
            )
            return sp.expand(sp.Add(*slopes), power_exp=False, power_base=False, log=False)

        return sp.ImmutableMatrix(len(rows), len(columns), entry)

    @property
    def _cell(self) -> sp.Expr:
        """On a grid, all is normalised as in the continuum."""
        return self.equations.grid.cell if self.equations.grid else sp.S.One

    @cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        drift = self.equations.by_variable(self.equations.drift)
        return self._matrix(list(drift.values()), list(drift))

    @cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        """E[dx dx†]/dt."""
        variables, quadratic = self.equations.variables, self.equations.quadratic
        rows = [-sp.I * self._cell * vary(quadratic, dual(x)) for x in variables]
        return self._matrix(rows, [dual(x.bar) for x in variables])

    @cached_property
    def responses(self) -> tuple[Letter, ...]:
        """One for each field that is no velocity."""
        typed = sum(not each.order for each in self.equations.fields)
        return with_conjugates(q for q, _ in self.equations.responses[:typed])

    @cached_property
    def forcing(self) -> sp.ImmutableMatrix:
        """The velocity that a term −q†·h in the Lagrangian adds, for each h."""
        values = dict(self.equations.responses)
        columns = [
            values[q.bar] if q.is_real or q.barred else conjugate(values[q]) for q in self.responses
        ]
        duals = [dual(x) for x in self.equations.variables]
        return self._matrix([self._cell * each for each in columns], duals).T

    @property
    def is_linear(self) -> bool:
        equations = self.equations
        slopes = (partial_by(rate, jet) for rate in equations.drift for jet in jets_in(rate))
        return not equations.multiplicative and not any(map(jets_in, slopes))

    @cached_property
    def basis(self) -> sp.Matrix:
        """T, which takes real and imaginary parts to the variables."""
        pair = sp.Matrix([[1, sp.I], [1, -sp.I]])
        return sp.diag(*(1 if x.is_real else pair for x in self.equations.fields))

    def as_real(self, matrix: sp.Matrix) -> sp.ImmutableMatrix:
        """A matrix on the waves of real fields, as a real one. If it joins a wave's cosine and
        sine, it has twice the size."""
        mirrored = matrix.xreplace({k: -k for k in self.momentum})
        even, odd = ((matrix + mirrored) / 2).expand(), ((matrix - mirrored) / (2 * sp.I)).expand()
        return sp.ImmutableMatrix(sp.BlockMatrix([[even, -odd], [odd, even]]).as_explicit())

    @cached_property
    def real(self) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        """The Jacobian and the diffusion `as_real`, halved where neither needs the sine."""
        back, size = self.basis.inv(), self.basis.rows
        found = (
            self.as_real(back * self.jacobian * self.basis),
            self.as_real(back * self.diffusion * back.H),
        )
        if any(any(each[size:, :size]) for each in found):
            return found
        return found[0][:size, :size], found[1][:size, :size]

    def from_real(self, matrix: sp.Matrix) -> sp.Matrix:
        """The way back, for a covariance."""
        size = self.basis.rows
        own = matrix if matrix.rows == size else matrix[:size, :size] + sp.I * matrix[size:, :size]
        return self.basis * own * self.basis.H
