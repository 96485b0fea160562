"""Measures, along a run, what the dropped terms would do to the spins.

The SDE and its dropped terms together move one spin exactly, as ds/dt = M s + c, where M and c may
depend on the other sites. The dropped part d of this is zero for a Hamiltonian and under the direct
rules, so it is what the collective rules leave out. `results/shortfall.py` judges its size.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from keldyshtwa.algebra.monomials import Term, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.numerics.inputs.request import Observable, Sites
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.results.moments import Moments
from keldyshtwa.numerics.results.shortfall import PAIRS, WATCHED
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.phasespace.differential import cartesian, lift
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.stochastic.sde import SDE

# A reading costs about half a step, so that all of them take a few per cent of a run.
_STEPS_BETWEEN, _CHUNKS_BETWEEN, _ENOUGH_SPINS = 16, 4, 25_000


@lru_cache(maxsize=64)
def kept_and_dropped(sde: SDE) -> tuple[Polynomial, Polynomial]:
    """The generator of an SDE, and all the dropped terms for which there is a formula."""
    terms = sde.core.record.dropped_terms
    return sde.core.generator, Polynomial.sum(
        each for each in terms if isinstance(each, Polynomial)
    )


def _velocity(generator: Polynomial) -> Polynomial:
    """The Itô drift of the spins, in x, y, z. A marker ∂a names the component that moves."""
    first = lift(generator).of_order(1).select(lambda term: kind_of(_marker(term).family).linear)
    return cartesian(first).simplified()


def _marker(term: Term) -> Variable:
    return next(v for v, _ in term.monomial if v.name[0] == DERIVATIVE)


@lru_cache(maxsize=64)
def _quantities(generator: Polynomial, dropped: Polynomial) -> Observable | None:
    """Sums over the spins: of d, of c, of c·s, and of the entries of −(M + Mᵀ)/2."""
    if not (missing := _velocity(dropped)):
        return None
    found: dict[str, list[Polynomial]] = {}

    def add(name: str, summand: Polynomial, term: Term) -> None:
        found.setdefault(name, []).append(summand.summed(term.bound))

    for role, velocity in (("d", missing), ("c", _velocity(generator) + missing)):
        for number, term in velocity:
            marker = _marker(term)
            a, rest = marker.name[1:], term.monomial - {(marker, 1)}
            rate = offset = Polynomial([(number, Term((), rest, term.atom))])
            for b in kind_of(marker.family).generators if role == "c" else ():
                slope = rate.derivative(marker._replace(name=b))
                offset = offset - slope * Polynomial.variable(*marker[:2], b)
                add("".join(sorted(a + b)), slope / (-1 if a == b else -2), term)
            add(role + a, offset, term)
            add(role + "·s", offset * Polynomial.variable(*marker[:2], a), term)
    names = ["dx", "dy", "dz", "cx", "cy", "cz", "c·s", *PAIRS]
    sums = tuple(Polynomial.sum(found.get(n, ())).simplified() for n in names)
    return Observable("vector", sums, linear=False)


class Readings(NamedTuple):
    """The numbers that a watch needs. `due` marks the output times at which it reads."""

    data: list[FactorData]
    due: np.ndarray


@dataclass(frozen=True)
class Watch:
    """What compiled code depends on."""

    readout: Readout
    spins: int

    @staticmethod
    def bind(
        sde: SDE, sites: Sites, values: Values, clock: Clock
    ) -> tuple[Watch, Readings] | tuple[None, None]:
        """Nothing, if no dropped term acts on a single spin."""
        spins = sum(len(used) for family, used in sites.used.items() if kind_of(family).linear)
        if sde.core.matrices:
            return None, None
        if not spins or not (quantities := _quantities(*kept_and_dropped(sde))):
            return None, None
        readout, data = Readout.bind({WATCHED: quantities}, tuple(sites.counts.items()), values, ())
        left = clock.counts.sum() - np.cumsum([0, *clock.counts])
        due = np.diff(left // _STEPS_BETWEEN, append=-1) != 0
        due[0] = True
        return Watch(readout, spins), Readings(data, due)

    def chosen(self, first: jax.Array, valid: jax.Array) -> jax.Array:
        """Which trajectories of a chunk are read: all of the first chunks, then of every fourth."""
        early = first <= max(_ENOUGH_SPINS // self.spins, 1)  # An error bar takes two.
        return valid & (early | (first // len(valid) % _CHUNKS_BETWEEN == 0))

    def __call__(
        self,
        readings: Readings,
        clock: Clock,
        number: jax.Array,
        state: PhasePoints,
        valid: jax.Array,
    ) -> dict[str, Moments]:
        """The number of spins, the time since the start and the quantities, or zeros if not due."""
        time, batch = clock.times[number], len(valid)

        def read() -> tuple[jax.Array, jax.Array]:
            [rows] = self.readout(readings.data, jnp, time, state, batch).values()
            head = jnp.stack([self.spins, time - clock.times[0]])[:, None] * jnp.ones(batch)
            return Moments.of(jnp.concatenate([head, rows])[None], valid, jnp)[1:]

        size = 2 + len(self.readout.items[0].parts)
        empty = jnp.zeros((size, 1)), jnp.zeros((size, 1, 1))
        found = jax.lax.cond(readings.due[number] & valid.any(), read, lambda: empty)
        return {WATCHED: Moments(valid.sum().astype(float), *found)}
