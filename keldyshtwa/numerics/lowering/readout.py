"""Observables as formulas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from types import ModuleType

import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import group
from keldyshtwa.numerics.inputs.counting import check_counted, site_by_site
from keldyshtwa.numerics.inputs.estimators import COUNTING, RENYI
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.userformula import in_real_quantities, is_function
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.phasespace.weyl import cartesian_symbol

from .blueprint import Counts
from .evaluator import Evaluator, PhasePoints, Registry
from .formula import Formula, Output
from .generating import of_sites, quantities
from .units import in_units
from .vanishing import vanishes_at

_UNGROUPED_TERMS = 16


@lru_cache(maxsize=1024)
def _output(
    polynomial: Polynomial,
    operator: bool,
    axes: tuple[str, ...],
    counts: Counts,
    own_fields: tuple[sp.Symbol, ...],
) -> Output:
    polynomial = in_units(cartesian_symbol(polynomial) if operator else polynomial)
    if len(polynomial) > _UNGROUPED_TERMS and len(polynomial.sites) > 4:
        polynomial = group(polynomial, {family: n for family, n in counts if n > 1}, own_fields)
    return Output(polynomial, axes, own_fields)


@lru_cache(maxsize=1024)
def _unreal(polynomial: Polynomial) -> Polynomial:
    return (polynomial - polynomial.conjugate()).simplified()


def written_out(observables: Mapping[str, Observable], values: Values) -> dict[str, Observable]:
    """With a projector for each site that is counted."""
    found = dict(observables)
    for name, each in observables.items():
        if each.kind == COUNTING:
            check_counted(name, each.components, values)
            found[name] = replace(each, components=site_by_site(each.components, values))
    return found


@dataclass(frozen=True)
class Item:
    """One observable: real quantities, each an output or the imaginary part of one. The `parts` of
    "counting" are its projectors, from which its quantities are made."""

    name: str
    kind: str
    shape: tuple[int, ...]
    parts: tuple[tuple[Output, bool], ...]

    @staticmethod
    def of(name: str, observable: Observable, outputs: list[Output], values: Values) -> Item:
        kind, unreal = observable.kind, [False] * len(outputs)
        if kind is None or is_function(kind):
            unreal = [not vanishes_at(_unreal(each), values) for each in observable.components]
            kind = in_real_quantities(kind, unreal) if kind else ("real", "complex")[unreal[0]]
        pairs = zip(outputs, unreal, strict=True)
        parts = tuple((out, flag) for out, both in pairs for flag in (False, True)[: 1 + both])
        return Item(name, kind, tuple(map(values.size, observable.axes)), parts)

    @property
    def quantities(self) -> int:
        """How many it has at each entry."""
        return 2 * (len(self.parts) + 1) if self.kind == COUNTING else len(self.parts)


@dataclass(frozen=True)
class Readout:
    registry: Registry
    items: tuple[Item, ...]

    @staticmethod
    def bind(
        observables: Mapping[str, Observable],
        counts: Counts,
        values: Values,
        own_fields: tuple[sp.Symbol, ...],
        typed: Mapping[str, Observable] | None = None,
    ) -> tuple[Readout, list[FactorData]]:
        """`typed` has them as they were asked for, if they have been rewritten since."""
        observables = written_out(observables, values)
        typed = typed or observables
        outputs = {
            name: [
                _output(
                    p,
                    each.linear,
                    tuple(axis.name for axis in typed[name].axes),
                    counts,
                    own_fields,
                )
                for p in each.components
            ]
            for name, each in observables.items()
        }
        registry, data = Registry.bind(
            (out for each in outputs.values() for out in each), values, own_fields
        )
        items = (Item.of(name, each, outputs[name], values) for name, each in typed.items())
        return _shared(Readout(registry, tuple(items))), data

    @property
    def entropy_covariances(self) -> int:
        """How many a run holds at each time. They far outnumber the means."""
        return sum(len(x.parts) ** 2 * prod(x.shape) for x in self.items if x.kind == RENYI)

    @cached_property
    def _formulas(self) -> dict[str, list[Formula]]:
        plan = self.registry.planner.plan
        return {
            item.name: [plan(out, imaginary=flag) for out, flag in item.parts]
            for item in self.items
        }

    def factors(
        self,
        name: str,
        projectors: Array,
        data: list[FactorData],
        xp: ModuleType,
        state: PhasePoints,
    ) -> list[Array]:
        """The polynomials in z whose product has the probabilities of counts for coefficients."""
        return of_sites(projectors, xp)

    def __call__(
        self, data: list[FactorData], xp: ModuleType, time: Array, state: PhasePoints, batch: int
    ) -> dict[str, Array]:
        """For each observable, an array of shape (quantities, *shape, trajectories)."""
        at = Evaluator(self.registry, data, xp, time, state)
        found = {
            item.name: xp.stack(
                [
                    xp.broadcast_to(at(formula, item.shape), (*item.shape, batch))
                    for formula in self._formulas[item.name]
                ]
            )
            for item in self.items
        }
        for name in (item.name for item in self.items if item.kind == COUNTING):
            found[name] = quantities(self.factors(name, found[name], data, xp, state), xp)
        return found


_shared = lru_cache(maxsize=256)(lambda readout: readout)
