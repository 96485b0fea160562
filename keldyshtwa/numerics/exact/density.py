"""The initial state as a vector or a density matrix, and what is done to either."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from keldyshtwa.numerics.inputs.initial import Prepared
from keldyshtwa.sites.kind import kind_of

from .hilbert import Hilbert, Matrix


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
    """The rows of an entangled pair say nothing."""

    def unpaired(family: str) -> np.ndarray:
        paired = [site for pair in state.pairs if pair.family == family for site in pair.sites]
        return np.delete(state.values[family], paired, axis=0)

    return all(kind_of(family).is_pure(unpaired(family)) for family in state.values)


def initial(space: Hilbert, state: Prepared, pure: bool) -> Density:
    factors, order = [], []
    for family, sites, vector in state.pairs:
        if (family, sites[0]) in space.sites:
            factors.append(np.array(vector) if pure else np.outer(vector, vector))
            order += [space.sites.index((family, site)) for site in sites]
    for position, (family, site) in enumerate(space.sites):
        if position not in order:
            row = state.values[family][min(site, len(state.values[family]) - 1)]
            size = space.dimensions[position]
            factors.append(kind_of(family).density(row, size, pure))
            order.append(position)
    back, sides = np.argsort(order), 1 if pure else 2
    tensor = reduce(np.multiply.outer if pure else np.kron, factors, np.ones((), complex))
    tensor = tensor.reshape([space.dimensions[k] for k in order] * sides)
    axes = [k + side * len(back) for side in range(sides) for k in back]
    return Density(tensor.transpose(axes).reshape(-1, 1), pure)
