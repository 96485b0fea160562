"""What a run to the steady state watches beside its observables.

A slow part of the system can hide in the noise of an observable that it will move later. By itself
it shows at once. Phases and positions may diffuse for ever, so the witnesses are populations, and
for a user's fields their drifts.
"""

from __future__ import annotations

from typing import Any

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import Index
from keldyshtwa.operators.operator import Operator
from keldyshtwa.stochastic.sde import SDE

_MOST_APART = 8
_MARK = " (a witness)"


def is_witness(name: str) -> bool:
    return _MARK in name


def _of_fields(sde: SDE) -> dict[str, Any]:
    drifts = {f"the drift of {x}": each for x, each in zip(sde.fields, sde.drift, strict=True)}
    together = {"the drift": sum(each**2 for each in drifts.values())}
    return drifts if len(drifts) <= _MOST_APART else together


def _of_sites(sde: SDE) -> dict[str, Any]:
    """A few numbered sites each by itself, and otherwise the sum over a family."""
    found, space = {}, sde.core.space
    for family, kind in space.kinds.items():
        labels = [label for own, label in space.sites if own == family]
        apart = len(labels) <= _MOST_APART and not isinstance(labels[0], Index)
        for group in [[label] for label in labels] if apart else [labels]:
            where = kind.describe(group[0]) if apart else f"the sites of the family {family!r}"
            for k, each in enumerate(zip(*map(kind.populations, group), strict=True)):
                total = Polynomial.sum(x.summed(x.free) for x in each)
                found[f"a population of {where} (number {k})"] = Operator(total)
    return found


def witnesses(sde: SDE) -> dict[str, Any]:
    """By name, as observables are given."""
    found = _of_sites(sde) if sde.core.space.has_operators else _of_fields(sde)
    return {name + _MARK: each for name, each in found.items()}
