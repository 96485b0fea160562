"""Reads the correlations of classical fields, which may hold a response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.fieldtheory.bridges import as_function
from keldyshtwa.fieldtheory.doubling import doubled_factors, is_doubled
from keldyshtwa.functionals.jets import dual, holds, with_jets
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.functionals.sitesums import is_nil
from keldyshtwa.functionals.variation import NoPolynomial, monomials_in
from keldyshtwa.numerics.inputs.correlators import three_factors

_JUMPS = sp.sign, sp.Heaviside, sp.Piecewise, sp.floor, sp.ceiling, sp.Mod, sp.frac, sp.arg


class TwoPoint(NamedTuple):
    """⟨measured(t + τ) earlier(t)⟩. Only `earlier` may hold a response."""

    measured: sp.Expr
    earlier: sp.Expr
    kind: str


def _has_jump(expr: sp.Basic, equations: Langevin) -> bool:
    nodes = (each for each in expr.atoms(*_JUMPS) if holds(each, equations.variables))
    conditions = (
        [c for _, c in each.args] if isinstance(each, sp.Piecewise) else [each] for each in nodes
    )
    return any(holds(sp.Tuple(*each), equations.variables) for each in conditions)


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
    if degree and _has_jump(sp.Tuple(measured, *equations.expressions), equations):
        raise ValueError(
            f"correlations: the response {name} is found by differentiating trajectories, which "
            "misses a jump in the drift or the observable. Smooth it with sp.tanh, or add a small "
            "force and compare two runs."
        )
    # A response is i times a real derivative.
    mirrored = with_jets(conjugate(measured * earlier), lambda j: -j if j.letter in duals else j)
    return TwoPoint(
        measured, earlier, "real" if is_nil(measured * earlier, -mirrored) else "complex"
    )


def read_two_points(correlations: Any, equations: Langevin) -> dict[str, TwoPoint]:
    return {
        name: _two_point(name, each, equations)
        for name, each in three_factors(correlations).items()
    }
