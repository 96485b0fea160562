"""A problem with sites in matrix form, cut into its clusters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import t
from keldyshtwa.numerics.clusters.inside import Interior, cut
from keldyshtwa.numerics.clusters.layout import ClusterLayout
from keldyshtwa.numerics.clusters.matrixstep import MatrixSampler, MatrixStep, moves_of
from keldyshtwa.numerics.clusters.measuring import bind_readout
from keldyshtwa.numerics.clusters.ownmaps import ClusterMaps, OwnMotion, check_stored, tabulated
from keldyshtwa.numerics.clusters.starts import starts_of, state_with_matrices
from keldyshtwa.numerics.inputs.initial import InitialState, Prepared, State
from keldyshtwa.numerics.inputs.parameters import check_conditions
from keldyshtwa.numerics.inputs.request import Observable, Sites, prepare
from keldyshtwa.numerics.inputs.values import Values
from keldyshtwa.numerics.lowering.blueprint import Blueprint, blueprint_of
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.lowering.turning import matrix_motions
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.stepping.affine import alike
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.stepper import Setting, Stepper
from keldyshtwa.numerics.stepping.timescales import probe_states
from keldyshtwa.phasespace.clusters import check_dimension
from keldyshtwa.phasespace.space import Space
from keldyshtwa.stochastic.matrixform import MatrixForm
from keldyshtwa.stochastic.sde import SDE

from . import diagnosis
from .problem import Problem, simplest
from .resuming import ensemble_for, form_of, points_of, resumed_sites


@dataclass(frozen=True, eq=False)
class MatrixProblem(Problem):
    """`interiors` has by batch the master equation of each cluster, and `joining` the rest."""

    layout: ClusterLayout = field(kw_only=True)
    interiors: list[list[Interior]] = field(kw_only=True)
    joining: MatrixForm = field(kw_only=True)

    @property
    def numbers_held(self) -> int:
        batches = self.layout.batches
        own = (x.count * x.dimension * (x.dimension + 2 if x.open else 4) for x in batches)
        return super().numbers_held + sum(own) // 2

    def _blueprint(self, split: bool) -> Blueprint:
        core = self.sde.core
        motions = matrix_motions(core.generator, core.kernel, self.joining)
        return blueprint_of(motions, self.sampler.counts, bool(motions.split))

    @cached_property
    def _different(self) -> list[tuple[list[OwnMotion], np.ndarray]]:
        """For each batch its different clusters, and which of them each cluster is."""
        found = []
        for batch, interiors in zip(self.layout.batches, self.interiors, strict=True):
            numbers = {each: k for k, each in enumerate(dict.fromkeys(interiors))}
            motions = [OwnMotion(batch, each, self.values) for each in numbers]
            found.append((motions, np.array([numbers[each] for each in interiors])))
        return found

    def _signals(self) -> set[sp.Expr]:
        form = self.sde.core.matrices
        assert form is not None
        atoms = (atom for each in form.polynomials for atom in each.atoms if atom.has(t))
        return super()._signals() | {atom.as_independent(t, as_Add=False)[1] for atom in atoms}

    @cached_property
    def bound(self) -> tuple[System, Data]:
        check_conditions(self.values, self.sde.core.record.conditions, self.times)
        system, data = System.bind(self._blueprint(True), self.values)
        if not system.blueprint.split:
            raise ValueError(
                "system: beside sites in matrix form, a nonlinear jump cannot join modes, and a "
                "large spin takes terms up to the fifth degree. Leave those out."
            )
        moments = self.moments[:1] if self.edges is None else self.moments
        diagnosis.check_real(system, data, probe_states(system, self.start, np), moments)
        for motion in (each for motions, _ in self._different for each in motions):
            motion.check_hermitian(moments)
        return system, data

    def stepper(self, loop: int | str = "fast") -> Stepper:
        return MatrixStep(self.bound[0], loop, self.linear, layout=self.layout)

    def own_rates(self, times: np.ndarray) -> np.ndarray:
        motions = (each for motions, _ in self._different for each in motions)
        coupled = self.bound[0].coupled
        return np.max([each.rates(times) for each in motions], axis=0) if coupled else 0 * times

    def _marks(self, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
        """The times between which clusters move by themselves, and the label of each stretch."""
        marks, labels = [clock.times[:1]], []
        for interval, count in enumerate(clock.counts):
            edges = np.append(clock.edge(interval, np.arange(count)), clock.times[interval + 1])
            middles = np.append((edges[:-1] + edges[1:]) / 2, edges[-1])
            marks.append(middles if self.bound[0].coupled else edges[1:])
            labels.append(clock.number(interval, np.arange(len(marks[-1]))))
        return np.concatenate(marks), np.concatenate(labels)

    def _tables(self, clock: Clock) -> tuple[np.ndarray, list[ClusterMaps]]:
        """The number of the map that goes with each label, and by batch the maps."""
        (marks, labels), coupled = self._marks(clock), self.bound[0].coupled
        span, which = float(np.ptp(self.times)), np.zeros(labels[-1] + 1, np.int32)
        edges = self.times if self.edges is None else self.edges
        moving = self.edges is not None and any(
            each.interior.varies for motions, _ in self._different for each in motions
        )
        if moving:
            which[labels] = np.arange(len(labels))
        else:
            lengths = np.diff(marks) if self.edges is not None else _even(clock, coupled)
            motions = (each for motions, _ in self._different for each in motions)
            first, which[labels] = alike(lengths, max(max(x.speed for x in motions), 1e-300))
        tables = []
        for batch, (own, kinds) in zip(self.layout.batches, self._different, strict=True):
            check_stored(batch, int(which.max() + 1) * (batch.count if len(own) > 1 else 1))
            maps = [
                each.varying(marks, edges, len(own))
                if moving
                else each.steady(lengths[first], span)
                for each in own
            ]
            tables.append(tabulated(batch, maps, kinds, coupled, len(labels)))
        return which, tables

    def setting(self, clock: Clock, xp: Any) -> Setting:
        tables = self._tables(clock) if len(clock.counts) else None
        return super().setting(clock, xp)._replace(matrices=tables)

    def readout(self, observables: Mapping[str, Observable]) -> tuple[Readout, list[FactorData]]:
        return bind_readout(self.layout, observables, self.sampler.counts, self.values)

    def system_of(self, state: InitialState | FinalState) -> dict[str, Any]:
        opened = [batch.open for batch in self.layout.batches]
        if isinstance(state, State):
            assert self.sde.core.record.origin is not None
            typed = Space.of(self.sde.core.record.origin[0].core.polynomials).families
            state = state_with_matrices(state, typed, tuple(self.sites.counts))
        return super().system_of(state) | {"open": opened}

    def fastest_rate(self, span: float) -> float:
        own = (each.speed for motions, _ in self._different for each in motions)
        return max([super().fastest_rate(span), *own])

    def _decays(self) -> list[float]:
        own = (each.slowest for motions, _ in self._different for each in motions)
        return [*super()._decays(), *own]

    def identity(self, state: InitialState | FinalState) -> Ingredients:
        form, found = self.sde.core.matrices, super().identity(state)
        assert form is not None
        grouping = repr((form.grouping.size, form.grouping.listed))
        return found | {"the model": (*found["the model"], *form.polynomials, grouping)}


def _even(clock: Clock, coupled: bool) -> np.ndarray:
    """The lengths of the stretches, free of the rounding of a difference of times."""
    shares = [[0.5, *[1.0] * (n - 1), 0.5] if coupled else [1.0] * n for n in clock.counts]
    return np.concatenate([step * np.array(x) for step, x in zip(clock.steps, shares, strict=True)])


def matrix_problem(
    sde: SDE,
    state: InitialState | FinalState,
    times: np.ndarray,
    others: Iterable[Polynomial],
    values: Values,
    *,
    whole_matrices: bool = False,
    **options: Any,
) -> MatrixProblem:
    """With the options of `Problem.of`. `whole_matrices`: closed clusters are held as Δ too."""
    if options["solver"] is not None or values.xp is not np:
        raise ValueError(
            "solver, params: sites with levels and clusters take the package's own steps, and no "
            "JAX transformation. Pass plain numbers, and use sweep for several."
        )
    polynomials, space = [*sde.core.polynomials, *others], sde.core.space
    if isinstance(state, State):
        assert sde.core.record.origin is not None
        state.core.check_untraced()
        typed = Space.of(sde.core.record.origin[0].core.polynomials).families
        state = state_with_matrices(state, typed, Space.of(polynomials).families)
    if isinstance(state, FinalState):
        ensemble = ensemble_for(state, form_of(sde), values)
        sites, was_open = resumed_sites(ensemble, sde, polynomials, values), ensemble.system["open"]
    else:
        sites, was_open = Sites.of(space, polynomials, state, values), []
        prepared = prepare(state, space, sites)
    sde = simplest(sde, values)
    assert (form := sde.core.matrices) is not None
    layout = ClusterLayout.of(form.grouping, sites.counts)
    for batch in layout.batches:
        check_dimension(batch.dimension, whole_matrices)
    interiors, joining = cut(form, layout, values)
    jumping = (any(x.jumps for x in each) for each in interiors)
    layout = layout.opened([whole_matrices or any(x) for x in zip_longest(jumping, was_open)])
    for batch in layout.batches:
        check_dimension(batch.dimension, batch.open)
    if isinstance(state, FinalState):
        start: dict[str, Any] = points_of(ensemble)
    else:
        start = Sampler.data(Prepared(prepared.values, ()), values)
        start |= zip((x.name for x in moves_of(layout)), starts_of(layout, prepared), strict=True)
    sampler = MatrixSampler(tuple(sites.counts.items()), options["sampling"], layout=layout)
    clip = options["clip"] or sde.core.record.clip
    common = sde, values, times, sites, sampler, start, None, clip, options["linear"]
    return MatrixProblem(*common, layout=layout, interiors=interiors, joining=joining)


def problem_of(sde: SDE, *request: Any, whole_matrices: bool = False, **options: Any) -> Problem:
    """With the arguments of `Problem.of`."""
    if sde.core.matrices:
        return matrix_problem(sde, *request, whole_matrices=whole_matrices, **options)
    return Problem.of(sde, *request, **options)
