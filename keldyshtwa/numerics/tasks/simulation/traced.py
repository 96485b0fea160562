"""A whole ensemble as one JAX computation, which can be differentiated and mapped."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.driver.devices import full_precision
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome, Program


@partial(jax.jit, static_argnums=(0, 2))
def traced_outcome(chunk: Program, inputs: Inputs, end: int) -> Outcome:
    """The outcome of the trajectories before `end`."""
    firsts = np.arange(0, end, chunk.batch, dtype=np.uint32)

    def run(first: Array) -> Outcome:
        with full_precision():
            return chunk(inputs, first, np.uint32(end))._replace(witness=None)

    def add(total: Outcome, first: Array) -> tuple[Outcome, Any]:
        new = jax.checkpoint(run)(first)
        moments = {name: each.joined(new.moments[name]) for name, each in total.moments.items()}
        return Outcome(
            moments, {}, total.diverged + new.diverged, total.clipped + new.clipped, None
        ), new.samples

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, firsts[0])._replace(samples={}))
    total, samples = jax.lax.scan(add, empty, firsts)
    joined = {
        name: jnp.concatenate(list(each), axis=-1)[..., :end] for name, each in samples.items()
    }
    return total._replace(samples=joined)
