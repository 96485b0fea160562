"""The coefficients of a polynomial as real arrays, and what compiled code may assume of them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import cached, conjugate, is_complex, leaves
from keldyshtwa.algebra.symbols import Defined, Field, Index, index, t
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.couplings.symmetry import is_zero, parity
from keldyshtwa.numerics.inputs.patterns import pattern
from keldyshtwa.numerics.inputs.values import Values, full_name, is_traced, label_of

MAX_TENSOR_ENTRIES = 5_000_000


@dataclass(frozen=True)
class Factor:
    """A coefficient in the standard indices `indices`.

    kind: "plain" for a scalar or a vector, "matrix" for one that multiplies a vector, and
    "tensor" for a list of entries. A `moving` one is evaluated anew at every step.
    """

    expr: sp.Expr
    indices: tuple[Index, ...]
    kind: str
    moving: bool


FactorData: TypeAlias = Any
"""The numbers of one factor: a pytree, whose form its `Traits` give."""


class Traits(NamedTuple):
    """For the real and the imaginary part: None if absent, else 1, −1 or 0 for a matrix that
    is symmetric, antisymmetric or neither."""

    real: int | None
    imaginary: int | None


@cached
def is_moving(expr: sp.Expr, own_fields: tuple[sp.Symbol, ...]) -> bool:
    return bool(expr.has(t, Field, *own_fields))


@cached
def standard(
    expr: sp.Expr, labels: tuple[Index, ...], kind: str, moving: bool
) -> tuple[Factor, tuple[Index, ...], bool]:
    """One spelling for a coefficient, its transposes and its conjugate, which then share data.

    Gives the factor, the labels that its indices stand for, and whether it is conjugated.
    """
    candidates = []
    for order in permutations(labels):
        names = tuple(index(f"_f{k}", label.size) for k, label in enumerate(order))
        renamed = expr.xreplace(dict(zip(order, names, strict=True)))
        for conjugated, form in ((False, renamed), (True, conjugate(renamed))):
            rank = form.count(sp.conjugate), str(form), conjugated
            candidates.append((rank, Factor(form, names, kind, moving), order, conjugated))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _matrix(coupling: Coupling) -> tuple[Traits, FactorData]:
    traits, data = [], []
    known = coupling.shape[0] == coupling.shape[1] and not any(map(is_traced, coupling.core.arrays))
    for kernels in (coupling.core.real, coupling.core.imaginary):
        sign = None if not kernels else parity(kernels) if known else 0
        traits.append(sign)
        data.append((kernels, None if sign else tuple(each.transposed() for each in kernels)))
    return Traits(*traits), tuple(data)


def is_absent(factor: Factor, data: FactorData) -> bool:
    """Whether every number that `bind` stored for a factor is zero."""
    if factor.moving:
        return False
    if factor.kind == "matrix":
        return all(is_zero(kernel) for kernels, _ in data for kernel in kernels)
    parts = data[1] if factor.kind == "tensor" else data
    return not any(part is not None and part.any() for part in parts)


def _parts(value: Any, xp: ModuleType) -> tuple[Traits, FactorData]:
    value = (xp if is_traced(value) else np).asarray(value) * 1.0
    if value.dtype.kind == "c":
        return Traits(0, 0), (value.real, value.imag)
    return Traits(0, None), (value, None)


def _entries(factor: Factor, values: Values) -> tuple[tuple[np.ndarray, ...], Any, sp.Expr]:
    if found := pattern(values, factor.expr, factor.indices):
        places, entries, rest = found
        return tuple(places[each] for each in factor.indices), entries, rest
    shape = tuple(map(values.size, factor.indices))
    if np.prod(shape, dtype=float) > MAX_TENSOR_ENTRIES:
        raise ValueError(
            f"The coupling {factor.expr} joins its indices in a way that needs all "
            f"{' × '.join(map(str, shape))} entries; the limit is {MAX_TENSOR_ENTRIES:,}. Write it "
            "as a product of vectors and matrices."
        )
    return tuple(np.indices(shape, np.int32).reshape(len(shape), -1)), 1.0, factor.expr


def _diagonal_only(factor: Factor) -> bool:
    repeated = (x for x in factor.expr.atoms(sp.Indexed) if len(set(x.indices)) < len(x.indices))
    return any(x in sp.Mul.make_args(factor.expr) for x in repeated)


def raw_arrays(factor: Factor, values: Values, own_fields: tuple[sp.Symbol, ...]) -> dict[str, Any]:
    """What a moving factor needs to be evaluated inside compiled code."""
    found = {}
    for label in map(label_of, leaves(factor.expr)):
        fixed = label.is_Symbol and not isinstance(label, Index | Field) and label != t
        if (
            fixed
            and label not in own_fields
            and not (isinstance(label, Defined) and not hasattr(label.tag, "entry"))
        ):
            value = values.array(label)
            found[raw_name(label)] = value.toarray() if isinstance(value, Coupling) else value
    return found


def raw_name(label: sp.Symbol) -> str:
    return label.key if isinstance(label, Defined) else full_name(label)


def bind(
    factor: Factor, values: Values, own_fields: tuple[sp.Symbol, ...]
) -> tuple[Traits, FactorData]:
    """The traits of a factor, on which compiled code depends, and its data, on
    which it does not."""
    if factor.moving:
        raw = raw_arrays(factor, values, own_fields)
        declared = [label_of(x) for x in leaves(factor.expr) if is_complex(x)]
        given = any(raw[raw_name(x)].dtype.kind == "c" for x in declared if raw_name(x) in raw)
        unreal = factor.expr.has(sp.I) or given or any(isinstance(x, Field) for x in declared)
        return Traits(0, 0 if unreal else None), raw
    if factor.kind == "matrix":
        return _matrix(values.matrix(factor.expr, *factor.indices))
    if factor.kind == "tensor":
        places, entries, rest = _entries(factor, values)
        entries = entries * values.finite(rest, dict(zip(factor.indices, places, strict=True)))
        traits, parts = _parts(entries * np.ones(len(places[0])), values.xp)
        return traits, (places, parts)
    value = values.finite(factor.expr, values.grid(factor.indices))
    if _diagonal_only(factor) and not is_traced(value) and not np.any(value):
        return Traits(None, None), (None, None)
    if factor.indices:
        value = (value * np.ones(values.size(factor.indices[0])))[:, None]
    return _parts(value, values.xp)
