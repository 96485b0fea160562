"""Means and standard errors against time, with a record of how they were made."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.numerics.inputs.estimators import FUNCTIONS, LINEAR, estimate
from keldyshtwa.operators.arguments import Numbers

from . import storage
from .moments import Moments
from .shortfall import WATCHED, shortfall

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    """Means and standard errors against time, as `simulate` and `exact` return them.

    The arrays are NumPy's, or JAX's under a JAX transformation.

    Attributes:
        times: the times at which the observables were measured.
        mean: by name, an array of shape (times, …), with one more axis for each free index of the
            observable, in alphabetical order. A sweep puts its axes in front.
        stderr: the standard errors, in the same shape. That of a complex mean is the error of its
            distance from the true value.
        method: the integrator.
        dropped: the approximations of the derivation, in words.
        params: the values of the parameters, by name.
        sweep: the values of each swept parameter, in the order of their axes.
        trajectories: how many were averaged.
        seeds: the seed of the run; of each run, after `merge`.
        dt: the longest step taken.
        clipped: the fraction of steps, over all trajectories, in which a negative diffusion was
            clipped.
        diverged: under a JAX transformation, where no error can be raised, how many trajectories
            diverged.
        samples: with `keep`, each trajectory's values, of shape (times, trajectories, …).
        bias: with `estimate_bias`, the error of `mean` that is due to the time step.
        bias_stderr: the standard error of `bias`.
        estimators: for each variance, covariance and squeezing of `simulate`, "symbol" for the mean
            of the Weyl symbol, or "plain" for the plain covariance of the trajectories.
        cautions: the warnings that the run gave about its numbers.
        versions: those of the packages that made the result.

    Example:
        >>> atom = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
        >>> result = kt.simulate(atom, kt.states.down(), [0, 1], {"z": kt.sz()}, trajectories=100)
        >>> result.mean["z"].shape, result.exact
        ((2,), True)
    """

    times: np.ndarray
    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    method: str
    dropped: tuple[str, ...] = ()
    params: dict[str, Numbers] = field(default_factory=dict)
    sweep: dict[str, np.ndarray] = field(default_factory=dict)
    trajectories: int | np.ndarray = 0
    seeds: tuple[int, ...] = ()
    dt: float | np.ndarray | None = None
    clipped: float | np.ndarray = 0.0
    diverged: int | np.ndarray = 0
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    bias: dict[str, np.ndarray] = field(default_factory=dict)
    bias_stderr: dict[str, np.ndarray] = field(default_factory=dict)
    estimators: dict[str, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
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
        ax: Axes | None = None,
        label: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the means with bands of two standard errors.

        Args:
            names: the observable to draw, or several. By default, all.
            ax: the Matplotlib axes to draw on. By default, those of a new figure.
            label: a text for the legend, to tell this result from others on the same axes.
            **style: keywords of Matplotlib's `plot`, such as `color`.

        Returns:
            The axes.
        """
        from keldyshtwa.plot import curves

        return curves(self, names, ax, label, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `load` opens.

        Args:
            path: the file, which is replaced if it exists. The usual ending is .npz.
        """
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        lazy = {name: value.value for name, value in content.items() if isinstance(value, Lazy)}
        storage.write(path, self._kind, content | lazy)

    def _remarks(self) -> list[str]:
        remarks = [f"left out: {reason}" for reason in self.dropped]
        if np.any(self.clipped):
            remarks.append(
                f"the diffusion was clipped in {100 * np.max(self.clipped):.3g} % of the steps"
            )
        remarks += [f"{name}: estimator {how!r}" for name, how in self.estimators.items()]
        return remarks + [f"warning: {caution}" for caution in self.cautions]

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


def recorded_name(name: str, estimator: str | None) -> str:
    """The name under which a run holds the moments of an observable for an estimator."""
    return (
        f"{name} (with the spins' symbols multiplied as numbers)" if estimator == "plain" else name
    )


def estimates(
    kinds: Mapping[str, str],
    moments: Mapping[str, Moments],
    xp: Any = np,
    estimators: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The fields of a Result that follow from moments. An estimator whose moments are lacking,
    as in an old checkpoint, gives way to the symbol."""
    used = {
        name: how if recorded_name(name, how) in moments else "symbol"
        for name, how in (estimators or {}).items()
    }
    mean, stderr = {}, {}
    for name, kind in kinds.items():
        own = moments[recorded_name(name, used.get(name))]
        mean[name], stderr[name] = estimate(kind, own.mean, own.covariance, xp)
    stored = {"_kinds": dict(kinds), "_moments": dict(moments)}
    return {"mean": mean, "stderr": stderr, "estimators": used, **stored}


def shared_moments(runs: Sequence[Result]) -> list[dict[str, Moments]]:
    """Each run's moments, without those that another lacks."""
    names = [name for name in runs[0]._moments if all(name in run._moments for run in runs)]
    return [{name: run._moments[name] for name in names} for run in runs]


def with_shortfall(whole: Result, runs: Sequence[Result]) -> Result:
    """Several runs as one, with the dropped terms judged on all of them together."""
    each = [shortfall(run._moments, run.sweep) for run in runs]
    others = tuple(caution for caution in whole.cautions if caution not in each[0])
    judged = shortfall(whole._moments, whole.sweep) if WATCHED in whole._moments else max(each)
    return replace(whole, cautions=others + judged)


def sample_values(kind: str, values: Array, xp: Any = np) -> Array:
    """From (times, quantities, …, trajectories) to (times, trajectories, …).

    A nonlinear statistic has no value on one trajectory, so its quantities stay on the last axis.
    """
    arranged = xp.moveaxis(values, (-1, 1), (1, -1))
    return FUNCTIONS[kind](arranged, xp) if kind in LINEAR else arranged


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that `Result.save` wrote, in this release or an earlier one.

    Args:
        path: the file.

    Returns:
        The result, of the class that was saved.

    Raises:
        FileFormatError: if the file is damaged, of a newer format, or a checkpoint.

    Example:
        >>> kt.exact(kt.Model(H=kt.sz()), kt.states.up(), [0, 1], {"z": kt.sz()}).save("run.npz")
        >>> kt.load("run.npz").mean["z"]
        array([1., 1.])
    """
    kind, content = storage.read(path)
    if kind in ("correlation", "thermal"):
        import_module(f".{kind}", __package__)
    if kind not in ("result", *Result._KINDS):
        raise storage.FileFormatError(
            f"{path} holds a {kind}, not a result. To go on from a checkpoint, repeat its run "
            "with checkpoint=."
        )
    content |= {name: _known(content[name]) for name in ("_model", "_identity")}
    # Files without this entry are from before there was a choice.
    squeezed = [name for name, each in content["_kinds"].items() if each == "squeezing"]
    content.setdefault("estimators", dict.fromkeys(squeezed, "symbol"))
    return Result._KINDS.get(kind, Result)(**content)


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
        ] + ["their estimators"] * (run.estimators != first.estimators):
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
    moments, *others = shared_moments(runs)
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
        **estimates(first._kinds, moments, np, first.estimators),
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
    merged = with_shortfall(merged, runs)
    if len(merged.cautions) > max(len(run.cautions) for run in runs):
        warnings.warn(merged.cautions[-1], stacklevel=2)
    return merged
