"""Means and standard errors against time, with a record of how they were made."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.inputs.estimators import FUNCTIONS, LINEAR, estimate
from keldyshtwa.operators.arguments import Numbers
from keldyshtwa.printing.encoding import Legible

from . import pytree, storage
from .final import FinalState, content_of, joined
from .lazy import Lazy
from .moments import Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


MEASURED = ("mean", "stderr", "samples", "bias", "bias_stderr", "dt", "clipped", "diverged")
"""The fields that hold what a run has measured."""
Choice = str | np.ndarray
"""The name of an estimator, or one for each point of a sweep."""


@dataclass(frozen=True, eq=False)
class ResultCore:
    """What merging needs: the function (`kinds`) that each observable is of its means, the
    `moments` of those, and the digests of the run. `model` is the text of `Result.model`.
    An exact correlation, which does not merge, has `solved` in place of `moments`.
    `axes` names the free indices of each observable; a file of the first release has none."""

    kinds: dict[str, str] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    model: Lazy = field(default_factory=lambda: Lazy.of(""))
    identity: Lazy = field(default_factory=lambda: Lazy.of({}))
    solved: dict[str, Moments] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return pytree.same(self, other)

    def saved(self) -> dict[str, object]:
        solved = {"_exact": self.solved} if self.solved else {}
        texts = {"_model": self.model.value, "_identity": self.identity.value}
        return {"_kinds": self.kinds, "_moments": self.moments, "_axes": self.axes} | texts | solved

    @staticmethod
    def taken_from(content: dict[str, Any]) -> ResultCore:
        """Removes from the content of a file what `saved` has put there."""
        model, identity = (Lazy.of(content.pop(name)) for name in ("_model", "_identity"))
        kinds, moments = content.pop("_kinds"), content.pop("_moments")
        solved, axes = content.pop("_exact", {}), content.pop("_axes", {})
        return ResultCore(kinds, moments, model, identity, solved, axes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Legible):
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
            of the Weyl symbol, or "plain" for the plain covariance of the trajectories. If the
            points of a sweep differ in this, an array with a name for each.
        cautions: the warnings that the run gave about its numbers.
        realisations: with `disorder`, how many share the trajectories, which lie in their order.
        final: with `final=True`, the trajectories' last states.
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
    estimators: dict[str, str | np.ndarray] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    realisations: int | np.ndarray = 0
    final: FinalState | None = None
    versions: dict[str, str] = field(default_factory=lambda: dict(storage.versions()))
    core: ResultCore = field(default_factory=ResultCore)

    _MEASURED: ClassVar[tuple[str, ...]] = MEASURED
    _kind: ClassVar[str] = "result"
    _axis: ClassVar[str] = "$t$"

    def __post_init__(self) -> None:
        pytree.register(type(self), self._MEASURED)

    @property
    def model(self) -> str:
        """The model or the SDE, as text."""
        return self.core.model.value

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
        form: Literal["curves", "map"] | None = None,
        time: float | None = None,
        decibels: bool = True,
        **style: Any,
    ) -> Axes:
        """Draw the means in the form that suits them. Bands and bars are two standard errors.

        Few entries are curves in time. More than 12 sites, or a counting distribution, give a map
        against time, and a matrix gives an image at the last time. A sweep of more than 8 points is
        drawn at the last time, as a curve or a phase diagram.

        Args:
            names: the observable to draw, or several. By default, all.
            ax: the Matplotlib axes to draw on. By default, those of a new figure. On axes that hold
                curves it adds curves, and on a map contour lines.
            label: a text for the legend, to tell this result from others on the same axes.
            form: "curves" or "map", in place of that choice. Curves run in time, unless `time` is
                given.
            time: draw only the values at the nearest of `times`, which the title names.
            decibels: whether squeezing is drawn as 10 log₁₀ ξ².
            **style: keywords of Matplotlib's `plot`, such as `color`, which ask for curves; or of
                `pcolormesh`, such as `cmap` and `vmax`.

        Returns:
            The axes. If the new figure needs several panels, the first; `ax.figure.axes` has all.
        """
        from .labelling import time_axis
        from .panels import draw  # Matplotlib takes long to import.

        self._before_plotting()
        clock = time_axis(self._kind, self._axis)
        return draw(self, clock, names, ax, label, style, form, time, decibels)

    def _before_plotting(self) -> None:
        """A kind of result may warn here of what a picture would hide."""

    def to_xarray(self) -> Dataset:
        """The result with named axes. It needs xarray.

        The axes are the swept parameters; `time`, `tau` or `beta`; the free indices; `component`,
        `row`, `column` or `k` within a statistic; and `trajectory`. An observable keeps its name,
        and anything else of that name gets an underscore at its end.

        Returns:
            An `xarray.Dataset` of copies. An observable `z` gives `z` and `z_stderr`, and where the
            run has them `z_samples`, `z_bias` and `z_bias_stderr`. `attrs` says how it was made.
        """
        from .dataset import dataset
        from .labelling import time_axis

        return dataset(self, time_axis(self._kind, self._axis).name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `load` opens.

        Args:
            path: the file, which is replaced if it exists. The usual ending is .npz.
        """
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        core, content["final"] = content.pop("core"), self.final and content_of(self.final)
        storage.write(path, self._kind, content | core.saved())

    @classmethod
    def _columns(cls, results: Sequence[Any]) -> dict[str, list[Any]]:
        names = {*cls._MEASURED, "trajectories"} - {"diverged"}
        names |= {"realisations"} if results[0].realisations else set()
        return {name: [getattr(each, name) for each in results] for name in names}

    def _merged(self, runs: Sequence[Any]) -> dict[str, Any]:
        """The fields of a subclass, for several runs as one."""
        return {}

    def _remarks(self) -> list[str]:
        remarks = [f"left out: {reason}" for reason in self.dropped]
        if np.any(self.clipped):
            remarks.append(
                f"the diffusion was clipped in {100 * np.max(self.clipped):.3g} % of the steps"
            )
        for name, how in self.estimators.items():
            remarks.append(f"{name}: estimator {np.asarray(how).tolist()!r}")
        return remarks + [f"warning: {caution}" for caution in self.cautions]

    @property
    def _span(self) -> str:
        return f"at {len(self.times)} points from {self.times[0]:g} to {self.times[-1]:g}"

    def __repr__(self) -> str:
        run = f", {np.max(self.trajectories):,} trajectories" if np.any(self.trajectories) else ""
        run += f" in {np.max(self.realisations):,} realisations" * bool(np.any(self.realisations))
        run += "" if self.dt is None else f", dt = {np.max(self.dt):.3g}"
        run += f", swept over {', '.join(self.sweep)}" if self.sweep else ""
        head = f"{type(self).__name__} {self._span}: {self.method}{run}"
        lines = [
            f"{name}: shape {mean.shape}, largest standard error {np.nanmax(self.stderr[name]):.2g}"
            for name, mean in self.mean.items()
        ]
        return "\n  ".join([head, *lines, *self._remarks()])


