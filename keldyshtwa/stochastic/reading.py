"""Reads the fields, matrices and expressions that users write for an SDE or an action."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import sympy as sp

from keldyshtwa.algebra.symbols import t
from keldyshtwa.phasespace.parsing import NotPolynomial
from keldyshtwa.phasespace.space import Space, identify

Built = TypeVar("Built")


def read_symbols(values: Any, argument: str) -> tuple[sp.Symbol, ...]:
    listed = (values,) if isinstance(values, sp.Symbol) else tuple(values or ())
    if not listed or not all(isinstance(each, sp.Symbol) and each != t for each in listed):
        raise TypeError(f"{argument}: expected a list of SymPy symbols, got {values!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument}: a symbol is listed twice in {listed}.")
    if any(each.is_complex and not each.is_real for each in listed):
        raise ValueError(f"{argument}: fields are real. Write a complex field as x + sp.I*y.")
    return listed


def read_matrix(values: Any, argument: str, rows: int, columns: int | None) -> sp.ImmutableMatrix:
    try:
        matrix = sp.ImmutableMatrix(
            [values] if isinstance(values, sp.Expr) and not values.is_Matrix else values
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument}: expected a list or a matrix, got {values!r}.") from error
    if matrix.rows != rows or columns not in (None, matrix.cols):
        raise ValueError(
            f"{argument}: expected one row for each of the {rows} fields"
            f"{'' if columns is None else f' and {columns} column(s)'}, got shape {matrix.shape}."
        )
    return matrix


def on_phase_space(fields: Sequence[sp.Symbol], build: Callable[[Space], Built]) -> Built | None:
    """Fields taken from a derivation keep their meaning, if the formulas have a normal form."""
    found = [identify(field) for field in fields]
    space = Space(frozenset((each[0], each[3]) for each in found if each))
    if not all(found) or space.symbols() != tuple(fields):
        return None
    try:
        return build(space)
    except NotPolynomial:
        return None
