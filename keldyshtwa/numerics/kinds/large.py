"""A large spin. It is held as a vector of length √3, so that it moves as a spin-1/2 does."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import sympy as sp

from keldyshtwa.algebra.samples import module_for
from keldyshtwa.numerics.geometry import stencils
from keldyshtwa.numerics.geometry.randomness import Randomness
from keldyshtwa.numerics.geometry.stencils import Stencil
from keldyshtwa.numerics.inputs.initial import Pair
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.sites.large import LargeSpin

from .kind import Components, Start
from .spin import NumericalSpinHalf


def polar_law(spin: float) -> tuple[float, float]:
    """A and b in 1 − cos θ = A (1 − u^{1/b}), for a uniform u and a coherent state along z.

    They give every operator of first and second degree its exact mean. For a long spin the
    transverse components are then Gaussian, and for S = 1/2 this is the ring, b = 0.
    """
    square = spin * (spin + 1)
    mean = spin / (square + spin * square**0.5)
    shrinking = (1 - 0.75 / square) ** 0.5
    # Var cos θ = (2S − 1)(1/c₂ − 1)/(3(S + 1)), written without a difference of large numbers.
    variance = shrinking / ((2 * spin + 3) * (spin + 1) * (1 + shrinking))
    ratio = min(variance / mean**2, 1 - np.finfo(float).eps)
    power = 2 * ratio / (1 - ratio)
    return mean * (power + 1), power


class NumericalLargeSpin(NumericalSpinHalf):
    word = LargeSpin.word
    can_reset = False
    kind: LargeSpin

    @property
    def unit(self) -> sp.Expr:
        return self.kind.radius / sp.sqrt(3)

    def quanta(self, values: Values) -> int:
        return values.levels(self.kind) - 1

    def start_with(self, rows: np.ndarray, values: Values) -> Start:
        """The fully mixed state is uniform on the sphere."""
        found = self.start(rows)
        reach, power = polar_law(self.quanta(values) / 2)
        pure = found["length"] > 0
        inverse = 1 / power if power else np.inf
        where = module_for(rows).where
        return found | {"reach": where(pure, reach, 2.0), "power": where(pure, inverse, 1.0)}

    def sample(
        self, start: Start, count: int, random: Randomness, sampling: str, pairs: Sequence[Pair]
    ) -> Components:
        uniform = (random.uniform(self.stream("initial height"), 0, count).astype(float) + 1) / 2
        drop = -start["reach"] * jnp.expm1(jnp.log(uniform) * start["power"])
        ring = random.circle(self.stream("initial ring"), 0, count)
        parts = 1 - drop, *(jnp.sqrt(drop * (2 - drop)) * each for each in ring)
        spins: Components = {
            name: sum(3**0.5 * w * start["frame"][k, axis] for k, w in enumerate(parts))
            for axis, name in enumerate("xyz")
        }
        return self._following(spins, start, False)

    def points(self, degree: int, reset: bool) -> int:
        return len(stencils.plane_offsets(degree)[0])

    def stencil(
        self, state: Components, reach: stencils.Reach, random: Randomness, number: int
    ) -> Stencil:
        # The width of a coherent state is √(3/2S) here, and that of a mode's vacuum is 1/2.
        return stencils.tangent_differences(state, reach.degree, (12 / (reach.quanta + 12)) ** 0.5)
