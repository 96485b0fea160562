"""Pictures of results. Each function draws on Matplotlib axes and returns them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

from .numerics.results.curves import axes_or_new, curves, real_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .numerics.results.result import Result

__all__ = ["field", "sphere"]


def sphere(points: ArrayLike, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw samples of a spin on its sphere of radius √3.

    Args:
        points: of shape (…, 3), as `keep=True` gives them for `observables.bloch_vector`.
        ax: Matplotlib axes with `projection="3d"`. By default, those of a new figure.
        **style: keywords of Matplotlib's `scatter`.

    Returns:
        The axes.

    Example:
        >>> atom = kt.Model(H=kt.sx(), jumps=[kt.sminus()])
        >>> wanted = {"s": kt.observables.bloch_vector()}
        >>> run = kt.simulate(atom, kt.states.down(), [0, 1], wanted, trajectories=100, keep=True)
        >>> ax = kt.plot.sphere(run.samples["s"][-1])
    """
    points = np.asarray(points)
    if points.shape[-1:] != (3,):
        raise ValueError(
            f"points: expected (x, y, z) along the last axis, got shape {points.shape}."
        )
    ax = axes_or_new(ax, projection="3d")
    theta, phi = np.meshgrid(np.linspace(0, np.pi, 37), np.linspace(0, 2 * np.pi, 73))
    shell = np.sqrt(3) * np.array(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )
    ax.plot_wireframe(*shell, rstride=6, cstride=6, color="0.8", linewidth=0.5)
    ax.scatter(*points.reshape(-1, 3).T, **({"s": 4, "linewidths": 0} | style))
    ax.set(
        xlabel="$x$",
        ylabel="$y$",
        zlabel="$z$",
        xticks=[-1, 0, 1],
        yticks=[-1, 0, 1],
        zticks=[-1, 0, 1],
    )
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
    return ax


def field(values: ArrayLike, *, ax: Axes | None = None, bins: int = 40, **style: Any) -> Axes:
    """The distribution of complex samples, such as those of an emitted field, in the plane.

    For spins only the moments that are symbols of operators are physical. The shape also
    depends on the gauge, at relative order one for uncorrelated spins.

    Args:
        values: complex samples in any shape, such as `result.samples["E"][-1]`.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.
        bins: the number of bins along each axis.
        **style: keywords of Matplotlib's `hist2d`.

    Returns:
        The axes.

    Example:
        >>> re, im = np.random.default_rng(0).normal(scale=0.5, size=(2, 1000))
        >>> ax = kt.plot.field(2 + re + 1j * im)  # a coherent state
    """
    values = np.asarray(values).ravel()
    if not np.iscomplexobj(values):
        raise ValueError(
            "values: expected complex samples, as result.samples['E'][-1] with keep=True."
        )
    ax, reach = axes_or_new(ax), 1.05 * np.abs(values).max() or 1.0
    image = ax.hist2d(
        values.real,
        values.imag,
        bins=bins,
        range=[[-reach, reach]] * 2,
        density=True,
        **({"cmap": "magma"} | style),
    )[3]
    ax.figure.colorbar(image, ax=ax, label="probability density")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    return ax


def against_exact(results: Mapping[str, Result], exact: Result | None) -> Any:
    """A figure with a panel per observable, and below each its deviation from the exact curve."""
    names = list(next(iter(results.values())).mean)
    columns, stacked = min(len(names), 3), 1 if exact is None else 2
    rows = -(-len(names) // columns)
    figure = plt.figure(
        figsize=(1.2 + 4.4 * columns, (2.2 + 1.4 * stacked) * rows), layout="constrained"
    )
    figure.supxlabel("Bands are two standard errors.", fontsize="small")
    grid = figure.add_gridspec(rows * stacked, columns, height_ratios=[2, 1][:stacked] * rows)
    for k, name in enumerate(names):
        row, column = k // columns * stacked, k % columns
        top = figure.add_subplot(grid[row, column])
        for label, result in results.items():
            curves(result, name, top, label)
        if exact is None:
            continue
        entries, drawn = list(real_curves(exact, name)), list(top.lines)
        for number, (_, mean, _) in enumerate(entries):
            color = "k" if len(entries) == 1 else drawn[number].get_color()
            top.plot(
                exact.times, mean, "--", color=color, linewidth=1, label=None if number else "exact"
            )
        top.set_xlabel("")
        top.legend(fontsize="small")
        below: Any = figure.add_subplot(grid[row + 1, column], sharex=top)
        for label, result in results.items():
            deviation = replace(result, mean={name: result.mean[name] - exact.mean[name]})
            curves(deviation, name, below, label)
        below.axhline(0, color="k", linestyle="--", linewidth=1)
        below.set_ylabel("minus exact")
        below.get_legend().remove()
    return figure
