"""A site in matrix form, as the coupled step sees it: by the symbols of its generators.

Its Δ itself belongs to a cluster, which `numerics/clusters` moves.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.sites.levels import LevelSite, PauliSite

from .kind import Components, CurvedKind, Start


class NumericalLevels(CurvedKind):
    """Its coupled motion is given by the components of ω = 2h, where h·λ is what it feels."""

    word = LevelSite.word
    kind: LevelSite

    @property
    def commuting(self) -> frozenset[str]:
        return frozenset(name for name in self.kind.generators if name[0] == "z")

    def component(self, slot: int | str) -> str:
        return self.kind.generators[int(slot)]

    def start(self, rows: np.ndarray) -> Start:
        return {}

    def trial_states(self, start: Start, normals: np.ndarray) -> Iterable[Array]:
        """In the first six all sites are alike, and each symbol is as large as it can be."""
        found = normals / 2**0.5
        found[..., :6] = np.sign(normals[:, :1, :6]) + 1e-3 * normals[..., :6]
        return found

    @cached_property
    def _structure(self) -> dict[tuple[str, str], list[tuple[str, float]]]:
        """The terms of (i/2)[λa, λb], which has no trace."""
        names, matrices = self.kind.generators, np.array(list(self.kind.arrays.values()))
        overlaps = np.einsum("aij,bji->ab", matrices, matrices).real
        triple = np.einsum("aij,bjk,cki->abc", matrices, matrices, matrices, optimize=True)
        # Each is a multiple of 1/2, so the rounding is exact.
        constants = np.round(-2 * triple.imag @ np.linalg.inv(overlaps)) / 2
        found: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for a, b, c in np.argwhere(constants):
            found.setdefault((names[a], names[b]), []).append((names[c], constants[a, b, c]))
        return found

    def velocity(self, motion: Components, state: Components, /) -> Components:
        found: Components = {}
        for (a, b), terms in self._structure.items():
            if a in motion:
                change = motion[a] * sum(float(weight) * state[c] for c, weight in terms)
                found[b] = found[b] + change if b in found else change
        return found

    def bracket(self, first: Components, second: Components) -> Components:
        """The components of (i/2)[first·λ, second·λ]."""
        found: Components = {}
        for (a, b), terms in self._structure.items():
            for c, weight in terms if a in first and b in second else ():
                found[c] = found.get(c, 0) + float(weight) * first[a] * second[b]
        return found


class NumericalPauli(NumericalLevels):
    word = PauliSite.word

    def trial_states(self, start: Start, normals: np.ndarray) -> Iterable[Array]:
        """Those of a spin on its sphere."""
        spins = normals * (np.sqrt(3) / np.linalg.norm(normals, axis=0))
        spins[..., :6] = np.hstack([np.eye(3), -np.eye(3)])[:, None] + 1e-3 * spins[..., :6]
        return spins
