"""A user's function of means, as plain data that a file can hold.

A formula is a number, `["mean", k]` for the mean of the k-th quantity, or a list of the name of an
operation and its operands. Its kind is the word "function" and the formula in JSON. To read one
runs nothing but the operations of the table here.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from functools import reduce
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from keldyshtwa.algebra.functions import Array

Syntax: TypeAlias = Any
_PREFIX = "function "
_OF_ONE = {
    **{name: name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"Abs": "abs", "arg": "angle", "re": "real", "im": "imag", "conjugate": "conj"},
}
_OF_REALS = {"Max": "maximum", "Min": "minimum", "atan2": "arctan2"}
_OF_SEVERAL = {"Add": "add", "Mul": "multiply", **_OF_REALS}
"""NumPy's names for the operations, by SymPy's."""


def is_function(kind: str | None) -> bool:
    return kind is not None and kind.startswith(_PREFIX)


def _kind(tree: Syntax) -> str:
    return _PREFIX + json.dumps(tree)


def _tree(kind: str) -> Syntax:
    return json.loads(kind.removeprefix(_PREFIX))


def _number(expr: sp.Expr) -> Syntax:
    value = complex(expr) if expr.is_finite else np.nan
    if not np.isfinite(value):
        raise ValueError(f"f: it holds {expr}, which is not a finite number. Look for a zero.")
    if value.imag:
        return ["complex", value.real, value.imag]
    return int(value.real) if value.real.is_integer() and abs(value) < 2**31 else value.real


def _written(expr: sp.Expr, means: Sequence[sp.Symbol]) -> Syntax:
    if expr in means:
        return ["mean", means.index(expr)]
    if expr.is_number:
        return _number(expr)
    if expr.is_Symbol or expr.is_Indexed:
        raise ValueError(
            f"f: it holds {expr}, which is none of its arguments. Pass a parameter like an "
            "operator, as in function(lambda a, n: a / n, A, N)."
        )
    name = type(expr).__name__
    if name not in {*_OF_ONE, *_OF_SEVERAL, "Pow"} or type(expr) is not getattr(sp, name):
        raise ValueError(
            f"f: it holds {name}, which cannot be kept with a result. Write it with arithmetic, "
            f"powers and SymPy's sqrt, {', '.join([*_OF_ONE, *_OF_REALS])}."
        )
    operands = [_written(each, means) for each in expr.args]
    # Runs are matched by this text, which must not depend on the order that SymPy likes.
    return [name, *(operands if name in ("Pow", "atan2") else sorted(operands, key=json.dumps))]


def kind_of_expression(expr: sp.Expr, means: Sequence[sp.Symbol]) -> str:
    return _kind(_written(expr, means))


def _value(tree: Syntax, means: Array, xp: ModuleType) -> Array:
    if not isinstance(tree, list):
        return tree
    name, *operands = tree
    if name == "mean":
        return means[..., operands[0]]
    values = [_value(each, means, xp) for each in operands]
    if name == "complex":
        return values[0] + 1j * values[1]
    if name == "Pow":
        return values[0] ** values[1]
    if name in _OF_REALS and any(map(xp.iscomplexobj, values)):
        raise ValueError(
            f"observables: a function takes {name} of a complex mean, which has no meaning. Take "
            "sp.re or abs of that first, or pass a Hermitian operator."
        )
    if name in _OF_SEVERAL:
        return reduce(getattr(xp, _OF_SEVERAL[name]), values)
    if name in _OF_ONE:
        return getattr(xp, _OF_ONE[name])(values[0])
    raise ValueError(
        f"results: a function of means holds the unknown operation {name!r}. Its file is damaged, "
        "or of a newer release."
    )


def evaluate(kind: str, means: Array, xp: ModuleType) -> Array:
    """With the means along the last axis."""
    return _value(_tree(kind), means, xp) + xp.zeros_like(means[..., 0])


def in_real_quantities(kind: str, unreal: Sequence[bool]) -> str:
    """The same function, once each argument that is `unreal` has become two quantities in a row:
    its real and its imaginary part."""

    def moved(tree: Syntax) -> Syntax:
        if not isinstance(tree, list):
            return tree
        if tree[0] != "mean":
            return [tree[0], *map(moved, tree[1:])]
        place = tree[1] + sum(map(bool, unreal[: tree[1]]))
        real, imaginary = ["mean", place], ["mean", place + 1]
        return ["complex", real, imaginary] if unreal[tree[1]] else real

    found = _kind(moved(_tree(kind)))
    with np.errstate(all="ignore"):  # What cannot be evaluated is refused before the run.
        evaluate(found, np.ones(2 * len(unreal)), np)
    return found


def _poles(tree: Syntax) -> Iterator[Syntax]:
    if isinstance(tree, list):
        name, *operands = tree
        inverse = name == "Pow" and not isinstance(operands[1], list) and operands[1] < 0
        if inverse or name in ("log", "arg", "sign"):
            yield operands[0]
        if name == "atan2":
            yield ["complex", *operands]
        for each in operands:
            yield from _poles(each)


def poles(kind: str) -> list[str]:
    """The kinds of the parts at whose zeros a function diverges or jumps, as its denominators."""
    return [_kind(each) for each in _poles(_tree(kind))]
