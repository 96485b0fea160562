"""Clusters of the most strongly coupled sites."""

from __future__ import annotations

import numbers

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet

from .coupling import Coupling, as_coupling
from .formats import Sparse


def clusters(bonds: ArrayLike | scipy.sparse.sparray | Coupling, size: int) -> list[list[int]]:
    """Join sites along their strongest bonds, for `derive(model, clusters=...)`.

    The bonds are taken in order of |J[i, j]| + |J[j, i]|. Each joins the clusters of its two sites,
    unless that would exceed the size. Of equal bonds, that of the lower sites comes first.

    Args:
        bonds: a square matrix J: an array, a sparse matrix or a coupling.
        size: the most sites in one cluster.

    Returns:
        Lists of site numbers, in which every site occurs once.

    Example:
        >>> kt.couplings.clusters(np.diag([0.1, 1, 0.2], k=1), 2)
        [[0], [1, 2], [3]]
    """
    coupling = as_coupling(bonds, "bonds")
    if coupling.shape[0] != coupling.shape[1]:
        raise ValueError(f"bonds: expected a square matrix, got the shape {coupling.shape}.")
    if not isinstance(size, numbers.Integral) or size < 1:
        raise ValueError(f"size: expected a positive integer, got {size!r}.")
    parts = (coupling.core.real, 1), (coupling.core.imaginary, 1j)
    if (kernels := coupling.core.summands) and all(isinstance(x, Sparse) for x in kernels):
        matrix = sum(unit * kernel.to_scipy() for part, unit in parts for kernel in part)
    else:
        matrix = coupling.toarray()
    strengths = abs(scipy.sparse.csr_array(matrix))
    pairs = scipy.sparse.triu(strengths + strengths.T, k=1, format="coo")
    pairs.eliminate_zeros()
    joined = DisjointSet(range(coupling.shape[0]))
    order = np.lexsort((pairs.col, pairs.row, -pairs.data))
    for first, second in zip(pairs.row[order].tolist(), pairs.col[order].tolist(), strict=True):
        if joined.subset_size(first) + joined.subset_size(second) <= size:
            joined.merge(first, second)
    return sorted(sorted(each) for each in joined.subsets())
