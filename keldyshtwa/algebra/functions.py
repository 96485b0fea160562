"""SymPy's functions on arrays. Special functions come from SciPy, also inside compiled code."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import ArgumentIndexError

Array: TypeAlias = Any
"""A number, or an array of NumPy or of JAX."""

Function: TypeAlias = Callable[..., Array]


def no_value(node: sp.Basic) -> ValueError:
    return ValueError(
        f"{node} cannot be evaluated. Write it out with ordinary functions (a sum with numbers "
        "as its limits, a DiracDelta only as a kick in the model of a run), or give its data with "
        "kt.sampled(times, values)."
    )


def is_special(node: sp.Basic) -> bool:
    elementary = ("sympy.functions.elementary", "sympy.core", "sympy.logic")
    return isinstance(node, sp.LambertW) or not type(node).__module__.startswith(elementary)


def _slots(count: int) -> tuple[sp.Dummy, ...]:
    return tuple(sp.Dummy() for _ in range(count))


@cache
def elementary(kind: type, arity: int, xp: ModuleType) -> Function:
    slots = _slots(arity)
    return sp.lambdify(slots, kind(*slots), "numpy" if xp is np else "jax")


@cache
def _on_host(kind: type, arity: int) -> Function:
    """By SciPy, or else by mpmath. Real arguments give a real value, or NaN if there is none."""
    slots = _slots(arity)
    form, trial = kind(*slots), [np.ones(1)] * arity
    try:
        function = sp.lambdify(slots, form, ["scipy", "numpy"])
        function(*[np.ones(2)] * arity)
    except (NameError, NotImplementedError, TypeError):
        precise = sp.lambdify(slots, form, "mpmath")

        def single(*arguments: complex) -> complex:
            try:
                return complex(precise(*arguments))
            except (ValueError, ZeroDivisionError):
                return np.nan

        function = np.vectorize(single, otypes=[complex])
        function(*trial)

    def value(*arguments: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(function(*arguments))
        if any(map(np.iscomplexobj, arguments)):
            return found
        return np.where(found.imag == 0, found.real, np.nan)

    return value


def _slope(kind: type, slots: tuple[sp.Dummy, ...], position: int) -> sp.Expr:
    try:
        return kind(*slots).fdiff(position + 1)
    except ArgumentIndexError:
        return sp.Derivative(kind(*slots), slots[position])


@cache
def _in_jax(kind: type, arity: int, evaluate: Function) -> Function:
    """The function on the host, called from compiled code, with SymPy's derivative as its own."""
    jax, xp = import_module("jax"), import_module("jax.numpy")
    # `jax.pure_callback` makes JAX arrays of its arguments. That waits for the threads that are
    # running the caller, and loses double precision on them. This one hands over plain memory.
    callback = import_module("jax.experimental.buffer_callback").buffer_callback
    host, slots = _on_host(kind, arity), _slots(arity)

    def fill(_: object, result: Array, *arguments: Array) -> None:
        np.asarray(result)[...] = host(*map(np.asarray, arguments))

    @jax.custom_jvp
    def function(*arguments: Array) -> Array:
        arguments = tuple(xp.broadcast_arrays(*arguments))
        result = jax.ShapeDtypeStruct(arguments[0].shape, xp.result_type(*arguments, float))
        return callback(fill, result, vmap_method="broadcast_all")(*arguments)

    def rule(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        value, leaf = function(*arguments), dict(zip(slots, arguments, strict=True)).get
        parts = (
            evaluate(_slope(kind, slots, position), leaf, xp) * change
            for position, change in enumerate(changes)
            if not isinstance(change, jax.custom_derivatives.SymbolicZero)
        )
        return value, sum(parts, xp.zeros_like(value))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def special(node: sp.Basic, arguments: list[Array], xp: ModuleType, evaluate: Function) -> Array:
    """The value of a special function. `evaluate` gives that of its derivative."""
    kind, arity = node.func, len(arguments)
    if xp is np:
        return _on_host(kind, arity)(*arguments)
    if kind in (sp.erf, sp.erfc) and not xp.iscomplexobj(arguments[0]):
        return getattr(import_module("jax.scipy.special"), kind.__name__)(arguments[0] * 1.0)
    if import_module("jax").default_backend() != "cpu":
        raise ValueError(
            f"{node} comes from SciPy, which cannot reach the memory of an accelerator. Give its "
            "data with kt.sampled(times, values)."
        )
    # A failure inside compiled code would have no useful message.
    _on_host(kind, arity)(*(np.ones(1, xp.result_type(each)) for each in arguments))
    return _in_jax(kind, arity, evaluate)(*arguments)
