"""Complex numbers of fifty digits that know how far they can be trusted.

In double precision a wrong rate would vanish in the rounding of an optical frequency beside it.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import sympy as sp

DIGITS = 50
CONTEXT = decimal.Context(prec=DIGITS, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
"""All arithmetic on a `Precise` has to be done in this context."""

EXACT, FLOAT = Decimal("1e-40"), Decimal("1e-14")
"""The relative doubt in an exact number, and in a float that the derivation computes with."""

_COMPUTED = Decimal("1e-12")
_NOTHING, _NO_TERM = Decimal(0), Decimal("inf")
_LARGEST_EXPONENT = 10**9


@dataclass(slots=True)
class Precise:
    """`doubt` bounds the rounding. `least` is the size of the smallest term summed into it."""

    real: Decimal
    imag: Decimal
    doubt: Decimal
    least: Decimal

    @staticmethod
    def of(real: Decimal | float, imag: Decimal | float = 0, doubt: Decimal = EXACT) -> Precise:
        """A single term, with a relative `doubt`."""
        real, imag = Decimal(real), Decimal(imag)
        size = abs(real) + abs(imag)
        return Precise(real, imag, size * doubt, size or _NO_TERM)

    @staticmethod
    def from_sympy(value: sp.Expr, doubt: Decimal = EXACT) -> Precise:
        """Raises ArithmeticError for what is not a finite number."""
        real, imag = (value, sp.S.Zero) if value.is_Number else value.evalf(DIGITS).as_real_imag()
        return Precise.of(_decimal(real), _decimal(imag), doubt)

    def to_sympy(self) -> sp.Expr:
        if self.size.adjusted() > 1000:
            raise ArithmeticError("too large for the argument of a function")
        real, imag = (sp.Float(str(part), DIGITS) for part in (self.real, self.imag))
        return real + sp.I * imag if self.imag else real

    @property
    def size(self) -> Decimal:
        return abs(self.real) + abs(self.imag)

    @property
    def is_real(self) -> bool:
        return abs(self.imag) <= self.doubt

    @property
    def is_zero(self) -> bool:
        return self.size <= self.doubt

    def conjugate(self) -> Precise:
        return Precise(self.real, -self.imag, self.doubt, self.least)

    def __complex__(self) -> complex:
        return complex(self.real, self.imag)

    def __neg__(self) -> Precise:
        return Precise(-self.real, -self.imag, self.doubt, self.least)

    def __add__(self, other: Precise) -> Precise:
        real, imag = self.real + other.real, self.imag + other.imag
        return Precise(real, imag, self.doubt + other.doubt, min(self.least, other.least))

    def __sub__(self, other: Precise) -> Precise:
        return self + -other

    def __mul__(self, other: Precise) -> Precise:
        a, b, c, d = self.real, self.imag, other.real, other.imag
        doubt = self.doubt * (abs(c) + abs(d) + other.doubt) + other.doubt * (abs(a) + abs(b))
        least = self.least * other.least or _NO_TERM
        return Precise(a * c - b * d, a * d + b * c, doubt, least)

    def __truediv__(self, other: Precise) -> Precise:
        if other.is_zero:
            raise ZeroDivisionError
        square = other.real**2 + other.imag**2
        inverse = Precise.of(other.real / square, -other.imag / square, other.doubt / other.size)
        return self * inverse

    def __pow__(self, exponent: int) -> Precise:
        if exponent < 0:
            return (ONE / self) ** -exponent
        if exponent < 2:
            return self if exponent else ONE
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half


ZERO = Precise(_NOTHING, _NOTHING, _NOTHING, _NO_TERM)
ONE, HALF, I = Precise.of(1), Precise.of(0.5), Precise.of(0, 1)


def _decimal(value: sp.Expr) -> Decimal:
    if value.is_Rational:
        return Decimal(value.p) / value.q
    if not value.is_Float:
        raise ArithmeticError(f"{value} is not a finite number")
    negative, mantissa, exponent, _ = value._mpf_
    if exponent > _LARGEST_EXPONENT:
        raise OverflowError
    size = int(mantissa) * Decimal(2) ** exponent if exponent > -_LARGEST_EXPONENT else _NOTHING
    return -size if negative else size


def total(numbers: Iterable[Precise]) -> Precise:
    return sum(numbers, ZERO)


def rate_entry(at: Callable[[int, int], Precise], m: int, n: int) -> Precise:
    """Of a rate matrix. If that misses being Hermitian by rounding, of its Hermitian part."""
    value = at(m, n)
    defect = value - at(n, m).conjugate()
    if not 0 < defect.size <= 2 * _COMPUTED * (at(m, m).size * at(n, n).size).sqrt():
        return value
    mean = Precise.of(value.real - defect.real / 2, value.imag - defect.imag / 2)
    return replace(mean, doubt=value.doubt)


def least_eigenvalue(matrix: list[list[Precise]]) -> Precise:
    """Of the Hermitian part, in double precision."""
    size = max(entry.size for row in matrix for entry in row)
    if not size:
        return ZERO
    scale = Precise.of(size)
    plain = np.array([[complex(entry / scale) for entry in row] for row in matrix])
    least = float(np.linalg.eigvalsh(plain + plain.conj().T)[0]) / 2
    # A derivation takes a tiny eigenvalue of a matrix of numbers for zero.
    doubt = 10 * FLOAT * len(matrix) + Decimal(abs(least) if abs(least) < 1e-9 else 0)
    return Precise(Decimal(least), _NOTHING, doubt, _NO_TERM) * scale
