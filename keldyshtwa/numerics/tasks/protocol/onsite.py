"""The short way to a realisation of random fields on single spins.

Such fields change only the exact map of each site. So the model is checked and lowered once, and
its coupled motion measured once. Each realisation still gets the step that its own fields need.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keldyshtwa.numerics.inputs.parameters import check_value
from keldyshtwa.numerics.inputs.request import parameters_of
from keldyshtwa.numerics.inputs.values import Leaf, Values, parameters_in
from keldyshtwa.numerics.lowering.evaluator import Registry
from keldyshtwa.numerics.lowering.factors import FactorData, bind
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.timescales import local_rate
from keldyshtwa.numerics.tasks.realtime.pacing import Pacing
from keldyshtwa.numerics.tasks.realtime.problem import Problem
from keldyshtwa.numerics.tasks.realtime.program import Inputs
from keldyshtwa.numerics.tasks.simulation.job import SimulationJob

# Rates are rounded up to one of so many in each octave, and realisations then share their steps.
_RATES_PER_OCTAVE = 8

Places = dict[int, list[Leaf]]
"""The numbers of the factors that hold drawn parameters, and those parameters."""


def _places(registry: Registry, values: Values, names: Collection[str]) -> Places:
    drawn = (
        [leaf for leaf in parameters_in(each.expr) if values.name(leaf) in names]
        for each in registry.factors
    )
    return {number: leaves for number, leaves in enumerate(drawn) if leaves}


def _only_in_fields(problem: Problem, names: Collection[str]) -> bool:
    """Whether these parameters stand in terms of H on single sites, and nowhere else."""
    system, record = problem.bound[0], problem.sde.core.record
    if not (record.origin and system.blueprint.split and system.all_curved):
        return False
    elsewhere = [each.size for each in problem.sde.core.generator.indices]
    elsewhere += [kind.kind.levels for kind in system.kinds.values() if kind.kind.levels]
    outputs = (out for key, out in system.blueprint.outputs.items() if key[0] != "affine")
    elsewhere += [factor.expr for out in outputs for factor in out.factors]
    channels = record.origin[0].core.dissipators
    leaves = set().union(
        *map(parameters_in, (*elsewhere, *record.conditions, *(each.rate for each in channels))),
        *(parameters_of(each.jump) for each in channels),
    )
    return not any(problem.values.name(leaf) in names for leaf in leaves)


@dataclass(frozen=True, eq=False)
class OnSite:
    """`job` has one of the draws. `registries` are those of its motion, its observables and its
    watch, each with the places of the drawn parameters."""

    job: SimulationJob
    pacing: Pacing
    registries: list[tuple[Registry, Places]]
    _clocks: dict[float, Clock] = field(default_factory=dict)

    @staticmethod
    def of(job: Any, names: Collection[str]) -> OnSite | None:
        if not isinstance(job, SimulationJob) or type(problem := job.problem) is not Problem:
            return None
        if problem.edges is not None or not job.double or not _only_in_fields(problem, names):
            return None
        program, sizes = job.program, dict(job.program.readout.registry.sizes)
        readouts = program.readout, *([program.watch.readout] if program.watch else [])
        registries = [problem.bound[0].registry, *(each.registry for each in readouts)]
        found = [(each, _places(each, problem.values, names)) for each in registries]
        factors = [each.factors[number] for each, places in found for number in places]
        plain = all(each.kind == "plain" and not each.moving for each in factors)
        counted = {problem.values.name(x) for size in sizes for x in parameters_in(size)}
        return OnSite(job, problem.pacing(), found) if plain and counted.isdisjoint(names) else None

    def _rebound(self, values: Values, which: int, old: list[FactorData]) -> list[FactorData]:
        """Raises LookupError if the compiled code does not fit these values."""
        (registry, places), new = self.registries[which], list(old)
        for number, leaves in places.items():
            for leaf in leaves if not which or leaves[0].is_nonnegative else ():
                check_value(values, leaf)
            traits, new[number] = bind(registry.factors[number], values, ())
            if traits != registry.traits[number]:
                raise LookupError
        return new

    def _clock(self, rate: float) -> Clock:
        notch = np.ceil(_RATES_PER_OCTAVE * np.log2(rate)) if rate else -np.inf
        if notch not in self._clocks:
            local = 2 ** (notch / _RATES_PER_OCTAVE)
            self._clocks[notch] = self.pacing.clock(self.job.task.dt, local)
        return self._clocks[notch]

    def inputs(self, drawn: Mapping[str, Any], halved: bool) -> Inputs | None:
        """None for a draw that has to go the long way."""
        if not all(isinstance(x, np.ndarray) and x.dtype.kind == "f" for x in drawn.values()):
            return None
        values, old = Values({**self.job.values.given, **drawn}), self.job.inputs
        try:
            data = old.setting.data._replace(
                factors=self._rebound(values, 0, old.setting.data.factors)
            )
            readout = self._rebound(values, 1, old.readout)
            watch = old.watch and old.watch._replace(data=self._rebound(values, 2, old.watch.data))
        except LookupError:
            return None
        stepper = self.job.program.stepper
        system, at = stepper.system, stepper.system.at(data, np, None, {})
        clock = self._clock(float(local_rate([system.affine(f, at) for f in system.counts], np)))
        setting = stepper.setting(data, clock.halved() if halved else clock, np)
        return old._replace(setting=setting, readout=readout, watch=watch)
