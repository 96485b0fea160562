"""The task of `thermal`: independent populations, each of which is one chunk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.driver.execution import Work
from keldyshtwa.numerics.driver.options import MAX_TRAJECTORIES
from keldyshtwa.numerics.driver.task import Job, Tally
from keldyshtwa.numerics.geometry.randomness import Seed, seed_words
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.request import (
    Observable,
    read_count,
)
from keldyshtwa.numerics.inputs.temperatures import (
    check_some,
    spins_of,
)
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.results.labelling import kind_names
from keldyshtwa.numerics.results.result import ResultCore, axis_names
from keldyshtwa.numerics.results.thermal_result import ThermalResult
from keldyshtwa.numerics.tasks.realtime.problem import (
    read_values,
)
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.sites.spin import SPIN
from keldyshtwa.stochastic.sde import SDE

from .imaginary import ImaginaryGenerator, survey
from .ising import Ising
from .methods import check_completion, completed, imaginary_sde, truncated
from .pooling import doubts, pool
from .population import Census, Population, PopulationInputs

MAX_POPULATIONS, MAX_VALUES = 256, 100_000_000


@dataclass(frozen=True, eq=False)
class CensusTally(Tally):
    """`blocks` holds the fields of censuses, each with some populations along a first axis."""

    blocks: tuple[tuple[Any, ...], ...] = ()

    def added(self, outcome: Census, count: int) -> Self:
        block = tuple(jax.tree.map(lambda each: each[None], outcome))
        return replace(self, done=self.done + count, blocks=(*self.blocks, block))

    @property
    def census(self) -> Census:
        return Census(*jax.tree.map(lambda *parts: np.concatenate(parts), *self.blocks))

    def content(self) -> dict[str, Any]:
        return super().content() | {"blocks": (tuple(self.census),) if self.blocks else ()}


@dataclass(frozen=True, eq=False)
class Annealing:
    """One call of `thermal`, with its arguments read. `free` is the model, if the choice of method
    and rules is left to the package."""

    sde: SDE
    free: Model | None
    betas: np.ndarray
    observables: dict[str, Observable]
    method: str
    sweeps: int
    resample: bool
    populations: int | None
    dt: float | None

    @property
    def polynomials(self) -> list[Polynomial]:
        return [part for each in self.observables.values() for part in each.components]

    def jobs(
        self, points: Sequence[Params | None], trajectories: int, seed: Seed
    ) -> list[Job[CensusTally, ThermalResult]]:
        jobs = [AnnealingJob(self, point, trajectories, seed) for point in points]
        # The first job speaks for the sweep, whose points may differ in method and so in size.
        jobs[0].sizes = [job.unit for job in jobs]
        return [*jobs]


class AnnealingJob(Job[CensusTally, ThermalResult]):
    """`unit` is the size of a population, and `count` the number of spins."""

    tally_type = CensusTally

    def __init__(
        self, task: Annealing, params: Params | None, trajectories: int, seed: Seed
    ) -> None:
        self.task, self.sde, self.seed = task, task.sde, seed
        self.values = values = _values(task.sde, task.polynomials, params, seed)
        check_some(
            spins := spins_of(
                task.sde.core.space, [task.sde.core.generator, *task.polynomials], values
            )
        )
        self.count = int(spins[-1]) + 1
        generator, data = ImaginaryGenerator.bind(self.sde.core.generator, self.count, values)
        self.kind = kind = survey(generator, data)
        if task.method == "completion" or (task.method == "auto" and task.free and kind.ising):
            check_completion(kind, task.observables)
            ising = Ising.read(generator, data)
            self.plan = completed(self.sde, ising, task.betas, task.dt, task.sweeps)
        else:
            if task.free and not kind.diagonal:
                self.sde = imaginary_sde(task.free, "theta")
                generator, data = ImaginaryGenerator.bind(
                    self.sde.core.generator, self.count, values
                )
            self.plan = truncated(self.sde, generator, data, kind.rate, task.betas, task.dt)

        groups = self.plan.populations if task.populations is None else task.populations
        groups = read_count(groups, "populations", 2, MAX_POPULATIONS)
        wanted = read_count(trajectories, "trajectories", 2 * groups, MAX_TRAJECTORIES)
        self.unit = -(-wanted // groups)
        self.trajectories, self.sizes = groups * self.unit, [self.unit]
        counts = ((SPIN, self.count),)
        self.readout, self.factors = Readout.bind(task.observables, counts, values, ())
        self._check_size(groups)

    def _check_size(self, groups: int) -> None:
        items = self.readout.items
        numbers = sum(len(item.parts) * np.prod(item.shape, dtype=float) for item in items)
        held = max((self.count + numbers) * self.unit, numbers * groups * len(self.task.betas))
        if held > MAX_VALUES:
            raise ValueError(
                f"trajectories, observables: this run would hold {held:.3g} numbers at once; the "
                f"limit is {MAX_VALUES:,}. Ask for fewer trajectories, betas or observables."
            )

    def check(self, outcome: Census, done: int) -> None:
        self._check_size(done // self.unit)

    def work(self) -> Work:
        plan = self.plan
        threshold = np.float64(plan.threshold * self.task.resample)
        inputs = PopulationInputs(
            plan.data, self.factors, plan.schedule, threshold, seed_words(self.seed)
        )
        population = Population(plan.process, self.readout, self.unit, self.kind.diagonal)
        return Work(population, inputs, steps=plan.schedule.stops)

    def identity(self) -> Ingredients:
        task = self.task
        return {
            "the model": (self.sde.core.generator,),
            "betas": (task.betas,),
            "observables": ([(n, o.kind, o.components) for n, o in task.observables.items()],),
            "dt": (task.dt,),
            "the method": (
                self.plan.name,
                task.method,
                task.free is None,
                task.sweeps,
                task.resample,
            ),
            "the size of a population": (self.sizes,),
        }

    def result(self, tally: CensusTally) -> ThermalResult:
        task, plan, census = self.task, self.plan, tally.census
        pooled = pool(census, {item.name: item.kind for item in self.readout.items})
        remedy = plan.remedy if task.resample else "Use resample=True."
        reliable, cautions = doubts(task.betas, pooled, tally.done, plan.least_log_z, remedy)
        cautions += pooled.pop("cautions") + tuple(
            f"{name} is not defined at some betas. Look for a denominator that is zero."
            for name, mean in pooled["mean"].items()
            if not np.isfinite(mean).all()
        )
        own = spins_of(self.sde.core.space, [self.sde.core.generator], self.values)
        steps = plan.schedule.stops[1:].clip(1)
        pooled["log_z"] += len(own) * np.log(2) + self.kind.offset * task.betas
        return ThermalResult(
            times=task.betas,
            **pooled,
            **_best(census, own, self.kind.offset),
            method=plan.name + (", resampled" if task.resample else ", not resampled"),
            dropped=plan.dropped,
            params=self.values.given,
            trajectories=tally.done,
            populations=tally.done // self.unit,
            seeds=(int(self.seed),),
            dt=plan.schedule.longest,
            clipped=census.clipped.mean(axis=0) / steps,
            stopped=census.stopped.mean(axis=0) / steps,
            reliable=reliable,
            cautions=cautions,
            core=ResultCore(
                kinds=kind_names(task.observables, pooled["mean"]),
                model=plan.described,
                axes=axis_names(task.observables),
            ),
        )


def _best(census: Census, spins: np.ndarray, offset: float) -> dict[str, Any]:
    """Sites that H does not mention point up."""
    if census.best is None:
        return {}
    energies, configurations = census.best
    where = np.unravel_index(energies.argmin(), energies.shape)
    configuration = np.ones(spins.max(initial=-1) + 1, int)
    configuration[spins] = configurations[where][spins]
    return {"best_energy": float(energies[where] - offset), "best_configuration": configuration}


def _values(sde: SDE, others: list[Polynomial], params: Params | None, seed: Seed) -> Values:
    values = read_values(sde, others, params)
    if values.xp is not np or is_traced(seed):
        raise ValueError(
            "params, seed: a thermal run resamples, and cannot be traced by JAX. Pass plain "
            "numbers."
        )
    check_conditions(values, sde.core.record.conditions, None)
    return values
