"""The short way to a realisation of random fields on single spins.

Such fields change only the exact map of each site. So the model is checked and lowered once, and
its coupled motion measured once. Each realisation still gets the step that its own fields need,
and those with the same steps run side by side.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from keldyshtwa.algebra.coefficients import cached
from keldyshtwa.numerics.driver.execution import Work
from keldyshtwa.numerics.inputs.parameters import check_value
from keldyshtwa.numerics.inputs.request import parameters_of
from keldyshtwa.numerics.inputs.values import Leaf, Values, parameters_in
from keldyshtwa.numerics.kinds.kind import Start
from keldyshtwa.numerics.lowering.evaluator import Registry
from keldyshtwa.numerics.lowering.factors import bind
from keldyshtwa.numerics.stepping.affine import alike
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.resolution import check_phase
from keldyshtwa.numerics.stepping.sampling import Points
from keldyshtwa.numerics.stepping.stepper import Setting
from keldyshtwa.numerics.stepping.timescales import local_rate
from keldyshtwa.numerics.tasks.realtime.ensemble import EnsembleJob
from keldyshtwa.numerics.tasks.realtime.pacing import Pacing
from keldyshtwa.numerics.tasks.realtime.problem import Problem
from keldyshtwa.numerics.tasks.realtime.program import Program

from .sidebyside import Drawn, SideBySide, Sides, put_in
from .stacking import Call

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


@cached
def _has_a_sign(leaf: Leaf) -> bool:
    return bool(leaf.is_nonnegative)


@dataclass(frozen=True, eq=False)
class _Steps:
    """A clock, the different `lengths` of its steps, and which of them each interval has."""

    clock: Clock
    lengths: np.ndarray
    kinds: np.ndarray


@dataclass(frozen=True, eq=False)
class OnSite:
    """`job` has one of the draws. `registries` are those of its motion, its observables and its
    watch, each with the places of the drawn parameters."""

    job: EnsembleJob[Problem, Any]
    pacing: Pacing
    registries: list[tuple[Registry, Places]]
    _known: dict[Any, _Steps] = field(default_factory=dict)

    @staticmethod
    def of(job: Any, names: Collection[str]) -> OnSite | None:
        if type(problem := job.problem) is not Problem or not isinstance(job.program, Program):
            return None
        tabulated = job.double and job.inputs.setting.maps is not None
        if not (tabulated and _only_in_fields(problem, names)):
            return None
        program: Any = job.program
        sizes = dict(program.readout.registry.sizes)
        readouts = program.readout, *([program.watch.readout] if program.watch else [])
        registries = [problem.bound[0].registry, *(each.registry for each in readouts)]
        found = [(each, _places(each, problem.values, names)) for each in registries]
        factors = [each.factors[number] for each, places in found for number in places]
        plain = all(each.kind == "plain" and not each.moving for each in factors)
        counted = {problem.values.name(x) for size in sizes for x in parameters_in(size)}
        return OnSite(job, problem.pacing(), found) if plain and counted.isdisjoint(names) else None

    def _bound(self, drawn: Mapping[str, Any]) -> Drawn | None:
        """None if the compiled code does not fit these values."""
        values = Values({**self.job.values.given, **drawn})
        found: Drawn = {}, {}, {}
        for (registry, places), own in zip(self.registries, found, strict=False):
            for number, leaves in places.items():
                for leaf in (each for each in leaves if _has_a_sign(each)):
                    check_value(values, leaf)
                traits, own[number] = bind(registry.factors[number], values, ())
                if traits != registry.traits[number]:
                    return None
        return found

    def _steps(self, rate: float, halved: bool) -> _Steps:
        notch = np.ceil(_RATES_PER_OCTAVE * np.log2(rate)) if rate else -np.inf
        if (notch, halved) not in self._known:
            local, times = 2 ** (notch / _RATES_PER_OCTAVE), self.job.task.times
            clock = self.pacing.clock(self.job.task.dt, local)
            clock = clock.halved() if halved else clock
            first, kinds = alike(np.diff(times), max(local, 1e-300))
            key = clock.counts.tobytes(), int(clock.passes), len(first)
            found = self._known.setdefault(key, _Steps(clock, clock.steps[first], kinds))
            self._known[notch, halved] = found
        return self._known[notch, halved]

    def _start(self, start: Start, numbers: np.ndarray, each: int) -> Start:
        """Of a final state, the trajectories of these realisations."""
        chosen = (numbers[:, None] * each + np.arange(each)).ravel()
        return {
            name: Points({k: x[:, chosen] for k, x in own.fields.items()})
            if isinstance(own, Points)
            else own
            for name, own in start.items()
        }

    def calls(
        self, chunk: SideBySide, draws: Mapping[int, Mapping[str, Any]], start: Start, halved: bool
    ) -> list[Call] | None:
        """For some realisations, by their numbers. None if they have to go the long way."""
        values = (x for drawn in draws.values() for x in drawn.values())
        if not all(isinstance(x, np.ndarray) and x.dtype.kind == "f" for x in values):
            return None
        if None in (bound := [*map(self._bound, draws.values())]):
            return None
        drawn = jax.tree.map(lambda *each: np.hstack([np.atleast_2d(x) for x in each]), *bound)
        numbers, old, system = np.array([*draws]), self.job.inputs, chunk.program.stepper.system
        data = old.setting.data._replace(factors=put_in(old.setting.data.factors, drawn[0]))
        at, alike_steps = system.at(data, np, None, {}), defaultdict[_Steps, list[int]](list)
        generators = [system.affine(family, at) for family in system.counts]
        check_phase(generators, float(np.ptp(self.job.task.times)), np)
        for k, rate in enumerate(np.broadcast_to(local_rate(generators, np), len(numbers))):
            alike_steps[self._steps(float(rate), halved)].append(k)
        calls = []
        for steps, members in alike_steps.items():
            for first in range(0, len(members), chunk.count):
                chosen = np.resize(own := members[first : first + chunk.count], chunk.count)
                shared = old._replace(
                    setting=Setting(old.setting.data, steps.clock),
                    start=self._start(start, numbers[chosen], chunk.each),
                )
                side = jax.tree.map(itemgetter((slice(None), chosen)), drawn)
                firsts = (numbers[chosen] * chunk.each).astype(np.uint32)
                sides = Sides(shared, side, firsts, steps.lengths, steps.kinds.astype(np.int32))
                work = Work(chunk, sides, True, steps.clock.counts)
                calls.append(Call(work, [(int(numbers[k]), self.job, steps.clock) for k in own]))
        return calls
