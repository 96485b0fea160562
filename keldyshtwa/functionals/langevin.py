"""Langevin equations for a user's fields, in the Itô sense."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.symbols import Index, Tagged
from keldyshtwa.stochastic.record import Record

from .channels import FormBlock, second_order
from .declared import Letters, names_in
from .grid import PeriodicGrid
from .jets import Jet, Letter, dual, holds, jets_in, letter, letters_in, with_conjugates
from .sitesums import replaced, sum_over
from .translation import Translation, is_same_everywhere
from .variation import at, monomials_in, slope_by, total_over, vary


@dataclass(frozen=True)
class NoiseField:
    """White noises on common sites, with ⟨ξ_a ξ_b⟩ = covariance[a, b]. A complex one is followed
    by its conjugate. With a `partner`, ξ_b stands at that site, and otherwise at the same."""

    letters: Letters
    covariance: sp.ImmutableMatrix
    partner: Index | None = None


def noise_fields(
    blocks: Sequence[FormBlock], coordinates: tuple[sp.Symbol, ...], taken: set[str]
) -> tuple[tuple[NoiseField, ...], sp.Expr]:
    """The auxiliary fields of some blocks, and their term −Σ ξ Y in the Lagrangian."""
    stems = {name.partition("_")[0] for name in taken}
    stem = next((s for s in ("xi", "eta", "zeta") if s not in stems), "noise")
    plain = sum(len({frozenset([y, conjugate(y)]) for y in each.forms}) for each in blocks)
    found, coupling, number = [], sp.S.Zero, 0
    for block in blocks:
        letters: list[Letter] = []
        for k, form in enumerate(block.forms):
            circular = len(block.forms) > 1 and not _is_real(form)
            if circular and k and not letters[-1].is_real and not letters[-1].barred:
                letters.append(letters[-1].bar)
            else:
                name = stem if plain == 1 else f"{stem}_{(number := number + 1)}"
                letters.append(noise_letter(name, not circular, block.sites, coordinates))
            coupling -= sum_over(letters[-1].jet * form, *block.sites)
        found.append(NoiseField(tuple(letters), block.kernel, block.partner))
    return tuple(found), coupling


def _is_real(form: sp.Expr) -> bool:
    return isinstance(form, Jet) and bool(form.letter.is_real)


def noise_letter(
    name: str, real: bool, sites: tuple[Index, ...], coordinates: tuple[sp.Symbol, ...] = ()
) -> Letter:
    facts: dict[str, Any] = {"real": True} if real else {"complex": True}
    typed = Tagged(name, **facts)
    if sites or coordinates:
        typed = sp.IndexedBase(typed)[sites] if sites else sp.Function(name, **facts)(*coordinates)
    return letter(typed, real)


@dataclass(frozen=True)
class Langevin:
    """d(field)/dt = drift + kick, for each of the `fields` at its own place.

    A kick is linear in the `noises`. `responses` gives each of the user's responses in the duals
    of the fields, and `rest` the part of the Lagrangian that was dropped, likewise. `defects` must
    vanish once arrays have values, and a ring must have `least` sites or more. A lattice with a
    `grid` stands for the continuum.
    """

    fields: Letters
    drift: tuple[sp.Expr, ...]
    kicks: tuple[sp.Expr, ...]
    noises: tuple[NoiseField, ...]
    record: Record
    responses: tuple[tuple[Letter, sp.Expr], ...] = ()
    rest: sp.Expr = sp.S.Zero
    defects: tuple[sp.Expr, ...] = ()
    least: int = 1
    grid: PeriodicGrid | None = None

    @cached_property
    def variables(self) -> Letters:
        return with_conjugates(self.fields)

    @property
    def coordinates(self) -> tuple[sp.Symbol, ...]:
        return self.fields[0].coordinates

    @property
    def noise_letters(self) -> Letters:
        return tuple(each for noise in self.noises for each in noise.letters)

    def by_variable(self, column: Sequence[sp.Expr]) -> dict[Letter, sp.Expr]:
        """A value for each field, extended to their conjugates."""
        given = dict(zip(self.fields, column, strict=True))
        return {x: conjugate(given[x.bar]) if x.barred else given[x] for x in self.variables}

    def projected(self, column: Sequence[sp.Expr]) -> sp.Expr:
        """Σ x̃ · column."""
        terms = self.by_variable(column).items()
        return sp.Add(*(total_over(dual(x).jet * value, x) for x, value in terms))

    @cached_property
    def blocks(self) -> list[FormBlock]:
        """The noise as forms in the duals."""
        coupling = self.projected(self.kicks)
        return [
            FormBlock(
                tuple(vary(coupling, each) for each in noise.letters),
                noise.covariance,
                noise.letters[0].sites,
                noise.partner,
            )
            for noise in self.noises
        ]

    @cached_property
    def quadratic(self) -> sp.Expr:
        """(i/2) x̃·Dx̃."""
        return second_order(self.blocks)

    @property
    def weight(self) -> sp.Expr:
        """ℓ = −i A·x̃ − ½ x̃·Dx̃."""
        return sp.I * (self.quadratic - self.projected(self.drift))

    @property
    def lagrangian(self) -> sp.Expr:
        """x̃·(ẋ − A) + (i/2) x̃·Dx̃. A field that is a velocity has a name of its own there."""
        motion = [x.dot.jet - drift for x, drift in zip(self.fields, self.drift, strict=True)]
        return self.projected(motion) + self.quadratic

    @property
    def multiplicative(self) -> bool:
        parts = sp.Tuple(*self.kicks, *(noise.covariance for noise in self.noises))
        return holds(parts, self.variables)

    @cached_property
    def has_uniform_noise(self) -> bool:
        return is_same_everywhere(sp.Tuple(*(vary(self.quadratic, dual(x)) for x in self.fields)))

    @property
    def expressions(self) -> Iterator[sp.Expr]:
        yield from (*self.drift, *self.kicks)
        for noise in self.noises:
            yield from noise.covariance

    @property
    def names(self) -> set[str]:
        found = sp.Tuple(*self.expressions, *(x.jet for x in self.fields))
        return names_in(found) | {jet.letter.stem for jet in jets_in(found)}

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> Langevin:
        """With every expression changed. The letters stay."""
        return replace(
            self,
            drift=tuple(map(change, self.drift)),
            kicks=tuple(map(change, self.kicks)),
            noises=tuple(
                replace(n, covariance=n.covariance.applyfunc(change)) for n in self.noises
            ),
            responses=tuple((q, change(value)) for q, value in self.responses),
            rest=change(self.rest),
            defects=tuple(map(change, self.defects)),
        )

    def read(self, expr: sp.Expr, argument: str) -> sp.Expr:
        """What a user has typed in the fields and the responses, with the latter as duals."""
        named = dict(self.responses) | {dual(x).bar: dual(x).bar.jet for x in self.fields}
        if self.grid and expr.has(*self.grid.coordinates):
            found = self.grid.read(expr, argument)
        else:
            found = Translation((*self.fields, *named), argument)(expr)
        values = {q.bar: conjugate(value) for q, value in named.items()} | named
        if rates := letters_in(found) - {*self.variables, *values}:
            raise ValueError(
                f"{argument}: {rates.pop().jet.shown} is no field of these equations, and has no "
                "value on a trajectory."
            )
        return substituted(found, values)

    def acting(self, weight: sp.Expr, observable: sp.Expr) -> sp.Expr:
        """A polynomial in the duals applied to a function of the fields, by x̃ = i∂."""
        fields, total = {dual(x): x for x in self.variables}, sp.S.Zero
        for bound, coefficient, jets in monomials_in(weight, fields):
            slope = observable
            for jet in jets:
                slope = sp.I * slope_by(slope, fields[jet.letter], jet.place)
            total += sum_over(coefficient * slope, *bound)
        return total


def substituted(expr: sp.Expr, values: Mapping[Letter, sp.Expr]) -> sp.Expr:
    """Each jet of these letters replaced by the letter's value, carried to its place."""

    def value(jet: Jet) -> sp.Expr:
        return at(values[jet.letter], jet.letter, jet.place) if jet.letter in values else jet

    return replaced(expr, value)
