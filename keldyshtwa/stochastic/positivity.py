"""Searches a noise kernel for a direction in which it is negative, and measures its rank."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.monomials import Variable
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.printing.formulas import text
from keldyshtwa.printing.marks import ImaginaryPart, RealPart
from keldyshtwa.printing.names import page_names
from keldyshtwa.sites.kind import field_symbol, kind_of

from .kernel import Kernel, KernelBlock

_TRIALS, _POINTS, _TOLERANCE = 48, 96, 1e-9


class NegativeDiffusionError(ValueError):
    """A noise kernel is not positive semidefinite, so that no real noise has it as covariance.

    Where the sign is no mistake, `clip=True` sets the negative eigenvalues to zero.

    Example:
        >>> try:
        ...     kt.SDE(fields=[sp.Symbol("x")], drift=[0], diffusion=[[-1]])
        ... except kt.NegativeDiffusionError as error:
        ...     print(error)
        The noise kernel is not positive: ...
    """


class Probe:
    """Random values: parameters vary along axis 0 (trials), fields along axis 1 (points)."""

    def __init__(self, space: Space) -> None:
        self.space, self.draw = space, np.random.default_rng(0)
        self.fields: dict[sp.Expr, np.ndarray] = {}
        self.parameters: dict[sp.Expr, np.ndarray] = {}

    def field(self, symbol: sp.Expr, bounds: tuple[float, float] | None = None) -> np.ndarray:
        if symbol not in self.fields:
            scale = np.geomspace(1e-3, 30, _POINTS)
            values = self.draw.normal(size=_POINTS) * scale
            if bounds:
                values = self.draw.uniform(*bounds, _POINTS)
            positive = symbol.is_nonnegative or symbol == t
            self.fields[symbol] = (np.abs(values) if positive else values)[None]
        return self.fields[symbol]

    def leaf(self, symbol: sp.Expr) -> Any:
        if isinstance(symbol, Index):
            return 0
        if symbol in self.space.own_fields or symbol == t:
            return self.field(symbol)
        if symbol not in self.parameters:
            values = np.append(1.0, 10 ** self.draw.uniform(-2, 2, _TRIALS - 1))
            self.parameters[symbol] = (-values if symbol.is_nonpositive else values)[:, None]
        return self.parameters[symbol]

    def variable(self, variable: Variable) -> np.ndarray:
        family, label, name = variable
        kind = kind_of(family)
        factor, _, angle = kind.spelled({name: 1}, label, "field")
        return evaluate(factor * sp.exp(sp.I * angle), lambda x: self.field(x, kind.bounds), np)

    def matrices(self, block: KernelBlock) -> np.ndarray | None:
        """Shape (trials, points, n, n), or None if the block has no numerical value yet."""
        found = np.zeros((_TRIALS, _POINTS, len(block.slots), len(block.slots)))
        for a, row in enumerate(block.entries):
            for b, entry in enumerate(row):
                for number, term in sorted(entry, key=lambda item: str(item[1].atom)):
                    if term.bound:
                        return None
                    try:
                        value = float(number) * evaluate(term.atom, self.leaf, np)
                    except ValueError:
                        return None
                    for variable, power in sorted(term.monomial, key=str):
                        value = value * self.variable(variable) ** power
                    found[..., a, b] += np.real(value)
        return np.nan_to_num(found, nan=0, posinf=0, neginf=0)


@dataclass(frozen=True)
class Negativity:
    """`always`: for every positive value of the parameters that was tried."""

    description: str
    always: bool


def _negative(matrices: np.ndarray) -> np.ndarray:
    size = np.abs(matrices).max(axis=(-1, -2))
    floor = 1e-14 * np.median(size, axis=1, keepdims=True)
    return np.linalg.eigvalsh(matrices)[..., 0] < -_TOLERANCE * size - floor


def _named(space: Space, slot: Slot, role: str) -> sp.Expr:
    """A field as the printed equations have it: those of a mode are the parts of α."""
    if not space.kinds[slot.family].has_amplitude:
        return space.symbol(slot, role)
    alpha = field_symbol(slot.family, "alpha", slot.label, role)
    return (RealPart, ImaginaryPart)[slot.number](alpha)


def _describe(probe: Probe, block: KernelBlock, matrices: np.ndarray, role: str) -> str:
    trial, point = np.argwhere(_negative(matrices))[0]
    values, vectors = np.linalg.eigh(matrices[trial, point])
    vector = vectors[:, 0] / vectors[np.abs(vectors[:, 0]).argmax(), 0]
    space = probe.space
    along = {slot: c for c, slot in zip(vector, block.slots, strict=True) if abs(c) > 1e-6}
    parts = [(1 if c == 1 else sp.Float(c, 3)) * _named(space, x, role) for x, c in along.items()]
    fields = {space.symbol(slot): _named(space, slot, "field") for slot in space.slots}
    names = page_names([*fields.values(), *parts, *probe.parameters])
    place = [(fields.get(x, x), value[0, point]) for x, value in probe.fields.items()]
    place += [(x, value[trial, 0]) for x, value in probe.parameters.items()]
    listed = ", ".join(f"{text(x, names)} = {value:.3g}" for x, value in place)
    where = f"at {listed}" if place else "at every point"
    direction = text(sp.Add(*parts), names)
    return f"in the direction {direction} it has the eigenvalue {values[0]:.3g} {where}"


def find_negativity(kernel: Kernel, role: str) -> Negativity | None:
    """A search at random points. A simulation checks again, at the points it visits."""
    found = None
    for block in kernel.blocks if kernel.local or not kernel.space.ranges else ():
        probe = Probe(kernel.space)
        matrices = probe.matrices(block)
        if matrices is None or not (fails := _negative(matrices).any(axis=1)).any():
            continue
        always = bool(fails.all())
        if always and len(probe.parameters) > 2:
            # Among many parameters the allowed region is easy to miss. Ask for a small cause.
            size = len(block.slots)
            minors = combinations(range(size), min(size, 2))
            always = any(
                _negative(matrices[..., pair, :][..., pair]).any(axis=1).all() for pair in minors
            )
        if always or found is None:
            found = Negativity(_describe(probe, block, matrices, role), always)
        if always:
            break
    return found


def generic_rank(block: KernelBlock, space: Space) -> int:
    """A lower bound on the rank, which only chooses between two ways to factor a kernel."""
    matrices = Probe(space).matrices(block)
    if matrices is None:
        return len(block.slots)
    return int(np.linalg.matrix_rank(matrices[0], hermitian=True, rtol=_TOLERANCE).max())
