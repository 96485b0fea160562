"""An SDE as formulas: its velocities and its noise on a batch of states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.couplings.formats import apply_all
from keldyshtwa.numerics.geometry.roots import root_times
from keldyshtwa.numerics.geometry.smoothing import Smoothing, polar_cap, probed_root_times
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import CurvedKind, NumericalKind, numerical
from keldyshtwa.numerics.kinds.matched import kind_for
from keldyshtwa.numerics.lowering.factors import FactorData

from .blueprint import Blueprint
from .evaluator import Evaluator, PhasePoints, Registry
from .formula import Formula
from .turning import MatchedMotions, MatrixMotions

Draws = Callable[[str, int], Array]
"""Unit-variance random numbers of shape (rows, trajectories), from the stream of a given name."""

MAX_JOINT_FIELDS = 128


class Data(NamedTuple):
    """The numbers that a system needs. Compiled code takes them as arguments."""

    factors: list[FactorData]
    mixers: dict[str, Any]


@dataclass(frozen=True)
class System:
    """All that compiled code depends on. `draws`: (family, size, random numbers) of the sources."""

    blueprint: Blueprint
    registry: Registry
    draws: tuple[tuple[str, int, int], ...]

    @staticmethod
    def bind(blueprint: Blueprint, values: Values) -> tuple[System, Data]:
        outputs = blueprint.outputs.values()
        registry, factors = Registry.bind(outputs, values, blueprint.own_fields)
        draws, mixers = [], {}
        for draw in blueprint.motions.noise[1]:
            size = rank = values.size(draw.size)
            if draw.source and (matrix := draw.source.channel.matrix):
                role = "excess" if draw.source.channel.excess else "factor"
                factor = values.array(matrix.symbol(role))
                mixers[draw.family], rank = (
                    (factor.core.real, factor.core.imaginary),
                    factor.shape[1],
                )
            draws.append((draw.family, size, rank))
        system = _shared(System(blueprint, registry, tuple(draws)))
        if (
            not blueprint.motions.kernel.local
            and (size := 2 * sum(system.counts.values())) > MAX_JOINT_FIELDS
        ):
            raise ValueError(
                f"The noise kernel joins {size} fields and has to be diagonalised at every step; "
                f"the limit is {MAX_JOINT_FIELDS}. Use the collective rules, or fewer sites."
            )
        return system, Data(factors, mixers)

    @cached_property
    def counts(self) -> dict[str, int]:
        return dict(self.blueprint.counts)

    @property
    def matched(self) -> bool:
        return isinstance(self.blueprint.motions, MatchedMotions)

    @cached_property
    def kinds(self) -> dict[str, NumericalKind]:
        return {family: kind_for(family, self.matched) for family in self.counts}

    @cached_property
    def curved(self) -> dict[str, CurvedKind]:
        """The families that are moved by rotations and kicks, as spins are."""
        return {f: kind for f, kind in self.kinds.items() if isinstance(kind, CurvedKind)}

    @property
    def frozen_field(self) -> bool:
        """Whether there are spins, and a rotation about a fixed field is their coupled motion."""
        return bool(self.curved) and self.blueprint.frozen_field

    @property
    def has_units(self) -> bool:
        """Whether some fields may be of any size, and enter through any function."""
        return any(numerical(family).has_units for family in self.counts)

    @property
    def all_curved(self) -> bool:
        return len(self.curved) == len(self.counts)

    @cached_property
    def formulas(self) -> dict[tuple[Any, ...], Formula]:
        planned = {
            key: self.registry.planner.plan(out) for key, out in self.blueprint.outputs.items()
        }
        return {key: formula for key, formula in planned.items() if formula}

    @cached_property
    def imaginary(self) -> dict[tuple[Any, ...], Formula]:
        outputs = {} if self.blueprint.surely_real else self.blueprint.outputs
        return {
            key: self.registry.planner.plan(out, imaginary=True) for key, out in outputs.items()
        }

    def has(self, *roles: str) -> bool:
        return any(key[0] in roles for key in self.formulas)

    @property
    def coupled(self) -> bool:
        """Whether anything but the affine motion of single sites takes place."""
        return self.has("coupled", "noise", "diffusion")

    @property
    def noisy(self) -> bool:
        split = self.blueprint.motions.split
        return self.has("noise", "diffusion") or bool(self.blueprint.split and split and split.kick)

    @property
    def may_be_explicit(self) -> bool:
        """Spins alone under collective noise, where a short run can do with an explicit step."""
        matrices = isinstance(self.blueprint.motions, MatrixMotions)
        return self.all_curved and self.has("noise") and not matrices

    def multiplicative(self, *roles: str) -> bool:
        """Whether noise of these roles may depend on the state."""
        outputs = (out for key, out in self.blueprint.outputs.items() if key[0] in roles)
        return any(map(self.blueprint.reads_state, outputs))

    @property
    def uses_matrices(self) -> bool:
        return any(factor.kind == "matrix" for factor in self.registry.factors)

    def names(self, family: str) -> tuple[str, ...]:
        return numerical(family).components(self.registry.own_fields)

    def at(
        self,
        data: Data,
        xp: ModuleType,
        time: Array,
        state: PhasePoints,
        fixed: Mapping[int, Array] | None = None,
    ) -> Evaluator:
        return Evaluator(self.registry, data.factors, xp, time, state, fixed)

    def vector(self, role: str, at: Evaluator) -> PhasePoints:
        """The components that are not zero."""
        found: PhasePoints = {}
        for key, formula in self.formulas.items():
            if key[0] == role:
                found.setdefault(key[1], {})[key[2]] = at(formula, (self.counts[key[1]],))
        return found

    def affine(self, family: str, at: Evaluator) -> Array:
        """The generator [[M, c], [0, 0]] of ṡ = Ms + c, of shape (n + 1, n + 1, sites or 1, 1)."""
        names, shape = self.names(family), (self.counts[family],)
        keys = [
            ("affine", family, row, column) for row in (*names, "") for column in (*names, None)
        ]
        entries = at.xp.broadcast_arrays(
            *(at(self.formulas.get(key, Formula(())), shape) for key in keys)
        )
        return at.xp.stack(entries).reshape(len(names) + 1, len(names) + 1, *entries[0].shape)

    def affine_velocity(self, family: str, at: Evaluator) -> dict[str, Array]:
        """The components of Ms + c that are not zero."""
        found: dict[str, Array] = {}
        for key, formula in self.formulas.items():
            if key[:2] == ("affine", family):
                row, column = key[2:]
                field = 1 if column is None else at.state[family][column]
                found[row] = found.get(row, 0) + at(formula, (self.counts[family],)) * field
        return found

    def noise_variables(
        self,
        data: Data,
        xp: ModuleType,
        draw: Draws,
        scale: Array,
        joined: Callable[..., Any] = dict,
    ) -> PhasePoints:
        """Z = dZ/dt of every source, for unit normals times `scale`. `joined` sees
        each raw pair."""
        found = {}
        for family, size, rank in self.draws:
            pair = {part: draw(f"{family} {part}", rank) * scale for part in ("re", "im")}
            real, imaginary = joined(pair).values()
            if family in data.mixers:
                zero = xp.zeros((size, 1))
                even, odd = (
                    [apply_all(part, z, xp) for z in (real, imaginary)]
                    for part in data.mixers[family]
                )
                real, imaginary = zero + even[0] + odd[1], zero + even[1] - odd[0]
            found[family] = {"re": real, "im": imaginary}
        return found

    @cached_property
    def blocks(self) -> list[list[tuple[str, int]]]:
        """Groups of (family, slot) whose remaining noise is correlated."""
        groups: list[set[tuple[str, int]]] = []
        for pair in ({key[1:3], key[3:5]} for key in self.formulas if key[0] == "diffusion"):
            touching = [group for group in groups if group & pair]
            groups = [group for group in groups if group not in touching] + [pair.union(*touching)]
        return [sorted(group) for group in groups]

    def diffusion(self, block: list[tuple[str, int]], at: Evaluator) -> Array:
        """One block's matrix along the first two axes. A kernel that joins sites has one row per
        field and site, and one entry on the third axis; any other has the sites there."""
        xp, local = at.xp, self.blueprint.motions.kernel.local
        shapes = [(self.counts[a[0]], self.counts[b[0]])[: 2 - local] for a in block for b in block]
        formulas = [
            self.formulas.get(("diffusion", *a, *b), Formula(())) for a in block for b in block
        ]
        entries = list(map(at, formulas, shapes))
        if local:
            entries = xp.broadcast_arrays(*entries)
            return xp.stack(entries).reshape(len(block), len(block), *entries[0].shape)
        batch, size = max(entry.shape[-1] for entry in entries), len(block)
        full = [
            xp.broadcast_to(e, (*shape, batch)) for e, shape in zip(entries, shapes, strict=True)
        ]
        rows = [xp.concatenate(full[k * size : (k + 1) * size], axis=1) for k in range(size)]
        return xp.concatenate(rows)[:, :, None]

    def diffuse(
        self, at: Evaluator, draw: Draws, scale: Array, smoothing: Smoothing | None = None
    ) -> tuple[PhasePoints, Array]:
        """The velocity due to the remaining noise, and for each trajectory whether
        it was clipped."""
        found: dict[tuple[str, int], Array] = {}
        xp, clipped, local = at.xp, np.zeros(1, bool), self.blueprint.motions.kernel.local
        for block in self.blocks:
            normals = [
                draw(f"diffusion {family} {slot}", self.counts[family]) for family, slot in block
            ]
            matrix = self.diffusion(block, at)
            own_units = any(numerical(family).has_units for family, _ in block)
            vector = xp.stack(normals) if local else xp.concatenate(normals)[:, None]
            if smoothing is None:
                kicks, negative = root_times(matrix, vector, xp, own_units)
            else:
                rows = np.array([1 if local else len(each) for each in normals])
                weak = xp.stack([smoothing.weak[f][self.names(f)[k]] for f, k in block])
                kicks, negative = probed_root_times(
                    matrix, vector, own_units, xp.repeat(weak, rows), smoothing.sign
                )
            if not local:
                kicks = xp.split(kicks[:, 0], np.cumsum([len(each) for each in normals])[:-1])
            found |= {key: kick * scale for key, kick in zip(block, kicks, strict=True)}
            clipped = clipped | negative.any(axis=0)
        velocity: PhasePoints = {}
        for (family, slot), kick in found.items():
            own = velocity.setdefault(family, {})
            along = numerical(family).direction(at.state[family], slot, xp, polar_cap(smoothing))
            own |= {name: own.get(name, 0) + kick * weight for name, weight in along.items()}
        return velocity, clipped

    def on_manifold(self, state: PhasePoints, xp: ModuleType) -> PhasePoints:
        """With every spin scaled to the radius √3."""
        return state | {f: kind.on_manifold(state[f], xp) for f, kind in self.curved.items()}

    def drift(
        self,
        data: Data,
        xp: ModuleType,
        time: Array,
        state: PhasePoints,
        fixed: Mapping[int, Array] | None = None,
    ) -> PhasePoints:
        """The Itô drift. Off the sphere it is continued so that single-spin means stay exact."""
        own = self.vector("own", self.at(data, xp, time, state, fixed))
        rest = self.vector("drift", self.at(data, xp, time, self.on_manifold(state, xp), fixed))
        return added(added(like(state, 0.0, xp), own), rest)

    def kick(
        self,
        data: Data,
        xp: ModuleType,
        time: Array,
        state: PhasePoints,
        draw: Draws,
        fixed: Mapping[int, Array] | None = None,
        smoothing: Smoothing | None = None,
    ) -> tuple[PhasePoints, Array]:
        """B ξ for unit normals ξ, and which trajectories met a negative diffusion."""
        noise = self.noise_variables(data, xp, draw, 1.0)
        at = self.at(data, xp, time, self.on_manifold(state, xp) | noise, fixed)
        rest, clipped = self.diffuse(at, draw, 1.0, smoothing)
        return added(added(like(state, 0.0, xp), self.vector("noise", at)), rest), clipped


_shared = lru_cache(maxsize=64)(lambda system: system)


def like(state: PhasePoints, value: float, xp: ModuleType) -> PhasePoints:
    return {
        family: {k: xp.full_like(v, value) for k, v in own.items()} for family, own in state.items()
    }


def added(state: PhasePoints, change: PhasePoints, factor: Array = None) -> PhasePoints:
    """state + factor · change, where `change` may lack components."""

    def moved(value: Array, by: Array | None) -> Array:
        return value if by is None else value + (by if factor is None else factor * by)

    return {
        family: {
            name: moved(value, change.get(family, {}).get(name)) for name, value in own.items()
        }
        for family, own in state.items()
    }
