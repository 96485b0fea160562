"""Rates given as arrays, and the quantities that follow from a rate matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import as_scalar, conjugate, look_up, split
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.substitution import Substitution
from keldyshtwa.algebra.symbols import Defined, Index, digest, index, t
from keldyshtwa.algebra.tables import Table, with_sizes
from keldyshtwa.couplings.coupling import Coupling, as_coupling
from keldyshtwa.couplings.spectrum import RateSpectrum, rate_spectrum

_SYMBOLIC_MATRIX_LIMIT, _COMPUTED = 32, 1e-12


def _entry(
    at: Callable[[tuple[int, ...]], sp.Expr], shape: tuple[int, ...], where: tuple[int, ...]
) -> sp.Expr:
    """Of a matrix that misses being Hermitian by rounding, as U Γ U† does: its Hermitian part."""
    value = at(where)
    if len(shape) != 2 or shape[0] != shape[1]:
        return value
    m, n = where
    mirrored = conjugate(at((n, m)))
    if value == mirrored or not (value.has(sp.Float) or mirrored.has(sp.Float)):
        return value
    defect, first, second = (
        max((abs(float(number)) for number, _ in Polynomial.constant(each)), default=0.0)
        for each in (value - mirrored, at((m, m)), at((n, n)))
    )
    return (value + mirrored) / 2 if defect <= _COMPUTED * first**0.5 * second**0.5 else value


@dataclass(frozen=True, eq=False)
class Constant:
    """Numbers that were given in the model itself: a vector, or a matrix of any storage."""

    value: np.ndarray | Coupling

    def entry(self, where: Sequence[sp.Expr]) -> sp.Expr | None:
        if not all(each.is_Integer for each in where):
            return None
        return _entry(lambda at: as_scalar(self.value[at]), self.value.shape, (*map(int, where),))


@dataclass(frozen=True)
class RateMatrix:
    """The entry of a rate matrix as an expression in its row and column."""

    element: sp.Expr
    row: Index
    column: Index

    @cached_property
    def _entries(self) -> list[sp.Expr] | None:
        """Row by row, if the matrix is small."""
        size = self.row.size
        if not size.is_Integer or size > _SYMBOLIC_MATRIX_LIMIT:
            return None
        cells = product(map(sp.Integer, range(size)), repeat=2)
        return [look_up(self.element.xreplace({self.row: m, self.column: n})) for m, n in cells]

    @cached_property
    def spectrum(self) -> RateSpectrum | None:
        """Known without parameters if the matrix is small and made of numbers."""
        if self._entries is None or not all(entry.is_number for entry in self._entries):
            return None
        numbers = np.array(self._entries, dtype=complex).reshape(int(self.row.size), -1)
        return rate_spectrum(
            as_coupling(numbers if numbers.imag.any() else numbers.real, "rate"), "of a channel"
        )

    @property
    def least(self) -> sp.Expr:
        """The smallest eigenvalue, as a number where it is known."""
        if self.spectrum is None or self._entries is None:
            return self.symbol("least")
        # Any value is right, since the collective part is the rest. A diagonal entry is kept to
        # its last digit, so that it leaves no rest; otherwise the digits of LAPACK are cut.
        least, diagonal = self.spectrum.least, self._entries[:: int(self.row.size) + 1]
        return as_scalar(least if least in map(complex, diagonal) else float(f"{least:.14g}"))

    def resized(self, sizes: Mapping[sp.Symbol, sp.Expr]) -> RateMatrix:
        row, column = (index(i.name, i.size.xreplace(sizes)) for i in (self.row, self.column))
        element = with_sizes(self.element, sizes).xreplace({self.row: row, self.column: column})
        return RateMatrix(element, row, column)

    @property
    def held(self) -> tuple[sp.Expr, ...]:
        return self.element, self.row, self.column

    def substituted(self, values: Substitution) -> RateMatrix:
        new = RateMatrix(values.static(self.element), values(self.row), values(self.column))
        new.check()
        return new

    def check(self) -> None:
        """Refuses a small matrix of numbers that is not Hermitian and positive semidefinite."""
        _ = self.spectrum

    def symbol(self, role: str) -> Defined:
        """Its smallest eigenvalue ("least"), or a U with UU† = Γ ("factor") or Γ − γ ("excess")."""
        size = self.row.size
        if self._entries is not None:
            key = digest([sorted((str(n), digest(a)) for n, a in split(c)) for c in self._entries])
        else:
            names = {self.row: index("_row", size), self.column: index("_column", size)}
            key = digest(self.element.xreplace(names), size)
        tag = Spectral(self, role)
        if role == "least":
            return Defined("gamma_min", tag, role + key, nonnegative=True)
        return Defined("U", tag, role + key)


@dataclass(frozen=True)
class Spectral:
    """A quantity of a rate matrix that is known once the parameters have values."""

    matrix: RateMatrix
    role: str

    def entry(self, where: Sequence[sp.Expr]) -> None:
        return None

    def resized(self, sizes: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        matrix = self.matrix.resized(sizes)
        return matrix.least if self.role == "least" else matrix.symbol(self.role)

    @property
    def held(self) -> tuple[sp.Expr, ...]:
        return self.matrix.held

    def substituted(self, values: Substitution) -> sp.Expr:
        return Spectral(self.matrix.substituted(values), self.role).resized({})


def rate_array(rate: Any, argument: str) -> tuple[sp.IndexedBase, tuple[int, ...]]:
    """A rate given as numbers or as a nested list of expressions, as an array symbol."""
    if isinstance(rate, Coupling) or hasattr(rate, "tocsr"):
        coupling = as_coupling(rate, argument)
        label = Defined("Gamma", Constant(coupling), coupling.fingerprint)
        return sp.IndexedBase(label), coupling.shape
    array = np.array(rate.tolist() if isinstance(rate, sp.MatrixBase) else rate)
    if array.ndim not in (1, 2):
        raise ValueError(f"{argument}: expected a scalar, a vector or a matrix, got {rate!r}.")
    if array.dtype != object:
        array = array * 1.0
        facts = {} if np.iscomplexobj(array) else {"real": True}
        return sp.IndexedBase(
            Defined("Gamma", Constant(array), digest(array), **facts)
        ), array.shape
    read: dict[tuple[int, ...], sp.Expr] = {}
    for where, value in np.ndenumerate(array):
        if (entry := as_scalar(value)) is None:
            raise TypeError(f"{argument}: the entry {value!r} is no number or SymPy expression.")
        read[where] = entry
    entries: dict = {}
    for where in read:
        for number, atom in split(_entry(read.__getitem__, array.shape, where)):
            parts = entries.setdefault(where, {})
            parts[atom] = parts.get(atom, 0) + number
    return Table(array.shape, entries, hollow=False).base("Gamma"), array.shape


def by_time(rate: Any) -> dict[sp.Expr, np.ndarray]:
    """A list of rates as Σ f(t) · constant array. Empty if no entry depends on time."""
    array = np.array(rate.tolist() if isinstance(rate, sp.MatrixBase) else rate)
    entries = dict(np.ndenumerate(array)) if array.dtype == object else {}
    if not any(isinstance(each, sp.Expr) and each.has(t) for each in entries.values()):
        return {}
    found: dict[sp.Expr, np.ndarray] = {}
    for where, entry in entries.items():
        constant, signal = sp.sympify(as_scalar(entry)).as_independent(t, as_Add=False)
        if constant != 0 and signal != 0:
            found.setdefault(signal, np.full(array.shape, sp.S.Zero))[where] = constant
    return found
