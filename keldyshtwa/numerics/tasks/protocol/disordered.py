"""Any task in real time, averaged over realisations of disorder.

The trajectories of a realisation are averaged first. Those averages are the independent samples, so
that their scatter gives the error, with the noise of the trajectories in it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from keldyshtwa.numerics.driver.devices import all_lanes
from keldyshtwa.numerics.driver.execution import Errand, Errands, Tree
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.disorder import Disorder
from keldyshtwa.numerics.inputs.values import Values, parameters_in
from keldyshtwa.numerics.results.correlation import GROUPS, grouped_name
from keldyshtwa.numerics.results.final import FinalState, at_point, with_origin
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import R
from keldyshtwa.numerics.results.shortfall import WATCHED
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob, MomentTally
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome
from keldyshtwa.numerics.tasks.realtime.resuming import points_of
from keldyshtwa.operators.arguments import Params

from .onsite import OnSite
from .sidebyside import SideBySide
from .stacking import Call, Stack, regular, stacked_work

# A call runs up to so many realisations, and about so many chunks of a run without disorder. Its
# input has up to so many numbers.
_MOST_AT_ONCE, _CHUNKS_AT_ONCE, _NUMBERS_AT_ONCE = 64, 8, 4_000_000
# Side by side, a chunk has at least so many trajectories, and else so many times fewer than without
# disorder. The realisations of so many calls are sorted by their steps.
_VECTOR, _SMALLER, _SORTED_CALLS = 8, 4, 16


class Pooled(NamedTuple):
    """Some realisations: the moments of their means, and the number and length of their steps."""

    outcome: Outcome
    steps: np.ndarray
    longest: np.ndarray


@dataclass(frozen=True, eq=False)
class DisorderTally(MomentTally):
    """Its moments count realisations. `steps` are those of all trajectories."""

    steps: float = 0.0
    longest: float = 0.0

    def added(self, outcome: Pooled, count: int) -> Self:  # type: ignore[override]
        steps, longest = (
            self.steps + float(outcome.steps),
            max(self.longest, float(outcome.longest)),
        )
        return replace(super().added(outcome.outcome, count), steps=steps, longest=longest)


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This is realisation {number} of the disorder, or one that ran beside it.")
        raise


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts that hold so many."""
    return -(-count // -(-count // most))


def _in_order(samples: np.ndarray, each: int) -> np.ndarray:
    """From (realisations, chunks, …, trajectories of a chunk) to (…, trajectories)."""
    last = np.moveaxis(samples, (0, 1), (-3, -2))
    return last.reshape(*last.shape[:-2], -1)[..., :each].reshape(*last.shape[:-3], -1)


def _between(name: str, chunks: Moments, numbers: np.ndarray) -> Moments:
    """From the means of each realisation's chunks. One in which nothing was read does not count."""
    counts, means = chunks.count.astype(float), chunks.mean.astype(float)
    read = counts.sum(axis=1) > 0
    shares = counts[read] / counts[read].sum(axis=1, keepdims=True)
    means = np.einsum("rc,rc...->r...", shares, means[read])
    if name.endswith(grouped_name("")):  # A group is then one of whole realisations.
        own = np.eye(GROUPS)[numbers[read] % GROUPS]
        means = np.einsum("rg,r...->r...g", own, means.sum(axis=(-2, -1)))[..., None]
    mean = means.sum(axis=0) / max(len(means), 1)
    scatter = np.einsum("r...a,r...b->...ab", means - mean, means - mean)
    return Moments(np.array(float(len(means))), mean, scatter)


def _unlike(name: str) -> ValueError:
    return ValueError(
        f"disorder: {name} differs in shape between realisations, or is real in some and complex "
        "in others. Keep the number of sites fixed, and ask for Hermitian operators."
    )


def _no_final_state(drawn: str) -> ValueError:
    return ValueError(
        f"final: the realisations differ in {drawn}, so their states cannot be kept as one. Pass "
        "final=False, and write the sequence as one model, with pulses and kicks."
    )


@dataclass(frozen=True, eq=False)
class Disordered:
    """`task` is a dataclass with a `state`, whose jobs are `EnsembleJob`s."""

    task: Any
    disorder: Disorder

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[DisorderedJob[Any]]:
        drawn, task = self.disorder.fullest, self.task
        if isinstance(task.state, FinalState):
            task = replace(task, state=_part(task.state, 0, self.disorder.each))
        try:
            typical = task.jobs(
                [{**(point or {}), **drawn} for point in points], trajectories, seed
            )
        except ValueError as error:
            if any(str(error).startswith(f"params: {name} ") for name in drawn):
                raise ValueError(str(error).replace("params", "disorder", 1)) from None
            raise
        if unused := sorted(set(drawn) - set(typical[0].values.given)):
            raise ValueError(
                f"disorder: the results do not depend on {', '.join(unused)}. Check the name."
            )
        if typical[0].traced:
            raise ValueError(
                "disorder: not available under a JAX transformation. Draw the values beforehand, "
                "and map over them and over the seed with jax.vmap."
            )
        kept = typical[0].problem.system_of(task.state) if getattr(task, "final", False) else {}
        if drawn.keys() & kept.get("lengths", {}).keys():
            raise _no_final_state("the length of a spin")
        return [DisorderedJob(job, self.disorder, self.task.state) for job in typical]


def _part(state: FinalState, number: int, each: int) -> FinalState:
    which = slice(number * each, (number + 1) * each)
    return with_origin(state, points=tuple(point.part(which) for point in state.core.points))


class DisorderedJob(Job[DisorderTally, R]):
    """`typical` has the fullest of the draws. With `fine`, every step is halved."""

    tally_type = DisorderTally

    def __init__(
        self, typical: EnsembleJob[Any, R], disorder: Disorder, state: Any, fine: bool = False
    ) -> None:
        self.typical, self.disorder, self.state, self.fine = typical, disorder, state, fine
        self.unit, self.trajectories = disorder.each, typical.trajectories
        given = typical.values.given
        self.values = Values({name: x for name, x in given.items() if name not in disorder.shapes})

    def _job(self, number: int) -> EnsembleJob[Any, R]:
        resumed = isinstance(self.state, FinalState)
        state = _part(self.state, number, self.unit) if resumed else self.state
        drawn = self.disorder.draw(number)
        job = self.typical.varied({**self.values.given, **drawn}, state, drawn.keys())
        return job.halved() if self.fine else job  # type: ignore[return-value]

    def realisations(self) -> Iterator[EnsembleJob[Any, R]]:
        for number in range(self.disorder.count):
            with _naming(number):
                yield self._job(number)

    def _is_drawn(self, expr: Any) -> bool:
        return any(self.typical.values.name(x) in self.disorder.shapes for x in parameters_in(expr))

    def _realisation(self, number: int) -> tuple[EnsembleJob[Any, R], Any, Inputs]:
        with _naming(number):
            inputs = (job := self._job(number)).inputs
        if inputs.watch and self.typical.inputs.watch:
            inputs = inputs._replace(watch=inputs.watch._replace(due=self.typical.inputs.watch.due))
        return job, *regular(job.program, inputs, self._is_drawn)

    def _at_once(self, most: float) -> int:
        """A power of two, small enough for every lane to get some."""
        share = -(-self.disorder.count // (2 * all_lanes()))
        return int(2 ** int(np.log2(max(min(most, share), 1))))

    @cached_property
    def _stack(self) -> Stack:
        program, inputs = regular(self.typical.program, self.typical.inputs, self._is_drawn)
        numbers = sum(map(np.size, jax.tree.leaves(inputs)))
        limits = _CHUNKS_AT_ONCE * program.batch / self.unit, _NUMBERS_AT_ONCE / numbers
        program = replace(program, batch=_even_share(self.unit, program.batch))
        return Stack(program, self._at_once(min(_MOST_AT_ONCE, *limits)), self.unit)

    def _in_turn(self, numbers: range) -> list[Call]:
        """The general way. Realisations that need the same compiled code share a call."""
        alike, stack = defaultdict[Any, list[Any]](list), self._stack
        for number in numbers:
            job, program, inputs = self._realisation(number)
            leaves, layout = jax.tree.flatten(inputs)
            alike[program, layout, *map(np.shape, leaves)].append((number, job, inputs))
        calls = []
        for (program, *_), members in alike.items():
            own = replace(stack, program=replace(program, batch=stack.program.batch))
            for first in range(0, len(members), stack.count):
                some, jobs, given = zip(*members[first : first + stack.count], strict=True)
                work = stacked_work(own, given, [k * self.unit for k in some], self.typical.double)
                clocks = (each.setting.clock for each in given)
                calls.append(Call(work, [*zip(some, jobs, clocks, strict=True)]))
        return calls

    @cached_property
    def _on_site(self) -> tuple[OnSite, SideBySide] | None:
        if not (found := OnSite.of(self.typical, self.disorder.shapes)):
            return None
        program, maps = self.typical.program, jax.tree.leaves(self.typical.inputs.setting.maps)
        room = _NUMBERS_AT_ONCE / sum(map(np.size, maps))
        # The maps have to fit the cache beside the states.
        lanes = min(max(program.batch / _SMALLER, _VECTOR), program.batch * 2, room)
        count = self._at_once(lanes)
        width = _even_share(self.unit, max(int(lanes) // count, 1))
        return found, SideBySide(program, count, self.unit, width)

    def _errand(self, first: int, end: int) -> Errand:
        numbers, calls = range(first // self.unit, end // self.unit), None
        if self._on_site:
            (short, chunk), start = self._on_site, self.typical.inputs.start
            if isinstance(self.state, FinalState):
                start = points_of(at_point(self.state, self.values.given))
            calls = short.calls(
                chunk, {k: self.disorder.draw(k) for k in numbers}, start, self.fine
            )
        calls = calls or self._in_turn(numbers)
        return Errand([call.work for call in calls], partial(self._pooled, calls))

    def _check(self, call: Call, outcome: Outcome) -> None:
        finite = all(np.isfinite(each.mean).all() for each in outcome.moments.values())
        if finite and not (outcome.diverged.any() or outcome.clipped.any()):
            return
        for place, chunk in np.ndindex(len(call.members), outcome.diverged.shape[1]):
            own, (number, job, _) = (
                jax.tree.map(itemgetter((place, chunk)), outcome),
                call.members[place],
            )
            moments = {name: each._replace(scatter=each.mean) for name, each in own.moments.items()}
            with _naming(number):
                job.check(own._replace(moments=moments), (number + 1) * self.unit)

    def _pooled(self, calls: Sequence[Call], outcomes: Sequence[Outcome]) -> Pooled:
        parts = []
        for call, outcome in zip(calls, outcomes, strict=True):
            self._check(call, own := jax.tree.map(itemgetter(slice(len(call.members))), outcome))
            parts.append(own._replace(witness=None))
        numbers, _, clocks = zip(
            *(member for call in calls for member in call.members), strict=True
        )
        for name, each in parts[0].moments.items():
            if any(part.moments[name].mean.shape[1:] != each.mean.shape[1:] for part in parts):
                raise _unlike(name)
        if len({tuple(x.shape[1:] for x in part.samples.values()) for part in parts}) > 1:
            raise _no_final_state("a number of sites")
        order = np.argsort(numbers)
        whole = jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)
        moments = {name: _between(name, x, np.sort(numbers)) for name, x in whole.moments.items()}
        samples = {name: _in_order(each, self.unit) for name, each in whole.samples.items()}
        steps = self.unit * sum(float(each.counts.sum()) for each in clocks)
        outcome = Outcome(moments, samples, np.zeros(()), whole.clipped.sum(), None)
        return Pooled(outcome, np.array(steps), np.array(max(each.longest for each in clocks)))

    def work(self) -> Errands:
        chunk = self._on_site[1] if self._on_site else self._stack
        return Errands(chunk.batch * (_SORTED_CALLS if self._on_site else 1), self._errand)

    def identity(self) -> Ingredients:
        return self.typical.identity() | {
            "the disorder": tuple(self.disorder.fingerprint),
            "the trajectories of a realisation": (self.unit,),
        }

    def halved(self) -> DisorderedJob[R]:
        return DisorderedJob(self.typical, self.disorder, self.state, True)

    def _checked(self, tally: DisorderTally, read: Callable[[MomentTally], Tree]) -> Tree:
        for item in getattr(getattr(self.typical.program, "readout", None), "items", ()):
            if (own := tally.moments.get(item.name)) and own.mean.shape[-1] != item.quantities:
                raise _unlike(item.name)
        if (watched := tally.moments.get(WATCHED)) and watched.count < 2:
            tally = replace(tally, moments={k: x for k, x in tally.moments.items() if k != WATCHED})
        return read(tally)

    def largest_error(self, tally: DisorderTally) -> float:
        return float(self._checked(tally, self.typical.largest_error))

    def result(self, tally: DisorderTally) -> R:
        found = self._checked(tally, self.typical.result)
        return replace(
            found,
            params=self.values.given,
            realisations=tally.done // self.unit,
            dt=tally.longest,
            clipped=tally.clipped / max(tally.steps, 1.0),
        )

    def finished(self, result: R) -> R:
        return self.typical.finished(result)
