"""Counting statistics of an explicit state, from its populations in the projectors' eigenbases."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.inputs.counting import site_by_site

from .density import Density
from .hilbert import Hilbert


class ExactCounter:
    """Gives the probabilities of the counts 0, …, `most`."""

    def __init__(self, space: Hilbert, projectors: Sequence[Polynomial]) -> None:
        own = {s: each for each in site_by_site(projectors, space.values) for s in each.sites}
        self.most = len(own)
        self._bases, met = [], []
        for site, size in zip(space.sites, space.dimensions, strict=True):
            if site in own:
                matrix = Hilbert((site,), (size,), space.values).at(own[site], 0.0).toarray()
                values, vectors = np.linalg.eigh(matrix)
            else:
                values, vectors = np.zeros(size), None
            self._bases.append(vectors)
            met.append(values.round().astype(int))
        self._sizes, self._counts = space.dimensions, reduce(np.add.outer, met).ravel()

    def _populations(self, rho: Density) -> np.ndarray:
        """Site by site. The first axis runs over the outcomes on the sites so far."""
        state, rest = rho.columns[:, 0], len(self._counts)
        for size, basis in zip(self._sizes, self._bases, strict=True):
            rest //= size
            state = state.reshape(-1, *(size, rest) * (1 if rho.pure else 2))
            if rho.pure:
                state = state if basis is None else basis.conj().T @ state
            elif basis is None:
                state = np.einsum("naras->nars", state)
            else:
                state = np.einsum("ia,nirjs,ja->nars", basis.conj(), state, basis)
        return (np.abs(state) ** 2 if rho.pure else state.real).ravel()

    def __call__(self, rho: Density) -> np.ndarray:
        return np.bincount(self._counts, self._populations(rho), self.most + 1)
