"""Chooses the step from the rates at which the SDE moves some probe states."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.system import Data, System, added
from keldyshtwa.operators.products import SPIN

from .clock import MAX_STEPS, Clock

Array = Any

# The largest product of the step and each kind of rate. On a range of models these keep the
# step's error in a mean spin component near 0.005.
_TURNING, _FROZEN_TURNING, _KICKED_TURNING, _MODES = 0.26, 0.45, 0.3, 0.08
_LOCAL, _LOCAL_ALONE, _NOISE = 0.5, 0.25, 0.1
_SOLVER, _MULTIPLICATIVE = 0.15, 0.005
_COARSE = 6.0


def probe_states(system: System, start: Mapping[str, Any], xp: Any) -> State:
    """Eight states: spins polarised along each axis and at random, other fields
    at their start."""
    draw, found = np.random.default_rng(0), {}
    for family, count in system.counts.items():
        names = system.names(family)
        values: Any = draw.normal(size=(len(names), count, 8))
        if family == SPIN:
            values *= np.sqrt(3) / np.linalg.norm(values, axis=0)
            values[..., :6] = np.hstack([np.eye(3), -np.eye(3)])[:, None] + 1e-3 * values[..., :6]
        elif isinstance(start[family], list):
            values = [x * np.ones_like(v) for x, v in zip(start[family], values, strict=True)]
        else:
            values = start[family]["mean"] + (start[family]["root"] * values).sum(axis=1)
        found[family] = {name: xp.asarray(value) for name, value in zip(names, values, strict=True)}
    return found


def scattered(
    system: System, data: Data, states: State, time: float, span: float, xp: Any
) -> State:
    """Probes of a user's fields, moved by a short step of the SDE, which knows their units."""
    share = np.linspace(0.25, 2, 8) * span / 4096
    kick = system.kick(data, xp, time, states, _repeatable(8))[0]
    kick = {f: {k: xp.abs(v) for k, v in own.items()} for f, own in kick.items()}
    return added(added(states, system.drift(data, xp, time, states), share), kick, share**0.5)


def _leaves(state: State) -> list[Array]:
    return [value for own in state.values() for value in own.values()]


def _length(state: State, xp: Any) -> Array:
    return xp.sqrt(sum(((value * value).sum(axis=0) for value in _leaves(state)), xp.zeros(1)))


def _growth(function: Callable[[State], State], state: State, xp: Any) -> Array:
    """For each probe, the spectral radius of a function's Jacobian, by power iteration."""
    draw, base = np.random.default_rng(1), function(state)
    tiny = np.finfo(_leaves(state)[0].dtype).tiny ** 0.5
    # A secant over part of the probes' spread stays finite where the function jumps.
    centred = {
        f: {k: v - v.mean(axis=1, keepdims=True) for k, v in own.items()}
        for f, own in state.items()
        if f != SPIN
    }
    size = np.finfo(_leaves(state)[0].dtype).eps ** 0.4 * (_length(state, xp).max() + tiny)
    size = size + 0.05 * xp.median(_length(centred, xp))
    change = {f: {k: draw.normal(size=v.shape) for k, v in own.items()} for f, own in state.items()}
    rate = 1.0
    for turn in range(8):
        image = function(added(state, change, size / (_length(change, xp) + tiny)))
        change = added(image, base, -1.0)
        rate = rate * (_length(change, xp) / size) ** 0.25 if turn >= 4 else 1.0
    return rate


def _repeatable(batch: int) -> Callable[[str, int], np.ndarray]:
    return lambda name, rows: np.random.default_rng(list(name.encode())).choice(
        [-1.0, 1.0], (rows, batch)
    )


def _largest(state: State, xp: Any) -> Array:
    return xp.sqrt(xp.max(sum((v * v for v in state.get(SPIN, {}).values()), xp.zeros((1, 1)))))


