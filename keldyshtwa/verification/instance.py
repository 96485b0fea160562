"""One small instance of a model: a value for each symbol, from `params` or at random."""

from __future__ import annotations

import random
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from .digits import Precise, rate_entry

Place = tuple[int, ...]


def label_of(leaf: sp.Basic) -> sp.Basic:
    """The symbol that names an array or one of its elements; otherwise the leaf itself."""
    base = leaf.base if isinstance(leaf, sp.Indexed) else leaf
    return base.label if isinstance(base, sp.IndexedBase) else base


def _is_complex(leaf: sp.Expr) -> bool:
    """A scalar is read as real unless declared complex, and an array the other way round."""
    return not leaf.is_real and bool(leaf.is_Indexed or leaf.is_complex)


class GivenArray:
    """The entries of a value in any storage. A large coupling is never made dense."""

    def __init__(self, value: object, name: str) -> None:
        self.name = name
        structured = scipy.sparse.issparse(value) or hasattr(value, "toarray")
        self._stored = value if structured else np.array(value, dtype=object)
        self.shape: Place = self._stored.shape  # type: ignore[attr-defined]
        self._columns: dict[int, np.ndarray] = {}

    def __getitem__(self, place: Place) -> sp.Expr:
        if len(place) != len(self.shape) or not all(
            0 <= k < length for k, length in zip(place, self.shape, strict=True)
        ):
            wanted = f"has no entry {list(place)}" if place else "is not a single number"
            raise ValueError(f"{self.name} has shape {self.shape}, and so {wanted}.")
        if isinstance(self._stored, np.ndarray):
            entry = self._stored[place]
        else:
            row, column = place
            if column not in self._columns:
                self._columns[column] = self._stored @ np.eye(1, self.shape[1], column)[0]
            entry = self._columns[column][row]
        if isinstance(entry, sp.Expr):
            return entry
        if not hasattr(entry, "__float__") and not isinstance(entry, complex):
            raise TypeError(f"{self.name} must be a number, an array or a coupling; got {entry!r}.")
        return sp.sympify(complex(entry))


def read_params(params: Mapping[Any, object] | None) -> dict[object, GivenArray]:
    """The values by symbol and by name."""
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params: expected a dict from symbols or names to values, got {params!r}.")
    found: dict[object, GivenArray] = {}
    for key, value in (params or {}).items():
        if not isinstance(key, str | sp.Symbol | sp.IndexedBase | sp.Indexed):
            raise TypeError(f"params: keys are symbols or their names, got {key!r}.")
        label = label_of(key)
        found[label] = found[str(label)] = GivenArray(value, f"params: {label}")
    return found


@dataclass
class Instance:
    """Values are drawn when first asked for, and are of order one unless `spread` widens them.

    What is named in `positive` is drawn so, and arrays in `hermitian` are Hermitian.
    """

    draw: random.Random
    sizes: Mapping[sp.Symbol, int]
    given: Mapping[object, GivenArray]
    hermitian: frozenset[sp.Basic] = frozenset()
    positive: frozenset[sp.Basic] = frozenset()
    spread: float = 0.0
    _known: dict[Hashable, Precise] = field(default_factory=dict)

    def value(self, leaf: sp.Expr, place: Place = ()) -> Precise:
        """The value of a symbol, or of an array at a place."""
        label = label_of(leaf)
        if label in self.sizes:
            return Precise.of(self.sizes[label])
        if (array := self.given.get(label, self.given.get(str(label)))) is not None:
            if label in self.hermitian and len(place) == 2 and len(set(array.shape)) == 1:
                return rate_entry(lambda *cell: self._checked(leaf, array, cell), *place)
            return self._checked(leaf, array, place)
        if label in self.hermitian and len(place) == 2 and place[0] > place[1]:
            return self.value(leaf, place[::-1]).conjugate()
        diagonal = label in self.hermitian and len(set(place)) == 1
        return self.arbitrary(leaf, (label, place), diagonal or label in self.positive)

    def arbitrary(self, leaf: sp.Expr, key: Hashable, positive: bool) -> Precise:
        """A random value that agrees with what the leaf declares, the same for the same key."""
        if key not in self._known:
            draw = self.draw
            size = draw.uniform(0.4, 1.6) * 10 ** draw.uniform(-self.spread, self.spread)
            if leaf.is_integer:
                size = 2 * round(size + 0.5) + (
                    leaf.is_odd or not leaf.is_even and draw.random() < 0.5
                )
            positive = positive or bool(leaf.is_nonnegative)
            sign = -1 if leaf.is_nonpositive else 1 if positive else draw.choice((1, -1))
            imag = draw.uniform(-1, 1) * size if _is_complex(leaf) and not positive else 0
            parts = (0, sign * size) if leaf.is_imaginary else (sign * size, imag)
            self._known[key] = Precise.of(*parts)
        return self._known[key]

    @staticmethod
    def _checked(leaf: sp.Expr, array: GivenArray, place: Place) -> Precise:
        try:
            value = Precise.from_sympy(array[place])
        except ArithmeticError:
            raise ValueError(f"{array.name} must be finite, but holds {array[place]}.") from None
        if value.imag and not _is_complex(leaf):
            raise ValueError(
                f"{array.name} has a complex value but is read as real. Declare a scalar with "
                "complex=True, and an array without real=True."
            )
        if value.real < 0 and leaf.is_nonnegative:
            raise ValueError(f"{array.name} is declared positive but is negative.")
        return value
