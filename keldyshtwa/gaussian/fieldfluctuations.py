"""`Fluctuations` of complex, lattice and continuum fields, in frequency and momentum."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.coefficients import conjugate
from keldyshtwa.fieldtheory.pages import Page
from keldyshtwa.numerics.inputs.parameters import by_name
from keldyshtwa.operators.arguments import Params
from keldyshtwa.printing.document import Block, Equation, Heading
from keldyshtwa.printing.formulas import text
from keldyshtwa.stochastic.positivity import NegativeDiffusionError
from keldyshtwa.stochastic.record import Dropped, Record

from .core import free_frequency, in_time
from .covariance import is_negative, stationary_covariance
from .display import entries, green_blocks
from .eigenvalues import Eigenvalues, rates_of
from .matrices import exactly, hurwitz, in_floats, inverse, lyapunov, tidy
from .motion import Parameters, Point, parameters_of, read_values
from .propagators import Fluctuations, Spectra, read_frequencies
from .uncertainty import Evaluation
from .waves import Waves

_PRINTED_FIELDS = 4


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FieldFluctuations(Fluctuations):
    """`level` are the fluctuations of uniform fields, whose point this shares."""

    waves: Waves
    level: Fluctuations
    parameters: Parameters
    beyond: tuple[Dropped, ...]

    @property
    def _record(self) -> Record:
        return self.parameters.record

    def known(self, matrix: sp.Matrix) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(matrix.xreplace(self.parameters.known(matrix.values(), ())))

    @property
    def point(self) -> Point:
        return {x.jet.shown: value for x, value in self.waves.point.items()}

    @cached_property
    def frequency(self) -> sp.Symbol:
        return free_frequency(self.waves.taken)

    @property
    def momentum(self) -> tuple[sp.Symbol, ...]:
        return self.waves.momentum

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        return tuple(x.jet.shown for x in self.waves.equations.variables if not x.order)

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        return tuple(q.jet.shown for q in self.waves.responses)

    @property
    def velocities(self) -> tuple[sp.Expr, ...]:
        return tuple(x.jet.shown for x in self.waves.equations.variables if x.order)

    def complex_form(self) -> Fluctuations:
        if all(x.is_real for x in self.waves.point):
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        return self

    @cached_property
    def _blocks_of_action(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """P^R, P^A and P^K."""
        waves, size, rate = self.waves, len(self.fields), -sp.I * self.frequency
        variables = waves.equations.variables
        moving = [variables.index(x.dot if x.dot in variables else x) for x in variables[:size]]
        kinetic = self.known(waves.forcing[moving, :]).inv()
        motion = (rate * sp.eye(len(variables)) - self.known(waves.jacobian))[
            moving, :
        ].as_mutable()
        for field, highest in enumerate(moving):
            motion[:, field] += rate * motion[:, highest] * int(highest != field)
        noise = self.known(waves.diffusion).extract(moving, moving)
        retarded = (kinetic * motion[:, :size]).expand()
        keldysh = (2 * sp.I * kinetic * noise * adjoint(kinetic)).expand()
        return retarded, adjoint(retarded), keldysh.applyfunc(lambda entry: tidy(entry, entry))

    @cached_property
    def inverse_propagator(self) -> sp.ImmutableMatrix:
        retarded, advanced, keldysh = self._blocks_of_action
        rows = [[sp.zeros(retarded.rows), advanced], [retarded, keldysh]]
        return sp.ImmutableMatrix(sp.BlockMatrix(rows).as_explicit())

    @cached_property
    def _propagators(self) -> tuple[sp.ImmutableMatrix, ...]:
        def work() -> tuple[sp.ImmutableMatrix, ...]:
            source, (retarded, _, noise) = sp.Tuple(*self._blocks_of_action), self._blocks_of_action
            above, below = inverse(retarded)
            left, size = [in_floats(each, source) for each in below], len(below)
            right, shaken = list(map(conjugate, left)), -above * exactly(noise) * adjoint(above)
            found = sp.Matrix(size, size, lambda a, b: tidy(above[a, b], source) / left[a])
            keldysh = sp.Matrix(
                size, size, lambda a, b: tidy(shaken[a, b], source) / left[a] / right[b]
            )
            return tuple(map(sp.ImmutableMatrix, (found, adjoint(found), keldysh)))

        return in_time("the propagators", "spectra(frequencies, params=...)", work)

    @property
    def retarded(self) -> sp.ImmutableMatrix:
        return self._propagators[0]

    @property
    def advanced(self) -> sp.ImmutableMatrix:
        return self._propagators[1]

    @property
    def keldysh(self) -> sp.ImmutableMatrix:
        return self._propagators[2]

    @cached_property
    def stability(self) -> sp.Basic:
        jacobian = self.known(self.waves.real[0])
        return in_time("the stability", "stable(params=...)", lambda: hurwitz(jacobian))

    @cached_property
    def covariance_formula(self) -> sp.ImmutableMatrix:
        if (condition := self.stability) is sp.false:
            raise ValueError("The point is not stable, so there is no stationary covariance.")
        real = tuple(map(self.known, self.waves.real))
        found = in_time("the covariance", "covariance(params=...)", lambda: lyapunov(*real))
        shown = self.waves.from_real(found).applyfunc(
            lambda x: in_floats(sp.together(x), sp.Tuple(*real))
        )
        return sp.ImmutableMatrix(shown.applyfunc(lambda entry: sp.Piecewise((entry, condition))))

    def measure(self, params: Params | None, *matrices: sp.Matrix) -> Evaluation:
        """With numbers for the parameters of the matrices and for the momentum."""
        given, old = by_name(params), self.parameters
        if twice := [
            k for k in given if k in old.given and not np.array_equal(given[k], old.given[k])
        ]:
            raise ValueError(
                f"params: {twice[0]} was fixed in the call of kt.fluctuations. Leave it out there "
                "to vary it here."
            )
        held = [entry for matrix in matrices for entry in matrix.values()]
        read_values({**old.given, **given}, parameters_of(held, ()), old.names, old.record)
        own = self.level.core.motion.parameters.names
        if not self.level.core.proved or self.level.core.motion.unknown(self.level.point.values()):
            self.level.core.expansion({name: given[name] for name in own & set(given)})
        return Evaluation(Parameters({**old.given, **given}, old.names, old.record).known(held, ()))

    def _array(self, measure: Evaluation, matrix: sp.Matrix) -> np.ndarray:
        found = np.array([complex(measure(entry).value) for entry in matrix]).reshape(matrix.shape)
        if not np.isfinite(found).all():
            raise ValueError(
                "params: the expansion about the point is not finite for these values."
            )
        return found

    def _rates(self, measure: Evaluation) -> Eigenvalues:
        self._array(measure, self.waves.jacobian)
        return rates_of(measure.array(self.waves.real[0]).cleaned())

    def eigenvalues(self, *, params: Params | None = None) -> np.ndarray:
        measure = self.measure(params, self.waves.jacobian)
        if self.waves.real[0].rows == self.waves.jacobian.rows:
            return self._rates(measure).values.copy()
        found = np.linalg.eigvals(self._array(measure, self.waves.jacobian))
        return found[np.argsort(-found.real, kind="stable")]

    def stable(self, *, params: Params | None = None) -> bool:
        return self._rates(self.measure(params, self.waves.jacobian)).decay

    def covariance(self, *, params: Params | None = None) -> np.ndarray:
        measure = self.measure(params, self.waves.jacobian, self.waves.diffusion)
        jacobian, diffusion = (measure.array(each).cleaned() for each in self.waves.real)
        if not (rates := self._rates(measure)).decay:
            raise ValueError("The point is not stable, so there is no stationary covariance.")
        if is_negative(diffusion):
            raise NegativeDiffusionError(
                "The diffusion is negative at the point, so there is no covariance."
            )
        found = stationary_covariance(jacobian.values, diffusion.values, rates, None)
        whole = np.array(self.waves.from_real(sp.Matrix(found)).expand(), complex)
        return (
            whole.real if found.shape == whole.shape and not self.waves.basis.has(sp.I) else whole
        )

    def spectra(self, frequencies: ArrayLike, *, params: Params | None = None) -> Spectra:
        grid, waves, size = read_frequencies(frequencies), self.waves, len(self.fields)
        matrices = waves.jacobian, waves.forcing, waves.diffusion
        measure = self.measure(params, *matrices)
        jacobian, forcing, diffusion = (self._array(measure, each) for each in matrices)
        if not self._rates(measure).decay:
            warnings.warn("The point is not stable: G^K is no stationary spectrum.", stacklevel=2)
        try:
            response = np.linalg.inv(-1j * grid[..., None, None] * np.eye(len(jacobian)) - jacobian)
        except np.linalg.LinAlgError:
            raise ValueError("frequencies: one of them is a pole of G^R. Leave it out.") from None
        response = response[..., :size, :]
        retarded, keldysh = response @ forcing, -2j * response @ diffusion @ response.conj().mT
        return Spectra(grid, retarded, retarded.conj().mT, keldysh)

    def _blocks(self) -> list[Block]:
        waves, page = self.waves, Page(self.waves.equations.fields)
        blocks: list[Block] = [Heading("Stationary point")]
        blocks += [Equation(page.name(x), [value]) for x, value in list(waves.point.items())[:12]]
        blocks.append(Heading("Inverse propagator"))
        if len(self.fields) > _PRINTED_FIELDS:
            blocks.append(
                f"With {len(self.fields)} fields it is not written out; see .inverse_propagator."
            )
        else:
            fields = [page.name(x) for x in waves.equations.variables if not x.order]
            responses = list(map(page.name, waves.responses))
            retarded, _, noise = self._blocks_of_action
            wave = f" and the wave vector ({', '.join(map(text, self.momentum))})" * bool(
                self.momentum
            )
            blocks.append(f"At the frequency {text(self.frequency)}{wave}. Other entries are zero.")
            blocks += [
                *entries("P^R", retarded, responses, fields),
                *entries("P^K", noise, responses, responses),
            ]
            blocks.append(Heading("Green's functions"))
            blocks += green_blocks(
                retarded, lambda: self._propagators, self.frequency, fields, responses
            )
        left_out = self._record.blocks() or ["Nothing is dropped: the action is quadratic."]
        return [*blocks, Heading("Approximations"), *left_out]


def adjoint(matrix: sp.Matrix) -> sp.Matrix:
    return matrix.T.applyfunc(conjugate)
