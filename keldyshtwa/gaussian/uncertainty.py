"""The value of a formula, and how far the rounding of the numbers in it can move that value."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal, localcontext
from math import prod
from typing import NamedTuple

import mpmath
import numpy as np
import sympy as sp

EPS = float(np.finfo(float).eps)
CLEAR = 1e-6
"""A rate or a singular value above this share of the largest is safe in floats."""
_DIGITS = 40
_MP = mpmath.mp.clone()  # With a precision of its own, which no other thread changes.
_MP.dps = _DIGITS


class Measured(NamedTuple):
    """A value to 40 digits. It moves by `error` if each number in the formula moves by EPS."""

    value: mpmath.mpf | mpmath.mpc
    error: float

    @property
    def cancels(self) -> bool:
        """Whether nothing is left but the rounding of its own terms."""
        return bool(abs(self.value) <= self.error < np.inf)


class Uncertain(NamedTuple):
    """A real array, and the error of each entry."""

    values: np.ndarray
    errors: np.ndarray

    def cleaned(self) -> Uncertain:
        """With zero for each entry of which only the rounding of its own terms is left."""
        return Uncertain(np.where(abs(self.values) <= self.errors, 0, self.values), self.errors)

    def between(self, left: np.ndarray, right: np.ndarray) -> Uncertain:
        """The product left · self · right."""
        return Uncertain(left @ self.values @ right, abs(left) @ self.errors @ abs(right))


def _to_sympy(value: mpmath.mpf | mpmath.mpc) -> sp.Expr:
    return sp.Float(value.real, _DIGITS) + sp.I * sp.Float(value.imag, _DIGITS)


def _from_sympy(expr: sp.Expr) -> mpmath.mpf | mpmath.mpc:
    parts = (expr,) if expr.is_Number else expr.evalf(_DIGITS).as_real_imag()
    if not all(part.is_Number and part.is_finite for part in parts):
        return _MP.nan
    real, *imaginary = (_MP.mpf(sp.Float(part, _DIGITS)) for part in parts)
    return _MP.mpc(real, *imaginary) if any(imaginary) else real


class Evaluation:
    """Formulas with `at` put in, whose values may be formulas in its other keys.

    What has no value, or no finite one, is NaN.
    """

    def __init__(self, at: Mapping[sp.Expr, sp.Expr]) -> None:
        self.at = at
        self._known: dict[sp.Expr, Measured] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Evaluation, (self.at,)  # Numbers of a private precision cannot be pickled.

    def __call__(self, expr: sp.Expr) -> Measured:
        if expr not in self._known:
            try:
                self._known[expr] = self._measured(expr)
            except (TypeError, ValueError, ZeroDivisionError):
                self._known[expr] = Measured(_MP.nan, np.nan)
        return self._known[expr]

    def _measured(self, expr: sp.Expr) -> Measured:
        if expr in self.at:
            return self(self.at[expr])
        if expr.is_Add:
            values, errors = zip(*map(self, expr.args), strict=True)
            return Measured(_MP.fsum(values), sum(errors))
        if expr.is_Mul:
            values, errors = zip(*map(self, expr.args), strict=True)
            sizes = [abs(complex(value)) for value in values]
            error = sum(e * prod(sizes[:k] + sizes[k + 1 :]) for k, e in enumerate(errors))
            return Measured(prod(values), error)
        if expr.is_Pow and expr.exp.is_Integer:
            (base, error), power = self(expr.base), int(expr.exp)
            return Measured(base**power, float(abs(power * base ** (power - 1))) * error)
        if isinstance(expr, sp.Piecewise):
            return next(
                (self(value) for value, case in expr.args if self._holds(case)), self(sp.nan)
            )
        if expr.is_Pow or isinstance(expr, sp.Function | sp.Max | sp.Min):
            return self._function(expr)
        value = _from_sympy(expr.xreplace(self.at).xreplace(self.at))
        return Measured(value, EPS * abs(complex(value)))

    def _holds(self, case: sp.Basic) -> bool:
        sides = {side for each in case.atoms(sp.Rel) for side in each.args}
        return bool(case.xreplace({side: _to_sympy(self(side).value) for side in sides}))

    def _function(self, expr: sp.Expr) -> Measured:
        arguments = [self(each) for each in expr.args]

        def moved(which: int | None) -> mpmath.mpf | mpmath.mpc:
            values = (value + error * (k == which) for k, (value, error) in enumerate(arguments))
            return _from_sympy(expr.func(*map(_to_sympy, values)))

        value = moved(None)
        varied = (k for k, each in enumerate(expr.args) if not each.is_Rational)
        return Measured(value, float(EPS * abs(value) + sum(abs(moved(k) - value) for k in varied)))

    def array(self, matrix: sp.Matrix) -> Uncertain:
        """The real parts of the entries."""
        values, errors = np.zeros((2, *matrix.shape))
        for place, entry in matrix.todok().items():
            value, errors[place] = self(entry)
            values[place] = value.real
        return Uncertain(values, errors)


def as_decimals(array: np.ndarray) -> np.ndarray:
    """The same numbers, whose arithmetic then has the precision of the decimal context."""
    return np.frompyfunc(Decimal, 1, 1)(array)


def exact_product(matrix: np.ndarray, vectors: np.ndarray, shift: complex = 0) -> np.ndarray:
    """(matrix − shift) · vectors, rounded only at the end."""
    with localcontext(prec=50):
        exact, x, y = map(as_decimals, (matrix, vectors.real, vectors.imag))
        if not np.iscomplexobj(vectors) and not shift:
            return (exact @ x).astype(float)
        a, b = Decimal(shift.real), Decimal(shift.imag)
        real, imaginary = exact @ x - a * x + b * y, exact @ y - a * y - b * x
    return real.astype(float) + 1j * imaginary.astype(float)


def _units(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonal matrices of powers of two that take the units out of the rows and the columns."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(12):
        scaled = abs(rows[:, None] * matrix * columns)
        for factors, largest in ((rows, scaled.max(axis=1)), (columns, scaled.max(axis=0))):
            factors /= np.sqrt(np.where(largest > 0, largest, 1))
    return np.diag(2 ** np.log2(rows).round()), np.diag(2 ** np.log2(columns).round())


def pseudo_inverse(matrix: Uncertain, *, weak: bool = True) -> tuple[np.ndarray, int]:
    """With the rank. A singular value counts as zero if rounding the entries can make it so.

    Without `weak`, only those above CLEAR are inverted.
    """
    rows, columns = _units(matrix.values)
    values, errors = matrix.between(rows, columns)
    left, sizes, right = np.linalg.svd(values)
    kept, clear = np.ones(len(sizes), bool), int((sizes > CLEAR * sizes[0]).sum())
    kept[clear:] = False
    if weak and clear < len(sizes):
        block = left[:, clear:].T @ exact_product(values, right[clear:].T)
        first, sizes[clear:], second = np.linalg.svd(block)
        left[:, clear:], right[clear:] = left[:, clear:] @ first, second @ right[clear:]
        bounds = (abs(left.T) @ errors @ abs(right.T)).diagonal()
        kept = sizes > 2 * bounds + 16 * EPS * sizes[clear] + EPS**2 / CLEAR
    chosen = np.flatnonzero(kept)
    return columns @ (right[chosen].T / sizes[chosen]) @ left[:, chosen].T @ rows, len(chosen)


def has_full_rank(matrix: Uncertain) -> bool:
    return pseudo_inverse(matrix)[1] == matrix.values.shape[1]
