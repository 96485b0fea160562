"""Operators as SymPy expressions for display: σ± where that is shorter, modes normally ordered."""

from __future__ import annotations

from functools import cache

import sympy as sp

from keldyshtwa.algebra.coefficients import leaves, sympy_number
from keldyshtwa.algebra.monomials import Local, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import map_sites, substitute
from keldyshtwa.algebra.symbols import Field
from keldyshtwa.printing.sums import written
from keldyshtwa.sites.kind import kind_of


def _ladder(family: str, name: str) -> Polynomial | None:
    return kind_of(family).in_ladders(name)


@cache
def _normal_order(family: str, local: Local) -> Polynomial:
    return kind_of(family).ordered(local)


def normally_ordered(polynomial: Polynomial) -> Polynomial:
    """Modes in the variables + (a†) and − (a), to be read with every a† on the left."""
    return map_sites(polynomial, _normal_order)


def _letter(family: str, label: object, name: str) -> sp.Expr:
    stem = kind_of(family).letter(name)
    tag = (family, name, "operator", label if isinstance(label, int) else None)
    return Field(f"{stem}_{label}", tag, commutative=False)


def _spell(polynomial: Polynomial) -> list[sp.Expr]:
    found: dict[sp.Expr, sp.Expr] = {}
    for number, term in polynomial:
        word = sp.Mul(
            *(
                _letter(family, label, name) ** power
                for (family, label), local in by_site(term.monomial).items()
                for name, power in local
            )
        )
        found[word] = found.get(word, 0) + sympy_number(number) * term.atom
    words = sorted(found, key=lambda word: (len(sp.Mul.make_args(word)), str(word)))
    return [sp.factor_terms(found[word]) * word for word in words]


def operator_terms(polynomial: Polynomial) -> list[sp.Expr]:
    kinds: dict[frozenset[sp.Expr], list] = {}
    for number, term in normally_ordered(polynomial):
        couplings = frozenset(getattr(leaf, "base", leaf) for leaf in leaves(term.atom))
        kinds.setdefault(couplings, []).append((number, term))
    parts = (Polynomial(terms, ready=True) for terms in kinds.values())
    shortest = (min(part, substitute(part, _ladder), key=len) for part in parts)
    return written(Polynomial.sum(shortest), _spell, apart=True)
