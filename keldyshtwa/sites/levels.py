"""A site with d levels. Its phase space is the Hermitian d×d matrices Δ of trace 1, and the symbol
of an operator is tr(AΔ). Spins take this form too, where they join clusters or such sites."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp

from keldyshtwa.algebra.monomials import Label, Local
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import at_origin, map_sites
from keldyshtwa.algebra.symbols import Field

from .enveloping import monomials
from .kind import Kind, Spelling, kind_of
from .large import MIDDLE, LargeSpin
from .spin import PAULI, SPIN, SpinHalf

MAX_LEVELS = 10
ONLY_DERIVE = (
    "model: sites with levels are derived in matrix form, which has no step weight in single "
    "fields. Use kt.derive, and check it with kt.verify."
)


class Entry(NamedTuple):
    """A printed entry of a Hermitian matrix, by the weights of the generators in it."""

    name: str
    weights: dict[int, sp.Expr]


def levels_family(name: str, levels: Sequence[str]) -> str:
    return f"{LevelSite.word} {name} {','.join(levels)}"


def transition(size: int, row: int, column: int) -> dict[str, sp.Expr]:
    """|row⟩⟨column| in the generators. The name "" stands for the identity."""
    if row != column:
        pair, sign = f"{min(row, column)}_{max(row, column)}", 1 if row < column else -1
        return {f"x{pair}": sp.S.Half, f"y{pair}": sign * sp.I / 2}
    own = {f"z{row}": sp.S.Half} if row else {f"z{k}": -sp.S.Half for k in range(1, size)}
    return own | {"": sp.Rational(1, size)}


class LevelSite(Kind):
    """The generators are σx and σy of each pair of levels, and 2(|k⟩⟨k| − 1/d) for all levels but
    the first. A state is a row with the real and then the imaginary parts of a density matrix."""

    word = "levels"
    flat = False
    matrices: Mapping[str, sp.ImmutableMatrix]

    def __init__(self, family: str) -> None:
        super().__init__(family)
        self.name, _, listed = self.name.partition(" ")
        self.labels = listed.split(",")
        self.matrices = self._generators()
        self.generators = self.field_names = tuple(self.matrices)
        self.ground_state = f"level({self.labels[0]!r}, {self.name})"

    def _generators(self) -> Mapping[str, sp.ImmutableMatrix]:
        size = len(self.labels)
        unit = [sp.eye(size)[:, k] for k in range(size)]
        found: dict[str, sp.Matrix] = {}
        for a, b in combinations(range(size), 2):
            up = unit[a] * unit[b].T
            found |= {f"x{a}_{b}": up + up.T, f"y{a}_{b}": sp.I * (up.T - up)}
        found |= {f"z{k}": 2 * (unit[k] * unit[k].T - sp.eye(size) / size) for k in range(1, size)}
        return {name: sp.ImmutableMatrix(matrix) for name, matrix in found.items()}

    @property
    def size(self) -> int:
        return self.matrices[self.generators[0]].rows

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.array(matrix, dtype=complex) for name, matrix in self.matrices.items()}

    # The operator algebra.

    def in_generators(self, matrix: sp.Matrix) -> Polynomial:
        return Polynomial.sum(
            (self.variable(name) if name else Polynomial.constant(1)) * (weight * entry)
            for (row, column), entry in matrix.todok().items()
            for name, weight in transition(self.size, row, column).items()
        )

    def matrix(self, local: Local) -> sp.Matrix:
        return sp.prod((self.matrices[name] ** n for name, n in local), start=sp.eye(self.size))

    def product(self, first: Local, second: Local) -> Polynomial:
        return self.in_generators(self.matrix(first) * self.matrix(second))

    def standard(self, local: Local) -> Polynomial:
        return self.in_generators(self.matrix(local))

    def one_sided(self, name: str, side: str, rules: str) -> Polynomial:
        raise ValueError(ONLY_DERIVE)

    def explicit(self, local: Local) -> Polynomial:
        return at_origin(self.family, local)

    # States.

    def _densities(self, rows: np.ndarray) -> np.ndarray:
        parts = rows.reshape(-1, 2, self.size, self.size)
        return parts[:, 0] + 1j * parts[:, 1]

    def is_pure(self, rows: np.ndarray) -> bool:
        return bool(((rows**2).sum(axis=-1) >= 1 - 1e-14).all())

    def density(self, row: np.ndarray, size: int, pure: bool) -> np.ndarray:
        [rho] = self._densities(row)
        column = rho[:, rho.diagonal().real.argmax()]
        return column / np.linalg.norm(column) if pure else rho

    # Fields, and their display.

    def slot_of(self, generator: str) -> int:
        return self.generators.index(generator)

    def _pair(self, *levels: str) -> str:
        separator = "," * any(len(label) > 1 for label in self.labels)
        return separator.join(self.labels[int(k)] for k in levels)

    def letter(self, name: str) -> str:
        """The variable "σa_b" stands for |a⟩⟨b|."""
        levels = self._pair(*name[1:].split("_"))
        return f"{'sigma' if name[0] == 'σ' else name[0]}^{levels}_{self.name}"

    def symbol(self, slot: int | str, label: Label, role: str = "field") -> sp.Expr:
        name = slot if isinstance(slot, str) else self.generators[slot]
        real = name[0] != "σ" or len(set(name[1:].split("_"))) == 1
        facts, site = (
            {"real" if real else "complex": True},
            label if isinstance(label, int) else None,
        )
        stem = self.letter(name) + ("" if site is None else f"_{site}")
        field = Field(stem, (self.family, slot, role, site), None, **facts)
        return sp.IndexedBase(field)[label] if site is None else field

    def in_ladders(self, name: str) -> Polynomial | None:
        if name not in self.matrices:
            return None
        a, _, b = name[1:].partition("_")
        if not b:
            return (self.variable(f"σ{a}_{a}") - sp.Rational(1, self.size)) * 2
        up, down = self.variable(f"σ{a}_{b}"), self.variable(f"σ{b}_{a}")
        return up + down if name[0] == "x" else (down - up) * sp.I

    in_amplitudes = in_ladders

    def ordered(self, local: Local) -> Polynomial:
        return self.laddered(local)

    def spelled(self, powers: Mapping[str, int], label: Label, role: str) -> Spelling:
        def shown(name: str) -> sp.Expr:
            if name in self.matrices:
                return self.symbol(self.slot_of(name), label)
            a, b = map(int, name[1:].split("_"))
            field = self.symbol(f"σ{min(a, b)}_{max(a, b)}", label)
            return field if a <= b else sp.conjugate(field)

        return Spelling(sp.Mul(*(shown(name) ** power for name, power in powers.items())))

    @property
    def printed_entries(self) -> list[Entry]:
        """The coefficients of |a⟩⟨b|, for a ≤ b."""
        found = []
        for slot, name in enumerate(self.generators):
            levels = name[1:].split("_")
            if name[0] == "x":
                found.append(Entry(self._pair(*levels), {slot: sp.S.One, slot + 1: -sp.I}))
            elif name[0] == "z":
                found.append(Entry(self._pair(*levels * 2), {slot: sp.Integer(2)}))
        return found

    def describe(self, site: int) -> str:
        return f"{self.name} (site {site})"


class PauliSite(LevelSite):
    """A spin-1/2 in matrix form. It keeps the Pauli operators for its generators."""

    word = "pauli"

    def __init__(self, family: str) -> None:
        super().__init__(family)
        self.spin = kind_of(SPIN + family.removeprefix(self.word))
        self.ground_state = self.spin.ground_state

    def _generators(self) -> Mapping[str, sp.ImmutableMatrix]:
        return PAULI

    def in_generators(self, matrix: sp.Matrix) -> Polynomial:
        parts = (self.variable(name) * ((p * matrix).trace() / 2) for name, p in PAULI.items())
        return Polynomial.sum(parts) + matrix.trace() / 2

    def letter(self, name: str) -> str:
        return name + f"_{self.name}" * bool(self.name)

    def in_ladders(self, name: str) -> Polynomial | None:
        return None

    in_amplitudes = in_ladders

    @property
    def printed_entries(self) -> list[Entry]:
        return [Entry(name, {slot: sp.S.One}) for slot, name in enumerate(self.generators)]

    def describe(self, site: int) -> str:
        return self.spin.describe(site)


def level_kind(family: str) -> LevelSite:
    kind = kind_of(family)
    assert isinstance(kind, LevelSite)
    return kind


def has_levels(family: str) -> bool:
    """Whether it is in matrix form."""
    return isinstance(kind_of(family), LevelSite)


def is_short(family: str) -> bool:
    """Whether it is a large spin with few enough levels to be written as a matrix."""
    kind = kind_of(family)
    return isinstance(kind, LargeSpin) and bool(
        kind.levels.is_Integer and kind.levels <= MAX_LEVELS
    )


@cache
def in_matrix_form(family: str) -> str:
    """The family that stands for a spin's there. Any other stands for itself."""
    kind = kind_of(family)
    if isinstance(kind, SpinHalf):
        return PauliSite.word + family.removeprefix(SPIN)
    if is_short(family):
        return levels_family(kind.name, [str(k) for k in range(kind.levels or 0)])
    return family


@cache
def _as_matrix(family: str, local: Local) -> Polynomial:
    if not is_short(family):
        return at_origin(in_matrix_form(family), local)
    kind = level_kind(in_matrix_form(family))
    size = kind.size
    up = sp.Matrix(size, size, lambda a, b: sp.sqrt(b * (size - b)) * int(b == a + 1))
    letters = {"+": up, "-": up.T, MIDDLE: (up * up.T - up.T * up) / 2}
    return Polynomial.sum(
        kind.in_generators(sp.prod((letters[x] ** n for x, n in word), start=sp.eye(size))) * factor
        for factor, word in monomials(family, kind_of(family).explicit(local))
    )


def with_matrices(operator: Polynomial) -> Polynomial:
    """The same operator, on the families of `in_matrix_form`."""
    short = any(is_short(family) for family, _ in operator.sites)
    return map_sites(operator, _as_matrix, multiplicative=not short)


def state_row(density: np.ndarray) -> np.ndarray:
    """Of each matrix along the last two axes."""
    return np.stack([density.real, density.imag], axis=-3).reshape(*density.shape[:-2], -1)
