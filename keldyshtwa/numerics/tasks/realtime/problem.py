"""An SDE with its state, times and parameter values, checked and ready to integrate."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.numerics.geometry.randomness import Seed, seed_words
from keldyshtwa.numerics.inputs.initial import InitialState, Pair, State
from keldyshtwa.numerics.inputs.parameters import check_conditions, read_params
from keldyshtwa.numerics.inputs.pulses import resolving_edges, signals_in
from keldyshtwa.numerics.inputs.request import Observable, Sites, parameters_of, prepare
from keldyshtwa.numerics.inputs.values import Leaf, Values, is_traced, parameters_in
from keldyshtwa.numerics.kinds.kind import Start, numerical
from keldyshtwa.numerics.lowering.blueprint import Blueprint, blueprint_of
from keldyshtwa.numerics.lowering.factors import FactorData
from keldyshtwa.numerics.lowering.readout import Readout
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.lowering.turning import motions_for
from keldyshtwa.numerics.results.final import FinalState
from keldyshtwa.numerics.results.identity import Ingredients
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.gaussstep import GaussStep
from keldyshtwa.numerics.stepping.sampling import SAMPLINGS, Sampler
from keldyshtwa.numerics.stepping.splitstep import SplitStep
from keldyshtwa.numerics.stepping.stepper import Setting, Stepper
from keldyshtwa.numerics.stepping.timescales import probe_states, slowest_rate
from keldyshtwa.operators.arguments import Params
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.action import Action, enforced_sde
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.derivation import Derivation, Subject, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.phasespace.representations import WIGNER
from keldyshtwa.phasespace.rules import check_choice
from keldyshtwa.stochastic.record import record_of
from keldyshtwa.stochastic.sde import SDE, sde_of

from . import diagnosis
from .pacing import Pacing
from .program import Inputs, Outcome
from .resuming import (
    ancestry,
    ensemble_for,
    form_of,
    inherited,
    points_of,
    resumed_sites,
    system_of,
)

if TYPE_CHECKING:
    from diffrax import AbstractSolver

_DERIVED: WeakKeyDictionary[Subject, SDE] = WeakKeyDictionary()


def as_sde(subject: Subject) -> SDE:
    """The SDE of any stage of a derivation; for a model, with the default rules."""
    if isinstance(subject, SDE | Derivation):
        return subject if isinstance(subject, SDE) else subject.sde
    if not isinstance(subject, Model | StepWeight | Action | DecoupledAction):
        raise TypeError(f"system: expected a kt.Model or a kt.SDE, got {type(subject).__name__}.")
    if isinstance(subject, StepWeight):
        return derive(subject).sde
    if subject not in _DERIVED:
        if isinstance(subject, Action):
            sde = enforced_sde(subject)
        else:
            sde = derive(subject).sde if isinstance(subject, Model) else subject.sde()
        if origin := record_of(sde).origin:  # The cache must not keep its own key alive.
            origin = Model(H=origin[0].H, jumps=origin[0].jumps), origin[1]
            sde = sde_of(replace(sde.core, record=replace(sde.core.record, origin=origin)))
        _DERIVED[subject] = sde
    return _DERIVED[subject]


def read_values(
    sde: SDE, others: Iterable[Polynomial], params: Params | None, state: Any = None
) -> Values:
    """The values that an SDE, some observables and a state need."""
    needed: set[Leaf] = set().union(*map(parameters_of, (*sde.core.polynomials, *others)))
    needed.update(*(parameters_in(size) for _, size in sde.core.space.ranges))
    needed.update(*(parameters_in(x.levels) for x in sde.core.space.kinds.values() if x.levels))
    for source in sde.core.kernel.sources:
        needed |= parameters_of(source.flow) | parameters_in(source.channel.rate)
    spare = set().union(*map(parameters_in, sde.core.record.conditions))
    if sde.core.record.origin:
        spare.update(*map(parameters_of, sde.core.record.origin[0].core.polynomials))
    return read_params(params, needed - set(sde.core.space.own_fields), spare, inherited(state))


def simplest(sde: SDE, values: Values) -> SDE:
    """Written out where the indexed form will not do: for one site, or noise on pairs of sites."""
    channels = [each.channel for each in sde.core.kernel.sources]
    channels += sde.core.matrices.shared if sde.core.matrices else ()
    pairs = any(len(each.indices) > 1 and not each.matrix for each in channels)
    single = sde.core.record.origin and any(values.size(n) == 1 for _, n in sde.core.space.ranges)
    indices = sde.core.indices.union(*(each.indices for each in sde.core.polynomials))
    return sde.expand(values.sizes(indices)) if pairs or single else sde


def check_integrator(sampling: str, solver: AbstractSolver | None) -> None:
    check_choice(sampling, "sampling", SAMPLINGS)
    if solver is not None:  # Diffrax takes long to import.
        from keldyshtwa.numerics.stepping.diffraxstep import check_solver

        check_solver(solver)


def _check_matched(system: System, traced: bool) -> None:
    if traced:
        raise ValueError(
            "params, state: matched spins do not run under a JAX transformation. Pass plain "
            "numbers, and use sweep for several; or take the default rules."
        )
    if not system.blueprint.split:
        raise ValueError(
            "system, solver: matched spins need the split step, so they take no solver, and no "
            "nonlinear jump that joins modes. Leave those out, or take the default rules."
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """`linear`: only the means of operators are wanted, which allows longer steps."""

    sde: SDE
    values: Values
    times: np.ndarray
    sites: Sites
    sampler: Sampler
    start: dict[str, Start]
    solver: AbstractSolver | None
    clip: bool
    linear: bool

    @staticmethod
    def of(
        sde: SDE,
        state: InitialState | FinalState,
        times: np.ndarray,
        others: Iterable[Polynomial],
        values: Values,
        *,
        sampling: str,
        solver: AbstractSolver | None,
        clip: bool,
        linear: bool,
    ) -> Problem:
        """`others` are polynomials that will be evaluated on the trajectories."""
        if sde.core.record.imaginary:
            raise ValueError(
                "system: this SDE is in imaginary time and has weights. Use kt.thermal."
            )
        polynomials = [sde.core.generator, *others]
        if isinstance(state, FinalState):
            ensemble = ensemble_for(state, form_of(sde), values)
            sites = resumed_sites(ensemble, sde, polynomials, values)
            pairs = tuple(Pair(*each) for each in ensemble.system["pairs"])
            start: dict[str, Start] = points_of(ensemble)
        else:
            if not (sites := Sites.of(sde.core.space, polynomials, state, values)).counts:
                raise ValueError(
                    "system, observables: neither has a spin, a mode or a field to simulate."
                )
            ordering = sde.core.record.representation
            pairs = (prepared := prepare(state, sde.core.space, sites, ordering == WIGNER)).pairs
            start = Sampler.data(prepared, values, ordering)
        sampler = Sampler(tuple(sites.counts.items()), sampling, pairs, bool(sde.core.matching))
        options = solver, clip or sde.core.record.clip, linear
        return Problem(simplest(sde, values), values, times, sites, sampler, start, *options)

    def system_of(self, state: InitialState | FinalState) -> dict[str, Any]:
        """What its final state has to know of it."""
        return system_of(self.sde, state, self.sites, self.values) | {"pairs": self.sampler.pairs}

    def with_edges_of(self, other: Problem, changed: Collection[str]) -> Problem:
        """Saves looking for the pulses again, if none of them holds a `changed` parameter."""
        leaves = (leaf for each in other._signals() for leaf in parameters_in(each))
        if self.sde is other.sde and not any(self.values.name(x) in changed for x in leaves):
            vars(self)["edges"] = other.edges
        return self

    @property
    def traced(self) -> bool:
        return self.values.xp is not np or any(map(is_traced, jax.tree.leaves(self.start)))

    @property
    def numbers_held(self) -> int:
        """About how many sites' worth of numbers a trajectory holds."""
        return sum(self.sites.counts.values())

    def _signals(self) -> set[sp.Expr]:
        own = self.sde.core.space.own_fields
        factors = {
            f.expr
            for out in self._blueprint(True).outputs.values()
            for f in out.factors
            if f.moving
        }
        return set().union(*(signals_in(expr, own) for expr in factors))

    @cached_property
    def edges(self) -> np.ndarray | None:
        """Times that resolve the coefficients, if any of them depends on time."""
        signals = self._signals()
        return resolving_edges(signals, self.values, self.times) if signals else None

    @property
    def moments(self) -> np.ndarray:
        """One time between each two edges."""
        pieces = self.times if self.edges is None else self.edges
        return (pieces[:-1] + pieces[1:]) / 2 if len(pieces) > 1 else pieces

    def _blueprint(self, split: bool) -> Blueprint:
        motions = motions_for(self.sde.core)
        return blueprint_of(
            motions, self.sampler.counts, split and self.solver is None and bool(motions.split)
        )

    @cached_property
    def bound(self) -> tuple[System, Data]:
        check_conditions(self.values, self.sde.core.record.conditions, self.times)
        system, data = System.bind(self._blueprint(True), self.values)
        if system.matched:
            _check_matched(system, self.traced)
        if not system.blueprint.split and system.blueprint.motions.singular:
            warnings.warn(
                "This SDE's drift is singular at the poles, where a Diffrax solver converges only "
                "as the root of the step. Check the result with estimate_bias=True.",
                stacklevel=2,
            )
        if self.traced:
            return system, data
        moments = self.moments[:1] if self.edges is None else self.moments
        diagnosis.check_real(system, data, probe_states(system, self.start, np), moments)
        kicked = system.blueprint.split and system.curved
        if kicked and not diagnosis.contracts(
            system, data, moments, self.clip and not system.matched
        ):
            return System.bind(self._blueprint(False), self.values)
        return system, data

    def stepper(self, loop: int | str = "fast") -> Stepper:
        system = self.bound[0]
        if system.blueprint.split:
            return (SplitStep if system.curved else GaussStep)(system, loop, self.linear)
        from keldyshtwa.numerics.stepping.diffraxstep import DiffraxStep

        chosen = () if self.solver is None else (self.solver,)
        return DiffraxStep(system, loop, self.linear, *chosen)

    @property
    def method(self) -> str:
        return self.stepper().name

    @property
    def former_method(self) -> str:
        """The method of the first release, by which its checkpoints are matched."""
        had_spins = not self.sde.core.space.flat
        return self.method if had_spins or not self.bound[0].blueprint.split else "Diffrax Tsit5"

    def identity(self, state: InitialState | FinalState) -> Ingredients:
        """The SDE and the state, by which saved runs are matched."""
        # The source of a channel that dephases modes changes the steps, and not what is sampled.
        sources = [
            (each.flow, each.channel.rate)
            for each in self.sde.core.sources
            if not each.channel.dephases_modes
        ]
        start: Any = jax.tree.leaves(self.start)
        if isinstance(state, State | FinalState):
            start = state.core.fingerprint if isinstance(state, State) else ancestry(state)
        ordering = [self.sde.core.record.representation]
        ordering += ["matched"] * bool(self.sde.core.matching)
        model = self.sde.core.generator, sources, *(ordering if ordering != [WIGNER] else ())
        return {"the model": model, "the state": (start,)}

    def check(self, outcome: Outcome, done: int) -> None:
        """Raises if a chunk has steps that must not be averaged."""
        if outcome.clipped and not self.clip:
            assert outcome.witness is not None
            raise diagnosis.negative_diffusion(*self.bound, outcome.witness)

    def inputs(self, clock: Clock, readout: FactorData, seed: Seed) -> Inputs:
        xp = jax.numpy if self.traced or is_traced(clock.counts) else np
        return Inputs(self.setting(clock, xp), self.start, readout, seed_words(seed))

    def setting(self, clock: Clock, xp: Any) -> Setting:
        return self.stepper().setting(self.bound[1], clock, xp)

    def readout(self, observables: Mapping[str, Observable]) -> tuple[Readout, list[FactorData]]:
        own = self.sde.core.space.own_fields
        return Readout.bind(observables, self.sampler.counts, self.values, own)

    def own_rates(self, times: np.ndarray) -> np.ndarray:
        """Of any motion of single sites that the system does not know of."""
        return np.zeros(len(times))

    def _decays(self) -> list[float]:
        system, data = self.bound
        at = system.at(data, np, None, {})
        generators = (system.affine(f, at) for f in system.counts if system.blueprint.split)
        return [slowest_rate(np.moveaxis(each[:-1, :-1, :, 0], -1, 0)) for each in generators]

    @property
    def slowest_decay(self) -> float:
        """Of a site by itself, in a steady motion."""
        return min(self._decays(), default=np.inf)

    def fastest_rate(self, span: float) -> float:
        """Of a steady motion, on the states that it may reach in so long."""
        return replace(self, times=np.array([0.0, span])).pacing().fastest

    def clock(self, dt: float | None, single: bool = False) -> Clock:
        """The steps: at most `dt`, or chosen from the model. `single`: for a run in float32."""
        return self.pacing(single).clock(dt)

    def pacing(self, single: bool = False) -> Pacing:
        numbers = self._known()
        run = numbers.stepper(), numbers.bound[1], self.sampler, numbers.start, self.times
        quanta = {family: numerical(family).quanta(self.values) for family in self.sites.counts}
        xp = jax.numpy if numbers.traced else np
        return Pacing(*run, self.edges, xp, single, quanta, numbers.setting, self.own_rates)

    def _known(self) -> Problem:
        """With numbers in place of traced values if they have any, as under jax.grad alone."""
        if not self.traced:
            return self
        known = jax.tree.map(
            lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x,
            (self.values.given, self.start),
        )
        if any(map(is_traced, jax.tree.leaves(known))):
            return self
        given, start = jax.tree.map(_as_numpy, known)
        return replace(self, values=Values(given), start=start)


def _as_numpy(value: Any) -> Any:
    real = isinstance(value, jax.Array) and value.dtype.kind == "f"
    return np.asarray(value, float) if real else value
