"""Proves that a polynomial is zero for the given values of its parameters."""

from __future__ import annotations

from itertools import permutations
from math import prod

import numpy as np
import sympy as sp

from keldyshtwa.algebra.coefficients import cached, conjugate, indices_in, leaves
from keldyshtwa.algebra.monomials import Term, renamed
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Defined, Field, index, t
from keldyshtwa.couplings.coupling import Coupling
from keldyshtwa.numerics.inputs.values import Values, is_traced, label_of, parameters_in

from .factors import Factor, bind

_MAX_ENTRIES = 250_000
_ROUNDING = 8 * np.finfo(float).eps


def _known(expr: sp.Expr, values: Values) -> bool:
    """Whether an expression is a number or an array of numbers, now that values are given."""
    names = (label_of(leaf).name for leaf in parameters_in(expr))
    given = all(name in values.given and not is_traced(values.given[name]) for name in names)
    return given and not expr.has(t, Field)


@cached
def _sums(polynomial: Polynomial) -> list[tuple[tuple[float, sp.Expr], ...]]:
    """The coefficient of each monomial, as the terms of a sum that is symmetric in the summed
    indices that play the same role."""
    found: dict[Term, list[tuple[float, sp.Expr]]] = {}
    for number, term in polynomial:
        for order in permutations(term.bound):
            if any(old.size != new.size for old, new in zip(term.bound, order, strict=True)):
                continue
            for sign, new in renamed(term, dict(zip(term.bound, order, strict=True)), term.bound):
                if new.monomial == term.monomial:
                    key = term._replace(atom=sp.S.One)
                    found.setdefault(key, []).append((float(number * sign), new.atom))
    return list(dict.fromkeys(map(tuple, found.values())))


def _cancels(parts: tuple[tuple[float, sp.Expr], ...], values: Values) -> bool:
    """Entry by entry, and apart for each factor that depends on time or on a traced value."""
    alike: dict[sp.Expr, list[tuple[float, sp.Expr]]] = {}
    for number, atom in parts:
        known = [each for each in sp.Mul.make_args(atom) if _known(each, values)]
        unknown = [each for each in sp.Mul.make_args(atom) if each not in known]
        alike.setdefault(sp.Mul(*unknown), []).append((number, sp.Mul(*known)))
    plain = Values(values.given) if values.xp is not np else values
    for terms in alike.values():
        indices = sorted(set().union(*(indices_in(atom) for _, atom in terms)), key=str)
        if prod(map(values.size, indices)) > _MAX_ENTRIES:
            return False
        entries = [number * plain.at(atom, values.grid(indices)) for number, atom in terms]
        size = sum(map(np.abs, entries))
        if not np.all(np.isfinite(size) & (np.abs(sum(entries)) <= _ROUNDING * size)):
            return False
    return True


def _is_zero(value: np.ndarray | Coupling) -> bool:
    return not isinstance(value, Coupling) and not is_traced(value) and not np.any(value)


def _with_symmetries(polynomial: Polynomial, values: Values) -> Polynomial:
    """The same function, averaged with what it becomes when each matrix is written as its
    transpose. This needs no entry of a large coupling, only its symmetry."""
    real, mirrored = {}, {}
    for leaf in {leaf for atom in polynomial.atoms for leaf in leaves(atom)}:
        if not (leaf.is_Indexed and len(leaf.indices) == 2 and _known(leaf.base[0, 0], values)):
            continue
        rows, columns = values.array(label_of(leaf)).shape
        pair = index("_f0", sp.Integer(rows)), index("_f1", sp.Integer(columns))
        even, odd = bind(Factor(leaf.base[pair], pair, "matrix", False), values, ())[0]
        image = leaf.base[leaf.indices[::-1]]
        if odd is None:
            real[conjugate(leaf)] = leaf
        if even and odd in (None, even, -even):
            mirrored[leaf] = even * (conjugate(image) if odd == -even else image)
    polynomial = polynomial.map_atoms(lambda atom: atom.xreplace(real))
    return (polynomial + polynomial.map_atoms(lambda atom: atom.xreplace(mirrored))) / 2


def vanishes_at(polynomial: Polynomial, values: Values) -> bool:
    """True only if the polynomial is zero at all times and for all fields, up to the rounding of
    the sums that cancel. False means not zero, or undecided."""

    def cancels(each: Polynomial) -> bool:
        return all(_cancels(parts, values) for parts in _sums(each))

    zero = {name for name, value in values.given.items() if _is_zero(value)}
    if zero:
        polynomial = polynomial.select(
            lambda term: (
                not any(
                    (factor.is_Symbol or factor.is_Indexed)
                    and not isinstance(label_of(factor), Defined)
                    and label_of(factor).name in zero
                    for factor in sp.Mul.make_args(term.atom)
                )
            )
        )
    return cancels(polynomial) or cancels(_with_symmetries(polynomial, values))
