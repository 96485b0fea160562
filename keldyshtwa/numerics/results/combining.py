"""One result from several: independent runs, the points of a sweep, or two sizes of step."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from keldyshtwa.algebra.functions import Array

from . import final
from .identity import NEWEST, differences
from .moments import Moments
from .pytree import same
from .result import Choice, R, Result, columns_of, estimates, merged_fields, with_core
from .shortfall import WATCHED, shortfall

_MIXED = (
    "results: some were made with the integrators of the first release, whose errors grew on long "
    "runs. Compare their means with those of the others, or repeat them."
)


def _shared_moments(runs: Sequence[Result]) -> list[dict[str, Moments]]:
    """Each run's moments, without those that another lacks."""
    names = [name for name in runs[0].core.moments if all(name in run.core.moments for run in runs)]
    return [{name: run.core.moments[name] for name in names} for run in runs]


def _with_shortfall(whole: R, runs: Sequence[Result]) -> R:
    """Several runs as one, with the dropped terms judged on all of them together."""
    each = [shortfall(run.core.moments, run.sweep) for run in runs]
    others = tuple(caution for caution in whole.cautions if caution not in each[0])
    judged = (
        shortfall(whole.core.moments, whole.sweep) if WATCHED in whole.core.moments else max(each)
    )
    return replace(whole, cautions=others + judged)


def _differences(first: Result, other: Result) -> list[str]:
    found = differences(first.core.identity.value, other.core.identity.value)
    if not found and list(first.sweep) != list(other.sweep):  # The digests of format 1 lack it.
        found.append("the order of the sweep")
    return found + ["their estimators"] * (not same(dict(first.estimators), dict(other.estimators)))


def _cautions(runs: Sequence[Result]) -> tuple[str, ...]:
    """Those of every run, each subject once. The dropped terms are judged anew."""
    found: dict[str, str] = {}
    for run in runs:
        judged = shortfall(run.core.moments, run.sweep)
        for caution in (each for each in run.cautions if each not in judged):
            found.setdefault(caution.partition(". ")[0], caution)
    mixed = len({NEWEST in run.core.identity.value for run in runs}) > 1
    return (*found.values(), *[_MIXED] * (mixed and _MIXED not in found.values()))


def merge(*results: Result | Iterable[Result]) -> Result:
    """One result from independent runs that differ only in their seeds and sizes.

    Args:
        *results: results of `simulate` or of `correlate`, or lists of them. No seed may repeat.

    Returns:
        The result of all their trajectories together.

    Example:
        >>> atom = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
        >>> request = atom, kt.states.down(), [0, 1], {"z": kt.sz()}
        >>> merged = kt.merge(kt.simulate(*request, trajectories=100, seed=k) for k in (1, 2))
        >>> print(merged.trajectories, merged.seeds)
        200 (1, 2)
    """
    runs = [run for each in results for run in ([each] if isinstance(each, Result) else each)]
    if not runs or not all(isinstance(run, Result) and run.core.moments for run in runs):
        raise TypeError(
            "results: expected results of simulate or correlate; exact and thermal ones do not "
            "merge."
        )
    first, seeds = runs[0], [seed for run in runs for seed in run.seeds]
    for run in runs[1:]:
        if different := _differences(first, run):
            raise ValueError(
                f"results: the runs differ in {', '.join(different)}, so they sample different "
                "things."
            )
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            f"results: the seeds {seeds} repeat, so the runs are not independent. Give each its "
            "own."
        )
    total = sum(run.trajectories for run in runs)
    moments, *others = _shared_moments(runs)
    for other in others:
        moments = {name: each.joined(other[name]) for name, each in moments.items()}

    def weighted(parts: list[Array], power: int = 1) -> Array:
        shares = (np.asarray(run.trajectories / total) for run in runs)
        terms = (
            (np.transpose(part) * share.T).T for part, share in zip(parts, shares, strict=True)
        )
        return sum(term**power for term in terms) ** (1 / power)

    axis = len(first.sweep) + 1
    merged = replace(
        first,
        **estimates(first.core.kinds, moments, np, first.estimators, first.core),
        trajectories=total,
        **merged_fields(runs),
        seeds=tuple(seeds),
        cautions=_cautions(runs),
        clipped=weighted([run.clipped for run in runs]),
        samples={
            name: np.concatenate([run.samples[name] for run in runs], axis)
            for name in first.samples
        },
        bias={name: weighted([run.bias[name] for run in runs]) for name in first.bias},
        bias_stderr={n: weighted([run.bias_stderr[n] for run in runs], 2) for n in first.bias},
    )
    merged = _with_shortfall(merged, runs)
    known = {caution for run in runs for caution in run.cautions}
    judged = any(shortfall(run.core.moments, run.sweep) for run in runs)
    for caution in merged.cautions:
        if caution not in known and (caution == _MIXED or not judged):
            warnings.warn(caution, stacklevel=2)
    return merged


