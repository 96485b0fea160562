"""Copies of a trajectory, and the weights with which they add up to P(s, ∂)Δ(s).

Each trajectory fills a few slots with distinct random sites, as many as one term of P has. A
node gives each slot a point of its stencil, or 0 for the site's own point. P is linear in each
site's derivatives, so its differences between nodes are its coefficients. Divided by the
chance that their sites were drawn, they estimate the whole sum without bias.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import comb, prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.monomials import Local, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import SECOND
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.stencils import Reach, Stencil
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.kinds.kind import numerical
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.sites.kind import kind_of

from .insertion import DISPLACEMENT, Displacement, directions_in

ESTIMATORS = ("copies", "reset")
MAX_NODES, MAX_DEGREE = 1024, 8


class Pool(NamedTuple):
    """The sites of one family that the operators touch: the first `span`, and some `beyond`.
    A family in matrix form is displaced along `directions`, and any other has a stencil."""

    family: str
    span: int
    beyond: tuple[int, ...]
    slots: int
    degree: int
    quanta: int
    directions: tuple[Displacement, ...]

    @property
    def size(self) -> int:
        return self.span + len(self.beyond)

    def draw(self, random: Randomness) -> Iterator[Array]:
        """For each slot, a site of shape (1, trajectories)."""
        taken: list[Array] = []
        for slot in range(self.slots):
            words = random.words(f"site of {self.family}", slot, 1)
            rank = (words % np.uint32(self.size - slot)).astype(np.int32)
            for earlier in jnp.sort(jnp.stack(taken), axis=0) if taken else ():
                rank = rank + (rank >= earlier)
            taken.append(rank)
            listed = jnp.array([*self.beyond, 0])[jnp.maximum(rank - self.span, 0)]
            yield jnp.where(rank < self.span, rank, listed)


class BranchSite(NamedTuple):
    """`here` marks each trajectory's site, and has the shape (sites, 1, trajectories)."""

    family: str
    here: Array
    own: dict[str, Array]
    stencil: Stencil


def _pool(family: str, pair: Polynomial, inserted: Polynomial, values: Values) -> Pool:
    labels = [label for own, label in pair.sites if own == family]
    span = max((values.size(label) for label in labels if not isinstance(label, int)), default=0)
    beyond = tuple(sorted(k for k in labels if isinstance(k, int) and k >= span))
    slots = max(sum(own == family for own, _ in by_site(t.monomial)) for t in pair.terms)
    degree = max(sum(p for v, p in t.monomial if v.family == family) for t in pair.terms)
    # The rules of a large spin have one derivative on each side of Δ.
    sides = {
        v.name.endswith(SECOND) for t in pair.terms for v, _ in t.monomial if v.family == family
    }
    degree = (
        1 if kind_of(family).linear else len(sides) if kind_of(family).semiclassical else degree
    )
    quanta, directions = numerical(family).quanta(values), directions_in(family, inserted)
    return Pool(family, span, beyond, min(slots, span + len(beyond)), degree, quanta, directions)


def _at(points: np.ndarray, values: Array) -> Array:
    """The values of a stencil at each node, and zero at the site's own point."""
    return jnp.concatenate([0 * values[:1], values])[points]


