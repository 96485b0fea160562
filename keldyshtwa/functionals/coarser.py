"""Langevin equations with fewer degrees of freedom: from the continuum to a lattice, and from a
lattice to single fields."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import check_size
from keldyshtwa.algebra.tables import size_of
from keldyshtwa.phasespace.space import NO_FIELDS
from keldyshtwa.printing.formulas import text

from .fluxes import Slope, with_divergences
from .grid import PeriodicGrid, read_axes
from .jets import Jet, Letter, dual, jets_in, letter
from .langevin import Langevin, NoiseField
from .sitesums import Over, is_nil, put, sum_over
from .variation import vary


def _unconserved(equations: Langevin) -> list[str]:
    """The fields whose integral the drift keeps in the continuum, and would not on the grid."""
    found = []
    for field, drift in zip(equations.fields, equations.drift, strict=True):
        terms = sp.Add.make_args(with_divergences(drift, equations.coordinates))
        loose = any(len(jets_in(term)) > 1 and not term.has(Slope) for term in terms)
        if loose and all(is_nil(vary(drift, each)) for each in equations.variables):
            found.append(
                f"No flux was found for {field.stem}, so the grid conserves it only to second "
                "order in the spacing."
            )
    return found


def discretized(equations: Langevin, ranges: Any) -> Langevin:
    """The noise of a cell has the variance of the white noise, over the cell's volume."""
    axes = read_axes(ranges, equations.coordinates, equations.names)
    named = tuple(q for q, _ in equations.responses)
    grid = PeriodicGrid(axes, (*equations.fields, *named))
    duals = {grid.letter(dual(x)): dual(grid.letter(x)) for x in equations.variables}

    def sampled(expr: sp.Expr, position: tuple[sp.Rational, ...] = grid.origin) -> sp.Expr:
        return grid.sampled(expr, position).xreplace(duals)

    noises, coupling = [], sp.S.Zero
    for noise, block in zip(equations.noises, equations.blocks, strict=True):
        jets = [j for j in jets_in(sp.Tuple(*block.forms)) if grid.letter(j.letter) in duals]
        position = tuple(sp.S.Half * min(j.place[k] % 2 for j in jets) for k in range(len(axes)))
        letters = tuple(map(grid.letter, noise.letters))
        covariance = noise.covariance.applyfunc(lambda e, p=position: sampled(e, p) / grid.cell)
        noises.append(NoiseField(letters, covariance))
        for each, form in zip(letters, block.forms, strict=True):
            coupling += sum_over(each.jet * sampled(form, position), *grid.sites)
    fields = tuple(map(grid.letter, equations.fields))
    spacings = ", ".join(f"Δ{text(a.coordinate)} = {text(a.spacing)}" for a in axes)
    reason = f"all finer than the grid, with {spacings}: derivatives are centred differences"
    return Langevin(
        fields,
        tuple(map(grid.conserving, equations.drift)),
        tuple(vary(coupling, dual(each)) for each in fields),
        tuple(noises),
        equations.record.dropping(reason, NO_FIELDS, None).noting(*_unconserved(equations)),
        tuple((grid.letter(q), sampled(value) / grid.cell) for q, value in equations.responses),
        rest=equations.rest,
        defects=tuple(map(sampled, equations.defects)),
        grid=grid,
    )


def _numbered(each: Letter, place: tuple[sp.Expr, ...]) -> Letter:
    facts = {"real" if each.is_real else "complex": True}
    name = "_".join([each.stem, *map(str, place)])
    return letter(sp.Symbol(name, **facts), bool(each.is_real), each.barred, each.order)


def check_ring(least: int, length: int | sp.Expr) -> None:
    if sp.sympify(length).is_number and length < least:
        raise ValueError(
            f"params: these equations hold on a ring of {least} sites or more, where no "
            f"site is its own neighbour; got {length}. For so short a ring, write the action with "
            "that number in kt.indices."
        )


def written_out(equations: Langevin, sizes: Mapping[sp.Symbol, sp.Expr]) -> Langevin:
    """With a field f_0, f_1, … for each site."""

    def places(each: Letter) -> list[tuple[sp.Expr, ...]]:
        lengths = [size_of(site, sizes) for site in each.sites]
        check_size(100 * sp.prod(lengths))
        for length in lengths:
            check_ring(equations.least, length)
        return list(product(*(map(sp.Integer, range(n)) for n in lengths)))

    duals = {dual(x): x for x in equations.variables}

    def written(expr: sp.Basic) -> sp.Basic:
        if isinstance(expr, Over):
            summand, site = expr.opened()
            return sp.Add(*(written(put(summand, {site: k})) for k in range(size_of(site, sizes))))
        if isinstance(expr, Jet):
            own, place = expr.letter, tuple(each.xreplace(sizes) for each in expr.place)
            return (
                dual(_numbered(duals[own], place)) if own in duals else _numbered(own, place)
            ).jet
        return expr.func(*map(written, expr.args)) if expr.args else expr.xreplace(sizes)

    def each_site(field: Letter, expr: sp.Basic) -> list[Any]:
        return [written(put(expr, zip(field.sites, p, strict=True))) for p in places(field)]

    noises = []
    for noise in equations.noises:
        first = noise.letters[0]
        letters = [tuple(_numbered(x, place) for x in noise.letters) for place in places(first)]
        if noise.partner is None:
            matrices = zip(*(each_site(first, entry) for entry in noise.covariance), strict=True)
            size = len(noise.letters)
            for own, entries in zip(letters, matrices, strict=True):
                noises.append(NoiseField(own, sp.ImmutableMatrix(size, size, entries)))
            continue
        cells = [(a, n) for [n] in places(first) for a in range(len(noise.letters))]
        rows = [
            [
                written(put(noise.covariance[a, b], {first.sites[0]: n, noise.partner: m}))
                for b, m in cells
            ]
            for a, n in cells
        ]
        noises.append(NoiseField(sum(letters, ()), sp.ImmutableMatrix(rows)))

    def column(entries: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
        pairs = zip(equations.fields, entries, strict=True)
        return tuple(value for field, entry in pairs for value in each_site(field, entry))

    responses = (
        (_numbered(q, place), value)
        for q, given in equations.responses
        for place, value in zip(places(q), each_site(q, given), strict=True)
    )
    return Langevin(
        tuple(_numbered(x, place) for x in equations.fields for place in places(x)),
        column(equations.drift),
        column(equations.kicks),
        tuple(noises),
        equations.record,
        tuple(responses),
        written(equations.rest),
        tuple(value for d in equations.defects for value in each_site(d.args[0].letter, d)),
    )
