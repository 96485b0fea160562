"""Random numbers as a hash of (seed, stream, step, site, trajectory).

No state is carried, so a trajectory sees the same numbers in any chunk and on any device.
`jax.random` costs more per number than a whole step of a spin; this costs a few integer
operations. The mixing function is Chris Wellons' public-domain "lowbias32".
"""

from __future__ import annotations

import numbers
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.inputs.values import is_traced

_WORD = np.uint32


def mix(x: Array) -> Array:
    """A permutation of the 32-bit words in which every output bit depends on every input bit."""
    x = (x ^ (x >> 16)) * _WORD(0x7FEB352D)
    x = (x ^ (x >> 15)) * _WORD(0x846CA68B)
    return x ^ (x >> 16)


Seed: TypeAlias = int | jax.Array
"""An integer, or under a JAX transformation an array."""


def seed_words(seed: Array) -> Array:
    """The low and the high word of a seed. `jax.random.key(n)` is the seed n."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed) if seed.ndim == 0 else seed
    shape, dtype = getattr(seed, "shape", None), getattr(seed, "dtype", None)
    if shape == (2,) and dtype == _WORD:  # the data of a key, or jax.random.PRNGKey(n)
        return seed[::-1] if is_traced(seed) else np.asarray(seed)[::-1]
    if is_traced(seed):
        if shape != () or not jnp.issubdtype(seed.dtype, np.integer):
            raise ValueError(
                f"seed: expected one integer or one JAX key, got {dtype} of shape {shape}. For "
                "several seeds, map over jnp.arange(n) or jax.random.split(key, n)."
            )
        high = seed >> 32 if seed.dtype.itemsize > 4 else jnp.zeros_like(seed)
        return jnp.stack([seed.astype(_WORD), high.astype(_WORD)])
    if shape == ():
        seed = seed.item()
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        got = f"an array of shape {shape}" if shape else repr(seed)
        raise ValueError(
            f"seed: expected an integer from 0 to 2**64 - 1, or one JAX key; got {got}."
        )
    return np.array([int(seed) % 2**32, int(seed) >> 32], _WORD)


def read_seed(seed: Array) -> Seed:
    """A seed as a Python integer, unless it is traced."""
    with jax.ensure_compile_time_eval():
        words = seed_words(seed)
    return seed if is_traced(words) else int(words[0]) + (int(words[1]) << 32)


def draws(
    kind: Callable[[str, Array, int], Array], step: Array, suffix: str = ""
) -> Callable[[str, int], Array]:
    """One kind of numbers at one step, by stream and number of rows. A `suffix` gives new ones."""
    return lambda stream, rows: kind(stream + suffix, step, rows)


def to_normal(uniform: Array) -> Array:
    return jax.lax.erf_inv(uniform).astype(float) * 2**0.5


@dataclass(frozen=True)
class Randomness:
    """The numbers of some trajectories. Each draw has shape (sites, trajectories)."""

    key: Array
    trajectories: Array
    numbers: Array

    @staticmethod
    def of(seed: Array, numbers: Array) -> Randomness:
        seed = jnp.asarray(seed)
        first = mix(mix(seed[0] + _WORD(0x9E3779B9)) ^ seed[1])
        second = mix(mix(seed[1] + _WORD(0x85EBCA6B)) + first)
        hashed = mix(numbers.astype(_WORD) + second)[None]
        return Randomness(jnp.stack([first, second]), hashed, numbers)

    def words(self, stream: str, step: Array, sites: int) -> Array:
        salt = _WORD(zlib.crc32(stream.encode()))
        first = mix(mix(self.key[0] ^ salt) + jnp.asarray(step).astype(_WORD))
        places = mix(jnp.arange(sites, dtype=_WORD) ^ mix(first + self.key[1]))[:, None]
        return mix(mix(self.trajectories ^ first) + places)

    def signs(self, stream: str, step: Array, sites: int) -> tuple[Array, Array]:
        """Two independent fair bits."""
        words = self.words(stream, step, sites)
        return words >= _WORD(2**31), (words & _WORD(2**30)) > 0

    def sign(self, stream: str, step: Array, sites: int) -> Array:
        """±1."""
        return jnp.where(self.signs(stream, step, sites)[0], 1.0, -1.0).astype(float)

    def uniform(self, stream: str, step: Array, sites: int) -> Array:
        """Uniform on (−1, 1), in 2²³ even steps."""
        steps = jax.lax.bitcast_convert_type(self.words(stream, step, sites), np.int32) >> 9
        return (steps.astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-22)

    def normal(self, stream: str, step: Array, sites: int) -> Array:
        """Standard normals, cut at 5.3 standard deviations."""
        return to_normal(self.uniform(stream, step, sites))

    def three_point(self, stream: str, step: Array, sites: int) -> Array:
        """0 or ±√3, with the first five moments of a standard normal."""
        words, sixth = self.words(stream, step, sites), _WORD(2**32 // 6)
        return jnp.where(words < sixth, -(3**0.5), jnp.where(words > ~sixth, 3**0.5, 0.0)).astype(
            float
        )

    def circle(self, stream: str, step: Array, sites: int) -> tuple[Array, Array]:
        """(cos φ, sin φ) for a uniform angle, by a series: XLA calls libm for each sine."""
        angle = self.uniform(stream, step, sites).astype(float) * (np.pi / 4)
        square, cos, sin = angle * angle, 1.0, 1.0
        for k in range(16, 0, -2):
            cos, sin = (
                1 - cos * square * (1 / (k * (k - 1))),
                1 - sin * square * (1 / (k * (k + 1))),
            )
        sin = sin * angle
        for _ in range(2):
            cos, sin = cos * cos - sin * sin, 2 * sin * cos
        return cos, sin
