"""Functions of several expectation values, and their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import numpy as np

from keldyshtwa.algebra.functions import Array
from keldyshtwa.numerics.lapack import one_by_one
from keldyshtwa.sites.spin import PAULI

from .userformula import evaluate, in_real_quantities, is_function

COUNTING, RENYI = "counting", "renyi"
_PAULIS = np.array([np.eye(2), *(np.array(p, dtype=complex) for p in PAULI.values())])
_PAIRS = np.einsum("aij,bkl->abikjl", _PAULIS, _PAULIS).reshape(16, 4, 4)
_COMPLEX = np.kron(np.eye(3), [[1], [1j]])  # from three real and imaginary parts to three numbers


def _density(means: Array, xp: ModuleType) -> Array:
    basis = _PAULIS / 2 if means.shape[-1] == 4 else _PAIRS / 4
    return xp.einsum("...a,aij->...ij", means + 0j, basis)


def _concurrence(means: Array, xp: ModuleType) -> Array:
    """The paper's `eq:Concurrence-definition`, with the spin flip of `eq:Concurrence-Rhotilde`."""

    def squares(means: Array) -> Array:
        rho, flip = _density(means, xp), _PAIRS[10]
        return xp.linalg.eigvals(rho @ flip @ rho.conj() @ flip).real

    roots = xp.sqrt(xp.maximum(one_by_one(squares, means, 1, xp), 0))
    return xp.maximum(2 * roots.max(axis=-1) - roots.sum(axis=-1), 0)


def _g2(means: Array, xp: ModuleType) -> Array:
    return means[..., 1] / means[..., 0] ** 2


def _squeezing(means: Array, xp: ModuleType) -> Array:
    count, spin = means[..., 0], means[..., 1:4]
    second = means[..., 4 + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
    square = (spin * spin).sum(axis=-1)
    across = np.eye(3) - spin[..., :, None] * spin[..., None, :] / square[..., None, None]
    block = across @ second @ across
    half = xp.einsum("...ii->...", block) / 2
    spread = xp.sqrt(xp.maximum(xp.einsum("...ij,...ji->...", block, block) / 2 - half**2, 0))
    return count * (half - spread) / square


def _covariance(means: Array, xp: ModuleType) -> Array:
    return means[..., 2] - means[..., 0] * means[..., 1]


def _purity(means: Array) -> Array:
    """tr ρ², from the means of d² Hermitian operators with tr(AB) = d δ_AB."""
    return (means * means).sum(axis=-1) / means.shape[-1] ** 0.5


FUNCTIONS: dict[str, Callable[[Array, ModuleType], Array]] = {
    "real": lambda means, xp: means[..., 0],
    "complex": lambda means, xp: means[..., 0] + 1j * means[..., 1],
    "vector": lambda means, xp: means,
    "density": _density,
    "concurrence": _concurrence,
    "g2": _g2,
    "squeezing": _squeezing,
    "covariance": _covariance,
    "complex covariance": lambda means, xp: _covariance(means @ _COMPLEX, xp),
    COUNTING: lambda means, xp: means[..., : means.shape[-1] // 2],  # The rest are their squares.
    RENYI: lambda means, xp: 0.0 - xp.log(_purity(means)),
}
"""By kind, as saved with results. Each takes the means along the last axis."""
LINEAR = ("real", "complex", "vector", "density", COUNTING)
COVARIANCES = ("covariance", "complex covariance")


def function_of(kind: str) -> Callable[[Array, ModuleType], Array]:
    """The entry of `FUNCTIONS`, or a user's own function."""
    return partial(evaluate, kind) if is_function(kind) else FUNCTIONS[kind]


def exact_value(kind: str | None, means: np.ndarray, unreal: Sequence[bool]) -> np.ndarray:
    """From the complex means of an observable's components, of which some may be `unreal`."""
    if kind is None:
        return means[..., 0] + 0j if unreal[0] else means[..., 0].real
    if is_function(kind):
        kind, rows = in_real_quantities(kind, unreal), np.moveaxis(means, -1, 0)
        parts = ((x.real, x.imag)[: 1 + both] for x, both in zip(rows, unreal, strict=True))
        means = np.stack([part for each in parts for part in each], axis=-1)
    with np.errstate(all="ignore"):
        return function_of(kind)(means.real, np)


def _root(square: Array, xp: ModuleType) -> Array:
    """Zero where the square is not positive, with a finite derivative there."""
    positive = square > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, square, 1)), 0)


