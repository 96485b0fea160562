"""A spin of any length S, also a symbolic one, on the sphere of radius √(S(S + 1)).

Its symbols and their star product are exact. Its one-sided rules, XΔ ≈ X(s)Δ + ½[X, Δ] with the
Poisson bracket for the commutator, are the first two orders in 1/S.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product
from math import comb, factorial, prod
from types import ModuleType

import numpy as np
import scipy.special
import sympy as sp

from keldyshtwa.algebra.evaluation import AbbreviationBase
from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import ONE, at_origin

from . import enveloping
from .enveloping import degree_of, monomials
from .kind import derivative
from .onsphere import OnSphere
from .parsing import parse

MIDDLE = ","
"""Sz between the ladder operators: in the alphabet it comes after + and before −."""


class Radius(AbbreviationBase):
    """R(S) = √(S(S + 1))."""

    is_positive = True
    label = "R(#)", "R(#)"

    @staticmethod
    def meaning(spin: sp.Expr) -> sp.Expr:
        return sp.sqrt(spin * (spin + 1))

    @staticmethod
    def on_arrays(xp: ModuleType, *arguments: Array) -> Array:
        return xp.sqrt(arguments[0] * (arguments[0] + 1))


class Shrinking(AbbreviationBase):
    """c_l(S) = √(1 − (l² − 1)/(4S(S + 1))). It is zero for l = 2S + 1, where tensors end."""

    is_real = True
    label = "c_#(#)", "c_{#}(#)"

    @staticmethod
    def meaning(rank: sp.Expr, spin: sp.Expr) -> sp.Expr:  # type: ignore[override]
        square = 1 - (rank**2 - 1) / (4 * spin * (spin + 1))
        return sp.S.Zero if square.is_negative else sp.sqrt(square)

    @staticmethod
    def on_arrays(xp: ModuleType, *arguments: Array) -> Array:
        rank, spin = arguments
        return xp.sqrt(xp.maximum(1 - (rank**2 - 1) / (4 * spin * (spin + 1)), 0))


def large_family(name: str, spin: sp.Expr) -> str:
    return f"{LargeSpin.word} {name} {sp.srepr(spin)}"


class LargeSpin(OnSphere):
    """The generators are Sx, Sy and Sz, with the eigenvalues −S, …, S.

    The key of a family holds S. A state is coherent, or fully mixed if its row is zero.
    """

    word = "large"
    semiclassical = True

    def __init__(self, family: str) -> None:
        super().__init__(family)
        self.name, _, spelling = self.name.partition(" ")
        self.length: sp.Expr = sp.sympify(spelling)
        self.radius = Radius(self.length)

    @property
    def levels(self) -> sp.Expr:
        return 2 * self.length + 1

    @property
    def notes(self) -> tuple[str, ...]:
        sentence = (
            "A large spin lies on the sphere of radius R(S) = √(S(S+1)). The symbol of a traceless "
            "operator of rank l is the classical one times c₂(S)…c_l(S), where "
            "c_l(S) = √(1 − (l² − 1)/(4S(S+1)))."
        )
        return () if self.length.is_number else (sentence,)

    # The operator algebra.

    def product(self, first: Local, second: Local) -> Polynomial:
        return enveloping.multiplied(self.family, first, second)

    def _shrinking(self, rank: int) -> sp.Expr:
        return sp.Mul(*(Shrinking(k, self.length) for k in range(2, rank + 1)))

    def _tensors(self, local: Local) -> dict[int, Polynomial]:
        found = enveloping.tensors(self.family, local, self.length * (self.length + 1))
        return {rank: part for rank, part in found.items() if self._shrinking(rank) != 0}

    def standard(self, local: Local) -> Polynomial:
        return Polynomial.sum(self._tensors(local).values())

    def symbol_of(self, local: Local) -> Polynomial:
        """That of Stratonovich and Weyl."""
        return Polynomial.sum(x * self._shrinking(k) for k, x in self._tensors(local).items())

    @property
    def transverse_scale(self) -> sp.Expr:
        spin, wide = self.length, 2 * self.length + 3
        return 3 / (2 * (spin + 1) * (1 - 2 * spin * self._shrinking(2) / wide))

    def observables(self, label: Label) -> dict[str, Polynomial]:
        return {f"s{a}_{self.name}": self.variable(a, 1, label) for a in self.generators}

    def populations(self, label: Label) -> list[Polynomial]:
        return [self.variable("z", 1, label)]

    # Explicit matrices, from m = S down to −S.

    def entries(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        levels = np.arange(size)
        if name == MIDDLE:
            return levels, (size - 1) / 2 - levels
        moved = np.clip(levels + (-1 if name == "+" else 1), 0, size - 1)
        lower = np.maximum(moved, levels)
        return moved, np.sqrt(lower * (size - lower)) * (moved != levels)

    def is_pure(self, rows: np.ndarray) -> bool:
        return bool(rows.any(axis=1).all())

    def density(self, row: np.ndarray, size: int, pure: bool) -> np.ndarray:
        if not row.any():
            return np.eye(size) / size
        half, k = np.arctan2(np.hypot(*row[:2]), row[2]) / 2, np.arange(size)
        logs = scipy.special.xlogy(size - 1 - k, np.cos(half)) + scipy.special.xlogy(
            k, np.sin(half)
        )
        logs -= (scipy.special.gammaln(k + 1) + scipy.special.gammaln(size - k)) / 2
        vector = np.exp(logs - logs.max() + 1j * k * np.arctan2(row[1], row[0]))
        vector /= np.linalg.norm(vector)
        return vector if pure else np.outer(vector, vector.conj())

    def check_state(self, rows: np.ndarray) -> None:
        lengths = np.linalg.norm(rows, axis=-1)
        if ((lengths > 0) & (lengths < 1 - 1e-6)).any():
            raise ValueError(
                f"vector: that of the large spin {self.name} is the direction of a coherent state, "
                f"of length 1; got {lengths[lengths > 0].min():.6g}. Normalise it."
            )

    # The chart.

    @cached_property
    def coordinates(self) -> dict[str, Polynomial]:
        theta, phi = self.symbol(0, 0), self.symbol(1, 0)
        direction = sp.sin(theta) * sp.cos(phi), sp.sin(theta) * sp.sin(phi), sp.cos(theta)
        return {a: parse(n) * self.radius for a, n in zip(self.generators, direction, strict=True)}

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        """The commutator with a generator turns Δ about its axis: {φ, Sz} = 1."""
        own, bracket = self.coordinates[name], self.variable("sin", -1) / self.radius
        by_theta, by_phi = (self.differentiate(own, slot) * bracket for slot in range(2))
        turn = by_phi * derivative(self.family, 0) - by_theta * derivative(self.family, 1)
        return own + turn * (sp.I / 2 if side == "left" else -sp.I / 2)

    def quantised(self, local: Local) -> Polynomial:
        function = self.cartesian(local)
        if any(v.name == "sin" for term in function.terms for v, _ in term.monomial):
            raise ValueError("star: an argument is not smooth at the poles, so it is no symbol.")
        parts = []
        while function:
            lower = []
            for factor, each in monomials(self.family, function):
                traceless, rest = enveloping.without_trace(self.family, each)
                if (shrinking := self._shrinking(degree_of(each))) != 0:
                    parts.append(traceless * factor / shrinking)
                lower.append(rest * factor * self.radius**2)
            function = Polynomial.sum(lower)
        return Polynomial.sum(parts)

    def lift(self, local: Local) -> Polynomial:
        """In derivatives by x, y and z. Their coefficients are the moments of a step."""
        operator = at_origin(self.family, local)
        order = degree_of(tuple(item for item in local if item[0][0] == DERIVATIVE))

        def power(exponents: tuple[int, ...]) -> Polynomial:
            factors = zip(self.coordinates.values(), exponents, strict=True)
            return prod((s**n for s, n in factors), start=ONE)

        def moment(exponents: tuple[int, ...]) -> Polynomial:
            return Polynomial.sum(
                self.apply(operator, power(inner), compose=False)
                * power(tuple(n - k for n, k in zip(exponents, inner, strict=True)))
                * (prod(map(comb, exponents, inner)) * (-1) ** (sum(exponents) - sum(inner)))
                for inner in product(*(range(n + 1) for n in exponents))
            )

        def by(exponents: tuple[int, ...]) -> Polynomial:
            factors = zip(self.generators, exponents, strict=True)
            return prod((derivative(self.family, a) ** n for a, n in factors), start=ONE)

        return Polynomial.sum(
            moment(each) * by(each) / prod(map(factorial, each))
            for each in product(range(order + 1), repeat=3)
            if sum(each) <= order
        )

    # Display.

    @cached_property
    def _axes(self) -> dict[str, Polynomial]:
        return {name: self.variable(name) for name in self.generators}

    def ordered(self, local: Local) -> Polynomial:
        operator = at_origin(self.family, local)
        return enveloping.in_order_of(self.family, operator, self._axes, self._axes)

    def laddered(self, local: Local) -> Polynomial:
        x, y, z = self._axes.values()
        up, down = self.variable("+"), self.variable("-")
        letters = {"+": x + y * sp.I, MIDDLE: z, "-": x - y * sp.I}
        axes = {"x": (up + down) / 2, "y": (down - up) * (sp.I / 2), "z": self.variable(MIDDLE)}
        operator = enveloping.symmetric_form(self.family, at_origin(self.family, local), self._axes)
        return enveloping.in_order_of(self.family, operator, letters, axes)

    def explicit(self, local: Local) -> Polynomial:
        terms = monomials(self.family, self.ordered(local))
        return Polynomial.sum(self.laddered(each) * factor for factor, each in terms)

    def letter(self, name: str) -> str:
        return f"{self.name}^{'z' if name == MIDDLE else name}"

    def describe(self, site: int) -> str:
        return f"the spin {self.name} (site {site})"
