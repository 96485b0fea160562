"""Runs a task: each point of its sweep, chunk by chunk, until its ensemble is large enough."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from keldyshtwa.numerics.results.combining import label, stacked, with_bias
from keldyshtwa.numerics.results.identity import Identity
from keldyshtwa.numerics.results.lazy import Lazy
from keldyshtwa.numerics.results.result import R, with_core
from keldyshtwa.numerics.results.storage import FileFormatError

from .checkpoint import Checkpoint
from .execution import outcomes
from .options import Options
from .progress import progress_bar, warn
from .sweeps import points
from .task import Job, T, Task


def drive(task: Task[T, R], options: Options) -> R:
    """The result of a task, after a warning for each of its cautions."""
    axes = options.axes
    jobs = task.jobs(list(points(options.params, axes)), options.trajectories, options.seed)
    first = jobs[0]
    if unused := set(axes) - set(first.values.given):
        raise ValueError(
            f"sweep: the results do not depend on {', '.join(unused)}. Check the name."
        )
    if first.traced:
        if axes or options.estimate_bias or options.target_stderr or options.checkpoint:
            raise ValueError(
                "sweep, estimate_bias, target_stderr, checkpoint: not available under a JAX "
                "transformation. Leave them out there; jax.vmap does a sweep."
            )
        return _announced(first.traced_result())

    def identity(former: bool = False) -> Identity:
        ingredients = first.former_identity() if former else first.identity()
        return Identity(ingredients, first.values.given, axes)

    saved = Checkpoint(options, identity, first.tally_type)
    for caution in saved.cautions:  # before anything is added to the file
        warn(caution)
    results: list[R] = []
    total = sum(job.trajectories for job in jobs) * (1 + options.estimate_bias)
    with progress_bar(total, options.progress) as bar:
        run = _Run(options, saved, bar)
        try:
            while jobs:  # A job that is done frees its arrays.
                results.append(run.point(jobs.pop(0), str(len(results))))
        except FileFormatError:  # The checkpoint of another run is left as it is.
            raise
        except BaseException as error:
            saved.save()
            if axes:
                error.add_note(f"The sweep had reached {label(axes, len(results))}.")
            raise
    saved.save()
    result = _announced(first.finished(stacked(results, axes) if axes else results[0]))
    digests = Lazy(lambda: identity().digests())
    return with_core(replace(result, cautions=saved.cautions + result.cautions), identity=digests)


def _announced(result: R) -> R:
    for caution in result.cautions:
        warn(caution)
    return result


@dataclass(frozen=True)
class _Run:
    """Each tally is kept in the checkpoint, under a key."""

    options: Options
    saved: Checkpoint
    bar: tqdm

    def _tally(self, job: Job[T, R], key: str) -> T:
        target = self.options.target_stderr
        most = None if target is None else self.options.max_trajectories // job.unit * job.unit
        tally = self._filled(job, key, self._resumed(key, job.trajectories, most))
        while target is not None and (goal := self._larger_goal(job, tally, target)):
            tally = self._filled(job, key, replace(tally, goal=goal))
        return tally

    def point(self, job: Job[T, R], key: str) -> R:
        target, tally = self.options.target_stderr, self._tally(job, key)
        while successor := job.successor(tally):
            job, key = successor, key + "+"
            self.bar.total += job.trajectories
            tally = self._tally(job, key)
        result = job.result(tally)
        if target is not None and (worst := job.largest_error(tally)) > target:
            missed = (
                f"target_stderr = {target:g} was not reached. The largest error is {worst:.3g} "
                f"after {tally.done:,} trajectories; raise max_trajectories."
            )
            result = replace(result, cautions=(*result.cautions, missed))
        if not self.options.estimate_bias:
            return result
        fine, key = job.halved(), f"{key} halved"
        again = self._filled(fine, key, self._resumed(key, tally.done, None))
        return with_bias(result, fine.result(again))

    def _resumed(self, key: str, goal: int, most: int | None) -> Any:
        tally = self.saved.tally(key, goal, most)
        self.bar.total += tally.goal - goal
        self.bar.update(tally.done)
        return tally

    def _filled(self, job: Job[T, R], key: str, tally: T) -> T:
        self.saved.tallies[key] = tally
        if tally.done >= tally.goal:
            return tally
        work = job.work()
        # Closing stops the chunks that are under way, whatever ends this loop.
        with closing(outcomes(work, tally.done, tally.goal)) as chunks:
            for outcome in chunks:
                count = min(work.batch, tally.goal - tally.done)
                job.check(outcome, tally.done + count)
                tally = self.saved.tallies[key] = tally.added(outcome, count)
                self.bar.update(count)
                self.saved.save_if_due()
        return tally

    def _larger_goal(self, job: Job[T, R], tally: T, target: float) -> int | None:
        """The size at which the errors should meet the target, if they do not and may grow."""
        worst, limit = job.largest_error(tally), self.options.max_trajectories
        if worst <= target or tally.done + job.unit > limit:
            return None
        wanted = int(tally.done * min(1.05 * np.square(worst / target), 100) + 1)
        goal = min(-(-wanted // job.unit), limit // job.unit) * job.unit
        self.bar.total += (goal - tally.done) * (1 + self.options.estimate_bias)
        return goal
