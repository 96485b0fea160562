"""A spin-1/2, on the sphere of radius √3. All of it follows from the phase-point operator Δ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import at_origin

from .kind import derivative
from .onsphere import SPIN as SPIN
from .onsphere import OnSphere
from .parsing import parse

PAULI = {
    "x": sp.ImmutableMatrix([[0, 1], [1, 0]]),
    "y": sp.ImmutableMatrix([[0, -sp.I], [sp.I, 0]]),
    "z": sp.ImmutableMatrix([[1, 0], [0, -1]]),
}


def pauli_matrix(local: Local) -> sp.Matrix:
    matrix = sp.eye(2)
    for name, power in local:
        matrix = matrix * PAULI[name] ** power
    return matrix


def _determinant(*columns: Sequence[Polynomial]) -> Polynomial:
    a, b, c = columns
    return Polynomial.sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))


class SpinHalf(OnSphere):
    """The generators are the Pauli operators."""

    word = SPIN
    matrices = PAULI
    radius = sp.sqrt(3)

    def _in_paulis(self, matrix: sp.Matrix) -> Polynomial:
        """A 2×2 matrix of numbers in the basis 1, σx, σy, σz."""
        return Polynomial.constant(matrix.trace() / 2) + Polynomial.sum(
            self.variable(name) * ((pauli * matrix).trace() / 2) for name, pauli in PAULI.items()
        )

    def product(self, first: Local, second: Local) -> Polynomial:
        return self._in_paulis(pauli_matrix(first) * pauli_matrix(second))

    def standard(self, local: Local) -> Polynomial:
        return self._in_paulis(pauli_matrix(local))

    def observables(self, label: Label) -> dict[str, Polynomial]:
        suffix = f"_{self.name}" if self.name else ""
        return {f"s{name}{suffix}": self.variable(name, 1, label) for name in PAULI}

    def is_pure(self, rows: np.ndarray) -> bool:
        """A row is a Bloch vector. This holds to the rounding of its length."""
        return bool((np.linalg.norm(rows, axis=1) >= 1 - 1e-15).all())

    def density(self, row: np.ndarray, size: int, pure: bool) -> np.ndarray:
        paulis = np.array([np.array(each, dtype=complex) for each in PAULI.values()])
        rho = (np.eye(2) + np.tensordot(row, paulis, 1)) / 2
        column = rho[:, int(row[2] < 0)]
        return column / np.linalg.norm(column) if pure else rho

    @cached_property
    def phase_point_operator(self) -> sp.ImmutableMatrix:
        """Δ = (1 + s·σ)/2 of site 0: the paper's `eq:originKernel`."""
        theta, phi = self.symbol(0, 0), self.symbol(1, 0)
        direction = (sp.sin(theta) * sp.cos(phi), sp.sin(theta) * sp.sin(phi), sp.cos(theta))
        spin = (sp.sqrt(3) * n * pauli for n, pauli in zip(direction, PAULI.values(), strict=True))
        return sp.ImmutableMatrix(sum(spin, sp.eye(2)) / 2)

    @cached_property
    def coordinates(self) -> dict[str, Polynomial]:
        return {name: parse((p * self.phase_point_operator).trace()) for name, p in PAULI.items()}

    @cached_property
    def laplacian(self) -> Polynomial:
        """That of the unit sphere."""
        by_theta, by_phi = derivative(self.family, 0), derivative(self.family, 1)
        csc = self.variable("sin", -1)
        return by_theta**2 + self.variable("cos") * csc * by_theta + csc**2 * by_phi**2

    def _basis(self, rules: str) -> list[Polynomial]:
        """With Δ itself, these three derivatives of Δ span the 2×2 matrices."""
        by_theta, by_phi = derivative(self.family, 0), derivative(self.family, 1)
        fourth = {"phi": by_phi**2, "theta": by_theta**2, "covariant": self.laplacian}[rules]
        return [by_theta, by_phi, fourth]

    def _in_basis(self, trace: Polynomial, moments: list[Polynomial], rules: str) -> Polynomial:
        """The operator D for which DΔ has the given tr(·) and tr(σ ·), by Cramer's rule."""
        spin, basis = list(self.coordinates.values()), self._basis(rules)
        wanted = [moment - trace * s for moment, s in zip(moments, spin, strict=True)]
        columns = [[self.apply(element, s, compose=False) for s in spin] for element in basis]
        inverse = _determinant(*columns) ** -1
        return trace + Polynomial.sum(
            _determinant(*columns[:k], wanted, *columns[k + 1 :]) * inverse * basis[k]
            for k in range(3)
        )

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        delta = self.phase_point_operator
        product = PAULI[name] * delta if side == "left" else delta * PAULI[name]
        moments = [parse((pauli * product).trace()) for pauli in PAULI.values()]
        return self._in_basis(parse(product.trace()), moments, rules)

    def reduced(self, operator: Polynomial, rules: str) -> Polynomial:
        moments = [self.apply(operator, s, compose=False) for s in self.coordinates.values()]
        return self._in_basis(operator.of_order(0), moments, rules)

    def quantised(self, local: Local) -> Polynomial:
        """The paper's `eq:A`. It keeps the spherical harmonics l = 0 and 1."""
        powers = dict(local)
        cos, sin, phase = (powers.get(name, 0) for name in ("cos", "sin", "phase"))
        if sin < abs(phase):
            raise ValueError("star: an argument is singular at the poles, so it is no Weyl symbol.")

        def average(entry: sp.Expr) -> sp.Expr:
            total = sp.S.Zero
            for number, term in parse(entry):
                extra = {variable.name: power for variable, power in term.monomial}
                a, b = cos + extra.get("cos", 0), sin + extra.get("sin", 0) + 1
                if a % 2 == 0 and phase + extra.get("phase", 0) == 0:
                    halves = sp.Rational(a + 1, 2), sp.Rational(b + 1, 2)
                    beta = sp.gamma(halves[0]) * sp.gamma(halves[1]) / sp.gamma(sum(halves))
                    total += sp.Rational(number) * term.atom * beta
            return total

        return self._in_paulis(self.phase_point_operator.applyfunc(average))

    def lift(self, local: Local) -> Polynomial:
        """A symbol is linear in x, y and z, so one ∂x, ∂y or ∂z will do."""
        operator = at_origin(self.family, local)
        if not any(name[0] == DERIVATIVE for name, _ in local):
            return operator
        return Polynomial.sum(
            self.apply(operator, coordinate, compose=False) * derivative(self.family, name)
            for name, coordinate in self.coordinates.items()
        )

    def second_harmonics(self) -> tuple[list[Polynomial], Polynomial]:
        """s_a s_b − δ_ab are the spherical harmonics l = 2, which ∇² + 6 removes."""
        x, y, z = self.coordinates.values()
        ladder = x + y * sp.I
        return [z * z - 1, z * ladder, ladder * ladder], self.laplacian + 6

    def in_ladders(self, name: str) -> Polynomial | None:
        up, down = self.variable("+"), self.variable("-")
        return {"x": up + down, "y": (down - up) * sp.I}.get(name)

    def letter(self, name: str) -> str:
        return f"sigma^{name}" + (f"_{self.name}" if self.name else "")
