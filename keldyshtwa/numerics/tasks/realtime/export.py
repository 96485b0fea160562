"""An SDE as plain functions of one trajectory, for use with Diffrax directly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.functions import Array
from keldyshtwa.fieldtheory.doubling import DoubledSDE
from keldyshtwa.fieldtheory.fieldsde import FieldSDE
from keldyshtwa.numerics.geometry.randomness import Randomness, seed_words
from keldyshtwa.numerics.inputs.initial import InitialState
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.request import Sites, prepare
from keldyshtwa.numerics.lowering.blueprint import blueprint_of
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.splitting import motions_of
from keldyshtwa.numerics.lowering.system import System
from keldyshtwa.numerics.stepping.sampling import SAMPLINGS, Sampler
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.sites.kind import in_order
from keldyshtwa.stochastic.sde import SDE

from .problem import read_values, simplest


@dataclass(frozen=True, eq=False)
class DiffraxSystem:
    """dy = drift(t, y, args) dt + noise(t, y, args) dW, in the caller's JAX precision.

    Spins are in Cartesian form, which is regular at the poles.

    Attributes:
        fields: the entries of the vector `y`, in order.
        convention: "ito" or "stratonovich".
        noise_size: the number of Wiener processes.
        drift: a function that gives a vector like `y`.
        noise: one that gives a matrix with `noise_size` columns. A negative diffusion makes it NaN.
    """

    fields: tuple[sp.Expr, ...]
    convention: str
    noise_size: int
    drift: Callable[[ArrayLike, jax.Array, object], jax.Array]
    noise: Callable[[ArrayLike, jax.Array, object], jax.Array]
    _sample: Callable[[Any, int, int, str], Array]

    def terms(self, brownian: diffrax.AbstractPath) -> diffrax.MultiTerm:
        """The equation as Diffrax takes it.

        Args:
            brownian: a Brownian path of shape (noise_size,).

        Returns:
            The terms for `diffrax.diffeqsolve`.
        """
        return diffrax.MultiTerm(
            diffrax.ODETerm(self.drift), diffrax.ControlTerm(self.noise, brownian)
        )

    def sample(
        self,
        state: InitialState,
        trajectories: int,
        *,
        seed: int = 0,
        sampling: str = "ring",
    ) -> jax.Array:
        """Draw initial values of `y`.

        Args:
            state: the initial state, as for `simulate`.
            trajectories: how many to draw.
            seed: that of the random numbers.
            sampling: "ring" or "discrete", as for `simulate`.

        Returns:
            An array of shape (trajectories, fields).
        """
        check_choice(sampling, "sampling", SAMPLINGS)
        return self._sample(state, trajectories, seed, sampling)


def to_diffrax(sde: SDE, params: Params | None, convention: str) -> DiffraxSystem:
    check_choice(convention, "convention", ("ito", "stratonovich"))
    if isinstance(sde, FieldSDE | DoubledSDE):
        raise ValueError(
            "to_diffrax: lattice and complex fields and positive-P have no such form. Write a "
            "lattice of real fields out with .expand(N=...), or use kt.simulate."
        )
    if sde.core.matching or sde.core.matrices:
        raise ValueError(
            "to_diffrax: matched spins, levels and clusters have no such form. Use kt.simulate."
        )
    if any(kind.semiclassical for kind in sde.core.space.kinds.values()):
        raise ValueError("to_diffrax: large spins have no such form. Pass solver to kt.simulate.")
    values = read_values(sde, (), params)
    check_conditions(values, sde.core.record.conditions, None)
    sites, sde = Sites.of(sde.core.space, [sde.core.generator], None, values), simplest(sde, values)
    counts = tuple(sorted(sites.counts.items(), key=lambda item: in_order(item[0])))
    system, data = System.bind(
        blueprint_of(motions_of(sde.core.generator, sde.core.kernel), counts, False), values
    )
    streams: dict[str, slice] = {}

    def unpacked(y: Array) -> PhasePoints:
        state, start = {}, 0
        for family, count in counts:
            names = system.names(family)
            block = y[start : (start := start + count * len(names))].reshape(count, len(names), 1)
            state[family] = {name: block[:, k] for k, name in enumerate(names)}
        return state

    def packed(state: PhasePoints) -> Array:
        blocks = [
            jnp.stack([state[f][name] for name in system.names(f)], axis=1) for f, _ in counts
        ]
        return jnp.concatenate([block.reshape(-1, block.shape[-1]) for block in blocks])

    def kick(time: Array, y: Array, normals: Array | None) -> Array:
        def draw(name: str, rows: int) -> Array:
            used = max((each.stop for each in streams.values()), default=0)
            place = streams.setdefault(name, slice(used, used + rows))
            return jnp.zeros((rows, 1)) if normals is None else normals[place, None]

        found, negative = system.kick(jax.tree.map(jnp.asarray, data), jnp, time, unpacked(y), draw)
        return packed(found)[:, 0] * (
            1 if sde.core.record.clip else jnp.where(negative.any(), jnp.nan, 1)
        )

    def symbols(family: str, site: int) -> list[sp.Expr]:
        kind = sde.core.space.kinds[family]
        slots = [*map(kind.slot_of, kind.generators)] or range(kind.dimension)
        return [kind.symbol(slot, site) for slot in slots]

    fields = tuple(
        x for family, count in counts for site in range(count) for x in symbols(family, site)
    )
    jax.eval_shape(lambda y: kick(0.0, y, None), jnp.ones(len(fields)))
    size = max((each.stop for each in streams.values()), default=1)

    def noise(time: Array, y: Array, args: Any = None) -> Array:
        return jax.vmap(lambda unit: kick(time, y, unit), out_axes=1)(jnp.eye(size))

    def drift(time: Array, y: Array, args: Any = None) -> Array:
        ito = packed(system.drift(jax.tree.map(jnp.asarray, data), jnp, time, unpacked(y)))[:, 0]
        if convention == "ito":
            return ito
        return ito - jnp.einsum("ikj,jk->i", jax.jacfwd(noise, 1)(time, y), noise(time, y)) / 2

    def sample(state: InitialState, trajectories: int, seed: int, sampling: str) -> Array:
        prepared = prepare(state, sde.core.space, sites)
        random = Randomness.of(jnp.asarray(seed_words(seed)), jnp.arange(trajectories))
        start = Sampler.data(prepared, values, sde.core.record.representation)
        return packed(Sampler(counts, sampling, prepared.pairs)(start, random)).T

    return DiffraxSystem(fields, convention, size, drift, noise, sample)
