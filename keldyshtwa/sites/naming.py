"""From a family as a user names it to its key, and to the generators of its operators."""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from .kind import kind_of
from .large import large_family
from .onsphere import SPIN

_WEIGHTS: dict[str, dict[str, sp.Expr]] = {
    **{axis: {axis: sp.S.One} for axis in "xyz"},
    "+": {"x": sp.S.One, "y": sp.I},
    "-": {"x": sp.S.One, "y": -sp.I},
}


def read_spin(length: sp.Expr) -> sp.Expr:
    """With fractions in place of floats."""
    length = length.xreplace({x: sp.Rational(x) for x in length.atoms(sp.Float)})
    if length.is_number and not ((2 * length).is_Integer and length > 0):
        raise ValueError(
            f"S: the length of a spin is a positive multiple of 1/2, got {float(length)!r}."
        )
    return length


def spin_letter(name: str, length: sp.Expr, letter: str) -> tuple[str, dict[str, sp.Expr]]:
    """The family, and the weights of its generators."""
    if length == sp.S.Half:
        return f"{SPIN} {name}", {axis: x / 2 for axis, x in _WEIGHTS[letter].items()}
    return large_family(name, length), _WEIGHTS[letter]


def check_names(families: Iterable[str]) -> None:
    """Two families of one name would be two sets of sites that look alike."""
    seen: dict[str, str] = {}
    for family in families:
        kind = kind_of(family)
        if kind.name and not kind.flat and seen.setdefault(kind.name, family) != family:
            raise ValueError(
                f"Two different families are named {kind.name}. Give each a name of its own. "
                f"After model.subs(S, …), write states and observables with {kind.name}.subs(S, …)."
            )
