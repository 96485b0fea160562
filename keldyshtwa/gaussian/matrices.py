"""Inverses, the Hurwitz criterion and Lyapunov's equation for matrices of formulas.

SymPy's general routines simplify at every pivot. These work without division, in a ring of
polynomials whose generators are whatever the entries are made of. Floats enter as fractions:
a determinant may be 10⁻³⁶ of the terms that cancel in it.
"""

from __future__ import annotations

import random
from collections.abc import Iterable
from itertools import combinations_with_replacement

import sympy as sp
from sympy.polys.matrices import DomainMatrix

_UNIT = sp.Dummy("i")


def exactly(expr: sp.Basic) -> sp.Basic:
    """With each float as the shortest decimal that it is the rounding of."""
    return expr.xreplace({x: sp.Rational(repr(float(x))) for x in expr.atoms(sp.Float)})


def in_floats(expr: sp.Expr, source: sp.Basic) -> sp.Expr:
    """With floats for its coefficients again, if it was worked out from floats."""
    return rounded(sp.nfloat(expr)) if source.has(sp.Float) else expr


def _in_ring(matrix: sp.Matrix) -> DomainMatrix:
    ring, entries = sp.sring([*exactly(matrix).xreplace({sp.I: _UNIT}), _UNIT], field=True)
    rows = [entries[k * matrix.cols : (k + 1) * matrix.cols] for k in range(matrix.rows)]
    return DomainMatrix(rows, matrix.shape, ring.to_domain())


def _formula(element: sp.polys.rings.PolyElement) -> sp.Expr:
    return sp.expand_mul(element.as_expr().xreplace({_UNIT: sp.I}))


def rounded(expr: sp.Expr) -> sp.Expr:
    """Beside a float, roots become floats too, and 1.0 becomes 1."""
    if not expr.has(sp.Float):
        return expr
    roots = {p: p.evalf() for p in expr.atoms(sp.Pow) if p.is_number}
    plain = expr.xreplace(roots)
    return plain.xreplace({x: sp.sign(x) for x in plain.atoms(sp.Float) if abs(float(x)) == 1})


def tidy(expr: sp.Expr, source: sp.Basic) -> sp.Expr:
    """Multiplied out, with common factors in front, or in floats if `source` holds some."""
    expanded = in_floats(sp.expand(expr), source)
    return expanded if expanded.has(sp.Float) else sp.factor_terms(expanded, clear=False)


def inverse(matrix: sp.Matrix) -> tuple[sp.Matrix, list[sp.Expr]]:
    """Numerators and a denominator for each row, exactly. Uncoupled blocks are inverted apart."""
    above, below = sp.zeros(matrix.rows), [sp.S.One] * matrix.rows
    size, pattern = matrix.rows, sp.zeros(2 * matrix.rows)
    pattern[:size, size:] = matrix
    for joined in map(sorted, pattern.connected_components()):
        rows, block = [k for k in joined if k < size], [k - size for k in joined if k >= size]
        own = _in_ring(matrix.extract(rows, block))
        *leading, last = own.charpoly()
        # By Cayley and Hamilton. DomainMatrix.adj_det fails on a coefficient that is zero.
        sign, unit = (-1) ** len(block), DomainMatrix.eye(len(block), own.domain).to_dense()
        adjugate, determinant = unit.scalarmul(own.domain.zero), last * sign
        for coefficient in leading:
            adjugate = adjugate * own - unit.scalarmul(coefficient * sign)
        for a, row in zip(block, adjugate.to_list(), strict=True):
            below[a] = _formula(determinant)
            for b, entry in zip(rows, row, strict=True):
                above[a, b] = _formula(entry)
    return above, below


def _determinants(jacobian: sp.Matrix) -> list[sp.Expr]:
    """Coefficients of the characteristic polynomial, and every second Hurwitz determinant."""
    positive = []
    for block in jacobian.connected_components():
        own = _in_ring(jacobian.extract(block, block))
        coefficients = dict(enumerate(own.charpoly()))
        positive += list(coefficients.values())[:0:-2] + [coefficients[1]]
        for size in range(len(block) - 1, 1, -2):
            rows = [
                [coefficients.get(2 * b - a + 1, own.domain.zero) for b in range(size)]
                for a in range(size)
            ]
            minor = DomainMatrix(rows, (size, size), own.domain)
            positive.append(minor.charpoly()[-1] * (-1) ** size)
    return list(map(_formula, positive))


def _without_rounding(found: sp.Expr, shaken: sp.Expr) -> sp.Expr:
    """Without the terms that a change in the last digit of the floats changes altogether."""
    first, second = (each.evalf(60).as_coefficients_dict() for each in (found, shaken))
    lost = [x for x, c in first.items() if abs(c - second.get(x, 0)) > abs(c) / 2]
    return exactly(sp.Add(*(c * x for x, c in first.items() if x not in lost))) if lost else found


def hurwitz(jacobian: sp.Matrix) -> sp.Basic:
    """The condition that every eigenvalue of a real matrix has a negative real part.

    In the form of Liénard and Chipart: all the `_determinants` are positive.
    """
    positive = _determinants(jacobian)
    if floats := jacobian.atoms(sp.Float):
        draw = random.Random(0)
        shift = {x: sp.Rational(draw.randint(-16, 16), 10**16) for x in sorted(map(abs, floats))}
        shaken = jacobian.xreplace({x: exactly(x) * (1 + shift[abs(x)]) for x in floats})
        positive = list(map(_without_rounding, positive, _determinants(shaken)))

    def condition(expr: sp.Expr) -> sp.Basic:
        factors = sp.Mul.make_args(sp.factor(expr))
        rest = in_floats(sp.Mul(*(each for each in factors if not each.is_positive)), jacobian)
        # A complex parameter enters with its conjugate, which SymPy may not see to be real.
        return sp.Gt(sp.re(rest) if rest.has(sp.I) else rest, 0)

    return sp.And(*map(condition, positive))


def lyapunov(jacobian: sp.Matrix, diffusion: sp.Matrix) -> sp.Matrix:
    """The symmetric C with JC + CJᵀ + D = 0, exactly."""
    jacobian, diffusion = exactly(jacobian), exactly(diffusion)
    pairs = list(combinations_with_replacement(range(jacobian.rows), 2))
    names = {pair: sp.Dummy() for pair in pairs}
    unknown = sp.Matrix(*jacobian.shape, lambda a, b: names[min(a, b), max(a, b)])
    rate = jacobian * unknown + unknown * jacobian.T
    system = sp.Matrix([rate[pair] for pair in pairs]).jacobian(list(names.values()))
    above, below = inverse(system)
    column = above * sp.Matrix([-diffusion[pair] for pair in pairs])
    solved = (sp.factor(sp.expand(a) / b) for a, b in zip(column, below, strict=True))
    return unknown.xreplace(dict(zip(names.values(), solved, strict=True)))


def tangent(values: list[sp.Expr], spins: Iterable[int]) -> tuple[sp.Matrix, sp.Matrix]:
    """E and R, with RE = 1: δx = E u leaves the lengths of the given Bloch vectors alone.

    Of each vector, R leaves out the largest component, which E restores from m·δm = 0.
    """
    embed, kept = sp.eye(len(values)), list(range(len(values)))
    for k in spins:
        own = {n: values[n] for n in range(k, k + 3) if not values[n].is_zero}
        if own:
            out = max(own, key=lambda n: (abs(own[n]) if own[n].is_number else 0, n))
            kept.remove(out)
            for n, value in own.items():
                embed[out, n] = -value / own[out]
    return embed[:, kept], sp.eye(len(values))[kept, :]
