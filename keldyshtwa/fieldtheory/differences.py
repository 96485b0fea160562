"""Compares SDEs of which one or both are in complex, lattice or continuum fields."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from keldyshtwa.functionals.jets import Letter, dual
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import (
    in_user_symbols,
    is_nil,
    multiplied_out,
    without_self_contact,
)
from keldyshtwa.functionals.taylor import as_products, expanded
from keldyshtwa.functionals.variation import vary
from keldyshtwa.printing.document import Block, Equation
from keldyshtwa.printing.formulas import labelled
from keldyshtwa.stochastic.comparison import Comparison, verdict
from keldyshtwa.stochastic.record import blank
from keldyshtwa.stochastic.sde import SDE

from .amplitudes import NotModes, in_fields, modes_of_fields
from .bridges import langevin_of, letters_by_site
from .fieldsde import FieldSDE
from .kernels import diffusion_matrix
from .pages import Page


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FieldComparison(Comparison):
    """`weights` are the two ℓ, in the fields of `equations`."""

    equations: Langevin
    weights: tuple[sp.Expr, sp.Expr]

    @cached_property
    def _lagrangians(self) -> list[tuple[sp.Expr, sp.Expr]]:
        """The first and the second order of each −iℓ."""
        duals = set(map(dual, self.equations.variables))
        orders = (expanded(-sp.I * without_self_contact(w)[0], duals) for w in self.weights)
        return [(each.first, as_products(each.second)) for each in orders]

    def _slope(self, order: int, field: Letter) -> sp.Expr:
        first, second = (vary(each[order - 1], dual(field)) for each in self._lagrangians)
        first, second = (without_self_contact(each)[0] for each in (first, second))
        return sp.S.Zero if is_nil(first, -second) else multiplied_out(first - second)

    @cached_property
    def _drifts(self) -> list[sp.Expr]:
        return [-self._slope(1, each) for each in self.equations.fields]

    @cached_property
    def _noise_agrees(self) -> bool:
        return all(self._slope(2, each) == 0 for each in self.equations.fields)

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return tuple(each.jet.shown for each in self.equations.fields)

    @property
    def agree(self) -> bool:
        return self._noise_agrees and not any(self._drifts)

    @property
    def equivalent(self) -> bool:  # type: ignore[override]
        return self.agree

    @cached_property
    def drift_difference(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(self._drifts).applyfunc(in_user_symbols)

    @cached_property
    def diffusion_difference(self) -> sp.ImmutableMatrix:
        (_, first), (_, second) = self._lagrangians
        found = diffusion_matrix(
            sp.S.Zero if self._noise_agrees else first - second, self.equations
        )
        return sp.ImmutableMatrix(found).applyfunc(in_user_symbols)

    def _blocks(self) -> list[Block]:
        page, blocks = Page(self.equations.fields), [verdict(self)]
        found: list[Block] = list(blocks)
        for field, drift in zip(self.equations.fields, self._drifts, strict=True):
            if drift != 0:
                found.append(
                    Equation(labelled("δA[#]", r"\delta A_{#}", page.name(field)), page.row(drift))
                )
        if not self._noise_agrees:
            (_, first), (_, second) = self._lagrangians
            left = labelled("δ(x̃·Dx̃)", r"\delta(\tilde x\cdot D\tilde x)")
            found.append(
                Equation(left, *page.density(multiplied_out(-2 * sp.I * (first - second))))
            )
        return found


def _weight_of(sde: SDE, equations: Langevin) -> sp.Expr:
    """Its ℓ, in the fields of some equations."""
    if not isinstance(sde, FieldSDE) and sde.core.space.has_operators:
        space = sde.core.space
        modes = modes_of_fields(equations, space.families)
        sites = {(f, k if isinstance(k, int) else None) for f, k in space.sites}
        sizes = {modes[x][0]: x.sites[0].size for x in equations.fields if x.sites}
        if space.flat and sites == set(modes.values()) and sizes == dict(space.ranges):
            return in_fields(sde.core.generator, letters_by_site(modes))
        raise NotModes
    other = sde.equations if isinstance(sde, FieldSDE) else langevin_of(sde.core)

    def key(each: Letter) -> tuple[object, ...]:
        shape = [site.size for site in each.sites], each.coordinates
        return each.stem, each.order, each.barred, each.is_real, str(shape)

    own = {key(each): each for each in equations.variables}
    if own.keys() != set(map(key, other.variables)):
        raise NotModes
    renamed = {each: own[key(each)] for each in other.variables}
    return other.weight.xreplace(renamed | {dual(a): dual(b) for a, b in renamed.items()})


def compare_fields(first: SDE, second: SDE) -> Comparison:
    equations = next(each.equations for each in (first, second) if isinstance(each, FieldSDE))
    try:
        weights = _weight_of(first, equations), _weight_of(second, equations)
    except NotModes:
        raise ValueError(
            f"compare: the SDEs have different fields, {first.fields} and {second.fields}. Write "
            "both with the same symbols and sizes; a complex field is the mode of its name."
        ) from None
    return blank(FieldComparison, equations=equations, weights=weights)
