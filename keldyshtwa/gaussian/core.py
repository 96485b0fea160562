"""The action to second order about a point, and the formulas that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.arguments import Params
from keldyshtwa.sites.kind import field_symbol, identify
from keldyshtwa.stochastic.record import Record

from .deadline import Value, within
from .expansion import Expansion, at_point
from .matrices import exactly, hurwitz, in_floats, inverse, lyapunov, rounded, tangent, tidy
from .motion import Motion, Point
from .stationary import checked

FORMULA_SECONDS = 20.0


class Frequency(Tagged):
    """The argument of a propagator."""


def free_frequency(taken: frozenset[str]) -> Frequency:
    spellings = (("omega", "ω"), ("nu", "ν"), ("epsilon", "ε"))
    free = (name for name, letter in spellings if not {name, letter} & taken)
    return Frequency(next(free, "omega'"), real=True)


def in_time(what: str, instead: str, work: Callable[[], Value]) -> Value:
    slow = f"SymPy found no formula for {what} in {FORMULA_SECONDS:g} seconds. Use {instead}."
    return within(FORMULA_SECONDS, work, slow)


@dataclass(frozen=True, eq=False)
class FluctuationsCore:
    """`proved`: the point is stationary for all values of the parameters. `in_amplitudes`: modes
    are shown as (α, ᾱ)."""

    motion: Motion
    point: Point
    record: Record
    proved: bool
    in_amplitudes: bool = False

    @cached_property
    def frequency(self) -> sp.Symbol:
        return free_frequency(self.motion.parameters.names | {str(x) for x in self.motion.fields})

    def symbols(self, role: str) -> tuple[sp.Expr, ...]:
        motion = self.motion
        found = list(motion.fields if role == "field" else motion.responses)
        for k in motion.modes if self.in_amplitudes else ():
            family, *_, label = identify(motion.fields[k]) or ("", 0)
            alpha = field_symbol(family, "alpha", label, role)
            found[k : k + 2] = alpha, sp.conjugate(alpha)
        return tuple(found[: len(found) - len(self.motion.velocities)])

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return self.symbols("field")

    @cached_property
    def basis(self) -> sp.Matrix:
        """T, which takes the real fields to those that are shown."""
        basis = sp.eye(len(self.point))
        for k in self.motion.modes if self.in_amplitudes else ():
            basis[k : k + 2, k : k + 2] = sp.Matrix([[1, sp.I], [1, -sp.I]])
        return basis

    @cached_property
    def linear(self) -> tuple[sp.ImmutableMatrix, ...]:
        """M, J = ∂A/∂x and D at the point, in the real fields."""
        matrices = self.motion.kinetic, self.motion.jacobian, self.motion.diffusion
        return tuple(at_point(matrix, self.point) for matrix in matrices)

    @cached_property
    def tangent(self) -> tuple[sp.Matrix, sp.Matrix]:
        return tangent(list(self.point.values()), self.motion.rigid)

    @cached_property
    def inverse_blocks(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """P^R = M(−iω − J), P^A and P^K = 2i MDMᵀ."""
        (kinetic, jacobian, diffusion), size = self.linear, len(self.fields)
        rate = -sp.I * self.frequency
        retarded = (kinetic * rate - kinetic * jacobian).as_mutable()
        for velocity, field in self.motion.velocities.items():
            retarded[:, field] += rate * retarded[:, velocity]
        advanced = retarded.T.xreplace({self.frequency: -self.frequency})
        back = sp.diag(*(part.inv() for part in self.basis[:size, :size].get_diag_blocks()))
        first, second, third = (
            (back.H * block[:size, :size] * back).expand().applyfunc(rounded)
            for block in (retarded, advanced, 2 * sp.I * kinetic * diffusion * kinetic.T)
        )
        return first, second, third.applyfunc(lambda entry: tidy(entry, entry))

    @cached_property
    def propagators(self) -> tuple[sp.ImmutableMatrix, ...]:
        def work() -> tuple[sp.ImmutableMatrix, ...]:
            size = len(self.fields)
            forcing = at_point(self.motion.forcing, self.point)[:size, :size]
            embed, keep = (each[:size, :size] for each in self.tangent)
            source = sp.Tuple(*self.inverse_blocks, forcing)
            retarded, advanced, noise, forcing = exactly(source)
            right, rows = inverse(keep * retarded * exactly(embed))
            left, columns = inverse(keep * advanced.T * exactly(embed))
            right, left = right * keep, (left * keep).T

            def over(above: sp.Matrix, first: list, second: list) -> sp.Matrix:
                first, second = ([in_floats(x, source) for x in each] for each in (first, second))
                return sp.Matrix(
                    *above.shape, lambda a, b: tidy(above[a, b], source) / first[a] / second[b]
                )

            ones = [sp.S.One] * size
            found = (
                embed * over(right * forcing, rows, ones),
                over(forcing.T * left, ones, columns) * embed.T,
                embed * over(-right * noise * left, rows, columns) * embed.T,
            )
            return tuple(map(sp.ImmutableMatrix, found))

        return in_time("the propagators", "spectra(frequencies, params=...)", work)

    @cached_property
    def stability(self) -> sp.Basic:
        if self.fixed is not None:
            return sp.sympify(self.fixed.rates.decay)
        embed, keep = self.tangent
        jacobian = keep * self.linear[1] * embed
        return in_time("the stability", "stable(params=...)", lambda: hurwitz(jacobian))

    @cached_property
    def covariance_formula(self) -> sp.ImmutableMatrix:
        if (condition := self.stability) is sp.false:
            raise ValueError("The point is not stable, so there is no stationary covariance.")
        values, (embed, keep) = list(self.point.values()), self.tangent
        if not all(
            vanishes(*(x**2 for x in values[k : k + 3]), -(self.motion.length(k) ** 2))
            for k in self.motion.rigid
        ):
            raise ValueError("A conserved length below 1 has no formula here. Use covariance().")

        def work() -> sp.Matrix:
            (_, jacobian, diffusion), whole = self.linear, self.basis * exactly(embed)
            real = lyapunov(keep * jacobian * embed, keep * diffusion * keep.T)
            source = sp.Tuple(jacobian, diffusion)
            adjoint = exactly(embed).T * self.basis.H
            return (whole * real * adjoint).applyfunc(lambda x: in_floats(sp.factor(x), source))

        found = in_time("the covariance", "covariance(params=...)", work)
        return sp.ImmutableMatrix(found.applyfunc(lambda entry: sp.Piecewise((entry, condition))))

    @cached_property
    def fixed(self) -> Expansion | None:
        """The expansion in numbers, if its rates need no more parameters."""
        lengths = (length for _, length in self.motion.large)
        if self.motion.unknown([*self.linear[1].values(), *self.point.values(), *lengths]):
            return None
        return Expansion(self.motion, self.point, {})

    def expansion(self, params: Params | None, *matrices: sp.Matrix) -> Expansion:
        """With numbers for the parameters of J and of the other matrices."""
        motion, point = self.motion, self.point
        entries = [entry for matrix in (self.linear[1], *matrices) for entry in matrix.values()]
        # A formula for the point may turn complex, or leave the Bloch ball.
        matters = motion.spins or motion.slopes.free_symbols & set(point)
        varies = not self.proved or bool(matters and motion.unknown(point.values()))
        entries += [length for _, length in motion.large]
        numbers = motion.numbers(entries + [*point.values(), *motion.needed] * varies, params)
        if not numbers and self.fixed is not None:
            return self.fixed
        return Expansion(motion, checked(motion, point, numbers) if varies else point, numbers)
