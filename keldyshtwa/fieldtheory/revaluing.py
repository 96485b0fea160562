"""`subs` for actions and equations in a user's own fields."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.functionals.coarser import check_ring
from keldyshtwa.functionals.declared import Letters
from keldyshtwa.functionals.grid import Axis
from keldyshtwa.functionals.jets import Jet, Letter, jets_in, letter
from keldyshtwa.functionals.langevin import Langevin, NoiseField
from keldyshtwa.functionals.sitesums import Over
from keldyshtwa.functionals.theory import Branches, Theory
from keldyshtwa.phasespace.space import NO_FIELDS
from keldyshtwa.stochastic.checks import is_noted_negative
from keldyshtwa.stochastic.record import Record
from keldyshtwa.stochastic.substituted import record_with

from .kernels import with_sign_checked


def _coefficients(expr: sp.Basic) -> Iterator[sp.Basic]:
    if isinstance(expr, Jet):
        yield from (*expr.place, *expr.letter.sites)
    elif jets_in(expr) or expr.has(Over):
        for each in expr.args:
            yield from _coefficients(each)
    else:
        yield expr


class _Revalued:
    """Applies the arguments of `subs` to expressions in jets."""

    def __init__(self, old: Any, new: Any, held: Iterable[sp.Basic], fields: Letters) -> None:
        typed = [each.typed for each in fields]
        found = [part for expr in held for part in _coefficients(expr)]
        self.values = read_substitution(old, new, found, [*typed, *fields[0].coordinates])

    def letter(self, each: Letter) -> Letter:
        typed = each.typed.base[tuple(map(self.values, each.sites))] if each.sites else each.typed
        return letter(typed, bool(each.is_real), each.barred, each.order)

    def letters(self, letters: Letters) -> Letters:
        return tuple(map(self.letter, letters))

    def __call__(self, expr: Any) -> Any:
        if isinstance(expr, Jet):
            return Jet(self.letter(expr.letter), *map(self.values, expr.place))
        if jets_in(expr) or expr.has(Over):
            if expr.is_Mul and expr.has(sp.DiracDelta):  # A kick stays with its weight.
                weight, rest = expr.as_independent(Jet, Over, as_Add=False)
                return self(weight) * sp.Mul(*map(self, sp.Mul.make_args(rest)))
            return expr.func(*map(self, expr.args))
        plain = isinstance(expr, sp.Expr) and not isinstance(expr, Index)
        return self.values.coefficient(expr) if plain else self.values(expr)

    def record(self, record: Record) -> Record:
        return record_with(record, self.values, NO_FIELDS, Polynomial())


def _check_rings(found: Theory | Langevin) -> None:
    for site in (site for each in found.fields for site in each.sites):
        check_ring(found.least, site.size)


def theory_with(theory: Theory, old: Any, new: Any) -> Theory:
    held = theory.lagrangian, theory.dropped
    put_in = _Revalued(old, new, held, (*theory.fields, *theory.responses))
    branches = theory.branches and Branches(
        put_in(theory.branches.lagrangian),
        put_in.letters(theory.branches.forward),
        put_in.letters(theory.branches.backward),
    )
    found = Theory(
        put_in.letters(theory.fields),
        put_in.letters(theory.responses),
        put_in(theory.lagrangian),
        theory.convention,
        put_in.record(theory.record),
        branches,
        tuple((put_in.letter(alias), put_in(value)) for alias, value in theory.aliases),
        put_in(theory.dropped),
        theory.least,
    )
    _check_rings(found)
    _ = found.dynamics
    return found


def equations_with(equations: Langevin, old: Any, new: Any) -> Langevin:
    grid = equations.grid
    held = [*equations.expressions, equations.rest, *(x.jet for x in equations.fields)]
    held += [end for axis in (grid.axes if grid else ()) for end in (axis.start, axis.end)]
    put_in = _Revalued(old, new, held, equations.fields)
    found = equations.mapped(put_in)
    noises = tuple(
        NoiseField(
            put_in.letters(each.letters), each.covariance, each.partner and put_in(each.partner)
        )
        for each in found.noises
    )
    record, strict = equations.record, not is_noted_negative(equations.record)
    found = replace(found, fields=put_in.letters(found.fields))
    _check_rings(found)
    return replace(
        found,
        noises=noises,
        record=with_sign_checked(noises, put_in.record(record), record.clip, strict),
        responses=tuple((put_in.letter(q), value) for q, value in found.responses),
        grid=grid and replace(grid, axes=tuple(Axis(a[0], *map(put_in, a[1:])) for a in grid.axes)),
    )
