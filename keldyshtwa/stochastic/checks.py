"""Whether a generator describes a diffusion: it must be real, and its kernel positive."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.phasespace.representations import DOUBLED, WIGNER
from keldyshtwa.phasespace.space import Space
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.printing.formulas import text

from .kernel import Kernel
from .positivity import NegativeDiffusionError, find_negativity
from .record import Record

_CLIPPED = "the negative part of the noise kernel, which is clipped"
_ALWAYS, _SOMETIMES = "The noise kernel is negative", "The noise kernel can be negative"


def check_real(space: Space, generator: Polynomial) -> None:
    for order, part in ((1, "drift"), (2, "noise kernel")):
        if defect := generator.of_order(order).unreal():
            slot = next(s for s in space.slots if defect.derivative(s.variable))
            entry = defect.derivative(slot.variable) / (2 * sp.I)
            raise ValueError(
                f"The {part} of {text(space.symbol(slot))} is complex: its imaginary part is "
                f"{text(expression(entry, space))[:200]}. With the weight exp(iS), terms linear in "
                "the quantum fields must be real and quadratic ones imaginary; H must be Hermitian."
            )


def checked(kernel: Kernel, record: Record, role: str, clip: bool, strict: bool) -> Record:
    """The record with any negative direction of the kernel noted; `strict` raises instead."""

    record = replace(record, clip=clip or record.imaginary)
    found = None if record.representation == DOUBLED else find_negativity(kernel, role)
    if found is None:
        return record
    if clip or record.imaginary:
        reason = f"{_CLIPPED} ({found.description})"
        return record.dropping(reason, kernel.space, None)
    if found.always and strict:
        raise NegativeDiffusionError(
            f"The noise kernel is not positive: {found.description}. Check the sign of the "
            "quadratic term, or pass clip=True to set negative eigenvalues to zero."
        )
    return record.noting(
        f"{_ALWAYS if found.always else _SOMETIMES}: {found.description}. "
        "A simulation that meets such a point stops, unless clip=True is passed."
        + " representation='positive-P' has no such limit."
        * (record.representation != WIGNER)
    )


def unchecked(record: Record) -> Record:
    """Without what `checked` has added, for a kernel that has changed."""
    dropped = tuple(each for each in record.dropped if not each.reason.startswith(_CLIPPED))
    notes = tuple(note for note in record.notes if not note.startswith((_ALWAYS, _SOMETIMES)))
    return replace(record, dropped=dropped, notes=notes)


def is_noted_negative(record: Record) -> bool:
    """Whether `checked` has let a kernel pass that is negative whatever the parameters."""
    return any(note.startswith(_ALWAYS) for note in record.notes)
