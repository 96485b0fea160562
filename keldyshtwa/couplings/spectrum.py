"""The smallest eigenvalue and the square root of a rate matrix, without forming it if possible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .coupling import Coupling, as_coupling
from .formats import Diagonal, LowRank, Sparse

TOLERANCE = 1e-10
"""A matrix may miss being positive by this share of its sites' own rates, as rounded data do."""
_GRADED = 1e-4
_DENSE_UP_TO = 1500


@dataclass(frozen=True)
class RateSpectrum:
    """`least` eigenvalue, and `factor(shift)`: a matrix U with UU† = Γ − shift."""

    least: float
    scale: float
    factor: Callable[[float], Coupling]


def _rounding(size: int, scale: float) -> float:
    """The error of a computed eigenvalue."""
    return float(8 * np.finfo(float).eps * np.sqrt(size) * scale)


def _columns(vectors: np.ndarray, values: np.ndarray, scale: float) -> Coupling:
    # A negative eigenvalue shows how far the entries were rounded.
    kept = values > max(_rounding(len(vectors), scale), -2 * values.min())
    if not kept.any():
        return Coupling((len(vectors), 1))
    return as_coupling(vectors[:, kept] * np.sqrt(values[kept]), "rate")


def _dense(rates: Coupling) -> RateSpectrum:
    values, vectors = np.linalg.eigh(rates.toarray())
    scale = float(np.abs(values).max())
    return RateSpectrum(float(values[0]), scale, lambda by: _columns(vectors, values - by, scale))


def _low_rank(rates: Coupling, level: float) -> RateSpectrum | None:
    """For a multiple of the unit matrix plus a positive matrix of low rank."""
    spans = [k.left for k in rates.core.summands if isinstance(k, LowRank)]
    basis, _ = np.linalg.qr(np.concatenate(spans).T)
    values, vectors = np.linalg.eigh(basis.T @ (rates @ basis))
    scale = max(float(np.abs(values).max()), abs(level))
    if basis.shape[1] >= len(basis):
        return None
    if values[0] < level - _rounding(len(basis), scale):
        least = float(values[0])
        return RateSpectrum(least, scale, lambda by: _dense(rates).factor(by))
    vectors = basis @ vectors

    def factor(shift: float) -> Coupling:
        rest = max(level - shift, 0.0)
        if not rest:
            return _columns(vectors, values - level, scale)
        roots = np.sqrt(np.maximum(values - shift, 0)) - np.sqrt(rest)
        unit = Coupling(rates.shape, (Diagonal(np.full(len(basis), np.sqrt(rest))),))
        return unit + outer(vectors * roots, vectors)

    return RateSpectrum(level, scale, factor)


def outer(left: np.ndarray, right: np.ndarray) -> Coupling:
    """left @ right†, for arrays of shape (sites, rank)."""
    shape, u, v = (len(left), len(right)), left.T, right.T
    if not (np.iscomplexobj(u) or np.iscomplexobj(v)):
        return Coupling(shape, (LowRank(u.copy(), v.copy()),))
    both = np.concatenate([v.real, v.imag])
    real = LowRank(np.concatenate([u.real, u.imag]), both)
    return Coupling(shape, (real,), (LowRank(np.concatenate([u.imag, -u.real]), both),))


def _sparse(matrix: scipy.sparse.csr_array) -> RateSpectrum:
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
    margin = _rounding(1, scale)
    while high - low > margin:
        middle = (low + high) / 2
        low, high = (low, middle) if cholesky(middle) is None else (middle, high)
    return RateSpectrum(low, scale, lambda by: as_coupling(cholesky(min(by, low) - margin), "rate"))


def _diagonal(rates: Coupling) -> RateSpectrum:
    entries = rates.diagonal().real

    def factor(shift: float) -> Coupling:
        return Coupling(rates.shape, (Diagonal(np.sqrt(np.maximum(entries - shift, 0))),))

    return RateSpectrum(float(entries.min()), float(np.abs(entries).max()), factor)


def _spectrum(rates: Coupling) -> RateSpectrum:
    kinds = {type(kernel) for kernel in rates.core.summands}
    if kinds <= {Diagonal}:
        return _diagonal(rates)
    if kinds <= {LowRank, Diagonal}:
        level = sum(k.entries for k in rates.core.real if isinstance(k, Diagonal)) + np.zeros(1)
        if np.ptp(level) == 0 and (found := _low_rank(rates, float(level[0]))):
            return found
    if kinds <= {Sparse, Diagonal} and rates.shape[0] > _DENSE_UP_TO:
        terms = [
            unit
            * (k.to_scipy() if isinstance(k, Sparse) else scipy.sparse.diags_array(k.diagonal()))
            for unit, part in ((1, rates.core.real), (1j, rates.core.imaginary))
            for k in part
        ]
        return _sparse(scipy.sparse.csr_array(sum(terms)))
    return _dense(rates)


def _weighted(matrix: Coupling, rows: np.ndarray, columns: np.ndarray) -> Coupling:
    parts = matrix.core.real, matrix.core.imaginary
    return Coupling(matrix.shape, *(tuple(k.weighted(rows, columns) for k in p) for p in parts))


def _balanced(rates: Coupling, roots: np.ndarray) -> RateSpectrum:
    """That of Γ_mn/√(Γ_mm Γ_nn), in which the rounding of fast sites cannot hide slow ones."""
    found = _spectrum(_weighted(rates, 1 / roots, 1 / roots))

    def factor(_: float) -> Coupling:
        balanced = found.factor(0.0)
        return _weighted(balanced, roots, np.ones(balanced.shape[1]))

    return RateSpectrum(found.least, found.scale, factor)


def _is_hermitian(rates: Coupling, roots: np.ndarray) -> bool:
    probe = np.random.default_rng(0).normal(size=len(roots)) / roots
    image, adjoint = rates @ probe, (rates.T @ probe).conj()
    allowed = 100 * TOLERANCE * np.linalg.norm(image / roots) * roots
    rounding = _rounding(len(roots), roots.max() ** 2) * np.abs(probe).max()
    return bool((np.abs(image - adjoint) <= allowed + rounding).all())


def rate_spectrum(rates: Coupling, name: str) -> RateSpectrum:
    """The spectrum of a rate matrix, which is checked to be Hermitian and not negative.

    A least eigenvalue that is too small to be known well is given as zero. The factor holds it.
    """
    own = np.abs(rates.diagonal())
    roots = np.sqrt(np.maximum(own, own[own > 0].min() if own.any() else 1.0))
    if not _is_hermitian(rates, roots):
        raise ValueError(f"The rate matrix {name} is not Hermitian. Γ[m, n] must be conj(Γ[n, m]).")
    found = _spectrum(rates)
    diagonal = all(isinstance(kernel, Diagonal) for kernel in rates.core.summands)
    if found.least > (0 if diagonal else TOLERANCE * found.scale):
        return found
    graded = roots.min() ** 2 < _GRADED * roots.max() ** 2
    judged = _balanced(rates, roots) if graded else found
    if judged.least >= -TOLERANCE * judged.scale:
        return RateSpectrum(0.0, found.scale, judged.factor)
    # The slow sites' entries may be nothing but the rounding of the fast ones'.
    if found.least >= -_rounding(len(roots), found.scale):
        return RateSpectrum(0.0, found.scale, found.factor)
    raise ValueError(
        f"The rate matrix {name} is not positive semidefinite: it has the eigenvalue "
        f"{found.least:.3g}. Check that its diagonal holds the single-site rates."
    )
