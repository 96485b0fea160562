"""The right side of the Schrödinger or the master equation, with its matrices built once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.dissipator import Dissipator

from .hilbert import Hilbert, Matrix
from .varying import Varying

Sandwich = tuple[Matrix | None, Matrix | None]
"""left · ρ · right. None is the unit matrix."""

_DENSE_UP_TO, _MOST_ENTRIES = 32, 5_000_000


def _norm(matrix: Matrix | None, axis: int) -> float:
    return 1.0 if matrix is None else float(abs(matrix).sum(axis=axis).max())


@dataclass(frozen=True, eq=False)
class Generator:
    """dy/dt = Σ signals[s](t) · parts[s] y, where each part is a sum of sandwiches.

    If `pure`, y is a state vector and only the left sides exist. Otherwise y holds the rows of ρ.
    """

    signals: list[sp.Expr]
    parts: list[list[Sandwich]]
    dimension: int
    pure: bool

    @property
    def size(self) -> int:
        return self.dimension if self.pure else self.dimension**2

    @cached_property
    def entries(self) -> int:
        """How many numbers the parts hold as matrices on y."""

        def count(side: Matrix | None) -> int:
            return (1 if self.pure else self.dimension) if side is None else side.nnz

        return sum(count(left) * count(right) for part in self.parts for left, right in part)

    @cached_property
    def stacked(self) -> Matrix | np.ndarray | None:
        """The parts side by side as one matrix, unless that takes too much memory."""
        if not self.pure and self.entries > _MOST_ENTRIES:
            return None
        size = self.dimension
        unit = scipy.sparse.eye_array(1 if self.pure else size, dtype=complex, format="coo")
        rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0, complex)]
        for number, part in enumerate(self.parts):
            for sides in part:
                a, b = (unit if side is None else side.tocoo() for side in sides)
                rows.append(np.add.outer(a.row * b.shape[0], b.col).ravel())
                columns.append(np.add.outer(a.col * b.shape[0], b.row).ravel() + number * self.size)
                entries.append(np.outer(a.data, b.data).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = Matrix((np.concatenate(entries), places), (self.size, self.size * len(self.parts)))
        return matrix.toarray() if self.size <= _DENSE_UP_TO else matrix

    @cached_property
    def norms(self) -> np.ndarray:
        """A bound on each part: the largest sum of absolute values in a row."""
        if self.stacked is None:
            return np.array([sum(_norm(a, 1) * _norm(b, 0) for a, b in p) for p in self.parts])
        selector = np.repeat(np.eye(len(self.parts)), self.size, axis=0)
        return (abs(self.stacked) @ selector).max(axis=0)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Σ parts[s] states[s], for states of shape (parts, size, columns)."""
        if self.stacked is not None:
            return self.stacked @ states.reshape(-1, states.shape[-1])
        total = np.zeros((self.dimension, self.dimension), complex)
        for part, state in zip(self.parts, states, strict=True):
            rho = state.reshape(total.shape)
            for left, right in part:
                moved = rho if left is None else left @ rho
                total += moved if right is None else moved @ right
        return total.reshape(-1, 1)


def _terms(channel: Dissipator, space: Hilbert) -> Iterator[tuple[sp.Expr, Matrix, Matrix]]:
    """(signal, L_n, Σ_m Γ_mn L_m†). No root is taken, and no matrix is diagonalised."""
    values = space.values

    def parts(polynomial: Polynomial, place: dict[Index, int]) -> dict[sp.Expr, Matrix]:
        found = space.parts(Varying.of(polynomial.relabel(place), values))
        return {signal: matrix for signal, matrix in found.items() if matrix.nnz}

    if channel.matrix is None:
        ranges = map(values.size, channel.indices)
        places = [dict(zip(channel.indices, where, strict=True)) for where in np.ndindex(*ranges)]
        rated = channel.adjoint * channel.rate
        pairs = [(parts(channel.jump, place), parts(rated, place)) for place in places]
    else:
        row, column = channel.matrix.row, channel.matrix.column
        rates = values.matrix(channel.matrix.element, row, column).toarray()
        rated = channel.adjoint * channel.scale
        adjoints, pairs = [parts(rated, {row: m}) for m in range(len(rates))], []
        for n, weights in enumerate(rates.T):
            mixed: dict[sp.Expr, Matrix] = {}
            for weight, adjoint in zip(weights, adjoints, strict=True):
                for signal, matrix in adjoint.items() if weight else ():
                    mixed[signal] = weight * matrix + mixed.get(signal, 0)
            pairs.append((parts(channel.jump, {column: n}), mixed))
    for jump, adjoint in pairs:
        yield from ((f * g, a, b) for f, a in jump.items() for g, b in adjoint.items())


def _without_offset(matrix: Matrix) -> tuple[Matrix, complex]:
    """(M − c, c), with c the smallest entry of the diagonal."""
    diagonal = matrix.diagonal()
    offset = complex(diagonal[np.abs(diagonal).argmin()])
    if offset:
        matrix = matrix - offset * scipy.sparse.eye_array(len(diagonal), format="csr")
    return matrix, offset


def generator_of(
    hamiltonian: Varying, channels: list[Dissipator], space: Hilbert, pure: bool
) -> Generator:
    """−iHψ, or −i[H, ρ] + Σ Γ_mn (L_n ρ L_m† − ½{L_m† L_n, ρ})."""
    # A multiple of the unit matrix does nothing, but would cost steps and digits.
    acting = np.array([bool(word) for word in hamiltonian.words])
    left = {
        signal: space.matrix(hamiltonian.words, -1j * weights * acting)
        for signal, weights in zip(hamiltonian.signals, hamiltonian.weights, strict=True)
    }
    if pure:
        return Generator(list(left), [[(m, None)] for m in left.values()], space.dimension, True)
    right = {signal: -matrix for signal, matrix in left.items()}
    gains: dict[sp.Expr, list[Sandwich]] = {}
    for signal, jump, adjoint in (term for each in channels for term in _terms(each, space)):
        # A constant in a jump acts as a Hamiltonian. Its square would cancel, and cost digits.
        (jump, c), (adjoint, c_bar) = _without_offset(jump), _without_offset(adjoint)
        gains.setdefault(signal, []).append((jump, adjoint))
        loss = adjoint @ jump * -0.5
        turn = (c_bar * jump - c * adjoint) / 2 if c or c_bar else 0
        left[signal] = loss + turn + left.get(signal, 0)
        right[signal] = loss - turn + right.get(signal, 0)
    parts = [[(left[f], None), (None, right[f]), *gains.get(f, [])] for f in left]
    return Generator(list(left), parts, space.dimension, False)
