"""Feynman rules in numbers, for finitely many fields."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
import scipy.linalg
import sympy as sp

from .bases import Triangular, TriangularBasis, on_axis
from .timeorder import REST, Flow
from .vertices import Vertices

# The condition up to which eigenvectors serve as a basis; the share of a result that rounding may
# spoil without a warning; and how often a solution is refined.
_SKEW, _BLUR, _REFINED = 10.0, 1e-4, 2


class InNumbers(TriangularBasis):
    """All arrays stay in the variables themselves, since a basis would mix small entries with large
    ones. The triangular one only serves to solve for a wait, whose result is then refined."""

    dtype = complex

    def __init__(self, vertices: Vertices, number: Callable[[sp.Expr], complex]) -> None:
        super().__init__(vertices)
        self.number, self.frequencies = number, np.zeros(1)
        self.jacobian = self.plain((REST,), (REST,))

    def _entry(self, expr: sp.Expr) -> complex:
        if not np.isfinite(value := self.number(expr)):
            raise ValueError("params: a vertex is not finite for these values.")
        return value

    def _vertex(self, outgoing: tuple[Flow, ...], incoming: tuple[Flow, ...]) -> np.ndarray:
        return self.plain(outgoing, incoming)[None]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The units of the fields: their widths, or what the other fields push them by."""
        scaled, (units, _) = scipy.linalg.matrix_balance(
            self.jacobian, permute=False, separate=True
        )
        noise = self.plain((REST, REST), ()) / np.outer(units, units)
        covariance = np.abs(scipy.linalg.solve_sylvester(scaled, scaled.T, -noise))
        sizes = units * np.sqrt((covariance * self.vertices.partners).sum(axis=1))
        fastest, others = np.abs(np.linalg.eigvals(scaled)).max(), 1 - np.eye(len(sizes))
        for legs in (1, 2, 3):
            push = np.abs(
                self.jacobian * others if legs == 1 else self.vertex((REST,), (REST,) * legs)[0]
            )
            sizes = np.maximum(sizes, reduce(np.matmul, [sizes] * legs, push) / fastest)
        for _ in sizes:
            sizes = np.maximum(
                sizes, (np.abs(self.jacobian) * others * sizes).max(axis=1) / fastest
            )
        return np.where(sizes > 0, sizes, units)

    def _triangular(self, flow: Flow) -> Triangular:
        scaled = self.jacobian * self.sizes / self.sizes[:, None]
        rates, vectors = np.linalg.eig(scaled)
        upper = np.diag(rates)
        if np.linalg.cond(vectors) > _SKEW:
            upper, vectors = scipy.linalg.schur(scaled, "complex")
        forth, back = self.sizes[:, None] * vectors, np.linalg.inv(vectors) / self.sizes
        return Triangular(forth, back, np.diag(upper), np.triu(upper, 1))

    def check_rounding(self, loops: int) -> None:
        """Resonant diagrams grow by a quality factor with each loop, and may then cancel."""
        rates = self.triangular(REST).rates
        stiffness, quality = abs(rates).max() / abs(rates.real).min(), abs(rates / rates.real).max()
        if (blur := np.finfo(float).eps * stiffness * quality ** (loops - 1)) > _BLUR:
            warnings.warn(
                f"The rates are so far apart that rounding may spoil a share of {min(blur, 1):.1g} "
                "of the last loop's term. Go to a rotating frame, or take fewer loops.",
                stacklevel=4,
            )

    def _inverse(self, rates: np.ndarray, sign: int) -> np.ndarray:
        frequencies = self.frequencies.reshape(-1, *[1] * (rates.ndim - 1)) if sign else 0
        return -1 / (rates + 1j * sign * frequencies)

    def _solved(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        for axis in moving:
            values = on_axis(self.triangular(REST).back, values, axis)
        values = super().waited(values, moving, sign)
        for axis in moving:
            values = on_axis(self.triangular(REST).forth, values, axis)
        return values

    def waited(self, values: np.ndarray, moving: dict[int, Flow], sign: int) -> np.ndarray:
        found = self._solved(values, moving, sign)
        phase = 1j * sign * self.frequencies.reshape(-1, *[1] * (values.ndim - 1)) if sign else 0
        for _ in range(_REFINED):
            change = sum((on_axis(self.jacobian, found, axis) for axis in moving), phase * found)
            found = found + self._solved(values + change, moving, sign)
        return found