R = TypeVar("R", bound=Result)


def axis_names(measured: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """For `ResultCore.axes`, from observables or correlators."""
    return {name: tuple(axis.name for axis in each.axes) for name, each in measured.items()}


def merged_fields(runs: Sequence[Result]) -> dict[str, Any]:
    """Those that follow from the same fields of independent runs."""
    finals = [run.final for run in runs if run.final]
    return runs[0]._merged(runs) | {
        "realisations": sum(run.realisations for run in runs),
        "dt": np.max([np.asarray(run.dt) for run in runs], axis=0),
        "final": joined(finals) if len(finals) == len(runs) else None,
    }


def with_core(result: R, **changes: Any) -> R:
    return replace(result, core=replace(result.core, **changes))


def columns_of(results: Sequence[Result]) -> dict[str, list[Any]]:
    """The fields that a sweep has for each of its points, from the results at those."""
    return results[0]._columns(results)


def recorded_name(name: str, estimator: str | None) -> str:
    """The name under which a run holds the moments of an observable for an estimator."""
    return (
        f"{name} (with the spins' symbols multiplied as numbers)" if estimator == "plain" else name
    )


def _chosen(moments: Mapping[str, Moments], name: str, how: Choice) -> Moments:
    if isinstance(how, str):
        return moments[recorded_name(name, how)]
    both = zip(moments[recorded_name(name, "plain")], moments[name], strict=True)
    return Moments(*(np.where(how.T == "plain", plain.T, symbol.T).T for plain, symbol in both))


def estimates(
    kinds: Mapping[str, str],
    moments: Mapping[str, Moments],
    xp: ModuleType = np,
    estimators: Mapping[str, Choice] | None = None,
    core: ResultCore | None = None,
) -> dict[str, Any]:
    """The fields of a Result that follow from moments. An estimator whose moments are lacking,
    as in an old checkpoint, gives way to the symbol."""
    used = {
        name: how if recorded_name(name, "plain") in moments else "symbol"
        for name, how in (estimators or {}).items()
    }
    mean, stderr = {}, {}
    for name, kind in kinds.items():
        own = _chosen(moments, name, used.get(name, "symbol"))
        # The copy keeps a user who changes a mean in place from changing a later merge.
        mean[name], stderr[name] = estimate(kind, own.mean.copy(), own.covariance, xp)
    core = replace(core or ResultCore(), kinds=dict(kinds), moments=dict(moments))
    return {"mean": mean, "stderr": stderr, "estimators": used, "core": core}


def sample_values(kind: str, values: Array, xp: ModuleType = np) -> Array:
    """From (times, quantities, …, trajectories) to (times, trajectories, …).

    A nonlinear statistic has no value on one trajectory, so its quantities stay on the last axis.
    """
    arranged = xp.moveaxis(values, (-1, 1), (1, -1))
    return FUNCTIONS[kind](arranged, xp) if kind in LINEAR else arranged
