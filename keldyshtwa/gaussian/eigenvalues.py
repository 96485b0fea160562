"""The eigenvalues of a Jacobian, and which of them decay.

A linewidth may be 10⁻¹⁸ of a frequency, and a free phase has a rate of 10⁻¹⁶ of it from rounding
alone. No threshold on their ratio tells the two apart. So small real parts are worked out to
more digits, and each is compared with what the rounding of the entries can do to that one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .uncertainty import CLEAR, EPS, Uncertain, exact_product

# Eigenvalues this close, relative to the largest entry, are refined together. That leaves an error
# of EPS² / _CLOSE.
_CLOSE = 1e-7


class Eigenvalues(NamedTuple):
    """Eigenvalues, the least damped first. A real part within its rounding is exactly zero.

    `blur` is the largest such rounding that could hide a damping on the diagonal, or zero.
    """

    values: np.ndarray
    blur: float

    @property
    def decay(self) -> bool:
        return bool((self.values.real < 0).all())

    @property
    def grow(self) -> bool:
        return bool((self.values.real > 0).any())

    @property
    def undamped(self) -> np.ndarray:
        return self.values[self.values.real == 0]


def _groups(joined: np.ndarray) -> Iterator[np.ndarray]:
    count, labels = connected_components(joined, connection="strong")
    return (labels == k for k in range(count))


def _refined(
    jacobian: Uncertain, schur: tuple[np.ndarray, np.ndarray], chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cluster of eigenvalues, from the Jacobian on their subspace, and each real part's error."""
    count, reorder = chosen.sum(), scipy.linalg.lapack.ztrsen
    right = reorder(chosen, *schur, job="N")[1][:, :count]
    left = reorder(~chosen, *schur, job="N")[1][:, -count:].conj().T
    left = np.linalg.solve(left @ right, left)
    shift = complex(schur[0].diagonal()[chosen].mean())
    block = left @ exact_product(jacobian.values, right, shift)
    offsets, vectors = np.linalg.eig(block)
    duals, size = np.linalg.pinv(vectors, rtol=0), np.linalg.norm(block)
    with np.errstate(all="ignore"):
        first_order = [
            (abs(np.outer(dual @ left, right @ vector).real) * jacobian.errors).sum()
            + EPS * size * np.linalg.norm(dual)
            for dual, vector in zip(duals, vectors.T, strict=True)
        ]
    # Where two eigenvectors coincide, the first order diverges and the error is a square root.
    total = np.linalg.norm(abs(left) @ jacobian.errors @ abs(right))
    errors = np.fmin(first_order, np.sqrt(total * (total + size)))
    return shift + offsets, 2 * errors + EPS**2 / _CLOSE * abs(jacobian.values).max()


def _of_block(jacobian: Uncertain) -> tuple[np.ndarray, np.ndarray]:
    _, (units, _) = scipy.linalg.matrix_balance(jacobian.values, permute=False, separate=True)
    jacobian = jacobian.between(np.diag(1 / units), np.diag(units))
    values, errors = np.linalg.eigvals(jacobian.values) + 0j, np.zeros(len(units))
    clear = CLEAR * jacobian.errors.max() / EPS
    if len(values) == 1:
        return values, jacobian.errors[0]
    if (abs(values.real) > clear).all():
        return values, errors
    schur = scipy.linalg.schur(jacobian.values, output="complex")
    values = schur[0].diagonal().copy()
    for chosen in _groups(abs(values - values[:, None]) <= _CLOSE * abs(jacobian.values).max()):
        if (abs(values[chosen].real) <= clear).any():
            values[chosen], errors[chosen] = _refined(jacobian, schur, chosen)
    return values, errors


def rates_of(jacobian: Uncertain) -> Eigenvalues:
    """Fields that do not act back on each other are treated apart, each at their own scale."""
    found, blur = [], 0.0
    for chosen in _groups(jacobian.values != 0):
        block = Uncertain(*(each[np.ix_(chosen, chosen)] for each in jacobian))
        values, errors = _of_block(block)
        lost = abs(values.real) <= errors
        found += list(np.where(lost, 0, values.real) + 1j * values.imag)
        damping = abs(block.values.diagonal())
        weakest = damping[damping > 1e3 * block.errors.diagonal()].min(initial=np.inf)
        doubtful = errors > 1e-2 * np.where(lost, weakest, abs(values.real))
        blur = max(blur, errors[doubtful].max(initial=0))
    # The two of a conjugate pair keep their order, though their last digits may differ.
    found.sort(key=lambda value: (float(f"{value.real:.9e}"), value.imag), reverse=True)
    return Eigenvalues(np.array(found), blur)
