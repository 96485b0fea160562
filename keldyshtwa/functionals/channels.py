"""The Hubbard–Stratonovich step: from the second order of a Lagrangian to fields of noise.

(i/2) Σ Y_a K_ab Y_b, for linear forms Y in the quantum fields, is the average of −Σ ξ_a Y_a over
white noise with ⟨ξ_a ξ_b⟩ = K_ab. A form may hold neighbours or derivatives, as that of conserved
noise does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import sympy as sp

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.algebra.symbols import Index

from .jets import Jet, Letter, holds, jets_in, letters_in, ordered, with_conjugates
from .sitesums import (
    fresh,
    is_nil,
    moved_by,
    multiplied_out,
    neighbour,
    put,
    site_names,
    sum_over,
)
from .taylor import Bilinear, as_products
from .variation import gradient, monomials, monomials_in, raised, slope_by


@dataclass(frozen=True)
class FormBlock:
    """Forms and their kernel, summed over `sites`. With a `partner`, the kernel joins those sites
    with the partner's."""

    forms: tuple[sp.Expr, ...]
    kernel: sp.ImmutableMatrix
    sites: tuple[Index, ...] = ()
    partner: Index | None = None


class Square(NamedTuple):
    """Σ_sites (i/2) weight · first · second."""

    sites: tuple[Index, ...]
    first: sp.Expr
    second: sp.Expr
    weight: sp.Expr

    @property
    def term(self) -> sp.Expr:
        return sum_over(sp.I / 2 * self.weight * self.first * self.second, *self.sites)


class NotFactored(ValueError):
    """A kernel has no form that can be sampled."""

    def __init__(self) -> None:
        super().__init__(
            "lagrangian: its noise joins different places in a way that cannot be factored. Write "
            "it as a sum of squares, as sp.I*T*(fq[(i + 1) % N] - fq[i])**2 or "
            "sp.I*T*hq.diff(x)**2, or with a constant matrix, as sp.I*G[i, j]*fq[i]*fq[j]."
        )


def _looks_positive(expr: sp.Expr) -> bool:
    """Only chooses between two equal ways to write a kernel."""
    terms = sp.Add.make_args(multiplied_out(expr))
    return bool(expr.is_nonnegative) or not any(each.could_extract_minus_sign() for each in terms)


def _primitive(form: sp.Expr, quantum: Sequence[Letter]) -> tuple[sp.Expr, sp.Expr]:
    """A form as a factor without quantum fields, and the rest."""
    factors = sp.Mul.make_args(sp.factor_terms(form) if form.is_Add else form)
    [rest] = [each for each in factors if holds(each, quantum)]
    scale = sp.Mul(*(each for each in factors if each != rest))
    return (-scale, -rest) if rest.could_extract_minus_sign() else (scale, rest)


def squares_in(second: sp.Expr, quantum: Sequence[Letter]) -> list[Square]:
    """The products as they were typed, with equal ones joined."""
    found: dict[tuple[tuple[Index, ...], sp.Expr, sp.Expr], list[sp.Expr]] = {}
    taken = {str(each) for each in second.free_symbols if not isinstance(each, Index)}
    is_product, has_product = (lambda e: isinstance(e, Bilinear)), (lambda e: e.has(Bilinear))
    for bound, weight, [pair] in monomials(second, is_product, has_product):
        if any(map(is_nil, pair.args)):
            continue
        # An index is named after the axis on which the first quantum field has it.
        jets = (jet for jet in ordered(jets_in(pair)) if jet.letter in quantum)
        seen = (each[0] for jet in jets for each in map(neighbour, jet.place) if each)
        old = [each for each in dict.fromkeys([*seen, *bound]) if each in bound]
        names = site_names([each.size for each in old], taken)
        weight, *forms = put(sp.Tuple(weight, *pair.args), zip(old, names, strict=True))
        (a, first), (b, other) = (_primitive(each, quantum) for each in forms)
        first, other = ordered([first, other])
        found.setdefault((names, first, other), []).append(-2 * sp.I * a * b * weight)
    return [Square(*key, sp.Add(*parts)) for key, parts in found.items() if not is_nil(*parts)]


def _as_block(square: Square) -> FormBlock | None:
    """If it is the square of a real form, or the squared modulus of a complex one."""
    sites, first, second, weight = square
    for unit in (1, -1):
        if not is_nil(conjugate(first), -unit * second):
            continue
        if first == second:
            form = first if unit == 1 else sp.expand_mul(sp.I * first)
            return FormBlock((form,), sp.ImmutableMatrix([unit * weight]), sites)
        forms = sorted((first, unit * second), key=_unbarred)
        return FormBlock(
            tuple(forms), sp.ImmutableMatrix([[0, 1], [1, 0]]) * unit * weight / 2, sites
        )
    return None


def _unbarred(form: sp.Expr) -> int:
    return sum(not jet.letter.barred for jet in jets_in(form))


