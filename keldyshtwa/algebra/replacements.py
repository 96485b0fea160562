"""Reads and checks the arguments of `subs`."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from .calculus import has_site_sum
from .coefficients import as_read, as_scalar, indices_in, is_complex
from .substitution import Replacement, Substitution, is_read_as_real, parameters_used
from .symbols import Field, Index, Tagged, t

# SymPy has simplified with these. Zero is allowed for a positive symbol, as it is in `params`.
_FACTS = "nonnegative", "nonpositive", "integer", "even", "odd", "imaginary"


def _pairs(old: object, new: object) -> list[tuple[Any, Any]]:
    if new is not None:
        return [(old, new)]
    if isinstance(old, Mapping):
        return list(old.items())
    if isinstance(old, list | tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in old):
        return list(old)
    raise TypeError(
        f"subs: expected a dict from symbols or names to values, or subs(old, new); got {old!r}."
    )


def _head(leaf: Any) -> Any:
    """The symbol, the array or the function."""
    if isinstance(leaf, sp.Indexed):
        return leaf.base
    return leaf.func if isinstance(leaf, AppliedUndef) else leaf


def _arguments(leaf: Any) -> tuple[sp.Expr, ...]:
    if isinstance(leaf, sp.Indexed):
        return tuple(leaf.indices)
    return leaf.args if isinstance(leaf, AppliedUndef) else ()


def _name(key: Any) -> str:
    return key if isinstance(key, str) else _head(key).name


def _check_key(key: Any, fields: Collection[Any], uses: Mapping[Any, list[sp.Expr]]) -> None:
    kinds = str | sp.Symbol | sp.Indexed | sp.IndexedBase | AppliedUndef | UndefinedFunction
    if not isinstance(key, kinds):
        raise TypeError(
            f"subs: a key is a symbol, an array, an undefined function or a name; got {key!r}. "
            "To replace a whole expression, solve for one of its symbols."
        )
    label = getattr(_head(key), "label", key)
    named = _name(key) in map(_name, fields) and not _heads_for(key, uses)
    if named or isinstance(label, Field) or _head(key) in map(_head, fields):
        raise ValueError(
            f"subs: {key} is a field or a response, and only parameters take values. Substitute "
            "in the SymPy expressions of the stage, such as .drift or .lagrangian."
        )
    if isinstance(label, Tagged):
        what = "the time" if key == t else "an index" if isinstance(key, Index) else "derived"
        raise ValueError(
            f"subs: {key} is {what}, and only parameters take values. Type it anew with the value."
        )


def _read_value(key: Any, value: Any, fields: Collection[Any]) -> sp.Expr:
    shape = () if isinstance(value, sp.Basic) else getattr(value, "shape", ())
    if shape or isinstance(value, list | tuple | sp.MatrixBase):
        raise TypeError(
            f"subs: the value of {key} is an array of numbers. Give it in params; subs takes "
            "another sp.IndexedBase or a formula, as in {J[i, j]: 1/(i - j)**2}."
        )
    if hasattr(value, "as_typed"):
        value = sp.sympify(value)
    expr = value if isinstance(value, sp.IndexedBase) else as_scalar(value)
    if expr is None:
        raise TypeError(
            f"subs: the value of {key} must be a number or a SymPy expression, got {value!r}."
        )
    if expr.has(sp.nan, sp.zoo) or expr.is_infinite:
        raise ValueError(f"subs: the value of {key} must be finite, got {expr}.")
    if expr.has(Field, *map(_head, fields)):
        raise ValueError(
            f"subs: the value of {key} holds a field, and a parameter cannot. Type the equations "
            f"anew with {expr}."
        )
    if has_site_sum(expr):
        raise ValueError(f"subs: the value of {key} sums over sites. Give that sum in params.")
    if stray := sorted(indices_in(expr) - set(_arguments(key)), key=str):
        raise ValueError(
            f"subs: the value of {key} holds the index {stray[0]}, and the key does not. Only an "
            "array takes a formula in its indices, as in {J[i, j]: 1/(i - j)**2}."
        )
    return expr


def _check_facts(leaf: sp.Expr, value: sp.Expr) -> None:
    """`leaf` is one place at which the parameter is used."""
    name = _name(leaf)
    if isinstance(value, sp.IndexedBase):
        if not leaf.is_Indexed:
            raise ValueError(f"subs: {name} is no array, so it cannot become the array {value}.")
        value = value[leaf.indices]
    if not is_complex(leaf) and not is_read_as_real(value):
        raise ValueError(
            f"subs: {name} is read as real, so its conjugate was dropped, and {value} may be "
            f"complex. Declare a scalar as sp.Symbol({name!r}, complex=True) and an array "
            "without real=True, or give a real value."
        )
    for fact in _FACTS if value != 0 else ():
        if getattr(leaf, f"is_{fact}") and getattr(value, f"is_{fact}") is False:
            raise ValueError(
                f"subs: {name} is declared {fact}, which {value} is not. Declare it without that "
                "assumption, or check the value."
            )


def _with(old: Replacement, key: Any, value: sp.Expr, uses: list[sp.Expr]) -> Replacement:
    where = _arguments(key)
    for leaf in uses if where else ():
        if len(_arguments(leaf)) != len(where):
            raise ValueError(f"subs: {key} does not have as many arguments as {leaf}, its use.")
    if where and isinstance(value, sp.IndexedBase):
        value = value[where]
    if isinstance(key, sp.Indexed) and all(each.is_Integer for each in where):
        return replace(old, elements={**old.elements, where: value})
    if len(set(where)) < len(where) or not all(isinstance(each, sp.Symbol) for each in where):
        raise ValueError(
            f"subs: the key {key} needs a different symbol for each argument, as in J[i, j], or "
            "numbers alone. Select entries in the value, with sp.KroneckerDelta."
        )
    if old.whole is not None:
        raise ValueError(f"subs: {_name(key)} is given twice. Give it once, by symbol or by name.")
    return replace(old, whole=value, arguments=where)


def _heads_for(key: Any, uses: Mapping[Any, list[sp.Expr]]) -> list[Any]:
    """As in `params`, a symbol that is not used itself stands for its name."""
    if not isinstance(key, str) and _head(key) in uses:
        return [_head(key)]
    named = [head for head in uses if head.name == _name(key)]
    return [head for head in named if not _arguments(key) or not isinstance(head, sp.Symbol)]


def read_substitution(
    old: object, new: object, held: Iterable[sp.Basic], fields: Collection[Any] = ()
) -> Substitution:
    """From `subs(old, new)`, or from `subs(old)` with a mapping.

    `held` are all the expressions and indices of the object. `fields` are its fields and
    responses, which may be neither keys nor part of a value.
    """
    if isinstance(old, Substitution):  # one that the package has made itself
        return old
    found = {leaf for expr in set(held) for leaf in parameters_used(expr)}
    sizes = {x for each in found if isinstance(each, Index) for x in each.size.free_symbols}
    uses: dict[Any, list[sp.Expr]] = {}
    moving = set(map(_head, fields))
    for leaf in found:
        if not isinstance(leaf, Index) and _head(leaf) not in moving:
            uses.setdefault(_head(leaf), []).append(leaf)
    given = []
    for key, typed in _pairs(old, new):
        _check_key(key, fields, uses)
        value = _read_value(key, typed, fields)
        if not (heads := _heads_for(key, uses)):
            _warn_unused(_name(key), sorted({head.name for head in uses}))
        for head in heads:
            whole = value.is_Float and float(value).is_integer()
            counts = head in sizes or uses[head][0].is_integer
            given.append((key, head, sp.Integer(int(value)) if whole and counts else value))
    # A number of sites holds in the other values too, as in {J: 1/N, N: 3}.
    counted = Substitution({head: v for _, head, v in given if head in sizes and v.is_Integer})
    scalars: dict[sp.Symbol, sp.Expr] = {}
    arrays: dict[Any, Replacement] = {}
    for key, head, value in given:
        if not isinstance(value, sp.IndexedBase):
            value = as_read(counted(value))
        _check_facts(uses[head][0], value)
        if not isinstance(head, sp.Symbol):
            key = counted(key) if _arguments(key) else key
            arrays[head] = _with(arrays.get(head, Replacement()), key, value, uses[head])
        elif head in scalars:
            raise ValueError(f"subs: {head} is given twice. Give it once, by symbol or by name.")
        else:
            scalars[head] = value
    return Substitution(scalars, arrays)


def _warn_unused(name: str, names: list[str]) -> None:
    close = difflib.get_close_matches(name, names, 1)
    hint = f" Is {close[0]!r} meant?" if close else ""
    warnings.warn(
        f"subs: {name} is not used; the parameters are {', '.join(names) or 'none'}.{hint}",
        stacklevel=5,
    )
