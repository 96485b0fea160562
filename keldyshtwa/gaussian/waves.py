"""Complex, lattice and continuum fields to first order about a uniform point, wave by wave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, indices_in
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.fieldtheory.bridges import as_expression, field_key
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
from keldyshtwa.functionals.sitesums import neighbour
from keldyshtwa.functionals.variation import partial_by, vary
from keldyshtwa.stochastic.sde import SDE

from .points import real_and_imaginary

Uniform = dict[Letter, sp.Expr]
"""The value of each field."""


class Momentum(Tagged):
    """A component of the wave vector."""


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

    def wave(self, jet: Jet) -> sp.Expr:
        pairs, grid = zip(self.momentum, jet.place, strict=True), self.equations.grid
        if jet.letter.coordinates:
            return sp.Mul(*((sp.I * k) ** order for k, order in pairs))
        spacings = [axis.spacing for axis in grid.axes] if grid else [1] * len(jet.place)
        steps = (
            k * (neighbour(site) or (0, 0))[1] * d
            for (k, site), d in zip(pairs, spacings, strict=True)
        )
        return sp.cos(angle := sp.Add(*steps)) + sp.I * sp.sin(angle)

    def _at_point(self, slope: sp.Expr) -> sp.Expr:
        """Undefined if it has a jump there, as that of |∂h| has."""
        jumps = (x for x in slope.atoms(sp.sign, sp.Heaviside, sp.DiracDelta) if jets_in(x))
        sides = {x: sp.Dummy() for x in jumps if at_level(x.args[0], self.point) == 0}
        found = at_level(slope.xreplace(sides), self.point)
        return sp.nan if found.has(*sides.values()) else found

    def _matrix(self, rows: list[sp.Expr], columns: list[Letter]) -> sp.ImmutableMatrix:
        def entry(a: int, b: int) -> sp.Expr:
            jets = (jet for jet in ordered(jets_in(rows[a])) if jet.letter == columns[b])
            slopes = (self._at_point(partial_by(rows[a], jet)) * self.wave(jet) for jet in jets)
            return sp.expand(sp.Add(*slopes), power_exp=False, power_base=False, log=False)

        return sp.ImmutableMatrix(len(rows), len(columns), entry)

    @property
    def cell(self) -> sp.Expr:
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
        rows = [-sp.I * self.cell * vary(quadratic, dual(x)) for x in variables]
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
        return self._matrix([self.cell * each for each in columns], duals).T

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
