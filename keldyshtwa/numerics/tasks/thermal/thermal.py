"""`thermal`: averages in exp(−βH) from weighted trajectories."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.driver.execution import outcomes
from keldyshtwa.numerics.geometry.randomness import read_seed, seed_words
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.request import Observable, read_count, read_positive
from keldyshtwa.numerics.inputs.temperatures import (
    check_some,
    read_betas,
    read_thermal_observables,
    spins_of,
)
from keldyshtwa.numerics.inputs.values import Values, is_traced
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.result import Lazy
from keldyshtwa.numerics.results.thermal import ThermalResult
from keldyshtwa.numerics.tasks.realtime.problem import read_values
from keldyshtwa.numerics.tasks.simulation.simulate import describe, progress_bar
from keldyshtwa.operators.model import Model
from keldyshtwa.operators.operator import Operator
from keldyshtwa.pathintegral.derivation import Derivation, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.rules import assign, check_choice
from keldyshtwa.sites.spin import SPIN
from keldyshtwa.stochastic.sde import SDE

from .completion import Completion
from .generator import Generator, Survey, survey
from .ising import Ising
from .pooling import doubts, pool
from .population import Census, Inputs, Population, Process
from .schedule import Schedule, make_schedule
from .truncation import Truncation

MAX_TRAJECTORIES, MAX_POPULATIONS, MAX_SWEEPS = 2**31 - 1, 256, 1000
MAX_VALUES = 100_000_000
_COARSE = 0.1


@lru_cache(maxsize=32)
def _derived(hamiltonian: Polynomial, rules: str) -> SDE:
    return derive(Model(H=Operator(hamiltonian)), rules=rules, time="imaginary").sde


def _as_sde(model: Any, rules: str) -> SDE:
    if isinstance(model, Model):
        return _derived(model.H._polynomial, assign(model, rules, "imaginary").hamiltonian_rules)
    if not isinstance(model, SDE | Derivation | StepWeight):
        raise TypeError(
            "model: expected a kt.Model, as kt.Model(H=H), or an imaginary-time SDE or "
            f"derivation; got {type(model).__name__}."
        )
    if not model._record.imaginary:
        raise ValueError(
            "model: this was derived in real time. Pass the kt.Model itself, or "
            "kt.derive(model, time='imaginary')."
        )
    if rules != "auto":
        raise ValueError("rules: a derivation has fixed them already. Leave them out.")
    stage = derive(model) if isinstance(model, StepWeight) else model
    return stage if isinstance(stage, SDE) else stage.sde


@dataclass(frozen=True, eq=False)
class _Plan:
    """A method with its defaults. `threshold` is the effective share at which it resamples."""

    name: str
    process: Process
    data: Any
    schedule: Schedule
    populations: int
    threshold: float
    remedy: str
    described: Lazy
    dropped: tuple[str, ...] = ()
    least_log_z: np.ndarray | None = None


def _completed(sde: SDE, ising: Ising, betas: np.ndarray, dt: float | None, sweeps: int) -> _Plan:
    process, data = Completion.bind(ising, sweeps)
    schedule = make_schedule(betas, ising.rate, dt, fraction=0.05, knee=4.0)
    moves = f"{sweeps} heat-bath sweep{'s' * (sweeps > 1)} a step" if sweeps else "no moves"
    origin = sde._record.origin
    return _Plan(
        f"exact Ising completion, {moves}",
        process,
        data,
        schedule,
        populations=32,
        threshold=0.9,
        remedy="Use more trajectories, more sweeps or a smaller dt.",
        described=Lazy(lambda: str(origin[0]) if origin else f"H = {-sde.weight}"),
        least_log_z=ising.least_log_z(betas) - process.count * np.log(2),
    )


def _truncated(
    sde: SDE, generator: Generator, data: Any, rate: float, betas: np.ndarray, dt: float | None
) -> _Plan:
    schedule = make_schedule(betas, rate, dt, fraction=0.015)
    if schedule.longest * rate > _COARSE:
        warnings.warn(
            f"dt: a step of {schedule.longest:.3g} is too coarse for fields of {rate:.3g}, and "
            f"biases the result. Leave it out, or keep it below {_COARSE / rate:.2g}.",
            stacklevel=3,
        )
    return _Plan(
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


def _check_completion(kind: Survey, observables: Mapping[str, Observable]) -> None:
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


def _check_size(readout: Readout, count: int, size: int, censuses: int) -> None:
    numbers = sum(len(item.parts) * np.prod(item.shape, dtype=float) for item in readout.items)
    if (held := max((count + numbers) * size, numbers * censuses)) > MAX_VALUES:
        raise ValueError(
            f"trajectories, observables: this run would hold {held:.3g} numbers at once; the "
            f"limit is {MAX_VALUES:,}. Ask for fewer trajectories, betas or observables."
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


def _values(sde: SDE, others: list[Polynomial], params: Any, seed: Any) -> Values:
    values = read_values(sde, others, params)
    if values.xp is not np or is_traced(seed):
        raise ValueError(
            "params, seed: a thermal run resamples, and cannot be traced by JAX. Pass plain "
            "numbers."
        )
    check_conditions(values, sde._record.conditions, None)
    return values


def thermal(
    model: Any,
    betas: Any,
    observables: Mapping[str, Any],
    *,
    params: Mapping[Any, Any] | None = None,
    trajectories: int = 16_384,
    seed: int = 0,
    method: str = "auto",
    rules: str = "auto",
    sweeps: int = 2,
    resample: bool = True,
    populations: int | None = None,
    dt: float | None = None,
    progress: bool | None = None,
) -> ThermalResult:
    """⟨A⟩ = tr(A e^{−βH})/Z and log Z, from trajectories of ∂ρ/∂τ = −½{H, ρ} with weights.

    model: a Model of spins, without jumps or time; or its imaginary-time SDE or derivation.
    betas: increasing inverse temperatures. The run starts at zero, whichever comes first.
    observables, params, seed, progress: as in `simulate`.
    trajectories: in all; rounded up to a multiple of `populations`.
    method: "completion" is exact, for an H of σz and σzσz terms. "truncation" drops the
        diffusion between sites and clips that on each. "auto" completes a Model where it can,
        unless `rules` are given, and runs an SDE as it stands.
    rules: of the truncation. "auto" is "phi" for an H that is diagonal in σz, else "theta".
    sweeps: classical heat-bath sweeps before each step of the completion. They leave its
        distribution unchanged, and give it its reach at low temperature. 0 is the bare SDE.
    resample: whether to replace light trajectories by copies of heavy ones.
    populations: independent groups of trajectories, whose scatter gives the errors. By default
        32 for the completion and 16 for the truncation.
    dt: the longest step. It biases the truncation; in the completion it affects only the noise.

    Warns where the weights have collapsed or the populations look too small for the model.
    """
    check_choice(method, "method", ("auto", "completion", "truncation"))
    check_choice(resample, "resample", (True, False))  # type: ignore[arg-type]
    sde, betas, read = (
        _as_sde(model, rules),
        read_betas(betas),
        read_thermal_observables(observables),
    )
    sweeps, dt = read_count(sweeps, "sweeps", 0, MAX_SWEEPS), read_positive(dt, "dt")
    polynomials = [part for each in read.values() for part in each.components]
    values, words = _values(sde, polynomials, params, seed), seed_words(seed)
    check_some(spins := spins_of(sde._space, [sde._generator, *polynomials], values))
    count, free = int(spins[-1]) + 1, isinstance(model, Model) and rules == "auto"

    generator, data = Generator.bind(sde._generator, count, values)
    kind = survey(generator, data)
    if method == "completion" or (method == "auto" and free and kind.ising):
        _check_completion(kind, read)
        plan = _completed(sde, Ising.read(generator, data), betas, dt, sweeps)
    else:
        if free and not kind.diagonal:
            sde = _as_sde(model, "theta")
            generator, data = Generator.bind(sde._generator, count, values)
        plan = _truncated(sde, generator, data, kind.rate, betas, dt)

    groups = plan.populations if populations is None else populations
    groups = read_count(groups, "populations", 2, MAX_POPULATIONS)
    size = -(-read_count(trajectories, "trajectories", 2 * groups, MAX_TRAJECTORIES) // groups)
    readout, factors = Readout.bind(read, ((SPIN, count),), values, ())
    _check_size(readout, count, size, groups * len(betas))
    population = Population(plan.process, readout, size, kind.diagonal)
    inputs = Inputs(plan.data, factors, plan.schedule, np.float64(plan.threshold * resample), words)
    censuses = []
    with progress_bar(groups * size, progress) as bar:
        for each in outcomes(population, inputs, 0, groups * size, True):
            censuses.append(each)
            bar.update(size)
    census = jax.tree.map(lambda *parts: np.stack(parts), *censuses)

    pooled = pool(census, {item.name: item.kind for item in readout.items})
    remedy = plan.remedy if resample else "Use resample=True."
    reliable, cautions = doubts(betas, pooled, groups * size, plan.least_log_z, remedy)
    cautions += tuple(
        f"{name} is not defined at some betas. Look for a denominator that is zero."
        for name, mean in pooled["mean"].items()
        if not np.isfinite(mean).all()
    )
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    own, steps = spins_of(sde._space, [sde._generator], values), plan.schedule.stops[1:].clip(1)
    pooled["log_z"] += len(own) * np.log(2) + kind.offset * betas
    return ThermalResult(
        times=betas,
        **pooled,
        **_best(census, own, kind.offset),
        method=plan.name + (", resampled" if resample else ", not resampled"),
        dropped=plan.dropped,
        params=values.given,
        trajectories=groups * size,
        populations=groups,
        seeds=(read_seed(seed),),
        dt=plan.schedule.longest,
        clipped=census.clipped.mean(axis=0) / steps,
        stopped=census.stopped.mean(axis=0) / steps,
        reliable=reliable,
        cautions=cautions,
        _model=plan.described,
    )
