"""One chunk of trajectories, from the initial state to the moments of the observables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.driver.execution import Tree
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.inputs.estimators import COUNTING
from keldyshtwa.numerics.kinds.kind import Start
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.final import as_samples
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.stepping.clock import at_outputs
from keldyshtwa.numerics.stepping.fusion import all_together
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.stepper import Carry, Setting, Stepper

from .averaging import over_time
from .watch import Readings, Watch


class Inputs(NamedTuple):
    """Everything that can change without recompiling."""

    setting: Setting
    start: Start
    readout: FactorData
    seed: Array
    watch: Readings | None = None


class Outcome(NamedTuple):
    """`diverged` counts trajectories, and `clipped` steps. `witness` is a time and a
    state at which the diffusion was negative."""

    moments: dict[str, Moments]
    samples: dict[str, Array]
    diverged: Array
    clipped: Array
    witness: tuple[Array, PhasePoints] | None


def summarise(values: dict[str, Array], valid: Array, keep: bool) -> tuple[Tree, Tree]:
    """The moments of values at one time, and the values themselves if they are kept."""
    return {name: Moments.of(v, valid, jnp) for name, v in values.items()}, values if keep else {}


def conclude(series: Tree, last: Carry, valid: Array) -> Outcome:
    """The outcome, from `summarise` at every time and the batch at the end."""
    moments, samples = series
    moments = {name: each._replace(count=each.count[0]) for name, each in moments.items()}
    finite = jnp.isfinite(sum((field * field).sum(axis=0) for field in jax.tree.leaves(last.state)))
    diverged = (valid & ~finite).sum()
    if last.clipped is None:
        return Outcome(moments, samples, diverged, jnp.zeros(()), None)
    clipped = jnp.where(valid, last.clipped, 0)
    witness = jax.tree.map(lambda each: each[..., clipped.argmax()], last.witness)
    return Outcome(moments, samples, diverged, clipped.astype(float).sum(), witness)


@dataclass(frozen=True)
class Program:
    """Hashable, so that equal programs share their compiled code. With `final` the last states are
    among the samples, and with `averaged` there are the moments of `averaging.py` too."""

    stepper: Stepper
    sampler: Sampler
    readout: Readout | None
    batch: int
    keep: bool
    watch: Watch | None = None
    final: bool = False
    averaged: bool = False

    def evolve(
        self,
        inputs: Inputs,
        random: Randomness,
        carry: Carry,
        observe: Callable[[Array, PhasePoints], Tree],
    ) -> tuple[Carry, Tree]:
        """The batch at the end, and `observe(number, state)` at each output time, stacked."""
        clock = inputs.setting.clock

        def run(stepper: Stepper) -> tuple[Carry, Tree]:
            def advance(number: Array, carry: Carry) -> Carry:
                return stepper.advance(inputs.setting, random, carry, number)

            if stepper.loop == "fast" or len(clock.times) == 1:
                return at_outputs(clock, 0, advance, lambda k, now: observe(k, now.state), carry)

            def interval(carry: Carry, number: Array) -> tuple[Carry, Tree]:
                carry = advance(number, carry)
                return carry, observe(number + 1, carry.state)

            numbers = np.arange(len(clock.times) - 1, dtype=np.int32)
            last, later = jax.lax.scan(jax.checkpoint(interval), carry, numbers)
            first = observe(0, carry.state)
            return last, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

        # A choice inside the loop would copy the state at every output time.
        return self.stepper.settled(inputs.setting, run)

    def __call__(self, inputs: Inputs, first: Array, end: Array) -> Tree:
        """Trajectories first, first + 1, …, of which those before `end` count.

        Without a readout, the result is the states themselves.
        """
        numbers = first + jnp.arange(self.batch, dtype=np.uint32)
        random, valid = Randomness.of(inputs.seed, numbers), numbers < end
        state = self.sampler(inputs.start, random)
        carry = self.stepper.start(all_together(state) if self.stepper.loop == "fast" else state)
        if (readout := self.readout) is None:
            return self.evolve(inputs, random, carry, lambda _, state: state)[1]

        clock = inputs.setting.clock

        def observe(number: Array, state: PhasePoints) -> Tree:
            values = readout(inputs.readout, jnp, clock.times[number], state, self.batch)
            moments, samples = summarise(values, valid, self.keep or self.averaged)
            if self.watch and inputs.watch:
                chosen = self.watch.chosen(first, valid)
                moments |= self.watch(inputs.watch, clock, number, state, chosen)
            return moments, samples

        last, series = self.evolve(inputs, random, carry, observe)
        outcome = conclude(series, last, valid)
        if self.averaged:
            counts = [x.name for x in getattr(readout, "items", ()) if x.kind == COUNTING]
            moments = outcome.moments | over_time(outcome.samples, valid, counts)
            outcome = outcome._replace(moments=moments, samples={})
        return outcome._replace(
            samples=outcome.samples | (as_samples(last.state) if self.final else {})
        )