def _is_simple(square: Square) -> bool:
    """Whether it holds single jets, which a kernel can hold as well."""
    jets = [each for each in square[1:3] if isinstance(each, Jet)]
    return len(jets) == 2 and all(
        not jet.letter.sites or all(map(neighbour, jet.place)) for jet in jets
    )


def _blocks(entries: dict[tuple[Jet, Jet], list[sp.Expr]]) -> Iterator[FormBlock]:
    """A kernel between jets at one place, in independent blocks."""
    kernel = {key: sp.Add(*parts) for key, parts in entries.items() if not is_nil(*parts)}
    groups: list[set[Jet]] = []
    for pair in kernel:
        joined = {each for jet in pair for each in (jet, jet.of(jet.letter.bar))}
        touching = [group for group in groups if group & joined]
        groups = [group for group in groups if group not in touching] + [joined.union(*touching)]
    for group in groups:
        jets = sorted(group, key=lambda j: (j.letter.stem, str(j.place), not j.letter.barred))
        matrix = [[kernel.get((a, b), 0) for b in jets] for a in jets]
        yield FormBlock(tuple(jets), sp.ImmutableMatrix(matrix), jets[0].letter.sites)


def _in_space(second: sp.Expr, quantum: Sequence[Letter]) -> Iterator[FormBlock]:
    """Integrates by parts until the two jets of each term share their derivatives evenly."""
    entries: dict[tuple[Jet, Jet], list[sp.Expr]] = {}
    waiting = [(-sp.I * weight, *jets) for _, weight, jets in monomials_in(second, quantum)]
    while waiting:
        weight, a, b = waiting.pop()
        gaps = [int(m - n) for m, n in zip(a.place, b.place, strict=True)]
        axis = max(range(len(gaps)), key=lambda k: abs(gaps[k]))
        high, low = (a, b) if gaps[axis] > 0 else (b, a)
        lower = raised(high, axis, -1)
        slope = gradient(weight, a.letter.coordinates, [k == axis for k in range(len(gaps))])
        if abs(gaps[axis]) > 1:
            waiting += [(-weight, lower, raised(low, axis)), (-slope, lower, low)]
        elif gaps[axis] and lower == low:
            waiting.append((-slope / 2, low, low))
        else:
            for pair in ((a, b), (b, a)):
                entries.setdefault(pair, []).append(weight)
        waiting = [each for each in waiting if each[0] != 0]
    return _blocks(entries)


def _offsets(term: sp.Expr, row: Letter, other: tuple[Index, ...]) -> tuple[sp.Expr, ...] | None:
    """The site of the second jet, if deltas tie it to that of the first."""
    if [each.size for each in other] != [each.size for each in row.sites]:
        return None
    deltas = sp.Mul(*(f for f in sp.Mul.make_args(term) if isinstance(f, sp.KroneckerDelta)))
    marker = sum_over(deltas * Jet(row, *other), *other)
    tied = [f for f in sp.Mul.make_args(marker) if isinstance(f, Jet)]
    steps = [neighbour(place) for jet in tied for place in jet.place]
    return tied[0].place if tied and [s and s[0] for s in steps] == list(row.sites) else None


def _bonds(row: Letter, neighbours: dict[Any, sp.Expr]) -> tuple[list[FormBlock], sp.Expr] | None:
    """A kernel whose entries between neighbours are negative, as the squares of differences.
    Also gives what that leaves to add on the diagonal."""
    found, diagonal = [], sp.S.Zero
    for place, entry in neighbours.items():
        shifts = [(neighbour(each) or (0, 0))[1] for each in place]
        back = tuple(moved_by(n, -s, n.size) for n, s in zip(row.sites, shifts, strict=True))
        if not _looks_positive(-entry) or not is_nil(entry, -conjugate(entry)) or back == place:
            return None
        diagonal += entry
        if shifts > [0] * len(shifts):
            form = Jet(row.bar, *place) - row.bar.jet
            forms = tuple(dict.fromkeys([form, conjugate(form)]))
            kernel = [[-entry]] if row.is_real else [[0, -entry], [-entry, 0]]
            found.append(FormBlock(forms, sp.ImmutableMatrix(kernel), row.sites))
    return found, diagonal


