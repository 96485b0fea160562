"""Runs the chunks of an ensemble: on threads, sharded over devices, or under a JAX
transformation."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from keldyshtwa.numerics.tasks.realtime.program import Outcome

Chunk = Callable[[Any, Any, Any], Any]
"""A hashable function of (inputs, first trajectory, end), with a `batch` attribute."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="keldyshtwa")


def aside(double: bool, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Run on a worker thread. JAX's precision and tracing are per thread, so the caller's stay."""

    def task() -> Any:
        with (
            jax.enable_x64(double),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*arguments)

    return _pool().submit(task)


def _options() -> dict[str, Any]:
    return {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}


@lru_cache(maxsize=64)
def compiled(chunk: Chunk) -> Any:
    return jax.jit(chunk.__call__, compiler_options=_options())  # type: ignore[operator]


@lru_cache(maxsize=16)
def _sharded(chunk: Chunk, mesh: Mesh) -> Any:
    def one(inputs: Any, firsts: Any, end: Any) -> Any:
        return jax.tree.map(lambda each: each[None], chunk(inputs, firsts[0], end))

    shared, split = PartitionSpec(), PartitionSpec("trajectories")
    mapped = jax.shard_map(
        one, mesh=mesh, in_specs=(shared, split, shared), out_specs=split, check_vma=False
    )
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, shared), compiler_options=_options())


def _on_devices(chunk: Chunk, inputs: Any, firsts: range, end: int, double: bool) -> Iterator[Any]:
    """Every process runs this alike, and every process gets every outcome."""
    mesh, count = Mesh(np.array(jax.devices()), ("trajectories",)), jax.device_count()

    def placed(value: Any, spec: PartitionSpec) -> Any:
        value = np.asarray(value)
        value = value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
        return jax.make_array_from_callback(
            value.shape, NamedSharding(mesh, spec), value.__getitem__
        )

    shared = aside(
        double, jax.tree.map, lambda x: placed(x, PartitionSpec()), (inputs, np.uint32(end))
    ).result()

    def round_of(starts: range) -> Any:
        padded = np.array([*starts, *[end] * (count - len(starts))], np.uint32)
        found = _sharded(chunk, mesh)(
            shared[0], placed(padded, PartitionSpec("trajectories")), shared[1]
        )
        return jax.tree.map(lambda each: np.asarray(each.addressable_data(0)), found)

    for begin in range(0, len(firsts), count):
        found = aside(double, round_of, starts := firsts[begin : begin + count]).result()
        yield from (jax.tree.map(lambda each, k=k: each[k], found) for k in range(len(starts)))


def outcomes(chunk: Chunk, inputs: Any, begin: int, end: int, double: bool) -> Iterator[Any]:
    """The outcome of each chunk of the trajectories from `begin` to `end`, in order."""
    firsts = range(begin, end, chunk.batch)  # type: ignore[attr-defined]
    if jax.device_count() > 1:
        yield from _on_devices(chunk, inputs, firsts, end, double)
        return

    def prepare() -> tuple[Any, Any]:
        placed = jax.device_put(inputs)
        return compiled(chunk).lower(placed, np.uint32(0), np.uint32(0)).compile(), placed

    function, placed = aside(double, prepare).result()

    def run(first: int) -> Any:
        return jax.tree.map(np.asarray, function(placed, np.uint32(first), np.uint32(end)))

    waiting: deque[Future[Any]] = deque()
    try:
        for first in firsts:
            waiting.append(aside(double, run, first))
            if len(waiting) > 2 * cores():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


@partial(jax.jit, static_argnums=(0, 2))
def traced_outcome(chunk: Chunk, inputs: Any, end: int) -> Outcome:
    """All chunks as one JAX computation, which can be differentiated and mapped."""
    firsts = np.arange(0, end, chunk.batch, dtype=np.uint32)  # type: ignore[attr-defined]

    def run(first: Any) -> Outcome:
        return chunk(inputs, first, np.uint32(end))._replace(witness=None)

    def add(total: Outcome, first: Any) -> tuple[Outcome, Any]:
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
