"""A quadratic action, with its propagators, its stability and its covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from keldyshtwa.algebra.symbols import Tagged
from keldyshtwa.operators.products import is_mode
from keldyshtwa.phasespace.space import field_symbol
from keldyshtwa.printing.document import Block, Printable
from keldyshtwa.stochastic.positivity import NegativeDiffusionError
from keldyshtwa.stochastic.record import Record, Recorded

from .deadline import within
from .display import blocks_of
from .matrices import hurwitz, inverse, lyapunov, rounded, tidy
from .motion import Motion, Params
from .stationary import Point, as_complex, check, shown

FORMULA_SECONDS, _ROUNDING = 20.0, 1e-12


class Frequency(Tagged):
    """The argument of a propagator."""


class Spectra(NamedTuple):
    """Green's functions as complex arrays, of shape (frequencies, fields, fields)."""

    frequencies: np.ndarray
    retarded: np.ndarray
    advanced: np.ndarray
    keldysh: np.ndarray


def _in_time(what: str, instead: str, work: Callable[[], Any]) -> Any:
    slow = f"SymPy found no formula for {what} in {FORMULA_SECONDS:g} seconds. Use {instead}."
    return within(FORMULA_SECONDS, work, slow)


def _decays(eigenvalues: np.ndarray) -> bool:
    return bool(eigenvalues.real.max() < -_ROUNDING * abs(eigenvalues).max())


def is_negative(diffusion: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(diffusion)[0] < -1e-9 * abs(diffusion).max())


@dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Printable, Recorded):
    """S = ½ ∫dω/2π Φ† [[0, P^A], [P^R, P^K]] Φ, with Φ = (√2 δx, q/√2) and δx(t) ∝ e^{−iωt}.

    The inverse of that matrix is [[G^K, G^R], [G^A, 0]]. For the fields of a model,
    G^R = −iθ(t)⟨[δx(t), δx†]⟩ and G^K = −i⟨{δx(t), δx†}⟩. For any action, G^K = −2i⟨δx(t) δx†⟩,
    and a term q·h in the Lagrangian shifts the mean by −G^R h.

    Properties are SymPy formulas; methods take `params` and give numbers.
    """

    _motion: Motion
    _slopes: sp.ImmutableMatrix
    _point: Point
    _record: Record
    _complex: bool = False

    @property
    def point(self) -> Point:
        """The stationary value of each real field."""
        return dict(self._point)

    @cached_property
    def frequency(self) -> sp.Symbol:
        """The symbol ω in the formulas, shown as ν or ε if a parameter has that name."""
        taken = self._motion.names | {str(x) for x in self._motion.fields}
        spellings = (("omega", "ω"), ("nu", "ν"), ("epsilon", "ε"))
        free = (name for name, letter in spellings if not {name, letter} & taken)
        return Frequency(next(free, "omega'"), real=True)

    def _symbols(self, role: str) -> tuple[sp.Expr, ...]:
        space = self._motion.space
        found = list(space.symbols(role))
        for k, (family, label, number) in enumerate(space.slots):
            if self._complex and is_mode(family):
                alpha = field_symbol(family, "alpha", label, role)
                found[k] = sp.conjugate(alpha) if number else alpha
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
        """The same fluctuations with (α, ᾱ) in place of (Re α, Im α) for each mode."""
        if not any(map(is_mode, self._motion.space.families)):
            raise ValueError("The complex form is that of bosonic modes, and this action has none.")
        return replace(self, _complex=True)

    @cached_property
    def _basis(self) -> sp.Matrix:
        """T, which takes the real fields to those that are shown."""
        basis = sp.eye(len(self._point))
        for k, slot in enumerate(self._motion.space.slots):
            if self._complex and is_mode(slot.family) and slot.number == 0:
                basis[k : k + 2, k : k + 2] = sp.Matrix([[1, sp.I], [1, -sp.I]])
        return basis

    @cached_property
    def _linear(self) -> tuple[sp.ImmutableMatrix, ...]:
        """M, J = ∂A/∂x and D at the point, in the real fields."""
        matrices = self._motion.kinetic, self._slopes, self._motion.diffusion
        return tuple(matrix.xreplace(self._point).applyfunc(rounded) for matrix in matrices)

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
        return first, second, third.applyfunc(tidy)

    @cached_property
    def inverse_propagator(self) -> sp.ImmutableMatrix:
        """[[0, P^A], [P^R, P^K]], with `fields` and then `responses` along each side."""
        retarded, advanced, keldysh = self._inverse_blocks
        rows = sp.zeros(retarded.rows).row_join(advanced), retarded.row_join(keldysh)
        return sp.ImmutableMatrix.vstack(*map(sp.ImmutableMatrix, rows))

    @cached_property
    def _propagators(self) -> tuple[sp.ImmutableMatrix, ...]:
        def work() -> tuple[sp.ImmutableMatrix, ...]:
            retarded, advanced, noise = self._inverse_blocks
            (right, rows), (left, columns) = inverse(retarded), inverse(advanced.T)
            left = left.T
            middle = -right * noise * left
            entries = (
                lambda a, b: tidy(right[a, b]) / rows[a],
                lambda a, b: tidy(left[a, b]) / columns[b],
                lambda a, b: tidy(middle[a, b]) / rows[a] / columns[b],
            )
            return tuple(sp.ImmutableMatrix(*middle.shape, entry) for entry in entries)

        return _in_time("the propagators", "spectra(frequencies, params=...)", work)

    @property
    def retarded(self) -> sp.ImmutableMatrix:
        """G^R = (P^R)⁻¹."""
        return self._propagators[0]

    @property
    def advanced(self) -> sp.ImmutableMatrix:
        """G^A = (G^R)†."""
        return self._propagators[1]

    @property
    def keldysh(self) -> sp.ImmutableMatrix:
        """G^K = −G^R P^K G^A. It is a correlation only if the point is stable."""
        return self._propagators[2]

    @cached_property
    def stability(self) -> sp.Basic:
        """The condition on the parameters under which every deviation decays."""
        jacobian = self._linear[1]
        if not jacobian.free_symbols:
            return sp.sympify(_decays(np.linalg.eigvals(np.array(jacobian, dtype=complex))))
        return _in_time("the stability", "stable(params=...)", lambda: hurwitz(jacobian))

    @cached_property
    def covariance_formula(self) -> sp.ImmutableMatrix:
        """`covariance` in SymPy. Where `stability` fails, its entries are NaN."""
        if (condition := self.stability) is sp.false:
            raise ValueError("The point is not stable, so there is no stationary covariance.")

        def work() -> sp.Matrix:
            real = lyapunov(*self._linear[1:])
            return (self._basis * real * self._basis.H).applyfunc(sp.factor)

        found = _in_time("the covariance", "covariance(params=...)", work)
        return sp.ImmutableMatrix(found.applyfunc(lambda entry: sp.Piecewise((entry, condition))))

    def _numbers(self, params: Params, *matrices: sp.Matrix) -> list[np.ndarray]:
        motion, point = self._motion, self._point
        entries = [entry for matrix in matrices for entry in matrix.values()]
        # A point that holds no parameter was checked for all their values.
        varies = bool(motion.unknown(point.values())) and not self._is_linear
        numbers = motion.numbers(entries + [*point.values(), *motion.drift] * varies, params)
        if varies:
            check(motion, self._slopes, point, numbers)
        found = [np.zeros(matrix.shape) for matrix in matrices]
        for array, matrix in zip(found, matrices, strict=True):
            for place, entry in matrix.todok().items():
                array[place] = as_complex(entry, numbers).real
            if not np.isfinite(array).all():
                raise ValueError(
                    f"params: the expansion about {shown(point)} is not finite for these values."
                )
        return found

    @cached_property
    def _is_linear(self) -> bool:
        return not self._slopes.free_symbols & set(self._point)

    def eigenvalues(self, *, params: Params = None) -> np.ndarray:
        """The rates λ of deviations ∝ e^{λt}, the least damped first. G^R has poles at ω = iλ."""
        values = np.linalg.eigvals(self._numbers(params, self._linear[1])[0])
        return np.sort_complex(values)[::-1]

    def stable(self, *, params: Params = None) -> bool:
        """Whether every deviation decays. An undamped one, such as a free phase, does not."""
        return _decays(self.eigenvalues(params=params))

    def covariance(self, *, params: Params = None) -> np.ndarray:
        """The stationary ⟨δx δx†⟩, in symmetric order: ⟨|δα|²⟩ is ½ in the vacuum."""
        jacobian, diffusion = self._numbers(params, *self._linear[1:])
        if not _decays(rates := np.linalg.eigvals(jacobian)):
            raise ValueError(
                "The point is not stable, so there is no stationary covariance: the eigenvalue "
                f"{rates[rates.real.argmax()]:.4g} has no negative real part."
            )
        if is_negative(diffusion):
            raise NegativeDiffusionError(
                f"The diffusion is negative at {shown(self._point)}, so the fluctuations about "
                "this point have no covariance."
            )
        # Fields in very different units, as x and ẋ in SI, would cost all the digits.
        balanced, (scales, _) = scipy.linalg.matrix_balance(jacobian, permute=False, separate=True)
        units = np.outer(scales, scales)
        found = scipy.linalg.solve_continuous_lyapunov(balanced, -diffusion / units) * units
        basis = np.array(self._basis, dtype=complex if self._complex else float)
        return basis @ (found + found.T) / 2 @ basis.conj().T

    def spectra(self, frequencies: Any, *, params: Params = None) -> Spectra:
        """G^R, G^A and G^K at real frequencies. No symbolic inverse is needed for them."""
        grid = np.array(frequencies)
        if grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
            raise ValueError(f"frequencies: expected finite real numbers, got {frequencies!r}.")
        kinetic, jacobian, diffusion = self._numbers(params, *self._linear)
        if not _decays(np.linalg.eigvals(jacobian)):
            warnings.warn("The point is not stable: G^K is no stationary spectrum.", stacklevel=2)
        if is_negative(diffusion):
            warnings.warn(
                "The diffusion is negative at the point: G^K is unphysical.", stacklevel=2
            )
        matrix = kinetic @ (-1j * grid[..., None, None] * np.eye(len(kinetic)) - jacobian)
        try:
            response = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise ValueError("frequencies: one of them is a pole of G^R. Leave it out.") from None
        basis = np.array(self._basis, dtype=complex)[: len(self.fields)]
        left = basis @ response
        retarded = left @ basis.conj().T
        keldysh = -2j * left @ kinetic @ diffusion @ kinetic.T @ left.conj().mT
        return Spectra(grid * 1.0, retarded, retarded.conj().mT, keldysh)

    def _blocks(self) -> list[Block]:
        return blocks_of(self)
