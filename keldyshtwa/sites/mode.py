"""A bosonic mode, on the plane of α = re + i·im."""

from __future__ import annotations

from collections.abc import Mapping
from math import comb, factorial

import numpy as np
import scipy.sparse.linalg
import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.sitewise import at_origin, substitute

from .kind import Kind, Spelling


def mode_family(name: str) -> str:
    return f"{BosonicMode.word} {name}"


class BosonicMode(Kind):
    """The generators are (a + a†)/2 and (a − a†)/2i.

    A state is Gaussian, with the row (Re α, Im α, n, r, phase).
    """

    word = "mode"
    generators = ("re", "im")
    field_names = ("x", "y")
    has_amplitude = True
    ground_state = "vacuum()"
    state_of = None

    def product(self, first: Local, second: Local) -> Polynomial:
        """The Moyal product, for [re, im] = i/2."""

        def slope(local: Local, by_re: int, by_im: int) -> Polynomial:
            polynomial = at_origin(self.family, local)
            for name in ["re"] * by_re + ["im"] * by_im:
                polynomial = polynomial.derivative(Variable(self.family, 0, name))
            return polynomial

        return Polynomial.sum(
            slope(first, n - k, k)
            * slope(second, k, n - k)
            * ((sp.I / 4) ** n * (-1) ** k * comb(n, k) / factorial(n))
            for n in range(sum(power for _, power in first) + 1)
            for k in range(n + 1)
        )

    def observables(self, label: Label) -> dict[str, Polynomial]:
        real, imaginary = (self.variable(name, 1, label) for name in self.generators)
        number = real**2 + imaginary**2 - sp.S.Half
        return {self.name: real + imaginary * sp.I, f"n_{self.name}": number}

    def populations(self, label: Label) -> list[Polynomial]:
        return [self.observables(label)[f"n_{self.name}"]]

    def entries(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        levels = np.arange(size)
        moved = np.clip(levels + (1 if name == "+" else -1), 0, size - 1)
        return moved, np.sqrt(np.maximum(moved, levels)) * (moved != levels)

    def is_pure(self, rows: np.ndarray) -> bool:
        return not rows[:, 2].any()

    def density(self, row: np.ndarray, size: int, pure: bool) -> np.ndarray:
        """A displaced, squeezed thermal state, built in a larger space and then cut off."""
        alpha, n, z = row[0] + 1j * row[1], row[2], row[3] * np.exp(1j * row[4])
        room = 2 * size + 20
        a = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, room)), offsets=1).tocsr()
        columns = np.eye(room, room if n else 1, dtype=complex)
        columns *= (n / (n + 1)) ** (np.arange(columns.shape[1]) / 2)
        for generator in (
            (np.conj(z) * a @ a - z * a.T @ a.T) / 2,
            alpha * a.T - np.conj(alpha) * a,
        ):
            if generator.count_nonzero():
                columns = scipy.sparse.linalg.expm_multiply(generator, columns)
        columns = columns[:size] / np.linalg.norm(columns[:size])
        return columns[:, 0] if pure else columns @ columns.conj().T

    def mean_level(self, row: np.ndarray) -> float:
        x, y, n, r, _ = row
        return float(x**2 + y**2 + (n + 0.5) * np.cosh(2 * r) - 0.5)

    def read(self, slot: int | str, label: Label) -> Polynomial | None:
        return self.observables(label)[self.name] if slot == "alpha" else super().read(slot, label)

    def spelled(self, powers: Mapping[str, int], label: Label, role: str) -> Spelling:
        def amplitude(stem: str, role: str) -> sp.Expr:
            alpha = self.symbol("alpha", label, role)
            return alpha ** powers.get(stem, 0) * sp.conjugate(alpha) ** powers.get(stem + "*", 0)

        real = {name: power for name, power in powers.items() if name in self.generators}
        factor = super().spelled(real, label, role).factor
        if len(real) == len(powers):
            return Spelling(factor)
        return Spelling(factor * amplitude("alpha", "field"), amplitude("qalpha", role))

    def in_amplitudes(self, name: str) -> Polynomial | None:
        stem = "qalpha" if name[0] == DERIVATIVE else "alpha"
        plain, barred = self.variable(stem), self.variable(stem + "*")
        real = name in ("re", DERIVATIVE + "0")
        part = (plain + barred) / 2 if real else (plain - barred) / (2 * sp.I)
        return part * -sp.I if name[0] == DERIVATIVE else part

    def in_ladders(self, name: str) -> Polynomial | None:
        up, down = self.variable("+"), self.variable("-")
        return {"re": (up + down) / 2, "im": (up - down) * (sp.I / 2)}.get(name)

    def ordered(self, local: Local) -> Polynomial:
        """exp(½ ∂_a ∂_a†) turns symmetric order into normal order."""
        step = substitute(at_origin(self.family, local), lambda _, name: self.in_ladders(name))
        parts = []
        while step:
            parts.append(step)
            for sign in "+-":
                step = step.derivative(Variable(self.family, 0, sign))
            step = step / (2 * len(parts))
        return Polynomial.sum(parts)

    def letter(self, name: str) -> str:
        return self.name + "dag" * (name == "+")
