"""What a derivation has left out or assumed. Every stage carries this and shows it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import expand
from keldyshtwa.operators import hermitian
from keldyshtwa.operators.model import Condition, Model
from keldyshtwa.phasespace.differential import is_gauge
from keldyshtwa.phasespace.readable import Notation
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.document import Block, Equation, Printable
from keldyshtwa.printing.formulas import spelled, with_moduli

# Of an approximation: in its normal form, and as they are printed.
_SPELLED_TERMS, _SHOWN_TERMS = 240, 24


@dataclass(frozen=True, repr=False)
class Dropped(Printable):
    """One approximation, as listed in the `dropped` of every stage.

    Attributes:
        reason: what was left out, in words.

    Example:
        >>> kt.derive(kt.Model(H=kt.sz(0) * kt.sz(1))).dropped[0].reason
        'the second order of the Hamiltonian, which is indefinite'
    """

    reason: str
    _space: Space
    _terms: Polynomial | sp.Expr | None

    @property
    def expr(self) -> sp.Expr | None:
        """The terms of ℓ that are left out; None where there is no formula, as for clipping."""
        terms = self._terms
        return expression(terms, self._space) if isinstance(terms, Polynomial) else terms

    def _blocks(self) -> list[Block]:
        return _dropped_blocks(self, Notation(self._space))


def _dropped_blocks(dropped: Dropped, notation: Notation) -> list[Block]:
    terms, named = dropped._terms, f"Dropped: {dropped.reason}"
    if terms is None:
        return [f"{named}."]
    if isinstance(terms, Polynomial) and len(terms) > _SPELLED_TERMS:
        return [f"{named} ({len(terms)} terms; see .dropped)."]
    if isinstance(terms, Polynomial):
        shown = notation.terms(terms)
    elif sp.count_ops(terms) > _SPELLED_TERMS:
        return [f"{named} (see .dropped)."]
    else:
        shown = [with_moduli(each) for each in sp.expand_mul(terms, deep=False).as_ordered_terms()]
    if len(shown) > _SHOWN_TERMS:
        return [f"{named} ({len(shown)} terms; see .dropped)."]
    return [f"{named}.", Equation(spelled("δℓ", r"\delta\ell"), shown), *notation.remarks()]


@dataclass(frozen=True)
class Record:
    """`origin` is a model and the call that derived the SDE from it, if there is one.

    In `imaginary` time the generator has a zeroth order, which weights the trajectories. The
    `representation` is the quasi-probability that the modes follow.
    """

    dropped: tuple[Dropped, ...] = ()
    notes: tuple[str, ...] = ()
    conditions: frozenset[Condition] = frozenset()
    origin: tuple[Model, Callable[[Model], Any]] | None = None
    clip: bool = False
    imaginary: bool = False
    representation: str = "wigner"

    def __or__(self, other: Record) -> Record:
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        conditions, imaginary = (
            self.conditions | other.conditions,
            self.imaginary or other.imaginary,
        )
        if self.representation != other.representation:
            raise ValueError(
                f"Step weights of the representations {self.representation!r} and "
                f"{other.representation!r} cannot be added. Add the terms to the model."
            )
        dropped, representation = self.dropped + other.dropped, self.representation
        return Record(dropped, notes, conditions, None, False, imaginary, representation)

    @property
    def dropped_terms(self) -> list[Polynomial | sp.Expr]:
        """Of the approximations that have a formula."""
        return [each._terms for each in self.dropped if each._terms is not None]

    def noting(self, *notes: str) -> Record:
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def dropping(self, reason: str, space: Space, terms: Polynomial | sp.Expr | None) -> Record:
        """Terms that are zero on every Weyl symbol make no approximation, and are not listed."""
        if isinstance(terms, Polynomial) and is_gauge(terms):
            return self
        return replace(self, dropped=(*self.dropped, Dropped(reason, space, terms)))

    def naming(self, reasons: Iterable[str], space: Space) -> Record:
        """With approximations that have no formula."""
        return replace(self, dropped=(*self.dropped, *(Dropped(x, space, None) for x in reasons)))

    def mapped(self, change: Callable[[Polynomial], Polynomial], space: Space) -> Record:
        result = replace(self, dropped=(), origin=None)
        for each in self.dropped:
            terms = change(each._terms) if isinstance(each._terms, Polynomial) else each._terms
            result = result.dropping(each.reason, space, terms)
        return result

    def substituted(self, change: Callable[[Any], Any]) -> Record:
        """With the space and the terms of each approximation changed. Some may then vanish."""
        new = (replace(d, _space=change(d._space), _terms=change(d._terms)) for d in self.dropped)
        return replace(self, dropped=tuple(new))

    def written_out(self, sizes: dict[sp.Symbol, sp.Expr], space: Space) -> Record:
        return self.mapped(lambda terms: expand(terms, sizes), space)

    def notation(self, space: Space, role: str = "response") -> Notation:
        """For printing a stage, with what the model requires of its arrays."""
        arrays = hermitian.of_rates(self.conditions)
        if self.origin:
            arrays |= hermitian.of_hamiltonian(self.origin[0].core.hamiltonian.polynomial)
        return Notation(space, role, arrays)

    def blocks(self, since: Record | None = None) -> list[Block]:
        """The notes and approximations, or only those that are new since an earlier stage."""
        since = since or Record()
        found: list[Block] = [note for note in self.notes if note not in since.notes]
        new = self.dropped[len(since.dropped) :]
        return found + [b for x in new for b in _dropped_blocks(x, self.notation(x._space))]


CONVENTIONS = ("ito", "stratonovich")
ORDERS_ABOVE_TWO = "orders above two in the quantum fields"
READ_AS = {
    "ito": "The noise is multiplicative, and was read as Ito: its amplitude is taken at the start "
    "of a step.",
    "stratonovich": "The noise is multiplicative, and was read as Stratonovich, with one noise for "
    "each square or column that was typed. The equations are given in Ito form, with the drift "
    "that this adds.",
}
BETWEEN_SITES = "the terms of H that differentiate by several sites, whose diffusion is indefinite"


class HasRecord(Protocol):
    @property
    def record(self) -> Record: ...


Core = TypeVar("Core", bound=HasRecord)


Stage = TypeVar("Stage")


def blank(kind: type[Stage], **attributes: object) -> Stage:
    """A stage that the package has derived, and no user has typed."""
    stage = object.__new__(kind)
    vars(stage).update(attributes)
    return stage


class Recorded(Printable, Generic[Core]):
    """The public face of a record. It prints as its equations, and then that record."""

    core: Core

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the constructor, which reads what a user types."""
        return blank, (type(self),), vars(self)

    def _equations(self) -> list[Block]:
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        return [*self._equations(), *self._record.blocks()]

    @property
    def _record(self) -> Record:
        return self.core.record

    @property
    def dropped(self) -> tuple[Dropped, ...]:
        """Every approximation made so far."""
        return self._record.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """Choices and cautions that come with the derivation."""
        return self._record.notes

    @property
    def exact(self) -> bool:
        """Whether nothing has been dropped."""
        return not self._record.dropped


def equations_of(stage: Recorded[Core]) -> list[Block]:
    """What a stage prints, without its record."""
    return stage._equations()


def record_of(stage: Recorded[Core]) -> Record:
    return stage._record