def _on_sites(second: sp.Expr, quantum: Sequence[Letter]) -> Iterator[FormBlock]:
    """On a lattice, or at a point."""
    entries: dict[tuple[Jet, Jet], list[sp.Expr]] = {}
    apart: dict[Letter, tuple[sp.Expr, tuple[Index, ...], dict]] = {}
    for row, column in product(quantum, quantum):
        other = tuple(fresh(each.size) for each in column.sites)
        kernel = -sp.I * slope_by(slope_by(second, row, row.place), column, other)
        places: dict[tuple[sp.Expr, ...] | None, list[sp.Expr]] = {}
        for term in sp.Add.make_args(multiplied_out(kernel) if other else kernel):
            place = _offsets(term, row, other)
            places.setdefault(place, []).append(term if place is None else sum_over(term, *other))
        entries[row.jet, row.jet.of(column)] = places.pop(row.place, [])
        if rest := {k: sp.Add(*parts) for k, parts in places.items() if not is_nil(*parts)}:
            if column != row.bar:
                raise NotFactored
            apart[row] = kernel, other, rest
    found = []
    for row, (kernel, other, rest) in apart.items():
        own = [(row.jet, row.bar.jet), (row.bar.jet, row.jet)]
        if row.barred:
            continue
        bonds = None if None in rest else _bonds(row, rest)
        if bonds and _looks_positive(left := multiplied_out(sp.Add(*entries[own[0]], bonds[1]))):
            found += bonds[0]
            entries |= dict.fromkeys(own, [left])
            continue
        if len(other) != 1 or jets_in(kernel):
            raise NotFactored
        entries |= dict.fromkeys(own, [])
        [partner] = site_names([other[0].size], [*kernel.free_symbols, *row.sites])
        kernel = put(kernel, {other[0]: partner})
        swapped = put(kernel, {partner: row.sites[0], row.sites[0]: partner})
        matrix = [[kernel]] if row.is_real else [[0, swapped], [kernel, 0]]
        forms = tuple(each.jet for each in with_conjugates([row.bar]))
        found.append(FormBlock(forms, sp.ImmutableMatrix(matrix), row.sites, partner))
    yield from (*_blocks(entries), *found)


def _in_windows(second: sp.Expr, quantum: Sequence[Letter]) -> list[FormBlock]:
    """A kernel for each window of neighbours, as wide as the widest term. A narrower term is
    shared among the windows that hold it."""
    sites, terms = quantum[0].sites, []
    for bound, weight, pair in monomials_in(multiplied_out(second), quantum):
        steps = [
            [neighbour(each) for each in jet.place] for jet in jets_in(sp.Tuple(weight, *pair))
        ]
        own = [step[0] for step in map(neighbour, pair[0].place) if step]
        local = all([step and step[0] for step in each] == own for each in steps)
        sizes = [each.size for each in own]
        if not (sites and local and set(own) == set(bound) and sizes == [n.size for n in sites]):
            raise NotFactored
        shifts = [[step[1] for step in axis if step] for axis in zip(*steps, strict=True)]
        terms.append((sp.Tuple(-sp.I * weight, *pair), own, [(min(s), max(s)) for s in shifts]))
    widths = [max(b - a for a, b in axis) for axis in zip(*(t[2] for t in terms), strict=True)]
    entries: dict[tuple[Jet, Jet], list[sp.Expr]] = {}
    for term, own, ends in terms:
        moves = list(
            product(*(range(-a, w - b + 1) for (a, b), w in zip(ends, widths, strict=True)))
        )
        for move in moves:
            places = (moved_by(n, s, n.size) for n, s in zip(sites, move, strict=True))
            weight, first, other = put(term, zip(own, places, strict=True))
            for key in ((first, other), (other, first)):
                entries.setdefault(key, []).append(weight / len(moves))
    return list(_blocks(entries))


def _from_kernel(squares: Sequence[Square], quantum: Sequence[Letter]) -> list[FormBlock]:
    second = sp.Add(*(each.term for each in squares))
    used = [each for each in quantum if each in letters_in(second)]
    return list((_in_space if quantum[0].coordinates else _on_sites)(second, used))


def form_blocks(second: sp.Expr, quantum: Sequence[Letter], as_typed: bool) -> list[FormBlock]:
    """Squares that were typed stay apart: always if `as_typed`, and otherwise where each is
    plainly positive, so that none has to make up for another."""
    squares = squares_in(second, quantum)
    blocks = [_as_block(each) for each in squares]
    if not as_typed and not all(each and _looks_positive(each.kernel[0, -1]) for each in blocks):
        try:
            return _from_kernel(squares, quantum)
        except NotFactored:
            pass
    own = [None if _is_simple(s) else block for s, block in zip(squares, blocks, strict=True)]
    rest = [square for square, block in zip(squares, own, strict=True) if block is None]
    try:
        return _from_kernel(rest, quantum) + [block for block in own if block]
    except NotFactored:
        return _in_windows(sp.Add(*(each.term for each in squares)), quantum)


def second_order(blocks: Sequence[FormBlock]) -> sp.Expr:
    """The Lagrangian that the blocks stand for."""
    total = sp.S.Zero
    for block in blocks:
        partner = {block.sites[0]: block.partner} if block.partner else {}
        for (a, b), entry in block.kernel.todok().items():
            term = sp.I / 2 * block.forms[a] * entry * put(block.forms[b], partner)
            total += sum_over(term, *block.sites, *partner.values())
    return as_products(total)
