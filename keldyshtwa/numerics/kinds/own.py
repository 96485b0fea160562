"""A user's own fields. The components are their numbers, and the start is one value for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.inputs.initial import Pair
from keldyshtwa.sites.own import OWN, OwnFields

from .kind import Components, NumericalKind, Start


def own_value(state: Mapping[str, Components], number: int) -> Array:
    """The value of a field that stands in a coefficient."""
    return state[OWN][str(number)]


class NumericalOwnFields(NumericalKind):
    word = OwnFields.word
    has_units = True

    def components(self, own_fields: tuple[sp.Symbol, ...] = ()) -> tuple[str, ...]:
        return tuple(map(str, range(len(own_fields))))

    def component(self, slot: int | str) -> str:
        return str(slot)

    def start(self, rows: np.ndarray) -> Start:
        return rows

    def sample(
        self, start: Start, count: int, random: Randomness, sampling: str, pairs: Sequence[Pair]
    ) -> Components:
        ones = jnp.ones(random.trajectories.shape)
        return {str(k): value * ones for k, value in enumerate(start)}

    def trial_states(self, start: Start, normals: np.ndarray) -> Iterable[Array]:
        return [x * np.ones_like(each) for x, each in zip(start, normals, strict=True)]
