"""The steps between the output times, and loops over them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array

Carried = TypeVar("Carried")
Observed = TypeVar("Observed")
MAX_STEPS, MAX_PASSES = 10_000_000, 12


class Clock(NamedTuple):
    """Interval j has `counts[j]` steps. They are equal, unless `edges` lists all their ends.

    An implicit step makes `passes` passes over its equations.
    """

    times: Array
    counts: Array
    offsets: Array
    steps: Array
    edges: Array | None
    passes: Array

    @staticmethod
    def of(
        times: np.ndarray,
        counts: Array,
        passes: Array,
        edges: np.ndarray | None = None,
        xp: ModuleType = np,
    ) -> Clock:
        counts = counts.astype(np.int32)
        if edges is not None:
            # A length that seldom changes keeps new parameter values from recompiling.
            length = max(4096, 4 ** int(np.ceil(np.log2(len(edges)) / 2)))
            edges = np.pad(edges, (0, length - len(edges)), mode="edge")
        offsets = (xp.cumsum(counts) - counts).astype(np.int32)
        return Clock(times, counts, offsets, np.diff(times) / counts, edges, passes)

    def edge(self, interval: Array, step: Array) -> Array:
        """The time at which a step begins."""
        if self.edges is None:
            return self.times[interval] + step * self.steps[interval]
        return self.edges[self.offsets[interval] + step]

    def length(self, interval: Array, step: Array) -> Array:
        if self.edges is None:
            return self.steps[interval]
        return self.edge(interval, step + 1) - self.edge(interval, step)

    def number(self, interval: Array, step: Array) -> Array:
        """Labels the random numbers. Each interval has one label more than it has steps."""
        return self.offsets[interval] + interval + step

    @property
    def longest(self) -> Array:
        return np.diff(self.edges).max() if self.edges is not None else self.steps.max(initial=0)

    def running(self) -> Array:
        """False once the driver has written zeros over the counts, to end a chunk early."""
        return self.counts[0] > 0

    def halved(self) -> Clock:
        if self.edges is None:
            return Clock.of(self.times, 2 * self.counts, self.passes)
        edges = self.edges[: self.counts.sum() + 1]
        halves = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        return Clock.of(self.times, 2 * self.counts, self.passes, halves)


def stage_margin(start: Array, length: Array, xp: ModuleType) -> Array:
    """How far inside a step its stages stay, so that they see a jump in time from their own side.
    A jump is placed only to some roundings of float64."""
    rounding = max(2 * float(xp.finfo(xp.asarray(length).dtype).eps), 32 * 2.0**-52)
    return xp.maximum(1e-6 * length, xp.minimum(rounding * abs(start), length / 2))


def while_running(
    running: Callable[[], Array],
    start: Array,
    end: Array,
    body: Callable[[Array, Carried], Carried],
    carry: Carried,
) -> Carried:
    """`jax.lax.fori_loop`, which asks before each turn whether it is still wanted."""
    return jax.lax.while_loop(
        lambda pair: (pair[0] < end) & running(),
        lambda pair: (pair[0] + 1, body(*pair)),
        (jnp.int32(start), carry),
    )[1]


def at_outputs(
    clock: Clock,
    first: int,
    advance: Callable[[Array, Carried], Carried],
    observe: Callable[[Array, Carried], Observed],
    carry: Carried,
) -> tuple[Carried, Observed]:
    """From the output time `first` to the last: the final carry, and a row of what is observed for
    each time. `advance` takes the number of an interval. This cannot be differentiated in reverse.
    """

    def interval(number: Array, pair: tuple[Carried, Observed]) -> tuple[Carried, Observed]:
        new = advance(number, pair[0])
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number + 1 - first, axis=0)
        return new, jax.tree.map(put, pair[1], observe(number + 1, new))

    count = len(clock.times) - first
    series = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), observe(first, carry)
    )
    if count == 1:
        return carry, series
    return while_running(clock.running, first, len(clock.times) - 1, interval, (carry, series))


def repeat(
    mode: int | str,
    count: Array,
    body: Callable[[Array, Carried], Carried],
    carry: Carried,
    running: Callable[[], Array] = lambda: True,
) -> Carried:
    """Apply `body` for steps 0, …, count − 1.

    "fast" ends early unless it is `running`, and cannot be differentiated in reverse. A number is
    an upper bound on `count`, and allows every JAX transformation. "open" allows reverse mode
    when no bound is known.
    """
    if mode == "fast":
        return while_running(running, 0, count, body, carry)
    if mode == "open":
        return equinox.internal.while_loop(
            lambda pair: pair[0] < count,
            lambda pair: (pair[0] + 1, body(*pair)),
            (np.int32(0), carry),
            kind="checkpointed",
            checkpoints=32,
        )[1]

    def guarded(carry: Carried, step: Array) -> tuple[Carried, None]:
        return jax.lax.cond(step < count, body, lambda _, same: same, step, carry), None

    return jax.lax.scan(jax.checkpoint(guarded), carry, np.arange(mode, dtype=np.int32))[0]
