"""What the stages of the path integral hand on to each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.keldysh import Kinetic
from keldyshtwa.phasespace.space import Space
from keldyshtwa.stochastic.kernel import Source
from keldyshtwa.stochastic.record import Record


@dataclass(frozen=True)
class Written:
    """A Lagrangian as it stands before it is expanded: on two branches, or as a user typed it."""

    parts: dict[str, sp.Expr]
    forward: tuple[sp.Expr, ...] = ()
    backward: tuple[sp.Expr, ...] = ()


@dataclass(frozen=True)
class ActionCore:
    """ℓ = hamiltonian + dissipative + ordering.

    With `kinetic` matrices, the derivative variables stand for quantum fields, ∂ = −iq.
    `remainder` is the part of a user's Lagrangian beyond the polynomial parts.
    """

    space: Space
    hamiltonian: Polynomial = field(default_factory=Polynomial)
    dissipative: Polynomial = field(default_factory=Polynomial)
    ordering: Polynomial = field(default_factory=Polynomial)
    sources: tuple[Source, ...] = ()
    record: Record = field(default_factory=Record)
    kinetic: Kinetic = ()
    written: Callable[[], Written] | None = None
    remainder: sp.Expr = sp.S.Zero

    @cached_property
    def as_written(self) -> Written | None:
        return self.written() if self.written else None

    @property
    def total(self) -> Polynomial:
        return Polynomial.sum((self.hamiltonian, self.dissipative, self.ordering))

    @property
    def role(self) -> str:
        return "quantum" if self.kinetic else "response"

    def mapped(self, change: Callable[[Polynomial], Polynomial]) -> ActionCore:
        """With a linear map applied to the three parts."""
        return replace(
            self,
            hamiltonian=change(self.hamiltonian),
            dissipative=change(self.dissipative),
            ordering=change(self.ordering),
            written=None,
        )
