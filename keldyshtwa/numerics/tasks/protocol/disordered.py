"""Any task in real time, averaged over realisations of disorder.

The trajectories of a realisation are averaged first. Those averages are the independent samples, so
that their scatter gives the error, with the noise of the trajectories in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from keldyshtwa.numerics.driver.devices import all_lanes
from keldyshtwa.numerics.driver.execution import Errand, Errands, Tree
from keldyshtwa.numerics.driver.task import Job
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.disorder import Disorder
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.results.correlation import GROUPS, grouped_name
from keldyshtwa.numerics.results.final import FinalState, at_point, with_origin
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import R
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob, MomentTally
from keldyshtwa.numerics.tasks.realtime.program import Inputs, Outcome
from keldyshtwa.numerics.tasks.realtime.resuming import points_of
from keldyshtwa.operators.arguments import Params

from .onsite import OnSite
from .stacking import Stack, regular, stacked_work

# A call runs up to so many realisations, and about so many chunks of a run without disorder. Its
# input has up to so many numbers.
_MOST_AT_ONCE, _CHUNKS_AT_ONCE, _NUMBERS_AT_ONCE = 64, 8, 4_000_000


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


def _between(name: str, parts: Sequence[Moments], numbers: np.ndarray) -> Moments:
    """From the means of each realisation's chunks. One in which nothing was read does not count."""
    if len({each.mean.shape for each in parts}) > 1:
        raise _unlike(name)
    counts, means = (np.stack([each[k] for each in parts]).astype(float) for k in (0, 1))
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

    @cached_property
    def _on_site(self) -> OnSite | None:
        return OnSite.of(self.typical, self.disorder.shapes)

    def _start(self, number: int) -> Any:
        """The points from which a realisation goes on, or the state that all share."""
        if not isinstance(self.state, FinalState):
            return self.typical.inputs.start
        return points_of(at_point(_part(self.state, number, self.unit), self.values.given))

    def _realisation(self, number: int) -> tuple[EnsembleJob[Any, R], Any, Inputs]:
        """A job that can check its outcome, and its program and input."""
        job, drawn = self.typical, self.disorder.draw(number)
        try:
            if self._on_site and (inputs := self._on_site.inputs(drawn, self.fine)):
                inputs = inputs._replace(start=self._start(number))
            else:
                inputs = (job := self._job(number)).inputs
        except Exception as error:
            error.add_note(f"This is realisation {number} of the disorder.")
            raise
        if inputs.watch and self.typical.inputs.watch:
            inputs = inputs._replace(watch=inputs.watch._replace(due=self.typical.inputs.watch.due))
        return job, *regular(job.program, inputs)

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The realisations in a call, and the trajectories in a chunk."""
        program, inputs = regular(self.typical.program, self.typical.inputs)
        numbers = sum(map(np.size, jax.tree.leaves(inputs)))
        limits = _CHUNKS_AT_ONCE * program.batch // self.unit, _NUMBERS_AT_ONCE // numbers
        share = -(-self.disorder.count // (2 * all_lanes()))
        count = 2 ** int(np.log2(max(min(_MOST_AT_ONCE, share, *limits), 1)))
        return count, -(-self.unit // -(-self.unit // program.batch))

    def _errand(self, first: int, end: int) -> Errand:
        numbers, (count, width) = np.arange(first // self.unit, end // self.unit), self._sizes
        jobs, programs, inputs = zip(*map(self._realisation, numbers.tolist()), strict=True)
        alike: dict[Any, list[int]] = {}
        for k, own in enumerate(inputs):
            leaves, layout = jax.tree.flatten(own)
            alike.setdefault((programs[k], layout, *map(np.shape, leaves)), []).append(k)
        works = [
            stacked_work(
                Stack(replace(program, batch=width), count, self.unit),
                [inputs[k] for k in members],
                numbers[members] * self.unit,  # type: ignore[arg-type]
                self.typical.double,
            )
            for (program, *_), members in alike.items()
        ]

        def pooled(stacks: Sequence[Outcome]) -> Pooled:
            found: dict[int, Outcome] = {}
            for stack, members in zip(stacks, alike.values(), strict=True):
                for place, k in enumerate(members):
                    found[k] = jax.tree.map(itemgetter(place), stack)
                    self._check(jobs[k], found[k], int(numbers[k]))
            return self._pooled([found[k] for k in range(len(jobs))], numbers, inputs)

        return Errand(works, pooled)

    def _check(self, job: EnsembleJob[Any, R], outcome: Outcome, number: int) -> None:
        finite = all(np.isfinite(each.mean).all() for each in outcome.moments.values())
        if finite and not (outcome.diverged.any() or outcome.clipped.any()):
            return
        for k in range(len(outcome.diverged)):
            own = jax.tree.map(itemgetter(k), outcome)
            moments = {name: each._replace(scatter=each.mean) for name, each in own.moments.items()}
            try:
                job.check(own._replace(moments=moments), (number + 1) * self.unit)
            except Exception as error:
                error.add_note(f"This is realisation {number} of the disorder.")
                raise

    def _pooled(
        self, outcomes: Sequence[Outcome], numbers: np.ndarray, inputs: Sequence[Inputs]
    ) -> Pooled:
        moments = {
            name: _between(name, [each.moments[name] for each in outcomes], numbers)
            for name in outcomes[0].moments
        }
        samples = {
            name: np.concatenate(
                [np.concatenate(x.samples[name], axis=-1)[..., : self.unit] for x in outcomes], -1
            )
            for name in outcomes[0].samples
        }
        clipped, clocks = sum(x.clipped.sum() for x in outcomes), [x.setting.clock for x in inputs]
        steps = self.unit * sum(float(each.counts.sum()) for each in clocks)
        whole = Outcome(moments, samples, np.zeros(()), np.array(clipped), None)
        return Pooled(whole, np.array(steps), np.array(max(each.longest for each in clocks)))

    def work(self) -> Errands:
        return Errands(self._sizes[0] * self.unit, self._errand)

    def identity(self) -> Ingredients:
        return self.typical.identity() | {"the disorder": tuple(self.disorder.fingerprint)}

    def halved(self) -> DisorderedJob[R]:
        return DisorderedJob(self.typical, self.disorder, self.state, True)

    def _checked(self, tally: DisorderTally, read: Callable[[MomentTally], Tree]) -> Tree:
        for item in getattr(getattr(self.typical.program, "readout", None), "items", ()):
            if tally.moments[item.name].mean.shape[-1] != len(item.parts):
                raise _unlike(item.name)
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
