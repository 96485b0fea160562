"""Reads the correlations of classical fields, which may hold a response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.fieldtheory.bridges import as_function
from keldyshtwa.fieldtheory.doubling import doubled_factors, is_doubled
from keldyshtwa.fieldtheory.smoothnoise import has_jump
from keldyshtwa.functionals.jets import Letter, dual, holds, with_jets
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import is_nil
from keldyshtwa.functionals.variation import NoPolynomial, monomials_in
from keldyshtwa.numerics.inputs.correlators import three_factors


class TwoPoint(NamedTuple):
    """⟨measured(t + τ) earlier(t)⟩. Only `earlier` may hold a response."""

    measured: sp.Expr
    earlier: sp.Expr
    kind: str


def _phase(expr: sp.Expr, duals: Sequence[Letter]) -> int:
    """1 if it is real, −1 if imaginary, and else 0. A response is i times a real derivative."""
    mirrored = with_jets(conjugate(expr), lambda jet: -jet if jet.letter in duals else jet)
    return next((sign for sign in (1, -1) if is_nil(expr, -sign * mirrored)), 0)


def _two_point(name: str, factors: Sequence[Any], equations: Langevin) -> TwoPoint:
    if is_doubled(equations):
        return TwoPoint(*doubled_factors(name, factors, equations))
    right, measured, left = (as_function(x, equations, f"correlations: {name}") for x in factors)
    duals, earlier = [*map(dual, equations.variables)], right * left
    try:
        degree = max((len(jets) for *_, jets in monomials_in(earlier, duals)), default=0)
    except NoPolynomial:
        degree = 2
    if holds(measured, duals) or degree > 1:
        raise ValueError(
            f"correlations: {name} may hold one response, at the earlier time, as in (x, x_q). At "
            "the later time it gives zero, by causality."
        )
    if degree and has_jump(sp.Tuple(measured, *equations.expressions)):
        raise ValueError(
            f"correlations: the response {name} is found by differentiating trajectories, which "
            "misses a jump in the drift or the observable. Smooth it with sp.tanh, or add a small "
            "force and compare two runs."
        )
    real = _phase(measured, duals) * _phase(earlier, duals) == 1
    return TwoPoint(measured, earlier, "real" if real else "complex")


def read_two_points(correlations: Any, equations: Langevin) -> dict[str, TwoPoint]:
    return {
        name: _two_point(name, each, equations)
        for name, each in three_factors(correlations).items()
    }
