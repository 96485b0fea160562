"""An SDE written another way: Stratonovich, Cartesian, complex, or as a Fokker–Planck equation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from keldyshtwa.algebra.coefficients import real_diff
from keldyshtwa.algebra.monomials import Site, Variable
from keldyshtwa.algebra.polynomial import DERIVATIVE, Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.phasespace.differential import cartesian, lift
from keldyshtwa.phasespace.space import Slot, Space
from keldyshtwa.phasespace.spelling import explicit, expression, in_complex_form, terms_of
from keldyshtwa.printing.document import Block, Equation, Group, Printable
from keldyshtwa.printing.formulas import labelled, spelled
from keldyshtwa.sites.kind import field_symbol, kind_of
from keldyshtwa.sites.parsing import NotPolynomial, parse

from .core import SDECore
from .modes import NoiseMode, modes_of, noise_matrix

_PRINTED_FIELDS = 24
DT = spelled("dt", "dt")


def differential(field: sp.Expr) -> sp.Expr:
    return labelled("d#", "d#", field)


def noise_terms(
    modes: Sequence[NoiseMode], amplitudes: Sequence[sp.Expr], mark: str = ""
) -> list[Group]:
    """amplitude · dW for each mode, summed over its family where it has one."""
    found = []
    for number, (mode, amplitude) in enumerate(zip(modes, amplitudes, strict=True), start=1):
        name = sp.Symbol("W" if len(modes) == 1 else f"W_{number}")
        process = sp.IndexedBase(name)[mode.indices] if mode.indices else name
        step = labelled(f"{mark}d#", r"\circ d#" if mark else "d#", process)
        summed = () if mode.per_site else mode.indices
        sign = (
            labelled("Σ_#", r"\sum_{#}", sp.Symbol(",".join(map(str, summed)))) if summed else None
        )
        if amplitude != 0:
            found.append(Group(sp.Add.make_args(amplitude), sign, step))
    return found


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


def _equations(
    fields: Sequence[sp.Expr],
    drift: sp.Matrix,
    rows: sp.Matrix,
    modes: Sequence[NoiseMode],
    mark: str,
) -> list[Block]:
    return [
        Equation(
            differential(field),
            Group(drift[k].as_ordered_terms() if drift[k] != 0 else [], after=DT),
            *noise_terms(modes, rows.row(k), mark),
        )
        for k, field in enumerate(fields)
    ]


def ito_equations(sde: SDECore) -> list[Block]:
    space, first = sde.space, sde.generator.of_order(1)
    slots = space.slots[:_PRINTED_FIELDS]
    factored = sde.kernel.readable
    modes = sde.modes if factored else ()
    blocks: list[Block] = []
    for slot in slots:
        drift = terms_of(explicit(first.derivative(slot.variable), space), space)
        noise = noise_terms(modes, [mode.amplitude(slot) for mode in modes])
        noise += [] if factored else [Group([sp.Symbol("noise")])]
        blocks.append(Equation(differential(space.symbol(slot)), Group(drift, after=DT), *noise))
    if growth := terms_of(sde.generator.of_order(0), space):
        blocks.append(Equation(spelled("d log w", r"d\log w"), Group(growth, after=DT)))
    if len(slots) < len(space.slots):
        blocks.append(f"{len(space.slots) - len(slots)} more equations are in .drift and .noise.")
    if not factored:
        blocks.append("The noise is not written out; its covariance is .diffusion.")
    if any(mode.direction and source.channel.matrix for mode in modes for source in sde.sources):
        blocks.append(
            "U is a factor of the rate matrix, less its local part if that was split off: "
            "U times its adjoint gives that matrix."
        )
    return blocks


def _amplitudes(modes: Sequence[NoiseMode], slots: Sequence[Slot]) -> sp.Matrix:
    return sp.Matrix(len(slots), len(modes), lambda a, k: modes[k].amplitude(slots[a]))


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
    blocks = [*_equations(fields, drift, noise, modes, "∘"), *sde.record.blocks()]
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
    fields, drift, rows = [], [], []
    for family, label in space.sites:
        kind, own = space.kinds[family], space.slots_of((family, label))
        moved = {kind.symbol(slot.number, 0): space.symbol(slot) for slot in own}
        for name, coordinate in kind.coordinates.items():
            fields.append(kind.symbol(kind.slot_of(name), label))
            drift.append(
                lifted.derivative(Variable(family, label, f"{DERIVATIVE}{kind.slot_of(name)}"))
            )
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

    shown = converted(jacobian * _amplitudes(sde.modes, slots))
    blocks = [*_equations(fields, column, shown, sde.modes, ""), *sde.record.blocks()]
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
    blocks: list[Block] = [
        Equation(
            differential(field),
            Group(entry.as_ordered_terms() if entry != 0 else [], after=DT),
            [labelled("dZ[#]", "dZ_{#}", field)] if along(sde.kernel.form, slot, 1) else [],
        )
        for field, entry, slot in zip(fields, drift, firsts, strict=True)
    ]
    diffusion = sp.zeros(len(firsts))
    for (a, first), (b, second) in ((x, y) for x in enumerate(firsts) for y in enumerate(firsts)):
        second = second.renamed("m")
        for sign, plain, tex in ((-1, "conj(dZ[#])", r"\overline{dZ_{#}}"), (1, "dZ[#]", "dZ_{#}")):
            value = shown(along(along(sde.kernel.form, first, 1), second, sign))
            diffusion[a, b] += value if sign < 0 else 0
            if value != 0 and a <= b:
                left = labelled(
                    f"E[dZ[#] {plain}]", rf"E[dZ_{{#}}\,{tex}]", alpha(first), alpha(second)
                )
                blocks.append(Equation(left, Group(value.as_ordered_terms(), after=DT)))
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
