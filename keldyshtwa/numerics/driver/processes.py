"""What the processes of `jax.distributed` tell each other. All must call these in one order."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@cache
def _messenger() -> ThreadPoolExecutor:
    """A thread of its own, which no trace of the caller's reaches and no chunk holds up."""
    return ThreadPoolExecutor(1, thread_name_prefix="keldyshtwa-processes")


def _same(rows: jax.Array) -> jax.Array:
    return rows


def _gathered(row: np.ndarray) -> np.ndarray:
    """Every process's row. One device speaks for each, since their numbers may differ."""
    speakers = [jax.local_devices(rank)[0] for rank in range(jax.process_count())]
    mesh = Mesh(np.array(speakers), ("processes",))
    rows = jax.make_array_from_callback(
        (len(speakers), len(row)),
        NamedSharding(mesh, PartitionSpec("processes")),
        lambda _: row[None],
    )
    whole = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
    return np.asarray(whole.addressable_data(0))


def _exchanged(message: bytes) -> list[bytes]:
    sizes = _gathered(np.array([len(message)], np.int64).view(np.uint8)).view(np.int64)[:, 0]
    # A length that seldom changes keeps the exchange from recompiling.
    padded = message.ljust(1 << int(sizes.max()).bit_length())
    rows = _gathered(np.frombuffer(padded, np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def together(make: Callable[[], Sequence[np.ndarray]]) -> list[list[np.ndarray]]:
    """The arrays that `make` gives in each process. If it fails in one, all of them raise, so that
    none is left waiting."""
    if jax.process_count() == 1:
        return [list(make())]
    message = io.BytesIO()
    try:
        np.savez(message, *make())
    except BaseException:
        _messenger().submit(_exchanged, b"").result()
        raise
    messages = _messenger().submit(_exchanged, message.getvalue()).result()
    if b"" in messages:
        raise RuntimeError(
            f"Process {messages.index(b'')} of this run has failed or was interrupted. Its own "
            "output says why."
        )
    return [list(np.load(io.BytesIO(each)).values()) for each in messages]
