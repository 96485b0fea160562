"""The steps of a run, from a few trajectories that are followed through it.

The run is cut into pieces. At the ends of each, the step is tried on the states that the pilot has
reached, and a piece whose end asks for a much shorter step is followed again.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.driver.execution import Work, outcomes
from keldyshtwa.numerics.geometry.randomness import Randomness, seed_words
from keldyshtwa.numerics.stepping.stepper import Setting
from keldyshtwa.numerics.stepping.stepsize import (
    Pace,
    are_kicks,
    count_steps,
    kick_steps,
    make_clock,
)

from .fieldprobe import FieldProbe
from .fieldstep import FieldStep, Tables, size_of
from .fieldsystem import Fields
from .trials import TURNING, longest_step

# The fewest steps of a run; how many plain steps an exponential one costs; and the price of steps
# that differ in length, whose weights are worked out one by one.
_FEWEST, _FOURIER_COST, _UNEVEN_COST = 32, 5, 2
_EVEN_PIECES, _EARLY_PIECES, _TIMED_PIECES, _ATTEMPTS = 8, 3, 48, 6
# A `dt` gets a warning if it is so many times too long: in the plain step, and in the exponential.
_COARSE = 24, 4
# With more sites than this, one trajectory keeps a core busy.
_LARGE = 4096
_NO_PASSES = np.int32(0)


@dataclass(frozen=True)
class _Leg:
    """One piece of the pilot, as a chunk."""

    stepper: FieldStep
    batch: int

    def __call__(self, inputs: Any, first: Array, end: Array) -> Fields:
        setting, states, seed = inputs
        state = {k: dynamic_slice_in_dim(x, first, self.batch, axis=1) for k, x in states.items()}
        random = Randomness.of(seed, first + jnp.arange(self.batch, dtype=np.uint32))
        return self.stepper.advance(setting, random, self.stepper.start(state), jnp.int32(0)).state  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Pilot:
    """`edges` resolve the coefficients, if any depends on time. `solved`: the exponential step is
    exact. `initial` gives the states of a number of trajectories."""

    stepper: FieldStep
    data: Sequence[Any]
    tables: Tables
    initial: Callable[[int], Fields]
    times: np.ndarray
    edges: np.ndarray | None
    solved: bool
    turning: float = TURNING

    @property
    def _span(self) -> float:
        return float(np.ptp(self.times))

    @cached_property
    def _stiff(self) -> float:
        """The steps per unit of time that the stencils ask of the plain step."""
        return max(np.abs(rate).max() for rate in self.tables.spectra.values()) / self.turning

    @property
    def _may_be_exponential(self) -> bool:
        return self.stepper.system.separate and not self.stepper.bounded

    @cached_property
    def _batch(self) -> int:
        return int(
            np.clip(_LARGE // self.stepper.system.sites, 16 if self.stepper.bounded else 2, 64)
        )

    @cached_property
    def _pieces(self) -> np.ndarray:
        early = 4.0 ** -np.arange(1, _EARLY_PIECES + 1) / _EVEN_PIECES
        shares = np.union1d(early, np.linspace(0, 1, _EVEN_PIECES + 1))
        marks = np.minimum(self.times[0] + self._span * shares, self.times[-1])
        if self.edges is None:
            return np.unique(marks)
        inner = np.setdiff1d(self.edges, self.times)
        return np.union1d(marks, inner[:: 1 + len(inner) // _TIMED_PIECES])

    def _moments(self, start: float, end: float, kicks: bool = False) -> np.ndarray:
        """The times within a piece at which the step is tried: between the kicks, or in them."""
        if self.edges is None:
            return np.array([] if kicks else [start])
        inside = np.union1d([start, end], self.edges[(self.edges > start) & (self.edges < end)])
        lengths = np.diff(inside)
        chosen = kick_steps(lengths, self._span) > 0 if kicks else ~are_kicks(lengths, self._span)
        middles = (inside[:-1] + lengths / 2)[chosen]
        return middles[
            np.unique(np.linspace(0, len(middles) - 1, min(4, len(middles))).astype(int))
        ]

    def _in_kicks(self, state: Fields, ends: np.ndarray) -> float:
        """The density that the kicks between two times need, for states of the first."""
        moments, bounds = self._moments(ends[0], ends[-1], True), (1 / self._span, np.inf)
        return float(np.nan_to_num(self._density(False, state, ends[0], moments, bounds), posinf=0))

    def _pace(self, lengths: np.ndarray, density: Array, in_kicks: float) -> Pace:
        least = kick_steps(lengths, self._span)
        kicked = np.where(least, np.maximum(least / lengths, in_kicks), density)
        return Pace(kicked, density)

    def _density(
        self,
        exponential: bool,
        state: Fields,
        reached: float,
        moments: np.ndarray,
        bounds: tuple[float, float],
    ) -> float:
        """For states of the time `reached`. It is infinite if none within the `bounds` will do."""
        stepper, length = replace(self.stepper, exponential=exponential), 1 / bounds[0]
        for time in moments:
            times = time, reached - self.times[0], self._span
            probe = FieldProbe(stepper, self.data, self.tables, state, *times)
            if not (length := longest_step(probe, length, self.turning, 1 / bounds[1])):
                return np.inf
        return 1 / length

    @property
    def first_rate(self) -> float:
        """From the plain step that the initial states allow; zero if one will do for the run."""
        state, least = self.initial(self._batch), 1 / self._span
        density = self._density(False, state, self.times[0], self.times[:1], (least, np.inf))
        return density * self.turning if density > 1.01 * least else 0.0

    def _densities(
        self, state: Fields, reached: float, moments: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """Of the plain and of the exponential step. Each is tried only if it may be the cheaper
        one. An exponential step that is not tried, or given up, is as short as the plain one."""
        least, affordable = (
            np.maximum(before / 4, _FEWEST / self._span),
            self._stiff / _FOURIER_COST,
        )
        if before[0] < 1.2 * self._stiff:  # Only the stencils held the plain step back.
            least[1] = max(min(least[1], affordable / 2), _FEWEST / self._span)
        exponential = np.inf
        if self._may_be_exponential and least[1] < affordable:
            exponential = self._density(True, state, reached, moments, (least[1], 2 * affordable))
            if exponential < affordable:
                return np.array([self._stiff, exponential])
        plain = self._density(False, state, reached, moments, (max(least[0], self._stiff), np.inf))
        return np.array([plain, min(plain, exponential)])

    def _followed(
        self, state: Fields, number: int, exponential: bool, density: float
    ) -> Fields | None:
        """None if they do not stay finite. Those that run away are replaced by others."""
        ends = self._pieces[number : number + 2]
        edges = self.edges if self.edges is None else np.union1d(ends, np.clip(self.edges, *ends))
        lengths = np.diff(ends if edges is None else edges)
        counts = count_steps(
            lengths, self._pace(lengths, density, self._in_kicks(state, ends)), None
        )
        setting = Setting(self.data, make_clock(ends, edges, counts, _NO_PASSES), self.tables)  # type: ignore[arg-type]
        width = 1 if self.stepper.system.sites > _LARGE and self._batch == 2 else self._batch
        leg = _Leg(replace(self.stepper, exponential=exponential), width)
        work = Work(leg, (setting, state, seed_words(number)), steps=setting.clock.counts)
        parts = list(outcomes(work, 0, self._batch))
        end = {name: np.concatenate([part[name] for part in parts], axis=1) for name in state}
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(size_of(end, np), nan=np.inf, posinf=np.inf)
        if not self.stepper.bounded:
            return end if sizes.max() < 1e200 else None
        usual = np.argsort(sizes)[np.arange(self._batch) % (3 * self._batch // 4)]
        return (
            {name: value[:, usual] for name, value in end.items()}
            if sizes[usual].max() < 1e200
            else None
        )

    def _is_exponential(self, densities: np.ndarray) -> bool:
        return bool(self._may_be_exponential and _FOURIER_COST * densities[1] < densities[0])

    def _survey(self) -> tuple[np.ndarray, float]:
        """Both densities on each piece, and the largest in a kick."""
        state, pieces, found = self.initial(self._batch), self._pieces, []
        densities, in_kicks = np.zeros(2), 0.0
        for number, ends in enumerate(zip(pieces[:-1], pieces[1:], strict=True)):
            moments = self._moments(*ends)
            in_kicks = max(in_kicks, self._in_kicks(state, np.array(ends)))
            if self.edges is not None or not number:
                densities = self._densities(
                    state, ends[0], moments, densities * (self.edges is None)
                )
            if not np.isfinite(densities[0]):
                raise ValueError(
                    "state: the drift or the noise is not finite there, or soon after. Start from "
                    "another point, or pass dt to see when the trajectories diverge."
                )
            for _ in range(_ATTEMPTS):
                exponential = self._is_exponential(densities)
                end = self._followed(state, number, exponential, densities[int(exponential)])
                later = None if end is None else self._densities(end, ends[1], moments, densities)
                if later is not None and (later <= 1.5 * densities).all():
                    break
                densities = (
                    4 * densities if later is None else np.clip(later, densities, 4 * densities)
                )
            if end is None or later is None or not np.isfinite(later[0]):
                # The SDE itself runs away, as the run will report.
                found += [densities / 4 ** (_ATTEMPTS - 1)] * (len(pieces) - 1 - number)
                break
            found.append(np.maximum(densities, later))
            state, densities = end, later
        return np.array(found), in_kicks

    def _on_intervals(self, densities: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """From the pieces to the clock's intervals. Other trajectories may get early to where the
        pilot gets late, so what comes later counts too, unless it is a brief pulse."""
        pieces = self._pieces
        typical = np.exp(np.average(np.log(densities), weights=np.diff(pieces)))
        later = np.maximum.accumulate(densities[::-1])[::-1]
        densities = np.maximum(
            densities, later if self.edges is None else np.minimum(later, 8 * typical)
        )
        first = np.searchsorted(pieces, edges[:-1], "right") - 1
        last = np.searchsorted(pieces, edges[1:], "left")
        return np.array([densities[a:b].max() for a, b in zip(first, last, strict=True)])

    def _check_coarse(self, exponential: bool, dt: float) -> None:
        """The errors of the exponential step show only once the noise has spread the fields."""
        state, reached = self.initial(self._batch), 0
        for number in range(min(_EARLY_PIECES + 1, len(self._pieces) - 1) * exponential):
            if (end := self._followed(state, number, True, 1 / dt)) is None:
                break
            state, reached = end, number + 1
        moments = self._moments(self.times[0], self.times[-1])
        least = self._density(exponential, state, self._pieces[reached], moments, (1 / dt, np.inf))
        if least * dt > _COARSE[exponential]:
            warnings.warn(
                f"dt = {dt:g} is too coarse for this model: early on it needs steps of "
                f"{1 / least:.2g}. Expect a bias; leave dt out, or measure it with "
                "estimate_bias=True.",
                stacklevel=6,
            )

    def _cheapest(self, densities: np.ndarray) -> tuple[bool, np.ndarray | None, np.ndarray]:
        """Whether the step is exponential, the edges between which it is even, and its density."""
        found = []
        finer = np.union1d(self._pieces, self.times if self.edges is None else self.edges)
        for exponential in (False, True)[: 1 + self._may_be_exponential]:
            for edges in (self.edges, finer):
                marks = self.times if edges is None else edges
                density = self._on_intervals(densities[:, int(exponential)], marks)
                cost = np.ceil(np.diff(marks) * density).sum() * _FOURIER_COST**exponential
                found.append(
                    (cost * (1 if edges is None else _UNEVEN_COST), exponential, edges, density)
                )
        return min(found, key=lambda each: each[0])[1:]

    def steps(self, dt: float | None) -> tuple[FieldStep, Setting]:
        """Steps of at most `dt`, or chosen from the model."""
        stepper, tables, edges, density = self.stepper, self.tables, self.edges, np.zeros(1)
        exponential, in_kicks = self._may_be_exponential and self.solved, 0.0
        if len(self.times) > 1 and exponential:
            density = np.full(1, 0 if edges is None else _FEWEST / self._span)
        elif len(self.times) > 1 and dt is None:
            densities, in_kicks = self._survey()
            exponential, edges, density = self._cheapest(densities)
        elif len(self.times) > 1 and dt is not None:
            longest = min(dt, np.diff(self.times).max())
            exponential = self._may_be_exponential and bool(longest * self._stiff > 2)
            self._check_coarse(exponential, longest)
            in_kicks = self._in_kicks(self.initial(self._batch), self.times)
        lengths = np.diff(self.times if edges is None else edges)
        clock = make_clock(
            self.times,
            edges,
            count_steps(lengths, self._pace(lengths, density, in_kicks), dt),
            _NO_PASSES,
        )
        setting = Setting(self.data, clock, tables)  # type: ignore[arg-type]
        return replace(stepper, exponential=bool(exponential)), setting
