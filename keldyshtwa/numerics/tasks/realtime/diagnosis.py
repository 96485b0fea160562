"""Checks on an SDE that need its parameter values, and the errors that a run can end in."""

from __future__ import annotations

from typing import Any

import numpy as np

from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.reality import is_unreal
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.operators.products import SPIN, mode_name
from keldyshtwa.phasespace.space import FLAT, Slot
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


def check_real(system: System, data: Data, states: State, times: np.ndarray) -> None:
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


def _least_on_sphere(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimum of s·As + 2b·s for s·s = 3, and where it is, for forms [[A, b], [b, 0]].

    There (A − λ)s = −b, with λ below the eigenvalues of A. Bisection finds it.
    """
    values, axes = np.linalg.eigh(forms[:, :3, :3])
    pull = np.einsum("nij,ni->nj", axes, forms[:, :3, 3])
    gaps = values - values[:, :1]
    low, high = np.zeros((len(forms), 1)), np.abs(pull).sum(axis=1, keepdims=True) + 1e-300
    for _ in range(40):
        middle = (low + high) / 2
        inside = ((pull / (gaps + middle)) ** 2).sum(axis=1, keepdims=True) < 3
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    point = -pull / (gaps + high)
    point[:, 0] = np.copysign(np.sqrt((3 - (point[:, 1:] ** 2).sum(axis=1)).clip(0)), point[:, 0])
    return ((values * point + 2 * pull) * point).sum(axis=1), np.einsum("nij,nj->ni", axes, point)


def contracts(system: System, data: Data, times: np.ndarray, clip: bool) -> bool:
    """Whether the affine motion stays within the sphere: whether its diffusion is positive."""
    rounding, suspects = np.zeros(1), []
    for part in _batches(system, times):
        generator = system.affine(SPIN, system.at(data, np, part, {}))
        forms = -np.moveaxis(generator + generator.swapaxes(0, 1), (0, 1), (2, 3))
        # Each site's own, at its largest: a rate that is switched off may leave rounding behind.
        rounding = np.maximum(rounding, 1e-9 * np.abs(forms).max(axis=(1, 2, 3)))
        rounding = np.maximum(rounding, 1e-14 * np.abs(generator).max(axis=(0, 1, 3)))
        sites, moments = np.nonzero(np.diff(forms, axis=1, prepend=0).any(axis=(2, 3)))
        traces, points = _least_on_sphere(forms[sites, moments])
        negative = traces < -rounding[sites]
        suspects.append([each[negative] for each in (traces, points, sites, part[moments])])
    traces, points, sites, when = map(np.concatenate, zip(*suspects, strict=True))
    if not (negative := traces < -rounding[sites]).any():
        return True
    if clip:
        return False
    k = np.where(negative, traces, 0).argmin()
    raise NegativeDiffusionError(
        f"The noise kernel is not positive: along the sphere of spin {sites[k]} its trace is "
        f"{traces[k]:.3g} at (x, y, z) = {np.round(points[k], 3).tolist()}, t = {when[k]:g}. "
        "Check the signs of the rates, or pass clip=True."
    )


def _name(system: System, family: str, slot: int, site: int) -> str:
    return text(system.blueprint.motions.kernel.space.symbol(Slot(family, site, slot)))


def negative_diffusion(
    system: System, data: Data, witness: tuple[Any, State]
) -> NegativeDiffusionError:
    time, state = (
        witness[0],
        {f: {k: v[:, None] for k, v in own.items()} for f, own in witness[1].items()},
    )
    at, found = system.at(data, np, time, system.on_sphere(state, np)), []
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
        names = system.registry.own_fields if family == FLAT else system.names(family)
        owner = (
            ""
            if family == FLAT
            else f" of {'spin' if family == SPIN else mode_name(family)} {site}"
        )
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
    lost = {
        n: ~np.isfinite(m.scatter).reshape(times, -1).all(1) for n, m in outcome.moments.items()
    }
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
