"""An SDE, and what it shares with the earlier stages, with values put in for parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.substitution import Substitution, expressions_in
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.dissipator import Amplitude
from keldyshtwa.operators.model import Condition, conditions_of
from keldyshtwa.operators.rates import RateMatrix
from keldyshtwa.phasespace.differential import is_gauge
from keldyshtwa.phasespace.space import Space

from .checks import check_real, checked, is_noted_negative, unchecked
from .core import SDECore
from .kernel import Source
from .modes import NoiseMode
from .record import READ_AS, Dropped, Record


def held_by(space: Space, sources: tuple[Source, ...], record: Record) -> Iterator[sp.Expr]:
    """The expressions in which the parts that every stage has may hold parameters."""
    yield from space.symbols()
    for source in sources:
        yield from (source.channel.rate, *source.channel.indices, *expressions_in(source.flow))
    for terms in record.dropped_terms:
        yield from expressions_in(terms) if isinstance(terms, Polynomial) else [terms]
    for condition in record.conditions:
        yield from condition.held if isinstance(condition, RateMatrix) else [condition]


def space_with(space: Space, values: Substitution) -> Space:
    """A single site is numbered, as it is in a sum over one site."""
    if changed := [
        k.name for k in space.kinds.values() if k.levels and values(k.levels) != k.levels
    ]:
        raise ValueError(
            f"subs: the length of the spin {changed[0]} is part of its phase space. Put it into "
            "the model, or give it in params."
        )
    sizes = {
        family: values(label).size for family, label in space.sites if not isinstance(label, int)
    }
    new = replace(space, ranges=frozenset(sizes.items()))
    return new.written_out({}) if new != space and set(sizes.values()) == {1} else new


def sources_with(
    sources: tuple[Source, ...], values: Substitution, space: Space
) -> tuple[Source, ...]:
    """On the new `space`, and without those that have become silent."""
    changed = (
        replace(each.mapped(values.polynomial), channel=each.channel.substituted(values))
        for each in sources
    )
    found: list[Source] = []
    for each in changed:
        sizes = {index.size for index in (*each.channel.indices, *each.flow.indices)}
        found += each.written_out({}) if sizes == {1} and not space.ranges else [each]
    return tuple(each for each in found if each.flow and each.channel.rate != 0)


def _conditions_with(record: Record, values: Substitution) -> Iterator[Condition]:
    for old in record.conditions:
        if isinstance(old, RateMatrix):
            yield old.substituted(values)
        elif isinstance(old, Amplitude):
            yield from [new] if (new := values(old)).args[0].free_symbols else []
        elif not (new := values.nonnegative(old)).is_number:
            yield new


def _has_vanished(dropped: Dropped) -> bool:
    return any(
        is_gauge(terms) if isinstance(terms, Polynomial) else vanishes(terms)
        for terms in Record(dropped=(dropped,)).dropped_terms
    )


def record_with(record: Record, values: Substitution, space: Space, kept: Polynomial) -> Record:
    """Less what it said of the kernel's sign. `kept` is the new ℓ, whose roots are conditions."""

    def change(part: Any) -> Any:
        if isinstance(part, Space):
            return space_with(part, values)
        if isinstance(part, Polynomial):
            return values.polynomial(part)
        return None if part is None else values.coefficient(part)

    roots = {each for each in conditions_of(kept) if not each.has(*space.own_fields)}
    conditions = frozenset(_conditions_with(record, values)) | roots
    new = unchecked(record).substituted(change)
    dropped = tuple(each for each in new.dropped if not _has_vanished(each))
    return replace(new, dropped=dropped, conditions=conditions, origin=None)


def _mode_with(mode: NoiseMode, values: Substitution) -> NoiseMode:
    weights = {slot: values.coefficient(weight) for slot, weight in mode.direction.items()}
    direction = {slot: weight for slot, weight in weights.items() if weight != 0}
    return replace(mode, variance=values.coefficient(mode.variance), direction=direction)


def substituted_sde(core: SDECore, old: object, new: object) -> SDECore:
    """That of a model is derived again, since the rules for a channel depend on its values."""
    record = core.record
    if record.origin:
        model = record.origin[0].subs(old, new)  # type: ignore[arg-type]
        route: Any = record.origin[1]
        return route(model, clip=record.clip).core
    held = [*held_by(core.space, core.sources, record), *expressions_in(core.generator)]
    held += [weight for mode in core.typed or () for weight in mode.direction.values()]
    values = read_substitution(old, new, held, core.space.symbols())
    space, generator = space_with(core.space, values), values.polynomial(core.generator)
    sources = sources_with(core.sources, values, space)
    typed = core.typed and tuple(_mode_with(mode, values) for mode in core.typed)
    flows = Polynomial.sum(source.flow for source in sources if core.typed)
    check_real(space, generator + flows)
    changed = record_with(record, values, space, generator + flows)
    responses = tuple((q, push.applyfunc(values.coefficient)) for q, push in core.responses)
    core = replace(core, space=space, generator=generator, sources=sources, typed=typed)
    core = replace(core, responses=responses)
    if set(READ_AS.values()) & set(changed.notes) and not core.diffusion.has(*core.fields):
        changed = replace(
            changed, notes=tuple(x for x in changed.notes if x not in READ_AS.values())
        )
    strict = not is_noted_negative(record)
    return replace(core, record=checked(core.kernel, changed, "field", record.clip, strict))
