"""The warnings about the statistics of a finished run."""

from __future__ import annotations

from dataclasses import replace

from keldyshtwa.numerics.inputs.doubts import doubts, is_judged

from .result import R


def with_doubts(result: R) -> R:
    """With those about counts, entropies and a user's functions among its cautions."""
    found: list[str] = []
    for name, kind in result.core.kinds.items():
        if is_judged(kind):
            moments = result.core.moments[name]
            found += doubts(name, kind, moments.mean, moments.covariance)
    return replace(result, cautions=(*result.cautions, *found))
