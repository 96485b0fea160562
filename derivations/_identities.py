"""Deciding identities between trigonometric expressions without `simplify`."""

from typing import Any

import sympy as sp


def equal(first: Any, second: Any) -> bool:
    """Whether two expressions or matrices are identically equal. No number is ever inserted.

    Written in exponentials of the angles, the difference is a rational function, which vanishes
    only if its expanded numerator does.
    """
    if isinstance(first, sp.MatrixBase | list | tuple):
        return all(equal(a, b) for a, b in zip(first, second, strict=True))
    difference = sp.expand(sp.sympify(first - second).rewrite(sp.exp))
    return sp.expand(sp.numer(sp.together(difference))) == 0
