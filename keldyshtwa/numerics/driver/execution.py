"""Runs the chunks of an ensemble: on threads, over devices, and shared among processes."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import cache, lru_cache
from itertools import cycle, islice
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
from jax.lax import optimization_barrier
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from keldyshtwa.algebra.functions import Array

from .devices import aside, lanes, local_devices, on_cpu
from .processes import together

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_SKIPPED = "xla_disable_hlo_passes"
# This pass removes optimization barriers before loops are fused, which is what they should limit.
_BARRIER_PASS = "cse_barrier_expander"
# Once every core has a chunk, splitting their loops among the cores only makes them wait.
_SPLITTING_PASS = "cpu-parallel-task-assigner"
_ALIGNMENT = 64
_COMPILING = threading.Lock()
_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("chunks")


Tree: TypeAlias = Any
"""A pytree of arrays."""


class Chunk(Protocol):
    """Hashable, so that equal chunks share their compiled code."""

    @property
    def batch(self) -> int:
        """How many trajectories it runs."""

    def __hash__(self) -> int: ...

    def __call__(self, inputs: Tree, first: Array, end: Array) -> Tree:
        """A tree of arrays, from trajectories first, first + 1, …; those before `end` count."""


class Work(NamedTuple):
    """`inputs` is a tree of arrays, which may change without recompiling. `steps` is the one of
    them that bounds the chunk's loops: they look at it before each step, and end if it is zero."""

    chunk: Chunk
    inputs: Tree
    double: bool = True
    steps: np.ndarray | None = None

    @property
    def batch(self) -> int:
        return self.chunk.batch


class Errand(NamedTuple):
    """Some calls, and the function that makes one outcome of theirs."""

    works: list[Work]
    outcome: Callable[[list[Tree]], Tree]


class Errands(NamedTuple):
    """Work whose input changes from chunk to chunk. `errand(first, end)` makes that of up to
    `batch` trajectories, when it is their turn."""

    batch: int
    errand: Callable[[int, int], Errand]


@cache
def _is_known(option: str, value: Any) -> bool:
    try:
        trial = jax.jit(lambda x: optimization_barrier(x + 1) + 1, compiler_options={option: value})
        trial.lower(np.int32(0)).compile()
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


def _compiler_options(busy: bool) -> dict[str, Any]:
    """They only gain speed, so one that this XLA does not know is left out."""
    if not on_cpu():
        return {}
    options: dict[str, Any] = {k: v for k, v in _WIDE_VECTORS.items() if _is_known(k, v)}
    passes = (_BARRIER_PASS, _SPLITTING_PASS) if busy else (_BARRIER_PASS,)
    skipped = ",".join(name for name in passes if _is_known(_SKIPPED, name))
    return options | ({_SKIPPED: skipped} if skipped else {})


@lru_cache(maxsize=64)
def compiled(chunk: Chunk, mesh: Mesh, busy: bool) -> Any:
    """A function of (inputs, firsts, end) that runs one chunk on each device of the mesh."""

    def one(inputs: Tree, firsts: Array, end: Array) -> Tree:
        return jax.tree.map(lambda each: each[None], chunk(inputs, firsts[0], end))

    specs: dict[str, Any] = {"in_specs": (_SHARED, _SPLIT, _SHARED), "out_specs": _SPLIT}
    mapped = one if mesh.size == 1 else jax.shard_map(one, mesh=mesh, check_vma=False, **specs)
    return jax.jit(mapped, compiler_options=_compiler_options(busy))


def _stoppable(work: Work) -> tuple[Any, Callable[[], None]]:
    """The inputs, and a function that ends the chunks running on them, with worthless outcomes.

    Compiled code cannot be interrupted. But on a CPU it reads an aligned array in place, so zeros
    written over the numbers of steps end it after its present step. Elsewhere it runs to its end.
    """
    if (steps := work.steps) is None:
        return work.inputs, lambda: None
    room = np.empty(steps.nbytes + _ALIGNMENT, np.uint8)
    own = room[-room.ctypes.data % _ALIGNMENT :][: steps.nbytes].view(steps.dtype)
    own = own.reshape(steps.shape)
    own[:] = steps
    return jax.tree.map(lambda x: own if x is steps else x, work.inputs), lambda: own.fill(0)


