"""`correlate`: the quantum regression theorem on an ensemble of trajectories."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.numerics.geometry.randomness import read_seed
from keldyshtwa.numerics.inputs.correlators import (
    Correlator,
    Schedule,
    axes_of,
    mean_fields,
    read_correlations,
)
from keldyshtwa.numerics.inputs.request import Observable, read_count, read_positive
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.correlation import MAX_GROUPED, Correlation
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.result import Lazy, estimates, polynomial_digest
from keldyshtwa.numerics.results.shortfall import WATCHED, shortfall
from keldyshtwa.numerics.stepping.sampling import SAMPLINGS
from keldyshtwa.numerics.tasks.realtime.chunking import chunk_width
from keldyshtwa.numerics.tasks.realtime.ensemble import MAX_TRAJECTORIES, Job, Tally
from keldyshtwa.numerics.tasks.realtime.problem import Problem, as_sde, read_values
from keldyshtwa.numerics.tasks.realtime.watch import Watch
from keldyshtwa.numerics.tasks.simulation.simulate import describe, progress_bar
from keldyshtwa.phasespace.rules import check_choice

from .branching import ESTIMATORS, Branching
from .copies import CorrelationProgram, Part
from .insertion import MAX_TERMS, both_sides, insertion

MAX_VALUES = 20_000_000
_CHUNK_VALUES = 2**22


def _bind(problem: Problem, observable: Observable) -> tuple[Readout, Any]:
    own = problem.sde._space.own_fields
    return Readout.bind({"value": observable}, problem.sampler.counts, problem.values, own)


def _part(problem: Problem, name: str, each: Correlator, estimator: str) -> tuple[Part, Any]:
    size = problem.values.size

    def bound(polynomial: Polynomial) -> tuple[Readout, tuple[int, ...], Any]:
        readout, data = _bind(problem, Observable("complex", (polynomial, polynomial * -sp.I)))
        own = axes_of(polynomial)
        return readout, tuple(size(axis) if axis in own else 1 for axis in each.axes), data

    pair = both_sides(name, each.left, each.right, problem.sites.counts)
    branching = Branching.of(name, pair, problem.values, estimator)
    if len(polynomial := insertion(pair)) > MAX_TERMS:
        raise ValueError(
            f"correlations: the operators of {name} at the time t expand to {len(polynomial):,} "
            f"terms; the limit is {MAX_TERMS:,}. Use shorter products."
        )
    variables = {(v.family, v.name) for term in polynomial.terms for v, _ in term.monomial}
    inserted, measured = bound(polynomial), bound(each.measured)
    entries = prod(map(size, each.axes))
    held = max(
        entries * len(problem.times),
        len(branching.nodes) * (entries + sum(problem.sites.counts.values())),
    )
    if held > MAX_VALUES:
        raise ValueError(
            f"correlations: {name} would hold {held:.3g} numbers at once; the limit is "
            f"{MAX_VALUES:,}. Ask for fewer taus or free indices, or for shorter products."
        )
    part = Part(
        name,
        each.kind,
        branching,
        tuple(sorted(variables)),
        *inserted[:2],
        *measured[:2],
        grouped=entries * (len(problem.times) - 2) <= MAX_GROUPED,
    )
    return part, (inserted[2], measured[2])


def _job(
    problem: Problem,
    correlators: Mapping[str, Correlator],
    schedule: Schedule,
    estimator: str,
    trajectories: int,
    seed: int,
    dt: float | None,
) -> Job:
    parts, data = zip(
        *(_part(problem, name, each, estimator) for name, each in correlators.items()), strict=True
    )
    watched = _bind(problem, mean_fields(problem.sites.used, problem.sde._space))
    program = CorrelationProgram(
        problem.stepper(), problem.sampler, parts, watched[0], schedule.start, 1
    )
    entries = max(prod(map(max, part.inserted_shape, part.measured_shape)) for part in parts)
    nodes = max(program.width, *(len(part.branching.nodes) for part in parts))
    room = max(_CHUNK_VALUES // (nodes * (entries + sum(problem.sites.counts.values()))), 1)
    batch = min(chunk_width(problem, trajectories, program.width), 2 ** int(np.log2(room)))
    clock = problem.clock(dt)
    watch, readings = Watch.bind(problem.sde, problem.sites, problem.values, clock)
    inputs = problem.inputs(clock, (data, watched[1]), seed)._replace(watch=readings)
    kinds = {name: each.kind for name, each in correlators.items()}
    return Job(problem, replace(program, batch=batch, watch=watch), inputs, kinds, True)


def correlate(
    system: Any,
    state: Any,
    taus: Any,
    correlations: Mapping[str, Any],
    *,
    t: float = 0.0,
    params: Mapping[Any, Any] | None = None,
    trajectories: int = 10_000,
    seed: int = 0,
    dt: float | None = None,
    sampling: str = "ring",
    solver: Any = None,
    progress: bool | None = None,
    clip: bool = False,
    estimator: str = "copies",
) -> Correlation:
    """Two-time correlations, from `state` at time 0, after the wait `t`, at the delays `taus`.

    correlations: by name, (A, B) for ⟨A(t+τ) B(t)⟩ or (A, B, C) for ⟨A(t) B(t+τ) C(t)⟩. For
        fields of your own, SymPy expressions take the place of the operators.
    estimator: how the operators act at the time t. "copies" splits each trajectory into a few
        weighted copies with the same noise. "reset" moves the spins concerned to uniform
        random points, which takes one copy and has a larger variance.

    The other arguments are those of `simulate`. The cost of a trajectory grows as that of a
    step, also for sums over all sites.
    """
    check_choice(sampling, "sampling", SAMPLINGS)
    check_choice(estimator, "estimator", ESTIMATORS)
    if solver is not None:
        from keldyshtwa.numerics.stepping.diffraxstep import check_solver

        check_solver(solver)
    sde, schedule = as_sde(system), Schedule.read(taus, t)
    count = read_count(trajectories, "trajectories", 2, MAX_TRAJECTORIES)
    step, read = read_positive(dt, "dt"), read_correlations(correlations, sde._space)
    polynomials = [polynomial for each in read.values() for polynomial in each.polynomials]
    values = read_values(sde, polynomials, params)
    options = {
        "sampling": sampling,
        "solver": solver,
        "clip": clip,
        "linear": sde._space.has_operators,
    }
    problem = Problem.of(sde, state, schedule.times, polynomials, values, **options)
    if problem.traced or is_traced(seed):
        raise ValueError(
            "params, state, seed: correlate does not run under a JAX transformation. Pass plain "
            "numbers, and loop over them."
        )
    seed = read_seed(seed)
    job, tally = _job(problem, read, schedule, estimator, count, seed, step), Tally(count)
    with progress_bar(count, progress) as bar:
        job.fill(tally, bar.update)

    def identity() -> dict[str, str]:
        return problem.identity(state) | {
            "t": digest(schedule.wait),
            "taus": digest(schedule.taus),
            "correlations": digest([*read], [*map(polynomial_digest, polynomials)]),
            "dt": digest(step),
            "the method": digest(problem.method, sampling, clip, estimator),
        }

    clock, rows = job.inputs.setting.clock, slice(-len(schedule.taus), None)
    moments = {n: Moments(m.count, m.mean[rows], m.scatter[rows]) for n, m in tally.moments.items()}
    if WATCHED in moments:  # The wait counts too.
        moments[WATCHED] = tally.moments[WATCHED]
    for caution in (cautions := shortfall(moments)):
        warnings.warn(caution, stacklevel=2)
    return Correlation(
        times=schedule.taus,
        t=schedule.wait,
        estimator=estimator,
        **estimates(job.kinds, moments),
        method=problem.method,
        dropped=tuple(each.reason for each in problem.sde.dropped),
        params=values.given,
        trajectories=tally.done,
        seeds=(int(seed),),
        dt=float(clock.longest),
        clipped=tally.clipped / (tally.done * max(clock.counts.sum(), 1)),
        cautions=cautions,
        _model=describe(sde),
        _identity=Lazy(identity),
    )
