"""The clock of a run: from the rates on probe states, and if need be on a few trajectories."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.driver.execution import Work, outcomes
from keldyshtwa.numerics.geometry.randomness import seed_words
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.kinds.kind import Start
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import Data
from keldyshtwa.numerics.stepping.clock import MAX_STEPS, Clock
from keldyshtwa.numerics.stepping.resolution import check_edges, check_length, check_values
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.stepper import Setting, Stepper
from keldyshtwa.numerics.stepping.stepsize import Demands, Pace, are_kicks, count_steps, make_clock
from keldyshtwa.numerics.stepping.timescales import MotionRates, Timescales, probe_states, scattered
from keldyshtwa.sites.kind import kind_of

from .program import Inputs, Program

_PILOT_INTERVALS, _PILOT_DETAIL, _PILOT_ROUNDS = 24, 16, 5
# The weight of a drift's change along the motion, beside its Jacobian; and the share of a field
# by which halving the step may change it.
_SWEEPING, _HALVING = 0.5, 0.02
_BLIND_PASSES = np.int32(8)


@dataclass(frozen=True, eq=False)
class Pacing:
    """`edges` resolve the coefficients, if any depends on time. `xp` is jax.numpy if the values
    are traced, and NumPy otherwise. `single`: the run is in float32. `quanta` says for how many
    spins-1/2 a site of each family stands. The last two are the problem's methods."""

    stepper: Stepper
    data: Data
    sampler: Sampler
    start: dict[str, Start]
    times: np.ndarray
    edges: np.ndarray | None
    xp: ModuleType
    single: bool
    quanta: dict[str, int]
    setting: Callable[[Clock, ModuleType], Setting]
    own_rates: Callable[[np.ndarray], np.ndarray]

    @property
    def _lengths(self) -> np.ndarray:
        return np.diff(self.times if self.edges is None else self.edges)

    @property
    def _moves_in_steps(self) -> bool:
        return self.stepper.system.coupled or not self.stepper.system.blueprint.split

    def _timescales(self) -> Timescales:
        system, xp = self.stepper.system, self.xp
        states = probe_states(system, self.start, xp)
        if system.has_units:
            states = scattered(system, self.data, states, self.times[0], np.ptp(self.times), xp)
        return Timescales(system, self.data, states, xp, self.quanta)

    def _rates(self, scales: Timescales) -> MotionRates:
        if self.edges is None:
            rates, own = scales.rates(self.times[0]), self.own_rates(self.times[:1])[0]
        else:
            nodes = (self.edges[:-1] + node * self._lengths for node in (0.1, 0.5, 0.9))
            rates, own = scales.profile(self.edges), np.max([*map(self.own_rates, nodes)], axis=0)
        return rates._replace(local=self.xp.maximum(rates.local, own))

    def _demands(self, scales: Timescales) -> Demands:
        stepper, rates = self.stepper, self._rates(scales)
        # The form of the coupling is best seen where it is strongest.
        time = self.times[0]
        if self.edges is not None and len(self.edges) > 1:
            time = (self.edges[:-1] + self._lengths / 2)[np.argmax(rates.turning)]
        hamiltonian = not stepper.system.may_be_explicit or scales.hamiltonian(time)
        coupling = scales.breadth(time), hamiltonian
        large = max(self.quanta.values()) > 1
        return Demands(stepper, rates, self._lengths, *coupling, self.xp, large)

    def _pace(self, demands: Demands) -> Pace:
        return demands.pace(self.edges is not None)

    def _follow(self, clock: Clock) -> PhasePoints:
        """The states of eight trajectories at the clock's times."""
        setting = self.setting(clock, np)
        program = Program(self.stepper, self.sampler, None, 8, False)
        inputs = Inputs(setting, self.start, None, seed_words(0))
        [path] = outcomes(Work(program, inputs, steps=setting.clock.counts), 0, 8)
        return path

    def _pilot_times(self, intervals: int) -> np.ndarray:
        """Half of them lie evenly, and half where the coefficients change."""
        if self.edges is None:
            return np.linspace(self.times[0], self.times[-1], intervals + 1)
        marks = np.setdiff1d(self.edges, self.times[1:-1])
        progress = np.linspace(0, 1, len(marks)) + (marks - marks[0]) / np.ptp(marks)
        return np.interp(np.linspace(0, 2, intervals + 1), progress, marks)

    def _path(self, density: Array) -> PhasePoints | None:
        """States that eight trajectories pass through, or None if they run away: some from all
        over the run, and those in which a field is largest."""
        sites = sum(self.stepper.system.counts.values())
        between = int(np.clip(2000 // sites, 1, _PILOT_DETAIL))
        times = self._pilot_times(_PILOT_INTERVALS * between)
        edges = None if self.edges is None else np.union1d(self.edges, times)
        if edges is not None and self.edges is not None:
            density = density[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        counts = count_steps(
            np.diff(times if edges is None else edges), Pace(density, density), None
        )
        path = self._follow(make_clock(times, edges, counts, _BLIND_PASSES))
        path = {family: path[family] for family in self.stepper.system.counts}
        if not all(np.abs(field).max() < 1e100 for field in jax.tree.leaves(path)):
            return None
        unbounded = jax.tree.leaves({f: own for f, own in path.items() if kind_of(f).flat})
        peaks = [np.abs(field).max(axis=(1, 2)).argmax() for field in unbounded]
        chosen = [*range(len(times) - 1, -1, -between * (1 + sites // 2000)), *set(peaks)]
        return jax.tree.map(lambda field: np.concatenate(field[np.array(chosen)], axis=-1), path)

    def _along(self, scales: Timescales, density: Array) -> Demands:
        """For `scales` whose states come from trajectories."""
        seen = self._demands(scales)
        if not scales.system.has_units:
            return seen
        with np.errstate(all="ignore"):
            turning = np.maximum(seen.rates.turning, _SWEEPING * self._sweeping(scales, density))
        return replace(seen, rates=seen.rates._replace(turning=turning))

    def _sweeping(self, scales: Timescales, density: Array) -> Array:
        """Its largest rate: one for the kicks, and one for the time between them."""

        def largest(times: np.ndarray, densities: Array) -> float:
            return max((scales.sweeping(x, 1 / np.max(densities)) for x in times), default=0.0)

        if self.edges is None:
            return largest(self._pilot_times(1), density)
        kicks, moments = are_kicks(self._lengths), self._pilot_times(_PILOT_INTERVALS)
        pieces = np.searchsorted(self.edges[:-1], moments, "right") - 1
        strongest = np.argsort(-density * kicks)[: min(kicks.sum(), _PILOT_INTERVALS)]
        inside = largest(self.edges[strongest] + self._lengths[strongest] / 2, density)
        return np.where(kicks, inside, largest(moments[~kicks[pieces]], density[~kicks]))

    def _check_halving(self, clock: Clock) -> None:
        """Without noise a run is one trajectory, so its error can be measured cheaply."""
        paths = (jax.tree.leaves(self._follow(each)) for each in (clock, clock.halved()))
        for name, coarse, fine in zip(self._field_names, *paths, strict=True):
            if (change := np.abs(coarse - fine).max()) > _HALVING * np.abs(fine).max():
                warnings.warn(
                    f"dt: halving the default step of {clock.longest:.3g} changes {name} by "
                    f"{change:.2g}. The motion has a brief fast part, or is chaotic. Pass smaller "
                    "values of dt until the result stays the same.",
                    stacklevel=2,
                )
                return

    @property
    def _field_names(self) -> list[object]:
        """The user's fields, in the order of a state's leaves."""
        fields = self.stepper.system.registry.own_fields
        return jax.tree.leaves({str(number): field for number, field in enumerate(fields)})

    def _piloted(self, scales: Timescales, demands: Demands) -> tuple[Demands, Array]:
        """Follows a few trajectories, since the rates of a nonlinear SDE depend on where they go.
        Also gives the density of steps at which they could be followed."""
        density = first = np.maximum(self._pace(demands).least, 64 / np.ptp(self.times))
        for _ in range(_PILOT_ROUNDS):
            if (states := self._path(density)) is None:
                density = 4 * density
                continue
            seen = self._along(replace(scales, states=states), density)
            rates = MotionRates(*map(np.maximum, demands.rates, map(np.nan_to_num, seen.rates)))
            needed = self._pace(replace(seen, rates=rates)).least
            settled = np.all(needed <= 1.5 * density)
            density = np.clip(needed, density, 8 * density)
            # Trajectories that were barely stable overstate the rates.
            trust = np.minimum(density / np.maximum(needed, 1e-300), 1)
            trusted = MotionRates(*(rate * trust for rate in rates))._replace(
                damping=demands.rates.damping
            )
            if settled:
                break
        if states is None:
            return demands, 4 * first
        return replace(seen, rates=trusted), density

    @cached_property
    def _measured(self) -> tuple[Timescales, Demands]:
        return (scales := self._timescales()), self._demands(scales)

    @property
    def fastest(self) -> float:
        """Of all the rates of a steady motion."""
        return float(max(self._measured[1].rates))

    def clock(self, dt: float | None, local: float | None = None) -> Clock:
        """The steps: at most `dt`, or chosen from the model, or from it with that `local` rate."""
        check_length(max(self.quanta.values()) / 2, self.single)
        if self.xp is not np:
            return self._traced_clock(dt)
        (scales, demands), floor = self._measured, 0.0
        if local is not None:
            demands = replace(demands, rates=demands.rates._replace(local=local))
        blueprint = scales.system.blueprint
        unknown = (blueprint.modes_turn_spins or not blueprint.bounded) and len(self.times) > 1
        if unknown and dt is None:
            demands, floor = self._piloted(scales, demands)
        pace = Pace(*(np.maximum(each, floor) for each in self._pace(demands)))
        counts = count_steps(self._lengths, pace, dt)
        if self.single and self.edges is not None:
            check_edges(self.edges, demands.rates.local + demands.rates.turning)
        # Steady spins by themselves have their maps worked out in float64.
        if self.single and len(counts) and (self.edges is not None or self._moves_in_steps):
            time, span = float(self.times.mean()), float(np.ptp(self.times))
            check_values(
                lambda x: replace(scales, data=x).motion(time), self.data, scales.states, span
            )
        passes = demands.passes(self._lengths / counts) if len(counts) else _BLIND_PASSES
        if unknown and dt is not None:
            passes = np.maximum(passes, _BLIND_PASSES)
        clock = make_clock(self.times, self.edges, counts, passes)
        if unknown and dt is None and scales.system.has_units and not scales.system.noisy:
            self._check_halving(clock)
        return clock

    def _traced_clock(self, dt: float | None) -> Clock:
        blueprint, lengths = self.stepper.system.blueprint, self._lengths
        blind = self.edges is not None or not blueprint.bounded
        if dt is None and blind:
            raise ValueError(
                "dt: under jax.jit or jax.vmap the parameter values are not known, and this "
                "model's step cannot be chosen without them. Pass dt: one at which a plain run "
                "agrees with its default. With pulses, result.dt is too long for that."
            )
        if dt is None and blueprint.modes_turn_spins:
            warnings.warn(
                "dt: under jax.jit or jax.vmap the step is chosen for the modes' initial "
                "amplitudes, and is too long if they grow. Pass dt; a plain run shows one in "
                "result.dt.",
                stacklevel=2,
            )
        if self.single and self.edges is not None:
            check_edges(self.edges, 0.0)
        if not len(lengths) or (dt is not None and (blind or not self.stepper.implicit)):
            counts = count_steps(lengths, Pace(0.0, 0.0), dt)
            return make_clock(self.times, self.edges, counts, _BLIND_PASSES)
        data, start = jax.lax.stop_gradient((self.data, self.start))
        frozen = replace(self, data=data, start=start)
        demands = frozen._demands(frozen._timescales())
        density = self._pace(demands).density if dt is None else 0.0
        if is_traced(density):
            traced = jnp.clip(jnp.ceil(lengths * density * (1 - 1e-6)), 1, MAX_STEPS)
            return Clock.of(self.times, traced, demands.passes(lengths / traced), xp=jnp)
        counts = count_steps(lengths, Pace(float(density), 0.0), dt)
        return make_clock(self.times, None, counts, demands.passes(lengths / counts))
