"""The values of fields as independent variables.

A `Letter` names a field, its conjugate or one of its time derivatives. A `Jet` is a letter at a
place: a site of a lattice, or in the continuum the orders of its derivatives in space.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from types import ModuleType
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.coefficients import cached
from keldyshtwa.algebra.evaluation import Computed
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.symbols import Field, Index, digest, t
from keldyshtwa.phasespace.space import Dot
from keldyshtwa.sites.own import companion, own_tag

JetPlace = tuple[sp.Expr, ...]


class Letter(Field):
    """`typed` is the field as the user listed it: x, f[i] or h(x, y). `order` counts its time
    derivatives."""

    @property
    def typed(self) -> sp.Expr:
        return self.tag[1]

    @property
    def barred(self) -> bool:
        return self.tag[2][0]

    @property
    def order(self) -> int:
        return self.tag[2][1]

    @property
    def stem(self) -> str:
        return name_of(self.typed)

    @property
    def sites(self) -> tuple[Index, ...]:
        return tuple(self.typed.indices) if self.typed.is_Indexed else ()

    @property
    def coordinates(self) -> tuple[sp.Symbol, ...]:
        typed = self.typed
        return tuple(x for x in typed.args if x != t) if isinstance(typed, AppliedUndef) else ()

    @property
    def place(self) -> JetPlace:
        """Any site, or the field without a derivative in space."""
        return self.sites or (sp.S.Zero,) * len(self.coordinates)

    @property
    def jet(self) -> Jet:
        return Jet(self, *self.place)

    @property
    def bar(self) -> Letter:
        return self if self.is_real else letter(self.typed, False, not self.barred, self.order)

    @property
    def plain(self) -> Letter:
        return self.bar if self.barred else self

    def with_order(self, order: int) -> Letter:
        return letter(self.typed, bool(self.is_real), self.barred, order)

    @property
    def dot(self) -> Letter:
        return self.with_order(self.order + 1)

    def _eval_conjugate(self) -> Letter:
        return self.bar


def name_of(typed: sp.Expr) -> str:
    return typed.base.name if typed.is_Indexed else typed.name


@cache
def letter(typed: sp.Expr, real: bool, barred: bool = False, order: int = 0) -> Letter:
    name = name_of(typed) + "'" * order + "*" * barred
    facts = {"real": True} if real else {"complex": True}
    return Letter(name, own_tag(typed, (barred, order)), digest(typed, barred, order), **facts)


def named_like(model: Letter, label: sp.Symbol) -> Letter:
    """A new field on the same sites or coordinates."""
    facts = {"real": True} if model.is_real else {"complex": True}
    typed = label
    if model.sites:
        typed = sp.IndexedBase(label)[model.sites]
    elif isinstance(model.typed, AppliedUndef):
        typed = sp.Function(label.name, **facts)(*model.typed.args)
    return letter(typed, bool(model.is_real))


@cache
def dual(field: Letter) -> Letter:
    """The response x̃ = i∂/∂x. That of ψ is the conjugate of ψ̃, as in ψ̃* ψ̇ + c.c."""
    suffix = "dot" * field.order + "tilde"
    label = companion(sp.Symbol(field.stem), suffix, real=bool(field.is_real))
    response = named_like(field, label)
    return response if field.barred else response.bar


def with_conjugates(letters: Iterable[Letter]) -> tuple[Letter, ...]:
    return tuple(dict.fromkeys(each for one in letters for each in (one, one.bar)))


class Jet(sp.Expr):
    """Jet(letter, *place)."""

    is_commutative = True

    @property
    def letter(self) -> Letter:
        return self.args[0]

    @property
    def place(self) -> JetPlace:
        return self.args[1:]

    def of(self, other: Letter) -> Jet:
        """Another letter at the same place."""
        return Jet(other, *self.place)

    def _eval_is_real(self) -> bool | None:
        return self.letter.is_real

    def _eval_is_extended_real(self) -> bool | None:
        return self.letter.is_real

    def _eval_is_finite(self) -> bool:
        return True

    def _eval_conjugate(self) -> Jet:
        return self.of(self.letter.bar)

    @property
    def shown(self) -> sp.Expr:
        """In the user's symbols."""
        own = self.letter
        found = own.typed.base[self.place] if own.sites else own.typed
        if own.coordinates and any(self.place):
            found = sp.Derivative(found, *zip(own.coordinates, self.place, strict=True))
        for _ in range(own.order):
            found = Dot(found)
        return sp.conjugate(found) if own.barred else found


class ComplexRoot(Computed):
    """A square root whose argument may be negative or complex."""

    @staticmethod
    def on_arrays(xp: ModuleType, *arguments: Array) -> Array:
        return xp.sqrt(arguments[0] + 0j)


@cached
def jets_in(expr: sp.Basic) -> frozenset[Jet]:
    if isinstance(expr, Jet):
        return frozenset([expr])
    return frozenset().union(*map(jets_in, expr.args))


def letters_in(expr: sp.Basic) -> set[Letter]:
    return {jet.letter for jet in jets_in(expr)}


def holds(expr: sp.Basic, letters: Iterable[Letter]) -> bool:
    return not letters_in(expr).isdisjoint(letters)


def with_jets(expr: Any, value: Callable[[Jet], sp.Expr]) -> Any:
    """Every jet replaced by its value. A value must hold no sum over sites."""
    return expr.xreplace({jet: value(jet) for jet in jets_in(expr)})


def ordered(items: Iterable[Any]) -> list[Any]:
    """In an order that is the same in every process."""
    return sorted(items, key=lambda each: (str(each), sp.default_sort_key(each)))
