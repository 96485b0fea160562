"""An SDE in complex, lattice or continuum fields."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from keldyshtwa.algebra.tables import read_sizes
from keldyshtwa.functionals.coarser import discretized, written_out
from keldyshtwa.functionals.jets import dual, letters_in
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.midpoint import Midpoint
from keldyshtwa.functionals.sitesums import in_user_symbols, multiplied_out, without_self_contact
from keldyshtwa.functionals.tidying import tidy
from keldyshtwa.functionals.variation import NoPolynomial
from keldyshtwa.operators.arguments import Replaced, Scalar, Sizes
from keldyshtwa.operators.operator import OperatorLike
from keldyshtwa.pathintegral.action import Action
from keldyshtwa.pathintegral.lagrangian import is_plain
from keldyshtwa.printing.document import Block
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.forms import Form
from keldyshtwa.stochastic.record import Record, blank
from keldyshtwa.stochastic.sde import SDE

from .amplitudes import NotModes, modes_of_fields, on_modes
from .bridges import as_function, plain_sde
from .kernels import diffusion_matrix, noise_columns, with_unit_noises
from .pages import equation_blocks
from .revaluing import equations_with


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FieldSDE(SDE):
    """Its `equations` are in the user's own terms. It has a `core` if its fields are modes."""

    equations: Langevin

    @cached_property
    def core(self) -> SDECore:  # type: ignore[override]
        try:
            return self.on_modes(())
        except NotModes:
            way = ".discretize(grid)" if self.equations.coordinates else ".expand(N=...)"
            raise ValueError(
                f"This needs finitely many real fields, or modes; these are {self.fields}. Write "
                f"a complex field beside real ones as x + sp.I*y, and for others use {way}."
            ) from None

    def on_modes(self, known: Collection[str]) -> SDECore:
        """The same equations for the modes that the fields stand for, among `known` families."""
        modes = modes_of_fields(self.equations, known)
        if (key := tuple(modes.items())) not in self._on_modes:
            self._on_modes[key] = on_modes(self.equations, modes)
        return self._on_modes[key]

    @cached_property
    def _on_modes(self) -> dict[Any, SDECore]:
        return {}

    @property
    def _record(self) -> Record:
        return self.equations.record

    def _shown(self, column: Any) -> sp.ImmutableMatrix:
        sites = {site for each in self.equations.fields for site in each.sites}
        return sp.ImmutableMatrix(column).applyfunc(lambda entry: in_user_symbols(entry, sites))

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return tuple(each.jet.shown for each in self.equations.fields)

    @cached_property
    def drift(self) -> sp.ImmutableMatrix:
        return self._shown(self.equations.drift)

    @cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        return self._shown(diffusion_matrix(self.equations.quadratic, self.equations))

    @cached_property
    def noise(self) -> sp.ImmutableMatrix:
        return self._shown(noise_columns(self.equations))

    @property
    def weight(self) -> sp.Expr:
        return sp.S.Zero

    def expand(self, sizes: Sizes | None = None, /, **named: int) -> SDE:
        equations = self.equations
        if equations.coordinates:
            raise ValueError("A continuum has no sites to write out. Use .discretize(grid) first.")
        known = frozenset(site for each in equations.fields for site in each.sites)
        return field_sde(written_out(equations, read_sizes(known, sizes, named)))

    def subs(self, old: Replaced, new: Scalar | None = None) -> SDE:
        return field_sde(equations_with(self.equations, old, new))

    def discretize(self, grid: Any) -> SDE:
        if not self.equations.coordinates:
            return super().discretize(grid)
        return field_sde(discretized(self.equations, grid))

    def _acting(self, weight: sp.Expr, observable: OperatorLike) -> sp.Expr:
        equations = self.equations
        if equations.coordinates:
            raise ValueError("observable: in the continuum this holds δ(0). Use .discretize(grid).")
        found = equations.acting(weight, as_function(observable, equations, "observable"))
        return self._shown([tidy(multiplied_out(without_self_contact(found)[0]))])[0]

    def rate_of_change(self, observable: OperatorLike) -> sp.Expr:
        return self._acting(self.equations.weight, observable)

    def error_term(self, observable: OperatorLike) -> sp.Expr:
        equations = self.equations
        try:
            if letters_in(equations.rest) <= {
                *equations.variables,
                *map(dual, equations.variables),
            }:
                return self._acting(sp.I * equations.rest, observable)
        except NoPolynomial:
            pass
        raise ValueError("The dropped terms are not a polynomial in the quantum fields, on sites.")

    def action(self) -> Action:
        from .fieldaction import msrjd

        return msrjd(self.equations)

    def _form(self, name: str, equations: Langevin) -> Form:
        blocks = (*equation_blocks(equations), *self._record.blocks())
        drift, noise = self._shown(equations.drift), self._shown(noise_columns(equations))
        return Form(name, self.fields, drift, noise, self.diffusion, blocks)

    def stratonovich(self) -> Form:
        equations = with_unit_noises(self.equations)
        pairs = zip(equations.drift, Midpoint(equations).correction, strict=True)
        return self._form(
            "Stratonovich", replace(equations, drift=tuple(tidy(a - c) for a, c in pairs))
        )

    def complex_form(self) -> Form:
        if all(each.is_real for each in self.equations.fields):
            raise ValueError("The complex form is that of bosonic modes, and this SDE has none.")
        return self._form("Itô", self.equations)

    def _equations(self) -> list[Block]:
        return equation_blocks(self.equations)


def field_sde(equations: Langevin) -> SDE:
    """Finitely many real fields give a plain `SDE`."""
    if is_plain(equations.fields):
        return plain_sde(equations)
    return blank(FieldSDE, equations=equations)
