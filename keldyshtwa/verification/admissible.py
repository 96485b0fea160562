"""Finds small instances of a model at which its roots and rates are as they have to be."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from keldyshtwa.algebra.symbols import Index, t

from .claims import Claims
from .digits import ONE, Precise
from .expressions import Bindings, InstanceEvaluator, OutOfDomain
from .instance import GivenArray, Instance, label_of
from .times import telling_times
from .words import Jumps, Reader, Words

_FEWEST_SITES, _MOST_GIVEN_SITES, _ATTEMPTS = 3, 6, 200


@dataclass(frozen=True)
class Snapshot:
    """The model in numbers, at one time."""

    now: Bindings
    hamiltonian: Words
    channels: list[Jumps]


@dataclass(frozen=True)
class Sample:
    """`signals` says of each coefficient that depends on time whether it was ever not zero."""

    instance: Instance
    snapshots: list[Snapshot]
    signals: dict[sp.Expr, bool]


@dataclass(frozen=True)
class InstanceSampler:
    claims: Claims

    @cached_property
    def _typed(self) -> list[tuple[str, sp.Basic]]:
        """The expressions in the recipes, each with the kind of its step."""
        found: list[tuple[str, sp.Basic]] = []
        for recipe in (self.claims.hamiltonian, *self.claims.channels):
            for step in recipe.steps():
                if step.kind in ("letter", "Sum"):
                    found.append((step.kind, sp.sympify(step.detail[step.kind == "letter"])))
                elif isinstance(step.detail, sp.Expr):
                    found.append((step.kind, step.detail))
        return list(dict.fromkeys(found))

    @cached_property
    def _ranges(self) -> list[sp.Expr]:
        """The sizes that are still symbols in the equations."""
        claims = self.claims
        shown = sp.Tuple(*claims.fields, claims.weight, claims.drift, *claims.dropped)
        typed = sp.Tuple(*(expr for _, expr in self._typed))
        sizes = {each.size for each in shown.atoms(Index) | typed.atoms(Index)}
        sizes |= {2 * length for length in claims.lengths.values()}
        return sorted((size for size in sizes if not size.is_number), key=str)

    @cached_property
    def _fewest(self) -> int:
        """Enough sites for all indices of a term to differ, and to hold each that is named."""
        shown = sp.Tuple(self.claims.weight, self.claims.drift, *self.claims.dropped)
        counts = [len(each.limits) for each in shown.atoms(sp.Sum)]
        for kind, expr in self._typed:
            named = [x for each in expr.atoms(sp.KroneckerDelta) for x in each.args]
            counts += [int(x) + 1 for x in [*named, *[expr] * (kind == "letter")] if x.is_Integer]
        return max([_FEWEST_SITES, *counts])

    def _sizes(self, fewest: int, given: Mapping[object, GivenArray]) -> dict[sp.Symbol, int]:
        """The least values of the symbols that make every range whole and long enough."""
        symbols = sorted({x for size in self._ranges for x in size.free_symbols}, key=str)
        small = {}
        for symbol in symbols:
            if (array := given.get(symbol, given.get(symbol.name))) is not None:
                value = array[()]
                if symbol in self.claims.lengths.values() and (value % 1 - sp.S.Half).is_zero:
                    continue
                if not (value.is_positive and (value % 1).is_zero):
                    raise ValueError(f"{array.name} is a number of sites; got {value}.")
                if value <= _MOST_GIVEN_SITES:
                    small[symbol] = int(value)
        for start in range(1, fewest + 100):
            sizes = {symbol: start + k for k, symbol in enumerate(symbols)} | small
            plain = {symbol: sp.Integer(value) for symbol, value in sizes.items()}
            open_ = (x.xreplace(plain) for x in self._ranges if x.free_symbols - set(small))
            if all(size.is_Integer and size >= fewest for size in open_):
                return sizes
        raise ValueError(f"params: give small values for the sizes {self._ranges}.")

    def sample(self, seed: int, more_sites: int, given: Mapping[object, GivenArray]) -> Sample:
        """Raises OutOfDomain if no values are found.

        The symbols in an expression that had no proper value are first made positive, and then
        drawn from an ever wider range.
        """
        rates = (
            x for kind, expr in self._typed if kind == "channel" for x in expr.atoms(sp.Indexed)
        )
        hermitian = frozenset(label_of(each) for each in rates if len(each.indices) == 2)
        draw, fewest, spread = random.Random(seed), self._fewest + more_sites, 0.0
        positive: frozenset[sp.Basic] = frozenset()
        sizes = self._sizes(fewest, given)
        for attempt in range(_ATTEMPTS):
            instance = Instance(draw, sizes, given, hermitian, positive, spread)
            found, faults = self._attempt(instance)
            names = {x for fault in faults for x in fault.free_symbols}
            names |= {x.func for fault in faults for x in fault.atoms(AppliedUndef)}
            if names <= positive and found.snapshots and all(fault.has(t) for fault in faults):
                return found
            if names <= positive:
                spread = min(spread + 0.1, 3)
                if names & set(sizes) and attempt % 10 == 0:
                    sizes = self._sizes(fewest + attempt // 10, given)
            positive |= names
        raise OutOfDomain(faults[0])

    def _attempt(self, instance: Instance) -> tuple[Sample, list[sp.Basic]]:
        """The model at each time at which it is defined, and what was amiss at the others."""
        evaluate, faults = InstanceEvaluator(instance, typed=True), []
        found = Sample(instance, [], {})

        def scalar(expr: sp.Expr, bindings: Bindings) -> Precise:
            value = evaluate(expr, bindings)
            if expr.has(t):
                found.signals[expr] = found.signals.get(expr) or not value.is_zero
            return value

        try:
            times = telling_times(self._signals(evaluate), evaluate)
        except OutOfDomain as error:
            return found, [error.expr]
        for time in times:
            try:
                snapshot = self._read(Reader(scalar, evaluate.whole), {t: time})
                found.snapshots.append(_with_proper_rates(snapshot))
            except OutOfDomain as error:
                faults.append(error.expr)
        return found, faults

    def _read(self, reader: Reader, now: Bindings) -> Snapshot:
        channels = [reader.channel(recipe, now) for recipe in self.claims.channels]
        return Snapshot(now, reader.operator(self.claims.hamiltonian, now), channels)

    def _signals(self, evaluate: InstanceEvaluator) -> Iterator[tuple[sp.Expr, Bindings]]:
        """Each coefficient that depends on time, at each value of its indices."""
        found = {}

        def noted(expr: sp.Expr, bindings: Bindings) -> Precise:
            if expr.has(t):
                found[expr, *map(bindings.get, expr.atoms(sp.Symbol))] = expr, bindings
            return ONE

        self._read(Reader(noted, evaluate.whole), {})
        return iter(found.values())


def _with_proper_rates(snapshot: Snapshot) -> Snapshot:
    for jumps in snapshot.channels:
        for (m, n), rate in jumps.rates.items():
            if m == n and (not rate.is_real or rate.real < -rate.doubt):
                raise OutOfDomain(jumps.typed_rate)
    return snapshot
