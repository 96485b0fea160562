"""Observables, and quantities that are functions of several expectation values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.operator import Operator, Sum, as_operator, sx, sy, sz
from keldyshtwa.operators.products import PAULI

Array = Any
_PAULIS = np.array([np.eye(2), *(np.array(p, dtype=complex) for p in PAULI.values())])
_PAIRS = np.einsum("aij,bkl->abikjl", _PAULIS, _PAULIS).reshape(16, 4, 4)


@dataclass(frozen=True)
class Statistic:
    """A function of the means of some real quantities. Make one with `kt.observables`."""

    _kind: str
    _components: tuple[Polynomial, ...]


def _density(means: Array, xp: Any) -> Array:
    basis = _PAULIS / 2 if means.shape[-1] == 4 else _PAIRS / 4
    return xp.einsum("...a,aij->...ij", means + 0j, basis)


def _concurrence(means: Array, xp: Any) -> Array:
    rho, flip = _density(means, xp), _PAIRS[10]
    roots = xp.sqrt(xp.maximum(xp.linalg.eigvals(rho @ flip @ rho.conj() @ flip).real, 0))
    return xp.maximum(2 * roots.max(axis=-1) - roots.sum(axis=-1), 0)


def _g2(means: Array, xp: Any) -> Array:
    return means[..., 1] / means[..., 0] ** 2


def _squeezing(means: Array, xp: Any) -> Array:
    count, spin = means[..., 0], means[..., 1:4]
    second = means[..., 4 + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
    square = (spin * spin).sum(axis=-1)
    across = np.eye(3) - spin[..., :, None] * spin[..., None, :] / square[..., None, None]
    block = across @ second @ across
    half = xp.einsum("...ii->...", block) / 2
    spread = xp.sqrt(xp.maximum(xp.einsum("...ij,...ji->...", block, block) / 2 - half**2, 0))
    return count * (half - spread) / square


FUNCTIONS: dict[str, Callable[[Array, Any], Array]] = {
    "real": lambda means, xp: means[..., 0],
    "complex": lambda means, xp: means[..., 0] + 1j * means[..., 1],
    "vector": lambda means, xp: means,
    "density": _density,
    "concurrence": _concurrence,
    "g2": _g2,
    "squeezing": _squeezing,
}
"""By kind, as saved with results. Each takes the means along the last axis."""
LINEAR = ("real", "complex", "vector", "density")


def estimate(kind: str, means: Array, covariance: Array, xp: Any = np) -> tuple[Array, Array]:
    """A value and its standard error, from means and the covariance of those means.

    The error of a nonlinear function is taken from steps of one standard deviation along each
    principal axis, which also serves where the function has a kink.
    """
    function = FUNCTIONS[kind]
    with np.errstate(all="ignore"):
        value = function(means, xp)
        if kind in LINEAR:
            weights = function(np.eye(means.shape[-1]), np)
            flat = weights.reshape(len(weights), -1)
            variance = xp.einsum("ak,...ab,bk->...k", flat.conj(), covariance, flat).real
            positive = variance > 0
            return value, xp.where(positive, xp.sqrt(xp.where(positive, variance, 1)), 0).reshape(
                value.shape
            )
        scales = xp.sqrt(xp.maximum(xp.einsum("...aa->...a", covariance), 1e-300))
        variances, axes = xp.linalg.eigh(covariance / scales[..., None] / scales[..., None, :])
        steps = xp.swapaxes(
            scales[..., None] * axes * xp.sqrt(xp.maximum(variances, 0))[..., None, :], -1, -2
        )
        above, below = (function(means[..., None, :] + sign * steps, xp) for sign in (1, -1))
        return value, xp.sqrt(((above - below) ** 2).sum(axis=-1)) / 2


def _statistic(kind: str, operators: list[Any]) -> Statistic:
    return Statistic(kind, tuple(as_operator(each, "operator")._polynomial for each in operators))


def bloch_vector(site: Any = 0) -> Statistic:
    """(⟨σx⟩, ⟨σy⟩, ⟨σz⟩) along the last axis. Its samples are the points on the sphere."""
    return _statistic("vector", [sx(site), sy(site), sz(site)])


def _strings(sites: tuple[Any, ...]) -> list[Operator]:
    if len(sites) not in (1, 2) or len(set(sites)) < len(sites):
        raise ValueError(f"sites: expected one site or two different ones, got {sites}.")
    if len(sites) == 2 and any(isinstance(site, Index) for site in sites):
        raise ValueError("sites: two spins are named by their numbers, since indices may coincide.")
    letters: list[list[Any]] = [[1, sx(site), sy(site), sz(site)] for site in sites]
    return [word[0] * word[-1] if len(word) == 2 else word[0] for word in product(*letters)]


def density_matrix(*sites: Any) -> Statistic:
    """The reduced density matrix of one or two spins, in the basis (↑, ↓) or (↑↑, ↑↓, ↓↑, ↓↓)."""
    return _statistic("density", _strings(sites))


def concurrence(first: int = 0, second: int = 1) -> Statistic:
    """Wootters' concurrence of two spins. Negative eigenvalues of ρρ̃ count as zero."""
    return _statistic("concurrence", _strings((first, second)))


def g2(field: Operator) -> Statistic:
    """g⁽²⁾(0) = ⟨E†E†EE⟩/⟨E†E⟩² of a lowering operator E, such as Σ c_n σ⁻_n or a."""
    field = as_operator(field, "field")
    square = field * field
    return _statistic("g2", [field.dag() * field, square.dag() * square])


def squeezing(spins: Any) -> Statistic:
    """Wineland's ξ² = N·min Var(S⊥)/|⟨S⟩|², for the spins under an index or in a list of sites."""

    def total(make: Callable[[Any], Any]) -> Any:
        return Sum(make(spins), spins) if isinstance(spins, Index) else sum(map(make, spins))

    sums = [total(pauli) for pauli in (sx, sy, sz)]
    second = [(sums[a] * sums[b] + sums[b] * sums[a]) / 2 for a in range(3) for b in range(a, 3)]
    return _statistic("squeezing", [total(lambda site: 1), *sums, *second])
