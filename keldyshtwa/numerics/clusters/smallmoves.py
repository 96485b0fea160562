"""The moves of a single open site with two or three levels, written out entry by entry.

They are those of `moves.py`. In this form XLA does a whole move in one loop, several times faster.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, combinations, product
from typing import Any

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.kinds.kind import Components, numerical
from keldyshtwa.numerics.stepping.fusion import stored, together
from keldyshtwa.sites.levels import level_kind

from .moves import Moves
from .ownmaps import ClusterMaps
from .pairs import Complex

# The series of exp(A/2³) to this order is exact to 10⁻⁸ for angles up to 4.
_ORDER, _HALVINGS = 9, 3


def _sum(terms: Iterable[Array]) -> Array:
    """The integer 0 stands for an entry that is always zero, and costs nothing."""
    kept = [each for each in terms if not (isinstance(each, int) and each == 0)]
    return sum(kept[1:], kept[0]) if kept else 0


def _product(a: Array, b: Array) -> Array:
    return 0 if any(isinstance(x, int) and x == 0 for x in (a, b)) else a * b


@dataclass(frozen=True)
class Value:
    """One complex entry. Matrices of them are NumPy arrays of objects."""

    re: Array = 0
    im: Array = 0

    def __add__(self, other: Value) -> Value:
        return Value(_sum((self.re, other.re)), _sum((self.im, other.im)))

    def __mul__(self, other: Any) -> Value:
        a, b = self.re, self.im
        c, d = (other.re, other.im) if isinstance(other, Value) else (other, 0)
        real = _sum((_product(a, c), -_product(b, d)))
        return Value(real, _sum((_product(a, d), _product(b, c))))

    def conjugate(self) -> Value:
        return Value(self.re, -self.im)


def _array(entries: Iterable[Any], *shape: int) -> np.ndarray:
    listed = list(entries)
    return np.fromiter(listed, object, len(listed)).reshape(*shape)


def _at_once(arrays: list[Array]) -> list[Array]:
    return list(together({str(k): each for k, each in enumerate(arrays)}).values())


def _joined(values: np.ndarray) -> np.ndarray:
    """From one loop."""
    parts = {f"{k} {n}": x for k, z in enumerate(values.flat) for n, x in enumerate((z.re, z.im))}
    parts |= together({k: x for k, x in parts.items() if not isinstance(x, int | float)})
    return _array(
        (Value(parts[f"{k} 0"], parts[f"{k} 1"]) for k in range(values.size)), *values.shape
    )


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """Of an anti-Hermitian A without trace. As A³ = pA + q, it is c₀ + c₁A + c₂A²."""
    size, small = len(matrix), matrix * 0.5**_HALVINGS
    square = small @ small
    p = Value(_product(square.trace().re, 0.5))
    q = Value(0, _product((square * small.T).sum().im, 1 / 3) if size > 2 else 0)
    c0, c1, c2 = Value(1.0), Value(), Value()
    for n in range(_ORDER, 0, -1):
        c0, c1, c2 = Value(1.0) + c2 * q * (1 / n), (c0 + c2 * p) * (1 / n), c1 * (1 / n)
    for _ in range(_HALVINGS):
        third, fourth = c1 * c2 * 2, c2 * c2
        c0, c1, c2 = (
            c0 * c0 + third * q,
            c0 * c1 * 2 + third * p + fourth * q,
            c0 * c2 * 2 + c1 * c1 + fourth * p,
        )
    c0, c1, c2 = _joined(_array((c0, c1, c2), 3))
    found = small * c1 + square * c2
    found[np.diag_indices(size)] += c0
    return _joined(found)


def _phase(angle: Array) -> Value:
    """exp(i angle), by the same series."""
    found = Value(1.0)
    for n in range(_ORDER, 0, -1):
        found = Value(1.0) + found * Value(0, angle * (0.5**_HALVINGS / n))
    for _ in range(_HALVINGS):
        found = Value(found.re * found.re - found.im * found.im, 2 * found.re * found.im)
    return found


@dataclass(frozen=True)
class SmallMoves(Moves):
    """A state has one array for each entry of Re Δ + Im Δ, and for each part of an entry of ψ."""

    @property
    def _size(self) -> int:
        return self.batch.dimension

    @property
    def _places(self) -> list[tuple[int, ...]]:
        return list(product(range(self._size), repeat=2))

    def vectors(self, state: Components) -> Complex:
        parts = ([state[f"{part} {k}"] for k in range(self._size)] for part in ("re", "im"))
        return Complex(*map(jnp.stack, parts))[:, None]

    def matrix(self, state: Components) -> Array:
        entries = jnp.stack([state[f"{a} {b}"] for a, b in self._places])
        return entries.reshape(self._size, self._size, *entries.shape[1:])

    def state(self, vectors: Complex, matrix: Array | None = None) -> Components:
        assert matrix is not None
        psi = vectors.reshape(self._size)
        return self._named(map(Value, psi.re, psi.im), [matrix[a, b] for a, b in self._places])

    def _named(self, psi: Iterable[Value], entries: Iterable[Array]) -> Components:
        found = {f"{a} {b}": x for (a, b), x in zip(self._places, entries, strict=True)}
        for k, value in enumerate(psi):
            found |= {f"re {k}": value.re, f"im {k}": value.im}
        return found

    def _psi(self, state: Components) -> np.ndarray:
        return _array((Value(state[f"re {k}"], state[f"im {k}"]) for k in range(self._size)), -1)

    def _symmetrised(self, first: np.ndarray, second: np.ndarray) -> list[Array]:
        """The entries of Σ_k (a_k b_k† + b_k a_k†)."""
        half = first.T @ second.conj()
        whole = (half[a, b] + half[b, a].conjugate() for a, b in self._places)
        return [
            _sum((x.re, x.im if a != b else 0))
            for x, (a, b) in zip(whole, self._places, strict=True)
        ]

    def _signs(self, random: Randomness, number: Array, rows: int) -> np.ndarray:
        """±½ ± i/2, from two bits of a word each."""
        streams = (f"{self.name} kick {k}" for k in range(-(-rows // 16)))
        words = [stored(random.words(each, number, self.batch.count)) for each in streams]
        bits = [jnp.where(word & np.uint32(1 << k), 0.5, -0.5) for word in words for k in range(32)]
        return _array(map(Value, bits[: 2 * rows : 2], bits[1::2]), rows)

    def own_motion(
        self, state: Components, maps: ClusterMaps, random: Randomness, number: Array
    ) -> Components:
        """It is cut into several loops, since XLA does not vectorise one that is too long."""
        assert maps.kraus is not None
        size, rows = self._size, maps.kraus.shape[-2]
        mean, parts = stored(maps.mean[..., None]), stored(maps.kraus[..., None])
        entries = (Value(parts[:, 0, m, n], parts[:, 1, m, n]) for m, n in np.ndindex(rows, size))
        kraus, psi = _array(entries, rows, size), self._psi(state)
        noise = self._signs(random, number, rows)
        pairs = (kraus[k : k + 2 * size] for k in range(0, rows, 2 * size))
        branches = np.concatenate([_joined(each @ psi) for each in pairs]).reshape(-1, size)
        back = self._symmetrised(psi[None], _joined(kraus.conj().T @ noise)[None])
        before = _at_once(
            [state[f"{a} {b}"] - x for (a, b), x in zip(self._places, back, strict=True)]
        )
        mapped = stored(
            [_sum(row[:, n] * x for n, x in enumerate(before)) for row in mean.swapaxes(0, 1)]
        )
        after = self._symmetrised(branches, noise.reshape(-1, size))
        found = _at_once([x + y for x, y in zip(mapped, after, strict=True)])
        return self._named(_jumped(branches, stored(self.uniform(random, "jump", number))), found)

    def turned(self, state: Components, angles: Mapping[int, Components]) -> Components:
        size, kind = self._size, level_kind(self.batch.families[0])
        exponent = _array([Value()] * size**2, size, size)
        for name, angle in angles[0].items():
            for at in map(tuple, np.argwhere(matrix := -0.5j * kind.arrays[name])):
                entry = Value(*(float(x) or 0 for x in (matrix[at].real, matrix[at].imag)))
                exponent[at] += entry * angle
        if set(angles[0]) <= numerical(self.batch.families[0]).commuting:
            return self._dephased(state, [each.im for each in exponent.diagonal()])
        unitary = _exponential(exponent)
        pairs = ((state[f"{a} {b}"], state[f"{b} {a}"], a != b) for a, b in self._places)
        delta = _array(
            (Value((x + y) / 2, (x - y) / 2) if off else Value(x) for x, y, off in pairs),
            size,
            size,
        )
        delta = unitary @ delta @ unitary.conj().T
        upper = (delta[a, b] if a <= b else delta[b, a].conjugate() for a, b in self._places)
        found = [
            _sum((x.re, x.im if a != b else 0))
            for x, (a, b) in zip(upper, self._places, strict=True)
        ]
        return together(self._named(unitary @ self._psi(state), found))

    def _dephased(self, state: Components, angles: list[Array]) -> Components:
        """Under the diagonal matrix exp(i angles), but for the phase of the first level."""
        phases = [Value(1.0), *_joined(_array((_phase(x - angles[0]) for x in angles[1:]), -1))]
        psi, found = self._psi(state), Components()
        for a, b in combinations(range(self._size), 2):
            turned = Value(state[f"{b} {a}"], state[f"{a} {b}"]) * phases[a] * phases[b].conjugate()
            found |= {f"{b} {a}": turned.re, f"{a} {b}": turned.im}
        for k in range(1, self._size):
            turned = psi[k] * phases[k]
            found |= {f"re {k}": turned.re, f"im {k}": turned.im}
        return state | together(found)

    def symbols(self, state: Components) -> list[Components]:
        def trace(matrix: np.ndarray) -> Array:
            weights = matrix.real + matrix.imag
            return _sum(float(weights[a, b]) * state[f"{a} {b}"] for a, b in np.argwhere(weights))

        return [{name: trace(x) for name, x in level_kind(self.batch.families[0]).arrays.items()}]


def _jumped(branches: np.ndarray, uniform: Array) -> np.ndarray:
    """One of them by its squared length, and normalised."""
    chances = [(each * each.conj()).sum().re for each in branches]
    *below, whole = accumulate(chances)
    number, chance = 0 * whole, chances[0]
    for k, limit in enumerate(below, start=1):
        later = limit < uniform * whole
        number, chance = jnp.where(later, k, number), jnp.where(later, chances[k], chance)
    number, scale = _at_once([number, jnp.sqrt(1 / chance)])
    shares = (Value(jnp.where(number == k, scale, 0)) for k in range(len(branches)))
    return _joined(_array(shares, -1) @ branches)
