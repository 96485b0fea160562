"""The vertices of an action: the derivatives of its generator at the stationary point.

On observables the generator is Σₙ Kₙ(x)·∂ⁿ/n!, with the drift K₁ and the diffusion K₂. The vertex
with n responses and m fields is the m-th derivative of Kₙ. Those with n > 2 are the quantum ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import sympy as sp

from keldyshtwa.algebra.polynomial import Polynomial
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.functionals.jets import dual, holds, jets_in, letters_in, ordered
from keldyshtwa.functionals.sitesums import multiplied_out
from keldyshtwa.functionals.variation import partial_by, vary
from keldyshtwa.gaussian.core import FluctuationsCore
from keldyshtwa.gaussian.fieldfluctuations import FieldFluctuations
from keldyshtwa.gaussian.motion import Motion
from keldyshtwa.gaussian.uncertainty import Evaluation
from keldyshtwa.gaussian.waves import Momentum, at_level
from keldyshtwa.operators.arguments import Params
from keldyshtwa.phasespace.space import Dot, with_velocities
from keldyshtwa.phasespace.spelling import expression
from keldyshtwa.stochastic.record import Record

WaveVector = tuple[sp.Expr, ...]
Nonzero = dict[tuple[int, ...], sp.Expr]
_ROUGH = sp.sign, sp.Heaviside, sp.DiracDelta, sp.Abs


def _no_series() -> ValueError:
    return ValueError(
        "point: the action has no Taylor series of this order about it. Smooth the kink, or ask "
        "for fewer loops."
    )


class Vertices(ABC):
    """Of `size` variables x, which are shown as `basis`·x. The adjoint of those is xᵀ·`adjoint`.

    `kinetic` takes a rate of change of the shown variables to the force on each field, and
    `velocities` has the field of each variable that is a velocity. `partners` pairs each variable
    with its conjugate, and `at_rest` has the shown ones at the point.
    """

    size: int
    basis: sp.Matrix
    adjoint: sp.Matrix
    kinetic: sp.Matrix
    velocities: dict[int, int]
    partners: np.ndarray
    at_rest: sp.Matrix
    record: Record
    has_varying_kinetic: bool
    momentum: WaveVector = ()

    def __init__(self) -> None:
        self._slopes, self._values = cache(self.slope), cache(self.value)
        self.generic = cache(self._generic)

    @abstractmethod
    def rows(self) -> Sequence[sp.Expr]:
        """The derivative of the generator by each response."""

    @abstractmethod
    def slope(self, expr: sp.Expr, response: bool, place: int, wave: WaveVector) -> sp.Expr:
        """One more derivative, by a wave ∝ e^{ik·x} of a response or a field."""

    @abstractmethod
    def value(self, expr: sp.Expr) -> sp.Expr:
        """At the point, and without responses."""

    @abstractmethod
    def numbers(self, needed: list[sp.Expr], params: Params | None) -> Evaluation:
        """With values for the parameters. Finitely many fields must be stable for them."""

    def __call__(self, outgoing: Sequence[WaveVector], incoming: Sequence[WaveVector]) -> Nonzero:
        """The entries that are not zero, for responses and then fields with these momenta."""
        found: Nonzero = {(a,): row for a, row in enumerate(self.rows())}
        legs = [(True, tuple(-k for k in wave)) for wave in outgoing[1:]]
        for response, wave in legs + [(False, wave) for wave in incoming]:
            found = {
                (*place, a): slope
                for place, expr in found.items()
                for a in range(self.size)
                if (slope := self._slopes(expr, response, a, wave)) != 0
            }
        return {place: x for place, expr in found.items() if (x := self._values(expr)) != 0}

    @property
    def is_real(self) -> bool:
        """Whether the shown variables are."""
        return bool(self.adjoint == sp.eye(self.size))

    @property
    def is_quadratic(self) -> bool:
        """Whether it has no vertex of any order, by its form."""
        waves = [tuple(sp.Dummy(real=True) for _ in self.momentum) for _ in range(2)]
        found = list(self.rows())
        for wave in waves:
            legs = [(response, a, wave) for response in (True, False) for a in range(self.size)]
            found = [x for expr in found for leg in legs if (x := self._slopes(expr, *leg)) != 0]
        return not found

    def _generic(self, responses: int, fields: int) -> Nonzero:
        """With a momentum of its own for each leg."""
        waves = [
            tuple(sp.Dummy(real=True) for _ in self.momentum) for _ in range(responses + fields)
        ]
        return self(waves[:responses], waves[responses:])


def _edges(expr: sp.Expr) -> list[sp.Expr]:
    """What is zero at its jumps and kinks."""
    rough = [each.args[0] for each in expr.atoms(*_ROUGH)]
    return rough + [each.lhs - each.rhs for each in expr.atoms(sp.Rel)]


def _checked(value: sp.Expr) -> sp.Expr:
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Derivative, sp.Subs):
        raise _no_series()
    return value


def _in_time_derivatives() -> ValueError:
    return ValueError(
        "subject: a term of third or higher order in the quantum fields holds their time "
        "derivative, or an acceleration, and makes no vertex. Pass the action's SDE to do without."
    )


def _higher_orders(motion: Motion, slopes: sp.Matrix) -> sp.Expr:
    """The part of ℓ that is no drift or diffusion, with `slopes` for ∂ = −i Mᵀq."""
    by = {slot.variable: p for slot, p in zip(motion.space.slots, slopes, strict=True)}
    parts = []
    for terms in Record(motion.beyond).dropped_terms:
        if not isinstance(terms, Polynomial):
            quantum = dict(
                zip(motion.responses, sp.I * motion.kinetic.T.inv() * slopes, strict=True)
            )
            if (terms := with_velocities(sp.expand_mul(sp.expand_multinomial(terms)))).has(
                Dot
            ) or any(with_velocities(Dot(q)) in terms.free_symbols for q in motion.responses):
                raise _in_time_derivatives()
            parts.append(terms.xreplace(quantum))
            continue
        for number, term in terms:
            rest = term._replace(monomial=frozenset(x for x in term.monomial if x[0] not in by))
            factors = (by[variable] ** n for variable, n in term.monomial if variable in by)
            parts.append(expression(Polynomial([(number, rest)]), motion.space) * sp.Mul(*factors))
    whole = sp.Add(*parts)
    return whole.xreplace(motion.parameters.known([whole], (*motion.fields, *slopes)))


class FiniteVertices(Vertices):
    """Of finitely many real fields."""

    def __init__(self, core: FluctuationsCore) -> None:
        super().__init__()
        self.core, motion = core, core.motion
        if motion.spins:
            raise ValueError(
                "subject: spins are expanded in Bloch vectors, which have no diagrams here. Write "
                "a large spin as a mode (Holstein–Primakoff), or use kt.simulate."
            )
        self.size, self.velocities = len(motion.fields), motion.velocities
        self.basis, self.adjoint = core.basis, core.basis.H
        self.partners, self.at_rest = (
            np.eye(self.size),
            core.basis * sp.Matrix([*map(core.point.get, motion.fields)]),
        )
        self.has_varying_kinetic = motion.kinetic.has(*motion.fields)
        back, shown = core.basis.inv(), len(core.fields)
        self.kinetic = (back.H * core.linear[0] * back)[:shown, :].expand()
        kept = tuple(each for each in motion.record.dropped if each not in motion.beyond)
        self.record = replace(motion.record, dropped=kept)
        self._fields = [sp.Dummy(real=True) for _ in motion.fields]
        self._responses = [sp.Dummy(real=True) for _ in motion.fields]
        self._point = dict(zip(self._fields, map(core.point.get, motion.fields), strict=True))
        self._point |= dict.fromkeys(self._responses, sp.S.Zero)
        self._measure = Evaluation(self._point)

    @cached_property
    def _rows(self) -> list[sp.Expr]:
        motion, p = self.core.motion, sp.Matrix(self._responses)
        rows, higher = motion.drift + motion.diffusion * p, _higher_orders(motion, p)
        real = dict(zip(motion.fields, self._fields, strict=True))
        return [(row + higher.diff(x)).xreplace(real) for row, x in zip(rows, p, strict=True)]

    def rows(self) -> list[sp.Expr]:
        return self._rows

    def slope(self, expr: sp.Expr, response: bool, place: int, wave: WaveVector) -> sp.Expr:
        return expr.diff((self._responses if response else self._fields)[place])

    def _is_zero(self, expr: sp.Expr) -> bool:
        found = expr.xreplace(self._point)
        return self._measure(expr).cancels if found.is_number else sp.expand_mul(found) == 0

    def value(self, expr: sp.Expr) -> sp.Expr:
        if any(each.has(*self._point) and self._is_zero(each) for each in _edges(expr)):
            raise _no_series()
        found = _checked(expr.xreplace(self._point))
        return sp.S.Zero if self._is_zero(expr) else found

    def numbers(self, needed: list[sp.Expr], params: Params | None) -> Evaluation:
        held = sp.Matrix([*needed, *self.core.point.values()])
        expansion = self.core.expansion(params, held, *self.core.linear)
        expansion.covariance()  # It refuses an unstable point, and a negative diffusion.
        return Evaluation(expansion.numbers)


class FieldVertices(Vertices):
    """Of complex fields, and of those on a lattice or in space."""

    def __init__(self, gaussian: FieldFluctuations) -> None:
        super().__init__()
        self.gaussian, self.waves = gaussian, gaussian.waves
        equations = self.waves.equations
        self.variables, self.momentum = equations.variables, self.waves.momentum
        own, self.size = self.variables, len(self.variables)
        self.basis = sp.eye(self.size)
        self.adjoint = sp.Matrix([[int(x == y.bar) for y in own] for x in own])
        self.partners = np.array(self.adjoint, float)
        self.at_rest = gaussian.known(sp.Matrix([at_level(x.jet, self.waves.point) for x in own]))
        self.has_varying_kinetic = any(holds(value, own) for _, value in equations.responses)
        self.velocities = {k: own.index(x.with_order(0)) for k, x in enumerate(own) if x.order}
        moving = [own.index(x.dot if x.dot in own else x) for x in own if not x.order]
        self.kinetic = gaussian.known(self.waves.forcing[moving, :]).inv() * self.basis[moving, :]
        kept = tuple(each for each in equations.record.dropped if each not in gaussian.beyond)
        self.record = replace(equations.record, dropped=kept)
        self._point = self.waves.point | {dual(x).plain: sp.S.Zero for x in own}

    @cached_property
    def _rows(self) -> list[sp.Expr]:
        equations = self.waves.equations
        rest = multiplied_out(equations.rest) if self.gaussian.beyond else sp.S.Zero
        weight = equations.weight + sp.I * rest
        if letters_in(weight) - {*self.variables, *map(dual, self.variables)}:
            raise _in_time_derivatives()
        return [sp.I * vary(weight, dual(x)) for x in self.variables]

    def rows(self) -> list[sp.Expr]:
        return self._rows

    def slope(self, expr: sp.Expr, response: bool, place: int, wave: WaveVector) -> sp.Expr:
        letter = dual(self.variables[place]) if response else self.variables[place]
        moved = dict(zip(self.momentum, wave, strict=True))
        jets = (jet for jet in ordered(jets_in(expr)) if jet.letter == letter)
        found = sp.Add(*(partial_by(expr, x) * self.waves.wave(x).xreplace(moved) for x in jets))
        return found * sp.I * self.waves.cell if response else found

    def value(self, expr: sp.Expr) -> sp.Expr:
        if any(jets_in(each) and at_level(each, self._point) == 0 for each in _edges(expr)):
            raise _no_series()
        found = self.gaussian.known(sp.Matrix([_checked(at_level(expr, self._point))]))[0]
        found = sp.expand(found, power_exp=False, power_base=False, log=False)
        # What a lattice conserves shows only once cos² + sin² is gone.
        waves = {
            x: x.rewrite(sp.exp) for x in found.atoms(sp.sin, sp.cos) if x.has(Momentum, sp.Dummy)
        }
        return sp.S.Zero if waves and vanishes(sp.expand(found.xreplace(waves))) else found

    def numbers(self, needed: list[sp.Expr], params: Params | None) -> Evaluation:
        if not self.momentum:
            self.gaussian.covariance(params=params)
        return self.gaussian.measure(params, sp.Matrix(needed))
