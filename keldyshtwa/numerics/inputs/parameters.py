"""Reads and checks the `params` argument."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from keldyshtwa.algebra.coefficients import is_complex
from keldyshtwa.algebra.evaluation import evaluate
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.couplings.coupling import Coupling, as_coupling
from keldyshtwa.operators.model import Condition
from keldyshtwa.operators.rates import RateMatrix

from .values import Leaf, Values, is_traced, label_of, parameters_in


def name_of(key: Any) -> str:
    if key == t:
        raise ValueError("params: kt.t is the time and takes no value. Use a symbol of your own.")
    if isinstance(key, sp.Indexed):
        if not all(isinstance(each, Index) for each in key.indices):
            raise ValueError(f"params: give the whole array {key.base}, not its element {key}.")
        key = key.base
    if not isinstance(key, str | sp.Symbol | sp.IndexedBase):
        raise TypeError(f"params: keys are symbols or their names, got {key!r}.")
    return str(key)


def _read(name: str, value: Any) -> Any:
    if is_traced(value):
        return value * 1.0
    if isinstance(value, Coupling) or scipy.sparse.issparse(value):
        value = as_coupling(value, f"params: {name}")
        arrays = value._arrays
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
    params: Mapping[Any, Any] | None, needed: Iterable[Leaf], spare: Iterable[Leaf] = ()
) -> Values:
    """Checks the values against the leaves that use them. `spare` ones may be left out."""
    if not isinstance(params or {}, Mapping):
        raise TypeError(f"params: expected a dict from symbols or names to values, got {params!r}.")
    given: dict[str, Any] = {}
    for key, value in (params or {}).items():
        if (name := name_of(key)) in given:
            raise ValueError(f"params: {name} is given twice, by symbol and by name.")
        given[name] = _read(name, value)
    needed = sorted(needed, key=lambda leaf: bool(leaf.is_Indexed))
    names = {label_of(leaf).name for leaf in needed}
    unused = sorted(set(given) - names - {label_of(leaf).name for leaf in spare})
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
        _check(values, leaf)
    return values


def _check(values: Values, leaf: Leaf) -> None:
    name = label_of(leaf).name
    value = values.given[name]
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
    if is_traced(value):
        return
    imaginary = value._imaginary if isinstance(value, Coupling) else np.iscomplexobj(value)
    if imaginary and not is_complex(leaf):
        if isinstance(value, Coupling) or value.imag.any():
            raise ValueError(
                f"params: {name} has a complex value but is read as real. Declare a scalar as "
                f"sp.Symbol({name!r}, complex=True), and an array without real=True."
            )
        values.given[name] = value = value.real
    if leaf.is_nonnegative and not isinstance(value, Coupling) and (value < 0).any():
        raise ValueError(f"params: {name} is declared positive but is negative: {value.min():g}.")


def _fits(values: Values, where: sp.Expr, length: int) -> bool:
    if isinstance(where, Index):
        return values.size(where) == length
    return not where.is_Integer or 0 <= where < length


def check_conditions(
    values: Values, conditions: Iterable[Condition], times: np.ndarray | None
) -> None:
    """Rates, and whatever stands under a root, must not be negative at the given times."""
    for condition in conditions:
        names = {label_of(leaf).name for leaf in parameters_in(condition)}
        if not names <= set(values.given):
            continue
        if isinstance(condition, RateMatrix):
            values.spectrum(condition)
            continue
        indices = sorted(condition.atoms(Index), key=str)
        unknown = any(is_traced(values.given[name]) for name in names)
        if unknown or len(indices) > 1 or (times is None and condition.has(t)):
            continue
        grid = {each: places[..., None] for each, places in values.grid(indices).items()}
        value = np.asarray(
            evaluate(condition, values.lookup(grid, lambda x: times if x == t else None), np)
        )
        size = np.nanmax(np.abs(value), initial=0)
        if (np.abs(value.imag) > 1e-12 * size).any() or (value.real < -1e-12 * size).any():
            raise ValueError(
                f"params: {condition} is a rate or stands under a root, so it must not be "
                f"negative or complex; it takes the value {value.flat[value.real.argmin()]:.3g}."
            )
