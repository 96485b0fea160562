"""Reads and checks the `params` argument."""

from __future__ import annotations

import difflib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from math import prod
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.coefficients import OffDiagonal, cached, indices_in, is_complex
from keldyshtwa.algebra.samples import Sampled
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.couplings.coupling import Coupling, as_coupling
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.dissipator import Amplitude
from keldyshtwa.operators.model import Condition
from keldyshtwa.operators.rates import RateMatrix

from .survey import Signal, resolution, survey
from .values import Leaf, Values, full_name, is_traced, label_of, parameters_in

_ROUNDING, _MAX_PAIRS, _FELT = 1e-14, 1_000_000, 1e-3


def name_of(key: object) -> str:
    if key == t:
        raise ValueError("params: kt.t is the time and takes no value. Use a symbol of your own.")
    if isinstance(key, sp.Indexed):
        if not all(isinstance(each, Index) for each in key.indices):
            raise ValueError(f"params: give the whole array {key.base}, not its element {key}.")
        key = key.base
    if not isinstance(key, str | sp.Symbol | sp.IndexedBase):
        raise TypeError(f"params: keys are symbols or their names, got {key!r}.")
    return key if isinstance(key, str) else key.name


def by_name(params: Params | None) -> dict[str, Any]:
    """Different symbols of one name go by their full names."""
    if not isinstance(params := params or {}, Mapping):
        raise TypeError(f"params: expected a dict from symbols or names to values, got {params!r}.")
    names, given = Counter(map(name_of, params)), {}
    for key, value in params.items():
        name = name_of(key)
        if names[name] > 1 and not isinstance(key, str) and name not in params:
            name = full_name(key.label if isinstance(key, sp.IndexedBase) else label_of(key))
        if name in given:
            raise ValueError(
                f"params: {name_of(key)} is given twice. Give it once, by symbol or by name; a "
                "number and an array need different names."
            )
        given[name] = value
    return given


def read_value(name: str, value: Any) -> Any:
    if is_traced(value):
        return value * 1.0
    if isinstance(value, Coupling) or scipy.sparse.issparse(value):
        value = as_coupling(value, f"params: {name}")
        arrays = value.core.arrays
    else:
        try:
            value = np.array(value)
            if value.dtype.kind == "O" and all(
                isinstance(v, sp.Expr | Fraction | int | float | complex) for v in value.flat
            ):
                value = value.astype(complex)
                value = value if value.imag.any() else value.real
            value = value.astype(complex if value.dtype.kind == "c" else float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"params: {name} must be a number, an array or a coupling, got {value!r}. Write "
                "a dependence on time into the model, with kt.t or kt.sampled."
            ) from error
        arrays = [value]
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"params: {name} is or holds NaN or infinity. Every entry must be finite.")
    return value


def read_params(
    params: Params | None,
    needed: Iterable[Leaf],
    spare: Iterable[Leaf] = (),
    kept: Iterable[str] = (),
) -> Values:
    """Checks the values against the leaves that use them. `spare` ones may be left out, and
    those that are `kept` need no leaf."""
    named = zip(by_name(params).items(), params or (), strict=True)
    given = {name: read_value(name_of(key), value) for (name, value), key in named}
    needed, key_of = sorted(needed, key=lambda leaf: bool(leaf.is_Indexed)), Values(given).name
    names = {*map(key_of, needed), *kept}
    unused = sorted(set(given) - names - set(map(key_of, spare)))
    if missing := sorted(names - set(given)):
        close = [near for name in missing for near in difflib.get_close_matches(name, unused, 1)]
        hint = f" Is {close[0]!r} misspelt?" if close else " Add it by symbol or by name."
        hint += " For the time, write kt.t." if "t" in missing else ""
        raise ValueError(f"params: no value for {', '.join(missing)}.{hint}")
    if unused:
        known = ", ".join(sorted(names)) or "none"
        warnings.warn(
            f"params: {', '.join(unused)} is not used; the parameters are {known}.",
            stacklevel=4,
        )
    values = Values({name: value for name, value in given.items() if name in names})
    if any(map(is_traced, values.given.values())):
        import jax.numpy as jnp

        values.xp = jnp
    for leaf in needed:
        check_value(values, leaf)
    return values


