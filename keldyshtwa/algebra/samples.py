"""Functions of time that are given by data."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from .functions import Array
from .symbols import Defined, digest, t

DEGREES = {"step": 0, "linear": 1, "cubic": 3}
_MOST_FOR_A_SPLINE = 2000


def is_traced(value: object) -> bool:
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


def holds_traced(value: object) -> bool:
    """Also within lists."""
    return any(map(holds_traced, value)) if isinstance(value, list | tuple) else is_traced(value)


def module_for(*values: object) -> ModuleType:
    """NumPy, or jax.numpy if something is traced."""
    return import_module("jax.numpy") if holds_traced(values) else np


def known(value: Array) -> np.ndarray | None:
    """Its numbers. A traced value has them under jax.grad, and none under jax.jit or jax.vmap."""
    plain = import_module("jax").lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(plain) else np.asarray(plain)


@dataclass(frozen=True, eq=False)
class SampleData:
    """Without `values`, those are a parameter, and `count` of them are expected. Values that JAX
    traces are `carried` until a run makes a parameter of them."""

    times: np.ndarray
    values: np.ndarray | None
    outside: float
    interpolation: str = "linear"
    count: int = 0
    carried: Any = None

    def function(self, name: str, *arguments: sp.Expr) -> Sampled:
        held = self.count if self.values is None else self.values
        special = [self.interpolation] * (self.interpolation != "linear")
        key = digest(self.times, held, self.outside, *special)
        key = key if self.carried is None else uuid.uuid4().hex
        return Sampled(Defined(name, self, key, real=True), *arguments)

    @cached_property
    def slopes(self) -> np.ndarray:
        """Of the spline at its knots; or the matrix that gives them from the values."""
        from scipy.interpolate import CubicSpline

        values = np.eye(self.count) if self.values is None else self.values
        return CubicSpline(self.times, values)(self.times, 1)

    def at(self, time: Array, xp: ModuleType, given: Array = None) -> Array:
        values = xp.asarray(self.values if given is None else given)
        if self.interpolation == "linear":
            return xp.interp(time, self.times, values, self.outside, self.outside)
        knots = xp.asarray(self.times)
        piece = xp.searchsorted(knots, time, side="right") - 1
        if self.interpolation == "step":
            found = values[xp.clip(piece, 0, len(values) - 1)]
        else:
            k = xp.clip(piece, 0, len(knots) - 2)
            slopes = xp.asarray(self.slopes) if given is None else self.slopes @ values
            width, rise = knots[k + 1] - knots[k], values[k + 1] - values[k]
            x = xp.clip((time - knots[k]) / width, 0, 1)
            bend = (1 - x) * (slopes[k] * width - rise) - x * (slopes[k + 1] * width - rise)
            found = values[k] + x * (rise + (1 - x) * bend)
        return xp.where((knots[0] <= time) & (time <= knots[-1]), found, self.outside)


class Sampled(sp.Function):
    """Of the data and the time. With the values in `params`, their last element follows."""

    is_real = True

    @property
    def data(self) -> SampleData:
        return self.args[0].tag

    @property
    def array(self) -> sp.Symbol | None:
        return self.args[2].base.label if len(self.args) > 2 else None

    def checked(self, values: Array) -> Array:
        if values.shape != (self.data.count,):
            raise ValueError(
                f"params: {self.array} holds the samples of a pulse, so it needs shape "
                f"({self.data.count},); got {values.shape}."
            )
        return values

    def with_numbers(self, values: ArrayLike) -> Sampled:
        data = replace(self.data, values=self.checked(np.asarray(values, float)), carried=None)
        return data.function(self.args[0].name, self.args[1])

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        tex = "{}({})".format(*map(printer._print, self.args))
        return f"{tex}^{{{exp}}}" if exp else tex

    def _sympystr(self, printer: Any) -> str:
        return "{}({})".format(*map(printer._print, self.args))


def _of_parameter(data: SampleData, array: sp.IndexedBase, name: str) -> sp.Expr:
    if not array[0].is_real:
        raise ValueError(
            f"values: {array} may be complex. Declare it with real=True; a complex pulse is "
            "sampled(times, u) + sp.I*sampled(times, v)."
        )
    return data.function(name, t, array[data.count - 1])


def sampled(
    times: ArrayLike,
    values: ArrayLike | sp.IndexedBase,
    *,
    outside: complex = 0.0,
    name: str = "f",
    interpolation: str = "linear",
) -> sp.Expr:
    """A coefficient that depends on time, interpolated from data.

    Args:
        times: at least two increasing times.
        values: a real or complex value for each time, which JAX may trace. Or a real
            `sp.IndexedBase`, whose values then come in `params`.
        outside: the value before the first time and after the last.
        name: the name by which the function is printed.
        interpolation: "linear"; "step", which holds each value until the next time, so that the
            last of a list may be left out; or "cubic", SciPy's not-a-knot spline.

    Returns:
        A SymPy expression in `kt.t`, to multiply an operator or to serve as a rate.

    Example:
        >>> pulse = kt.sampled([0, 1, 2], [0, np.pi, 0])  # its area is π
        >>> model = kt.Model(H=pulse / 2 * kt.sx())
        >>> kt.exact(model, kt.states.down(), [0, 2], {"z": kt.sz()}).mean["z"].round(6)
        array([-1.,  1.])
    """
    if not isinstance(interpolation, str) or interpolation not in DEGREES:
        raise ValueError(f"interpolation: expected one of {tuple(DEGREES)}, got {interpolation!r}.")
    if holds_traced(times):
        raise ValueError("times: cannot be traced by JAX. Pass a NumPy array or a list.")
    knots, traced, xp = np.array(times, dtype=float), holds_traced(values), module_for(values)
    named = isinstance(values, sp.IndexedBase)
    data = np.zeros(knots.shape) if named else xp.array(values) * 1.0
    lengths = (knots.size, knots.size - (interpolation == "step"))
    if knots.ndim != 1 or len(knots) < 2 or data.ndim != 1 or len(data) not in lengths:
        raise ValueError(
            f"times, values: expected two lists of one length, at least 2; got shapes "
            f"{knots.shape} and {data.shape}."
        )
    finite = np.isfinite(knots).all() and (
        (numbers := known(data)) is None or np.isfinite(numbers).all()
    )
    if not (finite and (np.diff(knots) > 0).all()):
        raise ValueError("times, values: all must be finite, and times must increase. Sort them.")
    if data.dtype.kind == "c" or np.iscomplexobj(outside):
        parts = (values if named else data.real, outside.real), (data.imag, outside.imag)
        real, imaginary = (
            sampled(knots, part, outside=beyond, name=name + end, interpolation=interpolation)
            for (part, beyond), end in zip(parts, ("_re", "_im"), strict=True)
        )
        return real + sp.I * imaginary
    content = SampleData(knots, data, float(outside.real), interpolation, len(data))
    if not (named or traced):
        return content.function(name, t)
    if interpolation == "cubic" and len(knots) > _MOST_FOR_A_SPLINE:
        raise ValueError(
            f"values: a spline through parameters or traced values takes up to "
            f"{_MOST_FOR_A_SPLINE} of them, got {len(knots)}. Use fewer, or 'linear'."
        )
    content = replace(content, values=None, carried=data if traced else None)
    return content.function(name, t) if traced else _of_parameter(content, values, name)
