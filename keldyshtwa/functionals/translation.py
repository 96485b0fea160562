"""From an expression as a user types it to one in jets, with a refusal of all that is not local."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.integrals.transforms import IntegralTransform

from keldyshtwa.algebra.calculus import carried_out, has_site_sum, sums_over_sites
from keldyshtwa.algebra.coefficients import as_read, conjugate, indices_in
from keldyshtwa.algebra.symbols import Index, t
from keldyshtwa.phasespace.space import Dot

from .jets import Jet, Letter, jets_in, letters_in, ordered
from .sitesums import (
    Over,
    free_indices,
    fresh,
    in_user_symbols,
    neighbour,
    off_diagonal,
    put,
    sum_over,
)
from .undefined import at_points
from .variation import gradient, rate

_MEMORY = (
    "{argument}: {node} holds a field at other times, but an SDE has no memory or delay. Write "
    "each field as it is listed, and give an exponential memory a field of its own."
)
_NONLOCAL = (
    "{argument}: {node} holds a field at other times or places, but there is no memory, delay or "
    "nonlocal kernel here. Give an exponential memory a field of its own, and write a coupling "
    "over a distance on a lattice, as kt.Sum(J[i, j]*f[j], j). The integral of a Lagrangian over "
    "space is understood: leave it out."
)


def _head(node: sp.Basic) -> object:
    return node.base if node.is_Indexed else node.func if isinstance(node, AppliedUndef) else node


def _is_chain_rule(node: sp.Basic) -> bool:
    """Whether it is V′(2x), as SymPy writes that."""
    inner = node.expr if isinstance(node, sp.Subs) else None
    return isinstance(inner, sp.Derivative) and all(each.is_Dummy for each in node.variables)


class Translation:
    """Reads expressions in some fields. `argument` is the name under which errors are raised."""

    def __init__(self, fields: Iterable[Letter], argument: str) -> None:
        self.fields = {_head(each.typed): each.plain.with_order(0) for each in fields}
        self.argument = argument
        self.coordinates = next(iter(self.fields.values())).coordinates

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        return off_diagonal(self._read(sp.sympify(expr)))

    def _within(self, node: sp.Basic) -> set[Letter]:
        heads = map(_head, node.atoms(sp.Symbol, sp.Indexed, AppliedUndef))
        return {self.fields[head] for head in heads if head in self.fields}

    def _refusal(self, node: sp.Basic) -> ValueError:
        words = _NONLOCAL if self.coordinates else _MEMORY
        return ValueError(words.format(argument=self.argument, node=str(node)[:200]))

    def _read(self, node: sp.Basic) -> sp.Basic:
        if _head(node) in self.fields:
            return self._jet(node)
        if isinstance(node, AppliedUndef) and node.name in {x.stem for x in self.fields.values()}:
            raise self._refusal(node)
        if isinstance(node, Dot):
            if not (self._within(node) or node.has(t)):
                raise ValueError(f"{self.argument}: {node} is the derivative of no listed field.")
            return rate(self._read(node.args[0]))
        if isinstance(node, sp.Sum | sp.Product) and has_site_sum(node):
            return self._sum(node)
        if not (self._within(node) or node.has(Dot, AppliedUndef) or has_site_sum(node)):
            return as_read(node) if isinstance(node, sp.Expr) else node
        if isinstance(node, sp.Derivative):
            return self._derivative(node)
        if _is_chain_rule(node):
            return self._undefined(node)
        if isinstance(
            node, sp.Integral | sp.Subs | sp.Limit | IntegralTransform | sp.Sum | sp.Product
        ):
            return self._carried_out(node)
        args = [self._read(each) for each in node.args]
        if isinstance(node, sp.conjugate):
            return conjugate(args[0])
        if isinstance(node, sp.Abs | sp.re | sp.im) and any(
            not x.is_real for x in letters_in(args[0])
        ):
            value, bar = args[0], conjugate(args[0])
            parts = {sp.re: (value + bar) / 2, sp.im: (value - bar) / (2 * sp.I)}
            return parts.get(node.func, sp.sqrt(value * bar))
        return node.func(*args) if args else node

    def _jet(self, node: sp.Expr) -> Jet:
        field = self.fields[_head(node)]
        if not field.sites:
            if node != field.typed:
                raise self._refusal(node)
            return field.jet
        if len(node.indices) != len(field.sites):
            raise ValueError(f"{self.argument}: {node} needs as many indices as {field.typed}.")
        for place, own in zip(node.indices, field.sites, strict=True):
            self._check_site(node, place, own.size)
        return Jet(field, *node.indices)

    def _check_site(self, node: sp.Expr, place: sp.Expr, size: sp.Expr) -> None:
        if isinstance(place, Index | sp.Mod):
            fits = (place.size if isinstance(place, Index) else place.args[1]) == size
            fits = fits and place.free_symbols <= indices_in(place) | size.free_symbols
        elif indices_in(place):
            fits = False
        else:
            counted = place.is_Integer and place >= 0 or (size - place).is_Integer and size > place
            fits = bool(counted) and not (size.is_Integer and place >= size)
        if not fits:
            raise ValueError(
                f"{self.argument}: {place} in {node} is no site from 0 to {size - 1}. Write an "
                f"index from kt.indices of that range, a neighbour on a ring as (i + 1) % {size}, "
                "and an open chain with the matrix kt.couplings.chain."
            )

    def _sum(self, node: sp.Sum | sp.Product) -> sp.Expr:
        if not sums_over_sites(node):
            raise ValueError(
                f"{self.argument}: {str(node)[:200]} is no sum over all sites. Use kt.Sum, and "
                "select sites with an array or with the matrix kt.couplings.chain."
            )
        names = {each: fresh(each.size) for each in node.variables}
        summand = off_diagonal(self._read(node.function))
        return sum_over(put(summand, names), *names.values())

    def _derivative(self, node: sp.Derivative) -> sp.Expr:
        inside = self._within(node.expr)
        if not inside or any(_head(by) in self.fields for by in node.variables):
            done = node.doit(deep=False)
            return self._read(done) if done != node else self._undefined(node)
        found = self._read(node.expr)
        for by in node.variables:
            if by in self.coordinates:
                found = gradient(found, self.coordinates, [x == by for x in self.coordinates])
            elif by == t and all(each.typed.has(t) for each in inside):
                found = rate(found)
            else:
                raise ValueError(
                    f"{self.argument}: {node} would be read as zero, since the field does not "
                    f"depend on {by}. In a Lagrangian, write a time derivative as kt.dot(x) or "
                    "kt.dot(x, 2)."
                )
        return found

    def _undefined(self, node: sp.Derivative | sp.Subs) -> sp.Expr:
        """The derivative of an undefined function."""
        if not self._within(node):
            return node
        inner, names, point = at_points(node).args
        return sp.Subs(
            inner.func(self._read(inner.expr), *inner.args[1:]), names, self._read(point)
        )

    def _carried_out(self, node: sp.Expr) -> sp.Expr:
        """What binds a variable is read if that variable is no time or place."""
        transform = isinstance(node, sp.Limit | IntegralTransform)
        variables = [node.args[1]] if transform else node.variables
        counting = isinstance(node, sp.Sum | sp.Product)
        if self._within(node.args[0]) and not counting and not set(variables) <= set(self.fields):
            raise self._refusal(node)
        if (done := carried_out(node)) != node:
            return self._read(done)
        return node.func(*map(self._read, node.args))


def _always(expr: sp.Expr) -> frozenset[Index]:
    """The free indices that every term of it has, once it is multiplied out."""
    if expr.is_Add:
        return frozenset.intersection(*map(_always, expr.args))
    return frozenset().union(*map(_always, expr.args)) if expr.is_Mul else free_indices(expr)


def _check_meant(term: sp.Expr, extra: frozenset[Index], bracket: sp.Expr, argument: str) -> None:
    """An index that only some terms of a bracket have must show that it is summed there alone."""
    factors = sp.Mul.make_args(term)
    coupled = frozenset().union(*(free_indices(f) for f in factors if not jets_in(f)))
    inner = any(free_indices(x) & extra for f in factors if jets_in(f) for x in f.atoms(sp.Indexed))
    if (open_ := extra - coupled) and (inner or not any(x.order for x in letters_in(bracket))):
        each = ordered(open_)[0]
        raise ValueError(
            f"{argument}: in {str(in_user_symbols(bracket))[:200]} it is not clear what is summed "
            f"over {each}. Say so with kt.Sum(..., {each})."
        )


def _terms(expr: sp.Expr, outside: frozenset[Index], argument: str) -> Iterator[sp.Expr]:
    """Multiplied out as far as it takes for each term to have its indices throughout."""
    if free_indices(expr) <= outside | _always(expr):
        yield expr
    elif expr.is_Add:
        for term in expr.args:
            yield from _terms(term, outside, argument)
    else:
        always = outside | _always(expr)
        bracket = next(f for f in expr.args if free_indices(f) - always)
        rest = sp.Mul(*(factor for factor in expr.args if factor != bracket))
        for part in _terms(bracket, always, argument):
            if jets_in(rest) or outside:
                _check_meant(part, free_indices(part) - always, bracket, argument)
            yield from _terms(rest * part, outside, argument)


def summed_up(expr: sp.Expr, argument: str, outside: Iterable[Index] = ()) -> sp.Expr:
    """Each term summed over its free indices, other than those `outside`."""
    kept = frozenset(outside)
    terms = (each for term in sp.Add.make_args(expr) for each in _terms(term, kept, argument))
    return sp.Add(*(sum_over(term, *_in_order(term, kept)) for term in terms))


def _in_order(term: sp.Expr, kept: frozenset[Index]) -> list[Index]:
    return ordered(free_indices(term) - kept)


def is_local(expr: sp.Expr) -> bool:
    """Whether it holds the fields at their own place alone."""
    return not expr.has(Over) and all(jet == jet.letter.jet for jet in jets_in(expr))


def is_same_everywhere(expr: sp.Basic) -> bool:
    """Whether it holds the fields at neighbours of their own place, and no other trace of that."""
    if isinstance(expr, Jet):
        steps = [each and each[0] for each in map(neighbour, expr.place)]
        return not expr.letter.sites or steps == list(expr.letter.sites)
    if isinstance(expr, Over):
        return False
    return all(map(is_same_everywhere, expr.args)) if jets_in(expr) else not indices_in(expr)
