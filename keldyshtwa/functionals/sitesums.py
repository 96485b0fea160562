"""Sums over the sites of a lattice, inside SymPy expressions.

A summed index is named after the depth of the sums within it, so equal sums are equal expressions
and no free index can be caught by one. Work on a summand begins with `Over.opened`, and ends with
`sum_over`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count
from typing import Any

import sympy as sp

from keldyshtwa.algebra.coefficients import OffDiagonal, cached, indices_in
from keldyshtwa.algebra.symbols import Index, index, ring_step
from keldyshtwa.algebra.zero import vanishes

from .jets import ComplexRoot, Jet, jets_in, with_jets
from .undefined import as_derivatives

_SUMMED, _NUMBERS = "_s", count()
_NAMES = "ijklmnpqrs"


def fresh(size: sp.Expr) -> Index:
    """An index that occurs nowhere else."""
    return Index(f"_v{next(_NUMBERS):09}", size, integer=True, nonnegative=True)


class Over(sp.Expr):
    """Over(summand, index), for the whole range of the index."""

    is_commutative = True

    def __new__(cls, summand: sp.Expr, each: Index) -> Any:
        return summand if summand == 0 else sp.Expr.__new__(cls, summand, each)

    def opened(self) -> tuple[sp.Expr, Index]:
        """The summand in a fresh index, and that index."""
        summand, old = self.args
        new = fresh(old.size)
        return summand.xreplace({old: new}), new

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        summand, each = self.opened()
        return sum_over(change(summand), each)

    def _eval_is_extended_real(self) -> bool | None:
        return self.args[0].is_extended_real or None


@cached
def _depth(expr: sp.Basic) -> int:
    if isinstance(expr, Over):
        return int(expr.args[1].name.removeprefix(_SUMMED)) + 1
    return max(map(_depth, expr.args), default=0)


def free_indices(expr: sp.Basic) -> frozenset[Index]:
    return frozenset(each for each in indices_in(expr) if not each.name.startswith(_SUMMED))


def neighbour(place: sp.Expr) -> tuple[Index, int] | None:
    """(i, s) for the site (i + s) % N, with the shorter way round a ring of known length."""
    if isinstance(place, Index):
        return place, 0
    if (step := ring_step(place)) is None:
        return None
    (each, shift), size = step, step[0].size
    return each, int(shift - size if size.is_Integer and 2 * shift > size else shift)


def moved_by(place: sp.Expr, shift: int, size: sp.Expr) -> sp.Expr:
    return place if size == 1 else _unwrapped(sp.Mod(place + shift, size))


def _unwrapped(expr: Any) -> Any:
    """With i for i % N."""
    same = {m: m.args[0] for m in expr.atoms(sp.Mod) if neighbour(m) == (m.args[0], 0)}
    return expr.xreplace(same) if same else expr


def put(expr: Any, places: Mapping[Index, sp.Expr] | Iterable[tuple[Index, sp.Expr]]) -> Any:
    """Free indices replaced by sites."""
    changes = {old: sp.sympify(new) for old, new in dict(places).items() if old != new}
    return _unwrapped(expr.xreplace(changes)) if changes else expr


def _is_site(place: sp.Expr, size: sp.Expr) -> bool:
    if isinstance(place, Index | sp.Mod):
        return (place.size if isinstance(place, Index) else place.args[1]) == size
    return bool(place.is_Integer and place >= 0 or (size - place).is_Integer and size - place > 0)


def _solved(delta: sp.KroneckerDelta, each: Index) -> sp.Expr | None:
    """The one site at which a delta lets a sum over `each` contribute."""
    for one, other in (delta.args, delta.args[::-1]):
        own, shift = neighbour(one) or (None, 0)
        inside = _is_site(other, each.size) and (other - each.size).is_nonnegative is not True
        if own == each and each not in indices_in(other) and inside:
            return moved_by(other, -shift, each.size) if shift else other
    return None


def _summed_term(term: sp.Expr, each: Index) -> sp.Expr:
    factors = sp.Mul.make_args(term)
    inside = [factor for factor in factors if each in indices_in(factor)]
    outside = sp.Mul(*(factor for factor in factors if factor not in inside))
    if not inside:
        return term * each.size
    for factor in inside:
        delta = factor.as_base_exp()[0]
        if isinstance(delta, sp.KroneckerDelta) and (site := _solved(delta, each)) is not None:
            rest = sp.Mul(*(other for other in factors if other != factor))
            return put(rest, {each: site})
    for factor in inside:
        selects = any(_solved(d, each) is not None for d in factor.atoms(sp.KroneckerDelta))
        if factor.is_Add and (len(inside) == 1 or selects):
            rest = sp.Mul(*(other for other in inside if other != factor))
            return outside * sp.Add(*(_summed_term(rest * part, each) for part in factor.args))
        if isinstance(factor, Over) and selects:
            summand, inner = factor.opened()
            rest = sp.Mul(*(other for other in inside if other != factor))
            swapped = sum_over(rest * summand, each)
            if _depth(swapped) <= _depth(rest * summand):
                return outside * sum_over(swapped, inner)
    summand = sp.Mul(*inside)
    name = index(f"{_SUMMED}{_depth(summand)}", each.size)
    return outside * Over(summand.xreplace({each: name}), name)


def sum_over(expr: sp.Expr, *indices: Index) -> sp.Expr:
    """The sum over free indices. Where a Kronecker delta allows, it is carried out."""
    for each in reversed(indices):
        expr = sp.Add(*(_summed_term(term, each) for term in sp.Add.make_args(expr) if term != 0))
    return expr


def outermost(expr: sp.Basic) -> Iterator[Jet | Over]:
    """The jets and the sums that stand in no sum."""
    if isinstance(expr, Jet | Over):
        yield expr
    else:
        for each in expr.args:
            yield from outermost(each)


def with_sums(expr: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """`change` applied to the summand of each outermost sum."""
    sums = {each for each in outermost(expr) if isinstance(each, Over)}
    return expr.xreplace({each: each.mapped(change) for each in sums}) if sums else expr


def replaced(expr: sp.Expr, value: Callable[[Jet], sp.Expr]) -> sp.Expr:
    """As `with_jets`, for values that may hold sums themselves."""
    found = {
        each: value(each) if isinstance(each, Jet) else each.mapped(lambda s: replaced(s, value))
        for each in set(outermost(expr))
    }
    return expr.xreplace(found)


@cached
def multiplied_out(expr: sp.Expr) -> sp.Expr:
    """Products and whole powers of sums of terms, also under sums over sites."""
    if isinstance(expr, Over):
        return sp.Add(*map(_flat_sum, sp.Add.make_args(expr.mapped(multiplied_out))))
    if expr.is_Add:
        return sp.Add(*map(multiplied_out, expr.args))
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 0):
        terms = [sp.S.One]
        for factor in expr.args if expr.is_Mul else [expr.base] * int(expr.exp):
            parts = sp.Add.make_args(multiplied_out(factor))
            terms = list(sp.Add.make_args(sp.Add(*(a * b for a in terms for b in parts))))
        return sp.Add(*terms)
    return expr


def _flat_sum(term: sp.Expr) -> sp.Expr:
    return multiplied_out(term) if any(f.is_Add for f in sp.Mul.make_args(term)) else term


def as_symbols(expr: sp.Expr) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """With a plain symbol for each outermost jet and sum, and the way back."""
    found = dict.fromkeys(outermost(expr))
    names = {each: sp.Dummy(real=each.is_extended_real or None) for each in found}
    return expr.xreplace(names), {name: each for each, name in names.items()}


def is_nil(*terms: sp.Expr) -> bool:
    """Whether a sum is proved to be zero. Give the terms apart, so that their rounding counts."""
    parts = sp.Tuple(*(multiplied_out(term) if term.has(Over) else term for term in terms))
    return vanishes(*as_symbols(parts)[0])


def without_self_contact(expr: sp.Expr) -> tuple[sp.Expr, int]:
    """With δ(i, i + s) = 0, and the least length of a ring on which that holds."""
    found, least = {}, 1
    for delta in expr.atoms(sp.KroneckerDelta):
        first, second = map(neighbour, delta.args)
        if first and second and first[0] == second[0]:
            found[delta] = sp.S.Zero
            if not first[0].size.is_Integer:
                least = max(least, abs(first[1] - second[1]) + 1)
    return expr.xreplace(found), least


def site_names(sizes: Iterable[sp.Expr], taken: Iterable[object]) -> tuple[Index, ...]:
    """Indices for a reader: i, j, … as far as those names are free."""
    used = set(map(str, taken))
    names = (f"{name}{k or ''}" for k in count() for name in _NAMES)
    free = (name for name in names if name not in used)
    return tuple(index(next(free), size) for size in sizes)


def _with_named_sums(expr: sp.Expr, taken: frozenset[str]) -> sp.Expr:
    def named(total: Over) -> sp.Expr:
        summand, old = total.args
        [new] = site_names([old.size], taken)
        inner = _with_named_sums(summand.xreplace({old: new}), taken | {new.name})
        return sp.Sum(inner, (new, 0, new.size - 1))

    sums = {each for each in outermost(expr) if isinstance(each, Over)}
    return with_jets(expr.xreplace({each: named(each) for each in sums}), lambda jet: jet.shown)


def in_user_symbols(expr: sp.Expr, taken: Iterable[object] = ()) -> sp.Expr:
    """Plain SymPy, in the fields as they were typed. Sums avoid the `taken` names."""
    expr = sp.sympify(expr)
    names = {*map(str, taken), *map(str, expr.free_symbols)}
    names |= {jet.letter.stem for jet in jets_in(expr)}
    return as_derivatives(_with_named_sums(expr, frozenset(names)).replace(ComplexRoot, sp.sqrt))


def off_diagonal(expr: sp.Expr) -> sp.Expr:
    """With the mark `OffDiagonal` written as a factor, where it stands around fields."""
    return expr.replace(
        lambda node: isinstance(node, OffDiagonal) and bool(jets_in(node)),
        lambda node: sp.Mul(
            *(f if jets_in(f) else OffDiagonal(f, *node.args[1:]) for f in _factors(node))
        ),
    )


def _factors(node: OffDiagonal) -> tuple[sp.Expr, ...]:
    return (*sp.Mul.make_args(node.args[0]), sp.S.One)
