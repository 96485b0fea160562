"""The numerical value of a SymPy coefficient, with NumPy or with jax.numpy."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from .coefficients import OffDiagonal, cached
from .symbols import Defined, digest, t


@dataclass(frozen=True, eq=False)
class _Data:
    times: np.ndarray
    values: np.ndarray
    outside: float


class Sampled(sp.Function):
    """A straight line through each pair of neighbouring data points."""

    is_real = True

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        tex = "{}({})".format(*map(printer._print, self.args))
        return f"{tex}^{{{exp}}}" if exp else tex

    def _sympystr(self, printer: Any) -> str:
        return "{}({})".format(*map(printer._print, self.args))


def sampled(times: Any, values: Any, *, outside: complex = 0.0, name: str = "f") -> sp.Expr:
    """A coefficient that depends on time, interpolated linearly from data.

    Before the first time and after the last it takes the value `outside`.
    """
    knots, data = np.array(times, dtype=float), np.array(values) * 1.0
    if knots.ndim != 1 or len(knots) < 2 or data.shape != knots.shape:
        raise ValueError(
            f"times, values: expected two lists of one length, at least 2; got shapes "
            f"{knots.shape} and {data.shape}."
        )
    if not (np.isfinite(knots).all() and np.isfinite(data).all() and (np.diff(knots) > 0).all()):
        raise ValueError("times, values: all must be finite, and times must increase. Sort them.")
    if np.iscomplexobj(data) or np.iscomplexobj(outside):
        real = sampled(knots, data.real, outside=outside.real, name=name + "_re")
        return real + sp.I * sampled(knots, data.imag, outside=outside.imag, name=name + "_im")
    content = _Data(knots, data, float(outside.real))
    return Sampled(Defined(name, content, digest(knots, data, content.outside), real=True), t)


@cached
def _constant(expr: sp.Expr) -> float | complex:
    value = complex(expr)
    return value if value.imag else value.real


@cached
def _function(kind: type, arity: int, backend: str) -> Callable[..., Any]:
    if backend != "numpy" and kind in (sp.erf, sp.erfc):
        return getattr(import_module("jax.scipy.special"), kind.__name__)
    slots = sp.symbols(f"slot:{arity}", cls=sp.Dummy)
    modules = ["scipy", "numpy"] if backend == "numpy" else "jax"
    return sp.lambdify(slots, kind(*slots), modules)


_FOLDS = {sp.Add: operator.add, sp.Mul: operator.mul, sp.And: operator.and_, sp.Or: operator.or_}


def evaluate(expr: sp.Basic, leaf: Callable[[sp.Expr], Any], xp: Any) -> Any:
    """`leaf` gives the value of each symbol and array element; arrays broadcast."""

    def walk(node: sp.Basic) -> Any:
        if isinstance(node, sp.Symbol | sp.Indexed):
            return leaf(node)
        if isinstance(node, AppliedUndef):
            raise ValueError(
                f"{node} is an undefined function, so it has no value. Write it out in kt.t, "
                "or give its data with kt.sampled(times, values)."
            )
        if node is sp.true or node is sp.false:
            return bool(node)
        if getattr(node, "is_number", False):
            return _constant(node)
        if isinstance(node, Sampled):
            data = node.args[0].tag
            return xp.interp(
                walk(node.args[1]), data.times, data.values, data.outside, data.outside
            )
        if isinstance(node, sp.Piecewise):
            result = np.nan
            for value, where in reversed(node.args):
                result = xp.where(walk(where), walk(value), result)
            return result
        values = [walk(argument) for argument in node.args]
        if node.func in _FOLDS:
            return reduce(_FOLDS[node.func], values)
        if node.is_Pow:
            base = xp.asarray(values[0]) * 1.0
            if node.exp is sp.S.Half:
                return xp.sqrt(base)
            return base ** (int(node.exp) if node.exp.is_Integer else values[1])
        if isinstance(node, OffDiagonal):
            return xp.where(values[1] == values[2], 0.0, values[0])
        if isinstance(node, sp.KroneckerDelta):
            return (values[0] == values[1]) * 1.0
        if isinstance(node, sp.Heaviside):
            return xp.heaviside(values[0], values[1])
        try:
            return _function(node.func, len(values), xp.__name__)(*values)
        except (NameError, NotImplementedError, TypeError) as error:
            raise ValueError(
                f"{node} cannot be evaluated by {xp.__name__}. Write it with elementary functions "
                "(a kick as a short pulse), or give its data with kt.sampled(times, values)."
            ) from error

    with np.errstate(all="ignore"):
        return walk(expr)