def with_bias(coarse: R, fine: Result) -> R:
    """For an error of first order in the step, the bias is twice the change on halving it."""
    bias = {name: 2 * (mean - fine.mean[name]) for name, mean in coarse.mean.items()}
    errors = {name: 2 * np.hypot(error, fine.stderr[name]) for name, error in coarse.stderr.items()}
    return replace(coarse, bias=bias, bias_stderr=errors)


def with_rows(result: R, rows: int | slice, times: np.ndarray) -> R:
    """At some of its times, or at one of them and without that axis. The dropped terms were judged
    on all."""
    where = (*[slice(None)] * len(result.sweep), rows)
    names = "mean", "stderr", "samples", "bias", "bias_stderr"
    cut: Any = {key: {name: x[where] for name, x in getattr(result, key).items()} for key in names}
    moments = {
        name: each if name == WATCHED else Moments(each.count, *(x[where] for x in each[1:]))
        for name, each in result.core.moments.items()
    }
    return with_core(replace(result, times=times, **cut), moments=moments)


def stack(parts: Sequence[Any], sweep: Mapping[str, np.ndarray]) -> Any:
    """Arrays, or dicts and moments of them, one for each point, with the sweep's axes in front."""
    if isinstance(parts[0], dict):
        return {name: stack([each[name] for each in parts], sweep) for name in parts[0]}
    if isinstance(parts[0], Moments):
        return Moments(*(stack(each, sweep) for each in zip(*parts, strict=True)))
    if len({np.shape(part) for part in parts}) > 1:
        raise ValueError(
            "sweep: the results differ in shape, or are real at some points and complex at others, "
            "so they cannot be stacked. Loop instead."
        )
    return np.stack(parts).reshape(_shape(sweep) + np.shape(parts[0]))


def _shape(sweep: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    return tuple(map(len, sweep.values()))


def label(sweep: Mapping[str, np.ndarray], number: int) -> str:
    """The values at a point of a sweep, the last parameter changing fastest."""
    point = np.unravel_index(number, _shape(sweep))
    return ", ".join(
        f"{name} = {values[k]:g}" if values.ndim == 1 else f"{name}[{k}]"
        for (name, values), k in zip(sweep.items(), point, strict=True)
    )


def _estimators(results: Sequence[Result], sweep: Mapping[str, np.ndarray]) -> dict[str, Choice]:
    found = stack([each.estimators for each in results], sweep)
    return {
        name: how if len(set(how.flat)) > 1 else str(how.flat[0]) for name, how in found.items()
    }


def _with_equal_samples(results: Sequence[R]) -> tuple[Sequence[R], tuple[str, ...]]:
    """Under a target error the points differ in size, and samples stack only up to the least."""
    sizes = {int(each.trajectories) for each in results}
    least = min(sizes)
    if len(sizes) == 1 or not results[0].samples:
        return results, ()
    cut = [
        replace(each, samples={name: kept[:, :least] for name, kept in each.samples.items()})
        for each in results
    ]
    return cut, (
        f"keep: the points of the sweep differ in size, so samples holds the first {least:,} "
        "trajectories of each. The means use all of them. Loop over the points to keep all.",
    )


def stacked(results: Sequence[R], sweep: dict[str, np.ndarray]) -> R:
    """From the results at all points of a sweep, the last parameter changing fastest."""
    results, cautions = _with_equal_samples(results)
    first, columns = results[0], columns_of(results)
    cautions += tuple(
        f"At {label(sweep, number)}: {caution}"
        for number, each in enumerate(results)
        for caution in each.cautions
        if caution not in shortfall(each.core.moments)
    )
    whole = replace(
        first,
        **{name: stack(parts, sweep) for name, parts in columns.items()},
        params={name: value for name, value in first.params.items() if name not in sweep},
        sweep=sweep,
        final=first.final and final.swept([each.final for each in results if each.final], sweep),
        method="; ".join(dict.fromkeys(each.method for each in results)),
        dropped=tuple(dict.fromkeys(reason for each in results for reason in each.dropped)),
        estimators=_estimators(results, sweep),
        cautions=cautions,
        core=replace(first.core, moments=stack(_shared_moments(results), sweep)),
    )
    return _with_shortfall(whole, results)
