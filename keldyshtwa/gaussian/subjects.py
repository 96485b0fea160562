"""From a model, or any stage of a derivation, to its `Motion` site by site."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.tables import expand
from keldyshtwa.fieldtheory.fieldaction import FieldAction, FieldDecoupled
from keldyshtwa.fieldtheory.fieldsde import FieldSDE
from keldyshtwa.functionals.langevin import Langevin
from keldyshtwa.numerics.inputs.parameters import by_name
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.action import Action, action_of, enforced_sde
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.derivation import Derivation, Subject, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.keldysh import kinetic_matrix
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.rules import assign
from keldyshtwa.phasespace.space import Space
from keldyshtwa.sites.kind import field_symbol, kind_of
from keldyshtwa.stochastic.planes import on_planes
from keldyshtwa.stochastic.record import Dropped, Record
from keldyshtwa.stochastic.sde import SDE, sde_of

from . import meanfield
from .meanfield import Jump, MeanField, NoMasterEquation, symbol_of, variables_of
from .motion import Motion, Parameters, Point, names_of, parameters_of, read_values

MAX_FIELDS = 128


def field_equations(subject: Subject) -> Langevin | None:
    """Those of complex, lattice or continuum fields, if the subject has such."""
    if isinstance(subject, FieldAction | FieldDecoupled):
        subject = enforced_sde(subject) if isinstance(subject, Action) else subject.sde()
    sde = subject.sde if isinstance(subject, Derivation) else subject
    return sde.equations if isinstance(sde, FieldSDE) else None


def beyond_of(subject: Subject, record: Record) -> tuple[Dropped, ...]:
    """Those of the record's entries that the subject's action still has, as terms."""
    action = subject.keldysh if isinstance(subject, Derivation) else subject
    before = {each.reason for each in action.dropped}  # type: ignore[union-attr]
    return tuple(x for x in record.dropped if x.reason not in before and Record((x,)).dropped_terms)


def _stages(subject: Subject) -> tuple[Action, SDE]:
    """The rotated action of any stage of a derivation, and the equations that it enforces."""
    if isinstance(subject, Model | StepWeight):
        subject = derive(subject)
    if isinstance(subject, Derivation | SDE) and subject.core.matrices:
        raise ValueError(
            "subject: fluctuations are for spins, modes and fields, and not for levels or "
            "clusters. Use kt.correlate."
        )
    if isinstance(subject, Derivation):
        return subject.keldysh, subject.sde
    if isinstance(subject, DecoupledAction):
        return action_of(subject.core).rotate(), subject.sde()
    if isinstance(subject, SDE):
        subject = sde_of(replace(subject.core, matching=None)) if subject.core.matching else subject
        return subject.action().rotate(), subject
    if isinstance(subject, Action):
        return subject.rotate(), enforced_sde(subject)
    raise TypeError(
        f"subject: expected a kt.Action, Model, Derivation or SDE, got {type(subject).__name__}."
    )


def _sizes(space: Space, generator: Polynomial, given: Mapping[str, Any]) -> Point:
    """The values of the symbols that count sites."""
    ranges = [size for _, size in space.ranges]
    symbols = parameters_of([*ranges, *(each.size for each in generator.indices)], ())
    values = read_values(
        {name: given[name] for name in names_of(symbols, given) & set(given)}, symbols, (), Record()
    )
    count = 2 * sum(map(values.size, ranges)) or len(space.slots)
    if not 0 < count <= MAX_FIELDS:
        raise ValueError(
            f"subject: it has {count} fields, and fluctuations need from 1 to {MAX_FIELDS}."
            + " Use fewer sites, or write a collective mode as one boson." * bool(count)
        )
    return {symbol: sp.Integer(values.size(symbol)) for symbol in symbols}


def _put_in(
    entries: list[sp.Expr], fields: Iterable[sp.Expr], parameters: Parameters
) -> tuple[Point, Parameters]:
    """The numbers for the entries, and the parameters with those of the entries added."""
    if any(entry.has(t) for entry in entries):
        raise ValueError(
            "subject: it depends on time, so it has no stationary point. Write it in a rotating "
            "frame."
        )
    names = parameters.names | names_of(parameters_of(entries, fields), parameters.given)
    known = replace(parameters, names=names).known(entries, fields)
    kept = {name: value for name, value in parameters.given.items() if name in names}
    return known, replace(parameters, given=kept, names=names)


def _kinetic(matrices: Mapping[str, sp.ImmutableMatrix], space: Space) -> sp.ImmutableMatrix:
    of_fields = [matrix for family, matrix in matrices.items() if not kind_of(family).generators]
    if of_fields or not space.has_operators or not matrices:
        return sp.ImmutableMatrix(of_fields[0] if of_fields else sp.eye(len(space.slots)))
    blocks = [
        matrices[family].xreplace(
            {field_symbol(family, k, 0): field_symbol(family, k, label) for k in range(2)}
        )
        for family, label in space.sites
    ]
    return sp.ImmutableMatrix(sp.diag(*blocks))


def _mean_field(
    space: Space, record: Record, generator: Polynomial, sizes: Point, parameters: Parameters
) -> tuple[MeanField, Parameters]:
    """Of the model, if it is known; else of ℓ with all that was dropped from it."""
    if record.origin:
        parts = assign(record.origin[0], "phi")
        jumps = (each for p in parts.pieces for each in meanfield.jumps_of(p.dissipator, sizes))
        pieces = [expand(parts.hamiltonian, sizes), *(part for jump in jumps for part in jump)]
    else:
        dropped = record.dropped_terms
        if any(kind.semiclassical for kind in space.kinds.values()):
            raise ValueError("subject: large spins are expanded from their kt.Model. Pass that.")
        if not all(isinstance(each, Polynomial) for each in dropped):
            raise NoMasterEquation
        pieces = [expand(Polynomial.sum([generator, *dropped]), sizes)]
    known, parameters = _put_in(list({a for each in pieces for a in each.atoms}), (), parameters)
    first, *rest = (each.map_atoms(lambda atom: atom.xreplace(known)) for each in pieces)
    if not record.origin:
        return meanfield.from_generator(variables_of(space), first), parameters
    rows = list(map(Jump, rest[::2], rest[1::2]))
    return meanfield.from_model(variables_of(space), first, rows), parameters


def _of_spins(space: Space, found: MeanField, parameters: Parameters) -> Motion:
    """None of the truncations that lead to the SDE is made, so the record starts afresh."""
    variables, record = variables_of(space), Record(conditions=parameters.record.conditions)
    size, count = len(variables), sum(not kind_of(each.family).flat for each in variables)
    modes = (kinetic_matrix(each.family) for each in variables[count::2])
    positions = {variables[k][:2]: k for k in range(0, count, 3)}
    for pool in found.pools:
        labels = ", ".join(str(label) for _, label in pool)
        reason = f"higher orders in 1/S of a conserved total spin, made of the spins {labels}"
        record = record.dropping(reason, space, None)
    large = {k: length for site, k in positions.items() if (length := meanfield.length_of(site))}
    if large:
        record = record.dropping("higher orders in 1/S of the large spins", space, None)
    known, parameters = _put_in(list(large.values()), (), parameters)
    twice = (2 * length.xreplace(known) for length in large.values())
    if any(x.is_number and not (x > 0 and (x % 1).is_zero) for x in twice):
        raise ValueError("params: the length of a spin must be a positive multiple of 1/2.")
    return Motion(
        space,
        tuple(map(symbol_of, variables)),
        tuple(symbol_of(v, "quantum" if kind_of(v.family).flat else "response") for v in variables),
        sp.ImmutableMatrix(sp.diag(sp.eye(count), *modes)),
        found.drift,
        found.diffusion.xreplace(known),
        sp.ImmutableMatrix(sp.diag(meanfield.commutators(variables[:count]), sp.eye(size - count))),
        record,
        parameters,
        rigid=tuple(k for site, k in positions.items() if site in found.rigid),
        pools=tuple(tuple(positions[site] for site in pool) for pool in found.pools),
        independent=meanfield.product_state(variables).xreplace(known),
        pull=found.pull,
        damping=found.damping,
        large=tuple((k, length.xreplace(known)) for k, length in large.items()),
    )


def motion_of(
    subject: Subject, params: Params | None, in_point: Iterable[sp.Expr], as_modes: bool = False
) -> Motion:
    """With the given parameters put in. `in_point` are those that the point may add. `as_modes`:
    it names operators, so fields that were typed in those of modes are read as modes."""
    (action, sde), given = _stages(subject), by_name(params)
    space, generator, record = sde.core.space, sde.core.generator, sde.core.record
    if record.imaginary:
        raise ValueError("subject: fluctuations are those of real time, not of imaginary time.")
    if record.representation != WIGNER:
        raise ValueError("subject: fluctuations are in symmetric order. Pass the kt.Model itself.")
    if (planar := on_planes(sde.core)) is not sde.core and as_modes:
        action, sde = sde_of(planar).action().rotate(), sde_of(planar)
        space, generator, record = planar.space, planar.generator, planar.record
    sizes = _sizes(space, generator, given)
    levels = (kind.levels for kind in space.kinds.values() if kind.levels)
    names = names_of(parameters_of([*record.conditions, *in_point, *sizes, *levels], ()), given)
    parameters = Parameters(given, names, record)
    if not space.flat:
        sites = space.written_out(sizes)
        try:
            return _of_spins(sites, *_mean_field(sites, record, generator, sizes, parameters))
        except NoMasterEquation:
            pass
    if space.ranges:
        sde = sde.expand({symbol: int(size) for symbol, size in sizes.items()})
    content = action.core
    space = replace(sde.core.space, own_responses=content.space.own_responses)
    matrices = _kinetic(dict(content.kinetic), space), sde.drift, sde.diffusion
    entries = [entry for matrix in matrices for entry in matrix.values()]
    fields, responses = space.symbols(), space.symbols("quantum")
    beyond = beyond_of(action, sde.core.record)
    for terms in Record(beyond).dropped_terms:
        entries += terms.atoms if isinstance(terms, Polynomial) else [terms]
    known, parameters = _put_in(entries, (*sde.fields, *responses), parameters)
    kinetic, drift, diffusion = (matrix.xreplace(known) for matrix in matrices)
    parts = kinetic, drift, diffusion, sp.ImmutableMatrix.eye(len(fields))
    return Motion(space, fields, responses, *parts, sde.core.record, parameters, beyond=beyond)
