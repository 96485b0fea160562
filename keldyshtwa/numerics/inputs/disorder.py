"""Reads `disorder`: a function that draws values of parameters for each realisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, TypeAlias

import numpy as np

from keldyshtwa.algebra.samples import is_traced
from keldyshtwa.couplings.coupling import Coupling

from .parameters import by_name, read_value

DisorderDraw: TypeAlias = Callable[[np.random.Generator], Mapping[Any, Any]]
"""From a NumPy generator to values by symbol or by name."""

_MOST_KEPT = 20_000_000
# The fewest and the most draws that tell functions apart, and between those their numbers in all.
_TRIAL_DRAWS, _TRIAL_NUMBERS = (8, 256), 100_000


def _arrays(values: Mapping[str, Any]) -> list[np.ndarray]:
    parts = (x.core.arrays if isinstance(x, Coupling) else [x] for x in values.values())
    return [np.asarray(array) for each in parts for array in each]


@dataclass(frozen=True, eq=False)
class Disorder:
    """`count` realisations, with `each` trajectories. A run that continues another has its
    `labels`: the seed and the number of each realisation. It may have no `function`."""

    function: DisorderDraw | None
    count: int
    each: int
    seed: int
    labels: np.ndarray | None = None
    _kept: dict[int, dict[str, Any]] = field(default_factory=dict, init=False)

    def label(self, number: int) -> tuple[int, int]:
        seed, own = (self.seed, number) if self.labels is None else self.labels[number]
        return int(seed), int(own)

    def _read(self, generator: np.random.Generator, which: str) -> dict[str, Any]:
        if not isinstance(drawn := self.function(generator) if self.function else {}, Mapping):
            raise TypeError(
                f"disorder: expected a function that returns a dict of parameter values, as "
                f"lambda rng: {{h: rng.normal(size=n)}}; it returned a {type(drawn).__name__}."
            )
        try:
            if any(map(is_traced, drawn.values())):
                raise ValueError("a value is traced by JAX. Draw plain numbers.")
            return {name: read_value(name, value) for name, value in by_name(drawn).items()}
        except (TypeError, ValueError) as error:
            cause = str(error).removeprefix("params: ")
            raise type(error)(f"disorder: in {which}, {cause}") from None

    def _drawn(self, number: int) -> dict[str, Any]:
        seed, own = self.label(number)
        stream = np.random.SeedSequence(seed, spawn_key=(own,))
        return self._read(np.random.default_rng(stream), f"realisation {number}")

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        self._kept[0] = self._drawn(0)
        return {name: value.shape for name, value in self._kept[0].items()}

    def draw(self, number: int) -> dict[str, Any]:
        """By name. It depends only on the realisation's label."""
        expected = self.shapes
        if number in self._kept:
            return self._kept[number]
        found = self._drawn(number)
        if (shapes := {name: value.shape for name, value in found.items()}) != expected:
            raise ValueError(
                f"disorder: realisation {number} has the shapes {shapes}, and the first "
                f"{expected}. All must be alike. For a random filling keep every site, and draw a "
                "factor 0 or 1 for each."
            )
        return found

    @cached_property
    def fullest(self) -> dict[str, Any]:
        """The draw with the fewest zeros, which stands for all where a run looks at the model's
        form. Finding it checks every draw."""
        best, most, held = {}, -1, 0  # type: ignore[var-annotated]
        for number in range(self.count):
            arrays = _arrays(drawn := self.draw(number))
            if (held := held + sum(each.size for each in arrays) + 100) < _MOST_KEPT:
                self._kept[number] = drawn
            if (filled := sum(map(np.count_nonzero, arrays))) > most:
                best, most = drawn, filled
        return best

    @cached_property
    def fingerprint(self) -> list[Any]:
        """It tells functions apart by what they draw, and does not depend on the seed."""
        generator, size = np.random.default_rng(0), sum(map(prod, self.shapes.values()))
        count = int(np.clip(_TRIAL_NUMBERS // max(size, 1), *_TRIAL_DRAWS))
        draws = (self._read(generator, "a trial draw") for _ in range(count))
        return [[*each, *_arrays(each)] for each in draws]
