"""The smallest eigenvalue and the square root of a rate matrix, without forming it if possible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .coupling import Coupling, as_coupling
from .kernels import Diagonal, LowRank, Sparse

# Negative eigenvalues below this fraction of the matrix's size are taken for rounding.
TOLERANCE = 1e-10
_DENSE_UP_TO = 1500


@dataclass(frozen=True)
class Spectrum:
    """`least` eigenvalue, and `factor(shift)`: a matrix U with UU† = Γ − shift."""

    least: float
    scale: float
    factor: Callable[[float], Coupling]


def _columns(vectors: np.ndarray, values: np.ndarray, scale: float) -> Coupling:
    kept = values > TOLERANCE * scale
    if not kept.any():
        return Coupling((len(vectors), 1))
    return as_coupling(vectors[:, kept] * np.sqrt(values[kept]), "rate")


def _dense(rates: Coupling) -> Spectrum:
    values, vectors = np.linalg.eigh(rates.toarray())
    scale = float(np.abs(values).max())
    return Spectrum(float(values[0]), scale, lambda by: _columns(vectors, values - by, scale))


def _low_rank(rates: Coupling, level: float) -> Spectrum | None:
    """For a multiple of the unit matrix plus a positive matrix of low rank."""
    spans = [k.left for k in rates._real + rates._imaginary if isinstance(k, LowRank)]
    basis, _ = np.linalg.qr(np.concatenate(spans).T)
    values, vectors = np.linalg.eigh(basis.T @ (rates @ basis))
    scale = max(float(np.abs(values).max()), abs(level))
    if basis.shape[1] >= len(basis):
        return None
    if values[0] < level - TOLERANCE * scale:
        least = float(values[0])
        return Spectrum(least, scale, lambda by: _dense(rates).factor(by))
    vectors = basis @ vectors

    def factor(shift: float) -> Coupling:
        rest = max(level - shift, 0.0)
        if rest <= TOLERANCE * scale:
            return _columns(vectors, values - level, scale)
        roots = np.sqrt(np.maximum(values - shift, 0)) - np.sqrt(rest)
        unit = Coupling(rates.shape, (Diagonal(np.full(len(basis), np.sqrt(rest))),))
        return unit + outer(vectors * roots, vectors)

    return Spectrum(level, scale, factor)


def outer(left: np.ndarray, right: np.ndarray) -> Coupling:
    """left @ right†, for arrays of shape (sites, rank)."""
    shape, u, v = (len(left), len(right)), left.T, right.T
    if not (np.iscomplexobj(u) or np.iscomplexobj(v)):
        return Coupling(shape, (LowRank(u.copy(), v.copy()),))
    both = np.concatenate([v.real, v.imag])
    real = LowRank(np.concatenate([u.real, u.imag]), both)
    return Coupling(shape, (real,), (LowRank(np.concatenate([u.imag, -u.real]), both),))


def _sparse(matrix: scipy.sparse.csr_array) -> Spectrum:
    """Bisects for the largest shift at which the matrix still has a Cholesky factor."""
    scale = float(abs(matrix).sum(axis=1).max())
    unit = scipy.sparse.eye_array(matrix.shape[0])

    def cholesky(shift: float) -> scipy.sparse.csr_array | None:
        try:
            parts = scipy.sparse.linalg.splu(
                (matrix - shift * unit).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return None
        pivots = parts.U.diagonal().real
        if pivots.min() <= 0 or (parts.perm_r != parts.perm_c).any():
            return None
        return (parts.L @ scipy.sparse.diags_array(np.sqrt(pivots))).tocsr()[parts.perm_r]

    low, high = -2 * scale, float(matrix.diagonal().real.min())
    while high - low > TOLERANCE * scale / 10:
        middle = (low + high) / 2
        low, high = (low, middle) if cholesky(middle) is None else (middle, high)
    margin = 2 * TOLERANCE * scale
    return Spectrum(low, scale, lambda shift: as_coupling(cholesky(shift - margin), "rate"))


def _diagonal(rates: Coupling) -> Spectrum:
    entries = rates.diagonal().real

    def factor(shift: float) -> Coupling:
        return Coupling(rates.shape, (Diagonal(np.sqrt(np.maximum(entries - shift, 0))),))

    return Spectrum(float(entries.min()), float(np.abs(entries).max()), factor)


def _spectrum(rates: Coupling) -> Spectrum:
    kinds = {type(kernel) for kernel in rates._real + rates._imaginary}
    if kinds <= {Diagonal}:
        return _diagonal(rates)
    if kinds <= {LowRank, Diagonal}:
        level = sum(k.entries for k in rates._real if isinstance(k, Diagonal)) + np.zeros(1)
        if np.ptp(level) == 0 and (found := _low_rank(rates, float(level[0]))):
            return found
    if kinds <= {Sparse, Diagonal} and rates.shape[0] > _DENSE_UP_TO:
        terms = [
            unit
            * (k.to_scipy() if isinstance(k, Sparse) else scipy.sparse.diags_array(k.diagonal()))
            for unit, part in ((1, rates._real), (1j, rates._imaginary))
            for k in part
        ]
        return _sparse(scipy.sparse.csr_array(sum(terms)))
    return _dense(rates)


def rate_spectrum(rates: Coupling, name: str) -> Spectrum:
    """The spectrum of a rate matrix, which is checked to be Hermitian and not negative."""
    probe = np.random.default_rng(0).normal(size=rates.shape[0])
    image, adjoint = rates @ probe, (rates.T @ probe).conj()
    if np.linalg.norm(image - adjoint) > 100 * TOLERANCE * np.linalg.norm(image):
        raise ValueError(f"The rate matrix {name} is not Hermitian. Γ[m, n] must be conj(Γ[n, m]).")
    found = _spectrum(rates)
    if found.least < -TOLERANCE * found.scale:
        raise ValueError(
            f"The rate matrix {name} is not positive semidefinite: it has the eigenvalue "
            f"{found.least:.3g}. Check that its diagonal holds the single-site rates."
        )
    least = found.least if found.least > TOLERANCE * found.scale else 0.0
    return Spectrum(least, found.scale, found.factor)
