"""A spin-1/2 under `rules="matched"`: it leaves its sphere, and carries a reference state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.geometry import sphere
from keldyshtwa.numerics.geometry.einstein import SparseEntries, matched_noise
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.inputs.initial import Pair
from keldyshtwa.sites.matched import REFERENCE, is_spin

from .kind import Components, Joined, NumericalKind, Start, numerical
from .spin import NumericalSpinHalf


def _reference(state: Components) -> Components:
    return {axis: state[name] for axis, name in REFERENCE.items()}


def _spin(state: Components) -> Components:
    return {axis: state[axis] for axis in REFERENCE}


def _both(spin: Components, reference: Components) -> Components:
    return spin | {REFERENCE[axis]: value for axis, value in reference.items()}


class NumericalMatchedSpin(NumericalSpinHalf):
    """Every rotation and every affine map moves both vectors."""

    @property
    def vectors(self) -> tuple[tuple[str, ...], ...]:
        return tuple(REFERENCE), tuple(REFERENCE.values())

    def sample(
        self, start: Start, count: int, random: Randomness, sampling: str, pairs: Sequence[Pair]
    ) -> Components:
        spin = super().sample(start, count, random, sampling, pairs)
        bloch = {
            axis: start["length"] * start["frame"][0, k] + jnp.zeros_like(spin[axis])
            for k, axis in enumerate(REFERENCE)
        }
        return _both(spin, bloch)

    def velocity(self, motion: Components, state: Components, /) -> Components:  # type: ignore[override]
        return _both(*(sphere.cross(motion, part(state)) for part in (_spin, _reference)))

    def restored(self, end: Components, start: Components, /) -> Components:  # type: ignore[override]
        found = []
        for part in (_spin, _reference):
            new, old = (sum(x * x for x in part(each).values()) for each in (end, start))
            scale = jnp.sqrt(old / jnp.where(new > 0, new, 1))  # A mixed state may have m = 0.
            found.append({axis: value * scale for axis, value in part(end).items()})
        return _both(*found)

    def rotate(  # type: ignore[override]
        self, state: Components, motion: Components, step: Array, joined: Joined, /
    ) -> Components:
        parts = _spin(state), _reference(state)
        return _both(*(sphere.rotate(each, motion, step, joined) for each in parts))

    def shaken(
        self, state: Components, change: SparseEntries, signs: Sequence[Array]
    ) -> Components:
        """With the noise of the affine map that has led to this state."""
        noise = matched_noise(change, list(_reference(state).values()), signs)
        return state | {
            axis: state[axis] + noise[k] for k, axis in enumerate(REFERENCE) if k in noise
        }


@cache
def kind_for(family: str, matched: bool) -> NumericalKind:
    return NumericalMatchedSpin(family) if matched and is_spin(family) else numerical(family)
