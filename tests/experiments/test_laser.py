"""The exact values with which docs/studies.md compares its superradiant laser."""

from math import comb

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import eigs

N, PUMP, DECAY = 100, 50.0, 0.5


def size(label):
    """A scale that keeps the weights of all products near one."""
    return comb(N, label[2]) * comb(N - label[2], label[3]) / 2.0 ** (label[2] + label[3])


def sector(order):
    """The master equation on sums of products with so many |↑⟩⟨↑|, |↓⟩⟨↓|, σ⁺ and σ⁻, where there
    are `order` more σ⁻ than σ⁺. A superoperator that turns a into b is b†a on those numbers."""
    labels = [
        (up, N - up - 2 * k - order, k, k + order)
        for k in range(N // 2 + 1)
        for up in range(N - 2 * k - order + 1)
    ]
    lower_left, raise_left = [(0, 3), (2, 1)], [(3, 0), (1, 2)]
    raise_right, lower_right = [(0, 2), (3, 1)], [(2, 0), (1, 3)]
    terms = [(1, lower_left, raise_right), (-0.5, lower_left, raise_left)]
    terms += [(-0.5, raise_right, lower_right), (PUMP, [(1, 0)]), (DECAY, [(0, 1)])]
    terms += [(-PUMP, [(1, 1)]), (-DECAY, [(0, 0)]), (-(PUMP + DECAY) / 2, [(2, 2), (3, 3)])]

    def turned(weight, counts, moves):
        for a, b in moves:
            if counts[a]:
                yield (
                    weight * counts[a],
                    tuple(n - (k == a) + (k == b) for k, n in enumerate(counts)),
                )

    place, matrix = {x: k for k, x in enumerate(labels)}, scipy.sparse.dok_array((len(labels),) * 2)
    for label in labels:
        for rate, *factors in terms:
            found = [(rate, label)]
            for moves in factors:
                found = [new for old in found for new in turned(*old, moves)]
            for weight, reached in found:
                matrix[place[reached], place[label]] += weight * size(label) / size(reached)
    return np.array(labels), matrix.tocsc()


@pytest.mark.slow
def test_the_intensity_and_the_linewidth():
    labels, matrix = sector(0)
    state = eigs(matrix, 1, sigma=1e-3)[1][:, 0].real * [*map(size, labels.tolist())]
    diagonal, pair = labels[:, 2] == 0, labels[:, 2] == 1
    light = (state[diagonal] @ labels[diagonal, 0] + state[pair].sum()) / state[diagonal].sum()
    assert light == pytest.approx(1177, abs=0.5)
    assert -2 * eigs(sector(1)[1], 1, sigma=0)[0][0].real == pytest.approx(2.17, abs=0.005)
