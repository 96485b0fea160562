"""An SDE that is typed in finitely many real fields."""

from __future__ import annotations

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.model import conditions_of
from keldyshtwa.phasespace.space import Dot, Space
from keldyshtwa.sites.kind import derivative
from keldyshtwa.sites.parsing import parse

from .checks import check_real
from .core import SDECore
from .kernel import Source, plain_source
from .modes import NoiseMode
from .reading import check_local_in_time, on_phase_space
from .record import Record


def typed_core(
    own: tuple[sp.Symbol, ...],
    column: sp.Matrix,
    noise: sp.Matrix | None,
    diffusion: sp.Matrix | None,
) -> SDECore:
    """From the drift, and the noise matrix or the diffusion. The sign of that is not checked."""
    size = len(own)
    factor = sp.zeros(size, 0) if noise is None else noise
    square = factor * factor.T if diffusion is None else diffusion
    if any(a != b and not vanishes(a, -b) for a, b in zip(square, square.T, strict=True)):
        raise ValueError("diffusion: the matrix must be symmetric. Is it the noise matrix?")
    for argument, matrix in (("drift", column), ("noise", factor), ("diffusion", square)):
        check_local_in_time(matrix, own, argument)
        if matrix.has(Dot):
            raise ValueError(f"{argument}: kt.dot has no place in an SDE. Write a kt.Action.")

    def build(space: Space) -> tuple[Space, Polynomial, tuple[Source, ...]]:
        read = parse if space.has_operators else Polynomial.constant
        by = [derivative(slot.family, slot.number, slot.label) for slot in space.slots]

        def along(vector: sp.Matrix) -> Polynomial:
            return Polynomial.sum(read(a) * d for a, d in zip(vector, by, strict=True))

        second = Polynomial.sum(along(square.col(k)) * by[k] for k in range(size)) / 2
        columns = range(0 if space.has_operators else factor.cols)
        return (
            space,
            along(column) + second,
            tuple(plain_source(along(factor.col(k))) for k in columns),
        )

    space, generator, sources = on_phase_space(own, build) or build(Space(own_fields=own))
    check_real(space, generator + Polynomial.sum(source.flow for source in sources))
    moving = set(own)
    conditions = conditions_of(generator, *(source.flow for source in sources))
    record = Record(conditions=frozenset(c for c in conditions if not c.free_symbols & moving))
    typed = None
    if noise is not None:
        directions = (
            {s: b for s, b in zip(space.slots, factor.col(k), strict=True) if b != 0}
            for k in range(factor.cols)
        )
        typed = tuple(NoiseMode(sp.S.One, direction) for direction in directions)
    return SDECore(space, generator, sources, record, typed)
