"""Drift and diffusion on arrays, in units that the two ends of a path set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from keldyshtwa.stochastic.positivity import NegativeDiffusionError

_PROBES = 64
_ROUNDING = 1e-10
"""Of an eigenvalue of D, in units in which its diagonal is at most about 1."""

OnArrays = Callable[..., np.ndarray]


def on_arrays(matrix: sp.Matrix, *arguments: Sequence[sp.Symbol]) -> OnArrays:
    """Each argument has its components along the last axis. What is not real becomes NaN."""
    entries = matrix.replace(sp.DiracDelta, lambda *_: sp.S.Zero).todok()
    if matrix.has(sp.Derivative, sp.Subs):
        raise ValueError(
            "subject: SymPy cannot differentiate its drift or noise, as with Mod or floor. Write "
            "them with smooth functions."
        )
    entries = {place: each.evalf(17) for place, each in entries.items()}
    symbols = [each for group in arguments for each in group]
    function = sp.lambdify(symbols, list(entries.values()), ["scipy", "numpy"], docstring_limit=0)

    def evaluate(*arrays: np.ndarray) -> np.ndarray:
        found = np.zeros((*arrays[0].shape[:-1], *matrix.shape))
        values = function(*(each[..., k] for each in arrays for k in range(each.shape[-1])))
        for (a, b), value in zip(entries, values, strict=True):
            if np.iscomplexobj(value):
                value = np.where(np.imag(value) == 0, np.real(value), np.nan)
            found[..., a, b] = value
        return found

    return evaluate


@dataclass(frozen=True)
class Landscape:
    """H = p·A + ½ p·Dp for z = (x − origin)/lengths, with `time` and `action` as further units."""

    functions: tuple[OnArrays, OnArrays, OnArrays, OnArrays]
    origin: np.ndarray
    lengths: np.ndarray
    time: float = 1.0
    action: float = 1.0

    def fields(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.lengths * z

    def momenta(self, p: np.ndarray) -> np.ndarray:
        return self.action * p / self.lengths

    def drift(self, z: np.ndarray) -> np.ndarray:
        return self.functions[0](self.fields(z))[..., 0] * (self.time / self.lengths)

    def diffusion(self, z: np.ndarray) -> np.ndarray:
        unit = np.sqrt(self.time * self.action) / self.lengths
        return self.functions[1](self.fields(z)) * np.outer(unit, unit)

    def mixed(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        """∂²H/∂p∂z, with p along the rows."""
        unit = np.outer(self.time / self.lengths, self.lengths)
        return self.functions[2](self.fields(z), self.momenta(p)) * unit

    def curvature(self, z: np.ndarray, p: np.ndarray) -> np.ndarray:
        """∂²H/∂z∂z."""
        unit = np.outer(self.lengths, self.lengths) * (self.time / self.action)
        return self.functions[3](self.fields(z), self.momenta(p)) * unit


def compiled(
    fields: Sequence[sp.Expr], drift: sp.Matrix, diffusion: sp.Matrix
) -> tuple[OnArrays, OnArrays, OnArrays, OnArrays]:
    """A, D, ∂²H/∂p∂x and ∂²H/∂x∂x."""
    x, p = ([sp.Dummy(real=True) for _ in fields] for _ in range(2))
    drift, diffusion = (m.xreplace(dict(zip(fields, x, strict=True))) for m in (drift, diffusion))

    def slopes(column: sp.Matrix) -> sp.Matrix:
        return sp.Matrix([[f.diff(y) if f.has(y) else 0 for y in x] for f in column])

    momenta = sp.Matrix(p)
    force = slopes(drift + diffusion * momenta / 2).T * momenta
    return (
        on_arrays(drift, x),
        on_arrays(diffusion, x),
        on_arrays(slopes(drift + diffusion * momenta), x, p),
        on_arrays(slopes(force), x, p),
    )


def along(corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Points of a polygon, with an equal share for each of its sides."""
    knots = np.linspace(0, 1, len(corners))
    return np.stack([np.interp(shares, knots, column) for column in corners.T], axis=-1)


def probes(corners: np.ndarray) -> np.ndarray:
    return along(corners, (np.arange(_PROBES) + 0.5) / _PROBES)


def _place(x: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4g}' for value in x)})"


def _reach(slopes: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """The noise of each field, with what the drift hands on to it in a unit of time."""
    total = np.zeros(diffusion.shape[-1])
    for order in range(1, len(total) + 1):
        total += np.abs(np.einsum("kaa->ka", diffusion)).mean(axis=0)
        diffusion = slopes @ diffusion @ slopes.mT / order**2
    return total


def landscape_between(
    functions: tuple[OnArrays, OnArrays, OnArrays, OnArrays], corners: np.ndarray
) -> Landscape:
    """In units in which the distance, the fastest rate and the noise are all about 1."""
    raw = Landscape(functions, np.zeros(corners.shape[1]), np.ones(corners.shape[1]))
    x, span = probes(corners), np.ptp(corners, axis=0)
    drift, diffusion, slopes = raw.drift(x), raw.diffusion(x), raw.mixed(x, 0 * x)
    finite = np.isfinite(drift.sum(1) + (diffusion + slopes).sum((1, 2)))
    if not finite.all():
        raise ValueError(
            f"start, end: the drift or the noise has no real value at {_place(x[~finite][0])}, "
            "between them. Move them, or lead the path around that place with via=."
        )
    radius = np.abs(np.linalg.eigvals(slopes)).max(axis=1).mean()
    rate = radius or (np.abs(drift).mean(axis=0)[span > 0] / span[span > 0]).max()
    if not rate:
        raise ValueError(
            "subject: no drift acts between start and end, so the action falls to zero as the "
            "path takes longer, and the event is not rare. Use kt.simulate."
        )
    spread = np.sqrt(_reach(slopes / rate, diffusion) / rate)
    if not (span * spread).any():
        raise ValueError(
            "subject: no noise reaches the fields in which start and end differ, so there is no "
            "rare path. Add noise, or follow the drift with kt.simulate."
        )
    distance = (span[spread > 0] / spread[spread > 0]).max()
    quiet = np.maximum(np.abs(corners).max(axis=0), np.abs(drift).mean(axis=0) / rate)
    lengths = np.where(spread > 0, distance * spread, np.where(quiet > 0, quiet, 1.0))
    found = replace(raw, origin=corners[0], lengths=lengths, time=1 / rate, action=distance**2)
    lowest = np.linalg.eigvalsh(found.diffusion((x - found.origin) / lengths))[:, 0]
    if lowest.min() < -_ROUNDING:
        raise NegativeDiffusionError(
            f"subject: its diffusion is negative at {_place(x[lowest.argmin()])}, between start "
            "and end, so paths have no probability there. Lead the path around that place with "
            "via=, or change the parameters."
        )
    return found
