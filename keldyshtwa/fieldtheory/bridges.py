"""Between Langevin equations and the package's other forms: plain SDEs, and operators."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.coefficients import as_scalar
from keldyshtwa.algebra.monomials import Site
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.functionals.jets import Letter, dual, letter, name_of
from keldyshtwa.functionals.langevin import Langevin, NoiseField, noise_letter
from keldyshtwa.functionals.tidying import tidy
from keldyshtwa.functionals.variation import partial_by
from keldyshtwa.operators.operator import Operator
from keldyshtwa.pathintegral.lagrangian import in_symbols, plain_symbol
from keldyshtwa.phasespace.space import Dot
from keldyshtwa.sites.kind import kind_of
from keldyshtwa.sites.own import companion
from keldyshtwa.stochastic.core import SDECore
from keldyshtwa.stochastic.modes import NoiseMode
from keldyshtwa.stochastic.sde import SDE, sde_of
from keldyshtwa.stochastic.typedsde import typed_core

from .amplitudes import Modes, in_fields, modes_of_fields
from .kernels import diffusion_matrix


def as_expression(value: object) -> sp.Expr | None:
    """A scalar as it was typed, also a sum from `kt.Sum`; None for anything else."""
    if isinstance(value, sp.Expr) or hasattr(value, "_sympy_"):
        expr = sp.sympify(value)
        return None if expr.is_Matrix or isinstance(expr, sp.IndexedBase) else expr
    return as_scalar(value)


def field_key(key: object) -> tuple[str, int]:
    """The name of the field that the key of a dict stands for, and the order of its time
    derivative. The operator of a mode stands for the field of its name."""
    if isinstance(key, Dot):
        name, order = field_key(key.args[0])
        return name, order + 1
    if isinstance(key, Operator):
        for family, label in key.core.polynomial.sites:
            if (amplitude := kind_of(family).read("alpha", label)) and key == Operator(amplitude):
                return kind_of(family).name, 0
    plain = isinstance(key, sp.Symbol | sp.Indexed | sp.IndexedBase | AppliedUndef)
    whole = not isinstance(key, sp.Indexed) or all(isinstance(k, Index) for k in key.indices)
    return name_of(key) if plain and whole else str(key), 0


def letters_by_site(modes: Modes) -> dict[Site, tuple[Letter, Letter]]:
    return {site: (field, field.bar) for field, site in modes.items()}  # type: ignore[misc]


def as_function(value: object, equations: Langevin, argument: str) -> sp.Expr:
    """An expression in the fields, or the Weyl symbol of an operator on their modes, in jets."""
    if (expr := as_expression(value)) is not None:
        return equations.read(expr, argument)
    if not isinstance(value, Operator):
        raise TypeError(
            f"{argument}: expected a SymPy expression in the fields "
            f"{tuple(each.jet.shown for each in equations.fields)}; got {type(value).__name__}."
        )
    polynomial = value.core.polynomial
    modes = modes_of_fields(equations, {family for family, _ in polynomial.sites})
    return in_fields(polynomial, letters_by_site(modes))


def _modes(equations: Langevin, sde: SDECore) -> Iterator[NoiseMode]:
    """Each noise as it was typed, if they are independent."""
    for noise in equations.noises:
        for k, each in enumerate(noise.letters):
            along = (in_symbols(tidy(partial_by(kick, each.jet))) for kick in equations.kicks)
            direction = {s: b for s, b in zip(sde.space.slots, along, strict=True) if b != 0}
            yield NoiseMode(in_symbols(noise.covariance[k, k]), direction)


def plain_sde(equations: Langevin) -> SDE:
    """Of finitely many real fields."""
    fields, drift = tuple(map(plain_symbol, equations.fields)), sp.ImmutableMatrix(equations.drift)
    diffusion = diffusion_matrix(equations.quadratic, equations)
    core = typed_core(fields, in_symbols(drift), None, in_symbols(diffusion))
    if all(noise.covariance.is_diagonal() for noise in equations.noises):
        core = replace(core, typed=tuple(_modes(equations, core)))
    responses = (
        (q.typed, sp.ImmutableMatrix([partial_by(value, dual(x).jet) for x in equations.fields]))
        for q, value in equations.responses
    )
    conditions = core.record.conditions | equations.record.conditions
    return sde_of(
        replace(
            core,
            record=replace(equations.record, conditions=conditions),
            responses=tuple((q, in_symbols(column)) for q, column in responses),
        )
    )


def langevin_of(sde: SDECore) -> Langevin:
    """Of an SDE in finitely many real fields, whatever they stand for."""
    typed = sde.fields
    velocities = {companion(x, "dot"): letter(x, True).dot for x in typed}
    fields = tuple(velocities.get(x, letter(x, True)) for x in typed)
    jets = {x: each.jet for x, each in zip(typed, fields, strict=True)}
    noisy = [k for k in range(len(typed)) if any(sde.diffusion.row(k))]
    letters = {k: noise_letter(f"xi_{k + 1}", True, ()) for k in noisy}
    covariance = sde.diffusion.xreplace(jets)
    noises = (
        NoiseField(tuple(letters[k] for k in block), covariance.extract(block, block))
        for block in covariance.connected_components()
        if block[0] in letters
    )
    duals = sp.Matrix([dual(each).jet for each in fields])
    return Langevin(
        fields,
        tuple(sde.drift.xreplace(jets)),
        tuple(letters[k].jet if k in letters else sp.S.Zero for k in range(len(typed))),
        tuple(noises),
        sde.record,
        tuple((letter(q, True), column.xreplace(jets).dot(duals)) for q, column in sde.responses),
    )