@dataclass(frozen=True)
class Branching:
    """`patterns` says, for each kind of term, how many sites of each pool it has."""

    pools: tuple[Pool, ...]
    patterns: frozenset[tuple[int, ...]]
    reset: bool

    @staticmethod
    def of(
        name: str, pair: Polynomial, inserted: Polynomial, values: Values, estimator: str
    ) -> Branching:
        """`inserted` is the P of the `pair`."""
        pools = tuple(
            _pool(f, pair, inserted, values) for f in sorted({family for family, _ in pair.sites})
        )
        if estimator == "reset" and not all(numerical(pool.family).can_reset for pool in pools):
            raise ValueError(
                f"estimator: 'reset' draws a uniform point on the sphere of a spin-1/2. At the "
                f"time t, {name} acts on a site that has none: the plane of a mode, a large spin "
                "or a matrix. Use the default, 'copies'."
            )
        if any(pool.degree > MAX_DEGREE for pool in pools):
            raise ValueError(
                f"correlations: {name} has more than the limit of {MAX_DEGREE} ladder operators "
                "of one mode at the time t. Use lower powers, or kt.exact_correlate."
            )
        counts = [Counter(family for family, _ in by_site(term.monomial)) for term in pair.terms]
        patterns = frozenset(tuple(min(n[p.family], p.slots) for p in pools) for n in counts)
        found = Branching(pools, patterns, estimator == "reset")
        sizes = [found._points(pool) + 1 for pool in pools]
        least = max((prod(map(pow, sizes, pattern)) for pattern in patterns), default=1)
        if least > MAX_NODES or len(found.nodes) > MAX_NODES:
            raise ValueError(
                f"correlations: at the time t, {name} acts on {max(map(sum, patterns))} sites at "
                f"once, which takes more than the limit of {MAX_NODES} points per trajectory. Use "
                "shorter products there; estimator='reset' reaches ten spins."
            )
        return found

    def _points(self, pool: Pool) -> int:
        return len(pool.directions) or numerical(pool.family).points(pool.degree, self.reset)

    @cached_property
    def owners(self) -> list[Pool]:
        return [pool for pool in self.pools for _ in range(pool.slots)]

    @cached_property
    def nodes(self) -> np.ndarray:
        """Of shape (nodes, slots). The first is the trajectory itself."""

        def choices(pool: Pool, most: int) -> list[tuple[int, ...]]:
            points = range(1, self._points(pool) + 1)
            return [
                tuple(dict(zip(moved, chosen, strict=True)).get(k, 0) for k in range(pool.slots))
                for count in range(most + 1)
                for moved in combinations(range(pool.slots), count)
                for chosen in product(points, repeat=count)
            ]

        found = {(0,) * len(self.owners)}
        for pattern in self.patterns:
            found.update(sum(parts, ()) for parts in product(*map(choices, self.pools, pattern)))
        return np.array(sorted(found), int)

    @cached_property
    def copies(self) -> np.ndarray:
        """The nodes that are integrated beside the trajectory itself."""
        return self.nodes[1:][-1:] if self.reset else self.nodes[1:]

    @cached_property
    def _differences(self) -> np.ndarray:
        """Takes values at the nodes to their mixed differences against the first."""
        upper, lower = self.nodes[:, None], self.nodes[None]
        below = ((lower == upper) | (lower == 0)).all(axis=-1)
        return below * (-1.0) ** (lower != upper).sum(axis=-1)

    @cached_property
    def _rarity(self) -> np.ndarray:
        """For each node, one over the chance that a given set of its size is among the slots."""
        found = np.ones(len(self.nodes))
        for pool in self.pools:
            moved = (self.nodes[:, [owner == pool for owner in self.owners]] > 0).sum(axis=1)
            found *= [comb(pool.size, int(n)) / comb(pool.slots, int(n)) for n in moved]
        return found

    def slots(self, state: PhasePoints, random: Randomness) -> list[BranchSite]:
        found = []
        for pool in self.pools:
            fields = state[pool.family]
            for number, site in enumerate(pool.draw(random)):
                own = {name: jnp.take_along_axis(v, site, axis=0) for name, v in fields.items()}
                reach = Reach(pool.degree, self.reset, pool.quanta)
                kind, steps = numerical(pool.family), np.eye(len(pool.directions))[..., None]
                names = (((each.variable, 1),) for each in pool.directions)
                stencil = (
                    Stencil({}, dict(zip(names, steps / DISPLACEMENT, strict=True)))
                    if pool.directions
                    else kind.stencil(own, reach, random, number)
                )
                sites = jnp.arange(len(next(iter(fields.values()))))
                found.append(BranchSite(pool.family, sites[:, None, None] == site, own, stencil))
        return found

    def branched(self, state: PhasePoints, slots: list[BranchSite]) -> tuple[PhasePoints, Array]:
        """The copies, with fields of shape (sites, copies, trajectories); and their traces."""
        found: PhasePoints = {
            family: {name: jnp.repeat(v[:, None], len(self.copies), 1) for name, v in own.items()}
            for family, own in state.items()
        }
        for slot, points in zip(slots, self.copies.T, strict=True):
            moved, fields = slot.here & (points > 0)[:, None], found[slot.family]
            for name, values in slot.stencil.points.items():
                fields[name] = jnp.where(moved, _at(points, values), fields[name])
        return found, 1.0

    def derivatives(self, slots: list[BranchSite]) -> dict[str, dict[Local, Array]]:
        """What stands for the derivatives in P, of shape (sites, nodes, trajectories)."""
        found: dict[str, dict[Local, Array]] = {}
        for slot, points in zip(slots, self.nodes.T, strict=True):
            own = found.setdefault(slot.family, {})
            for key, values in slot.stencil.derivatives.items():
                own[key] = jnp.where(slot.here, _at(points, values), own.get(key, 0.0))
        return found

    def weights(self, values: Array, slots: list[BranchSite]) -> Array:
        """From P at the nodes, along the last axis but one, the weights of the trajectory itself
        and of its copies."""
        # One matrix for all three steps would round the small coefficients away at large N.
        coefficients = self._rarity[:, None] * (self._differences @ values)
        if not (self.reset and slots):
            return self._differences.T @ coefficients
        for slot, points in zip(slots, self.nodes.T, strict=True):
            # Δ(s) is the mean of (1 + s·s′)Δ(s′).
            overlap = 1 + sum(slot.own[name] * v for name, v in slot.stencil.points.items())
            coefficients = coefficients * jnp.where(points[:, None] > 0, 1, overlap)
        total = coefficients.sum(axis=-2, keepdims=True)
        return jnp.concatenate([0 * total, total], axis=-2)
