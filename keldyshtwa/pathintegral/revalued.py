"""The stages of the path integral with values put in for parameters.

A stage that knows its model is derived again, since the rules for a channel, the notes and the
tables depend on the values. Any other is changed term by term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from keldyshtwa.algebra.determinants import is_singular
from keldyshtwa.algebra.polynomial import Polynomial, order
from keldyshtwa.algebra.replacements import read_substitution
from keldyshtwa.algebra.substitution import Substitution, expressions_in
from keldyshtwa.algebra.symbols import t
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.phasespace.differential import on_single_sites
from keldyshtwa.stochastic.checks import checked, is_noted_negative, unchecked
from keldyshtwa.stochastic.kernel import Kernel
from keldyshtwa.stochastic.substituted import held_by, record_with, sources_with, space_with

from .core import ActionCore


def _held(core: ActionCore) -> Iterator[sp.Expr]:
    yield from held_by(core.space, core.sources, core.record)
    yield from expressions_in(core.hamiltonian, core.dissipative, core.ordering)
    yield from (core.remainder, *(entry for _, matrix in core.kinetic for entry in matrix))
    yield from core.as_written.parts.values() if core.as_written else ()


def _kinetic_with(matrix: sp.ImmutableMatrix, values: Substitution) -> sp.ImmutableMatrix:
    new = matrix.applyfunc(values.coefficient)
    if new == matrix:
        return matrix
    # Time derivatives have been carried out, and moved by parts, with the parameters constant.
    for node in sp.preorder_traversal(sp.Tuple(*matrix)):
        if not node.has(t) and not isinstance(node, sp.IndexedBase) and values(node).has(t):
            raise ValueError(
                f"subs: the kinetic matrix {matrix.tolist()} would gain a dependence on time, and "
                "it matters whether a derivative acts on that. Type it in the Lagrangian."
            )
    if is_singular([[Polynomial.constant(entry) for entry in row] for row in new.tolist()]):
        raise ValueError(
            f"subs: the kinetic matrix {new.tolist()} is singular for these values, so the "
            "equations do not fix the rate of every field. Type the Lagrangian without the terms "
            "that vanish."
        )
    return new


def _term_by_term(core: ActionCore, old: object, new: object) -> ActionCore:
    written, space = core.as_written, core.space
    fields = [*space.symbols(), *space.own_responses]
    fields += [*written.forward, *written.backward] if written else []
    values = read_substitution(old, new, _held(core), fields)
    changed, space = core.mapped(values.polynomial), space_with(space, values)
    if written:
        written = replace(written, parts={name: values(x) for name, x in written.parts.items()})
    remainder = values.coefficient(core.remainder)
    return replace(
        changed,
        space=space,
        sources=sources_with(core.sources, values, space),
        record=record_with(core.record, values, space, changed.total),
        kinetic=tuple((family, _kinetic_with(m, values)) for family, m in core.kinetic),
        written=partial(replace, written) if written else None,
        remainder=sp.S.Zero if vanishes(remainder) else remainder,
    )


def _is_truncated(core: ActionCore) -> bool:
    """Also if there was nothing to drop. Then there is nothing for other values either."""
    if core.written:
        return False
    if core.record.imaginary:
        return on_single_sites(core.total) == core.total
    return not core.hamiltonian.of_order(2) and all(order(term) <= 2 for term in core.total.terms)


def _was_checked(core: ActionCore) -> bool:
    return core.record.clip or unchecked(core.record) != core.record


def _derived_again(core: ActionCore, old: Any, new: Any) -> ActionCore:
    """The same stage of the derivation of the model with these values."""
    assert core.record.origin
    before, route = core.record.origin
    model, weight = before.subs(old, new), getattr(route, "weight", None)
    # The action of an SDE has no Hamiltonian part, and its kernel has been checked.
    merged = before.H.core.polynomial.sites and not core.hamiltonian
    if weight is None or (merged and _is_truncated(core)):
        action = route(model, clip=core.record.clip).action()  # type: ignore[call-arg]
    else:
        action = weight(model).action()
    action = action.rotate() if core.kinetic else action
    return (action.truncate() if _is_truncated(core) else action).core


def substituted_weight(core: ActionCore, old: Any, new: Any) -> ActionCore:
    if not core.record.origin:
        return _term_by_term(core, old, new)
    route: Any = core.record.origin[1]
    return route.weight(core.record.origin[0].subs(old, new)).core


def substituted_action(core: ActionCore, old: Any, new: Any) -> ActionCore:
    changed = (_derived_again if core.record.origin else _term_by_term)(core, old, new)
    if not _was_checked(core):
        return changed
    kernel = Kernel(changed.space, changed.total.of_order(2), changed.sources)
    record = checked(kernel, unchecked(changed.record), changed.role, core.record.clip, False)
    return replace(changed, record=record)


def to_decouple(core: ActionCore, old: Any, new: Any) -> tuple[ActionCore, bool, bool]:
    """The arguments with which to `decouple` again, given the core of a decoupled action."""
    changed = (_derived_again if core.record.origin else _term_by_term)(core, old, new)
    strict = not core.record.origin and not is_noted_negative(core.record)
    return replace(changed, record=unchecked(changed.record)), core.record.clip, strict
