"""The task of `steady_state`: rounds of growing length, until one has settled.

Each round starts afresh, so it holds no states and a checkpoint can replay it. The length is found
with a part of the ensemble, and then confirmed with all of it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from keldyshtwa.numerics.driver.devices import all_lanes
from keldyshtwa.numerics.driver.execution import Errands, Tree, Work
from keldyshtwa.numerics.driver.task import Job, Task
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.results.combining import with_rows
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.result import Result
from keldyshtwa.numerics.results.steady import SteadyState
from keldyshtwa.numerics.tasks.protocol.disordered import DisorderedJob
from keldyshtwa.numerics.tasks.realtime.averaging import PATTERN, WINDOW, average_name, drift_name
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob, MomentTally
from keldyshtwa.operators.arguments import Params

from .verdict import Doubt, caution, doubts
from .witnesses import is_witness

# T is at least so many of the slowest decay times of a single site, and of the fastest times.
_DECAYS, _TURNS = 8.0, 4.0
# Without max_time, a trajectory takes up to so many steps, and T is doubled up to so often.
# It also ends before the fastest motion has turned by so many radians, which floats cannot follow.
_MOST_STEPS, _DOUBLINGS, _MOST_RADIANS = 50_000, 20, 1e10
# The trajectories, and with disorder the realisations, that find T; and what the whole ensemble
# adds to it, since it sees smaller drifts.
_SCOUTS, _SCOUTING_REALISATIONS, _MARGIN = 256, 32, 1.4
_MOST_KEPT = 10_000_000


@dataclass(frozen=True, eq=False)
class Steady:
    """`make(times, final)` gives the task of one round."""

    make: Callable[[np.ndarray, bool], Task[Any, Any]]
    max_time: float | None
    final: bool | None

    def jobs(self, points: Sequence[Params | None], trajectories: int, seed: Seed) -> list[Round]:
        # Making these checks the input. Their times play no part.
        probes = self.make(np.array([0.0]), False).jobs(points, trajectories, seed)
        if probes[0].traced:
            raise ValueError(
                "params, state, seed: steady_state does not run under a JAX transformation. Pass "
                "plain numbers, or differentiate kt.simulate at a late time."
            )
        held = trajectories * sum(3 * _plain(each).problem.numbers_held for each in probes)
        final = held <= _MOST_KEPT if self.final is None else self.final
        return [
            Round(_Search(self, probe, point, trajectories, seed, final))
            for probe, point in zip(probes, points, strict=True)
        ]


def _plain(job: Any) -> EnsembleJob[Any, Result]:
    """With one draw in place of any disorder."""
    return getattr(job, "typical", job)


def _fastest(rate_over: Callable[[float], float]) -> float:
    """The rates of a nonlinear motion grow with the span in which they are sought. This is the one
    of a span that it turns a few times in, whatever the unit of time; or else zero."""
    low, span, high = 1e-30, 1.0, 1e30
    for _ in range(12):
        with np.errstate(all="ignore"):
            rate = float(np.nan_to_num(rate_over(span), nan=np.inf, posinf=np.inf))
        if _TURNS / 2 < rate * span < 16 * _TURNS:
            return rate
        low, high = (span, high) if rate * span < _TURNS else (low, span)
        guess = 2 * _TURNS / rate if rate else high
        span = guess if low < guess < high else (low * high) ** 0.5
    return _TURNS / high if high < 1e30 else 0.0


@dataclass(frozen=True, eq=False)
class _Search:
    """What the rounds at one point of a sweep share."""

    task: Steady
    probe: Job[Any, Any]
    point: Params | None
    trajectories: int
    seed: Seed
    final: bool

    def job(self, half: float) -> Job[Any, Any]:
        task = self.task.make(half * PATTERN, self.final)
        return task.jobs([self.point], self.trajectories, self.seed)[0]

    @cached_property
    def rates(self) -> tuple[float, float | None]:
        """The fastest rate, and the slowest decay of a site by itself in any realisation."""
        jobs: Any = (
            self.probe.realisations() if isinstance(self.probe, DisorderedJob) else [self.probe]
        )
        slowest = min(each.problem.slowest_decay for each in jobs)
        return _fastest(
            _plain(self.probe).problem.fastest_rate
        ), slowest if slowest < np.inf else None

    @cached_property
    def needed(self) -> float:
        return _DECAYS / self.rates[1] if self.rates[1] else 0.0

    def longer(self, half: float, job: Job[Any, Any], factor: float) -> float:
        """T times the factor, or as much of that as is allowed."""
        if self.task.max_time is not None:
            return min(half * factor, self.task.max_time / 2)
        steps = float(_plain(job).clock.counts.sum())
        most = max(self._shortest, self.needed) * 2.0**_DOUBLINGS
        most = min(most, _MOST_RADIANS / self.rates[0]) if self.rates[0] else most
        return min(half * min(factor, max(_MOST_STEPS / steps, 1)), most)

    @property
    def _shortest(self) -> float:
        return _TURNS / (self.rates[0] or 1)

    @cached_property
    def first(self) -> float:
        half = min(self._shortest, (self.task.max_time or np.inf) / 2)
        while half < self.needed:
            if (longer := self.longer(half, self.job(half), min(self.needed / half, 16))) <= half:
                break
            half = longer * (1 + 1e-12)
        return half


class Round(Job[MomentTally, SteadyState]):
    """A run from 0 to twice `half`, by default the first. Without `whole`, it may be a scout."""

    def __init__(
        self, search: _Search, half: float | None = None, whole: bool = False, fine: bool = False
    ) -> None:
        self.search, self._half, self._whole, self._fine = search, half, whole, fine
        self.values, self.unit = search.probe.values, search.probe.unit
        self.tally_type = search.probe.tally_type

    @property
    def half(self) -> float:
        return self._half or self.search.first

    @cached_property
    def job(self) -> Job[Any, Any]:
        job = self.search.job(self.half)
        return job.halved() if self._fine else job

    @cached_property
    def trajectories(self) -> int:  # type: ignore[override]
        least = max(_SCOUTS, _plain(self.job).program.batch * all_lanes())
        scouts = max(-(-least // self.unit), _SCOUTING_REALISATIONS) * self.unit
        alone = self._whole or 2 * scouts > self.search.trajectories
        return self.search.trajectories if alone else scouts

    def work(self) -> Work | Errands:
        return self.job.work()

    def check(self, outcome: Tree, done: int) -> None:
        self.job.check(outcome, done)

    def identity(self) -> Ingredients:
        return self.search.probe.identity() | {
            "max_time": (self.search.task.max_time,),
            "the steady state": (self.search.final,),
        }

    def halved(self) -> Round:
        return Round(self.search, self.half, True, True)

    def _doubts(self, tally: MomentTally) -> list[Doubt]:
        return doubts(tally.moments, 0.0 if _plain(self.job).double else 1e-5)

    def successor(self, tally: MomentTally) -> Round | None:
        unsettled, scouting = self._doubts(tally), self.trajectories < self.search.trajectories
        longer = self.search.longer(self.half, self.job, 2 if unsettled else _MARGIN)
        if unsettled and longer > 1.05 * self.half:
            return Round(self.search, longer, not scouting)
        return Round(self.search, max(longer, self.half), True) if scouting else None

    def _averages(self, tally: MomentTally) -> MomentTally:
        names = [name for name in tally.moments if average_name(name) in tally.moments]
        helpers = {f(name) for name in names for f in (average_name, drift_name)}
        moments = {name: each for name, each in tally.moments.items() if name not in helpers}
        moments |= {name: tally.moments[average_name(name)] for name in names}
        return replace(tally, moments={k: x for k, x in moments.items() if not is_witness(k)})

    def largest_error(self, tally: MomentTally) -> float:
        """A round that will be followed by another is not enlarged."""
        return 0.0 if self.successor(tally) else self.job.largest_error(self._averages(tally))

    def result(self, tally: MomentTally) -> SteadyState:
        found = self.job.finished(self.job.result(self._averages(tally)))
        found = with_rows(found, 0, np.empty(0))
        unsettled, short = self._doubts(tally), self.half < 0.99 * self.search.needed
        settled, end = not (unsettled or short), 2 * self.half
        said = () if settled else (caution(unsettled, self.search.rates[1], end),)
        held = {each.name: getattr(found, each.name) for each in fields(found)}
        held |= {"cautions": said + found.cautions}
        held |= {"final": found.final and replace(found.final, time=None)}
        wait = WINDOW * self.half
        return SteadyState(**held, settled=settled, wait=wait, window=end - wait)
