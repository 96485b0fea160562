"""The exact maps of each cluster's own master equation, worked out once with NumPy.

A Hermitian matrix is held as the real one Re Δ + Im Δ. Then tr(AΔ) is a plain scalar product.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.stepping.collocation import NODES
from keldyshtwa.numerics.stepping.timescales import slowest_rate

from .inside import Interior
from .layout import Batch
from .placing import ClusterTerms

# The angle of one Magnus step, and limits on the work and on the numbers that are stored.
_ANGLE, _MAX_WORK, _MAX_STORED = 0.25, 2e12, 2e8
# What the noise that is left out may add up to in a second moment, over the whole run: for coupled
# sites, and for a cluster with many states. Means are exact without it.
_SPARED, _SPARED_IF_LARGE, _LARGE, _ROUNDING = 0.005, 0.02, 10, 1e-13
_MAX_RADIANS = 1e11


class ClusterMaps(NamedTuple):
    """Along the first two axes, the stretches of time and the clusters, or one for all.

    For a closed cluster `mean` is the unitary matrix. For an open one it is the real matrix of the
    map, and `kraus` its Kraus operators, one below the other. Complex parts lie along a third axis.
    """

    mean: np.ndarray
    kraus: np.ndarray | None


def parts_of(matrix: np.ndarray) -> np.ndarray:
    return np.stack([matrix.real, matrix.imag], axis=-3)


def _summed(terms: Iterable[tuple[sp.Expr, np.ndarray]]) -> dict[sp.Expr, np.ndarray]:
    found: dict[sp.Expr, np.ndarray] = {}
    for signal, matrix in terms:
        found[signal] = found[signal] + matrix if signal in found else matrix
    return found


@dataclass(frozen=True, eq=False)
class OwnMotion:
    """The master equation of a cluster, in matrices that each go with a signal."""

    batch: Batch
    interior: Interior
    values: Values

    def _matrices(self, terms: ClusterTerms) -> dict[sp.Expr, np.ndarray]:
        found = _summed((signal, self.batch.matrix(word) * x) for word, signal, x in terms)
        return {signal: matrix.toarray() for signal, matrix in found.items()}  # type: ignore[attr-defined]

    def _signal(self, signal: sp.Expr, times: np.ndarray) -> np.ndarray:
        return np.ones(len(times)) * self.values.finite(signal, time=times)

    @cached_property
    def _hamiltonian(self) -> dict[sp.Expr, np.ndarray]:
        zero = np.zeros((self.batch.dimension,) * 2, complex)
        return {sp.S.One: zero} | self._matrices(self.interior.hamiltonian)

    @cached_property
    def _generator(self) -> dict[tuple[sp.Expr, ...], np.ndarray]:
        """By three signals, of which the last is conjugated. If open, it acts on Δ row by row."""
        one, unit = sp.S.One, np.eye(self.batch.dimension)
        if not self.batch.open:
            return {(signal, one, one): -1j * h for signal, h in self._hamiltonian.items()}
        terms = [
            ((signal, one, one), -1j * (np.kron(h, unit) - np.kron(unit, h.T)))
            for signal, h in self._hamiltonian.items()
        ]
        for rate, signal, *sides in self.interior.jumps:
            for (f, jump), (g, partner) in product(*(self._matrices(x).items() for x in sides)):
                loss = partner.conj().T @ jump
                drain = (np.kron(loss, unit) + np.kron(unit, loss.T)) / 2
                terms.append(((signal, f, g), rate * (np.kron(jump, partner.conj()) - drain)))
        return _summed(terms)  # type: ignore[arg-type]

    def _weights(self, times: np.ndarray) -> np.ndarray:
        """Of the parts of the generator, of shape (times, parts)."""
        signals = ([self._signal(each, times) for each in key] for key in self._generator)
        return np.stack([rate * f * np.conj(g) for rate, f, g in signals], axis=-1)

    def check_hermitian(self, times: np.ndarray) -> None:
        """Word by word, to the rounding of its own terms."""
        found: dict[object, np.ndarray] = {}
        for word, signal, number in self.interior.hamiltonian:
            value = number * self._signal(signal, times)
            found[word] = found.get(word, 0) + np.stack([value.imag, abs(value)])
        if any((abs(unreal) > 1e-9 * size).any() for unreal, size in found.values()):
            raise ValueError(
                "params: with these values H is not Hermitian. Check the symmetry of its couplings."
            )

    def rates(self, times: np.ndarray) -> np.ndarray:
        """At which the fastest site turns or decays."""
        squares = np.zeros((len(self.batch.families), len(times)))

        def sizes(terms: ClusterTerms) -> dict[object, np.ndarray]:
            found = _summed((w, x * self._signal(f, times)) for w, f, x in terms)  # type: ignore[misc]
            return {word: abs(value) for word, value in found.items() if word}

        for word, size in sizes(self.interior.hamiltonian).items():
            squares[[k for k, _ in word]] += (2 * size) ** 2  # type: ignore[attr-defined]
        decay = np.zeros_like(squares)
        for rate, signal, jump, partner in self.interior.jumps:
            touched = list({k for word, *_ in jump for k, _ in word})
            strength = sum(sizes(jump).values()) * sum(sizes(partner).values())
            decay[touched] += abs(rate * self._signal(signal, times)) * strength
        return np.sqrt(squares + decay**2).max(axis=0)

    @cached_property
    def _norms(self) -> np.ndarray:
        return np.array([abs(each).sum(axis=1).max() for each in self._generator.values()])

    @property
    def speed(self) -> float:
        """A bound on the rates of a steady motion."""
        return float(self._norms[0])

    @property
    def slowest(self) -> float:
        """Of the decays of a steady motion."""
        return slowest_rate(np.array([*self._generator.values()])) if self.batch.open else np.inf

    def _exponentials(self, exponents: np.ndarray) -> np.ndarray:
        if self.batch.open:
            return scipy.linalg.expm(exponents)
        angles, axes = np.linalg.eigh(1j * exponents)
        return axes * np.exp(-1j * angles)[..., None, :] @ axes.conj().swapaxes(-1, -2)

    def steady(self, lengths: np.ndarray, span: float) -> np.ndarray:
        [generator] = self._generator.values()
        if self.speed * span > _MAX_RADIANS:
            raise ValueError(
                f"times: a site turns by over {_MAX_RADIANS:.0e} radians, which rounding cannot "
                "follow. Check the units, or go to a rotating frame."
            )
        if self.batch.open:
            return self._exponentials(generator * lengths[:, None, None])
        angles, axes = np.linalg.eigh(1j * generator)
        return axes * np.exp(-1j * angles * lengths[:, None, None]) @ axes.conj().T

    def varying(self, marks: np.ndarray, edges: np.ndarray, copies: int) -> np.ndarray:
        """From each mark to the next, by Magnus steps of fourth order. `edges` resolve the signals,
        and the same work is to be done for this many `copies`."""
        parts, grid = np.array(list(self._generator.values())), np.union1d(marks, edges)
        lengths = np.diff(grid)
        rates = (abs(self._weights(grid[:-1] + node * lengths)) @ self._norms for node in NODES)
        counts = np.maximum(np.ceil(np.maximum(*rates) * lengths / _ANGLE), 2)
        if counts.sum() * copies * (len(parts[0]) ** 3 * 100 + 5e5) > _MAX_WORK:
            raise ValueError(
                f"times: the maps of this H(t) take {counts.sum() * copies:.3g} exponentials of "
                f"{len(parts[0])}×{len(parts[0])} matrices, which is too much. Take smaller "
                "clusters or a shorter run, or go to a rotating frame."
            )
        totals = np.append(0, np.cumsum(counts)).astype(int)
        fine = np.interp(np.arange(totals[-1] + 1), totals, grid)
        steps, ends = np.diff(fine), set(totals[np.searchsorted(grid, marks[1:])].tolist())
        weights = [self._weights(fine[:-1] + node * steps) * steps[:, None] for node in NODES]
        found, so_far, chunk = [], None, max(10**6 // parts[0].size, 1)
        for start in range(0, len(steps), chunk):
            early, late = (np.tensordot(each[start : start + chunk], parts, 1) for each in weights)
            exponents = (early + late) / 2 + (late @ early - early @ late) * (3**0.5 / 12)
            for k, each in enumerate(self._exponentials(exponents), start + 1):
                so_far = each if so_far is None else each @ so_far
                if k in ends:
                    found.append(so_far)
                    so_far = None
        return np.array(found)


def _on_real_matrices(maps: np.ndarray, size: int) -> np.ndarray:
    """Δ = ((1 + i) M + (1 − i) Mᵀ)/2 for M = Re Δ + Im Δ."""
    transposed = maps[..., np.arange(size**2).reshape(size, size).T.ravel()]
    return ((1 - 1j) * ((1 + 1j) * maps + (1 - 1j) * transposed) / 2).real


def _kraus(maps: np.ndarray, size: int, spare: float) -> np.ndarray:
    """From the eigenvectors of Choi's matrix, the heaviest first. Those are left out whose chance
    is together at most `spare`, in any state."""
    choi = maps.reshape(-1, size, size, size, size).swapaxes(2, 3).reshape(-1, size**2, size**2)
    weights, vectors = np.linalg.eigh(choi)
    operators = (vectors * np.sqrt(weights.clip(0))[:, None]).swapaxes(1, 2)
    operators = operators.reshape(len(choi), -1, size, size)
    chances = np.abs(np.cumsum(operators.conj().swapaxes(2, 3) @ operators, axis=1)).sum(axis=2)
    count = (chances.max(axis=2) > spare + _ROUNDING * size**2).sum(axis=1).max()
    return operators[:, : -count - 1 : -1].reshape(*maps.shape[:-2], count * size, size)


def check_stored(batch: Batch, maps: int) -> None:
    if maps * batch.dimension ** (4 if batch.open else 2) * 3 > _MAX_STORED:
        raise ValueError(
            f"times: this run needs {maps:,} different maps of clusters with {batch.dimension} "
            "states, which is too many to hold. Take smaller clusters, evenly spaced times, or "
            "fewer steps of an H(t)."
        )


def tabulated(
    batch: Batch, maps: Sequence[np.ndarray], kinds: np.ndarray, coupled: bool, steps: int
) -> ClusterMaps:
    """`maps` has those of each different cluster, and `kinds` says which each cluster has."""
    whole, chosen = np.stack(maps, axis=1), kinds if len(maps) > 1 else [0]
    if not batch.open:
        return ClusterMaps(parts_of(whole)[:, chosen], None)
    spare = _SPARED_IF_LARGE if batch.dimension > _LARGE else _SPARED * coupled
    kraus = parts_of(_kraus(whole, batch.dimension, spare / steps))
    return ClusterMaps(_on_real_matrices(whole, batch.dimension)[:, chosen], kraus[:, chosen])
