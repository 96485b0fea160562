"""Reads the lists of fields that a user gives."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.stochastic.reading import read_list

from .jets import Letter, letter, name_of, named_like

Letters = tuple[Letter, ...]
_MOST_DIMENSIONS = 3


def _same_field(node: sp.Basic, typed: sp.Expr) -> bool:
    if typed.is_Indexed:
        return isinstance(node, sp.Indexed) and node.base == typed.base
    return node == typed if typed.is_Symbol else node.func == typed.func


def _is_real(typed: sp.Expr, written: sp.Basic) -> bool:
    """A field that declares neither is complex if it is written with a conjugate."""
    if typed.is_real or typed.is_complex:
        return bool(typed.is_real)
    inside = (each for bar in written.atoms(sp.conjugate) for each in sp.preorder_traversal(bar))
    return not any(_same_field(node, typed) for node in inside)


def _check_form(typed: Any, argument: str) -> None:
    if isinstance(typed, sp.IndexedBase):
        raise TypeError(f"{argument}: give a lattice field with its index, as {typed}[i].")
    if isinstance(typed, sp.Indexed):
        if not all(isinstance(each, Index) for each in typed.indices) or (
            len(set(typed.indices)) < len(typed.indices)
        ):
            raise TypeError(
                f"{argument}: {typed} needs an index from kt.indices for each axis of its lattice."
            )
    elif isinstance(typed, AppliedUndef):
        space = [each for each in typed.args if each != t]
        if not all(each.is_Symbol for each in space) or len(set(space)) < len(space):
            raise TypeError(f"{argument}: the arguments of {typed} must be different symbols.")
        if any(each.name == t.name for each in space):
            raise ValueError(
                f"{argument}: the t in {typed} is a symbol of your own, and would be a coordinate "
                "of space. The time is kt.t, and need not be listed."
            )
        if len(space) > _MOST_DIMENSIONS:
            raise ValueError(
                f"{argument}: {typed} has {len(space)} coordinates, and the limit is "
                f"{_MOST_DIMENSIONS}. The time is kt.t, and need not be listed."
            )
    elif not isinstance(typed, sp.Symbol) or typed == t:
        raise TypeError(
            f"{argument}: expected a list of SymPy symbols, of lattice fields such as f[i] or of "
            f"continuum fields such as h(x); got {typed!r}."
        )


def read_fields(values: Any, argument: str, written: sp.Basic = sp.S.Zero) -> Letters:
    """`written` is what the user has typed in them."""
    given = read_list(values, argument)
    for typed in given:
        _check_form(typed, argument)
    heads = [x.base if x.is_Indexed else x if x.is_Symbol else x.func for x in given]
    if len(set(heads)) < len(heads):
        raise ValueError(f"{argument}: a symbol is listed twice in {given}.")
    found = tuple(letter(typed, _is_real(typed, written)) for typed in given)
    if len({each.coordinates for each in found}) > 1:
        raise ValueError(
            f"{argument}: continuum fields must all depend on the same coordinates, and cannot "
            f"stand beside other fields; got {given}. Put such a mixture on a lattice."
        )
    return found


def _declared(field: Letter) -> bool:
    return bool(field.typed.is_real or field.typed.is_complex)


def matched(first: Letters, second: Letters, arguments: str) -> tuple[Letters, Letters]:
    """Two lists whose entries belong together. One that declares nothing follows its partner."""
    pairs = []
    for a, b in zip(first, second, strict=True):
        if a.is_real != b.is_real:
            a, b = (each if _declared(each) else letter(each.typed, False) for each in (a, b))
        shapes = [([each.size for each in x.sites], x.coordinates, x.is_real) for x in (a, b)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{arguments}: {a.typed} and {b.typed} must both be real or both complex, on the "
                "same sites or coordinates."
            )
        pairs.append((a, b))
    return tuple(a for a, _ in pairs), tuple(b for _, b in pairs)


def named_after(fields: Sequence[Letter], names: Sequence[str]) -> Letters:
    labels = (
        sp.Symbol(name, **{"real" if each.is_real else "complex": True})
        for each, name in zip(fields, names, strict=True)
    )
    return tuple(map(named_like, fields, labels))


def branch_names(forward: Letters, backward: Letters) -> tuple[Letters, Letters]:
    """x and x_q for branches named like x_p and x_m."""
    pairs = list(zip(forward, backward, strict=True))
    stems = [os.path.commonprefix([a.stem, b.stem]).rstrip("_^{") for a, b in pairs]
    if not all(stems) or len(set(stems)) < len(stems):
        numbers = [""] if len(pairs) == 1 else range(len(pairs))
        stems = [
            f"x{k}" if each.is_real else f"psi{n}"
            for k, (each, n) in enumerate(zip(forward, numbers, strict=True))
        ]
    return named_after(forward, stems), named_after(forward, [f"{stem}_q" for stem in stems])


def names_in(expr: sp.Basic) -> set[str]:
    nodes = expr.atoms(sp.Indexed, AppliedUndef) | {s for s in expr.free_symbols if s.is_Symbol}
    return set(map(name_of, nodes))
