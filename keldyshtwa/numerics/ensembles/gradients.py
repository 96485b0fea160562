"""A run under a JAX transformation, and the derivative of its means.

Differentiating a trajectory step by step gives the gradient of a mean, but its noise is unbounded
in two places. The direction of a spin's noise turns ever faster near the poles, and an amplitude
√D has no derivative at D = 0. So derivatives are taken from a variant of the run:

- The derivative of that direction is damped towards the poles. This is exact for the means of
  independent spins, for dephasing and for the covariant rules. Otherwise it changes how the gauge
  enters the gradient, by a few per cent where spins interact strongly (docs/simulation.md).
- A rate of zero is lifted to one that is too small to matter. Where noise is weak, every trajectory
  has a twin with the opposite noise. The terms in 1/√D cancel between the two, and what is left is
  the derivative.

Where neither applies, the result is the exact derivative of the value for that seed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.numerics.lowering.blueprint import Blueprint, blueprint_of
from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.smoothing import Smoothing
from keldyshtwa.numerics.lowering.splitting import LIFT, motions_of
from keldyshtwa.numerics.lowering.system import Data, System, added, like
from keldyshtwa.numerics.stepping.gauge import probe_states, repeatable
from keldyshtwa.operators.products import SPIN
from keldyshtwa.phasespace.space import FLAT

from .ensemble import Job
from .execution import traced_outcome
from .program import Inputs, Outcome, Program

# Noise is weak if over the whole run it adds less than this share of a field's square.
_WEAK = 0.05
_ABOVE_ANY_RATE = 1e30


def _lifting() -> float:
    """The share of a weak diffusion that stands in for none: it is far above the rounding."""
    return float(jnp.finfo(jnp.ones(()).dtype).eps) ** 0.6 / _WEAK


@dataclass(frozen=True)
class _Noise:
    """The noise of a job, as seen on probe states at times all over the run."""

    job: Job

    @cached_property
    def probes(self) -> State:
        return probe_states(self.job.problem.bound[0], self.job.problem.start, jnp)

    @property
    def times(self) -> np.ndarray:
        times = self.job.problem.times
        return times[0] + np.ptp(times) * (np.arange(8) + 0.5) / 8

    @cached_property
    def weak(self) -> State:
        """For each component, the diffusion below which its noise is weak."""
        (system, data), clock = self.job.problem.bound, self.job.inputs.setting.clock
        sizes: State = jax.tree.map(lambda _: jnp.ones(()), self.probes)
        if FLAT in sizes:  # A user's fields have units: take their start, and where steps lead.
            drift = system.drift(data, jnp, self.times, self.probes)[FLAT]
            for name, start in self.probes[FLAT].items():
                reach = jnp.abs(start) + jnp.abs(jnp.nan_to_num(drift[name])) * 8 * clock.longest
                sizes[FLAT][name] = jnp.maximum(reach.max(), jnp.finfo(reach.dtype).tiny ** 0.25)
        share = _WEAK / float(np.ptp(self.job.problem.times))
        return jax.lax.stop_gradient(jax.tree.map(lambda size: share * size**2, sizes))

    @cached_property
    def _liftable(self) -> Blueprint | None:
        """The blueprint with a lift under each root in the channels' noise, if there is a root."""
        blueprint = self.job.problem.bound[0].blueprint
        plain = blueprint.motions
        motions = motions_of(plain.generator, plain.kernel, True)
        same = motions.noise[0] == plain.noise[0]
        return None if same else blueprint_of(motions, blueprint.counts, blueprint.split)

    def _bound(self, lift: Any) -> tuple[System, Data]:
        assert self._liftable is not None
        values = self.job.problem.values.including({LIFT.name: jnp.asarray(lift)})
        return System.bind(self._liftable, values)

    def _change(self, lift: Any) -> State:
        """What a lift adds to the channels' noise."""

        def noise(system: System, data: Data) -> State:
            sources = system.noise_variables(data, jnp, repeatable(8), 1.0)
            found = system.vector("noise", system.at(data, jnp, self.times, self.probes | sources))
            return {f: own | found.get(f, {}) for f, own in like(self.probes, 0.0, jnp).items()}

        change = added(noise(*self._bound(lift)), noise(*self._bound(0.0)), -1.0)
        return jax.lax.stop_gradient(jax.tree.map(lambda x: abs(jnp.nan_to_num(x)).max(), change))

    @cached_property
    def _weak_rate(self) -> jax.Array:
        """What is under a root need not be a rate, so the noise that it makes is measured."""
        gains = jax.tree.map(
            lambda change, weak: (change / _ABOVE_ANY_RATE**0.5) ** 2 / weak,
            self._change(_ABOVE_ANY_RATE),
            self.weak,
        )
        gain = jnp.stack(jax.tree.leaves(gains)).max()
        return jnp.where(gain > 0, 1 / gain, jnp.stack(jax.tree.leaves(self.weak)).min())

    def lifted(self) -> tuple[System, Data]:
        if self._liftable is None:
            return self.job.problem.bound
        return self._bound(_lifting() * self._weak_rate)

    def needs_twins(self) -> jax.Array:
        """Whether some noise may be weak, or has a direction that is smoothed."""
        system, data = self.job.problem.bound
        split = system.blueprint.motions.split
        kicked = bool(system.blueprint.split and split and split.kick)
        found = [jnp.asarray(kicked or (SPIN in system.counts and system.has("diffusion")))]
        if self._liftable is not None:
            found += [change > 0 for change in jax.tree.leaves(self._change(self._weak_rate))]
        for block in system.blocks:
            matrix = system.diffusion(block, system.at(data, jnp, self.times, self.probes))
            own = jnp.stack([matrix[k, k] for k in range(len(matrix))])
            lowest = (own + abs(own) - abs(matrix).sum(axis=1)).min()  # by Gershgorin's discs
            found += [~(lowest > self.weak[f][system.names(f)[k]]) for f, k in block]
        return jnp.stack(found).any()


