"""What the Stratonovich reading of ẋ = A + Σ g ξ adds: a drift, and a Jacobian.

With the noise G of unit strength, the Itô drift is A + C, where C = ½ Σ (G·∂)G. Let S = Σ G div G.
By the midpoint rule, the Jacobian of the step from the noise to the path, averaged with the noise,
adds to iL the terms

    −½ div A + ⅛ div(S − 2C) + (i/2) x̃·S.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from .jets import Jet, Letter, holds, jets_in
from .langevin import Langevin, NoiseField
from .sitesums import fresh, put, sum_over, without_self_contact
from .variation import at, derived, partial_by, slope_by, total_over

Direction = Mapping[Letter, sp.Expr]


def _along(expr: sp.Expr, direction: Direction) -> sp.Expr:
    def change(jet: Jet) -> sp.Expr:
        own = direction.get(jet.letter, sp.S.Zero)
        return at(own, jet.letter, jet.place)

    return derived(expr, change)


def divergence(vector: Direction) -> sp.Expr:
    terms = (total_over(slope_by(value, x, x.place), x) for x, value in vector.items())
    return sp.Add(*terms)


@dataclass(frozen=True)
class Midpoint:
    """`equations` hold the Stratonovich drift."""

    equations: Langevin

    def _directions(
        self, noise: NoiseField
    ) -> tuple[Sequence[Direction], sp.Matrix, tuple[sp.Expr, ...]]:
        """The g of each letter and their covariance, at one site of the noise, and that site."""
        kicks, first = self.equations.by_variable(self.equations.kicks), noise.letters[0]
        if first.coordinates:
            found = [{x: partial_by(k, xi.jet) for x, k in kicks.items()} for xi in noise.letters]
            return found, noise.covariance, ()
        site = tuple(fresh(each.size) for each in first.sites)
        found = [{x: slope_by(k, xi, site) for x, k in kicks.items()} for xi in noise.letters]
        return found, put(noise.covariance, zip(first.sites, site, strict=True)), site

    @property
    def multiplicative(self) -> Iterator[NoiseField]:
        equations, variables = self.equations, self.equations.variables
        for noise in equations.noises:
            own = [j for j in jets_in(sp.Tuple(*equations.kicks)) if j.letter in noise.letters]
            amplitudes = sp.Tuple(
                noise.covariance, *(partial_by(k, jet) for k in equations.kicks for jet in own)
            )
            if not holds(amplitudes, variables):
                continue
            if noise.partner or (len(noise.letters) > 1 and holds(noise.covariance, variables)):
                raise ValueError(
                    "convention: a Stratonovich equation depends on how its noise is factored, and "
                    "this one does not show that. Write the noise as a sum of squares of real "
                    "terms, or give the noise matrix to kt.SDE."
                )
            if equations.coordinates and any(any(j.place) for j in (*own, *jets_in(amplitudes))):
                raise ValueError(
                    "convention: Stratonovich noise that is multiplicative and holds derivatives "
                    "in space has no meaning without a cutoff. Write the action on a lattice."
                )
            yield noise

    @cached_property
    def _vectors(self) -> tuple[Direction, Direction]:
        """C and S."""
        variables, space = self.equations.variables, self.equations.coordinates
        drift, shift = (dict.fromkeys(variables, sp.S.Zero) for _ in range(2))
        cell = sp.DiracDelta(0) ** len(space)
        for noise in self.multiplicative:
            directions, covariance, site = self._directions(noise)
            for (c, d), strength in covariance.todok().items():
                first, second = directions[c], directions[d]
                slope, spread = _along(strength, second) / 2, divergence(second) / cell
                for x in variables:
                    turned = strength * _along(first[x], second) + slope * first[x]
                    drift[x] += cell * sum_over(turned, *site) / 2
                    shift[x] += cell * sum_over((strength * spread + slope) * first[x], *site)
        return drift, shift

    def _of_fields(self, vector: Direction) -> tuple[sp.Expr, ...]:
        return tuple(without_self_contact(vector[x])[0] for x in self.equations.fields)

    @property
    def correction(self) -> tuple[sp.Expr, ...]:
        """C."""
        return self._of_fields(self._vectors[0])

    @property
    def shift(self) -> tuple[sp.Expr, ...]:
        """S."""
        return self._of_fields(self._vectors[1])

    @property
    def least(self) -> int:
        """The length of a ring on which no site is its own neighbour."""
        return without_self_contact(sp.Tuple(*self._vectors[0].values()))[1]

    def _divergence(self, column: tuple[sp.Expr, ...]) -> sp.Expr:
        return without_self_contact(divergence(self.equations.by_variable(column)))[0]

    @property
    def of_drift(self) -> sp.Expr:
        """(i/2) div A, which is all of the Jacobian if the noise is additive."""
        return sp.I / 2 * self._divergence(self.equations.drift)

    @property
    def potential(self) -> sp.Expr:
        """The terms of the Jacobian that hold no response."""
        rest = tuple(s - 2 * c for s, c in zip(self.shift, self.correction, strict=True))
        return self.of_drift - sp.I / 8 * self._divergence(rest)
