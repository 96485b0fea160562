"""Checks that kicks lie far enough from each other and from the outputs for their windows."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import indices_in
from keldyshtwa.algebra.samples import module_for
from keldyshtwa.operators.arguments import Params

from .parameters import by_name, read_value
from .values import Values, parameters_in

# Times that differ by no more than so many roundings are one time.
_SAME = 256


@dataclass(frozen=True, eq=False)
class KickTimes:
    """`single` kicks have their times. `trains` have the time of their kick nearest to t, and
    their `periods`."""

    outputs: np.ndarray
    single: set[sp.Expr] = field(default_factory=set)
    trains: set[sp.Expr] = field(default_factory=set)
    periods: set[sp.Expr] = field(default_factory=set)

    @property
    def rounding(self) -> float:
        return float(_SAME * np.spacing(np.abs(self.outputs).max()))

    def _numbers(self, exprs: set[sp.Expr], values: Values) -> np.ndarray:
        """On all sites and at all outputs, for those whose parameters are known."""
        found = [np.array([float(each) for each in exprs if each.is_number])]
        for each in exprs:
            if not each.is_number and all(map(values.has, parameters_in(each))):
                grid = {k: x[..., None] for k, x in values.grid(indices_in(each)).items()}
                found.append(np.ravel(values.at(each, grid, self.outputs)).real)
        return np.unique(np.concatenate(found))

    def check(self, params: Params | None, width: float, continued: bool) -> None:
        """`continued`: a kick at the last time is left to another run."""
        given = by_name(params)
        labels = set().union(*map(parameters_in, self.single | self.trains | self.periods))
        used = {name: read_value(name, x) for name, x in given.items()} if labels else {}
        values, outputs = Values(used, module_for(*used.values())).known(), self.outputs
        if blind := sorted(
            values.name(x) for x in labels if values.name(x) in used and not values.has(x)
        ):
            raise ValueError(
                f"params: {blind[0]} sets the time of a kick, which under jax.jit or jax.vmap the "
                "steps cannot find. Pass it as a plain number."
            )
        same = self.rounding
        shared = {each for each in self.single | self.trains if not indices_in(each)}
        kicks = self._numbers(shared, values)
        gaps = np.diff(kicks[(outputs[0] <= kicks) & (kicks <= outputs[-1])])
        gaps = np.append(gaps[gaps > same], np.abs(self._numbers(self.periods, values)) / 2)
        if (gaps < 2 * width).any():
            raise ValueError(
                f"system: some kicks follow each other within {2 * gaps.min():.2g}, and in a run "
                f"of this length they need {4 * width:.2g}. Space them more widely, or give them "
                "a short run of their own, and go on from its final state."
            )
        kicks = np.append(-np.inf, self._numbers(self.single | self.trains, values))
        delays = outputs - kicks[np.searchsorted(kicks, outputs - same) - 1]
        if len(early := outputs[1:][delays[1:] < 2 * width]):
            raise ValueError(
                f"times: the output at {early[0]:.15g} comes {delays[1:].min():.2g} after a kick, "
                f"which in a run of this length takes {2 * width:.2g}. Put it later than that."
            )
        if not continued and (abs(self._numbers(self.single, values) - outputs[-1]) <= same).any():
            warnings.warn(
                f"times: the kick at t = {outputs[-1]:g} is not seen, since an output is taken "
                "just before a kick at its time. Add a later time.",
                stacklevel=5,
            )
