"""A quadratic action, with its propagators, its stability and its covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.algebra.zero import vanishes
from keldyshtwa.operators.arguments import Params
from keldyshtwa.printing.document import Block, Printable
from keldyshtwa.sites.kind import field_symbol, identify
from keldyshtwa.stochastic.record import Record, Recorded

from .deadline import Value, within
from .display import blocks_of
from .expansion import Expansion, at_point
from .matrices import exactly, hurwitz, in_floats, inverse, lyapunov, rounded, tangent, tidy
from .motion import Motion, Point
from .points import WithAngles
from .stationary import checked

FORMULA_SECONDS = 20.0


class Frequency(Tagged):
    """The argument of a propagator."""


class Spectra(NamedTuple):
    """Green's functions as complex arrays, of shape (frequencies, fields, fields).

    Attributes:
        frequencies: the real frequencies ω.
        retarded: G^R(ω).
        advanced: G^A(ω).
        keldysh: G^K(ω).
    """

    frequencies: np.ndarray
    retarded: np.ndarray
    advanced: np.ndarray
    keldysh: np.ndarray


def _in_time(what: str, instead: str, work: Callable[[], Value]) -> Value:
    slow = f"SymPy found no formula for {what} in {FORMULA_SECONDS:g} seconds. Use {instead}."
    return within(FORMULA_SECONDS, work, slow)


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Printable, Recorded):
    """S = ½ ∫dω/2π Φ† [[0, P^A], [P^R, P^K]] Φ, with Φ = (√2 δx, q/√2) and δx(t) ∝ e^{−iωt}.

    The inverse of that matrix is [[G^K, G^R], [G^A, 0]]. For the fields of a model,
    G^R = −iθ(t)⟨[δx(t), δx†]⟩ and G^K = −i⟨{δx(t), δx†}⟩. For any action, G^K = −2i⟨δx(t) δx†⟩,
    and a term q·h in the Lagrangian shifts the mean by −G^R h.

    A spin's fields are ⟨σx⟩, ⟨σy⟩ and ⟨σz⟩. Their commutators have no inverse, so P is written in
    their responses, and G^R is the inverse of P^R times −i⟨[σa, σb]⟩.

    Properties are SymPy formulas; methods take `params` and give numbers.

    Example:
        >>> cavity = kt.fluctuations(kt.Model(jumps=[kt.boson("a")]))
        >>> cavity.stable(), cavity.covariance().diagonal().round(6)  # of Re α and Im α
        (True, array([0.25, 0.25]))
    """

    _motion: Motion
    _point: Point
    _record: Record
    _proved: bool
    _complex: bool = False

    @property
    def point(self) -> Point:
        """The stationary value of each real field. It also gives a spin's angles by key."""
        return (WithAngles if self._motion.spins else dict)(self._point)

    @cached_property
    def frequency(self) -> sp.Symbol:
        """The symbol ω in the formulas, shown as ν or ε if a parameter has that name."""
        taken = self._motion.parameters.names | {str(x) for x in self._motion.fields}
        spellings = (("omega", "ω"), ("nu", "ν"), ("epsilon", "ε"))
        free = (name for name, letter in spellings if not {name, letter} & taken)
        return Frequency(next(free, "omega'"), real=True)

    def _symbols(self, role: str) -> tuple[sp.Expr, ...]:
        motion = self._motion
        found = list(motion.fields if role == "field" else motion.responses)
        for k in motion.modes if self._complex else ():
            family, *_, label = identify(motion.fields[k]) or ("", 0)
            alpha = field_symbol(family, "alpha", label, role)
            found[k : k + 2] = alpha, sp.conjugate(alpha)
        return tuple(found[: len(found) - len(self._motion.velocities)])

    @property
    def fields(self) -> tuple[sp.Expr, ...]:
        """The fields, in the order of the rows and columns of every matrix."""
        return self._symbols("field")

    @property
    def responses(self) -> tuple[sp.Expr, ...]:
        """The quantum field of each field."""
        return self._symbols("quantum")

    @property
    def velocities(self) -> tuple[sp.Expr, ...]:
        """Of fields with second derivatives. In the covariance they follow `fields`."""
        return self._motion.fields[len(self.fields) :]

    def complex_form(self) -> Fluctuations:
        """Go over to complex amplitudes.

        Returns:
            The same fluctuations with (α, ᾱ) in place of (Re α, Im α) for each mode.
        """
        if not self._motion.modes:
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        return replace(self, _complex=True)

    @cached_property
    def _basis(self) -> sp.Matrix:
        """T, which takes the real fields to those that are shown."""
        basis = sp.eye(len(self._point))
        for k in self._motion.modes if self._complex else ():
            basis[k : k + 2, k : k + 2] = sp.Matrix([[1, sp.I], [1, -sp.I]])
        return basis

    @cached_property
    def _linear(self) -> tuple[sp.ImmutableMatrix, ...]:
        """M, J = ∂A/∂x and D at the point, in the real fields."""
        matrices = self._motion.kinetic, self._motion.slopes, self._motion.diffusion
        return tuple(at_point(matrix, self._point) for matrix in matrices)

    @cached_property
    def _tangent(self) -> tuple[sp.Matrix, sp.Matrix]:
        return tangent(list(self._point.values()), self._motion.rigid)

    @cached_property
    def _inverse_blocks(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """P^R = M(−iω − J), P^A and P^K = 2i MDMᵀ."""
        (kinetic, jacobian, diffusion), size = self._linear, len(self.fields)
        rate = -sp.I * self.frequency
        retarded = (kinetic * rate - kinetic * jacobian).as_mutable()
        for velocity, field in self._motion.velocities.items():
            retarded[:, field] += rate * retarded[:, velocity]
        advanced = retarded.T.xreplace({self.frequency: -self.frequency})
        back = sp.diag(*(part.inv() for part in self._basis[:size, :size].get_diag_blocks()))
        first, second, third = (
            (back.H * block[:size, :size] * back).expand().applyfunc(rounded)
            for block in (retarded, advanced, 2 * sp.I * kinetic * diffusion * kinetic.T)
        )
        return first, second, third.applyfunc(lambda entry: tidy(entry, entry))

    @cached_property
    def inverse_propagator(self) -> sp.ImmutableMatrix:
        """[[0, P^A], [P^R, P^K]], with `fields` and then `responses` along each side."""
        retarded, advanced, keldysh = self._inverse_blocks
        rows = sp.zeros(retarded.rows).row_join(advanced), retarded.row_join(keldysh)
        return sp.ImmutableMatrix.vstack(*map(sp.ImmutableMatrix, rows))

    @cached_property
    def _propagators(self) -> tuple[sp.ImmutableMatrix, ...]:
        def work() -> tuple[sp.ImmutableMatrix, ...]:
            size = len(self.fields)
            forcing = at_point(self._motion.forcing, self._point)[:size, :size]
            embed, keep = (each[:size, :size] for each in self._tangent)
            source = sp.Tuple(*self._inverse_blocks, forcing)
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

        return _in_time("the propagators", "spectra(frequencies, params=...)", work)

    @property
    def retarded(self) -> sp.ImmutableMatrix:
        """G^R = (P^R)⁻¹, times the commutators on a Bloch vector."""
        return self._propagators[0]

    @property
    def advanced(self) -> sp.ImmutableMatrix:
        """G^A = (G^R)†."""
        return self._propagators[1]

    @property
    def keldysh(self) -> sp.ImmutableMatrix:
        """G^K = −(P^R)⁻¹ P^K (P^A)⁻¹. It is a correlation only if the point is stable."""
        return self._propagators[2]

    @cached_property
    def stability(self) -> sp.Basic:
        """The condition on the parameters under which every deviation decays."""
        if self._fixed is not None:
            return sp.sympify(self._fixed.rates.decay)
        embed, keep = self._tangent
        jacobian = keep * self._linear[1] * embed
        return _in_time("the stability", "stable(params=...)", lambda: hurwitz(jacobian))

    @cached_property
    def covariance_formula(self) -> sp.ImmutableMatrix:
        """`covariance` in SymPy. Where `stability` fails, its entries are NaN."""
        if (condition := self.stability) is sp.false:
            raise ValueError("The point is not stable, so there is no stationary covariance.")
        values, (embed, keep) = list(self._point.values()), self._tangent
        if not all(
            vanishes(*(x**2 for x in values[k : k + 3]), -sp.S.One) for k in self._motion.rigid
        ):
            raise ValueError("A conserved length below 1 has no formula here. Use covariance().")

        def work() -> sp.Matrix:
            (_, jacobian, diffusion), whole = self._linear, self._basis * exactly(embed)
            real = lyapunov(keep * jacobian * embed, keep * diffusion * keep.T)
            source = sp.Tuple(jacobian, diffusion)
            adjoint = exactly(embed).T * self._basis.H
            return (whole * real * adjoint).applyfunc(lambda x: in_floats(sp.factor(x), source))

        found = _in_time("the covariance", "covariance(params=...)", work)
        return sp.ImmutableMatrix(found.applyfunc(lambda entry: sp.Piecewise((entry, condition))))

    @cached_property
    def _fixed(self) -> Expansion | None:
        """The expansion in numbers, if its rates need no more parameters."""
        if self._motion.unknown([*self._linear[1].values(), *self._point.values()]):
            return None
        return Expansion(self._motion, self._point, {})

    def _expansion(self, params: Params | None, *matrices: sp.Matrix) -> Expansion:
        """With numbers for the parameters of J and of the other matrices."""
        motion, point = self._motion, self._point
        entries = [entry for matrix in (self._linear[1], *matrices) for entry in matrix.values()]
        # A formula for the point may turn complex, or leave the Bloch ball.
        matters = motion.spins or motion.slopes.free_symbols & set(point)
        varies = not self._proved or bool(matters and motion.unknown(point.values()))
        numbers = motion.numbers(entries + [*point.values(), *motion.drift] * varies, params)
        if not numbers and self._fixed is not None:
            return self._fixed
        return Expansion(motion, checked(motion, point, numbers) if varies else point, numbers)

    def eigenvalues(self, *, params: Params | None = None) -> np.ndarray:
        """The rates λ of deviations ∝ e^{λt}. G^R has poles at ω = iλ.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            An array with the least damped rate first. The conserved length of a spin is no
            deviation, and has no entry.
        """
        return self._expansion(params).rates.values.copy()

    def stable(self, *, params: Params | None = None) -> bool:
        """Whether the point is stable.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            True if every deviation decays. An undamped one, such as a free phase, does not.
        """
        return self._expansion(params).rates.decay

    def covariance(self, *, params: Params | None = None) -> np.ndarray:
        """The stationary ⟨δx δx†⟩, in symmetric order: ⟨|δα|²⟩ is ½ in the vacuum.

        With spins, undamped deviations keep what they have in the product state at the point.

        Args:
            params: values for the parameters that are still symbols.

        Returns:
            A matrix with `fields`, and then `velocities`, along each side.
        """
        basis = np.array(self._basis, dtype=complex if self._complex else float)
        return basis @ self._expansion(params, self._linear[2]).covariance() @ basis.conj().T

    def spectra(self, frequencies: ArrayLike, *, params: Params | None = None) -> Spectra:
        """G^R, G^A and G^K on a grid. No symbolic inverse is needed for them.

        Args:
            frequencies: real numbers, in an array of any shape.
            params: values for the parameters that are still symbols.

        Returns:
            `Spectra`, with complex arrays of shape (frequencies, fields, fields).
        """
        grid = np.array(frequencies)
        if grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
            raise ValueError(f"frequencies: expected finite real numbers, got {frequencies!r}.")
        expansion = self._expansion(params, *self._linear)
        if not expansion.rates.decay:
            warnings.warn(
                "The point is not stable: G^K is no stationary spectrum."
                if expansion.rates.grow
                else "The point is not stable: G^K lacks the sharp lines of undamped deviations.",
                stacklevel=2,
            )
        if expansion.has_negative_diffusion:
            warnings.warn(
                "The diffusion is negative at the point: G^K is unphysical.", stacklevel=2
            )
        basis = np.array(self._basis, dtype=complex)[: len(self.fields)]
        retarded, keldysh = (basis @ each @ basis.conj().T for each in expansion.spectra(grid))
        return Spectra(grid * 1.0, retarded, retarded.conj().mT, keldysh)

    def _blocks(self) -> list[Block]:
        return blocks_of(self)
