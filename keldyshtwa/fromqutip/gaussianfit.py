"""Finds the Gaussian state that a truncated density matrix of one mode stands for."""

from __future__ import annotations

import warnings

import numpy as np

from .tensorfactors import TensorFactor

_NOISE, _AGREES, _WORST, _REMARKABLE = 1e-12, 1e-9, 0.03, 1e-4
_LEAST_LEVELS = 4


def _relation(rho: np.ndarray) -> tuple[complex, complex, float]:
    """b, A and C in aρ = bρ + A a†ρ + C ρa, which holds for Gaussian states and no others.

    Unlike the moments, it is not changed by cutting a state off. A is zero without squeezing, and
    C for a pure state.
    """
    a = np.diag(np.sqrt(np.arange(1.0, len(rho))), 1)
    target, *terms = (each[:-1].ravel() for each in (a @ rho, rho, a.T @ rho, rho @ a))
    columns = np.stack(terms, axis=1)
    found = np.linalg.lstsq(columns, target)[0]
    misfit = np.linalg.norm(columns @ found - target)
    kept = abs(found) > len(rho) * (_NOISE + misfit * _edge(rho))
    found[:], found[kept] = 0, np.linalg.lstsq(columns[:, kept], target)[0]
    return found[0], found[1], found[2].real


def _edge(rho: np.ndarray) -> float:
    """The amplitude in the two highest Fock states."""
    return float(np.sqrt(abs(rho.diagonal()[-2:].sum())))


def _row(b: complex, A: complex, C: float) -> np.ndarray | None:
    """(Re α, Im α, n, r, phase), from the traces of the relation with 1, a and a†."""
    if not (0 <= C < 1 - abs(A) - _AGREES):
        return None
    determinant = (1 - C) ** 2 - abs(A) ** 2
    alpha = ((1 - C) * b + A * np.conj(b)) / determinant
    square = A / determinant  # ⟨aa⟩ − α² = −(n + ½) exp(i·phase) sinh 2r
    product = C / determinant  # n(n + 1)
    n = product / (0.5 + np.sqrt(0.25 + product))
    r = np.arcsinh(abs(square) / (n + 0.5)) / 2
    return np.array([alpha.real, alpha.imag, n, r, np.angle(-square) if r else 0])


def gaussian_row(rho: np.ndarray, factor: TensorFactor) -> np.ndarray:
    size = len(rho)
    if abs(rho[1:]).max(initial=0) <= _NOISE:
        return np.zeros(5)
    row = _row(*_relation(rho)) if size >= _LEAST_LEVELS else None
    if row is not None and factor.kind.mean_level(row) < size:
        gaussian = factor.kind.density(row, size, False)
        # QuTiP displaces and squeezes with truncated matrices, which reflect at the cutoff.
        distance, edge = abs(gaussian - rho).max(), _edge(gaussian)
        if distance <= _AGREES + min(edge, _WORST):
            if (off := max(distance, edge**2)) > _REMARKABLE:
                warnings.warn(
                    f"qobj: the state of {factor} reaches its cutoff, and differs by {off:.1g} "
                    "from the Gaussian state that is returned. Raise the cutoff.",
                    stacklevel=5,
                )
            return row
    raise ValueError(
        f"qobj: the state of {factor} is not Gaussian, or {size} Fock states are too few to tell. "
        "Only coherent, squeezed and thermal states can be sampled, and no Fock or cat states. For "
        "one of the former, raise the cutoff or use kt.states."
    )
