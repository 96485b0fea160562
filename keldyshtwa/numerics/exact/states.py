"""The initial state as a vector or a density matrix, and what is done to either."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse.linalg

from keldyshtwa.numerics.inputs.initial import Prepared, bell_vector
from keldyshtwa.operators.products import PAULI, SPIN, mode_name

from .hilbert import Hilbert, Matrix

_PAULIS = np.array([np.array(p, dtype=complex) for p in PAULI.values()]).transpose(1, 2, 0)
_TOP_POPULATION = 1e-4


@dataclass(frozen=True)
class Density:
    """A matrix ρ, which need not be Hermitian.

    If `pure`, `columns` holds one vector, ρ = ψψ†, or two, ρ = ψχ†. Otherwise its one column holds
    the rows of ρ one after another.
    """

    columns: np.ndarray
    pure: bool

    @property
    def _square(self) -> np.ndarray:
        return self.columns.reshape(round(len(self.columns) ** 0.5), -1)

    def between(self, left: Matrix, right: Matrix) -> Density:
        """left · ρ · right."""
        if not self.pure:
            return Density((left @ self._square @ right).reshape(-1, 1), False)
        vectors = left @ self.columns[:, 0], right.conj().T @ self.columns[:, -1]
        return Density(np.stack(vectors, axis=1), True)

    def diagonal(self) -> np.ndarray:
        if self.pure:
            return self.columns[:, 0] * self.columns[:, -1].conj()
        return self._square.diagonal()

    def occupations(self, hermitian: bool) -> np.ndarray:
        """The weight of each basis state: its population, or its share of rows and columns."""
        if self.pure:
            squares = np.abs(self.columns) ** 2
            return (squares / (squares.sum(axis=0) + 1e-300)).max(axis=1)
        if hermitian:
            return self.diagonal().real
        squares = np.abs(self._square) ** 2
        return np.maximum(squares.sum(axis=0), squares.sum(axis=1))


def is_pure(state: Prepared) -> bool:
    """To the rounding of a Bloch vector's length. The rows of a Bell pair say nothing."""
    paired = [site for pair in state.pairs for site in pair[:2]]
    spins = np.delete(state.values.get(SPIN, np.empty((0, 3))), paired, axis=0)
    thermal = any(rows[:, 2].any() for family, rows in state.values.items() if family != SPIN)
    return not thermal and bool((np.linalg.norm(spins, axis=1) >= 1 - 1e-15).all())


def _gaussian(row: np.ndarray, size: int, pure: bool) -> np.ndarray:
    """A displaced, squeezed thermal state, built in a larger space and then cut off."""
    alpha, n, z = row[0] + 1j * row[1], row[2], row[3] * np.exp(1j * row[4])
    room = 2 * size + 20
    a = scipy.sparse.diags_array(np.sqrt(np.arange(1.0, room)), offsets=1).tocsr()
    columns = np.eye(room, room if n else 1, dtype=complex)
    columns *= (n / (n + 1)) ** (np.arange(columns.shape[1]) / 2)
    for generator in ((np.conj(z) * a @ a - z * a.T @ a.T) / 2, alpha * a.T - np.conj(alpha) * a):
        if generator.count_nonzero():
            columns = scipy.sparse.linalg.expm_multiply(generator, columns)
    columns = columns[:size] / np.linalg.norm(columns[:size])
    return columns[:, 0] if pure else columns @ columns.conj().T


def _spin(row: np.ndarray, pure: bool) -> np.ndarray:
    rho = (np.eye(2) + _PAULIS @ row) / 2
    column = rho[:, int(row[2] < 0)]
    return column / np.linalg.norm(column) if pure else rho


def initial(space: Hilbert, state: Prepared, pure: bool) -> Density:
    factors, order = [], []
    for first, second, name in state.pairs:
        if (SPIN, first) in space.sites:
            vector = bell_vector(name)
            factors.append(vector if pure else np.outer(vector, vector))
            order += [space.sites.index((SPIN, first)), space.sites.index((SPIN, second))]
    for position, (family, site) in enumerate(space.sites):
        if position not in order:
            row = state.values[family][min(site, len(state.values[family]) - 1)]
            size = space.dimensions[position]
            factors.append(_spin(row, pure) if family == SPIN else _gaussian(row, size, pure))
            order.append(position)
    back, sides = np.argsort(order), 1 if pure else 2
    tensor = reduce(np.multiply.outer if pure else np.kron, factors, np.ones((), complex))
    tensor = tensor.reshape([space.dimensions[k] for k in order] * sides)
    axes = [k + side * len(back) for side in range(sides) for k in back]
    return Density(tensor.transpose(axes).reshape(-1, 1), pure)


class CutoffWatch:
    """Notes how much of a state is in the two highest Fock states of each mode."""

    def __init__(self, space: Hilbert, state: Prepared) -> None:
        self._space = space
        self.highest = {family: 0.0 for family, _ in space.sites if family != SPIN}
        for (family, site), size in zip(space.sites, space.dimensions, strict=True):
            if family != SPIN:
                # What lies far beyond the cutoff may leave no trace below it.
                x, y, n, r, _ = state.values[family][min(site, len(state.values[family]) - 1)]
                if x**2 + y**2 + (n + 0.5) * np.cosh(2 * r) - 0.5 > size:
                    self.highest[family] = 1.0

    def note(self, occupations: np.ndarray) -> None:
        space = self._space
        shaped = occupations.reshape(space.dimensions)
        for axis, (family, _) in enumerate(space.sites):
            if family != SPIN:
                top = np.moveaxis(shaped, axis, 0)[max(space.dimensions[axis] - 2, 1) :].sum()
                self.highest[family] = max(self.highest[family], top)

    def warn(self) -> None:
        for family, highest in self.highest.items():
            if highest > _TOP_POPULATION:
                warnings.warn(
                    f"cutoff is too low for the mode {mode_name(family)}: its two highest Fock "
                    f"states hold up to {highest:.2g} of the population. Raise it.",
                    stacklevel=3,
                )
