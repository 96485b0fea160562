"""A kernel as a sum of squares, K = Σ variance · direction directionᵀ: one auxiliary field each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.determinants import is_singular
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.algebra.zero import seen_nonzero, vanishes
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.phasespace.spelling import expression

from .kernel import MAX_ELIMINATED, Kernel, KernelBlock, Source, channel_index
from .positivity import generic_rank


@dataclass(frozen=True)
class NoiseMode:
    """One real noise, or one for each value of `indices`. `per_site`: one for each site n."""

    variance: sp.Expr
    direction: dict[Slot, sp.Expr]
    indices: tuple[Index, ...] = ()
    per_site: bool = False

    def amplitude(self, slot: Slot) -> sp.Expr:
        factors = sp.Mul.make_args(self.variance)
        squares = [f for f in factors if f.is_Pow and f.exp.is_even and len(self.direction) == 1]
        rest = sp.Mul(*(f for f in factors if f not in squares))
        root = sp.sqrt(rest) * sp.Mul(*(f.base ** (f.exp / 2) for f in squares))
        return root * self.direction.get(slot, 0)


def _short(expr: sp.Expr, space: Space) -> sp.Expr:
    # SymPy factors with fractions near the floats, which would change the numbers.
    small = not space.has_operators and sp.count_ops(expr) < 200 and not expr.has(sp.Float)
    return min(expr, sp.factor(expr), key=sp.count_ops) if small else expr


def _eliminate(block: KernelBlock, space: Space) -> Iterator[NoiseMode]:
    """LDLᵀ. A pivot gives no mode if its minor is proved to vanish."""
    size = len(block.slots)
    matrix = sp.Matrix(size, size, lambda a, b: expression(block.entries[a][b], space))
    first, label = matrix.copy(), block.slots[0].label
    kept: list[int] = []
    indices, lifted = (label,) if isinstance(label, Index) else (), False
    for k in range(size):
        pivot = matrix[k, k]
        minor = [[block.entries[a][b] for b in (*kept, k)] for a in (*kept, k)]
        plain = seen_nonzero([first[k, k], pivot - first[k, k]])
        if pivot == 0 or (not plain and (vanishes(pivot) if lifted else is_singular(minor))):
            below = (
                a
                for a in range(k + 1, size)
                if seen_nonzero([first[a, k], matrix[a, k] - first[a, k]])
            )
            if (row := next(below, None)) is None:
                continue
            # An indefinite kernel: a pivot is added here, and taken away again as a mode.
            lifted, pivot = True, matrix[row, k]
            yield NoiseMode(-pivot, {block.slots[k]: sp.S.One}, indices, bool(indices))
        kept.append(k)
        column = sp.Matrix(
            [0] * k + [1] + [_short(matrix[a, k] / pivot, space) for a in range(k + 1, size)]
        )
        direction = {slot: c for slot, c in zip(block.slots, column, strict=True) if c != 0}
        yield NoiseMode(_short(pivot, space), direction, indices, bool(indices))
        matrix -= pivot * column * column.T


def _columns(
    source: Source, space: Space
) -> Iterator[tuple[Polynomial, sp.Expr, tuple[Index, ...]]]:
    """Complex flows that have independent noises, with their rates and their family indices."""
    channel = source.channel
    if channel.matrix is None:
        if not space.ranges and channel.indices:
            yield from ((s.flow, s.channel.rate, ()) for s in source.written_out({}))
            return
        names = {old: channel_index(old.size, k) for k, old in enumerate(channel.indices)}
        yield source.flow.relabel(names), channel.rate.xreplace(names), tuple(names.values())
        return
    column = channel.indices[1]
    if not space.ranges and (spectrum := channel.matrix.spectrum):
        for weights in spectrum.factor(spectrum.least * channel.excess).toarray().T.conj():
            parts = (source.flow.relabel({column: n}) * as_scalar(w) for n, w in enumerate(weights))
            yield Polynomial.sum(parts), channel.scale, ()
        return
    base = sp.IndexedBase(channel.matrix.symbol("excess" if channel.excess else "factor"))
    site = channel_index(column.size, 1)
    family = channel_index(column.size)
    for k in [family] if space.ranges else range(column.size - channel.excess):
        weight = sp.re(base[site, k]) - sp.I * sp.im(base[site, k])
        flow = (source.flow.relabel({column: site}) * weight).summed([site])
        yield flow, channel.scale, (family,) if space.ranges else ()


def _quadratures(source: Source, space: Space) -> Iterator[NoiseMode]:
    for flow, rate, indices in _columns(source, space):
        mirrored = flow.conjugate()
        for part in ((flow + mirrored) / 2, (flow - mirrored) / (2 * sp.I)):
            along = ((slot, part.derivative(slot.variable)) for slot in space.slots)
            if direction := {slot: expression(c, space) for slot, c in along if c}:
                yield NoiseMode(rate, direction, indices)


def modes_of(kernel: Kernel, *, by_channel: bool = False) -> tuple[NoiseMode, ...]:
    """As few modes as the rank allows; with `by_channel`, each channel keeps its own two."""
    space = kernel.space
    if not by_channel:
        spread = (s for s in kernel.sources if s.channel.matrix or not s.channel.single_site)
        kernel = replace(kernel, offered=tuple(spread))
    if space.ranges and not kernel.local:
        raise ValueError(
            "The noise kernel joins different sites and no channel gives its factors, so it "
            "cannot be factored for every N at once. Write the model out with .expand(N=...)."
        )
    shared = [mode for source in kernel.sources for mode in _quadratures(source, space)]
    modes = [mode for block in kernel.blocks for mode in _eliminate(block, space)] + shared
    if shared and not by_channel and not space.ranges and len(space.slots) <= MAX_ELIMINATED:
        whole = Kernel(space, kernel.form).blocks
        symbolic = any(atom.has(sp.Indexed) for atom in kernel.form.atoms)
        rank = len(space.slots) if symbolic else sum(generic_rank(b, space) for b in whole)
        if rank < len(modes):
            return tuple(mode for block in whole for mode in _eliminate(block, space))
    return tuple(modes)


def noise_matrix(modes: Sequence[NoiseMode], slots: Sequence[Slot]) -> sp.ImmutableMatrix:
    def entry(row: int, column: int) -> sp.Expr:
        mode = modes[column]
        site = mode.indices[0] if mode.per_site else None
        own = sp.KroneckerDelta(site, channel_index(site.size)) if site is not None else 1
        return mode.amplitude(slots[row]) * own

    return sp.ImmutableMatrix(len(slots), len(modes), entry)
