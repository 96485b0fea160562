"""Finds the Jacobian of the midpoint rule in a Lagrangian as it was typed, and takes it out.

With multiplicative noise the Jacobian has a term linear in the responses, which looks like a part
of the drift. So only its term without responses can tell how much of it was typed.
"""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from keldyshtwa.printing.formulas import text

from .jets import with_conjugates
from .sitesums import in_user_symbols, is_nil, multiplied_out
from .theory import Theory
from .variation import vary

JACOBIANS = ("auto", "omitted", "drift", "whole")
_RECOGNISED = "The term without quantum fields is recognised as the Jacobian"
_NOTES = {
    "drift": _RECOGNISED + " of the drift alone.",
    "whole": _RECOGNISED + ", with its share of the linear terms.",
}
_EITHER = (
    "The Jacobian is taken to be omitted. Here it has only terms linear in the quantum fields, so "
    "that cannot be seen; if they are included, pass jacobian='whole'."
)


def _shown(expr: sp.Expr) -> str:
    return text(in_user_symbols(multiplied_out(expr)))[:200]


def _readings(theory: Theory) -> dict[str, tuple[Theory, sp.Expr]]:
    """The theory that each reading leaves, and the term without responses that it expects."""
    plain = replace(theory, lagrangian=theory.lagrangian - theory.orders.zeroth)
    vars(plain)["orders"] = theory.orders._replace(zeroth=sp.S.Zero)
    shift = plain.projected(plain.midpoint.shift) / 2
    whole = plain
    if not is_nil(shift):
        whole = replace(plain, lagrangian=plain.lagrangian - shift)
        vars(whole)["orders"] = plain.orders._replace(first=plain.orders.first - shift)
    return {"whole": (whole, whole.midpoint.potential), "drift": (plain, plain.midpoint.of_drift)}


def _fitting(theory: Theory, readings: dict[str, tuple[Theory, sp.Expr]]) -> list[str]:
    """Those that give the typed term, or failing that, give it up to a constant."""
    typed, variables = theory.orders.zeroth, with_conjugates(theory.fields)
    return [name for name, (_, term) in readings.items() if is_nil(typed, -term)] or [
        name
        for name, (_, term) in readings.items()
        if all(is_nil(vary(typed, x), -vary(term, x)) for x in variables)
    ]


def without_jacobian(theory: Theory, jacobian: str) -> Theory:
    """`jacobian` says how much of it the Lagrangian holds."""
    typed = theory.orders.zeroth
    if theory.convention == "ito" or jacobian == "omitted":
        if jacobian in _NOTES:
            raise ValueError("jacobian: there is one only with convention='stratonovich'.")
        if is_nil(typed):
            return theory
        way = "pass convention='stratonovich'" if theory.convention == "ito" else "say so"
        raise ValueError(
            "lagrangian: it must vanish when the quantum fields do, or probability is not "
            f"conserved; here it is {_shown(typed)}. Check the lists of fields. If that term is a "
            f"Jacobian, {way}."
        )
    readings = _readings(theory)
    differ = readings["whole"][0] is not readings["drift"][0]
    if jacobian == "auto" and is_nil(typed):
        either = differ and is_nil(readings["whole"][1])
        return theory.with_record(theory.record.noting(_EITHER)) if either else theory
    if jacobian != "auto":
        readings = {jacobian: readings[jacobian]}
    if not (fitting := _fitting(theory, readings)):
        expected = next(iter(readings.values()))[1]
        raise ValueError(
            f"lagrangian: without quantum fields it is {_shown(typed)}, and the Jacobian of the "
            f"midpoint rule has {_shown(expected)} there. Correct that term, or leave it out."
        )
    if differ and len(fitting) > 1:
        raise ValueError(
            f"jacobian: {_shown(typed)} fits the Jacobian of the drift alone, and also the whole "
            "one, which takes a share of the linear terms. Their drifts differ. Pass "
            "jacobian='drift' or jacobian='whole'."
        )
    found = readings[fitting[0]][0]
    return found.with_record(
        found.record.noting(_NOTES[fitting[0]] if differ else _RECOGNISED + ".")
    )
