"""Which fields an object has, and the SymPy symbols that stand for them.

Inside, a step weight is a differential operator: its variables ∂0, ∂1, … are derivatives by
the fields of a site. The responses appear only in what is shown, through ∂ = −i x̃.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.coefficients import is_complex, leaves
from keldyshtwa.algebra.monomials import Label, Site, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.symbols import Index, index
from keldyshtwa.sites.kind import Kind, in_order, kind_of
from keldyshtwa.sites.naming import check_names
from keldyshtwa.sites.own import OWN, OwnFields, companion


class Dot(sp.Function):
    """A time derivative."""

    def _eval_is_extended_real(self) -> bool | None:
        return None if any(map(is_complex, leaves(self.args[0]))) else True

    _eval_is_real = _eval_is_extended_real

    def _eval_conjugate(self) -> sp.Expr:
        return Dot(sp.conjugate(self.args[0]))

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        """A derivative in space passes through."""
        if any(by in field.args for field in self.atoms(AppliedUndef)):
            return Dot(self.args[0].diff(by))
        return super()._eval_derivative(by)

    def _latex(self, printer: sp.printing.latex, exp: str | None = None) -> str:
        inner, marks = self.args[0], "dot"
        if isinstance(inner, Dot):
            inner, marks = inner.args[0], "ddot"
        shown = printer._print(inner)
        head, bar, tail = shown.partition("_") if inner.is_Atom else (shown, "", "")
        tex = rf"\{marks}{{{head}}}{bar}{tail}"
        if not inner.is_Atom:
            tex = rf"\frac{{d}}{{dt}}\left({printer._print(self.args[0])}\right)"
        return f"{{{tex}}}^{{{exp}}}" if exp else tex

    def _sympystr(self, printer: sp.printing.str) -> str:
        return f"dot({printer._print(self.args[0])})"


def dot(expr: sp.Expr, order: int = 1) -> sp.Expr:
    """The time derivative of a field, for writing an action.

    Args:
        expr: a field.
        order: 1, or 2 for the second derivative.

    Returns:
        A SymPy expression. `dot(x)` also names the velocity in states and observables.

    Example:
        >>> x, xq = sp.symbols("x x_q", real=True)
        >>> kt.Action(xq * (kt.dot(x) + x), fields=[x], responses=[xq]).decouple().sde().drift
        Matrix([[-x]])
    """
    if order not in (1, 2):
        raise ValueError(f"order: expected 1 or 2, got {order!r}.")
    expr = sp.sympify(expr)
    return Dot(expr) if order == 1 else Dot(Dot(expr))


def with_velocities(expr: sp.Expr) -> sp.Expr:
    """With dot(x) read as the field that holds the velocity of x."""
    return expr.replace(
        Dot, lambda field: companion(field, "dot") if field.is_Symbol else Dot(field)
    )


class Slot(NamedTuple):
    """One field. In an indexed family the label is the index n, which stands for any site."""

    family: str
    label: Label
    number: int

    @property
    def variable(self) -> Variable:
        return Variable(self.family, self.label, f"{DERIVATIVE}{self.number}")

    def renamed(self, name: str) -> Slot:
        if isinstance(self.label, int):
            return self
        return self._replace(label=index(name, self.label.size))


@dataclass(frozen=True)
class Space:
    """Numbered sites, families under an index with their sizes, or the user's own fields."""

    numbered: frozenset[Site] = frozenset()
    ranges: frozenset[tuple[str, sp.Expr]] = frozenset()
    own_fields: tuple[sp.Symbol, ...] = ()
    own_responses: tuple[sp.Symbol, ...] = ()

    @staticmethod
    def of(polynomials: Iterable[Polynomial]) -> Space:
        sites = {site for polynomial in polynomials for site in polynomial.sites}
        ranges = {(family, label.size) for family, label in sites if isinstance(label, Index)}
        return Space(frozenset(s for s in sites if isinstance(s[1], int)), frozenset(ranges))

    def __post_init__(self) -> None:
        check_names({family for family, _ in self.numbered | self.ranges})
        if len(dict(self.ranges)) < len(self.ranges):
            sizes = sorted(str(size) for _, size in self.ranges)
            raise ValueError(
                f"Indices with different ranges {sizes} label the same kind of site. Use one "
                "range, and select sites with a coefficient array."
            )

    def __or__(self, other: Space) -> Space:
        if self.own_fields or other.own_fields:
            return self if self.own_fields else other
        return Space(self.numbered | other.numbered, self.ranges | other.ranges)

    def written_out(self, sizes: dict[sp.Symbol, sp.Expr]) -> Space:
        sites = {(f, k) for f, size in self.ranges for k in range(size.xreplace(sizes))}
        return Space(self.numbered | sites) if self.ranges else self

    @cached_property
    def kinds(self) -> dict[str, Kind]:
        """By family, in the order in which they are listed."""
        if self.own_fields:
            return {OWN: OwnFields(OWN, self.own_fields, self.own_responses)}
        families = {family for family, _ in self.numbered | self.ranges}
        return {family: kind_of(family) for family in sorted(families, key=in_order)}

    @property
    def families(self) -> tuple[str, ...]:
        return tuple(self.kinds)

    @property
    def has_operators(self) -> bool:
        """Whether its functions are symbols of operators, which have a normal form."""
        return all(kind.generators for kind in self.kinds.values())

    @property
    def has_amplitudes(self) -> bool:
        return any(kind.has_amplitude for kind in self.kinds.values())

    @property
    def flat(self) -> bool:
        return all(kind.flat for kind in self.kinds.values())

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        """In an indexed family the label is the index n, which stands for any site."""
        found: list[Site] = []
        for family in self.families:
            labels: list[Label] = sorted(label for f, label in self.numbered if f == family)
            if (size := dict(self.ranges).get(family)) is not None:
                beyond = [label for label in labels if size.is_Integer and label >= size]
                labels = [index("n", size), *beyond]
            found += [(family, label) for label in labels or [0]]
        return tuple(found)

    def slots_of(self, site: Site) -> list[Slot]:
        return [Slot(*site, k) for k in range(self.kinds[site[0]].dimension)]

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        return tuple(slot for site in self.sites for slot in self.slots_of(site))

    def symbol(self, slot: Slot, role: str = "field") -> sp.Expr:
        kind = self.kinds.get(slot.family) or kind_of(slot.family)
        return kind.symbol(slot.number, slot.label, role)

    def symbols(self, role: str = "field") -> tuple[sp.Expr, ...]:
        return tuple(self.symbol(slot, role) for slot in self.slots)


NO_FIELDS = Space()


def over_sites(expr: sp.Expr, slot: Slot) -> sp.Expr:
    """The sum over all sites that a slot stands for."""
    label = slot.label
    return expr if isinstance(label, int) else sp.Sum(expr, (label, 0, label.size - 1))
