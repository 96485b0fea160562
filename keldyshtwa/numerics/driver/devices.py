"""The hardware that a run may use, and the threads on which it calls JAX."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import jax

Value = TypeVar("Value")
_CORES_OF_A_HOST = 16


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> tuple[Any, ...]:
    """Those of this process, unless the caller has set `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    return bool(local_devices()[0].platform == "cpu")


def lanes() -> int:
    """How many chunks this process works on at once."""
    return max(len(local_devices()), cores() if on_cpu() else 1)


def all_lanes() -> int:
    """Into how many chunks a small ensemble is cut. Every process must find the same number, so
    among several the cores of this one do not count."""
    if jax.process_count() == 1:
        return lanes()
    return max(jax.device_count(), jax.process_count() * _CORES_OF_A_HOST * on_cpu())


def full_precision() -> AbstractContextManager[Any]:
    """Keeps a GPU from multiplying matrices in TF32, unless the caller has asked for that."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="keldyshtwa")


def aside(double: bool, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Run on a worker thread, in float64 if `double`.

    JAX's settings and tracing are per thread. So the caller's are left alone, and its device and
    precision of products are carried over. `function` must not itself wait for a worker.
    """
    device, products = jax.default_device.value, full_precision()

    def task() -> Value:
        with (
            jax.enable_x64(double),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_device(device),
            products,
        ):
            return function(*arguments)

    return _pool().submit(task)
