"""An ensemble of trajectories in real time: the moments that it adds up, and the part of its job
that `simulate` and `correlate` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from keldyshtwa.numerics.driver.execution import Chunk, Work
from keldyshtwa.numerics.driver.task import Job, Tally
from keldyshtwa.numerics.geometry.randomness import Seed
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.results.final import FinalState, from_samples
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import R
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.operators.arguments import Params
from keldyshtwa.stochastic.sde import SDE

from . import diagnosis
from .program import Inputs, Outcome

MAX_STORED_VALUES = 500_000_000


@dataclass(frozen=True, eq=False)
class MomentTally(Tally):
    """`clipped` counts steps, and `samples` holds the kept values chunk by chunk."""

    clipped: float = 0.0
    moments: dict[str, Moments] = field(default_factory=dict)
    samples: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def added(self, outcome: Outcome, count: int) -> Self:
        """What the earlier trajectories lack, as those of an old checkpoint do, is left out."""
        moments = dict(self.moments)
        for name in self.moments if self.done else outcome.moments:
            new = Moments(*(np.asarray(part, float) for part in outcome.moments[name]))
            if new.count:
                moments[name] = moments[name].joined(new) if self.done else new
        samples = {
            name: [*self.samples.get(name, ()), outcome.samples[name][..., :count]]
            for name in (self.samples if self.done else outcome.samples)
        }
        clipped = self.clipped + float(outcome.clipped)
        done = self.done + count
        return replace(self, done=done, clipped=clipped, moments=moments, samples=samples)

    def content(self) -> dict[str, Any]:
        whole = {name: [np.concatenate(parts, axis=-1)] for name, parts in self.samples.items()}
        return super().content() | {"samples": whole}


def check_stored(values: float, trajectories: int, keep: bool) -> None:
    """`values`: how many numbers the observables have at all times together."""
    if (stored := values * (trajectories if keep else 4)) > MAX_STORED_VALUES:
        raise ValueError(
            f"{'keep' if keep else 'observables'}: this run would hold {stored:.3g} numbers; the "
            f"limit is {MAX_STORED_VALUES:,}. Ask for fewer times, observables or kept "
            "trajectories."
        )


def check_final(problem: Posed, trajectories: int) -> None:
    if problem.traced:
        raise ValueError(
            "final: not available under a JAX transformation. Write the sequence as one model, "
            "with pulses and kicks."
        )
    if (stored := 3.0 * problem.numbers_held * trajectories) > MAX_STORED_VALUES:
        raise ValueError(
            f"final: the states would be {stored:.3g} numbers; the limit is {MAX_STORED_VALUES:,}. "
            "Take fewer trajectories, and merge several such sequences."
        )


class Posed(Protocol):
    """Equations with their start, times and parameter values, as a `Problem` is."""

    @property
    def sde(self) -> SDE: ...
    @property
    def values(self) -> Values: ...
    @property
    def traced(self) -> bool: ...
    @property
    def numbers_held(self) -> int: ...
    def check(self, outcome: Outcome, done: int) -> None: ...
    def system_of(self, state: Any) -> dict[str, Any]: ...


P = TypeVar("P", bound=Posed)


class EnsembleJob(Job[MomentTally, R], Generic[P, R]):
    """A job whose chunks give an `Outcome`, from `Inputs`."""

    tally_type = MomentTally
    double = True
    task: Any
    """A dataclass with a `state`."""

    def __init__(self, problem: P, trajectories: int, seed: Seed) -> None:
        self.problem, self.trajectories, self.seed = problem, trajectories, seed
        self.values, self.traced = problem.values, problem.traced or is_traced(seed)

    @abstractmethod
    def bind(self) -> tuple[Chunk, Inputs]:
        """Chooses the steps, and lowers what is to be measured."""

    def varied(self, params: Params, state: Any, changed: Collection[str]) -> Self:
        """The same job from another state, and with new values of the parameters in `changed`."""
        [job] = replace(self.task, state=state).jobs([params], self.trajectories, self.seed)
        job.problem = job.problem.with_edges_of(self.problem, changed)
        return job  # type: ignore[no-any-return]

    @cached_property
    def _bound(self) -> tuple[Chunk, Inputs]:
        return self.bind()

    @property
    def program(self) -> Any:
        return self._bound[0]

    @property
    def inputs(self) -> Inputs:
        return self._bound[1]

    @property
    def clock(self) -> Clock:
        return self.inputs.setting.clock

    def work(self) -> Work:
        return Work(self.program, self.inputs, self.double, self.clock.counts)

    def check(self, outcome: Outcome, done: int) -> None:
        self.problem.check(outcome, done)
        diagnosis.check_finite(outcome, self.clock, done)

    def history(self) -> dict[str, Any]:
        """What a later run must know of this one, as plain data."""
        return {}

    def final_state(self, tally: MomentTally) -> FinalState | None:
        if not self.task.final:
            return None
        system = self.problem.system_of(self.task.state) | {"history": self.history()}
        return from_samples(tally.samples, self.task.times[-1], system)

    def provenance(self, tally: MomentTally, xp: ModuleType = np) -> dict[str, Any]:
        """The fields of a result that say how it was made."""
        problem, clock = self.problem, self.clock
        return {
            "method": self.program.stepper.name,
            "dropped": tuple(each.reason for each in problem.sde.dropped),
            "params": problem.values.given,
            "trajectories": tally.done,
            "seeds": () if is_traced(self.seed) else (self.seed,),
            "dt": clock.longest if is_traced(clock.steps) else float(clock.longest),
            "clipped": tally.clipped / (tally.done * xp.maximum(clock.counts.sum(), 1.0)),
        }
