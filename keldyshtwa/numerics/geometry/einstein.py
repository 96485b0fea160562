"""The noise that keeps a spin's second moments over a step of its own motion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax.numpy as jnp

from keldyshtwa.algebra.functions import Array

SparseEntries = Mapping[tuple[int, int], Array]
"""The entries of a matrix that are not always zero."""


def missing_moments(change: SparseEntries, reference: Sequence[Array]) -> SparseEntries:
    """The lower half of 1 − E[s sᵀ] after a map s → Ms + c, if before it that was zero and the
    mean of s was m. `change` is [M − 1, c], and `reference` is Mm + c."""
    found = {}
    for a in range(3):
        for b in range(a + 1):
            terms = [change[key] for key in ((a, b), (b, a)) if key in change]
            terms += [
                change[a, k] * change[b, k] * (1 if k < 3 else -1)
                for k in range(4)
                if (a, k) in change and (b, k) in change
            ]
            terms += [change[j, 3] * reference[k] for j, k in ((a, b), (b, a)) if (j, 3) in change]
            if terms:
                found[a, b] = -sum(terms)
    return found


def matched_noise(
    change: SparseEntries, reference: Sequence[Array], signs: Sequence[Array]
) -> dict[int, Array]:
    """By component, a noise with the covariance `missing_moments`, from three random signs.

    That matrix is often singular. A ridge, far above its rounding, keeps Cholesky's method stable.
    """
    rest = dict(missing_moments(change, reference))
    kind = jnp.finfo(reference[0].dtype)
    ridge = (
        sum(map(jnp.abs, change.values())) * float(kind.eps) ** (2 / 3) + float(kind.tiny) ** 0.5
    )
    noise: dict[int, Array] = {}
    for k in (k for k in range(3) if (k, k) in rest):
        pivot = jnp.maximum(rest[k, k], ridge)
        noise[k] = noise.get(k, 0) + (kick := jnp.sqrt(pivot) * signs[k])
        shares = {a: rest[a, k] / pivot for a in range(k + 1, 3) if (a, k) in rest}
        for a, share in shares.items():
            noise[a] = noise.get(a, 0) + share * kick
            for b in (b for b in shares if b <= a):
                rest[a, b] = rest.get((a, b), 0) - share * rest[b, k]
    return noise
