"""`simulate`: expectation values from an ensemble of trajectories."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from keldyshtwa.algebra.symbols import digest, t
from keldyshtwa.numerics.driver.checkpoint import Checkpoint
from keldyshtwa.numerics.driver.sweeps import points, read_sweep, stacked
from keldyshtwa.numerics.geometry.randomness import read_seed
from keldyshtwa.numerics.inputs.request import (
    Observable,
    read_count,
    read_observables,
    read_positive,
    read_times,
)
from keldyshtwa.numerics.inputs.values import is_traced
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.result import (
    Lazy,
    Result,
    estimates,
    polynomial_digest,
    recorded_name,
    sample_values,
)
from keldyshtwa.numerics.results.shortfall import shortfall
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.resolution import check_output_times
from keldyshtwa.numerics.stepping.sampling import SAMPLINGS
from keldyshtwa.numerics.tasks.realtime.chunking import chunk_width
from keldyshtwa.numerics.tasks.realtime.ensemble import MAX_TRAJECTORIES, Job, Tally
from keldyshtwa.numerics.tasks.realtime.problem import Problem, as_sde, read_values
from keldyshtwa.numerics.tasks.realtime.program import Program
from keldyshtwa.numerics.tasks.realtime.watch import Watch
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.stochastic.sde import SDE

from .gradients import differentiable_outcome
from .second_moments import Estimator, cautions, choose

MAX_STORED_VALUES = 500_000_000
_NUMBERS = ("mean", "stderr", "samples", "dt", "clipped", "diverged")


def progress_bar(total: int, progress: bool | None) -> Any:
    """By default it appears once a run has taken two seconds."""
    with warnings.catch_warnings(action="ignore"):  # Without widgets, Jupyter gets the text bar.
        from tqdm.auto import tqdm

    return tqdm(
        total=total,
        unit=" trajectories",
        disable=progress is False or jax.process_index() != 0,
        delay=0 if progress else 2,
        leave=bool(progress),
        # A log file gets a line now and then, and a screen a moving bar.
        mininterval=0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30,
    )


def describe(sde: SDE) -> Lazy:
    origin = sde._record.origin
    return Lazy(lambda: f"{origin[0]}\n\n{sde}" if origin else str(sde))


@dataclass(frozen=True, eq=False)
class _Run:
    """One call of `simulate`, with its arguments read."""

    sde: SDE
    state: Any
    times: np.ndarray
    observables: dict[str, Observable]
    seed: Any
    dt: float | None
    sampling: str
    solver: Any
    clip: bool
    keep: bool
    precision: str
    estimate_bias: bool
    estimators: dict[str, Estimator] = field(default_factory=dict)

    def problem(self, params: Mapping[Any, Any] | None) -> Problem:
        polynomials = [p for each in self.observables.values() for p in each.components]
        linear = not self.keep and all(each.linear for each in self.observables.values())
        options = {"sampling": self.sampling, "solver": self.solver, "clip": self.clip}
        values = read_values(self.sde, polynomials, params)
        return Problem.of(
            self.sde, self.state, self.times, polynomials, values, linear=linear, **options
        )

    def clock(self, problem: Problem, single: bool) -> Clock:
        """`single`: the run is in float32."""
        atoms = (a for o in self.observables.values() for p in o.components for a in p.atoms)
        if single and any(atom.has(t) for atom in atoms):
            check_output_times(self.times)
        return problem.clock(self.dt, single)

    def job(self, problem: Problem, clock: Clock, trajectories: int, traced: bool = False) -> Job:
        own = self.sde._space.own_fields
        recorded = self.observables | {
            recorded_name(name, "plain"): Observable(each.kind, each.fluctuation.plain)
            for name, each in self.observables.items()
            if each.fluctuation and self.estimators[name].both
        }
        readout, data = Readout.bind(recorded, problem.sampler.counts, problem.values, own)
        per_time = sum(len(item.parts) * np.prod(item.shape, dtype=float) for item in readout.items)
        if (
            stored := per_time * len(self.times) * (trajectories if self.keep else 4)
        ) > MAX_STORED_VALUES:
            raise ValueError(
                f"{'keep' if self.keep else 'observables'}: this run would hold {stored:.3g} "
                f"numbers; the limit is {MAX_STORED_VALUES:,}. Ask for fewer times, observables "
                "or kept trajectories."
            )
        loop: int | str = "fast"
        watch, readings = None, None
        if traced:
            loop = "open" if is_traced(clock.counts) else int(clock.counts.max(initial=1))
        else:
            watch, readings = Watch.bind(problem.sde, problem.sites, problem.values, clock)
        copies = max(1, int(per_time) // (4 * sum(problem.sites.counts.values()) + 32))
        program = Program(
            problem.stepper(loop),
            problem.sampler,
            readout,
            chunk_width(problem, trajectories, copies),
            self.keep,
            watch,
        )
        kinds = {item.name: item.kind for item in readout.items if item.name in self.observables}
        return Job(
            problem,
            program,
            problem.inputs(clock, data, self.seed)._replace(watch=readings),
            kinds,
            self.precision == "float64",
            {name: each.name for name, each in self.estimators.items()},
        )

    def identity(
        self, problem: Problem, sweep: Mapping[str, np.ndarray], method: str
    ) -> dict[str, str]:
        """Digests of all that decides what is sampled."""
        observables = [
            (n, o.kind, [*map(polynomial_digest, o.components)])
            for n, o in self.observables.items()
        ]
        return problem.identity(self.state, sweep) | {
            "times": digest(self.times),
            "observables": digest(observables),
            "dt": digest(self.dt),
            "the method": digest(method, self.sampling, self.precision, self.clip),
            "what is kept": digest(self.keep, self.estimate_bias),
        }

    def result(self, job: Job, tally: Tally, xp: Any = np) -> Result:
        clock, problem = job.inputs.setting.clock, job.problem
        moments = dict(tally.moments)
        for key in moments.keys() & {recorded_name(*each) for each in job.estimators.items()}:
            # A covariance is a difference of means, which may be far larger than it is.
            precision = self.precision if xp is np else moments[key].mean.dtype
            moments[key] = moments[key].rounded(2 * np.finfo(precision).eps)
        found = estimates(job.kinds, moments, xp, job.estimators)
        samples = {
            name: sample_values(kind, xp.concatenate(parts, -1), xp)
            for name, kind in job.kinds.items()
            if (parts := tally.samples.get(recorded_name(name, found["estimators"].get(name))))
        }
        return Result(
            times=self.times,
            **found,
            method=problem.method,
            dropped=tuple(each.reason for each in problem.sde.dropped),
            params=problem.values.given,
            trajectories=tally.done,
            seeds=() if is_traced(self.seed) else (self.seed,),
            dt=clock.longest if is_traced(clock.steps) else float(clock.longest),
            clipped=tally.clipped / (tally.done * xp.maximum(clock.counts.sum(), 1.0)),
            samples=samples,
            cautions=shortfall(moments),
            _model=describe(self.sde),
        )

    def traced(self, problem: Problem, trajectories: int) -> Result:
        clock = self.clock(problem, single=jax.numpy.ones(()).dtype == np.float32)
        job = self.job(problem, clock, trajectories, traced=True)
        outcome = differentiable_outcome(job, trajectories)
        samples = {name: [values] for name, values in outcome.samples.items()}
        tally = Tally(trajectories, trajectories, outcome.clipped, outcome.moments, samples)
        return replace(self.result(job, tally, jax.numpy), diverged=outcome.diverged)


def _flatten(result: Result) -> tuple[list[Any], Result]:
    """A Result is a pytree of its numbers, so that a transformed function can return it."""
    params = {name: value for name, value in result.params.items() if not is_traced(value)}
    bare = replace(result, **dict.fromkeys(_NUMBERS), params=params, _moments={})  # type: ignore[arg-type]
    return [getattr(result, name) for name in _NUMBERS], bare


jax.tree_util.register_pytree_node(
    Result, _flatten, lambda bare, parts: replace(bare, **dict(zip(_NUMBERS, parts, strict=True)))
)


def _announced(result: Result, estimators: Mapping[str, Estimator]) -> Result:
    """With the cautions about its estimators, and after a warning for each caution."""
    found = cautions(estimators, result.estimators, result._kinds, result._moments)
    result = replace(result, cautions=found + result.cautions)
    for caution in result.cautions:
        warnings.warn(caution, stacklevel=3)
    return result


def _with_bias(coarse: Result, fine: Result) -> Result:
    """For an error of first order in the step, the bias is twice the change on halving it."""
    bias = {name: 2 * (mean - fine.mean[name]) for name, mean in coarse.mean.items()}
    errors = {name: 2 * np.hypot(error, fine.stderr[name]) for name, error in coarse.stderr.items()}
    return replace(coarse, bias=bias, bias_stderr=errors)


def simulate(
    system: Any,
    state: Any,
    times: Any,
    observables: Mapping[str, Any],
    *,
    params: Mapping[Any, Any] | None = None,
    trajectories: int = 10_000,
    seed: int | jax.Array = 0,
    dt: float | None = None,
    sampling: str = "ring",
    solver: Any = None,
    progress: bool | None = None,
    clip: bool = False,
    keep: bool = False,
    precision: str = "float64",
    sweep: Mapping[Any, Any] | None = None,
    estimate_bias: bool = False,
    target_stderr: float | None = None,
    max_trajectories: int = 10_000_000,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
) -> Result:
    """Integrate dx = A dt + B dW from `state` at `times[0]`, and average the observables.

    system: an SDE, or a Model, which is derived with the default rules.
    state: from `kt.states`; for fields of your own, a dict of their initial values.
    observables: by name. Operators, SymPy expressions in the fields, or from `kt.observables`.
    params: values by symbol or by name: numbers, arrays, sparse matrices or couplings.
    seed: an integer, or a JAX key.
    dt: the longest step allowed. By default the step is chosen from the model.
    sampling: a pure spin state as a "ring" on the sphere, or as four points ("discrete").
    solver: an explicit Diffrax solver, in place of the package's own steps.
    progress: whether to show a bar; by default it appears on runs longer than two seconds.
    clip: set a negative diffusion to zero, where it would otherwise stop the run.
    keep: keep each trajectory's values of the observables, in `samples`, by time and trajectory.
    precision: "float64" or "float32". The caller's JAX settings are not changed.
    sweep: lists of values by parameter. Every combination is run, with the same seed.
    estimate_bias: run again with half the step, and report the step's error in `bias`.
    target_stderr: add trajectories, up to `max_trajectories`, until no error is larger.
    checkpoint: a file that is saved every `checkpoint_seconds`, and resumed if it exists.

    Under `jax.jit`, `jax.vmap` and `jax.grad`, parameters may be traced. The run then has the
    caller's precision, and the last four options are not available.
    """
    check_choice(sampling, "sampling", SAMPLINGS)
    check_choice(precision, "precision", ("float64", "float32"))
    if solver is not None:
        from keldyshtwa.numerics.stepping.diffraxstep import check_solver

        check_solver(solver)
    sde, axes, seed = as_sde(system), read_sweep(sweep, params), read_seed(seed)
    count = read_count(trajectories, "trajectories", 2, MAX_TRAJECTORIES)
    most = read_count(max_trajectories, "max_trajectories", 2, MAX_TRAJECTORIES)
    target, step = read_positive(target_stderr, "target_stderr"), read_positive(dt, "dt")
    read = read_observables(observables, sde._space)
    run = _Run(
        sde,
        state,
        read_times(times),
        read,
        seed,
        step,
        sampling,
        solver,
        clip,
        keep,
        precision,
        estimate_bias,
    )
    # Every point of a sweep is checked before the first is run.
    problems = [run.problem(point) for point in points(params, axes)]
    if unused := set(axes) - set(problems[0].values.given):
        raise ValueError(
            f"sweep: the results do not depend on {', '.join(unused)}. Check the name."
        )
    chosen = {name: choose(each, problems) for name, each in read.items() if each.fluctuation}
    run = replace(run, estimators=chosen)
    if any(each.both for each in chosen.values()):
        problems = [replace(problem, linear=False) for problem in problems]
    if problems[0].traced or is_traced(seed):
        if axes or estimate_bias or target or checkpoint:
            raise ValueError(
                "sweep, estimate_bias, target_stderr, checkpoint: not available under a JAX "
                "transformation. Leave them out there; jax.vmap does a sweep."
            )
        return _announced(run.traced(problems[0], count), chosen)
    first = problems[0]
    identity = Lazy(lambda: run.identity(first, axes, first.method))
    saved = Checkpoint(
        checkpoint,
        checkpoint_seconds,
        lambda: identity.value | {"seed": str(seed)},
        lambda: run.identity(first, axes, first.former_method) | {"seed": str(seed)},
    )
    results: list[Result] = []
    with progress_bar(count * len(problems) * (1 + estimate_bias), progress) as bar:

        def report(added: int) -> None:
            bar.total = max(bar.total, sum(tally.goal for tally in saved.tallies.values()))
            bar.update(added)
            saved.save_if_due()

        while problems:
            problem, key = problems.pop(0), str(len(results))
            clock = run.clock(problem, single=precision == "float32")
            job, tally = run.job(problem, clock, count), saved.tally(key, count, target is not None)
            bar.update(tally.done)
            job.reach(tally, target, most, report)
            results.append(run.result(job, tally))
            if estimate_bias:
                job, tally = (
                    run.job(problem, clock.halved(), count),
                    saved.tally(f"{key} halved", tally.done, False),
                )
                job.fill(tally, report)
                results[-1] = _with_bias(results[-1], run.result(job, tally))
    saved.save()
    result = stacked(results, axes) if axes else results[0]
    result = replace(result, cautions=saved.cautions + result.cautions, _identity=identity)
    for name in (name for name, mean in result.mean.items() if not np.isfinite(mean).all()):
        warnings.warn(
            f"{name} is not defined at some times, where its denominator is zero.", stacklevel=2
        )
    return _announced(result, chosen)
