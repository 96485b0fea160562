"""A run under a JAX transformation, and the derivative of its means.

Differentiating a trajectory step by step gives the gradient of a mean, but its noise is unbounded
in two places. The direction of a spin's noise turns ever faster near the poles, and an amplitude
√D has no derivative at D = 0. So derivatives are taken from a variant of the run:

- The derivative of that direction is damped towards the poles. This is exact for the means of
  independent spins, for dephasing and for the covariant rules. Otherwise it changes how the gauge
  enters the gradient, by a few per cent where spins interact strongly (docs/simulation.md).
- Weak noise keeps its amplitude fixed, and gets a tiny probe of either sign that carries the whole
  change of D. Every trajectory has a twin with the opposite probe. The terms in 1/probe cancel
  between the two, and what is left is the derivative.

Where neither applies, the result is the exact derivative of the value for that seed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.smoothing import PROBE, WEAK, Smoothing, probe_size
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.numerics.lowering.blueprint import Blueprint, blueprint_of
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.splitting import motions_of
from keldyshtwa.numerics.lowering.system import Data, System, like
from keldyshtwa.numerics.stepping.timescales import probe_states, repeatable
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, Program

from .switches import watch_switches
from .traced import traced_outcome

# Noise is weak if over the whole run it adds less than this share of a field's square.
# The probe serves the means alone, so kept samples get it only where they have no derivative.
_WEAK, _WEAK_IF_KEPT = 0.02, 2e-6
_ABOVE_ANY_ROOT = 1e18


@dataclass(frozen=True)
class _Noise:
    """The noise of a job, as seen on a few states at times all over the run."""

    job: EnsembleJob

    @cached_property
    def states(self) -> PhasePoints:
        return probe_states(self.job.problem.bound[0], self.job.problem.start, jnp)

    @property
    def times(self) -> np.ndarray:
        times = self.job.problem.times
        return times[0] + np.ptp(times) * (np.arange(8) + 0.5) / 8

    @cached_property
    def weak(self) -> PhasePoints:
        """For each component, the diffusion below which its noise is weak."""
        (system, data), clock = self.job.problem.bound, self.job.inputs.setting.clock
        sizes: PhasePoints = jax.tree.map(lambda _: jnp.ones(()), self.states)
        # Fields that have units are as large as their start, and as where a few steps lead.
        for family in (family for family in sizes if numerical(family).has_units):
            drift = system.drift(data, jnp, self.times, self.states)[family]
            for name, start in self.states[family].items():
                reach = jnp.abs(start) + jnp.abs(jnp.nan_to_num(drift[name])) * 8 * clock.longest
                sizes[family][name] = jnp.maximum(reach.max(), jnp.finfo(reach.dtype).tiny ** 0.25)
        share = (_WEAK_IF_KEPT if self.job.program.keep else _WEAK) / float(
            np.ptp(self.job.problem.times)
        )
        return jax.lax.stop_gradient(jax.tree.map(lambda size: share * size**2, sizes))

    @cached_property
    def _probed(self) -> Blueprint | None:
        """The blueprint with a probe at each root in the channels' noise, if there is a root."""
        blueprint = self.job.problem.bound[0].blueprint
        plain = blueprint.motions
        motions = motions_of(plain.generator, plain.kernel, True)
        same = motions.noise[0] == plain.noise[0]
        return None if same else blueprint_of(motions, blueprint.counts, blueprint.split)

    def _bound(self, weak: Array, probe: Array) -> tuple[System, Data]:
        assert self._probed is not None
        more = {WEAK.name: jnp.asarray(weak), PROBE.name: jnp.asarray(probe)}
        return System.bind(self._probed, self.job.problem.values.including(more))

    def _noise(self, probe: float) -> PhasePoints:
        system, data = self._bound(np.inf, probe)
        sources = system.noise_variables(data, jnp, repeatable(8), 1.0)
        found = system.vector("noise", system.at(data, jnp, self.times, self.states | sources))
        return {f: own | found.get(f, {}) for f, own in like(self.states, 0.0, jnp).items()}

    def _weak_rate(self) -> jax.Array:
        """What is under a root need not be a rate, so the noise that it makes is measured."""
        gains = jax.tree.map(
            lambda noise, weak: jnp.nan_to_num((noise / _ABOVE_ANY_ROOT) ** 2).max() / weak,
            self._noise(_ABOVE_ANY_ROOT),
            self.weak,
        )
        gain = jax.lax.stop_gradient(jnp.stack(jax.tree.leaves(gains)).max())
        return jnp.where(gain > 0, 1 / gain, jnp.stack(jax.tree.leaves(self.weak)).min())

    def probed(self) -> tuple[System, Data, Data]:
        """The system, and its data for either sign of the probe."""
        if self._probed is None:
            return *self.job.problem.bound, self.job.problem.bound[1]
        probe = probe_size(weak := self._weak_rate())
        return *self._bound(weak, probe), self._bound(weak, -probe)[1]


def _smoothed(job: EnsembleJob) -> tuple[Program, Inputs]:
    noise = _Noise(job)
    system, data, opposite = noise.probed()
    stepper = replace(job.program.stepper, system=system)
    smoothing = Smoothing(noise.weak, jnp.ones(()), opposite)
    setting = job.inputs.setting._replace(data=data, smoothing=smoothing)
    return replace(job.program, stepper=stepper), job.inputs._replace(setting=setting)


def _with_twins(program: Program, inputs: Inputs, trajectories: int) -> Outcome:
    """The outcomes for the two signs of the probe, along a first axis."""
    setting, smoothing = inputs.setting, inputs.setting.smoothing
    assert smoothing is not None

    def run(sign: jax.Array) -> Outcome:
        own = setting._replace(smoothing=smoothing._replace(sign=sign))
        return traced_outcome(program, inputs._replace(setting=own), trajectories)

    return jax.vmap(run)(jnp.array([1.0, -1.0]))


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
    slope = jax.tree.map(
        lambda each: each[0, ...] if each.dtype == jax.dtypes.float0 else each.mean(axis=0), slopes
    )
    return _outcome(plain, smooth, trajectories, *primals), slope


# Compiled once, also for a caller who does not use jax.jit.
_compiled = jax.jit(_outcome, static_argnums=(0, 1, 2))


def differentiable_outcome(job: EnsembleJob, trajectories: int) -> Outcome:
    """The outcome of a whole ensemble, as one JAX computation."""
    registry = job.problem.bound[0].registry
    factors = (*registry.factors, *job.program.readout.registry.factors)
    formulas = (factor.expr for factor in factors if factor.moving)
    watch_switches(formulas, registry.own_fields, job.problem.values, job.problem.start)
    if not job.problem.bound[0].noisy or len(job.problem.times) < 2:
        return traced_outcome(job.program, job.inputs, trajectories)
    program, inputs = _smoothed(job)
    plain, smooth = jax.tree.map(jnp.asarray, (job.inputs, inputs))
    return _compiled(job.program, program, trajectories, jax.lax.stop_gradient(plain), smooth)
