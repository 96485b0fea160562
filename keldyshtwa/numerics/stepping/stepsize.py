"""Chooses the steps from the rates of the motion, and from how long their errors add up.

Each limit here is the largest product of the step and a rate. On a range of models they keep the
step's error in a mean spin component near 0.005; `python -m tests.benchmarks steps` measures that.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.lowering.system import System

from .clock import MAX_PASSES, MAX_STEPS, Clock
from .collocation import CONTRACTION
from .stepper import Stepper
from .timescales import MotionRates

# For a short run.
_FROZEN, _EXPLICIT, _KICKED, _GAUSS, _WITH_MODES = 0.45, 0.26, 0.3, 0.6, 0.3
_LOCAL, _LOCAL_ALONE, _LOCAL_WITH_MODES = 0.5, 0.25, 0.16
_SHAKING, _SPREADING, _SOLVER = 0.1, 0.005, 0.15
# The radians up to which a run is short enough for the explicit step.
_SHORT = 12.0
# The errors that may add up over a run, in radians or as a share of a conserved quantity. Modes
# get less, since a large amplitude magnifies them.
_PHASE, _PHASE_WITH_MODES = 0.02, 1e-4
_SPLITTING, _SPLITTING_WITH_MODES, _SPLITTING_IF_LARGE = 0.02, 0.01, 0.002
_UNSOLVED, _UNSOLVED_WITH_MODES = 4e-4, 1e-6
# Four passes of a wave are as good as six: it gains angle⁷/1728 of its energy per radian. Waves of
# spins are faster than the rate at which one of them turns, so the measured constant is larger.
_FOUR_PASSES, _DRIFT = 0.01, 0.0025
# The radians after which an ensemble of spins with few neighbours has dephased.
_DEPHASED = 8.0
_COARSE = 6.0
# The share of a run below which a piece of time counts as a kick, and above which it is more than
# the rounding beside a jump; and the steps of a kick under a given dt.
_KICK, _JUMP, _PER_KICK = 1e-7, 1e-12, 32


def are_kicks(lengths: np.ndarray, span: float | None = None) -> np.ndarray:
    """For each piece of a run, or of a part of one with that `span`."""
    return lengths <= _KICK * (lengths.sum() if span is None else span)


def kick_steps(lengths: np.ndarray, span: float) -> np.ndarray:
    """The fewest steps of a kick whose rates are not known, and zero for any other piece."""
    return _PER_KICK * (are_kicks(lengths, span) & (lengths > _JUMP * span))


class Pace(NamedTuple):
    """Steps per unit of time: what the run needs, and the `least`, which a short run would."""

    density: Array
    least: Array


@dataclass(frozen=True)
class Demands:
    """What a run asks of its steps.

    `rates` are given for pieces of time with the given `lengths`. `breadth` and `hamiltonian` are
    what `Timescales` says of the coupling. A `large` spin has too little noise to hide an error,
    and grows from its fluctuations over many e-folds.
    """

    stepper: Stepper
    rates: MotionRates
    lengths: np.ndarray
    breadth: Array
    hamiltonian: Array
    xp: ModuleType
    large: bool = False

    @property
    def system(self) -> System:
        return self.stepper.system

    @property
    def _modes(self) -> bool:
        return not self.system.all_curved

    def _largest(self, *values: Array) -> Array:
        return self.xp.stack(self.xp.broadcast_arrays(*values)).max(axis=0)

    def _peak(self, rate: Array) -> Array:
        return self.xp.max(rate * np.ones(max(len(self.lengths), 1)))

    def _lasting(self, rate: Array) -> Array:
        """The peak without kicks, which are too brief to dephase the motion between them."""
        if not np.ndim(rate) or not len(self.lengths):
            return self._peak(rate)
        return self._peak(rate * ~are_kicks(self.lengths))

    def _ratio(self, top: Array, bottom: Array) -> Array:
        return self.xp.where(bottom > 0, top / self.xp.where(bottom > 0, bottom, 1), np.inf)

    def _radians(self, rate: Array, memory: Array = np.inf) -> Array:
        """∫ rate dt, over the run or over the time in which errors are forgotten. Damping
        forgets them, but a mean field can keep its phase for longer than a single site does."""
        xp, peak = self.xp, self._peak(rate)
        memory = xp.minimum(memory, self._ratio(self.breadth, self.rates.damping))
        return xp.minimum((rate * self.lengths).sum(), xp.where(peak > 0, memory, 0) * peak)

    def _accumulating(self, rate: Array, order: int, constant: float, error: float) -> Array:
        """The density at which an error of constant · (step · rate)^order per radian adds up to
        `error`."""
        return rate * (constant * self._radians(rate) / error) ** (1 / order)

    def _splitting(self) -> Array:
        """Splitting motions at the rates a ≥ b shifts a frequency by h² a b² / 12. That shows
        until the ensemble dephases, which takes longer the further apart the rates are."""
        xp, local, turning = self.xp, self.rates.local, self.rates.turning
        rate = local ** (1 / 3) * turning ** (1 / 3) * xp.minimum(local, turning) ** (1 / 3)
        peaks = self._lasting(local), self._lasting(turning)
        fast, slow = xp.maximum(*peaks), xp.minimum(*peaks)
        memory = self._ratio(_DEPHASED * self.breadth * self._ratio(fast, slow) ** 3, slow)
        # A shift that grows as t, of a signal that falls as exp(−γt), peaks at 1/(eγ).
        memory = xp.minimum(memory, self._ratio(self.breadth, np.e * self.rates.damping))
        error = _SPLITTING_WITH_MODES if self._modes else _SPLITTING
        error = _SPLITTING_IF_LARGE if self.large else error
        return rate * xp.sqrt(self._radians(rate, memory) / (12 * error))

    @property
    def _implicit_rate(self) -> Array:
        return self.rates.turning + (0 if self.system.curved else self.rates.local)

    @property
    def _explicit(self) -> Array:
        """Whether the run is short, and has no energy that it would have to conserve."""
        if self.large or not self.system.may_be_explicit:
            return False
        damped = self.rates.damping * self.lengths.sum() >= 0.5
        short = self._radians(self.rates.turning) <= _SHORT
        return short & (damped | self.xp.logical_not(self.hamiltonian))

    def _diffrax(self) -> Pace:
        limit = {1: _SOLVER / 100, 2: _SOLVER / 4}.get(self.stepper.order, _SOLVER)
        # Rates of zero, as in free diffusion, say nothing about the step.
        floor = 64 / self.lengths.sum() if len(self.lengths) else 0.0
        least = self._largest(self.rates.turning / limit, self.rates.spreading / _SPREADING, floor)
        constant, error = 1 / math.factorial(self.stepper.order + 1), 0.05 / self.stepper.order**3
        long = self._accumulating(self.rates.turning, self.stepper.order, constant, error)
        return Pace(self._largest(least, long), least)

    def pace(self, varying: bool) -> Pace:
        """`varying`: some coefficient depends on time."""
        system, rates, split = self.system, self.rates, self.system.blueprint.motions.split
        if not (split and system.blueprint.split):
            return self._diffrax()
        if system.curved and not system.coupled:
            density = rates.local / _LOCAL_ALONE if varying or not self.stepper.linear else 0.0
            return Pace(density, density)

        rate, long = self._implicit_rate, 0.0
        if system.frozen_field:
            limit = _KICKED if split.kick else _FROZEN
        else:
            limit = _WITH_MODES if self._modes or self.large else _KICKED if split.kick else _GAUSS
            limit = self.xp.where(self._explicit, _EXPLICIT, limit)
            error = _PHASE_WITH_MODES if self._modes else _PHASE
            long = self._accumulating(rate, 4, 1 / 720, error)
            drifting = self._accumulating(rate, 7, _FOUR_PASSES, _DRIFT)
            long = self._largest(long, self.xp.where(self._explicit, 0, drifting))
        least = self._largest(rate / limit, rates.shaking / _SHAKING, rates.spreading / _SPREADING)
        if system.curved:
            limit = _LOCAL_WITH_MODES if self._modes else _LOCAL
            least = self._largest(least, rates.local / limit)
            long = self._largest(long, self._splitting())
        least = least * (4 if split.literal else 1)
        return Pace(self._largest(least, long), least)

    def passes(self, steps: Array) -> Array:
        """How often an implicit step of these lengths goes over its equations; 0 if an explicit
        one will do. What is left unsolved is all that can make a conserved quantity drift."""
        xp, rate, shaking = self.xp, self._implicit_rate, self.rates.shaking
        # Waves of spins are faster than any one of them turns.
        angle = self._peak(1.3 * steps * rate + xp.sqrt(steps * shaking))
        total = self._radians(rate + xp.sqrt(shaking / steps))
        error = _UNSOLVED_WITH_MODES if self._modes else _UNSOLVED
        factor = xp.clip(CONTRACTION * angle, 1e-6, 0.9)
        needed = xp.ceil(xp.log(error / xp.maximum(total, error)) / xp.log(factor)) - 1
        if not self._modes:
            angle = self._peak(steps * rate + 4 * xp.sqrt(steps * shaking))
            enough = 0.99 * _FOUR_PASSES * angle**7 * total <= _DRIFT
            needed = xp.where(enough, xp.minimum(needed, 4), needed)
        even = xp.clip(2 * xp.ceil(needed / 2), 2, MAX_PASSES)
        return xp.where(self._explicit, 0, even).astype(np.int32)


def count_steps(lengths: np.ndarray, pace: Pace, dt: float | None) -> np.ndarray:
    """The steps in each piece of time: of at most `dt`, or else at the given pace. A kick is
    far shorter than any `dt`, which therefore says nothing of its steps."""
    if not np.isfinite(pace.density).all():
        raise ValueError(
            "state: the drift or the noise is not finite there. Start from another point."
        )
    counts = np.maximum(np.ceil(lengths * (pace.density if dt is None else 1 / dt) * (1 - 1e-9)), 1)
    if dt is not None:
        least = kick_steps(lengths, lengths.sum())
        counts = np.where(least, np.maximum(np.ceil(lengths * pace.density), least), counts)
    if counts.sum() > MAX_STEPS:
        hint = ""
        if (lengths * pace.least).sum() < MAX_STEPS and dt is None:
            hint = f" If phases do not matter, dt = {1 / np.max(pace.least):.2g} will do."
        raise ValueError(
            f"times: this run needs {counts.sum():.3g} steps, and the limit is {MAX_STEPS:,}. "
            "Check that times, rates and dt share their units, or go to a rotating frame." + hint
        )
    if (
        dt is not None
        and len(counts)
        and (worst := np.max(lengths / counts * pace.least)) > _COARSE
    ):
        warnings.warn(
            f"dt = {dt:g} is too coarse for this model: its steps are up to {worst:.0f} times the "
            "default of a short run. Expect a bias; leave dt out, or measure it with "
            "estimate_bias=True.",
            stacklevel=6,
        )
    return counts


def make_clock(
    times: np.ndarray, edges: np.ndarray | None, counts: np.ndarray, passes: Array
) -> Clock:
    """`counts` equal steps between each pair of `edges`, or without those, of `times`."""
    if edges is None:
        return Clock.of(times, counts, passes)
    totals = np.concatenate([[0], np.cumsum(counts)])
    fine = np.interp(np.arange(totals[-1] + 1), totals, edges)
    return Clock.of(times, np.diff(totals[np.searchsorted(edges, times)]), passes, fine)
