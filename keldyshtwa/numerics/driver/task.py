"""What a task supplies to the driver: a job for each point of a sweep, which has an accumulator
and a result. docs/architecture.md shows how to write one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from keldyshtwa.numerics.driver.execution import Tree
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.result import R
from keldyshtwa.operators.arguments import Params

from .execution import Errands, Work


@dataclass(frozen=True, eq=False)
class Tally(ABC):
    """The first `done` trajectories of an ensemble that is to reach `goal`.

    It is never changed in place, so an interrupt cannot leave half a chunk in it.
    """

    goal: int
    done: int = 0

    @abstractmethod
    def added(self, outcome: Tree, count: int) -> Self:
        """With the outcome of the next chunk, of which `count` trajectories count."""

    def content(self) -> dict[str, Any]:
        """What a checkpoint holds: the constructor's arguments, as plain data and arrays."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


T = TypeVar("T", bound=Tally)


class Job(ABC, Generic[T, R]):
    """The ensemble at one point of a sweep. Making one checks its input. What is costly waits for
    `work`, since all the jobs of a sweep are made before the first is run."""

    tally_type: type[T]
    values: Values
    trajectories: int
    """How many to run, before a target error adds more."""
    unit: int = 1
    """Trajectories are added in multiples of this."""
    traced: bool = False
    """Whether JAX traces its input. The driver then only calls `traced_result`."""

    @abstractmethod
    def work(self) -> Work | Errands:
        """The function that runs a chunk of trajectories, and its input."""

    @abstractmethod
    def identity(self) -> Ingredients:
        """All that decides what is sampled, apart from the parameters and the seed."""

    @abstractmethod
    def result(self, tally: T) -> R: ...

    def check(self, outcome: Tree, done: int) -> None:
        """Raises if a chunk, which brings the ensemble to `done`, must not be added."""

    def largest_error(self, tally: T) -> float:
        """What `target_stderr` bounds."""
        return max(np.nanmax(error, initial=0) for error in self.result(tally).stderr.values())

    def successor(self, tally: T) -> Job[T, R] | None:
        """A job that takes this one's place, if its outcome shows that it will not do."""
        return None

    def finished(self, result: R) -> R:
        """The result of the whole sweep, with the cautions that concern all its points."""
        return result

    def former_identity(self) -> Ingredients:
        """The identity that a checkpoint of the first release gave this job."""
        return self.identity()

    def halved(self) -> Job[T, R]:
        """The same job with half the step, for a task that offers `estimate_bias`."""
        raise NotImplementedError

    def traced_result(self) -> R:
        """The whole ensemble as one JAX computation, for a task that can be transformed."""
        raise NotImplementedError


class Task(Protocol[T, R]):
    """A call of a public function, with its own arguments read."""

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[T, R]]:
        """One job for each set of parameter values."""
