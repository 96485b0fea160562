"""Means and standard errors against time, with a record of how they were made."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.numerics.inputs.estimators import FUNCTIONS, LINEAR, estimate

from . import storage
from .moments import Moments

Array = Any


def polynomial_digest(polynomial: Polynomial) -> str:
    atoms = {atom: digest(atom) for atom in polynomial.atoms}
    return digest(
        sorted(
            f"{n} {len(t.bound)} {sorted(map(str, t.monomial))} {atoms[t.atom]}"
            for n, t in polynomial
        )
    )


def values_digest(values: Mapping[str, Any]) -> str:
    return digest(
        [
            (k, v.fingerprint if isinstance(v, Coupling) else np.asarray(v))
            for k, v in sorted(values.items())
        ]
    )


class Lazy:
    """A value that is worked out when it is first needed, as the text of a large model is."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @cached_property
    def value(self) -> Any:
        return self._make()

    def __reduce__(self) -> tuple[Any, ...]:
        return _known, (self.value,)


def _known(value: Any) -> Lazy:
    return Lazy(lambda: value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What `simulate` and `exact` return.

    `mean[name]` has the shape (times, …), with one more axis for each free index of the
    observable, in alphabetical order. A sweep puts its axes in front. The standard error of a
    complex mean is that of its distance from the true value.
    """

    times: np.ndarray
    mean: dict[str, Array]
    stderr: dict[str, Array]
    method: str
    """The integrator."""
    dropped: tuple[str, ...] = ()
    """The approximations of the derivation, in words."""
    params: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, np.ndarray] = field(default_factory=dict)
    trajectories: Array = 0
    seeds: tuple[int, ...] = ()
    """The seed of the run; of each run, after `merge`."""
    dt: Array = None
    """The longest step taken."""
    clipped: Array = 0.0
    """The fraction of steps, over all trajectories, in which a negative diffusion was clipped."""
    diverged: Array = 0
    """Under a JAX transformation, where no error can be raised: how many trajectories diverged."""
    samples: dict[str, Array] = field(default_factory=dict)
    """With `keep`, each trajectory's values, of shape (times, trajectories, …)."""
    bias: dict[str, Array] = field(default_factory=dict)
    """With `estimate_bias`, the error of `mean` that is due to the time step."""
    bias_stderr: dict[str, Array] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=lambda: dict(storage.versions()))
    _kinds: dict[str, str] = field(default_factory=dict)
    _moments: dict[str, Moments] = field(default_factory=dict)
    _model: Lazy = field(default_factory=lambda: _known(""))
    _identity: Lazy = field(default_factory=lambda: _known({}))

    _KINDS: ClassVar[dict[str, type[Result]]] = {}
    _kind: ClassVar[str] = "result"
    _axis: ClassVar[str] = "$t$"

    def __init_subclass__(cls) -> None:
        Result._KINDS[cls._kind] = cls

    @property
    def model(self) -> str:
        """The model or the SDE, as text."""
        return self._model.value

    @property
    def exact(self) -> bool:
        """Whether the equations were exact. Sampling noise and the step's bias remain."""
        return not self.dropped and not np.any(self.clipped)

    def plot(
        self,
        names: str | Iterable[str] | None = None,
        *,
        ax: Any = None,
        label: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw the means with bands of two standard errors, and return the Matplotlib axes."""
        from keldyshtwa.plot import curves

        return curves(self, names, ax, label, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `kt.load` opens. The usual ending is .npz."""
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        lazy = {name: value.value for name, value in content.items() if isinstance(value, Lazy)}
        storage.write(path, self._kind, content | lazy)

    def _remarks(self) -> list[str]:
        remarks = [f"left out: {reason}" for reason in self.dropped]
        if np.any(self.clipped):
            remarks.append(
                f"the diffusion was clipped in {100 * np.max(self.clipped):.3g} % of the steps"
            )
        return remarks

    def __repr__(self) -> str:
        run = f", {np.max(self.trajectories):,} trajectories" if np.any(self.trajectories) else ""
        run += "" if self.dt is None else f", dt = {np.max(self.dt):.3g}"
        run += f", swept over {', '.join(self.sweep)}" if self.sweep else ""
        span = f"{len(self.times)} points from {self.times[0]:g} to {self.times[-1]:g}"
        head = f"{type(self).__name__} at {span}: {self.method}{run}"
        lines = [
            f"{name}: shape {mean.shape}, largest standard error {np.nanmax(self.stderr[name]):.2g}"
            for name, mean in self.mean.items()
        ]
        return "\n  ".join([head, *lines, *self._remarks()])


def estimates(
    kinds: Mapping[str, str], moments: Mapping[str, Moments], xp: Any = np
) -> dict[str, Any]:
    """The fields of a Result that follow from moments."""
    pairs = {
        name: estimate(kind, moments[name].mean, moments[name].covariance, xp)
        for name, kind in kinds.items()
    }
    mean, stderr = ({name: pair[k] for name, pair in pairs.items()} for k in range(2))
    return {"mean": mean, "stderr": stderr, "_kinds": dict(kinds), "_moments": dict(moments)}


def sample_values(kind: str, values: Array, xp: Any = np) -> Array:
    """From (times, quantities, …, trajectories) to (times, trajectories, …).

    A nonlinear statistic has no value on one trajectory, so its quantities stay on the last axis.
    """
    arranged = xp.moveaxis(values, (-1, 1), (1, -1))
    return FUNCTIONS[kind](arranged, xp) if kind in LINEAR else arranged


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` wrote."""
    kind, content = storage.read(path)
    if kind in ("correlation", "thermal"):
        import_module(f".{kind}", __package__)
    if kind not in ("result", *Result._KINDS):
        raise storage.FileFormatError(
            f"{path} holds a {kind}, not a result. To go on from a checkpoint, repeat its run "
            "with checkpoint=."
        )
    content |= {name: _known(content[name]) for name in ("_model", "_identity")}
    return Result._KINDS.get(kind, Result)(**content)


def merge(*results: Result | Iterable[Result]) -> Result:
    """One result from independent runs that differ only in their seeds and sizes."""
    runs = [run for each in results for run in ([each] if isinstance(each, Result) else each)]
    if not runs or not all(isinstance(run, Result) and run._moments for run in runs):
        raise TypeError(
            "results: expected results of simulate or correlate; exact and thermal ones do not "
            "merge."
        )
    first, seeds = runs[0], [seed for run in runs for seed in run.seeds]
    for run in runs[1:]:
        if different := [
            key
            for key, value in first._identity.value.items()
            if run._identity.value.get(key) != value
        ]:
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
    moments = first._moments
    for run in runs[1:]:
        moments = {name: each.joined(run._moments[name]) for name, each in moments.items()}

    def weighted(parts: list[Array], power: int = 1) -> Array:
        shares = (np.asarray(run.trajectories / total) for run in runs)
        terms = (
            (np.transpose(part) * share.T).T for part, share in zip(parts, shares, strict=True)
        )
        return sum(term**power for term in terms) ** (1 / power)

    axis = len(first.sweep) + 1
    return replace(
        first,
        **estimates(first._kinds, moments),
        trajectories=total,
        seeds=tuple(seeds),
        clipped=weighted([run.clipped for run in runs]),
        samples={
            name: np.concatenate([run.samples[name] for run in runs], axis)
            for name in first.samples
        },
        bias={name: weighted([run.bias[name] for run in runs]) for name in first.bias},
        bias_stderr={n: weighted([run.bias_stderr[n] for run in runs], 2) for n in first.bias},
    )
