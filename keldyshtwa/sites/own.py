"""A user's own fields: one site with no operators, whose fields stay in the coefficients."""

from __future__ import annotations

from typing import Any

import sympy as sp

from keldyshtwa.algebra.monomials import Label
from keldyshtwa.algebra.symbols import Field

from .kind import Kind

OWN = "flat"
"""Their family. The key is part of the digests by which saved runs are matched."""


def own_tag(field: object, role: object) -> tuple[str, object, object, None]:
    """The tag of a `Field` that is derived from one of the user's."""
    return OWN, field, role, None


def companion(field: sp.Symbol, suffix: str, real: bool = True) -> Field:
    """A new field named after one of the user's, such as its response or its velocity."""
    stem, bar, tail = field.name.partition("_")
    facts: dict[str, Any] = {"real" if real else "complex": True}
    return Field(stem + suffix + bar + tail, own_tag(field.name, suffix), **facts)


class TypedResponses(tuple[sp.Symbol, ...]):
    """The responses x̃ of a step weight. Those of an action are its quantum fields, which differ
    from x̃ by the kinetic matrix."""


class OwnFields(Kind):
    """The symbols are the user's. Without `responses`, those are named after the fields."""

    word = OWN

    def __init__(
        self,
        family: str = OWN,
        fields: tuple[sp.Symbol, ...] = (),
        responses: tuple[sp.Symbol, ...] = (),
    ) -> None:
        super().__init__(family)
        self.fields, self.responses = fields, responses
        self.field_names = tuple(field.name for field in fields)

    def symbol(self, slot: int | str, label: Label, role: str = "field") -> sp.Expr:
        typed = role == "response" and isinstance(self.responses, TypedResponses)
        if typed or (role == "quantum" and self.responses):
            return self.responses[int(slot)]
        field = self.fields[int(slot)]
        return field if role == "field" else companion(field, "tilde")

    def describe(self, site: int) -> str:
        return ""
