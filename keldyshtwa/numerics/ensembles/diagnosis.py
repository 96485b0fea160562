"""Checks on an SDE that need its parameter values, and the errors that a run can end in."""

from __future__ import annotations

from typing import Any

import numpy as np

from keldyshtwa.numerics.lowering.evaluator import State
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.operators.products import SPIN, mode_name
from keldyshtwa.phasespace.space import FLAT, Slot
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.positivity import NegativeDiffusionError

from .program import Outcome


class DivergenceError(ArithmeticError):
    """Some trajectories became infinite or NaN."""


def check_real(system: System, data: Data, states: State, times: np.ndarray) -> None:
    """Arrays that make H non-Hermitian show as an imaginary part of the drift."""
    for time in times[:: max(len(times) // 16, 1)] if system.imaginary else ():
        sources = system.noise_variables(data, np, lambda _, rows: np.zeros((rows, 1)), 0.0)
        at = system.at(data, np, time, states | sources)
        real, imaginary = (
            max(
                (
                    np.abs(at(f, (system.counts[key[1]],))).max()
                    for key, f in part.items()
                    if key[0] != "diffusion"
                ),
                default=0,
            )
            for part in (system.formulas, system.imaginary)
        )
        if imaginary > 1e-9 * real:
            raise ValueError(
                "params: with these values the drift is complex, so H is not Hermitian. A coupling "
                "in Σ J[m, n] σ⁺_m σ⁻_n needs J[m, n] = conj(J[n, m]), and one in Σ h[n] σz_n "
                "real entries."
            )


def contracts(system: System, data: Data, times: np.ndarray, clip: bool) -> bool:
    """Whether the affine motion stays within the sphere, which is to say its
    diffusion is positive."""
    points = np.random.default_rng(0).normal(size=(3, 64))
    points = np.vstack([points * np.sqrt(3) / np.linalg.norm(points, axis=0), np.ones(64)])
    for part in np.array_split(
        times, min(len(times), 1 + len(times) * system.counts[SPIN] // 10**5)
    ):
        generator = system.affine(SPIN, system.at(data, np, part, {}))
        trace = -2 * np.tensordot(generator, points[:, None] * points, axes=([0, 1], [0, 1]))
        if trace.min() < -1e-9 * np.abs(generator).max():
            if clip:
                return False
            site, moment, point = np.unravel_index(trace.argmin(), trace.shape)
            raise NegativeDiffusionError(
                f"The noise kernel is not positive: along the sphere of spin {site} its trace is "
                f"{trace.min():.3g} at (x, y, z) = {np.round(points[:3, point], 3).tolist()}, "
                f"t = {part[moment]:g}. Check the signs of the rates, or pass clip=True."
            )
    return True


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
