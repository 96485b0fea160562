"""The couplings and fields of an Ising model, read off its derived generator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import entr

from keldyshtwa.numerics.lowering.factors import FactorData

from .imaginary import ImaginaryGenerator

MAX_SPINS = 10_000
_COLUMNS = 256
_SPARSE_FILL, _LOW_DEGREE, _DIAGONALISED = 0.1, 8, 1000
_STARTS, _ITERATIONS = 8, 40


@dataclass(frozen=True, eq=False)
class Ising:
    """H = ½ σᵀJσ + bᵀσ, with `couplings` J symmetric and zero on the diagonal, and `fields` b."""

    couplings: scipy.sparse.csr_array
    fields: np.ndarray

    @staticmethod
    def read(generator: ImaginaryGenerator, data: list[FactorData]) -> Ising:
        """The drift of z_i is −(1 − z_i²)(Jz + b)_i: its two lowest orders are b and J."""
        count, blocks = generator.count, []
        if count > MAX_SPINS:
            raise ValueError(
                f"model: it has {count:,} spins, and the limit of the completion is "
                f"{MAX_SPINS:,}. Use fewer; the populations would be far too small for these."
            )
        for first in range(0, count, _COLUMNS):
            units = np.eye(count, min(_COLUMNS, count - first), -first)
            spins = {"x": 0 * units, "y": 0 * units, "z": units}
            constant, linear = generator(data, np, spins, "z constant", "z linear")
            blocks.append(scipy.sparse.csr_array(-linear * (1 - units)))
        matrix = scipy.sparse.hstack(blocks, format="csr")
        return Ising(scipy.sparse.csr_array((matrix + matrix.T) / 2), -constant[:, :1])

    @property
    def sparse(self) -> bool:
        """Whether one noise for each bond serves. At high degree it makes the weights noisier."""
        count, filled = len(self.fields), self.couplings.nnz
        affordable = filled <= _LOW_DEGREE * count or count > _DIAGONALISED
        return filled < _SPARSE_FILL * count**2 and affordable

    @cached_property
    def matrix(self) -> Any:
        return self.couplings if self.sparse else self.couplings.toarray()

    @cached_property
    def completion(self) -> tuple[np.ndarray, Any]:
        """The column λ and a matrix B with BBᵀ = diag(λ) − J."""
        count = len(self.fields)
        if not self.sparse:
            values, vectors = np.linalg.eigh(self.matrix)
            return np.full((count, 1), values[-1]), vectors * np.sqrt(values[-1] - values)
        bonds = scipy.sparse.triu(self.couplings, 1).tocoo()
        root, number = np.sqrt(np.abs(bonds.data)), np.arange(bonds.nnz)
        places = np.r_[bonds.row, bonds.col], np.r_[number, number]
        entries = np.r_[root, -np.sign(bonds.data) * root]
        noise = scipy.sparse.csr_array((entries, places), shape=(count, max(bonds.nnz, 1)))
        return abs(self.couplings).sum(axis=1)[:, None], noise

    @property
    def rate(self) -> float:
        """The scale of 1/τ: the typical field on a spin when hot, or that of a collective mode."""
        squares = (self.couplings.data**2).sum() + (self.fields**2).sum()
        shift, noise = self.completion
        widest = shift.mean() if self.sparse else (noise**2).sum(axis=0).max() / 2
        return float(max(np.sqrt(squares / len(self.fields)), widest / 2))

    def colours(self) -> np.ndarray:
        """A number for each spin, different for any two that are coupled."""
        graph, colour = self.couplings, np.full(len(self.fields), -1)
        for site, (begin, end) in enumerate(zip(graph.indptr[:-1], graph.indptr[1:], strict=True)):
            taken = set(colour[graph.indices[begin:end]].tolist())
            colour[site] = next(k for k in range(len(colour)) if k not in taken)
        return colour.astype(np.int32)

    def least_log_z(self, betas: np.ndarray) -> np.ndarray:
        """A rigorous lower bound on log Z: S − βE of the best product state found.

        The search starts ordered and cold and is then heated, so it meets the phases that an
        ensemble on its way from infinite temperature passes by at a first-order transition.
        """
        draw = np.random.default_rng(0)
        soft = draw.normal(size=(len(self.fields), _STARTS))
        for _ in range(_ITERATIONS):  # Towards the lowest eigenvectors of J.
            soft = self.completion[0].max() * soft - self.matrix @ soft
            soft /= np.abs(soft).max(axis=0) + 1e-300
        means = np.sign(np.hstack([soft, np.ones_like(self.fields), self.fields]))
        means, bounds = np.hstack([means, -means]), []
        for beta in betas[::-1]:
            for _ in range(_ITERATIONS):
                means = (means - np.tanh(beta * (self.matrix @ means + self.fields))) / 2
            energy = means * (self.matrix @ means / 2 + self.fields)
            entropy = entr((1 + means) / 2) + entr((1 - means) / 2)
            bounds.append((entropy - beta * energy).sum(axis=0).max())
        return np.array(bounds[::-1])
