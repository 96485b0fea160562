"""The Gauss–Legendre step with two stages, of fourth order.

It is symmetric in time and keeps every linear and quadratic invariant of the motion: spin lengths,
total spin, excitation numbers, and the energy of any two-body spin Hamiltonian. Its implicit
equations are solved by an even number of passes, each of which shrinks what is left of them by
`CONTRACTION` times the angle of the step.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from keldyshtwa.numerics.lowering.evaluator import PhasePoints
from keldyshtwa.numerics.lowering.system import added

from .clock import MAX_PASSES, repeat
from .fusion import all_together

CONTRACTION = 12**-0.5
NODES = (0.5 - CONTRACTION, 0.5 + CONTRACTION)
_TABLEAU = ((0.25, 0.25 - CONTRACTION), (0.25 + CONTRACTION, 0.25))

Stages = tuple[PhasePoints, ...]


def collocate(
    velocity: Callable[[int, PhasePoints], PhasePoints],
    state: PhasePoints,
    guess: PhasePoints,
    length: jax.Array,
    passes: jax.Array,
    fast: bool,
) -> tuple[PhasePoints, Stages]:
    """Solve Y_i = y + h Σ_j a_ij f_j(Y_j). Gives the end y + √3 (Y₂ − Y₁), and the Y.

    `velocity(j, Y)` is f at the node j, and `guess` a first value for it. A `fast` step cannot be
    differentiated in reverse.
    """

    def stages(first: PhasePoints, second: PhasePoints) -> Stages:
        found = tuple(
            added(added(state, first, a * length), second, b * length) for a, b in _TABLEAU
        )
        return all_together(found) if fast else found

    def improved(_: jax.Array, old: Stages) -> Stages:
        return stages(velocity(0, old[0]), velocity(1, old[1]))

    def twice(turn: jax.Array, old: Stages) -> Stages:
        # A pass cannot overwrite what it reads, so alone in a loop it would be copied back.
        return improved(turn, improved(turn, old))

    if fast:
        early, late = repeat("fast", passes // 2, twice, stages(guess, guess))
    else:
        early, late = repeat(MAX_PASSES, passes, improved, stages(guess, guess))
    end = jax.tree.map(lambda y, a, b: y + jnp.sqrt(3.0) * (b - a), state, early, late)
    return end, (early, late)
