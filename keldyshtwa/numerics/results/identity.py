"""Digests of what a run samples, by which checkpoints and results are matched.

An expression is digested by its structure, which a new SymPy or another process does not change.
Files of format 1 went by SymPy's `srepr`, and that spelling is kept to match them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Tagged, digest, index
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.operators.rates import RateMatrix

Ingredients = dict[str, tuple[Any, ...]]
"""Polynomials, expressions, arrays and plain data, under the words that an error uses for them."""
Digests = Mapping[str, Mapping[str, str]]
"""By spelling, and then by those words."""
NEWEST, OLDEST = "structure", "srepr"
_FACTS = ("is_real", "is_positive", "is_nonnegative", "is_integer")
_UNORDERED = (sp.Add, sp.Mul, sp.And, sp.Or, sp.Max, sp.Min)


@lru_cache(maxsize=4096, typed=True)
def _of_expression(expr: sp.Basic) -> str:
    if isinstance(expr, Tagged):  # After a ^, the name of a table holds a part of its `srepr` key.
        return digest("tagged", expr.name.partition("^")[0], _structure(expr.tag))
    if isinstance(expr, sp.Symbol):
        return digest(expr.name, [bool(getattr(expr, fact)) for fact in _FACTS])
    if isinstance(expr, sp.Rational | sp.Float):
        return digest(*map(int, (sp.Rational(expr).p, sp.Rational(expr).q)))
    parts = [_of_expression(each) for each in expr.args]
    return digest(type(expr).__name__, sorted(parts) if isinstance(expr, _UNORDERED) else parts)


def _structure(item: Any) -> str:
    if isinstance(item, sp.Basic):
        return _of_expression(item)
    if isinstance(item, Polynomial):
        item = {(number, len(t.bound), t.monomial, t.atom) for number, t in item}
    elif isinstance(item, RateMatrix):
        size = item.row.size
        names = {item.row: index("_row", size), item.column: index("_column", size)}
        item = item.element.xreplace(names), size
    elif isinstance(item, Coupling):
        return item.fingerprint
    elif is_dataclass(item):
        item = [getattr(item, each.name) for each in fields(item)]
    if isinstance(item, Mapping | set | frozenset):
        return digest(sorted(map(_structure, item.items() if isinstance(item, Mapping) else item)))
    if isinstance(item, tuple | list):
        return digest(*map(_structure, item))
    return digest(item if isinstance(item, np.ndarray) else str(item))


def _written_out(item: Any) -> Any:
    """With a string in place of each polynomial, as `digest` took it in format 1."""
    if isinstance(item, tuple | list):
        return [*map(_written_out, item)]
    if not isinstance(item, Polynomial):
        return item
    atoms = {atom: digest(atom) for atom in item.atoms}
    terms = (f"{n} {len(t.bound)} {sorted(map(str, t.monomial))} {atoms[t.atom]}" for n, t in item)
    return digest(sorted(terms))


@dataclass(frozen=True, eq=False)
class Identity:
    """A task's own ingredients, the values at the first point of its sweep, and the sweep."""

    ingredients: Ingredients
    given: Mapping[str, Any]
    axes: Mapping[str, np.ndarray]

    def spelled(self, spelling: str) -> dict[str, str]:
        values = [
            (name, value.fingerprint if isinstance(value, Coupling) else np.asarray(value))
            for name, value in sorted({**self.given, **self.axes}.items())
        ]
        parts = self.ingredients | {"params": (values,)}
        if spelling == OLDEST:
            return {key: digest(*_written_out(items)) for key, items in parts.items()}
        parts["the order of the sweep"] = tuple(self.axes)
        return {key: _structure(items) for key, items in parts.items()}

    def digests(self) -> Digests:
        """In both spellings, so that a result also merges with one of format 1."""
        return {spelling: self.spelled(spelling) for spelling in (NEWEST, OLDEST)}


def differences(ours: Digests, theirs: Digests) -> list[str]:
    """What differs, in the newest spelling that both have."""
    spelling = NEWEST if NEWEST in ours and NEWEST in theirs else OLDEST
    return [key for key, value in ours[spelling].items() if theirs[spelling].get(key) != value]