class _Launcher:
    """A chunk, compiled for the devices of this process, with its inputs on them."""

    def __init__(self, work: Work, end: int) -> None:
        self.double, self.end = work.double, end
        self.mesh = Mesh(np.array(local_devices()), ("chunks",))
        inputs, self.stop = _stoppable(work)
        aside(work.double, self._prepare, work.chunk, inputs).result()

    def _placed(self, tree: Tree, spec: PartitionSpec) -> Tree:
        if self.mesh.size == 1:
            return jax.device_put(tree, self.mesh.devices[0])
        return jax.device_put(jax.tree.map(np.asarray, tree), NamedSharding(self.mesh, spec))

    def _arguments(self, firsts: Sequence[int]) -> tuple[Any, Any, Any]:
        padded = np.array([*firsts, *[self.end] * (self.mesh.size - len(firsts))], np.uint32)
        return self.inputs, self._placed(padded, _SPLIT), self.placed_end

    def _prepare(self, chunk: Chunk, inputs: Tree) -> None:
        self.inputs, self.placed_end = self._placed((inputs, np.uint32(self.end)), _SHARED)
        function = compiled(chunk, self.mesh, self.end > (lanes() - 1) * chunk.batch)
        self.function = function.lower(*self._arguments([])).compile()

    @property
    def layout(self) -> Any:
        """Of an outcome."""
        return self.function.out_tree

    def _launch(self, firsts: Sequence[int]) -> list[Tree]:
        found = jax.tree.map(np.asarray, self.function(*self._arguments(firsts)))
        return [jax.tree.map(lambda each, k=k: each[k], found) for k in range(len(firsts))]

    def outcomes(self, firsts: Sequence[int]) -> Generator[Tree, None, None]:
        """In order. Enough are started ahead to keep every lane busy."""
        width, waiting = self.mesh.size, deque[Future[list[Tree]]]()
        try:
            for start in range(0, len(firsts), width):
                waiting.append(aside(self.double, self._launch, firsts[start : start + width]))
                if len(waiting) * width > 2 * lanes():
                    yield from waiting.popleft().result()
            while waiting:
                yield from waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()
            self.stop()


def _call(chunk: Chunk, inputs: Tree, device: Any) -> Tree:
    arguments = jax.device_put((inputs, np.zeros(1, np.uint32), np.uint32(0)), device)
    with _COMPILING:  # Otherwise every lane would compile the first call for itself.
        function = compiled(chunk, Mesh(np.array([device]), ("chunks",)), True)
        function = function.lower(*arguments).compile()
    found = function(*arguments)
    return jax.tree.map(lambda each: np.asarray(each)[0], found)


class _Messenger:
    """Prepares each errand while earlier ones run, and hands them to the devices in turn."""

    def __init__(self, errands: Errands, end: int) -> None:
        self.errands, self.end, self.devices = errands, end, cycle(local_devices())

    @property
    def layout(self) -> Any:
        """Of an outcome, which only running one can tell."""
        return jax.tree.structure([*self.outcomes([0])][0])

    def outcomes(self, firsts: Sequence[int]) -> Generator[Tree, None, None]:
        waiting: deque[tuple[Errand, list[Future[Tree]], list[Callable[[], None]]]] = deque()

        def oldest() -> Tree:
            errand, futures, _ = waiting[0]
            found = [each.result() for each in futures]
            waiting.popleft()
            return errand.outcome(found)

        try:
            for first in firsts:
                errand = self.errands.errand(first, min(first + self.errands.batch, self.end))
                waiting.append((errand, futures := [], stops := []))  # type: ignore[var-annotated]
                for work in errand.works:
                    inputs, stop = _stoppable(work)
                    stops.append(stop)
                    futures.append(
                        aside(work.double, _call, work.chunk, inputs, next(self.devices))
                    )
                if len(waiting) > 2 * lanes():
                    yield oldest()
            while waiting:
                yield oldest()
        finally:
            for _, futures, stops in waiting:
                for future, stop in zip(futures, stops, strict=False):
                    future.cancel()
                    stop()


def _launcher(work: Work | Errands, end: int) -> _Launcher | _Messenger:
    return _Launcher(work, end) if isinstance(work, Work) else _Messenger(work, end)


def _shared(work: Work | Errands, firsts: range) -> Generator[Tree, None, None]:
    """Each process takes chunks in proportion to its lanes, and every process gets them all."""
    launchers: list[tuple[_Launcher | _Messenger, Any]] = []

    def introduce() -> list[np.ndarray]:
        launchers.append((launcher := _launcher(work, firsts.stop), launcher.layout))
        return [np.array([lanes(), firsts.start, firsts.stop, firsts.step])]

    table = np.concatenate(together(introduce))
    if (table[:, 1:] != table[0, 1:]).any():
        raise ValueError(
            "The processes were given different runs: their first trajectory, last trajectory and "
            f"chunk size are {table[:, 1:].tolist()}. Make the same call in each, on one kind of "
            "device."
        )
    [(launcher, shape)], widths, rank = launchers, table[:, 0], jax.process_index()
    owners = [p for lane in range(widths.max()) for p, n in enumerate(widths) if n > lane] * 2
    mine = [first for k, first in enumerate(firsts) if owners[k % len(owners)] == rank]
    with closing(launcher.outcomes(mine)) as own:
        for start in range(0, len(firsts), len(owners)):
            turn = owners[: len(firsts) - start]
            due = islice(own, turn.count(rank))
            leaves = [iter(each) for each in together(lambda due=due: jax.tree.leaves([*due]))]  # type: ignore[misc]
            for owner in turn:
                yield shape.unflatten(islice(leaves[owner], shape.num_leaves))


def outcomes(work: Work | Errands, begin: int, end: int) -> Generator[Tree, None, None]:
    """The outcome of each chunk of the trajectories from `begin` to `end`, in order."""
    firsts = range(begin, end, work.batch)
    if jax.process_count() > 1:
        return _shared(work, firsts)
    return _launcher(work, end).outcomes(firsts)
