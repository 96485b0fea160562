"""The clock of a run: from the rates on probe states, and if need be on a few trajectories."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.numerics.driver.execution import outcomes
from keldyshtwa.numerics.geometry.randomness import seed_words
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.numerics.lowering.system import Data
from keldyshtwa.numerics.stepping.clock import MAX_STEPS, Clock
from keldyshtwa.numerics.stepping.gauge import Gauge, Rates, probe_states, scattered
from keldyshtwa.numerics.stepping.resolution import check_edges, check_values
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.stepper import Stepper
from keldyshtwa.numerics.stepping.stepsize import Demands, Pace, count_steps, make_clock

from .program import Inputs, Program

_PILOT_INTERVALS, _PILOT_ROUNDS = 24, 5
_BLIND_PASSES = np.int32(8)


@dataclass(frozen=True, eq=False)
class Pacing:
    """`edges` resolve the coefficients, if any depends on time. `xp` is jax.numpy if the values
    are traced, and NumPy otherwise. `single`: the run is in float32."""

    stepper: Stepper
    data: Data
    sampler: Sampler
    start: dict[str, Any]
    times: np.ndarray
    edges: np.ndarray | None
    xp: Any
    single: bool

    @property
    def _lengths(self) -> np.ndarray:
        return np.diff(self.times if self.edges is None else self.edges)

    @property
    def _moves_in_steps(self) -> bool:
        return self.stepper.system.coupled or not self.stepper.system.blueprint.split

    def _gauge(self) -> Gauge:
        system, xp = self.stepper.system, self.xp
        states = probe_states(system, self.start, xp)
        if any(numerical(family).has_units for family in system.counts):
            states = scattered(system, self.data, states, self.times[0], np.ptp(self.times), xp)
        return Gauge(system, self.data, states, xp)

    def _rates(self, gauge: Gauge) -> Rates:
        return gauge.rates(self.times[0]) if self.edges is None else gauge.profile(self.edges)

    def _demands(self, gauge: Gauge) -> Demands:
        stepper, rates = self.stepper, self._rates(gauge)
        # The form of the coupling is best seen where it is strongest.
        time = self.times[0]
        if self.edges is not None and len(self.edges) > 1:
            time = (self.edges[:-1] + self._lengths / 2)[np.argmax(rates.turning)]
        hamiltonian = not stepper.system.may_be_explicit or gauge.hamiltonian(time)
        return Demands(stepper, rates, self._lengths, gauge.breadth(time), hamiltonian, self.xp)

    def _pace(self, demands: Demands) -> Pace:
        return demands.pace(self.edges is not None)

    def _path(self, density: Any) -> Any:
        """The states of eight trajectories at some times, or None if they run away."""
        times = np.linspace(self.times[0], self.times[-1], _PILOT_INTERVALS + 1)
        edges = None if self.edges is None else np.union1d(self.edges, times)
        if edges is not None and self.edges is not None:
            density = density[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        counts = count_steps(
            np.diff(times if edges is None else edges), Pace(density, density), None
        )
        setting = self.stepper.setting(
            self.data, make_clock(times, edges, counts, _BLIND_PASSES), np
        )
        program = Program(self.stepper, self.sampler, None, 8, False)
        [path] = outcomes(program, Inputs(setting, self.start, None, seed_words(0)), 0, 8, True)
        if not all(np.abs(field).max() < 1e100 for field in jax.tree.leaves(path)):
            return None
        stride = 1 + sum(self.stepper.system.counts.values()) // 2000
        return jax.tree.map(lambda field: np.concatenate(field[::-stride], axis=-1), path)

    def _piloted(self, gauge: Gauge, demands: Demands) -> tuple[Demands, Any]:
        """Follows a few trajectories, since the rates of a nonlinear SDE depend on where they go.
        Also gives the density of steps at which they could be followed."""
        density = first = np.maximum(self._pace(demands).least, 64 / np.ptp(self.times))
        for _ in range(_PILOT_ROUNDS):
            if (states := self._path(density)) is None:
                density = 4 * density
                continue
            seen = self._demands(replace(gauge, states=states))
            rates = Rates(*map(np.maximum, demands.rates, map(np.nan_to_num, seen.rates)))
            needed = self._pace(replace(seen, rates=rates)).least
            settled = np.all(needed <= 1.5 * density)
            density = np.clip(needed, density, 8 * density)
            # Trajectories that were barely stable overstate the rates.
            trust = np.minimum(density / np.maximum(needed, 1e-300), 1)
            trusted = Rates(*(rate * trust for rate in rates))._replace(
                damping=demands.rates.damping
            )
            if settled:
                break
        if states is None:
            return demands, 4 * first
        return replace(seen, rates=trusted), density

    def clock(self, dt: float | None) -> Clock:
        """The steps: at most `dt`, or chosen from the model."""
        if self.xp is not np:
            return self._traced_clock(dt)
        gauge = self._gauge()
        demands, floor = self._demands(gauge), 0.0
        unknown = not gauge.system.blueprint.bounded and len(self.times) > 1
        if unknown and dt is None:
            demands, floor = self._piloted(gauge, demands)
        pace = Pace(*(np.maximum(each, floor) for each in self._pace(demands)))
        counts = count_steps(self._lengths, pace, dt)
        if self.single and self.edges is not None:
            check_edges(self.edges, demands.rates.local + demands.rates.turning)
        # Steady spins by themselves have their maps worked out in float64.
        if self.single and len(counts) and (self.edges is not None or self._moves_in_steps):
            time, span = float(self.times.mean()), float(np.ptp(self.times))
            check_values(
                lambda x: replace(gauge, data=x).motion(time), self.data, gauge.states, span
            )
        passes = demands.passes(self._lengths / counts) if len(counts) else _BLIND_PASSES
        if unknown and dt is not None:
            passes = np.maximum(passes, _BLIND_PASSES)
        return make_clock(self.times, self.edges, counts, passes)

    def _traced_clock(self, dt: float | None) -> Clock:
        blueprint, lengths = self.stepper.system.blueprint, self._lengths
        blind = self.edges is not None or not blueprint.bounded
        if dt is None and blind:
            raise ValueError(
                "dt: under jax.jit or jax.vmap the parameter values are not known, and this "
                "model's step cannot be chosen without them. Pass dt; a plain run shows one in "
                "result.dt."
            )
        if self.single and self.edges is not None:
            check_edges(self.edges, 0.0)
        if not len(lengths) or (dt is not None and (blind or not self.stepper.implicit)):
            counts = count_steps(lengths, Pace(0.0, 0.0), dt)
            return make_clock(self.times, self.edges, counts, _BLIND_PASSES)
        data, start = jax.lax.stop_gradient((self.data, self.start))
        frozen = replace(self, data=data, start=start)
        demands = frozen._demands(frozen._gauge())
        density = self._pace(demands).density if dt is None else 0.0
        if is_traced(density):
            traced = jnp.clip(jnp.ceil(lengths * density * (1 - 1e-6)), 1, MAX_STEPS)
            return Clock.of(self.times, traced, demands.passes(lengths / traced), xp=jnp)
        counts = count_steps(lengths, Pace(float(density), 0.0), dt)
        return make_clock(self.times, None, counts, demands.passes(lengths / counts))
