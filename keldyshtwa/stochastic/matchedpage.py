"""How the equations of matched spins are printed: as vectors, and then their components."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement, compress

import sympy as sp

from keldyshtwa.algebra.monomials import Site, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.phasespace.space import Slot
from keldyshtwa.phasespace.spelling import explicit
from keldyshtwa.printing.document import Block, Equation, Group
from keldyshtwa.printing.marks import labelled, spelled
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.sites.matched import REFERENCE, is_spin, off_sphere

from .core import SDECore
from .equations import DT, EquationRow, rows_of, sde_blocks
from .matching import Matching, off_the_sphere
from .meanfields import moves_a_finite_site
from .noises import PRINTED_FIELDS
from .record import Record


def _named(plain: str, tex: str, axes: str, site: Site) -> sp.Expr:
    name = kind_of(site[0]).name
    low, comma = f"_{name}" * bool(name), f"{name}," * bool(name)
    return labelled(
        f"{plain}^{axes}{low}[#]", rf"{tex}^{{{axes}}}_{{{comma}#}}", sp.sympify(site[1])
    )


def _vector_equations(shaken: bool) -> list[Block]:
    """A noise in the rotation is Stratonovich's."""
    plain, tex = ("∘×", r"\mathbin{\circ\!\times}") if shaken else ("×", r"\times")

    def equation(name: str, *noise: sp.Expr) -> Equation:
        bold = rf"\mathbf{{{name}}}"
        own = spelled(f"b({name})", rf"\mathbf{{b}}({bold})")
        turn = spelled(f"dΩ {plain} {name}", rf"d\boldsymbol{{\Omega}}{tex}{bold}")
        return Equation(spelled(f"d{name}", f"d{bold}"), Group([own], after=DT), [turn], [*noise])

    return [equation("s", spelled("dξ", r"d\boldsymbol{\xi}")), equation("m")]


def _component(polynomial: Polynomial, site: Site, axis: str) -> Polynomial:
    return polynomial.derivative(Variable(*site, DERIVATIVE + axis))


def _rotation_rows(parts: Matching, sites: list[Site]) -> Iterator[EquationRow]:
    """Under h·σ, a spin turns about 2h."""
    turning = explicit(parts.turning, parts.space)
    for site in sites:
        for axis in REFERENCE:

            def along(vector: Polynomial, site: Site = site, axis: str = axis) -> Polynomial:
                return _component(vector, site, axis) * 2

            if along(turning) or any(along(explicit(x.flow, parts.space)) for x in parts.sources):
                name = _named("Ω", r"\Omega", axis, site)
                yield EquationRow(name, along(turning), along, lambda _: sp.S.Zero, lambda _: [])


def _local_equations(parts: Matching, sites: list[Site], record: Record) -> Iterator[Equation]:
    notation = record.notation(parts.chart)
    bloch, noise = explicit(parts.own, parts.space), explicit(parts.noise, parts.chart)
    for family, label in sites:
        for axis in REFERENCE:
            if entry := _component(bloch, (family, label), axis):
                yield Equation(
                    _named("b", "b", axis, (family, label)), notation.terms(off_the_sphere(entry))
                )
        for (j, a), (k, b) in combinations_with_replacement(enumerate(REFERENCE), 2):
            first, second = (Slot(off_sphere(family), label, n).variable for n in (j, k))
            if entry := noise.derivative(first).derivative(second):
                pair = (_named("dξ", r"d\xi", axis, (family, label)) for axis in (a, b))
                left = labelled("E[# #]", r"\mathrm{E}[#\,#]", *pair)
                yield Equation(left, Group(notation.terms(entry), after=DT))


def matched_equations(parts: Matching, record: Record) -> list[Block]:
    spins = [site for site in parts.space.sites if is_spin(site[0])]
    sites = spins[: PRINTED_FIELDS // 6]
    # The noise of the channels is printed with the rotations, beside the equations of the modes.
    others = (parts.own + parts.turning).select(lambda term: not moves_a_finite_site(term))
    shared = Polynomial.sum(each.covariance for each in parts.sources)
    apart = [not any(is_spin(family) for family, _ in x.channel.jump.sites) for x in parts.sources]
    shared += Polynomial.sum(each.ordering for each in compress(parts.sources, apart))
    shaken = not all(apart)
    core = SDECore(parts.space, others + shared, parts.sources, record)
    rows = [*_rotation_rows(parts, sites), *rows_of(core, lambda kind: not kind.linear)]
    blocks = [*_vector_equations(shaken), *sde_blocks(core, rows)]
    blocks += _local_equations(parts, sites, record)
    blocks.append(
        "Each spin has the symbols s = (x, y, z) of its Pauli operators, and a reference m, which "
        "starts as its Bloch vector and is never measured. Components that are not listed are zero"
        + (", and more spins are in .drift and .diffusion." if sites != spins else ".")
    )
    if shaken:
        blocks.append(
            "A noise that turns spins-1/2 is Stratonovich's, wherever it stands here. The "
            "attribute .drift has the Ito form."
        )
    return blocks
