"""Linear maps that act on each site by itself, applied under indexed sums.

A map T is given on the monomials of one site, and is worked out once for each. Under a sum
two labels may fall on one site, where T(fg) is not T(f)T(g). The difference is added with a
Kronecker delta: a cumulant expansion over the ways in which labels can coincide.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from operator import mul

import sympy as sp

from .coefficients import cached, times
from .monomials import Label, Local, Site, Term, Variable, by_site, coincide, multiply
from .polynomial import Polynomial, check_size

LocalMap = Callable[[str, Local], Polynomial]
"""Takes a family and a monomial of one site; gives a polynomial of that family's site 0."""

ONE = Polynomial.constant(1)
SECOND = "′"


def at_origin(family: str, local: Local) -> Polynomial:
    return reduce(mul, (Polynomial.variable(family, 0, *item) for item in local), ONE)


@cached
def moved(polynomial: Polynomial, label: Label) -> Polynomial:
    """A polynomial of site 0, carried to another site."""
    return Polynomial(
        (n, term._replace(monomial=frozenset((v._replace(label=label), p) for v, p in term[1])))
        for n, term in polynomial
    )


def _partitions(sites: Sequence[Site]) -> Iterator[list[list[Site]]]:
    """The ways to merge sites: within a family, and never two that are numbered."""
    if not sites:
        yield []
        return
    *earlier, last = sites
    for blocks in _partitions(earlier):
        yield [*blocks, [last]]
        for k, block in enumerate(blocks):
            if block[0][0] == last[0] and coincide(block[0][1], last[1]) != 0:
                yield [*blocks[:k], [*block, last], *blocks[k + 1 :]]


def _cumulant(local_map: LocalMap, family: str, factors: tuple[Local, ...]) -> Polynomial:
    powers: dict[str, int] = {}
    for name, power in (item for local in factors for item in local):
        powers[name] = powers.get(name, 0) + power
    result = local_map(family, tuple(sorted(item for item in powers.items() if item[1])))
    first, rest = factors[0], factors[1:]
    for choice in product((True, False), repeat=len(rest)):
        inside = (first, *(f for f, chosen in zip(rest, choice, strict=True) if chosen))
        outside = [item for f, chosen in zip(rest, choice, strict=True) if not chosen for item in f]
        if len(inside) < len(factors):
            whole = _cumulant_cached(local_map, family, (tuple(sorted(outside)),))
            result = result - _cumulant_cached(local_map, family, inside) * whole
    return result


_cumulant_cached = cached(_cumulant)


@cached
def _image(local_map: LocalMap, monomial: frozenset, multiplicative: bool) -> Polynomial:
    sites = by_site(monomial)
    ways = [[[site] for site in sites]] if multiplicative else _partitions(list(sites))
    total = []
    for blocks in ways:
        part = ONE
        for block in blocks:
            family, label = block[0]
            local = _cumulant_cached(local_map, family, tuple(sites[site] for site in block))
            deltas = sp.Mul(*(coincide(label, other) for _, other in block[1:]))
            part = part * (moved(local, label) * deltas if block[1:] else moved(local, label))
        total.append(part)
    return Polynomial.sum(total)


def map_sites(
    polynomial: Polynomial, local_map: LocalMap, *, multiplicative: bool = False
) -> Polynomial:
    """Apply a linear map with T(1) = 1 at every site. Results are cached under `local_map`."""
    images = [(n, term, _image(local_map, term.monomial, multiplicative)) for n, term in polynomial]
    check_size(sum(len(image) for *_, image in images))
    return Polynomial(
        (a * b * c, Term(term.bound, new.monomial, atom))
        for a, term, image in images
        for b, new in image
        for c, atom in times(term.atom, new.atom)
    )


VariableMap = Callable[[str, str], Polynomial | None]


@cache
def _substitution(variable_map: VariableMap) -> LocalMap:
    def local_map(family: str, local: Local) -> Polynomial:
        result = ONE
        for name, power in local:
            image = variable_map(family, name)
            kept = Polynomial.variable(family, 0, name, power)
            result = result * (kept if image is None else image**power)
        return result

    return local_map


def substitute(polynomial: Polynomial, variable_map: VariableMap) -> Polynomial:
    """Replace each variable by a polynomial of the same site; None keeps the variable."""
    return map_sites(polynomial, _substitution(variable_map), multiplicative=True)


def derivation(polynomial: Polynomial, variable_map: VariableMap) -> Polynomial:
    """The product rule, with each variable's derivative given; None marks a constant."""
    parts = []
    for number, term in polynomial:
        for variable, power in term.monomial:
            if image := variable_map(variable.family, variable.name):
                rest = Polynomial(
                    (number * power * sign, Term((), monomial, term.atom))
                    for sign, monomial in multiply((*term.monomial, (variable, -1)))
                )
                parts.append((rest * moved(image, variable.label)).summed(term.bound))
    return Polynomial.sum(parts)


def paired(first: Polynomial, second: Polynomial) -> Polynomial:
    """The product with the second factor's variables marked, for a bilinear local map."""

    def marked(term: Term) -> Term:
        powers = ((Variable(f, label, name + SECOND), p) for (f, label, name), p in term.monomial)
        [(_, monomial)] = multiply(powers)
        return term._replace(monomial=monomial)

    return first * Polynomial((number, marked(term)) for number, term in second)


def unpaired(local: Local) -> tuple[Local, Local]:
    return (
        tuple(item for item in local if not item[0].endswith(SECOND)),
        tuple((name[:-1], power) for name, power in local if name.endswith(SECOND)),
    )
