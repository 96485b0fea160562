"""Finds the divergences in a drift.

SymPy multiplies ∇²(h³) out as soon as it is typed. Differences on a grid do not obey the product
rule, so in that form neither the conservation law nor the equilibrium would survive. Here the
terms are integrated by parts again.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import sympy as sp

from .jets import Jet, jets_in, ordered
from .sitesums import as_symbols, is_nil, multiplied_out
from .variation import gradient, partial_by, raised

Coordinates = tuple[sp.Symbol, ...]


class Slope(sp.Expr):
    """Slope(flux, axis): a derivative in space that is not carried out."""

    is_commutative = True

    def __new__(cls, flux: sp.Expr, axis: int) -> Slope:
        return sp.Expr.__new__(cls, flux, sp.Integer(axis))


def _terms(expr: sp.Expr) -> tuple[sp.Expr, ...]:
    return sp.Add.make_args(multiplied_out(expr)) if expr != 0 else ()


def _grouped(terms: Iterable[sp.Expr], key: Callable[[sp.Expr], Hashable]) -> list[list[sp.Expr]]:
    groups: dict[Hashable, list[sp.Expr]] = {}
    for term in terms:
        groups.setdefault(key(term), []).append(term)
    return list(groups.values())


def _less(expr: sp.Expr, other: sp.Expr) -> sp.Expr:
    """The difference, without what the rounding of floats would leave."""
    alike = _grouped((*_terms(expr), *_terms(-other)), lambda term: term.as_coeff_Mul()[1])
    return sp.Add(*(sp.Add(*terms) for terms in alike if not is_nil(*terms)))


def _integral(expr: sp.Expr, jet: Jet) -> sp.Expr | None:
    plain, back = as_symbols(sp.Tuple(expr, jet))
    found = sp.Add(*(sp.integrate(term, plain[1], conds="none") for term in _terms(plain[0])))
    return None if found.has(sp.Integral, sp.Piecewise) else found.xreplace(back)


def _by_parts(expr: sp.Expr, axis: int, coordinates: Coordinates) -> tuple[sp.Expr, sp.Expr]:
    """(F, R) with expr = ∂F + R along one axis."""
    flux, along = sp.S.Zero, [k == axis for k in range(len(coordinates))]
    for order in range(max((int(jet.place[axis]) for jet in jets_in(expr)), default=0), 0, -1):
        for jet in ordered(jet for jet in jets_in(expr) if jet.place[axis] == order):
            slopes = _terms(partial_by(expr, jet))
            lower = [s for s in slopes if all(j.place[axis] < order for j in jets_in(s))]
            if part := _integral(sp.Add(*lower), raised(jet, axis, -1)):
                flux, expr = flux + part, _less(expr, gradient(part, coordinates, along))
    return flux, expr


def _as_divergence(terms: list[sp.Expr], coordinates: Coordinates) -> sp.Expr | None:
    rest, found = sp.Add(*terms), sp.S.Zero
    for axis in range(len(coordinates)):
        flux, rest = _by_parts(rest, axis, coordinates)
        for part in _grouped(_terms(flux), _constants(coordinates)):
            constant = _constants(coordinates)(part[0])
            number, inner = sp.Add(*(term / constant for term in part)).as_content_primitive()
            sign = -1 if inner.could_extract_minus_sign() else 1
            potential, left = _by_parts(sign * inner, axis, coordinates)
            exact = potential != 0 and is_nil(left) and not isinstance(inner, Jet)
            scale, potential = potential.as_content_primitive() if exact else (1, potential)
            number, inner = number * scale, Slope(potential, axis) if exact else sign * inner
            found += sign * number * constant * Slope(inner, axis)
    return found if is_nil(rest) else None


def _constants(coordinates: Coordinates) -> Callable[[sp.Expr], sp.Expr]:
    """Gives the parameters in a term, without its number."""

    def constant(term: sp.Expr) -> sp.Expr:
        factors = sp.Mul.make_args(term.as_coeff_Mul()[1])
        return sp.Mul(*(f for f in factors if not jets_in(f) and not f.has(*coordinates)))

    return constant


def _derivatives(term: sp.Expr) -> sp.Expr:
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return sp.Add(*(sum(base.place) * power for base, power in powers if isinstance(base, Jet)))


def with_divergences(expr: sp.Expr, coordinates: Coordinates) -> sp.Expr:
    """The same expression, with a `Slope` for each group of terms that is found to be one."""
    constant, found, waiting = _constants(coordinates), sp.S.Zero, []
    for term in _terms(expr):
        linear = isinstance((term / constant(term)).as_coeff_Mul()[1], Jet)
        if (
            linear
            or not any(any(jet.place) for jet in jets_in(term))
            and not term.has(*coordinates)
        ):
            found += term
        else:
            waiting.append(term)
    for key in (lambda _: 0, constant, _derivatives, lambda e: (constant(e), _derivatives(e))):
        groups, waiting = _grouped(waiting, key), []
        for group in groups:
            if (divergence := _as_divergence(group, coordinates)) is None:
                waiting += group
            else:
                found += divergence
    return found + sp.Add(*waiting)