def check_value(values: Values, leaf: Leaf) -> None:
    name, value = label_of(leaf).name, values.array(label_of(leaf))
    where = leaf.indices if leaf.is_Indexed else ()
    if len(value.shape) != len(where) or not all(
        _fits(values, *pair) for pair in zip(where, value.shape, strict=True)
    ):
        wanted = tuple(
            values.size(each) if isinstance(each, Index) else f"> {each}" for each in where
        )
        advice = "To scan over values, use sweep=." if not where else "Check the number of sites."
        raise ValueError(
            f"params: {name} is used as {leaf}, so it needs shape {wanted}; got {value.shape}. "
            + advice
        )
    imaginary = value.core.imaginary if isinstance(value, Coupling) else value.dtype.kind == "c"
    if imaginary and not is_complex(leaf):
        if isinstance(value, Coupling) or is_traced(value) or value.imag.any():
            raise ValueError(
                f"params: {name} has a complex value but is read as real. Declare a scalar as "
                f"sp.Symbol({name!r}, complex=True), and an array without real=True."
            )
        values.given[values.name(leaf)] = value = value.real
    if is_traced(value):
        return
    if leaf.is_nonnegative and not isinstance(value, Coupling) and (value < 0).any():
        raise ValueError(f"params: {name} is declared positive but is negative: {value.min():g}.")


def _fits(values: Values, where: sp.Expr, length: int) -> bool:
    if isinstance(where, Index):
        return values.size(where) == length
    return not where.is_Integer or 0 <= where < length


@cached
def _uncancelled(expr: sp.Expr) -> sp.Expr:
    """With the terms of each sum added by size. Its rounding is a share of that."""
    if expr.is_Add:
        return sp.Add(*(sp.Abs(_uncancelled(term), evaluate=False) for term in expr.args))
    if expr.is_Mul:
        return sp.Mul(*map(_uncancelled, expr.args))
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*((_uncancelled(value), where) for value, where in expr.args))
    if isinstance(expr, OffDiagonal) or (expr.is_Pow and expr.exp.is_positive):
        return expr.func(_uncancelled(expr.args[0]), *expr.args[1:])
    if isinstance(expr, Sampled):
        return sp.Float(np.abs(np.asarray(expr.data.values)).max())
    return expr


def _extremes(
    values: Values, condition: sp.Expr, times: np.ndarray | None
) -> Iterator[list[np.ndarray]]:
    """Its values and those of `_uncancelled`, on all sites, at enough times to meet every dip."""
    condition = values.with_samples(condition)
    both = condition, _uncancelled(condition)
    if times is None or not condition.has(t):
        yield [np.asarray(values.at(each, values.grid(indices_in(condition)))) for each in both]
        return
    for signal in Signal.on_all_sites(condition, values):
        if len(times) < 2:
            yield [signal.at(each, times) for each in both]
            continue
        cells = survey(signal, times[[0, -1]], strict=False)
        wide = cells.ends - cells.starts > 1e3 * resolution(cells.starts, cells.ends)
        where = cells.starts[wide], cells.ends[wide], np.array([-0.99, 0, 0.99])
        yield [replace(signal, expr=each).samples(*where) for each in both]


def _check_amplitude(values: Values, amplitude: Amplitude, times: np.ndarray | None) -> None:
    """Warns if the rounding of its square is felt, both beside that square and within the span."""

    def largest(expr: sp.Expr) -> np.ndarray:
        found = (np.abs(each) for pair in _extremes(values, expr, times) for each in pair)
        tops = [each[np.isfinite(each)].max(initial=0) for each in found]
        return np.reshape(tops, (-1, 2)).max(axis=0, initial=0)

    total, rate = amplitude.args
    value, size = largest(total)
    rounding = np.finfo(float).eps * size**2
    if times is None:
        matters = value > 4 * np.finfo(float).eps * size  # Otherwise it is meant to be zero.
    else:
        matters = rounding * largest(rate)[0] * np.ptp(times) > _FELT
    if matters and rounding > _FELT * value**2:
        warnings.warn(
            f"jumps: the coefficient {total} is at most {value:.3g}, while its terms reach "
            f"{size:.3g}, so rounding can spoil its square. Give the difference as one parameter, "
            "or its square as a rate, as in kt.Channel(jump, rate=(a - b)**2).",
            stacklevel=3,
        )


def check_conditions(
    values: Values, conditions: Iterable[Condition], times: np.ndarray | None
) -> None:
    """Rates, and whatever stands under a root, must not be negative within the span of `times`."""
    known = values.known()
    for condition in conditions:
        if isinstance(condition, RateMatrix):
            if all(map(values.has, parameters_in(condition))):
                values.spectrum(condition)
            continue
        if not all(map(known.has, parameters_in(condition))):
            continue
        sizes = [known.size(each) for each in indices_in(condition)]
        if (times is None and condition.has(t)) or (len(sizes) > 1 and prod(sizes) > _MAX_PAIRS):
            continue
        if isinstance(condition, Amplitude):
            _check_amplitude(known, condition, times)
            continue
        for value, size in _extremes(known, condition, times):
            excess = np.maximum(np.abs(value.imag), -value.real)
            if (wrong := np.isfinite(value) & (excess > _ROUNDING * np.abs(size))).any():
                raise ValueError(
                    f"params: {condition} is a rate or stands under a root, so it must not be "
                    f"negative or complex; it takes the value {np.sort(value[wrong])[0]:.3g}."
                )
