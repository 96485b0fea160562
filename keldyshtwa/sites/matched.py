"""A spin-1/2 off its sphere, beside its reference state: the chart of `rules="matched"`."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import Polynomial

from .kind import Kind, kind_of
from .spin import PAULI, SPIN

MATCHED = "matched"
REFERENCE = {name: f"m^{name}" for name in PAULI}
"""The components of the reference's Bloch vector, by those of the spin."""


class MatchedSpin(Kind):
    """Δ = (1 + s·σ)/2 for any vector s. It does not depend on the reference m.

    The symbols are those of the spin's own family, so that they serve as observables.
    """

    word = MATCHED
    generators = field_names = (*REFERENCE, *REFERENCE.values())

    @property
    def spin(self) -> Kind:
        return kind_of(SPIN + self.family.removeprefix(MATCHED))

    def product(self, first: Local, second: Local) -> Polynomial:
        raise ValueError(
            "The action of matched spins has no quantum fields, since their references are no "
            "operators. Take the stage .keldysh of their derivation."
        )

    def symbol(self, slot: int | str, label: Label, role: str = "field") -> sp.Expr:
        return self.spin.symbol(self.field_names[int(slot)], label, role)


def is_spin(family: str) -> bool:
    return kind_of(family).word == SPIN


def off_sphere(family: str) -> str:
    """The family that stands for a spin's. Any other stands for itself."""
    return MATCHED + family.removeprefix(SPIN) if is_spin(family) else family
