"""The two methods of `thermal`, each with its steps and its defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.driver.progress import warn
from keldyshtwa.numerics.inputs.request import (
    Observable,
)
from keldyshtwa.numerics.results.lazy import Lazy, describe
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator
from keldyshtwa.pathintegral.derivation import Derivation, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.stochastic.sde import SDE

from .completion import Completion
from .imaginary import ImaginaryGenerator, Survey
from .ising import Ising
from .population import Process
from .schedule import BetaSchedule, make_schedule
from .truncation import Truncation

_COARSE = 0.1


@lru_cache(maxsize=32)
def _derived(hamiltonian: Polynomial, rules: str) -> SDE:
    return derive(Model(H=Operator(hamiltonian)), rules=rules, time="imaginary").sde


def imaginary_sde(model: object, rules: str) -> SDE:
    if isinstance(model, Model):
        return _derived(
            model.H.core.polynomial, assign(model, rules, "imaginary").hamiltonian_rules
        )
    if not isinstance(model, SDE | Derivation | StepWeight):
        raise TypeError(
            "model: expected a kt.Model, as kt.Model(H=H), or an imaginary-time SDE or "
            f"derivation; got {type(model).__name__}."
        )
    if not model.core.record.imaginary:
        raise ValueError(
            "model: this was derived in real time. Pass the kt.Model itself, or "
            "kt.derive(model, time='imaginary')."
        )
    if rules != "auto":
        raise ValueError("rules: a derivation has fixed them already. Leave them out.")
    stage = derive(model) if isinstance(model, StepWeight) else model
    return stage if isinstance(stage, SDE) else stage.sde


@dataclass(frozen=True, eq=False)
class Plan:
    """A method with its defaults. `threshold` is the effective share at which it resamples."""

    name: str
    process: Process
    data: Any
    schedule: BetaSchedule
    populations: int
    threshold: float
    remedy: str
    described: Lazy
    dropped: tuple[str, ...] = ()
    least_log_z: np.ndarray | None = None


def completed(sde: SDE, ising: Ising, betas: np.ndarray, dt: float | None, sweeps: int) -> Plan:
    process, data = Completion.bind(ising, sweeps)
    schedule = make_schedule(betas, ising.rate, dt, fraction=0.05, knee=4.0)
    moves = f"{sweeps} heat-bath sweep{'s' * (sweeps > 1)} a step" if sweeps else "no moves"
    origin = sde.core.record.origin
    return Plan(
        f"exact Ising completion, {moves}",
        process,
        data,
        schedule,
        populations=32,
        threshold=0.9,
        remedy="Use more trajectories, more sweeps or a smaller dt.",
        described=Lazy(lambda: repr(origin[0]) if origin else f"H = {-sde.weight}"),
        least_log_z=ising.least_log_z(betas) - process.count * np.log(2),
    )


def truncated(
    sde: SDE,
    generator: ImaginaryGenerator,
    data: Any,
    rate: float,
    betas: np.ndarray,
    dt: float | None,
) -> Plan:
    schedule = make_schedule(betas, rate, dt, fraction=0.015)
    if schedule.longest * rate > _COARSE:
        warn(
            f"dt: a step of {schedule.longest:.3g} is too coarse for fields of {rate:.3g}, and "
            f"biases the result. Leave it out, or keep it below {_COARSE / rate:.2g}."
        )
    return Plan(
        f"truncation, {generator.rules} rules",
        Truncation(generator),
        data,
        schedule,
        populations=16,
        threshold=0.5,
        remedy="Use more trajectories, or stop at a smaller β.",
        described=describe(sde),
        dropped=tuple(each.reason for each in sde.dropped),
    )


def check_completion(kind: Survey, observables: Mapping[str, Observable]) -> None:
    if not kind.ising:
        raise ValueError(
            "method: the completion needs an H made of σz and σzσz terms alone. Use "
            "method='truncation'."
        )
    for name, each in observables.items():
        if not each.linear:
            raise TypeError(
                f"observables: {name} must be an operator, since the completion changes the "
                "distribution of the fields. For a function of them, use method='truncation'."
            )