def _with_error(means: Array, errors: Array, xp: ModuleType) -> tuple[Array, Array]:
    """⟨C⟩ − ⟨A⟩⟨B⟩ without the bias of a product of two means, and its error to second order."""
    numbers = _COMPLEX if means.shape[-1] == 6 else np.eye(3)
    means = means @ numbers
    plain, mixed = (numbers.T @ errors @ each for each in (numbers, numbers.conj()))
    slope = xp.stack([-means[..., 1], -means[..., 0], xp.ones_like(means[..., 2])], axis=-1)
    first = (slope[..., :, None] * mixed * slope[..., None, :].conj()).sum(axis=(-2, -1))
    second = mixed[..., 0, 0] * mixed[..., 1, 1] + mixed[..., 0, 1] * mixed[..., 1, 0]
    return _covariance(means, xp) + plain[..., 0, 1], _root((first + second).real, xp)


def _renyi(means: Array, errors: Array, xp: ModuleType) -> tuple[Array, Array]:
    """For means m with the covariance C, m·m is too large by tr C, and has the variance
    4 m·Cm + 2 tr C². In a pure or a fully mixed state the second term may be all there is. The
    sampled m·Cm is too large in turn, by tr C²."""
    states = means.shape[-1] ** 0.5
    purity = _purity(means) - xp.einsum("...aa->...", errors) / states
    second = (errors * errors).sum(axis=(-2, -1))
    first = xp.maximum(xp.einsum("...a,...ab,...b->...", means, errors, means) - second, 0)
    purity = xp.where(purity > 0, purity, np.nan)
    return 0.0 - xp.log(purity), _root(4 * first + 2 * second, xp) / states / purity


def estimate(
    kind: str, means: Array, covariance: Array, xp: ModuleType = np
) -> tuple[Array, Array]:
    """A value and its standard error, from means and the covariance of those means.

    The error of a nonlinear function is taken from steps of one standard deviation along each
    principal axis, which also serves where the function has a kink. For a user's function it
    includes the curvature along those axes, which is all that is left at an extremum.
    """
    if kind in COVARIANCES:
        return _with_error(means, covariance, xp)
    if kind == RENYI:
        return _renyi(means, covariance, xp)
    function = function_of(kind)
    with np.errstate(all="ignore"):
        value = function(means, xp)
        if kind in LINEAR:
            weights = function(np.eye(means.shape[-1]), np)
            flat = weights.reshape(len(weights), -1)
            variance = xp.einsum("ak,...ab,bk->...k", flat.conj(), covariance, flat).real
            return value, _root(variance, xp).reshape(value.shape)
        least = max(1e-300, float(np.finfo(covariance.dtype).tiny))
        scales = xp.sqrt(xp.maximum(xp.einsum("...aa->...a", covariance), least))
        scaled = covariance / scales[..., None] / scales[..., None, :]
        variances, axes = one_by_one(xp.linalg.eigh, scaled, 2, xp)
        steps = xp.swapaxes(
            scales[..., None] * axes * xp.sqrt(xp.maximum(variances, 0))[..., None, :], -1, -2
        )
        above, below = (function(means[..., None, :] + sign * steps, xp) for sign in (1, -1))
        squares = xp.abs(above - below) ** 2
        if is_function(kind):
            squares = squares + 2 * xp.abs(above + below - 2 * value[..., None]) ** 2
        return value, xp.sqrt(squares.sum(axis=-1)) / 2
