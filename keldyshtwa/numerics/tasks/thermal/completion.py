"""The exact completion of an Ising model's imaginary-time SDE.

The truncation drops the diffusion −J_ij (1 − z_i²)(1 − z_j²) between sites. A Weyl symbol is
linear in each z_i, so λ_i (1 − z_i²)² may be added on the diagonal, and then nothing is dropped.
With K = λ − J = BBᵀ and z = tanh h, from h = 0:

    dh = (Kz − b) dτ + B dW,        d log w = −H(z) dτ.

The weighted density of h is proportional to Normal(h; −bτ, Kτ) Π cosh h_i.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.couplings.formats import Dense, Sparse
from keldyshtwa.numerics.geometry.randomness import Randomness

from .imaginary import SpinComponents
from .ising import Ising
from .population import Advance

_FEW_COLOURS, _FACTORS = 4, 512


class CompletionData(NamedTuple):
    """`colours` is None where the spins are swept one by one."""

    couplings: Dense | Sparse
    noise: Dense | Sparse
    fields: Array
    shift: Array
    colours: Array | None
    sweeps: Array


def _log_cosh(h: Array) -> Array:
    """Σ_i log(2 cosh h_i). Logarithms are slow, so factors up to 2 are multiplied first."""
    factors = 1 + jnp.exp(-2 * jnp.abs(h))
    blocks = (factors[k : k + _FACTORS].prod(axis=0) for k in range(0, len(h), _FACTORS))
    return jnp.abs(h).sum(axis=0) + sum(map(jnp.log, blocks))


@dataclass(frozen=True)
class Completion:
    """Euler steps, weighted by the ratio of the exact kernel to Euler's: no bias at any step."""

    count: int
    noises: int
    moves: bool

    @staticmethod
    def bind(ising: Ising, sweeps: int) -> tuple[Completion, CompletionData]:
        shift, noise = ising.completion
        kernel, colours = Sparse.of if ising.sparse else Dense, ising.colours()
        together = ising.sparse or colours.max() < _FEW_COLOURS
        data = CompletionData(
            kernel(ising.matrix),
            kernel(noise),
            ising.fields,
            shift,
            colours[:, None] if together else None,
            np.int32(sweeps),
        )
        return Completion(len(shift), noise.shape[1], sweeps > 0), data

    def start(self, data: CompletionData, random: Randomness) -> Array:
        return jnp.zeros((self.count, random.trajectories.shape[1]))

    def spins(self, state: Array) -> SpinComponents:
        """The state is diagonal, and the average of a symbol over φ is its value at x = y = 0."""
        return {"x": jnp.zeros_like(state), "y": jnp.zeros_like(state), "z": jnp.tanh(state)}

    def energy(self, data: CompletionData, z: Array) -> Array:
        return (z * (data.couplings.apply(z, jnp) / 2 + data.fields)).sum(axis=0)

    def _increments(
        self, data: CompletionData, z: Array, normals: Array, span: Array
    ) -> tuple[Array, Array]:
        pull = (data.shift * z - data.couplings.apply(z, jnp)) * span
        return pull, data.noise.apply(normals, jnp) * jnp.sqrt(span)

    def step(
        self,
        data: CompletionData,
        random: Randomness,
        number: Array,
        tau: Array,
        dt: Array,
        state: Array,
    ) -> Advance:
        h = self._moved(data, random, number, tau, state) if self.moves else state
        z = jnp.tanh(h)
        pull, noise = self._increments(data, z, random.normal("step", number, self.noises), dt)
        new = h + pull + noise - data.fields * dt
        # The mean of this gain tends to −H(z) dt.
        gain = _log_cosh(new) - _log_cosh(h) - (z * (noise + pull / 2)).sum(axis=0)
        return Advance(new, gain - data.shift.sum() * dt / 2)

    def _moved(
        self, data: CompletionData, random: Randomness, number: Array, tau: Array, h: Array
    ) -> Array:
        """Classical spins given h, heat-bath sweeps, then h given the spins.

        The weighted density of h is the marginal of a joint one in which the spins follow the
        Gibbs distribution at τ, so none of the three changes it.
        """

        def sweep(k: Array, spins: Array) -> Array:
            uniform = random.uniform("sweep", number * data.sweeps + k, self.count)
            threshold = (jnp.log((1 + uniform) / (1 - uniform)) / 2).astype(float)
            threshold = threshold + tau * data.fields

            def colour(which: Array, spins: Array) -> Array:
                up = threshold + tau * data.couplings.apply(spins, jnp) < 0
                return jnp.where(data.colours == which, jnp.where(up, 1.0, -1.0), spins)

            def site(which: Array, spins: Array) -> Array:
                up = threshold[which] + tau * (data.couplings[0][which] @ spins) < 0
                return spins.at[which].set(jnp.where(up, 1.0, -1.0))

            if data.colours is None:
                return jax.lax.fori_loop(0, self.count, site, spins)
            return jax.lax.fori_loop(np.int32(0), data.colours.max() + 1, colour, spins)

        up = random.uniform("spins", number, self.count) < jnp.tanh(h)
        spins = jax.lax.fori_loop(np.int32(0), data.sweeps, sweep, jnp.where(up, 1.0, -1.0))
        pull, noise = self._increments(data, spins, random.normal("move", number, self.noises), tau)
        return pull + noise - data.fields * tau
