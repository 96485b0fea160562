"""The noise of Langevin equations as matrices: its covariance, and a factor of that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.functionals.jets import Jet, Letter, dual, ordered, with_jets
from keldyshtwa.functionals.langevin import Langevin, NoiseField, noise_letter, substituted
from keldyshtwa.functionals.sitesums import (
    Over,
    as_symbols,
    in_user_symbols,
    is_nil,
    multiplied_out,
    site_names,
)
from keldyshtwa.functionals.tidying import tidy
from keldyshtwa.functionals.variation import slope_by, vary
from keldyshtwa.phasespace.space import Space
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.checks import checked
from keldyshtwa.stochastic.kernel import Kernel
from keldyshtwa.stochastic.record import Record


def _elsewhere(expr: sp.Expr, field: Letter, equations: Langevin, names: str) -> sp.Expr:
    """The derivative of a linear expression by a field at a second place."""
    if not field.coordinates:
        taken = {*equations.names, *map(str, (s for x in equations.fields for s in x.sites))}
        skipped = [each for each in "ijkl" if each < names]
        place = site_names([each.size for each in field.sites], [*taken, *skipped])
        return slope_by(expr, field, place)

    def delta(jet: Jet) -> sp.Expr:
        if jet.letter != field:
            return jet
        pairs = zip(field.coordinates, jet.place, strict=True)
        return prod(
            sp.DiracDelta(x - sp.Symbol(f"{x}'", real=True), *[n][: int(n)]) for x, n in pairs
        )

    return with_jets(expr, delta) - substituted(expr, {field: sp.S.Zero})


def diffusion_matrix(quadratic: sp.Expr, equations: Langevin, conjugated: bool = True) -> sp.Matrix:
    """E[dx_a conj(dx_b)]/dt, from the Lagrangian (i/2) x̃·Dx̃. The columns are at a second place."""
    rows = [-sp.I * vary(quadratic, dual(each)) for each in equations.fields]
    return sp.ImmutableMatrix(
        [
            [
                tidy(
                    multiplied_out(
                        _elsewhere(row, dual(x.bar if conjugated else x), equations, "m")
                    )
                )
                for x in equations.fields
            ]
            for row in rows
        ]
    )


def real_parts(noise: NoiseField) -> tuple[sp.Matrix, sp.Matrix]:
    """T, for which the letters are T times real noises, and the covariance of those."""
    mixing = sp.eye(len(noise.letters))
    for k, each in enumerate(noise.letters):
        if each.barred:
            mixing[k - 1 : k + 1, k - 1 : k + 1] = sp.Matrix([[1, sp.I], [1, -sp.I]])
    back = mixing.inv()
    return mixing, (back * noise.covariance * back.T).applyfunc(multiplied_out)


def _squares(matrix: sp.Matrix) -> Iterator[tuple[sp.Expr, sp.Matrix]]:
    """LDLᵀ: a variance and a direction for each pivot that is not proved to vanish."""
    for k in range(matrix.rows):
        if is_nil(matrix[k, k]) and (row := [e for e in matrix[k + 1 :, k] if not is_nil(e)]):
            unit = sp.eye(matrix.rows).col(k)  # An indefinite matrix is lent a pivot.
            yield -row[0], unit
            matrix = matrix + row[0] * unit * unit.T
        if not is_nil(pivot := matrix[k, k]):
            column = matrix.col(k).applyfunc(lambda entry, pivot=pivot: tidy(entry / pivot))
            yield pivot, column
            matrix = (matrix - pivot * column * column.T).applyfunc(tidy)


def _amplitude(variance: sp.Expr) -> sp.Expr:
    """A root. Its sign does not matter, so it holds f in place of |f|."""
    powers = (each.as_base_exp() for each in sp.Mul.make_args(sp.sqrt(tidy(variance))))
    return sp.Mul(*((x.args[0] if isinstance(x, sp.Abs) else x) ** n for x, n in powers))


def with_unit_noises(equations: Langevin) -> Langevin:
    """The same equations, with independent real noises of variance one."""
    values: dict[Letter, sp.Expr] = dict.fromkeys(equations.noise_letters, sp.S.Zero)
    noises: list[NoiseField] = []
    for noise in equations.noises:
        if noise.partner:
            raise ValueError(
                "The noise is correlated between sites by a matrix, whose factor has no formula. "
                "Use .diffusion, or write the sites out with .expand(N=...)."
            )
        first, (mixing, covariance) = noise.letters[0], real_parts(noise)
        for variance, column in _squares(covariance):
            name = f"{first.stem.partition('_')[0]}_{len(noises) + 1}"
            unit = noise_letter(name, True, first.sites, first.coordinates)
            noises.append(NoiseField((unit,), sp.ImmutableMatrix([1])))
            for each, weight in zip(noise.letters, mixing * column, strict=True):
                values[each] += _amplitude(variance) * weight * unit.jet
    kicks = tuple(substituted(kick, values) for kick in equations.kicks)
    return replace(equations, kicks=kicks, noises=tuple(noises))


def noise_columns(equations: Langevin) -> sp.Matrix:
    """B, with a column for each real noise. That stands at a second place."""
    unit = with_unit_noises(equations)
    letters = unit.noise_letters
    return sp.ImmutableMatrix(
        len(unit.fields),
        len(letters),
        lambda a, k: _elsewhere(unit.kicks[a], letters[k], unit, "k"),
    )


def with_sign_checked(
    noises: tuple[NoiseField, ...], record: Record, clip: bool, strict: bool
) -> Record:
    """The record with any negative direction of a covariance noted, or if `strict`, refused."""
    record = replace(record, clip=clip)
    # A sum over sites has no random value of its own. A run checks such noise where it goes.
    for noise in (each for each in noises if not each.partner and not each.covariance.has(Over)):
        plain, back = as_symbols(sp.Tuple(*real_parts(noise)[1]))
        names = {
            d: Tagged(text(in_user_symbols(x)), k, real=True)
            for k, (d, x) in enumerate(back.items())
        }
        values = [x for d, x in back.items() if isinstance(x, Jet) and x.letter.barred]
        for barred in values:  # A complex field is probed through its two parts.
            real, imaginary = (
                Tagged(f"{part} {text(barred.of(barred.letter.bar).shown)}", real=True)
                for part in ("Re", "Im")
            )
            for dummy, x in back.items():
                if x in (barred, barred.of(barred.letter.bar)):
                    names[dummy] = real + (-1 if x == barred else 1) * sp.I * imaginary
        entries = [sp.expand(each) for each in plain.xreplace(names)]
        parts = ("" if x.is_real else "Im " if x.barred else "Re " for x in noise.letters)
        directions = [
            Tagged(part + text(x.plain.jet.shown), k, real=True)
            for k, (part, x) in enumerate(zip(parts, noise.letters, strict=True))
        ]
        moving = ordered(set().union(*(each.free_symbols for each in names.values())))
        space, size = Space(own_fields=(*directions, *moving)), len(directions)
        by = [Polynomial.variable(*slot.variable) for slot in space.slots[:size]]
        form = Polynomial.sum(
            by[k // size] * by[k % size] * entry for k, entry in enumerate(entries)
        )
        record = checked(Kernel(space, form / 2), record, "field", clip, strict)
    return record