def _smoothed(job: Job) -> tuple[Program, Inputs]:
    noise = _Noise(job)
    system, data = noise.lifted()
    stepper = replace(job.program.stepper, system=system)
    setting = job.inputs.setting
    if system is not job.problem.bound[0]:
        setting = stepper.setting(data, setting.clock, jnp)
    floors = jax.tree.map(lambda weak: _lifting() * weak, noise.weak)
    setting = setting._replace(smoothing=Smoothing(floors, noise.needs_twins()))
    return replace(job.program, stepper=stepper), job.inputs._replace(setting=setting)


def _with_twins(program: Program, inputs: Inputs, trajectories: int) -> Outcome:
    """The outcomes of the run and of its twin, along a first axis. The twin is the mirror image
    if the inputs say `mirrored`, and otherwise the run itself."""
    setting = inputs.setting
    smoothing = setting.smoothing
    assert smoothing is not None

    def run(mirrored: jax.Array) -> Outcome:
        own = setting._replace(smoothing=smoothing._replace(mirrored=mirrored))
        return traced_outcome(program, inputs._replace(setting=own), trajectories)

    return jax.vmap(run)(jnp.stack([False, smoothing.mirrored]))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _outcome(plain: Program, smooth: Program, trajectories: int, *inputs: Inputs) -> Outcome:
    """The value comes from the plain program and its inputs, the derivative from the smooth."""
    return traced_outcome(plain, inputs[0], trajectories)


@_outcome.defjvp
def _slope(
    plain: Program, smooth: Program, trajectories: int, primals: Any, tangents: Any
) -> tuple[Outcome, Outcome]:
    _, slopes = jax.jvp(
        lambda inputs: _with_twins(smooth, inputs, trajectories), primals[1:], tangents[1:]
    )
    # Kept samples have their own derivative, since any function may be applied to them.
    slope = jax.tree.map(lambda each: each[0, ...], slopes)
    moments = jax.tree.map(lambda each: each.mean(axis=0), slopes.moments)
    return _outcome(plain, smooth, trajectories, *primals), slope._replace(moments=moments)


# Compiled once, also for a caller who does not use jax.jit.
_compiled = jax.jit(_outcome, static_argnums=(0, 1, 2))


def differentiable_outcome(job: Job, trajectories: int) -> Outcome:
    """The outcome of a whole ensemble, as one JAX computation."""
    if not job.problem.bound[0].noisy or len(job.problem.times) < 2:
        return traced_outcome(job.program, job.inputs, trajectories)
    program, inputs = _smoothed(job)
    plain, smooth = jax.tree.map(jnp.asarray, (job.inputs, inputs))
    return _compiled(job.program, program, trajectories, jax.lax.stop_gradient(plain), smooth)
