"""The split step in matrix form: the exact map of each cluster, around a turn of each site.

The coupled step is taken on the symbols of single sites, as for spins. The fields that it meets
give each site a unitary matrix, which is then applied to its cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.sphere import plus
from keldyshtwa.numerics.kinds.kind import Components, Start, numerical
from keldyshtwa.numerics.kinds.levels import NumericalLevels
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.stepping.coupled import Coupled
from keldyshtwa.numerics.stepping.fusion import stored
from keldyshtwa.numerics.stepping.sampling import Points, Sampler
from keldyshtwa.numerics.stepping.splitstep import SplitStep
from keldyshtwa.numerics.stepping.stepper import Carry, Measured, Setting, Stepper

from .layout import ClusterLayout
from .moves import Moves
from .smallmoves import SmallMoves


def moves_of(layout: ClusterLayout) -> list[Moves]:
    """Their names are the keys under which a state holds the clusters."""
    return [
        (SmallMoves if batch.open and batch.dimension <= 3 else Moves)(batch, f"clusters {number}")
        for number, batch in enumerate(layout.batches)
    ]


def with_symbols(layout: ClusterLayout, state: PhasePoints) -> PhasePoints:
    """The state with the symbols of its single sites brought up to date."""
    rows: dict[str, list[tuple[np.ndarray, Components]]] = {}
    for moves in moves_of(layout):
        found = moves.symbols(state[moves.name])
        for family, sites, own in zip(
            moves.batch.families, moves.batch.sites.T, found, strict=True
        ):
            rows.setdefault(family, []).append((sites, own))

    def joined(parts: list[tuple[np.ndarray, Components]]) -> Components:
        order = np.argsort(np.concatenate([sites for sites, _ in parts]))
        whole = jax.tree.map(lambda *each: jnp.concatenate(each), *(own for _, own in parts))
        in_order = (order == np.arange(len(order))).all()
        return stored(whole if in_order else {k: x[order] for k, x in stored(whole).items()})

    return state | {family: joined(parts) for family, parts in rows.items()}


def _magnus(family: str, fields: list[Components], length: Array) -> Components:
    """The angles of a step, from the field in its middle, or from those at its two nodes."""
    kind = numerical(family)
    assert isinstance(kind, NumericalLevels)
    mean = plus(*fields) if len(fields) == 2 else fields[0]
    found = {name: value * (length / len(fields)) for name, value in mean.items()}
    bracket = kind.bracket(*fields) if len(fields) == 2 else {}
    return plus(found, {name: x * (length**2 * 3**0.5 / 12) for name, x in bracket.items()})


@dataclass(frozen=True)
class MatrixSampler(Sampler):
    """`counts` has the sites with levels too, whose start is that of their clusters."""

    layout: ClusterLayout = field(kw_only=True)

    def __call__(self, data: dict[str, Start], random: Randomness) -> PhasePoints:
        others = tuple(each for each in self.counts if each[0] not in self.layout.places)
        state = Sampler(others, self.sampling)(data, random)
        for moves in moves_of(self.layout):
            if not isinstance(start := data[moves.name], Points):
                state[moves.name] = moves.sample(start, random, self.sampling)
            else:
                state[moves.name] = moves.resumed(start.taken(random))
        return with_symbols(self.layout, state)


@dataclass(frozen=True)
class MatrixStep(SplitStep):
    """Between the output times a state has no symbols of single sites."""

    layout: ClusterLayout = field(kw_only=True)

    @property
    def name(self) -> str:
        return "split step of matrices"

    @cached_property
    def _frozen(self) -> bool:
        return self.system.frozen_field and set(self.system.counts) == set(self.layout.places)

    def _sites(self, state: PhasePoints) -> PhasePoints:
        return {family: state[family] for family in self.system.counts}

    def _without_symbols(self, state: PhasePoints) -> PhasePoints:
        return {name: own for name, own in state.items() if name not in self.layout.places}

    def start(self, state: PhasePoints) -> Carry:
        return super().start(self._sites(state))._replace(state=state)

    def settled(self, setting: Setting, run: Callable[[Stepper], Measured]) -> Measured:
        return run(self)

    def advance(self, setting: Setting, random: Randomness, carry: Carry, interval: Array) -> Carry:
        affine = self.affine.of_interval(setting, interval)

        def local(carry: Carry, start: Array, halves: int, label: Array) -> Carry:
            which, tables = setting.matrices
            number = setting.clock.number(interval, label)
            state = affine(start, halves)(carry.state)
            for moves, table in zip(moves_of(self.layout), tables, strict=True):
                maps = jax.tree.map(lambda each: each[which[number]], table)
                state[moves.name] = moves.own_motion(state[moves.name], maps, random, number)
            return carry._replace(state=stored(state))

        def coupled(step: Array, carry: Carry) -> Carry:
            return self._turned(
                Coupled.of(self.system, setting, random, interval, step, True), carry
            )

        carry = carry._replace(state=self._without_symbols(carry.state))
        carry = self.alternated(setting.clock, interval, local, coupled, carry)
        return carry._replace(state=with_symbols(self.layout, carry.state))

    def _turned(self, step: Coupled, carry: Carry) -> Carry:
        state = with_symbols(self.layout, carry.state)
        sites = carry._replace(state=self._sites(state))
        if self._frozen:
            fields = [step.frozen_fields(sites.state)]
        else:
            sites, fields = step.with_fields(sites)
        state = self._without_symbols(state | sites.state)
        batch = jax.tree.leaves(state)[0].shape[-1]
        angles = {
            family: {
                name: stored(jnp.broadcast_to(value, (len(places), batch)))
                for name, value in _magnus(family, [x[family] for x in fields], step.length).items()
            }
            for family, places in self.layout.places.items()
        }
        for moves in moves_of(self.layout):
            positions = enumerate(zip(moves.batch.families, moves.batch.sites.T, strict=True))
            turns = {
                position: {name: _rows(x, own) for name, x in angles[family].items()}
                for position, (family, own) in positions
                if angles[family]
            }
            if turns:
                state[moves.name] = moves.turned(state[moves.name], turns)
        return sites._replace(state=stored(state))


def _rows(array: Array, sites: np.ndarray) -> Array:
    """Evenly spaced ones are a slice, which is faster."""
    stride = int(sites[-1] - sites[0]) // max(len(sites) - 1, 1) or 1
    even = stride > 0 and np.array_equal(sites, sites[0] + stride * np.arange(len(sites)))
    return array[sites[0] : sites[-1] + 1 : stride] if even else array[sites]
