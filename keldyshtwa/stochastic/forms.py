"""An SDE written another way: Stratonovich, Cartesian, complex, or as a Fokker–Planck equation."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import sympy as sp

from keldyshtwa.algebra.coefficients import real_diff
from keldyshtwa.algebra.monomials import Site, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.phasespace.differential import cartesian, lift
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.phasespace.spelling import expression, in_complex_form
from keldyshtwa.printing.document import Block, Printable
from keldyshtwa.sites.kind import field_symbol, kind_of
from keldyshtwa.sites.parsing import NotPolynomial, parse

from .core import SDECore
from .equations import EquationRow, factored_equations, rows_of, sde_blocks
from .modes import NoiseMode, modes_of, noise_matrix


@dataclass(frozen=True, eq=False, repr=False)
class Form(Printable):
    """d(fields) = drift dt + noise dW, for reading.

    Attributes:
        convention: the sense in which the noise is read, Itô or Stratonovich.
        fields: the variables, in the order of the rows.
        drift: a column.
        noise: a matrix with a column for each Wiener process.
        diffusion: noise · noise†; for complex fields, E[dα dᾱ]/dt.
    """

    convention: str
    fields: tuple[sp.Expr, ...]
    drift: sp.ImmutableMatrix
    noise: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    _content: tuple[Block, ...]

    def _blocks(self) -> list[Block]:
        return list(self._content)


def _normal(expr: sp.Expr, space: Space) -> sp.Expr:
    try:
        return expression(parse(expr), space)
    except NotPolynomial:
        return expr


def _numbered(sde: SDECore, what: str) -> None:
    if sde.space.ranges:
        raise ValueError(f"{what} needs numbered sites. Write the sums out with .expand(N=...).")


def stratonovich(sde: SDECore) -> Form:
    _numbered(sde, "The Stratonovich form")
    slots, fields = sde.space.slots, sde.fields
    modes = modes_of(sde.kernel, by_channel=True)
    drift = sde.drift.as_mutable()
    for mode in modes:
        along = sp.Matrix([mode.direction.get(slot, 0) for slot in slots])

        def slope(entry: sp.Expr, along: sp.Matrix = along) -> sp.Expr:
            return sum(
                real_diff(entry, x) * weight for x, weight in zip(fields, along, strict=True)
            )

        drift -= (mode.variance * along.applyfunc(slope) + along * slope(mode.variance) / 2) / 2
    drift = sp.ImmutableMatrix(drift.applyfunc(lambda entry: _normal(entry, sde.space)))
    noise = noise_matrix(modes, slots)
    blocks = [*factored_equations(sde, drift, modes, "∘"), *sde.record.blocks()]
    return Form("Stratonovich", fields, drift, noise, sde.diffusion, tuple(blocks))


def _angles_replaced(expr: sp.Expr, sites: set[Site]) -> sp.Expr:
    values: dict[sp.Expr, sp.Expr] = {}
    for family, label in sites:
        values |= kind_of(family).cartesian_functions(label)
    return sp.expand_trig(expr.rewrite(sp.exp, sp.cos)).xreplace(values)


def cartesian_form(sde: SDECore) -> Form:
    space = sde.space
    if space.flat:
        raise ValueError("The Cartesian form is that of spins, and this SDE has none.")
    lifted, slots = lift(sde.generator).of_order(1), space.slots
    fields, drift, rows, variables = [], [], [], []
    for family, label in space.sites:
        kind, own = space.kinds[family], space.slots_of((family, label))
        moved = {kind.symbol(slot.number, 0): space.symbol(slot) for slot in own}
        for name, coordinate in kind.coordinates.items():
            fields.append(kind.symbol(kind.slot_of(name), label))
            variables.append(Variable(family, label, f"{DERIVATIVE}{kind.slot_of(name)}"))
            drift.append(lifted.derivative(variables[-1]))
            slopes = {s: expression(kind.differentiate(coordinate, s.number), space) for s in own}
            rows.append([slopes[slot].xreplace(moved) if slot in own else 0 for slot in slots])
    column = sp.ImmutableMatrix([expression(cartesian(each), space) for each in drift])
    partner = {slot.label: slot.renamed("m").label for slot in slots}
    jacobian = sp.Matrix(rows)
    sites = {*space.sites, *((family, partner[label]) for family, label in space.sites)}
    other = jacobian.xreplace({n: m for n, m in partner.items() if n != m})

    def in_xyz(entry: sp.Expr) -> sp.Expr:
        with suppress(NotPolynomial):
            entry = expression(cartesian(parse(entry)), space)
        return _angles_replaced(entry, sites)

    def converted(matrix: sp.Matrix) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(matrix.applyfunc(in_xyz))

    def row(k: int) -> EquationRow:
        def component(vector: Polynomial) -> Polynomial:
            return lift(vector).derivative(variables[k])

        def amplitude(mode: NoiseMode) -> sp.Expr:
            return in_xyz(
                sp.Add(*(jacobian[k, a] * mode.amplitude(s) for a, s in enumerate(slots)))
            )

        def from_chart(parts: Mapping[Slot, sp.Expr]) -> list[sp.Expr]:
            slopes = ((in_xyz(jacobian[k, a]), parts.get(s, 0)) for a, s in enumerate(slots))
            return [slope * part for slope, part in slopes if slope * part != 0]

        return EquationRow(fields[k], drift[k], component, amplitude, from_chart)

    curved = [k for k, each in enumerate(variables) if not space.kinds[each.family].flat]
    shown = [*map(row, curved), *rows_of(sde, lambda kind: kind.flat)]
    blocks = sde_blocks(sde, shown, lambda part: in_complex_form(cartesian(part)))
    blocks += sde.record.blocks()
    diffusion = converted(jacobian * sde.diffusion * other.T)
    return Form(
        "Itô", tuple(fields), column, converted(jacobian * sde.noise), diffusion, tuple(blocks)
    )


def complex_form(sde: SDECore) -> Form:
    space = sde.space
    firsts = [Slot(*site, 0) for site in space.sites if space.kinds[site[0]].has_amplitude]
    if not firsts:
        raise ValueError("The complex form is that of bosonic modes, and this SDE has none.")

    def along(polynomial: Polynomial, slot: Slot, sign: int) -> Polynomial:
        real, imaginary = (polynomial.derivative(slot._replace(number=k).variable) for k in (0, 1))
        return real + imaginary * sign * sp.I

    def shown(polynomial: Polynomial) -> sp.Expr:
        return expression(in_complex_form(polynomial), space)

    def alpha(slot: Slot) -> sp.Expr:
        return field_symbol(slot.family, "alpha", slot.label)

    fields = tuple(map(alpha, firsts))
    drift = sp.ImmutableMatrix([shown(along(sde.generator.of_order(1), s, 1)) for s in firsts])
    blocks = sde_blocks(sde, rows_of(sde, lambda kind: kind.has_amplitude))
    diffusion = sp.zeros(len(firsts))
    for (a, first), (b, second) in product(enumerate(firsts), repeat=2):
        diffusion[a, b] = shown(along(along(sde.kernel.form, first, 1), second.renamed("m"), -1))
    rows = [space.slots.index(slot) for slot in firsts]
    noise = sde.noise[rows, :] + sp.I * sde.noise[[row + 1 for row in rows], :]
    return Form("Itô", fields, drift, noise, sp.ImmutableMatrix(diffusion), tuple(blocks))


def fokker_planck(sde: SDECore) -> sp.Eq:
    _numbered(sde, "The Fokker–Planck equation")
    fields = sde.fields
    density = sp.Function("P")(*fields, t)
    terms = [
        -sp.Derivative(a * density, x) for x, a in zip(fields, sde.drift, strict=True) if a != 0
    ]
    terms += [
        sp.Derivative(sde.diffusion[a, b] * density, x, y) / (2 if a == b else 1)
        for a, x in enumerate(fields)
        for b, y in enumerate(fields)
        if a <= b and sde.diffusion[a, b] != 0
    ]
    return sp.Eq(sp.Derivative(density, t), sp.Add(*terms), evaluate=False)