@dataclass(frozen=True)
class Gauge:
    """Measures how many steps a unit of time needs. `detailed`: more than means is wanted."""

    system: System
    data: Data
    states: State
    xp: Any
    detailed: bool
    solver_order: int

    def _split(self, time: Any, fixed: Mapping[int, Any], varying: bool) -> Array:
        system, xp, batch = self.system, self.xp, _leaves(self.states)[0].shape[-1]
        still = system.at(self.data, xp, time, {}, fixed)
        norms = [xp.abs(system.affine(f, still)[:-1, :-1]) for f in system.counts]
        local = xp.max(xp.stack([xp.sqrt((n * n).sum(axis=(0, 1)).max() / 2) for n in norms]))
        if not system.has("coupled", "noise", "diffusion"):
            return local / _LOCAL_ALONE if varying or self.detailed else 0.0

        sources = system.noise_variables(self.data, xp, _repeatable(batch), 1.0)

        def field(state: State, role: str = "coupled") -> State:
            return system.vector(role, system.at(self.data, xp, time, state | sources, fixed))

        turning = xp.maximum(
            _largest(field(self.states), xp), _growth(field, self.states, xp).max()
        )
        shaking = _largest(field(self.states, "noise"), xp) ** 2
        split, modes = system.blueprint.motions.split, len(system.counts) > 1
        limit = _MODES if modes else _TURNING
        if system.blueprint.frozen_field:
            limit = _KICKED_TURNING if split and split.kick else _FROZEN_TURNING
        rates = [turning / limit, local / (2 * _MODES if modes else _LOCAL), shaking / _NOISE]
        return xp.max(xp.stack([xp.asarray(rate) for rate in rates])) * (
            4 if split and split.literal else 1
        )

    def _general(self, time: Any, fixed: Mapping[int, Any]) -> Array:
        system, xp, batch = self.system, self.xp, _leaves(self.states)[0].shape[-1]
        drift = _growth(
            lambda state: system.drift(self.data, xp, time, state, fixed), self.states, xp
        )
        noise = _growth(
            lambda state: system.kick(self.data, xp, time, state, _repeatable(batch), fixed)[0],
            self.states,
            xp,
        )
        limit = {1: _SOLVER / 100, 2: _SOLVER / 4}.get(self.solver_order, _SOLVER)
        return xp.maximum(drift.max() / limit, xp.median(noise) ** 2 / _MULTIPLICATIVE)

    def density(
        self, time: Any, fixed: Mapping[int, Any] | None = None, varying: bool = False
    ) -> Array:
        if self.system.blueprint.split:
            return self._split(time, fixed or {}, varying)
        return self._general(time, fixed or {})

    def profile(self, edges: np.ndarray) -> np.ndarray:
        """The density between each pair of edges, from the size of each factor that
        moves in time."""
        system, factors = self.system, self.system.registry.factors
        timed = [k for k, factor in enumerate(factors) if factor.moving and factor.expr.has(t)]
        off = dict.fromkeys(timed, 0.0)
        total = np.full(len(edges) - 1, float(self.density(edges[0], off, True)))
        if not len(total):
            return total
        first = {f: {k: v[:, :1] for k, v in own.items()} for f, own in self.states.items()}
        for number in timed:
            sizes = np.zeros(len(total))
            for part in np.array_split(
                np.arange(len(total)), 1 + len(total) * sum(system.counts.values()) // 10**6
            ):
                for node in (0.1, 0.5, 0.9):
                    at = system.at(self.data, np, edges[part] + node * np.diff(edges)[part], first)
                    sizes[part] = np.maximum(sizes[part], np.abs(at.moving(number)[0]).max(axis=0))
            if sizes.max() > 0:
                peak, others = sizes.argmax(), {k: 0.0 for k in timed if k != number}
                times = edges[peak] + np.array([0.1, 0.5, 0.9]) * (edges[peak + 1] - edges[peak])
                highest = max(float(self.density(time, others, True)) for time in times)
                total = np.maximum(total, highest * np.sqrt(sizes / sizes.max()))
        # Factors may cancel, as the two edges of a pulse do. Where that is costly, look again.
        costs = total * np.diff(edges)
        for piece in np.argsort(-costs)[: min(np.count_nonzero(costs > 256), 32)]:
            times = edges[piece] + np.linspace(0.001, 0.999, 5) * (edges[piece + 1] - edges[piece])
            total[piece] = max(float(self.density(time, None, True)) for time in times)
        return total


def make_clock(
    times: np.ndarray, edges: np.ndarray | None, density: Array, dt: float | None
) -> Clock:
    """Steps of at most `dt`, or `density` of them in a unit of time, within each pair of edges."""
    pieces = times if edges is None else edges
    lengths = np.diff(pieces)
    if not np.isfinite(density).all():
        raise ValueError(
            "state: the drift or the noise is not finite there. Start from another point."
        )
    counts = np.maximum(np.ceil(lengths * (density if dt is None else 1 / dt) * (1 - 1e-9)), 1)
    if counts.sum() > MAX_STEPS:
        raise ValueError(
            f"times: this run needs {counts.sum():.3g} steps, and the limit is {MAX_STEPS:,}. "
            "Check that times, rates and dt share their units, or go to a rotating frame."
        )
    if dt is not None and len(counts) and (worst := np.max(lengths / counts * density)) > _COARSE:
        warnings.warn(
            f"dt = {dt:g} is too coarse for this model: its steps are up to {worst:.0f} times the "
            "default. Expect a bias; leave dt out, or measure it with estimate_bias=True.",
            stacklevel=5,
        )
    if edges is None:
        return Clock.of(times, counts)
    totals = np.concatenate([[0], np.cumsum(counts)])
    fine = np.interp(np.arange(totals[-1] + 1), totals, edges)
    return Clock.of(times, np.diff(totals[np.searchsorted(edges, times)]), fine)
