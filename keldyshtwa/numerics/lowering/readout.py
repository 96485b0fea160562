"""Observables as formulas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import ModuleType

import sympy as sp

from keldyshtwa.algebra.functions import Array
from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.tables import group
from keldyshtwa.numerics.inputs.request import Observable
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.phasespace.weyl import cartesian_symbol

from .blueprint import Counts
from .evaluator import Evaluator, PhasePoints, Registry
from .formula import Formula, Output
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


@dataclass(frozen=True)
class Item:
    """One observable: real quantities, each an output or the imaginary part of one."""

    name: str
    kind: str
    shape: tuple[int, ...]
    parts: tuple[tuple[Output, bool], ...]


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
        outputs = {
            name: [
                _output(
                    p,
                    each.linear,
                    tuple(axis.name for axis in (typed or observables)[name].axes),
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
        items = []
        for name, each in (typed or observables).items():
            shape, parts = (
                tuple(map(values.size, each.axes)),
                [(out, False) for out in outputs[name]],
            )
            kind = each.kind or "real"
            if each.kind is None and not vanishes_at(_unreal(each.components[0]), values):
                kind, parts = "complex", [parts[0], (parts[0][0], True)]
            items.append(Item(name, kind, shape, tuple(parts)))
        return _shared(Readout(registry, tuple(items))), data

    @cached_property
    def _formulas(self) -> dict[str, list[Formula]]:
        plan = self.registry.planner.plan
        return {
            item.name: [plan(out, imaginary=flag) for out, flag in item.parts]
            for item in self.items
        }

    def __call__(
        self, data: list[FactorData], xp: ModuleType, time: Array, state: PhasePoints, batch: int
    ) -> dict[str, Array]:
        """For each observable, an array of shape (quantities, *shape, trajectories)."""
        at = Evaluator(self.registry, data, xp, time, state)
        return {
            item.name: xp.stack(
                [
                    xp.broadcast_to(at(formula, item.shape), (*item.shape, batch))
                    for formula in self._formulas[item.name]
                ]
            )
            for item in self.items
        }


_shared = lru_cache(maxsize=256)(lambda readout: readout)
