"""Splits a ket or a density matrix into the states of single sites and Bell pairs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from math import prod

import numpy as np

from keldyshtwa.numerics.inputs.initial import BELL, Part, State, StateCore
from keldyshtwa.operators.families import Levels
from keldyshtwa.operators.operator import Operator
from keldyshtwa.sites.levels import state_row

from .gaussianfit import gaussian_row
from .tensorfactors import TensorFactor

_SAME, _TYPED = 1e-12, 1e-6


def _normalised(state: np.ndarray) -> np.ndarray:
    total = np.vdot(state, state).real if state.ndim == 1 else np.trace(state).real
    if abs(total - 1) > _TYPED:
        raise ValueError(
            f"qobj: the trace or squared length of a state is 1, and this has {total:.7g}. Pass "
            "qobj.unit()."
        )
    if state.ndim == 1:
        return state / np.sqrt(total)
    if abs(state - state.conj().T).max() > _TYPED:
        raise ValueError("qobj: a density matrix is Hermitian, and this is not. Is it an operator?")
    return (state + state.conj().T) / (2 * total)


def _unfolded(state: np.ndarray, dims: Sequence[int], group: Sequence[int]) -> np.ndarray:
    """Of shape (group, rest) for a ket, and (group, rest, group, rest) for a matrix."""
    order = [*group, *(k for k in range(len(dims)) if k not in group)]
    axes = [k + side * len(dims) for side in range(state.ndim) for k in order]
    inside = prod(dims[k] for k in group)
    shape = (inside, prod(dims) // inside) * state.ndim
    return state.reshape([*dims] * state.ndim).transpose(axes).reshape(shape)


def _reduced(state: np.ndarray, dims: Sequence[int], group: Sequence[int]) -> np.ndarray:
    parts = _unfolded(state, dims, group)
    return parts @ parts.conj().T if state.ndim == 1 else np.einsum("arbr->ab", parts)


def _stands_alone(state: np.ndarray, dims: Sequence[int], group: Sequence[int]) -> bool:
    """Whether the state is the product of one of the group and one of the rest."""
    parts = _unfolded(state, dims, group)
    if state.ndim == 1:
        column = parts[:, np.linalg.norm(parts, axis=0).argmax()]
        product = np.outer(column, column.conj() @ parts) / np.vdot(column, column)
    else:
        product = np.einsum("ab,rs->arbs", np.einsum("arbr->ab", parts), np.einsum("aras", parts))
    return bool(np.linalg.norm(parts - product) <= _SAME)


def _bell_name(rho: np.ndarray) -> str | None:
    close = (name for name, v in BELL.items() if abs(rho - np.outer(v, v) / 2).max() <= _SAME)
    return next(close, None)


def _direction(rho: np.ndarray) -> np.ndarray:
    """⟨S⟩/S, which is the Bloch vector of a spin-1/2. The first level has m = S."""
    size, levels = len(rho), np.arange(len(rho))
    plus = rho.diagonal(-1) @ np.sqrt(levels[1:] * levels[:0:-1])
    z = rho.diagonal().real @ ((size - 1) / 2 - levels)
    return np.array([plus.real, plus.imag, z]) * 2 / (size - 1) + 0.0


def _spin_row(rho: np.ndarray, factor: TensorFactor) -> np.ndarray:
    vector = _direction(rho)
    length = np.linalg.norm(vector)
    if factor.size == 2:
        return vector / length if length > 1 - _SAME else vector
    row = vector / length if length > 0.5 else np.zeros(3)
    if abs(factor.kind.density(row, factor.size, False) - rho).max() > _SAME * factor.size:
        raise ValueError(
            f"qobj: the state of {factor} is neither coherent nor fully mixed, and a large spin "
            "can be sampled in no other. For up to ten levels, take a family from kt.levels."
        )
    return row


def _shown(row: np.ndarray) -> str:
    return ", ".join(f"{value + 0.0:.6g}" for value in row.round(12))


def _of_site(rho: np.ndarray, factor: TensorFactor) -> State:
    owner, site = factor.owner, factor.site
    if np.linalg.eigvalsh(rho)[0] < -_TYPED:
        raise ValueError(
            f"qobj: a density matrix has no negative eigenvalue, and that of {factor} has. Is it "
            "an operator?"
        )
    if isinstance(owner, Operator):
        row = gaussian_row(rho, factor)
        text = f"gaussian(Re α, Im α, n, r, phase = {_shown(row)}; {owner})"
    elif isinstance(owner, Levels):
        row, text = state_row(rho), f"matrix(…, {owner}, sites={site})"
    else:
        row = _spin_row(rho, factor)
        text = f"bloch([{_shown(row)}], {site if owner is None else f'{owner}[{site}]'})"
    return State(StateCore((Part(factor.family, (site,), row),), text))


def state_of(given: np.ndarray, factors: Sequence[TensorFactor]) -> State:
    state, dims = _normalised(given), [factor.size for factor in factors]
    joined = [k for k in range(len(dims)) if not _stands_alone(state, dims, [k])]
    left, pairs = set(joined), []
    for pair in combinations([k for k in joined if factors[k].owner is None], 2):
        name = _bell_name(_reduced(state, dims, pair)) if left.issuperset(pair) else None
        if name and _stands_alone(state, dims, pair):
            left -= set(pair)
            sites = tuple(factors[k].site for k in pair)
            part = Part(factors[pair[0]].family, sites, np.zeros(3), name)
            pairs.append(State(StateCore((part,), f"bell({name!r}, sites={sites})")))
    if left:
        names = ", ".join(str(factors[k]) for k in sorted(left))
        raise ValueError(
            f"qobj: {names} are entangled or correlated, so this state cannot be sampled. Only "
            "products of the states of single sites and of the four Bell pairs of kt.states.bell "
            "can. Start from one, and let H prepare the state."
        )
    singles = []
    for k in sorted(set(range(len(dims))) - set(joined)):
        singles.append(_of_site(_reduced(state, dims, [k]), factors[k]))
    if not singles + pairs:
        raise ValueError("qobj: a state of dimension 1 describes no site. Use kt.states.")
    return reduce(State.__mul__, singles + pairs)
