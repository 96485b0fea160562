"""The state of a batch of clusters, and what is done to it.

A closed cluster is Δ = φφ† − χχ†, with both vectors side by side. An open one is the real matrix
Re Δ + Im Δ, and its reference vector ψ.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.kinds.kind import Components, numerical
from keldyshtwa.numerics.stepping.fusion import stored
from keldyshtwa.sites.levels import level_kind

from .layout import Batch, ClusterWord
from .ownmaps import ClusterMaps
from .pairs import Complex, by_complex_table, by_table, exponential, on_axis, total

_TERMS_PER_LOOP = 8
_SIGNS = np.array([1.0, -1.0])[:, None, None]


def unpacked(matrix: Array) -> Complex:
    transposed = matrix.swapaxes(0, 1)
    return Complex((matrix + transposed) / 2, (matrix - transposed) / 2)


def _symmetrised(first: Complex, second: Complex) -> Array:
    """Σ_k (a_k b_k† + b_k a_k†), as a real matrix."""
    plus, minus = stored((second.re + second.im, second.re - second.im))

    def terms(a: Complex, plus: Array, minus: Array) -> Array:
        forth = a.re[:, None] * minus[None] + a.im[:, None] * plus[None]
        return forth + a.re[None] * plus[:, None] - a.im[None] * minus[:, None]

    found = 0
    for k in range(len(plus)):
        found = found + terms(first[k], plus[k], minus[k])
        found = stored(found) if k % _TERMS_PER_LOOP == _TERMS_PER_LOOP - 1 else found
    return found


def _unitary(family: str, angles: Components) -> Complex:
    """exp(−i angles·λ/2)."""
    kind, like = level_kind(family), next(iter(angles.values()))
    exponents = {name: -0.5j * kind.arrays[name][..., None, None] for name in angles}
    zero = jnp.zeros((kind.size, kind.size, *like.shape))
    parts = (
        sum((part(x) * angles[name] for name, x in exponents.items() if part(x).any()), zero)
        for part in (np.real, np.imag)
    )
    matrix = Complex(*parts)
    if kind.size > 2:
        return exponential(matrix)
    # As for a spin: a quaternion, with the Padé form of the tangent.
    square = stored(matrix.im[0, 0] ** 2 + matrix.re[0, 1] ** 2 + matrix.im[0, 1] ** 2)
    real, stretch = 1 - 0.4 * square, 1 - square * (1 / 15)
    norm = stored(jnp.sqrt(real * real + square * stretch * stretch))
    matrix = matrix * stored(stretch / norm)
    return stored(Complex(matrix.re + np.eye(2)[..., None, None] * stored(real / norm), matrix.im))


def _phases(family: str, angles: Components) -> Complex:
    """The diagonal of that matrix, if it has no other entries."""
    arrays = level_kind(family).arrays
    half = sum(-arrays[k].diagonal().real[:, None, None] / 4 * x for k, x in angles.items())
    root = Complex(1 - 0.4 * half**2, half * (1 - half**2 * (1 / 15)))
    return stored(root * root * stored(1 / (root.re**2 + root.im**2)))


@dataclass(frozen=True)
class Moves:
    """The arrays of a state have the shape (rows, trajectories), as those of any site have."""

    batch: Batch
    name: str

    def _shaped(self, array: Array, *shape: int) -> Array:
        return array.reshape(*shape, self.batch.count, array.shape[-1])

    def vectors(self, state: Components) -> Complex:
        """φ and χ along the second axis, or ψ."""
        size, count = self.batch.dimension, 1 if self.batch.open else 2
        return Complex(*(self._shaped(state[part], size, count) for part in ("re", "im")))

    def matrix(self, state: Components) -> Array:
        return self._shaped(state["delta"], self.batch.dimension, self.batch.dimension)

    def state(self, vectors: Complex, matrix: Array | None = None) -> Components:
        found = {"re": vectors.re, "im": vectors.im} | ({} if matrix is None else {"delta": matrix})
        return {name: array.reshape(-1, array.shape[-1]) for name, array in found.items()}

    def uniform(self, random: Randomness, stream: str, number: Array) -> Array:
        return (random.uniform(f"{self.name} {stream}", number, self.batch.count) + 1.0) / 2

    def sample(self, start: Mapping[str, Array], random: Randomness, sampling: str) -> Components:
        """ψ is an eigenvector of the state, by its weight. χ has a random phase over √2 on each of
        the others, and Δ = ψψ† + ψχ† + χψ†."""
        size, stream = self.batch.dimension, f"{self.name} initial phases"
        level = (self.uniform(random, "initial level", 0) > start["steps"][..., None]).sum(axis=0)
        own = (np.arange(size)[:, None, None] == level) * 1.0
        if sampling == "ring":
            phases = [x * 0.5**0.5 for x in random.circle(stream, 0, size * self.batch.count)]
        else:
            phases = [x - 0.5 for x in random.signs(stream, 0, size * self.batch.count)]
        real, imaginary = (self._shaped(each, size) * (1 - own) for each in phases)
        both = Complex(jnp.stack([own, real], 1), jnp.stack([0 * own, imaginary], 1))
        both = stored(by_complex_table(start["basis"], both))
        psi, chi = both[:, 0], both[:, 1]
        if self.batch.open:
            return self.state(psi, _symmetrised(psi[None], (psi * 0.5 + chi)[None]))
        return self.state(jax.tree.map(lambda a, b: jnp.stack([a + b, b], 1), psi, chi))

    def resumed(self, state: Components) -> Components:
        """The state of an earlier run, in which an open cluster may have been closed."""
        if not self.batch.open or set(state) != {"re", "im"}:
            return state
        vectors = Moves(replace(self.batch, open=False), self.name).vectors(state)
        psi, chi = vectors[:, 0] + vectors[:, 1] * -1.0, vectors[:, 1]
        return self.state(psi, _symmetrised(psi[None], (psi * 0.5 + chi)[None]))

    def _noise(self, random: Randomness, number: Array, rows: int) -> Complex:
        """±½ ± i/2, from two bits of a word each."""
        words = random.words(f"{self.name} kick", number, -(-rows // 16) * self.batch.count)
        words = stored(self._shaped(words, -1, 1))

        def part(first: int) -> Array:
            shifts = np.arange(first, 32, 2, dtype=np.uint32)[: min(rows, 16), None, None]
            bits = (words >> shifts & np.uint32(1)).reshape(-1, *words.shape[-2:])[:rows]
            return bits.astype(float) - 0.5

        return stored(Complex(part(0), part(1)))

    def own_motion(
        self, state: Components, maps: ClusterMaps, random: Randomness, number: Array
    ) -> Components:
        """With Kraus operators K and noises Z, Δ → Σ K (Δ − ψW† − Wψ†) K† + Σ (Kψ Z† + h.c.), where
        W = Σ K†Z. That keeps the first and second moments exact. Then ψ jumps."""
        vectors, size = self.vectors(state), self.batch.dimension
        if maps.kraus is None:
            return self.state(by_complex_table(maps.mean, vectors))
        psi, noise = vectors[:, 0], self._noise(random, number, maps.kraus.shape[-2])
        adjoint = maps.kraus.swapaxes(-1, -2) * np.array([1.0, -1.0])[:, None, None]
        back = stored(by_complex_table(adjoint, noise))
        branches = stored(by_complex_table(maps.kraus, psi)).reshape(-1, size)
        matrix = self.matrix(state) - _symmetrised(psi[None], back[None])
        matrix = by_table(maps.mean, matrix.reshape(size**2, *matrix.shape[-2:]))
        matrix = self._shaped(matrix, size, size) + _symmetrised(branches, noise.reshape(-1, size))
        return self.state(self._jumped(branches, self.uniform(random, "jump", number)), matrix)

    @staticmethod
    def _jumped(branches: Complex, uniform: Array) -> Complex:
        chances = stored(total((branches.re**2 + branches.im**2).swapaxes(0, 1)))
        below = jnp.tensordot(np.tri(len(chances), dtype=chances.dtype), chances, 1)
        chosen = total((below[:-1] < uniform * below[-1]) * 1) if len(chances) > 1 else 0
        here = np.arange(len(chances))[:, None, None] == chosen
        shares = stored(here / jnp.sqrt(jnp.where(here, chances, 1)))
        return (branches * shares[:, None]).each(total)

    def turned(self, state: Components, angles: Mapping[int, Components]) -> Components:
        """Under exp(−i angles·λ/2), at each of some positions."""
        vectors, size = self.vectors(state), self.batch.dimension
        matrix = stored(unpacked(self.matrix(state))) if self.batch.open else None
        families = self.batch.families
        if all(set(own) <= numerical(families[k]).commuting for k, own in angles.items()):
            phases = Complex(np.ones((1, 1, 1)), np.zeros((1, 1, 1)))
            for k, levels in enumerate(self.batch.sizes):
                same = Complex(np.ones((levels, 1, 1)), np.zeros((levels, 1, 1)))
                factor = _phases(families[k], angles[k]) if k in angles else same
                phases = stored((phases[:, None] * factor[None]).reshape(-1))
            vectors, angles = vectors * phases[:, None], {}
            matrix = None if matrix is None else matrix * phases[:, None] * phases[None].conj()
        for position, own in angles.items():
            unitary = _unitary(self.batch.families[position], own)
            before = prod(self.batch.sizes[:position])
            vectors = on_axis(unitary, vectors, before)
            if matrix is not None:
                matrix = on_axis(unitary.conj(), on_axis(unitary, matrix, before), size * before)
        return self.state(vectors, None if matrix is None else matrix.re + matrix.im)

    def traces(self, state: Components, words: Sequence[ClusterWord]) -> Array:
        """tr(word Δ), of shape (words, clusters, trajectories)."""
        matrices = [self.batch.matrix(word) for word in words]
        if self.batch.open:
            table = np.array([(x.real + x.imag).toarray().ravel() for x in matrices])
            return by_table(table[None], self._shaped(self.matrix(state), -1))
        vectors = self.vectors(state)
        # A word has at most one entry in each row.
        columns = np.array([np.asarray(abs(x).argmax(axis=1)).ravel() for x in matrices])
        entries = np.array([x.sum(axis=1) for x in matrices])[..., None, None, None]

        def trace(word: tuple[Array, Complex]) -> Array:
            moved = vectors[word[0]] * word[1]
            return ((vectors.re * moved.re + vectors.im * moved.im) * _SIGNS).sum(axis=(0, 1))

        return jax.lax.map(trace, (columns, Complex(entries.real, entries.imag)))

    def symbols(self, state: Components) -> list[Components]:
        """Those of the generators at each position, of shape (clusters, trajectories)."""
        kinds = [level_kind(family) for family in self.batch.families]
        if self.batch.open:
            words = [((k, name),) for k, kind in enumerate(kinds) for name in kind.generators]
            rows = iter(self.traces(state, words))
            return [{name: next(rows) for name in kind.generators} for kind in kinds]
        found = []
        for position, kind in enumerate(kinds):
            parts = self.vectors(state).reshape(prod(self.batch.sizes[:position]), kind.size, -1, 2)
            found.append({name: _mean(matrix, parts) for name, matrix in kind.arrays.items()})
        return found


def _mean(matrix: np.ndarray, parts: Complex) -> Array:
    """⟨φ|X|φ⟩ − ⟨χ|X|χ⟩, for vectors with the site's levels along their second axis."""
    terms = []
    for a, b in np.argwhere(np.triu(matrix)):
        pair, entry = parts[:, a].conj() * parts[:, b], complex(matrix[a, b]) * (1 + (a != b))
        terms.append(pair.re * entry.real if entry.real else pair.im * -entry.imag)
    whole = sum(terms[1:], terms[0])
    whole = whole[:, :, 0] - whole[:, :, 1]
    return total(whole.reshape(-1, *whole.shape[-2:]))
