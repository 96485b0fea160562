"""The package's own SymPy symbols. None equals a user's symbol, whatever its name."""

from __future__ import annotations

import hashlib
import numbers
from functools import cache
from typing import Any

import numpy as np
import sympy as sp


class Tagged(sp.Symbol):
    """A symbol that carries an object. Two are equal if class, name and `key` are."""

    __slots__ = ("key", "tag")
    key: str
    tag: Any

    def __new__(cls, name: str, tag: Any = None, key: str | None = None, **facts: bool) -> Any:
        symbol = sp.Symbol.__xnew__(cls, name, **facts)
        symbol.tag = tag
        symbol.key = sp.srepr(tag) if key is None else key
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, bool]]:
        return (self.name, self.tag, self.key), self._assumptions_orig

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.key)


class Time(Tagged):
    """The time in a coefficient."""


class Index(Tagged):
    """An index that runs over 0, …, size − 1."""

    @property
    def size(self) -> sp.Expr:
        return self.tag


class Field(Tagged):
    """A phase-space coordinate or its response; the tag is (family, slot, role, site)."""


class Defined(Tagged):
    """A coefficient whose value the model fixes itself, so that it is no parameter."""


t = Time("t", real=True)


@cache
def index(name: str, size: sp.Expr) -> Index:
    return Index(name, size, integer=True, nonnegative=True)


def indices(names: str, size: int | sp.Expr) -> Index | tuple[Index, ...]:
    """Site indices that run over 0, …, size − 1.

    Args:
        names: one or more names, separated by spaces or commas.
        size: a positive integer, or a symbol whose value comes in `params`.

    Returns:
        One index for one name, and a tuple of indices for several.

    Example:
        >>> i, j = kt.indices("i j", sp.Symbol("N"))
        >>> i.size
        N
    """
    if isinstance(size, numbers.Real) and not isinstance(size, sp.Basic):
        size = sp.Rational(float(size))
    if not isinstance(size, sp.Expr) or (size.is_number and not (size.is_Integer and size > 0)):
        raise ValueError(f"size: expected a positive integer or a SymPy symbol, got {size!r}.")
    words = names.replace(",", " ").split()
    if not words or not all(word[0].isalpha() for word in words):
        raise ValueError(
            f"names: expected names that begin with a letter, as 'i j'; got {names!r}."
        )
    made = tuple(index(word, size) for word in words)
    return made[0] if len(made) == 1 else made


def digest(*items: object) -> str:
    """A fingerprint of arrays, expressions and plain data that is the same in every process."""
    state = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            text = f"{item.dtype}{item.shape}".encode() + np.ascontiguousarray(item).tobytes()
        elif isinstance(item, tuple | list):
            text = digest(*item).encode()
        elif isinstance(item, sp.Basic):
            text = (sp.srepr(item) + str(sorted(s.key for s in item.atoms(Tagged)))).encode()
        else:
            text = repr(item).encode()
        state.update(len(text).to_bytes(8, "little") + text)
    return state.hexdigest()[:32]


def ring_step(site: sp.Basic) -> tuple[Index, int] | None:
    """(i, s) for (i + s) % N. If N is declared whole, SymPy may write that as (i + s + N) % N."""
    if not isinstance(site, sp.Mod):
        return None
    for total in (site.args[0], site.args[0] - site.args[1]):
        shift, each = total.as_coeff_Add()
        if isinstance(each, Index) and each.size == site.args[1] and shift.is_Integer:
            return each, int(shift)
    return None
