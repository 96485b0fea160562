"""Whether a polynomial is real for the given arrays, which its formula alone cannot say."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial

from .evaluator import Evaluator, Registry
from .formula import Formula, Output

_TOLERANCE = 1e-9


@lru_cache(maxsize=256)
def _open_terms(registry: Registry, output: Output) -> list[tuple[Formula, Formula]]:
    """The real and the imaginary part of each term that has no conjugate among the others."""
    unmatched = (output.polynomial - output.polynomial.conjugate()).terms
    singles = (
        replace(output, polynomial=Polynomial([(number, term)], ready=True))
        for number, term in output.polynomial
        if term in unmatched
    )
    plan = registry.planner.plan
    return [(plan(each), plan(each, imaginary=True)) for each in singles]


def is_unreal(outputs: Iterable[tuple[Output, tuple[int, ...]]], at: Evaluator) -> bool:
    """Whether, at one of the points, an imaginary part is left beyond the rounding of the terms
    in which it should cancel. Terms that are real as written set no scale.

    Each output comes with the shape of its sites.
    """
    left = size = np.zeros(1)
    for output, shape in outputs:
        sites, total = tuple(range(len(shape))), at(Formula(()), shape)
        for real, imaginary in _open_terms(at.registry, output):
            if imaginary:
                value = at(real, shape) + 1j * at(imaginary, shape)
                total, size = total + value.imag, np.maximum(size, np.abs(value).max(axis=sites))
        left = np.maximum(left, np.abs(total).max(axis=sites))
    return bool((left > _TOLERANCE * size).any())
