"""Reads the fields, matrices and expressions that users write for an SDE or an action."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.integrals.transforms import IntegralTransform

from keldyshtwa.algebra.coefficients import is_complex
from keldyshtwa.algebra.symbols import t
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import identify
from keldyshtwa.sites.parsing import NotPolynomial

Built = TypeVar("Built")


def read_list(values: Any, argument: str) -> tuple[Any, ...]:
    single = isinstance(values, sp.Expr) and not values.is_Matrix
    if not (single or isinstance(values, Iterable)) or not (
        listed := (values,) if single else (*values,)
    ):
        raise TypeError(f"{argument}: expected a list of SymPy symbols, got {values!r}.")
    return listed


def is_real_symbol(value: object) -> bool:
    return isinstance(value, sp.Symbol) and value != t and not is_complex(value)


def read_symbols(values: Any, argument: str) -> tuple[sp.Symbol, ...]:
    if not all(map(is_real_symbol, listed := read_list(values, argument))):
        raise TypeError(f"{argument}: expected a list of real SymPy symbols, got {values!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument}: a symbol is listed twice in {listed}.")
    return listed


def read_matrix(values: Any, argument: str, rows: int, columns: int | None) -> sp.ImmutableMatrix:
    try:
        single = hasattr(values, "_sympy_") or isinstance(values, sp.Expr) and not values.is_Matrix
        matrix = sp.ImmutableMatrix([values] if single else values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument}: expected a list or a matrix, got {values!r}.") from error
    if matrix.rows != rows or columns not in (None, matrix.cols):
        raise ValueError(
            f"{argument}: expected one row for each of the {rows} fields"
            f"{'' if columns is None else f' and {columns} column(s)'}, got shape {matrix.shape}."
        )
    return matrix


def _other_times(node: sp.Basic, fields: set[sp.Symbol]) -> bool:
    """Whether a node treats a field as a function of something, which a symbol is not."""
    if isinstance(node, AppliedUndef):
        return node.name in {field.name for field in fields}
    if isinstance(node, sp.Derivative | sp.Integral | sp.Subs):
        variables = set(node.variables)
    elif isinstance(node, sp.Limit | IntegralTransform):
        variables = {node.args[1]}
    else:
        return False
    return bool(node.args[0].free_symbols & fields and not variables <= fields)


def check_local_in_time(expr: sp.Basic, fields: Sequence[sp.Symbol], argument: str) -> None:
    """Refuses memory, delays, and time derivatives that SymPy would take to be zero."""
    for node in sp.preorder_traversal(expr):
        if not _other_times(node, set(fields)):
            continue
        if isinstance(node, sp.Derivative):
            raise ValueError(
                f"{argument}: {node} would be read as zero, since a field is a plain symbol. In "
                "a Lagrangian, write a time derivative as kt.dot(x) or kt.dot(x, 2)."
            )
        raise ValueError(
            f"{argument}: {str(node)[:200]} holds a field at other times, but an SDE has no "
            "memory or delay. Write each field as a plain symbol, and give an exponential memory "
            "a field of its own."
        )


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
