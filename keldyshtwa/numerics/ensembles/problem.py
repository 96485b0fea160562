"""An SDE with its state, times and parameter values, checked and ready to integrate."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.symbols import digest
from keldyshtwa.numerics.inputs.initial import State
from keldyshtwa.numerics.inputs.parameters import check_conditions, read_params
from keldyshtwa.numerics.inputs.pulses import resolving_edges, signals_in
from keldyshtwa.numerics.inputs.request import Sites, parameters_of, prepare
from keldyshtwa.numerics.inputs.values import Leaf, Values, is_traced, parameters_in
from keldyshtwa.numerics.lowering.blueprint import blueprint_of
from keldyshtwa.numerics.lowering.splitting import motions_of
from keldyshtwa.numerics.lowering.system import Data, System
from keldyshtwa.numerics.results.result import polynomial_digest, values_digest
from keldyshtwa.numerics.stepping.clock import Clock
from keldyshtwa.numerics.stepping.randomness import seed_words
from keldyshtwa.numerics.stepping.sampling import Sampler
from keldyshtwa.numerics.stepping.splitstep import SplitStep
from keldyshtwa.numerics.stepping.stepper import Stepper
from keldyshtwa.numerics.stepping.stepsize import Gauge, make_clock, probe_states, scattered
from keldyshtwa.operators.model import Model
from keldyshtwa.pathintegral.action import Action
from keldyshtwa.pathintegral.decoupled import DecoupledAction
from keldyshtwa.pathintegral.derivation import Derivation, derive
from keldyshtwa.pathintegral.stepweight import StepWeight
from keldyshtwa.stochastic.sde import SDE

from . import diagnosis
from .execution import outcomes
from .program import Inputs, Program

_DERIVED: WeakKeyDictionary[Any, SDE] = WeakKeyDictionary()
_PILOT_INTERVALS, _PILOT_ROUNDS = 24, 5


def as_sde(subject: Any) -> SDE:
    """The SDE of any stage of a derivation; for a model, with the default rules."""
    if isinstance(subject, SDE | Derivation):
        return subject if isinstance(subject, SDE) else subject.sde
    if not isinstance(subject, Model | StepWeight | Action | DecoupledAction):
        raise TypeError(f"system: expected a kt.Model or a kt.SDE, got {type(subject).__name__}.")
    if isinstance(subject, StepWeight):
        return derive(subject).sde
    if subject not in _DERIVED:
        stage = (
            subject._decoupled(clip=False, strict=False) if isinstance(subject, Action) else subject
        )
        sde = derive(stage).sde if isinstance(stage, Model) else stage.sde()
        # The cache must not keep its own key alive.
        origin = sde._record.origin and (
            Model(H=sde._record.origin[0].H, jumps=sde._record.origin[0].jumps),
            sde._record.origin[1],
        )
        _DERIVED[subject] = SDE._of(
            sde._space, sde._generator, sde._sources, replace(sde._record, origin=origin)
        )
    return _DERIVED[subject]


def read_values(sde: SDE, others: Iterable[Polynomial], params: Mapping[Any, Any] | None) -> Values:
    """The values that an SDE and some observables need."""
    needed: set[Leaf] = set().union(*map(parameters_of, (sde._generator, *others)))
    needed.update(*(parameters_in(size) for _, size in sde._space.ranges))
    for source in sde._kernel.sources:
        needed |= parameters_of(source.flow) | parameters_in(source.channel.rate)
    spare = set().union(*map(parameters_in, sde._record.conditions))
    if sde._record.origin:
        spare.update(*map(parameters_of, sde._record.origin[0]._polynomials))
    return read_params(params, needed - set(sde._space.own_fields), spare)


def simplest(sde: SDE, values: Values) -> SDE:
    """Written out where the indexed form will not do: for one site, or noise on pairs of sites."""
    sources = sde._kernel.sources
    pairs = any(len(each.channel.indices) > 1 and not each.channel.matrix for each in sources)
    single = sde._record.origin and any(values.size(n) == 1 for _, n in sde._space.ranges)
    return sde.expand(values.sizes(sde._indices)) if pairs or single else sde


@dataclass(frozen=True, eq=False)
class Problem:
    """`linear`: only the means of operators are wanted, which allows longer steps."""

    sde: SDE
    values: Values
    times: np.ndarray
    sites: Sites
    sampler: Sampler
    start: dict[str, Any]
    solver: Any
    clip: bool
    linear: bool

    @staticmethod
    def of(
        sde: SDE,
        state: Any,
        times: np.ndarray,
        others: Iterable[Polynomial],
        values: Values,
        *,
        sampling: str,
        solver: Any,
        clip: bool,
        linear: bool,
    ) -> Problem:
        """`others` are polynomials that will be evaluated on the trajectories."""
        if sde._record.imaginary:
            raise ValueError(
                "system: this SDE is in imaginary time and has weights. Use kt.thermal."
            )
        sites = Sites.of(sde._space, [sde._generator, *others], state, values)
        if not sites.counts:
            raise ValueError(
                "system, observables: neither has a spin, a mode or a field to simulate."
            )
        prepared = prepare(state, sde._space, sites)
        sampler = Sampler(tuple(sites.counts.items()), sampling, prepared.pairs)
        clip = clip or sde._record.clip
        return Problem(
            simplest(sde, values),
            values,
            times,
            sites,
            sampler,
            Sampler.data(prepared),
            solver,
            clip,
            linear,
        )

    @property
    def traced(self) -> bool:
        return self.values.xp is not np or any(map(is_traced, jax.tree.leaves(self.start)))

    @cached_property
    def edges(self) -> np.ndarray | None:
        """Times that resolve the coefficients, if any of them depends on time."""
        own = self.sde._space.own_fields
        factors = {
            f.expr
            for out in self._blueprint(True).outputs.values()
            for f in out.factors
            if f.moving
        }
        signals = set().union(*(signals_in(expr, own) for expr in factors))
        return resolving_edges(signals, self.values, self.times) if signals else None

    def _blueprint(self, split: bool) -> Any:
        motions = motions_of(self.sde._generator, self.sde._kernel)
        return blueprint_of(
            motions, self.sampler.counts, split and self.solver is None and bool(motions.split)
        )

    @cached_property
    def bound(self) -> tuple[System, Data]:
        pieces = self.times if self.edges is None else self.edges
        moments = (pieces[:-1] + pieces[1:]) / 2 if len(pieces) > 1 else pieces
        check_conditions(self.values, self.sde._record.conditions, self.times)
        system, data = System.bind(self._blueprint(True), self.values)
        if not system.blueprint.split and system.blueprint.motions.singular:
            warnings.warn(
                "This SDE's drift is singular at the poles, where a Diffrax solver converges only "
                "as the root of the step. Check the result with estimate_bias=True.",
                stacklevel=2,
            )
        if self.traced:
            return system, data
        moments = moments[:1] if self.edges is None else moments
        diagnosis.check_real(system, data, probe_states(system, self.start, np), moments)
        if system.blueprint.split and not diagnosis.contracts(system, data, moments, self.clip):
            return System.bind(self._blueprint(False), self.values)
        return system, data

    def stepper(self, loop: int | str = "fast") -> Stepper:
        system = self.bound[0]
        if system.blueprint.split:
            return SplitStep(system, loop, self.linear)
        from keldyshtwa.numerics.stepping.diffraxstep import DiffraxStep

        chosen = () if self.solver is None else (self.solver,)
        return DiffraxStep(system, loop, self.linear, *chosen)

    @property
    def method(self) -> str:
        return self.stepper().name

    def identity(self, state: Any, swept: Mapping[str, Any] | None = None) -> dict[str, str]:
        """Digests of the SDE, the state and the values, by which saved runs are matched."""
        sources = [(polynomial_digest(each.flow), each.channel.rate) for each in self.sde._sources]
        start = state._fingerprint if isinstance(state, State) else jax.tree.leaves(self.start)
        return {
            "the model": digest(polynomial_digest(self.sde._generator), sources),
            "the state": digest(start),
            "params": values_digest(self.values.given | dict(swept or {})),
        }

    def inputs(self, clock: Clock, readout: Any, seed: Any) -> Inputs:
        xp = jax.numpy if self.traced or is_traced(clock.counts) else np
        return Inputs(
            self.stepper().setting(self.bound[1], clock, xp), self.start, readout, seed_words(seed)
        )

    def _gauge(self, xp: Any) -> Gauge:
        system, data = self.bound
        states = probe_states(system, self.start, xp)
        if system.registry.own_fields:
            states = scattered(system, data, states, self.times[0], np.ptp(self.times), xp)
        return Gauge(system, data, states, xp, not self.linear, self.stepper().order)

    def _density(self, gauge: Gauge) -> Any:
        found = gauge.density(self.times[0]) if self.edges is None else gauge.profile(self.edges)
        span = self.times[-1] - self.times[0]
        # Rates of zero, as in free diffusion, say nothing about the step.
        return (
            found
            if gauge.system.blueprint.split or not span
            else gauge.xp.maximum(found, 64 / span)
        )

    def _piloted(self, gauge: Gauge, density: Any) -> Any:
        """Follows a few trajectories, since the rates of a nonlinear SDE depend on
        where they go."""
        times = np.linspace(self.times[0], self.times[-1], _PILOT_INTERVALS + 1)
        edges = None if self.edges is None else np.union1d(self.edges, times)
        program = Program(self.stepper(), self.sampler, None, 8, False)
        for _ in range(_PILOT_ROUNDS):
            each = (
                density
                if edges is None or self.edges is None
                else density[np.searchsorted(self.edges, edges[:-1], "right") - 1]
            )
            [path] = outcomes(
                program, self.inputs(make_clock(times, edges, each, None), None, 0), 0, 8, True
            )
            sound = np.all(
                [np.abs(field).max(axis=(1, 2)) < 1e100 for field in jax.tree.leaves(path)], axis=0
            )
            if not sound.all():
                density = 4 * density
                continue
            stride = 1 + sum(self.sites.counts.values()) // 2000
            states = jax.tree.map(
                lambda field, stride=stride: np.concatenate(field[::-stride], axis=-1), path
            )
            needed = np.nan_to_num(self._density(replace(gauge, states=states)))
            settled, density = (
                np.all(needed <= 1.5 * density),
                np.minimum(np.maximum(density, needed), 8 * density),
            )
            if settled:
                return density
        return density if sound.all() else density / 4 ** (_PILOT_ROUNDS - 1)

    def clock(self, dt: float | None) -> Clock:
        """The steps: at most `dt`, or chosen from the model."""
        if not self.traced:
            gauge = self._gauge(np)
            density = self._density(gauge)
            if dt is None and not gauge.system.blueprint.bounded and len(self.times) > 1:
                density = self._piloted(gauge, np.maximum(density, 64 / np.ptp(self.times)))
            return make_clock(self.times, self.edges, density, dt)
        known = jax.tree.map(
            lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x,
            (self.values.given, self.start),
        )
        if not any(map(is_traced, jax.tree.leaves(known))):
            given, start = jax.tree.map(
                lambda x: (
                    np.asarray(x, float) if isinstance(x, jax.Array) and x.dtype.kind == "f" else x
                ),
                known,
            )
            return replace(self, values=Values(given), start=start).clock(dt)
        if dt is not None:
            return make_clock(self.times, self.edges, 0.0, dt)
        if self.edges is not None or not self.bound[0].blueprint.bounded:
            raise ValueError(
                "dt: under jax.jit or jax.vmap the parameter values are not known, and this "
                "model's step cannot be chosen without them. Pass dt; a plain run shows one in "
                "result.dt."
            )
        gauge = self._gauge(jax.numpy)
        frozen = jax.lax.stop_gradient((gauge.data, gauge.states))
        density = self._density(replace(gauge, data=frozen[0], states=frozen[1]))
        if isinstance(density, float) or not is_traced(density):
            return make_clock(self.times, None, float(density), None)
        counts = jax.numpy.clip(
            jax.numpy.ceil(np.diff(self.times) * density * (1 - 1e-6)), 1, 10**7
        )
        return Clock.of(self.times, counts, xp=jax.numpy)
