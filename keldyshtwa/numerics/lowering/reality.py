"""Whether a polynomial is real for the given arrays, which its formula alone cannot say."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial

from .evaluator import Evaluator, Registry
from .formula import Formula, Output

# Shares of one site's terms, and of the largest on any site: a computed array is no more accurate.
_UNREAL, _COMPUTED = 1e-9, 1e-14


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
    in which it should cancel. Other sites, and terms that are real as written, set no scale.

    Each output comes with the shape of its sites.
    """
    lefts: dict[tuple[int, ...], np.ndarray] = {}
    sizes: dict[tuple[int, ...], np.ndarray] = {}
    for output, shape in outputs:
        total = at(Formula(()), shape)
        size = sizes.get(shape, np.zeros(1))
        for real, imaginary in _open_terms(at.registry, output):
            if imaginary:
                value = at(real, shape) + 1j * at(imaginary, shape)
                total, size = total + value.imag, np.maximum(size, np.abs(value))
        lefts[shape], sizes[shape] = np.maximum(lefts.get(shape, 0), np.abs(total)), size
    peaks = (each.reshape(-1, each.shape[-1]).max(axis=0) for each in sizes.values())
    largest = reduce(np.maximum, peaks, np.zeros(1))
    return any((lefts[k] > _UNREAL * sizes[k] + _COMPUTED * largest).any() for k in sizes)
