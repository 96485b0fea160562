"""Runs realisations that differ only in the fields on single sites as one chunk of trajectories."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.shortfall import WATCHED
from keldyshtwa.numerics.stepping.sampling import Points
from keldyshtwa.numerics.stepping.splitstep import SplitStep
from keldyshtwa.numerics.tasks.realtime.averaging import over_time
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, Program

Drawn = tuple[dict[int, FactorData], ...]
"""By their numbers, the drawn factors of the motion, of the observables and of the watch. The last
axis of each runs over realisations."""


class Sides(NamedTuple):
    """`firsts` are the first trajectory of each realisation. `steps` are the different lengths of
    a step, and `kinds` says which of them each interval has."""

    shared: Inputs
    drawn: Drawn
    firsts: Array
    steps: Array
    kinds: Array


def put_in(factors: list[FactorData], drawn: dict[int, FactorData]) -> list[FactorData]:
    return [drawn.get(number, each) for number, each in enumerate(factors)]


@dataclass(frozen=True)
class SideBySide:
    """`count` realisations of `each` trajectories, of which a chunk has `width`. Its trajectories
    take the realisations in turn. The outcome is that of a `Stack`."""

    program: Program
    count: int
    each: int
    width: int

    @property
    def batch(self) -> int:
        return self.count * self.each

    def _wide(self, sides: Sides) -> tuple[Program, Inputs]:
        (shared, (motion, *measured)), stepper = sides[:2], self.program.stepper
        assert isinstance(stepper, SplitStep)
        data = shared.setting.data._replace(factors=put_in(shared.setting.data.factors, motion))
        maps, (readout, watched) = jax.tree.map(
            lambda x: x if x.shape[-1] == 1 else jnp.tile(x, self.width),
            (stepper.affine.of_steps(data, sides.steps, jnp), measured),
        )
        inputs = shared._replace(
            setting=shared.setting._replace(maps=(sides.kinds, maps)),
            readout=put_in(shared.readout, readout),
            watch=shared.watch and shared.watch._replace(data=put_in(shared.watch.data, watched)),
        )
        wide = {"batch": self.count * self.width, "keep": True, "averaged": False}
        return replace(self.program, **wide), inputs  # type: ignore[arg-type]

    def _apart(self, values: Array) -> Array:
        """From (…, trajectories of the chunk) to (realisations, …, their trajectories)."""
        return jnp.moveaxis(values.reshape(*values.shape[:-1], self.width, self.count), -1, 0)

    def __call__(self, inputs: Sides, first: Array, end: Array) -> Outcome:
        program, wide = self._wide(inputs)
        lanes = np.arange(program.batch, dtype=np.uint32)
        own, realisation = np.divmod(lanes, np.uint32(self.count))
        leading = jnp.arange(self.count) == 0

        def chunk(offset: Array) -> Outcome:
            firsts, places = inputs.firsts[realisation], realisation * self.each + offset + own
            start = {
                name: x._replace(places=places) if isinstance(x, Points) else x
                for name, x in wide.start.items()
            }
            ends = firsts + np.uint32(self.each)
            found = program(wide._replace(start=start), firsts + offset + own - lanes, ends)
            samples = jax.tree.map(self._apart, found.samples)
            valid = offset + np.arange(self.width, dtype=np.uint32) < self.each

            def moments(values: dict[str, Array]) -> dict[str, Moments]:
                plain = {k: Moments.of(x.swapaxes(0, 1), valid, jnp) for k, x in values.items()}
                return plain | (over_time(values, valid) if self.program.averaged else {})

            pooled = jax.vmap(moments)({k: x for k, x in samples.items() if k in found.moments})
            if watched := found.moments.get(WATCHED):  # It is read for all of them together.
                mean = jnp.broadcast_to(watched.mean, (self.count, *watched.mean.shape))
                pooled[WATCHED] = Moments(watched.count * leading, mean, None)
            return Outcome(
                {name: each._replace(scatter=None) for name, each in pooled.items()},
                {k: x for k, x in samples.items() if self.program.keep or k not in found.moments},
                found.diverged * leading,
                found.clipped * leading,
                jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *x.shape)), found.witness),
            )

        outcome = jax.lax.map(chunk, np.arange(0, self.each, self.width, dtype=np.uint32))
        return jax.tree.map(lambda each: each.swapaxes(0, 1), outcome)
