"""A statistic that a user defines, by a Python function of some means."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.operators.arguments import Scalar
from keldyshtwa.operators.operator import Operator

from .statistics import Statistic, StatisticCore
from .userformula import evaluate, kind_of_expression

_AGREEMENT = 1e-6
_HOW = (
    "Write it with arithmetic and SymPy's functions, such as sp.sqrt, sp.log, sp.re and sp.Max, "
    "and without `if` or the functions of NumPy, JAX and math."
)


def _formula(f: Callable[..., Any], count: int) -> str:
    means = [sp.Dummy(f"mean{k}") for k in range(count)]
    try:
        returned = f(*means)
    except Exception as error:
        raise TypeError(
            f"f: it is called once on SymPy symbols, one for each of the {count} quantities, and "
            f"that raised {type(error).__name__}: {error}. {_HOW}"
        ) from error
    if (expr := as_scalar(returned)) is None:
        raise TypeError(
            f"f: expected it to return one number, got a {type(returned).__name__}. Make a "
            f"function for each number. {_HOW}"
        )
    return kind_of_expression(returned if isinstance(returned, sp.Expr) else expr, means)


def _check_on_numbers(f: Callable[..., Any], kind: str, count: int) -> None:
    """`np.real(a)` and `a == 0` raise nothing for a symbol, but mean something else there."""
    real, imaginary = np.random.default_rng(0).uniform(0.1, 0.9, (2, count))
    for means in (real, -real, real + 1j * imaginary, 0 * real):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                wanted, found = complex(f(*means.tolist())), complex(evaluate(kind, means, np))
            except (ArithmeticError, AttributeError, TypeError, ValueError):
                continue
        # The root of a negative real mean is NaN here, and imaginary in Python.
        comparable = np.isfinite(wanted) and (np.isfinite(found) or not means.any())
        if comparable and not abs(found - wanted) <= _AGREEMENT * (1 + abs(wanted)):
            raise TypeError(
                f"f: for the means {means.round(3).tolist()} it gives {wanted:.4g}, but the "
                f"formula that it returns for symbols gives {found:.4g}. {_HOW}"
            )


def function(f: Callable[..., Scalar], *quantities: Operator | Scalar) -> Statistic:
    """f(⟨A⟩, ⟨B⟩, …), with an error that allows for the correlations between the means.

    `f` is called on SymPy symbols, and its formula is kept with the result. A run warns where the
    value is not defined, or a denominator is zero within its errors.

    Args:
        f: takes one mean for each quantity, and returns one number. It may use arithmetic, `abs`,
            and SymPy's elementary functions, `re`, `im`, `arg`, `conjugate`, `Max` and `Min`.
        *quantities: operators, or SymPy expressions in the fields; beside either, numbers and
            parameters. The mean of a Hermitian operator is real, and that of any other complex.
            Each free index adds an axis, in alphabetical order.

    Returns:
        A statistic to pass among the observables. Its samples are the quantities, along the last
        axis; a complex one is its real and then its imaginary part.

    Example:
        >>> ratio = {"r": kt.observables.function(lambda x, z: x / z, kt.sx(), kt.sz())}
        >>> kt.exact(kt.Model(), kt.states.bloch([0.6, 0, 0.8]), [0], ratio).mean["r"].round(6)
        array([0.75])
    """
    if not callable(f) or isinstance(f, sp.Expr) and not isinstance(f, sp.Lambda):
        raise TypeError(
            f"f: expected a function of the means, as lambda a, b: a / b; got {type(f).__name__}."
        )
    if not quantities:
        raise TypeError("quantities: expected an operator for each argument of f, and got none.")
    for each in quantities:
        if not isinstance(each, Operator) and as_scalar(each) is None:
            raise TypeError(
                f"quantities: expected operators, SymPy expressions or numbers; got a "
                f"{type(each).__name__}. Pass one after another the operators whose means f needs."
            )
    kind = _formula(f, len(quantities))
    _check_on_numbers(f, kind, len(quantities))
    return Statistic(StatisticCore(kind, (), arguments=quantities))
