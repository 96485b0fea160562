"""Draws phase-space points from the Wigner function of an initial state (or P, Q)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.inputs.initial import Pair, Prepared
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import Components, Start, numerical, root_in
from keldyshtwa.numerics.kinds.matched import kind_for
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.phasespace.representations import WIGNER

SAMPLINGS = ("ring", "discrete")


class Points(NamedTuple):
    """A start that has its trajectories already: by component, of shape (rows, trajectories).
    `places` says which of them a chunk takes, if not those with its numbers."""

    fields: Components
    places: Array | None = None

    def taken(self, random: Randomness) -> Components:
        """Numbers beyond the last begin again with the first."""
        places = random.numbers if self.places is None else self.places
        taken = {name: jnp.take(x, places % x.shape[-1], -1) for name, x in self.fields.items()}
        # In the precision of this run, whatever that of the one before.
        return {
            name: x.astype(complex if jnp.iscomplexobj(x) else float) for name, x in taken.items()
        }

    def some(self, count: int) -> Components:
        """The one that is furthest out, and the first ones."""
        sizes = np.max([np.abs(each).max(axis=0) for each in self.fields.values()], axis=0)
        chosen = np.append(sizes.argmax(), np.arange(count - 1) % len(sizes))
        return {name: each[:, chosen] * np.ones(1) for name, each in self.fields.items()}


@dataclass(frozen=True)
class Sampler:
    """The part of an initial state on which compiled code depends."""

    counts: tuple[tuple[str, int], ...]
    sampling: str
    pairs: tuple[Pair, ...] = ()
    matched: bool = False

    @staticmethod
    def data(prepared: Prepared, values: Values, representation: str = WIGNER) -> dict[str, Start]:
        found = {f: numerical(f).start_with(rows, values) for f, rows in prepared.values.items()}
        if representation == WIGNER:
            return found
        return {f: own | {"root": root_in(own["root"], representation)} for f, own in found.items()}

    def __call__(self, data: dict[str, Start], random: Randomness) -> PhasePoints:
        state: PhasePoints = {}
        for family, count in self.counts:
            if isinstance(data[family], Points):
                state[family] = data[family].taken(random)
                continue
            pairs = [pair for pair in self.pairs if pair.family == family]
            kind = kind_for(family, self.matched)
            state[family] = kind.sample(data[family], count, random, self.sampling, pairs)
        return state
