"""The phase-point operator Δ of one site as an explicit matrix, and products with it.

Δ and some of its derivatives are a basis, so a matrix is given by its coefficients in them.
Sites that a term leaves alone then drop out, and no Kronecker product need be formed.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import cache, reduce
from math import comb

import numpy as np
import sympy as sp

from .digits import HALF, ONE, ZERO, I, Precise, total
from .words import collected

Order = tuple[int, int]
"""How often Δ is differentiated by each of the site's two fields."""
SiteExpansion = dict[Order, Precise]

_LETTERS = {
    "x": np.array([[0, 1], [1, 0]]),
    "y": np.array([[0, -1j], [1j, 0]]),
    "z": np.array([[1, 0], [0, -1]]),
    "+": np.array([[0, 1], [0, 0]]),
    "-": np.array([[0, 0], [1, 0]]),
}


def _without_zeros(terms: Iterable[tuple[Order, Precise]]) -> SiteExpansion:
    return {order: x for order, x in collected(terms).items() if not x.is_zero}


@cache
def _pauli(letters: str) -> np.ndarray:
    matrix = reduce(np.matmul, (_LETTERS[letter] for letter in letters), np.eye(2) + 0j)
    return np.array([[Precise.of(x.real, x.imag) for x in row] for row in matrix])


def _trace(first: np.ndarray, second: np.ndarray) -> Precise:
    return total((first * second.T).flat)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


class HalfDelta:
    """Δ = (1 + s·σ)/2, with s = √3 (sin θ cos φ, sin θ sin φ, cos θ).

    `bracket` is {θ, φ} in the flow that a symbol generates, and `slope` its derivative by θ.
    """

    def __init__(self, theta: Precise, phi: Precise) -> None:
        self._waves = [
            [Precise.from_sympy(sp.sin(angle.to_sympy() + k * sp.pi / 2)) for k in range(4)]
            for angle in (theta, phi)
        ]
        self._radius = Precise.from_sympy(sp.sqrt(3))
        sin, cos = self._waves[0][:2]
        self.bracket = Precise.of(2) / (self._radius * sin)
        self.slope = -self.bracket * cos / sin
        self._fourth: dict[str, SiteExpansion] = {
            "phi": {(0, 2): ONE},
            "theta": {(2, 0): ONE},
            "covariant": {(2, 0): ONE, (1, 0): cos / sin, (0, 2): sin**-2},
        }
        self._vector, self._duals = cache(self._vector), cache(self._duals)  # type: ignore[method-assign]

    def _vector(self, order: Order) -> np.ndarray:
        """A derivative of s. Each one moves a sine on by a quarter of its period."""
        (sin, cos), (sine, cosine) = (
            (wave[k % 4], wave[(k + 1) % 4]) for wave, k in zip(self._waves, order, strict=True)
        )
        return np.array([sin * cosine, sin * sine, ZERO if order[1] else cos]) * self._radius

    def _duals(self, rules: str) -> list[tuple[SiteExpansion, np.ndarray]]:
        """Each derivative of the basis, with the vector that picks its share by Cramer's rule."""
        basis: list[SiteExpansion] = [{(1, 0): ONE}, {(0, 1): ONE}, self._fourth[rules]]
        a, b, c = (reduce(np.add, (self._vector(k) * x for k, x in e.items())) for e in basis)
        volume = a @ _cross(b, c)
        duals = _cross(b, c) / volume, _cross(c, a) / volume, _cross(a, b) / volume
        return list(zip(basis, duals, strict=True))

    def resolve(self, left: str, order: Order, right: str, rules: str) -> SiteExpansion:
        """left · ∂Δ · right, in the basis of the rules."""
        parts = [_pauli(name) * x for name, x in zip("xyz", self._vector(order), strict=True)]
        delta = reduce(np.add, parts + [_pauli("")] * (order == (0, 0))) * HALF
        matrix = _pauli(left) @ delta @ _pauli(right)
        trace = matrix[0, 0] + matrix[1, 1]
        moments = np.array([_trace(_pauli(name), matrix) for name in "xyz"])
        rest = moments - self._vector((0, 0)) * trace
        shares = [(element, dual @ rest) for element, dual in self._duals(rules)]
        terms = [(k, x * share) for element, share in shares for k, x in element.items()]
        return _without_zeros([((0, 0), trace), *terms])


