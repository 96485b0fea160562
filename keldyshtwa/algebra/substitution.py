"""Puts values in for parameters, all at once: in expressions, indices, tables and polynomials."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from .coefficients import as_read, conjugate, radicands, split
from .monomials import Term
from .polynomial import Polynomial
from .symbols import Defined, Index, Tagged, index, t
from .tables import Table, TableEntries
from .zero import vanishes

_SYMBOL_BINDERS = sp.Sum, sp.Product, sp.Integral


@dataclass(frozen=True)
class Replacement:
    """What stands in for an array or an undefined function.

    `whole` is a formula in the `arguments`, or another array. `elements` are single entries.
    """

    whole: sp.Expr | None = None
    arguments: tuple[sp.Symbol, ...] = ()
    elements: Mapping[tuple[sp.Expr, ...], sp.Expr] = field(default_factory=dict)

    def at(self, where: tuple[sp.Expr, ...], otherwise: sp.Expr) -> sp.Expr:
        if where in self.elements:
            return self.elements[where]
        if isinstance(self.whole, sp.IndexedBase):
            otherwise = self.whole[where]
        elif self.whole is not None:
            otherwise = self.whole.xreplace(dict(zip(self.arguments, where, strict=False)))
        gates = [sp.Mul(*map(sp.KroneckerDelta, place, where)) for place in self.elements]
        chosen = (gate * value for gate, value in zip(gates, self.elements.values(), strict=True))
        return sp.Add(otherwise * (1 - sp.Add(*gates)), *chosen)


def is_read_as_real(expr: sp.Expr) -> bool:
    mirrored = conjugate(expr)
    return mirrored == expr or vanishes(expr, -mirrored)


def parameters_used(expr: sp.Basic) -> Iterator[sp.Expr]:
    """The user's symbols, array elements and undefined functions, wherever they are held.

    An index is listed too, since it tells which symbols are numbers of sites.
    """
    if isinstance(expr, Index):
        yield from (expr, *parameters_used(expr.size))
    elif isinstance(expr, Defined):
        held = expr.tag.atoms if isinstance(expr.tag, Table) else getattr(expr.tag, "held", ())
        yield from (found for each in held for found in parameters_used(each))
    elif isinstance(expr, sp.Symbol):
        yield from () if isinstance(expr, Tagged) else (expr,)
    elif isinstance(expr, sp.Indexed):
        label = expr.base.label
        yield from parameters_used(label) if isinstance(label, Tagged) else (expr,)
        yield from (found for each in expr.indices for found in parameters_used(each))
    else:
        yield from (expr,) if isinstance(expr, AppliedUndef) else ()
        yield from (found for each in expr.args for found in parameters_used(each))


def expressions_in(*polynomials: Polynomial) -> set[sp.Expr]:
    """All that may hold a parameter."""
    return {each for polynomial in polynomials for each in polynomial.atoms | polynomial.indices}


@dataclass(frozen=True, eq=False)
class Substitution:
    """`scalars` are keyed by symbols, and `arrays` by `sp.IndexedBase` or by undefined functions.

    `replacements.read_substitution` makes one from what a user passes to `subs`.
    """

    scalars: Mapping[sp.Symbol, sp.Expr]
    arrays: Mapping[Any, Replacement] = field(default_factory=dict)
    _done: dict[sp.Basic, Any] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, expr: sp.Basic) -> Any:
        """Any SymPy expression, immutable matrix or index. Nothing is carried out or dropped."""
        try:
            new = self._put(expr)
        except (TypeError, ZeroDivisionError) as error:  # As in 1/0 > 0, or in i % 0.
            raise ValueError(f"subs: {expr} has no value for these values: {error}.") from None
        infinite = [each for each in (sp.nan, sp.zoo, sp.oo, -sp.oo) if not expr.has(each)]
        if new is not expr and new.has(*infinite):
            raise ValueError(
                f"subs: {str(expr)[:200]} is not finite for these values. If it is singular "
                "where two indices coincide, substitute in a model that sums with distinct=True; "
                "otherwise take the limit by hand."
            )
        return new

    def coefficient(self, expr: sp.Expr) -> sp.Expr:
        """As the package reads it. What was taken to be real has to stay so."""
        if (new := self(expr)) is expr:
            return expr
        for radicand in radicands(expr):
            self.nonnegative(radicand)
        for factor in sp.Mul.make_args(expr) if new != 0 else ():
            if conjugate(factor) == factor and not is_read_as_real(value := as_read(self(factor))):
                raise ValueError(
                    f"subs: {factor} is read as real, so that its conjugate was dropped, and "
                    f"would become {value}. Type the model with that value."
                )
        return as_read(new)

    def nonnegative(self, expr: sp.Expr) -> sp.Expr:
        """A rate or a radicand. It is refused if it is now known to be negative or complex."""
        new = as_read(self(expr))
        if new.is_negative or (new != expr and new.has(sp.I) and not is_read_as_real(new)):
            raise ValueError(
                f"subs: {expr} is a rate or stands under a root, so it must not be negative or "
                f"complex; it would become {new}. Check the signs of the values."
            )
        return new

    def polynomial(self, polynomial: Polynomial) -> Polynomial:
        def moved(term: Term) -> Iterable[tuple[Any, Term]]:
            monomial = frozenset(
                (v._replace(label=self(v.label)) if isinstance(v.label, Index) else v, power)
                for v, power in term.monomial
            )
            bound = tuple(map(self, term.bound))
            return ((number, Term(bound, monomial, atom)) for number, atom in atoms[term.atom])

        atoms = {atom: split(self.coefficient(atom)) for atom in polynomial.atoms}
        return Polynomial((a * b, new) for a, term in polynomial for b, new in moved(term))

    def static(self, expr: sp.Expr) -> sp.Expr:
        """An entry of a table or of a rate matrix, which is evaluated once for all times."""
        new = self.coefficient(expr)
        if new.has(t) and not expr.has(t):
            raise ValueError(
                f"subs: {expr} stands in a table or a rate matrix, whose entries cannot depend on "
                "time. Give that rate a channel of its own, or substitute in a model in which it "
                "is a factor of the whole matrix, as in g*G[i, j]."
            )
        return new

    def _put(self, expr: sp.Basic) -> Any:
        """The same object if nothing changes."""
        if expr not in self._done:
            new = self._changed(expr)
            self._done[expr] = None if new == expr else new
        return expr if (new := self._done[expr]) is None else new

    def _changed(self, expr: sp.Basic) -> Any:
        if isinstance(expr, Index):
            return expr if (size := self._size(expr)) == expr.size else index(expr.name, size)
        if isinstance(expr, Defined):
            return self._defined(expr)
        if expr.is_Atom and not expr.args:
            return self.scalars.get(expr, expr)
        if isinstance(expr, sp.Indexed | AppliedUndef):
            return self._element(expr)
        bound = expr.bound_symbols if isinstance(expr, _SYMBOL_BINDERS) else ()
        if any(each in self.scalars for each in bound):
            free = {old: new for old, new in self.scalars.items() if old not in bound}
            return replace(self, scalars=free)(expr)
        parts = tuple(map(self._put, expr.args))
        return expr if parts == expr.args else expr.func(*parts)

    def _size(self, old: Index) -> sp.Expr:
        size = self._put(old.size)
        if size.has(t) or (size.is_number and not (size.is_Integer and size > 0)):
            raise ValueError(
                f"subs: {old.size} is a number of sites, and would become {size}. Give it a "
                "positive integer or a symbol."
            )
        return size

    def _element(self, expr: sp.Expr) -> sp.Expr:
        if expr.is_Indexed:
            head, where = expr.base, tuple(map(self._put, expr.indices))
            label = self._defined(head.label) if isinstance(head.label, Defined) else head.label
            shape = head.shape and self._put(head.shape)
            same = label == head.label and shape == head.shape
            new = (head if same else sp.IndexedBase(label, shape))[where]
        else:
            head, where = expr.func, tuple(map(self._put, expr.args))
            new = head(*where)
        return self.arrays[head].at(where, new) if head in self.arrays else new

    def _defined(self, symbol: Defined) -> sp.Expr:
        """A tag that holds parameters lists them as `held`, and has a method `substituted`."""
        if not isinstance(table := symbol.tag, Table):
            return table.substituted(self) if hasattr(table, "substituted") else symbol
        if symbol not in self._done:
            atoms = {atom: self.static(atom) for atom in table.atoms}
            entries: TableEntries = {}
            for where, parts in table.entries.items():
                for atom, number in parts.items():
                    for factor, new in split(atoms[atom]):
                        cell = entries.setdefault(where, {})
                        cell[new] = cell.get(new, 0) + number * factor
            base = replace(table, entries=entries).base(symbol.name.partition("^")[0])
            self._done[symbol] = base.label
        return self._done[symbol] or symbol
