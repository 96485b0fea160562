"""Runs several realisations of disorder in one compiled call, each with its own input."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.couplings.formats import Dense, Sparse
from keldyshtwa.numerics.driver.execution import Tree, Work
from keldyshtwa.numerics.lowering.evaluator import Registry
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.lowering.system import Data
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome

_SMALL_MATRIX, _LOW_RANK = 256, 8


def _rounded(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length() if count else 0


def _padded(array: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    ends = [(0, (length - size) * (k == axis)) for k, size in enumerate(array.shape)]
    return np.pad(array, ends)


def _regular_matrix(part: Any) -> Any:
    if not isinstance(part, Sparse):
        return part
    if part.weights.shape[1] <= _SMALL_MATRIX:
        return Dense(part.to_scipy().toarray())
    return Sparse(*(_padded(each, _rounded(len(each))) for each in part))


def _regular_factors(
    registry: Registry, data: list[FactorData], is_drawn: Callable[[sp.Expr], bool]
) -> list[FactorData]:
    return [
        jax.tree.map(_regular_matrix, own, is_leaf=lambda x: isinstance(x, Sparse))
        if factor.kind == "matrix" and is_drawn(factor.expr)
        else own
        for factor, own in zip(registry.factors, data, strict=True)
    ]


def _regular_noise(program: Any, data: Data, is_drawn: Callable[[Any], bool]) -> tuple[Any, Data]:
    """The rank of a rate matrix decides how many random numbers are drawn."""
    system, draws, mixers = program.stepper.system, [], dict(data.mixers)
    sources = (each.source for each in system.blueprint.motions.noise[1])
    for source, (family, size, rank) in zip(sources, system.draws, strict=True):
        if family in mixers and is_drawn(source.channel.matrix):
            parts = [[*map(_regular_matrix, part)] for part in mixers[family]]
            if all(isinstance(kernel, Dense) for part in parts for kernel in part):
                rank = size if size <= 8 * _LOW_RANK or rank > _LOW_RANK else _LOW_RANK
                parts = jax.tree.map(lambda x, rank=rank: _padded(x, rank, 1), parts)
            mixers[family] = tuple(map(tuple, parts))
        draws.append((family, size, rank))
    stepper = replace(program.stepper, system=replace(system, draws=tuple(draws)))
    factors = _regular_factors(system.registry, data.factors, is_drawn)
    return replace(program, stepper=stepper), Data(factors, mixers)


def regular(program: Any, inputs: Inputs, is_drawn: Callable[[Any], bool]) -> tuple[Any, Inputs]:
    """Padded with zeros to shapes that do not change from one draw to the next."""
    setting = inputs.setting
    if isinstance(setting.data, Data):
        program, data = _regular_noise(program, setting.data, is_drawn)
        setting = setting._replace(data=data)
    if type(readout := getattr(program, "readout", None)) is Readout:
        inputs = inputs._replace(
            readout=_regular_factors(readout.registry, inputs.readout, is_drawn)
        )
    if inputs.watch:
        watched = _regular_factors(program.watch.readout.registry, inputs.watch.data, is_drawn)
        inputs = inputs._replace(watch=inputs.watch._replace(data=watched))
    if setting.matrices is not None:
        which, tables = setting.matrices
        tables = jax.tree.map(lambda each: _padded(each, _rounded(len(each))), tables)
        which = _padded(which, max(_rounded(len(which)), 4096))
        setting = setting._replace(matrices=(which, tables))
    return program, inputs._replace(setting=setting)


class Call(NamedTuple):
    """Work on some realisations. Each has its number, a job that can check it, and its clock."""

    work: Work
    members: list[tuple[int, Any, Clock]]


@dataclass(frozen=True)
class Stack:
    """`count` realisations in turn. Each has `each` trajectories, in chunks of the `program`."""

    program: Any
    count: int
    each: int

    @property
    def batch(self) -> int:
        return self.count * self.each

    def __call__(self, inputs: tuple[Inputs, Array], first: Array, end: Array) -> Outcome:
        """The inputs are stacked, and followed by each realisation's first trajectory. Outcomes
        get axes for the realisation and its chunk. Their moments have no scatter."""
        offsets = np.arange(0, self.each, self.program.batch, dtype=np.uint32)

        def realisation(pair: tuple[Inputs, Array]) -> Outcome:
            own, start = pair

            def chunk(offset: Array) -> Outcome:
                found = self.program(own, start + offset, start + np.uint32(self.each))
                means = {name: each._replace(scatter=None) for name, each in found.moments.items()}
                return found._replace(moments=means)

            return jax.lax.map(chunk, offsets)

        return jax.lax.map(realisation, inputs)


def stacked_work(stack: Stack, inputs: Sequence[Tree], firsts: Sequence[int], double: bool) -> Work:
    """Fewer realisations than it holds are followed by some that take no step."""
    lacking = stack.count - len(inputs)
    whole = jax.tree.map(lambda *each: np.array([*each, *each[:1] * lacking]), *inputs)
    steps = whole.setting.clock.counts
    steps[len(inputs) :] = 0
    return Work(stack, (whole, _padded(np.array(firsts, np.uint32), stack.count)), double, steps)
