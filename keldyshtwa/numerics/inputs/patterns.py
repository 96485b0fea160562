"""Finds the structure in a coefficient of several indices, so that no dense array is built."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.coefficients import OffDiagonal, indices_in
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.tables import Table
from keldyshtwa.couplings.coupling import Coupling, as_coupling
from keldyshtwa.couplings.formats import Diagonal, Sparse
from keldyshtwa.couplings.spectrum import outer

MAX_SITES = 10_000_000


class Lookup(Protocol):
    """What is needed of `Values`, which builds its matrices with this module."""

    def size(self, of: Index) -> int: ...
    def grid(self, indices: Iterable[Index]) -> dict[Index, np.ndarray]: ...
    def array(self, label: sp.Symbol) -> Any: ...
    def entries(self, label: Any) -> tuple[np.ndarray, Any]: ...
    def at(self, expr: sp.Expr, grid: Any) -> Any: ...
    def finite(self, expr: sp.Expr, grid: Any) -> Any: ...


def is_whole(place: np.ndarray) -> np.ndarray:
    """To the rounding of an index formula, which is evaluated in floats."""
    return np.abs(place - np.rint(place)) <= 1e-15 * MAX_SITES


def _stored(values: Lookup, factor: sp.Expr, indices: Sequence[Index]) -> tuple[Any, Any] | None:
    """The places and values of a factor that is zero elsewhere."""
    if isinstance(factor, sp.KroneckerDelta) and len(indices) == 2:
        for target, formula in (factor.args, factor.args[::-1]):
            if target in indices and indices_in(formula) == set(indices) - {target}:
                [source] = indices_in(formula)
                start = np.arange(values.size(source))
                place = values.at(formula, {source: start})
                end = np.rint(place)
                inside = is_whole(place) & (end >= 0) & (end < values.size(target))
                return {source: start[inside], target: end[inside].astype(int)}, 1.0
    element = factor.args[0] if isinstance(factor, sp.conjugate) else factor
    if not element.is_Indexed or sorted(element.indices, key=str) != sorted(indices, key=str):
        return None
    label = element.base.label
    if isinstance(getattr(label, "tag", None), Table):
        places, entries = values.entries(label)
    else:
        stored = values.array(label)
        kernels = stored.core.summands if isinstance(stored, Coupling) else ()
        if not kernels or not all(isinstance(kernel, Sparse) for kernel in kernels):
            return None
        parts = [k.to_scipy() for k in stored.core.real] + [
            1j * k.to_scipy() for k in stored.core.imaginary
        ]
        matrix = scipy.sparse.coo_array(sum(parts))
        places, entries = matrix.coords, matrix.data
    return dict(
        zip(element.indices, places, strict=True)
    ), entries if element is factor else entries.conj()


def pattern(
    values: Lookup, expr: sp.Expr, indices: Sequence[Index]
) -> tuple[dict[Index, np.ndarray], Any, sp.Expr] | None:
    """(places, values of one sparse factor there, the other factors), if there is such a factor."""
    for factor in sp.Mul.make_args(expr):
        inner = factor.args[0] if isinstance(factor, OffDiagonal) else factor
        base, power = inner.as_base_exp()
        if power.is_Integer and power > 0 and (found := _stored(values, base, indices)):
            places, entries = found
            if inner is not factor:
                entries = entries * (places[factor.args[1]] != places[factor.args[2]])
            return places, entries ** int(power), expr / factor
    return None


def structured(values: Lookup, expr: sp.Expr, row: Index, column: Index) -> Coupling | None:
    shape = values.size(row), values.size(column)
    if found := pattern(values, expr, (row, column)):
        places, entries, rest = found
        entries = np.broadcast_to(entries * values.finite(rest, places), places[row].shape)
        diagonal = all(np.array_equal(places[each], np.arange(max(shape))) for each in places)
        if diagonal and not np.iscomplexobj(entries):
            return Coupling(shape, (Diagonal(np.array(entries)),))
        return as_coupling(
            scipy.sparse.coo_array((entries, (places[row], places[column])), shape), str(expr)
        )
    right, left = expr.as_independent(row, as_Add=False)
    if left.has(column):
        return None
    vectors = (
        np.broadcast_to(values.finite(part, values.grid([each])), values.size(each))[:, None]
        for part, each in ((left, row), (right, column))
    )
    return outer(next(vectors) * 1.0, np.conj(next(vectors)) * 1.0)
