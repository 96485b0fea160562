"""Operators as SymPy expressions for display: σ± where that is shorter, modes normally ordered."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product

import sympy as sp

from keldyshtwa.algebra.coefficients import indices_in, leaves, look_up, sympy_number
from keldyshtwa.algebra.monomials import Local, Site, by_site
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.sitewise import map_sites
from keldyshtwa.algebra.symbols import Defined, Field, Index
from keldyshtwa.printing.document import Block, Equation, Remark
from keldyshtwa.printing.marks import with_moduli
from keldyshtwa.printing.neighbours import Rings, with_mods
from keldyshtwa.printing.sums import summands
from keldyshtwa.sites.kind import kind_of, semiclassical

_LISTED_SITES = 4


@cache
def _laddered(family: str, local: Local) -> Polynomial:
    return kind_of(family).laddered(local)


def laddered(ordered: Polynomial) -> Polynomial:
    return map_sites(ordered, _laddered, multiplicative=not semiclassical(ordered))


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


def _raising(site: tuple[Site, Local]) -> tuple[str, bool]:
    """Within a family, a site that is only raised comes first."""
    (family, _), local = site
    return family, any(name != "+" for name, _ in local)


def _spell(polynomial: Polynomial) -> list[sp.Expr]:
    found: dict[sp.Expr, sp.Expr] = {}
    for number, term in polynomial:
        word = sp.Mul(
            *(
                _letter(family, label, name) ** power
                for (family, label), local in sorted(by_site(term.monomial).items(), key=_raising)
                for name, power in local
            )
        )
        found[word] = found.get(word, 0) + sympy_number(number) * term.atom
    words = sorted(found, key=lambda word: (len(sp.Mul.make_args(word)), str(word)))
    return [with_moduli(sp.factor_terms(found[word])) * word for word in words]


def ring_remarks(rings: Rings) -> list[Remark]:
    found = []
    for size, beyond in rings.beyond.items():
        sentence = "Site indices are taken modulo #" + (f", with # > {beyond}." if beyond else ".")
        found.append(Remark(f"ring {size}", sentence, (size,) * sentence.count("#"), beyond))
    return found


def entries(element: sp.Expr, indices: Sequence[Index]) -> dict[tuple[sp.Expr, ...], sp.Expr]:
    """Of a small array that was given by its entries, which its name alone would not tell."""
    sizes = [each.size for each in indices]
    if not (element.has(Defined) and all(n.is_Integer and n <= _LISTED_SITES for n in sizes)):
        return {}
    cells = product(*(map(sp.Integer, range(size)) for size in sizes))
    return {at: look_up(element.xreplace(dict(zip(indices, at, strict=True)))) for at in cells}


def rate_blocks(label: sp.Expr, rate: sp.Expr) -> list[Block]:
    blocks: list[Block] = [Equation(label, [rate])] if rate != 1 else []
    for element in (x for x in rate.atoms(sp.Indexed) if set(x.indices) == indices_in(x)):
        listed = entries(element, element.indices).items()
        blocks += [Equation(element.base[at], value.as_ordered_terms()) for at, value in listed]
    return blocks


def operator_terms(polynomial: Polynomial, rings: Rings | None = None) -> list[sp.Expr]:
    """`rings` learns what was assumed of their sizes."""
    kinds: dict[frozenset[sp.Expr], list] = {}
    for number, term in normally_ordered(polynomial):
        couplings = frozenset(getattr(leaf, "base", leaf) for leaf in leaves(term.atom))
        kinds.setdefault(couplings, []).append((number, term))
    parts = (Polynomial(terms, ready=True) for terms in kinds.values())
    shortest = (min(part, laddered(part), key=len) for part in parts)
    sums = (rings or Rings(forward=True)).resolved(summands(Polynomial.sum(shortest), apart=True))
    return [with_mods(each.summed(term)) for each in sums for term in _spell(each.body)]
