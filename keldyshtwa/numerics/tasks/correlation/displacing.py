"""Copies of a trajectory whose sites are in matrix form.

Operators c and a of one site take Δ to cΔa = H + iA, with H and A Hermitian. A copy has Δ displaced
a little along one of these, less its share along Δ itself. Displacements of different sites
commute, also inside a cluster, so their mixed differences give products exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.clusters.layout import ClusterLayout
from keldyshtwa.numerics.clusters.matrixstep import moves_of, with_symbols
from keldyshtwa.numerics.clusters.moves import Moves, unpacked
from keldyshtwa.numerics.clusters.pairs import Complex, on_axis
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.sites.levels import level_kind

from .branching import Branching, BranchSite
from .insertion import DISPLACEMENT, Displacement


def _factors(family: str, directions: list[Displacement | None], batch: int) -> Iterator[Complex]:
    """c and a of each copy, such that its displacement is the Hermitian part of cΔa."""
    kind = level_kind(family)
    matrices = {"": np.eye(kind.size), **kind.arrays}
    zero = Displacement("", "", False)
    lefts = [
        matrices[x.left] * (-1j if x.turned else 1) if x else 0 * matrices[""] for x in directions
    ]
    rights = [matrices[(x or zero).right].T for x in directions]
    for side in (lefts, rights):
        wide = np.repeat(np.moveaxis(np.array(side, complex), 0, -1), batch, axis=-1)[:, :, None]
        yield Complex(wide.real, wide.imag)


def _image(moves: Moves, matrix: Array, position: int, left: Complex, right: Complex) -> Array:
    before = prod(moves.batch.sizes[:position])
    found = on_axis(right, on_axis(left, unpacked(matrix), before), moves.batch.dimension * before)
    return (found.re + found.im + (found.re - found.im).swapaxes(0, 1)) / 2


@dataclass(frozen=True)
class MatrixBranching(Branching):
    layout: ClusterLayout

    def branched(self, state: PhasePoints, slots: list[BranchSite]) -> tuple[PhasePoints, Array]:
        """Two displacements in one cluster change its trace, which then weights the copy."""
        found, _ = super().branched(state, slots)
        copies, batch = len(self.copies), jax.tree.leaves(state)[0].shape[-1]
        found = {
            f: {k: v.reshape(len(v), copies * batch) for k, v in own.items()}
            for f, own in found.items()
        }
        traces = jnp.ones(copies * batch)
        for moves in moves_of(self.layout) if copies else ():
            start = matrix = moves.matrix(found[moves.name])
            for slot, pool, points in zip(slots, self.owners, self.copies.T, strict=True):
                directions = [
                    pool.directions[k - 1] if k and pool.directions else None for k in points
                ]
                for position, family in enumerate(moves.batch.families):
                    if family != slot.family:
                        continue
                    sides = tuple(_factors(family, directions, batch))
                    here = jnp.tile(slot.here[moves.batch.sites[:, position], 0], copies)
                    share = jnp.trace(_image(moves, start, position, *sides))
                    change = _image(moves, matrix, position, *sides) - share * matrix
                    matrix = matrix + DISPLACEMENT * here * change
            traces, matrix = traces * jnp.trace(matrix).prod(axis=0), matrix / jnp.trace(matrix)
            found[moves.name] = moves.state(moves.vectors(found[moves.name]), matrix)
        found = with_symbols(self.layout, found) if copies else found
        shaped = {
            family: {name: v.reshape(len(v), copies, batch) for name, v in own.items()}
            for family, own in found.items()
        }
        return shaped, traces.reshape(copies, batch)
