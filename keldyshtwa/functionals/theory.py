"""An action in a user's own fields, from the Lagrangian as typed to its Langevin equations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate, radicands
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.phasespace.space import NO_FIELDS
from keldyshtwa.stochastic.record import ORDERS_ABOVE_TWO, READ_AS, Record

from .channels import form_blocks
from .declared import Letters, names_in
from .dynamics import Dynamics, dynamics_of
from .jets import Letter, dual, letters_in, with_conjugates
from .langevin import Langevin, NoiseField, noise_fields, substituted
from .midpoint import Midpoint
from .sitesums import Over, in_user_symbols, is_nil, multiplied_out, with_sums
from .taylor import Orders, as_products, expanded
from .tidying import tidy
from .variation import NoPolynomial, monomials_in, vary


@dataclass(frozen=True)
class Branches:
    """A Lagrangian as it was typed on the two branches."""

    lagrangian: sp.Expr
    forward: Letters
    backward: Letters


@dataclass(frozen=True)
class Theory:
    """`lagrangian` is rotated, in Weyl symbols, with the weight e^{iS}, and without a Jacobian.

    `aliases` are further responses of the user's, in terms of the `responses`. `dropped` is what
    has been cut from the Lagrangian, and a ring must have `least` sites or more.
    """

    fields: Letters
    responses: Letters
    lagrangian: sp.Expr
    convention: str = "ito"
    record: Record = field(default_factory=Record)
    branches: Branches | None = None
    aliases: tuple[tuple[Letter, sp.Expr], ...] = ()
    dropped: sp.Expr = sp.S.Zero
    least: int = 1

    @cached_property
    def quantum(self) -> frozenset[Letter]:
        """The responses, their conjugates and their time derivatives."""
        own = with_conjugates(self.responses)
        return frozenset(each.with_order(n) for each in own for n in range(6))

    @cached_property
    def orders(self) -> Orders:
        found = expanded(self.lagrangian, self.quantum)
        if sp.Tuple(*found).has(sp.nan, sp.zoo) or any(
            delta.args[0] == 0 for delta in found.second.atoms(sp.DiracDelta) - self._contacts
        ):
            raise ValueError(
                f"lagrangian: it has no Taylor series in {self.responses[0].typed} about zero."
            )
        return found

    @property
    def _contacts(self) -> set[sp.Expr]:
        return self.lagrangian.atoms(sp.DiracDelta)

    @cached_property
    def second(self) -> sp.Expr:
        """The second order, which must hold no time derivative."""
        second = self.orders.second
        timed = {each for each in letters_in(second) if each.order}
        terms = list(monomials_in(as_products(second), self.quantum)) if timed else []
        kept = multiplied_out(as_products(second)) if timed else second
        if timed and is_nil(kept):
            return sp.S.Zero
        if terms and any(each.order for each in letters_in(kept)):
            raise ValueError(
                "lagrangian: a term quadratic in the quantum fields holds a time derivative, which "
                "would be coloured noise. Give that noise a field of its own."
            )
        return substituted(second, dict.fromkeys(timed, sp.S.Zero))

    @cached_property
    def remainder(self) -> sp.Expr:
        """All beyond the second order."""
        try:
            degree = max(
                (len(m[2]) for m in monomials_in(self.lagrangian, self.quantum)), default=0
            )
        except NoPolynomial:
            degree = None
        if degree is not None and degree <= 2:
            return sp.S.Zero
        parts = self.lagrangian, *(-as_products(each) for each in self.orders)
        if is_nil(*parts):
            return sp.S.Zero
        if degree is None:
            return sp.Add(*parts)
        terms = sp.Add.make_args(multiplied_out(self.lagrangian))
        return sp.Add(*(each for each in terms if self._degree(each) > 2))

    def _degree(self, term: sp.Expr) -> int:
        return max(len(factors) for *_, factors in monomials_in(term, self.quantum))

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.orders.first, self.fields, self.responses)

    def _with(self, **changes: Any) -> Theory:
        """Keeps what has been worked out from the Lagrangian, such as its squares as typed."""
        found = replace(self, **changes)
        known = {"orders", "second", "dynamics", "defects", "decoupling", "remainder"}
        vars(found).update({name: vars(self)[name] for name in known & vars(self).keys()})
        return found

    def with_record(self, record: Record) -> Theory:
        return self._with(record=record)

    def rotated(self) -> Theory:
        return self._with(branches=None)

    def truncated(self) -> Theory:
        if self.remainder == 0:
            return self.rotated()
        shown = sp.I * in_user_symbols(self.remainder)
        kept = self._with(
            lagrangian=self.orders.first + as_products(self.second),
            record=self.record.dropping(ORDERS_ABOVE_TWO, NO_FIELDS, shown),
            branches=None,
            dropped=self.dropped + self.remainder,
        )
        vars(kept)["remainder"] = sp.S.Zero
        return kept

    @cached_property
    def defects(self) -> tuple[sp.Expr, ...]:
        """(response, a, b), where the arrays must make a + b zero for the process to be real."""
        second, found = as_products(self.second), []
        for part, sign, name in ((self.orders.first, -1, "drift"), (second, 1, "noise kernel")):
            for x, q in zip(self.fields, self.responses, strict=True):
                terms = vary(part, q), sign * conjugate(vary(part, q.bar))
                if is_nil(*terms):
                    continue
                defect = multiplied_out(sp.Add(*terms))
                if not all(term.has(sp.Indexed, Over) for term in sp.Add.make_args(defect)):
                    raise ValueError(
                        f"The {name} of {x.typed} is complex: the action differs from its mirror "
                        f"image by {str(in_user_symbols(defect))[:200]}. With the weight exp(iS), "
                        "terms linear in the quantum fields must be real and quadratic ones "
                        "imaginary. A complex field needs the conjugate of each term too."
                    )
                found.append(sp.Tuple(q.jet, *terms))
        return tuple(found)

    @cached_property
    def decoupling(self) -> tuple[tuple[NoiseField, ...], sp.Expr]:
        """The auxiliary fields, and their term in the Lagrangian."""
        quantum = with_conjugates(self.responses)
        blocks = form_blocks(self.second, quantum, self.convention == "stratonovich")
        blocks = [replace(each, kernel=each.kernel.applyfunc(tidy)) for each in blocks]
        taken = names_in(in_user_symbols(self.lagrangian))
        return noise_fields(blocks, self.fields[0].coordinates, taken)

    @cached_property
    def in_duals(self) -> dict[Letter, sp.Expr]:
        """Each response in the duals of the fields: q = (Mᵀ)⁻¹x̃."""
        dynamics = self.dynamics
        duals = sp.Matrix([dual(each).jet for each in dynamics.moving])
        return dict(zip(dynamics.responses, dynamics.inverse.T * duals, strict=True))

    @property
    def in_responses(self) -> dict[Letter, sp.Expr]:
        """The way back: x̃ = Mᵀq."""
        dynamics = self.dynamics
        responses = sp.Matrix([each.jet for each in dynamics.responses])
        return dict(zip(map(dual, dynamics.moving), dynamics.kinetic.T * responses, strict=True))

    @cached_property
    def as_read(self) -> Langevin:
        """The equations with the drift as it stands in the action."""
        dynamics, (noises, coupling) = self.dynamics, self.decoupling
        duals = self.in_duals
        named = [(q, duals[q]) for q in self.responses]
        named += [(alias, substituted(value, duals)) for alias, value in self.aliases]
        roots = (c for c in radicands(self.lagrangian) if not c.has(Field))
        return Langevin(
            dynamics.fields,
            dynamics.solved(dynamics.force, drift=True),
            dynamics.solved([vary(coupling, q) for q in dynamics.responses]),
            noises,
            replace(self.record, conditions=self.record.conditions | frozenset(roots)),
            tuple(named),
            substituted(self.dropped, duals),
            self.defects,
            self.least,
        )

    @cached_property
    def midpoint(self) -> Midpoint:
        return Midpoint(self.as_read)

    def projected(self, column: tuple[sp.Expr, ...]) -> sp.Expr:
        """x̃ · column, in the user's responses."""
        moving = {dual(each) for each in self.dynamics.moving}
        still = {dual(x): sp.S.Zero for x in self.as_read.variables if dual(x) not in moving}
        return substituted(self.as_read.projected(column), self.in_responses | still)

    @property
    def jacobian(self) -> sp.Expr:
        if self.convention == "ito":
            return sp.S.Zero
        found = self.midpoint.potential + self.projected(self.midpoint.shift) / 2
        return with_sums(tidy(found), tidy)

    @property
    def ordering(self) -> sp.Expr:
        """What turns the Lagrangian into that of the same process under the prepoint rule."""
        if self.convention == "ito":
            return sp.S.Zero
        return -self.projected(tuple(map(tidy, self.midpoint.correction)))

    @cached_property
    def langevin(self) -> Langevin:
        found = self.as_read
        if found.multiplicative:
            found = replace(found, record=found.record.noting(READ_AS[self.convention]))
        if self.convention == "ito":
            return found
        extra = map(tidy, self.midpoint.correction)
        drift = tuple(a + c for a, c in zip(found.drift, extra, strict=True))
        return replace(found, drift=drift, least=max(found.least, self.midpoint.least))