@cache
def _around_parity(left: str, right: str, ordering: int) -> dict[Order, Fraction]:
    """left · Δ · right at α = 0, in derivatives by α and ᾱ. There Δ ∝ ((s − 1)/(s + 1))^{a†a} for
    the ordering s: the parity for Weyl symbols, and the vacuum for normal order.

    The Fock states are not normalised, a|n⟩ = n|n − 1⟩ and a†|n⟩ = |n + 1⟩, so all entries are
    fractions. The space is so large that its edge does not reach the entries that are read.
    """
    degree = len(left + right)
    if ordering < 0:  # That Δ is no matrix, but the coefficients are polynomials in s.
        known = [_around_parity(left, right, s) for s in range(degree + 1)]
        weights = [(-1) ** s * comb(degree + 1, s + 1) for s in range(degree + 1)]
        return {
            k: sum((w * x[k] for w, x in zip(weights, known, strict=True)), Fraction())
            for k in known[0]
        }
    size = 2 * degree + 2
    a = np.diag(np.arange(1, size).astype(object), 1)
    letters = {"-": a, "+": np.eye(size, k=-1, dtype=int).astype(object)}
    delta = np.diag(
        [(ordering - 1) ** n * (ordering + 1) ** (size - n) for n in np.arange(size).astype(object)]
    )
    matrix = reduce(np.matmul, [(letters | {"Δ": delta})[name] for name in f"{left}Δ{right}"])

    def derivative(order: Order) -> np.ndarray:
        """∂Δ/∂α = [a†, Δ] and ∂Δ/∂ᾱ = −[a, Δ]."""
        found = delta
        for factor in [letters["+"]] * order[0] + [-a] * order[1]:
            found = factor @ found - found @ factor
        return found

    # The word fills one diagonal, and so do the derivatives that can take part.
    shift = 2 * (left + right).count("+") - degree
    orders = [(k + max(shift, 0), k - min(shift, 0)) for k in range((degree - abs(shift)) // 2 + 1)]
    basis = sp.Matrix([[each[at] for at in orders] for each in map(derivative, orders)]).T
    shares = basis.solve(sp.Matrix([matrix[at] for at in orders]))
    return {order: Fraction(x.p, x.q) for order, x in zip(orders, shares, strict=True)}


@cache
def _in_real_fields(left: str, right: str, ordering: int) -> SiteExpansion:
    """The same in derivatives by x and y: ∂α = (∂x − i∂y)/2 and ∂ᾱ = (∂x + i∂y)/2."""
    return _without_zeros(
        (
            (p + q - j - k, j + k),
            Precise.of(share.numerator * comb(p, j) * comb(q, k) * (-1) ** j)
            / Precise.of(share.denominator * 2 ** (p + q))
            * I ** (j + k),
        )
        for (p, q), share in _around_parity(left, right, ordering).items()
        for j in range(p + 1)
        for k in range(q + 1)
    )


class ModeDelta:
    """Δ = 2 D(α) (−1)^{a†a} D(α)† at α = x + iy, in the Fock states displaced by α; or
    its counterpart for another `ordering`.

    `bracket` is {x, y} in the flow that a symbol generates, and `slope` its derivative by x.
    """

    bracket, slope = HALF, ZERO

    def __init__(self, x: Precise, y: Precise, ordering: int = 0) -> None:
        self._ordering = ordering
        self._shifts = {"-": x + I * y, "+": x - I * y}

    def _displaced(self, letters: str) -> dict[str, Precise]:
        """With α + a in place of a."""
        words = {"": ONE}
        for letter in letters:
            options = ((letter, ONE), ("", self._shifts[letter]))
            words = collected((w + more, x * y) for w, x in words.items() for more, y in options)
        return words

    def resolve(self, left: str, order: Order, right: str, rules: str) -> SiteExpansion:
        """left · ∂Δ · right. The derivatives of Δ are independent, so there is no gauge."""
        if not left and not right:
            return {order: ONE}
        if order == (0, 0):
            sides = self._displaced(left).items(), self._displaced(right).items()
            pairs = [(a, b, x * y) for a, x in sides[0] for b, y in sides[1]]
            parts = [(_in_real_fields(a, b, self._ordering), x) for a, b, x in pairs]
        else:  # ∂Δ/∂x = [a† − a, Δ] and ∂Δ/∂y = i[a† + a, Δ].
            lower = (order[0] - 1, order[1]) if order[0] else (0, order[1] - 1)
            parts = []
            for letter, x in zip("+-", (ONE, -ONE) if order[0] else (I, I), strict=True):
                parts.append((self.resolve(left + letter, lower, right, rules), x))
                parts.append((self.resolve(left, lower, letter + right, rules), -x))
        return _without_zeros((k, x * y) for local, x in parts for k, y in local.items())
