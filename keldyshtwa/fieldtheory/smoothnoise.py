"""Multiplicative noise as constant noises with smooth amplitudes, which a step can follow."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.functionals.jets import ComplexRoot, Letter, jets_in
from keldyshtwa.functionals.langevin import Langevin, NoiseField, noise_letter, substituted
from keldyshtwa.functionals.sitesums import as_symbols, is_nil, multiplied_out

from .kernels import real_parts

_JUMPS = sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.frac, sp.arg
_KINKS = sp.Abs, sp.Max, sp.Min, ComplexRoot
_UNIT = sp.Dummy("i")


def has_jump(expr: sp.Basic) -> bool:
    """Whether it may jump as the fields change."""
    cases = (condition for each in expr.atoms(sp.Piecewise) for _, condition in each.args)
    return any(map(jets_in, (*expr.atoms(*_JUMPS), *cases)))


def _is_smooth(expr: sp.Basic) -> bool:
    roots = (p.base for p in expr.atoms(sp.Pow) if not (p.exp.is_integer or p.base.is_positive))
    return not has_jump(expr) and not any(map(jets_in, (*expr.atoms(*_KINKS), *roots)))


def _factored(expr: sp.Expr) -> sp.Expr:
    plain, back = as_symbols(expr)
    return sp.factor(plain.xreplace({sp.I: _UNIT})).xreplace(back | {_UNIT: sp.I})


def _as_square(variance: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(c, g) for c g², with a real g and no field in c."""
    for form in (variance, _factored(variance)):
        constant, root = sp.S.One, sp.S.One
        for factor in sp.Mul.make_args(form):
            base, power = factor.as_base_exp()
            if not jets_in(factor):
                constant *= factor
            else:
                root *= base ** (power / 2)
        if _is_smooth(root) and is_nil(root, -conjugate(root)):
            return constant, root
        if _is_smooth(root) and is_nil(root, conjugate(root)):
            return -constant, sp.I * root
    return None


def _rank_one(matrix: sp.Matrix) -> tuple[sp.Expr, sp.Matrix] | None:
    """(c, v) for c v vᵀ."""
    k = next((k for k in range(matrix.rows) if not is_nil(matrix[k, k])), 0)
    if matrix[k, k] == 0 or (square := _as_square(matrix[k, k])) is None:
        return None
    constant, root = square
    if matrix.rows == 1:
        return constant, sp.Matrix([root])
    column = matrix.col(k).applyfunc(lambda entry: _factored(entry / (constant * root)))
    product = constant * column * column.T
    divides = any(p.exp.is_negative and jets_in(p.base) for p in column.atoms(sp.Pow))
    equal = all(is_nil(a, -b) for a, b in zip(matrix, product, strict=True))
    return (constant, column) if equal and not divides else None


def _split(noise: NoiseField) -> tuple[list[NoiseField], dict[Letter, sp.Expr]] | None:
    """A noise as a constant one, and one with an amplitude. Gives its letters in those."""
    mixing, matrix = real_parts(noise)
    first, steady = noise.letters[0], []
    values = sp.zeros(len(noise.letters), 1)
    if (found := _rank_one(matrix)) is None:
        fixed = noise.covariance.applyfunc(
            lambda x: sp.Add(*(e for e in sp.Add.make_args(multiplied_out(x)) if not jets_in(e)))
        )
        steady, values = (
            [replace(noise, covariance=fixed)],
            sp.Matrix([x.jet for x in noise.letters]),
        )
        rest = real_parts(steady[0])[1]
        found = _rank_one((matrix - rest).applyfunc(multiplied_out))
        if not (found and found[0].is_nonnegative and rest.is_diagonal()):
            return None
        if not all(each.is_nonnegative for each in rest):
            return None
    unit = noise_letter(f"{first.stem}_amplitude", True, first.sites)
    values += mixing * found[1] * unit.jet
    noises = [*steady, NoiseField((unit,), sp.ImmutableMatrix([found[0]]))]
    return noises, dict(zip(noise.letters, map(multiplied_out, values), strict=True))


def with_smooth_noise(equations: Langevin) -> Langevin | None:
    """The same process, with no field in a covariance. None if no such form is found."""
    noises, values = [], {}  # type: ignore[var-annotated]
    for noise in equations.noises:
        found = _split(noise) if jets_in(noise.covariance) else ([noise], {})
        if found is None or noise.partner:
            return None
        noises, values = noises + found[0], values | found[1]
    kicks = tuple(substituted(kick, values) for kick in equations.kicks)
    if not _is_smooth(sp.Tuple(*kicks)):
        return None
    return replace(equations, kicks=kicks, noises=tuple(noises))
