"""Checks on an SDE that need its parameter values, and the errors that a run can end in."""

from __future__ import annotations

from typing import Any

import numpy as np

from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.reality import is_unreal
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.phasespace.space import Slot
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.positivity import NegativeDiffusionError

from .program import Outcome


class DivergenceError(ArithmeticError):
    """A trajectory or an observable became infinite or NaN. None is ever left out of a mean.

    Example:
        >>> x = sp.Symbol("x", real=True)
        >>> runaway = kt.SDE(fields=[x], drift=[x**2])  # x = 1/(1 − t)
        >>> try:
        ...     kt.simulate(runaway, {x: 1}, [0, 2], {"x": x}, trajectories=2, dt=0.01)
        ... except kt.DivergenceError:
        ...     print("diverged")
        diverged
    """


def _batches(system: System, times: np.ndarray) -> list[np.ndarray]:
    count = 1 + len(times) * sum(system.counts.values()) // 10**5
    return np.array_split(times, min(len(times), count))


def check_real(system: System, data: Data, states: PhasePoints, times: np.ndarray) -> None:
    """Arrays that make H non-Hermitian show as an imaginary part of the drift."""
    outputs = [
        (system.blueprint.outputs[key], (system.counts[key[1]],))
        for key, formula in system.imaginary.items()
        if formula and key[0] != "diffusion"
    ]
    for part in _batches(system, times) if outputs else ():
        # Every time is met, and every state.
        turns = np.arange(max(len(part), 8))
        points = {
            family: {name: each[:, turns % each.shape[1]] for name, each in own.items()}
            for family, own in states.items()
        }
        sources = system.noise_variables(data, np, lambda _, rows: np.zeros((rows, 1)), 0.0)
        at = system.at(data, np, part[turns % len(part)], points | sources)
        if is_unreal(outputs, at):
            raise ValueError(
                "params: with these values the drift is complex, so H is not Hermitian. A coupling "
                "in Σ J[m, n] σ⁺_m σ⁻_n needs J[m, n] = conj(J[n, m]), and one in Σ h[n] σz_n "
                "real entries."
            )


def contracts(system: System, data: Data, times: np.ndarray, clip: bool) -> bool:
    """Whether the affine motion stays within the sphere: whether its diffusion is positive."""
    return all(_contracts(system, data, family, times, clip) for family in system.curved)


def _contracts(system: System, data: Data, family: str, times: np.ndarray, clip: bool) -> bool:
    kind = system.curved[family]
    rounding, suspects = np.zeros(1), []
    for part in _batches(system, times):
        generator = system.affine(family, system.at(data, np, part, {}))
        forms = -np.moveaxis(generator + generator.swapaxes(0, 1), (0, 1), (2, 3))
        # Each site's own, at its largest: a rate that is switched off may leave rounding behind.
        rounding = np.maximum(rounding, 1e-9 * np.abs(forms).max(axis=(1, 2, 3)))
        rounding = np.maximum(rounding, 1e-14 * np.abs(generator).max(axis=(0, 1, 3)))
        sites, moments = np.nonzero(np.diff(forms, axis=1, prepend=0).any(axis=(2, 3)))
        traces, points = kind.least_diffusion(forms[sites, moments])
        negative = traces < -rounding[sites]
        suspects.append([each[negative] for each in (traces, points, sites, part[moments])])
    traces, points, sites, when = map(np.concatenate, zip(*suspects, strict=True))
    if not (negative := traces < -rounding[sites]).any():
        return True
    if clip:
        return False
    k = np.where(negative, traces, 0).argmin()
    raise NegativeDiffusionError(
        f"The noise kernel is not positive: along the sphere of {kind.kind.describe(sites[k])} "
        f"its trace is {traces[k]:.3g} at (x, y, z) = {np.round(points[k], 3).tolist()}, "
        f"t = {when[k]:g}. Check the signs of the rates, or pass clip=True."
    )


def _name(system: System, family: str, slot: int, site: int) -> str:
    return text(system.blueprint.motions.kernel.space.symbol(Slot(family, site, slot)))


def negative_diffusion(
    system: System, data: Data, witness: tuple[Any, PhasePoints]
) -> NegativeDiffusionError:
    time, state = (
        witness[0],
        {f: {k: v[:, None] for k, v in own.items()} for f, own in witness[1].items()},
    )
    at, found = system.at(data, np, time, system.on_manifold(state, np)), []
    for block in system.blocks:
        values, vectors = np.linalg.eigh(np.moveaxis(system.diffusion(block, at)[..., 0], -1, 0))
        site = int(values[:, 0].argmin())
        local = system.blueprint.motions.kernel.local
        fields = [
            (f, slot, k)
            for f, slot in block
            for k in ([site] if local else range(system.counts[f]))
        ]
        found.append((values[site, 0], fields, vectors[site, :, 0]))
    value, fields, vector = min(found, key=lambda each: each[0])
    chosen = [(c, field) for c, field in zip(vector, fields, strict=True) if abs(c) > 1e-3][:6]
    direction = " ".join(f"{c:+.2g} {_name(system, *field)}" for c, field in chosen)
    place = []
    for family, site in dict.fromkeys((family, site) for _, (family, _, site) in chosen):
        kind = system.blueprint.motions.kernel.space.kinds[family]
        names, where = kind.generators or kind.field_names, kind.describe(site)
        owner = f" of {where}" if where else ""
        point = ", ".join(f"{state[family][k][site, 0]:.3g}" for k in system.names(family))
        place.append(f"({', '.join(map(str, names))}) = ({point}){owner}")
    return NegativeDiffusionError(
        f"The noise kernel is not positive: in the direction {direction} it has the eigenvalue "
        f"{value:.3g} at {'; '.join(place)}, which a trajectory reached at t = {float(time):.4g}. "
        "Pass clip=True to set negative eigenvalues to zero; the result then says how often that "
        "happened."
    )


def check_finite(outcome: Outcome, clock: Clock, done: int) -> None:
    """Raises if a state or an observable of a chunk has become infinite or NaN."""
    times = len(clock.times)
    series = {name: each for name, each in outcome.moments.items() if len(each.mean) == times}
    lost = {name: ~np.isfinite(m.scatter).reshape(times, -1).all(1) for name, m in series.items()}
    lost = {name: where for name, where in lost.items() if where.any()}
    if not (lost or outcome.diverged):
        return
    when = clock.times[min((where.argmax() for where in lost.values()), default=-1)]
    if not outcome.diverged:
        raise DivergenceError(
            f"observables: {', '.join(lost)} is infinite or NaN on some trajectories at t = "
            f"{when:g}, so no average is given. Check that it is defined wherever they can go."
        )
    raise DivergenceError(
        f"{outcome.diverged} of the first {done} trajectories diverged, the earliest by t = "
        f"{when:g}, so no average is given. Try a smaller dt than {clock.longest:.3g}. If that "
        "does not help, the SDE itself runs away or leaves its domain."
    )
