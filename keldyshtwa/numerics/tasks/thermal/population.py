"""One population of weighted trajectories, from infinite temperature to the last β.

Its weighted means are the paper's `eq:iTWA-expectation-values`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.stepping.clock import while_running
from keldyshtwa.sites.spin import SPIN

from .imaginary import SpinComponents
from .schedule import BetaSchedule


class Advance(NamedTuple):
    """One step: the new state, the gain in log weight, and two shares of the spins."""

    state: Any
    gain: Array
    clipped: Array = 0.0
    stopped: Array = 0.0


class Process(Protocol):
    """Hashable. A state is a tree of arrays with the trajectories along the last axis."""

    def start(self, data: Any, random: Randomness) -> Any:
        """A sample of the fully mixed state."""

    def step(
        self, data: Any, random: Randomness, number: Array, tau: Array, dt: Array, state: Any
    ) -> Advance:
        """From τ to τ + dt. `number` labels the random numbers."""

    def spins(self, state: Any) -> SpinComponents:
        """Where the symbols of observables are evaluated."""

    def energy(self, data: Any, z: Array) -> Array:
        """Of configurations z = ±1 under a diagonal H, without its constant."""


class PopulationInputs(NamedTuple):
    """Everything that can change without recompiling.

    The population is resampled when its effective share falls below `threshold`.
    """

    data: Any
    readout: FactorData
    schedule: BetaSchedule
    threshold: Array
    seed: Array


class Census(NamedTuple):
    """A population at each β. `log_z` is the log of its mean weight, and `squares` Σw²/(Σw)²."""

    log_z: Array
    squares: Array
    means: dict[str, Array]
    clipped: Array
    stopped: Array
    best: tuple[Array, Array] | None


class _Carry(NamedTuple):
    """The weights are exp(log_z + log_weight) times their number, with Σ exp(log_weight) = 1."""

    state: Any
    log_weight: Array
    log_z: Array
    clipped: Array
    stopped: Array


@dataclass(frozen=True)
class Population:
    """Hashable, so that equal populations share their compiled code. `batch` is the size."""

    process: Process
    readout: Readout
    batch: int
    diagonal: bool

    def _resampled(self, carry: _Carry, random: Randomness, number: Array) -> _Carry:
        """Systematic resampling. It keeps the mean weight, so that Z stays unbiased."""
        total = jnp.cumsum(jnp.exp(carry.log_weight))
        shift = (random.uniform("comb", number, 1)[0, 0].astype(float) + 1) / 2
        comb = (shift + jnp.arange(self.batch)) / self.batch * total[-1]
        parents = jnp.minimum(jnp.searchsorted(total, comb), self.batch - 1)
        state = jax.tree.map(lambda each: each[..., parents], carry.state)
        return carry._replace(state=state, log_weight=jnp.full(self.batch, -np.log(self.batch)))

    def _census(self, inputs: PopulationInputs, carry: _Carry) -> Census:
        weights, spins = jnp.exp(carry.log_weight), self.process.spins(carry.state)
        values, best = self.readout(inputs.readout, jnp, 0.0, {SPIN: spins}, self.batch), None
        if self.diagonal:
            signs = jnp.where(spins["z"] < 0, -1.0, 1.0)
            energies = self.process.energy(inputs.data, signs)
            best = energies.min(), signs[:, energies.argmin()].astype(np.int8)
        means = {name: each @ weights for name, each in values.items()}
        return Census(carry.log_z, weights @ weights, means, carry.clipped, carry.stopped, best)

    def __call__(self, inputs: PopulationInputs, first: Array, end: Array) -> Census:
        """The population of the trajectories first, first + 1, …."""
        random = Randomness.of(inputs.seed, first + jnp.arange(self.batch, dtype=np.uint32))
        edges, stops = inputs.schedule

        def step(number: Array, carry: _Carry) -> _Carry:
            share = 1 / (self.batch * jnp.exp(2 * carry.log_weight).sum())
            carry = jax.lax.cond(
                share < inputs.threshold,
                lambda: self._resampled(carry, random, number),
                lambda: carry,
            )
            tau, dt = edges[number], edges[number + 1] - edges[number]
            new = self.process.step(inputs.data, random, number, tau, dt, carry.state)
            growth = jax.nn.logsumexp(carry.log_weight + new.gain)
            log_weight = carry.log_weight + new.gain - growth
            return _Carry(
                new.state,
                log_weight,
                carry.log_z + growth,
                carry.clipped + (jnp.exp(log_weight) * new.clipped).sum(),
                carry.stopped + (jnp.exp(log_weight) * new.stopped).sum(),
            )

        def interval(carry: _Carry, k: Array) -> tuple[_Carry, Census]:
            carry = while_running(lambda: stops[-1] > 0, stops[k], stops[k + 1], step, carry)
            return carry, self._census(inputs, carry)

        equal, zero = jnp.full(self.batch, -np.log(self.batch)), jnp.zeros(())
        start = _Carry(self.process.start(inputs.data, random), equal, zero, zero, zero)
        return jax.lax.scan(interval, start, np.arange(len(stops) - 1, dtype=np.int32))[1]
