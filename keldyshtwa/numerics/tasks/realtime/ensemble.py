"""Adds up chunks until an ensemble is large enough."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keldyshtwa.numerics.driver.execution import outcomes
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import estimates

from . import diagnosis
from .problem import Problem
from .program import Inputs, Outcome

MAX_TRAJECTORIES = 2_000_000_000


@dataclass
class Tally:
    """The first `done` trajectories of an ensemble that is to reach `goal`."""

    goal: int
    done: int = 0
    clipped: float = 0.0
    moments: dict[str, Moments] = field(default_factory=dict)
    samples: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, outcome: Outcome, count: int) -> None:
        """What the earlier trajectories lack, as those of an old checkpoint do, is left out."""
        for name in list(self.moments if self.done else outcome.moments):
            new = Moments(*(np.asarray(part, float) for part in outcome.moments[name]))
            if new.count:
                self.moments[name] = self.moments[name].joined(new) if self.done else new
        for name in list(self.samples if self.done else outcome.samples):
            self.samples.setdefault(name, []).append(outcome.samples[name][..., :count])
        self.done, self.clipped = self.done + count, self.clipped + float(outcome.clipped)


@dataclass(frozen=True, eq=False)
class Job:
    """A compiled program and its inputs. `kinds` names the function that each observable is of
    its means, and `estimators` which means those are, where there is a choice."""

    problem: Problem
    program: Any
    inputs: Inputs
    kinds: Mapping[str, str]
    double: bool
    estimators: Mapping[str, str] = field(default_factory=dict)

    def fill(self, tally: Tally, report: Callable[[int], None]) -> None:
        """Run up to the tally's goal. `report` hears of each chunk once it is added."""
        clock = self.inputs.setting.clock
        for outcome in outcomes(self.program, self.inputs, tally.done, tally.goal, self.double):
            count = min(self.program.batch, tally.goal - tally.done)
            if outcome.clipped and not self.problem.clip:
                raise diagnosis.negative_diffusion(*self.problem.bound, outcome.witness)
            diagnosis.check_finite(outcome, clock, tally.done + count)
            tally.add(outcome, count)
            report(count)

    def reach(
        self, tally: Tally, target: float | None, most: int, report: Callable[[int], None]
    ) -> None:
        """Fill the tally, and enlarge it until no standard error is above `target`."""
        self.fill(tally, report)
        while target is not None:
            errors = estimates(self.kinds, tally.moments, np, self.estimators)["stderr"].values()
            worst = max(np.nanmax(error, initial=0) for error in errors)
            if worst <= target:
                return
            if tally.done >= most:
                warnings.warn(
                    f"target_stderr = {target:g} was not reached: the largest error is {worst:.3g} "
                    f"after max_trajectories = {most:,}. Raise that limit.",
                    stacklevel=4,
                )
                return
            tally.goal = int(min(tally.done * min(1.05 * (worst / target) ** 2, 100) + 1, most))
            self.fill(tally, report)
